"""Setpoint tables, read beside the conditions that they belong to."""

from collections.abc import Iterable, Iterator

import numpy as np

from sigp.errors import InputError, name_some, warn
from sigp.formats.names import SETPOINTS, Naming
from sigp.formats.series.instants import Instants
from sigp.formats.series.plausibility import check_settings
from sigp.formats.series.wide_form import WideForm
from sigp.formats.tables.table import Dialect, TableSource, open_table
from sigp.formats.tables.times import TIME_HEADINGS, same_time
from sigp.grid.grid import SETTING_RANGES, Grid


def pair_setpoints(
    conditions: Iterable[Instants], source: TableSource, feeder: Grid, dialect: Dialect, *, same_times: bool
) -> Iterator[tuple[Instants, np.ndarray]]:
    """Each block of conditions with its rows of setpoints. Empty setpoints are NaN.

    Any taps and capacitor states in the table take the place of the conditions'. A gap in them empties the row.
    """
    naming = Naming(feeder)
    expected = ", ".join(["time", *map(naming.pattern, SETPOINTS)])
    table = open_table(source, dialect, {*TIME_HEADINGS, *SETPOINTS}.__contains__, expected)
    wide = WideForm(table, naming, [*SETPOINTS, *(it for it in SETTING_RANGES if it in naming.finders)])
    place = {f"{quantity}:{name}": k for k, (quantity, name) in enumerate(wide.columns)}
    if missing := [name for name in feeder.setpoint_names if name not in place]:
        raise InputError(f"{table.name}: the column {name_some(missing)} is missing.")
    if stray := sorted(place.keys() - {*feeder.setpoint_names, *feeder.settings}):
        raise InputError(f"{table.name}: the column {name_some(stray)} is for a bus without an inverter.")
    if [place for kind, place, _ in table.headings if kind == "v_pu"] == [feeder.bus[0]]:
        warn(f'{table.name}: the column "v_pu:{feeder.bus[0]}" is not applied. The substation keeps its own voltage.')
    settings = {m: name for m, name in enumerate(feeder.settings, feeder.solar.stop) if name in place}
    order, count = [place[name] for name in (*feeder.setpoint_names, *settings.values())], len(feeder.setpoint_names)
    rows = ((time, values[order]) for block in wide.instants(gaps=True) for time, values in zip(*block, strict=True))
    for block in conditions:
        setpoints = np.empty((len(block.time), len(order)))
        for n, wanted in enumerate(block.time):
            if (row := next(rows, None)) is None:
                raise InputError(f"{table.name}: it has fewer rows than the conditions; none is for {wanted}.")
            if same_times and not same_time(row[0], wanted):
                raise InputError(f"{table.name}: a row for {row[0]} stands where the conditions have {wanted}.")
            setpoints[n] = row[1]
        if settings:
            given, block = setpoints[:, count:], Instants(block.time, block.values.copy())
            block.values[:, list(settings)] = np.where(np.isnan(given), block.values[:, list(settings)], given)
            setpoints[np.isnan(given).any(axis=1), :count] = np.nan
            check_settings(block, table.name, feeder)
        yield block, np.ascontiguousarray(setpoints[:, :count])
    if next(rows, None) is not None:
        raise InputError(f"{table.name}: it has more rows than the conditions.")
