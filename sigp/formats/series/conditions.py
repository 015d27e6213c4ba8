"""Conditions, from any table to theta."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, get_args

import numpy as np

from sigp.errors import InputError, name_some, warn
from sigp.formats.names import Naming, column_name
from sigp.formats.series.instants import REPORTED, BadRows, Fill, Instants, fill_gaps
from sigp.formats.series.long_form import LongForm, name_heading
from sigp.formats.series.plausibility import checked
from sigp.formats.series.wide_form import WideForm
from sigp.formats.tables.table import (
    MAX_CELLS_IN_MEMORY,
    UNLIMITED,
    Dialect,
    Recognizer,
    RowLimit,
    Table,
    TableSource,
    open_table,
)
from sigp.formats.tables.times import TIME_HEADINGS, as_index
from sigp.grid.conditions import split_theta, with_own_settings
from sigp.grid.grid import SETTING_RANGES, SOURCE_PU, Grid
from sigp.support.lazy import is_frame, pd


class Stream(NamedTuple):
    """A grid whose theta has all that a table gives, and blocks of that theta."""

    feeder: Grid
    blocks: Iterator[Instants]


def read_conditions(
    source: TableSource,
    feeder: Grid,
    *,
    fill: Fill | None = None,
    keep_gaps: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """Read loads and available solar, in the wide or the long form, into theta's columns.

    Any `source_pu`, `gen_kw:<name>` and `gen_kvar:<name>` of the table follow those.
    The index holds the times: as dates where they can be read in one way only, and otherwise as text.

    Args:
        source: A CSV, TSV, xlsx or Parquet file, or a DataFrame.
        feeder: The feeder whose buses the table names, or the circuit whose loads and inverters it names.
        fill: How to fill gaps: "interpolate", "previous" or "zero". By default a gap is an error.
            A tap or a capacitor keeps its previous state with any of them.
        keep_gaps: Leave gaps as NaN, and likewise loads that have no column: a history for `train` with sensors.
        encoding: Of a text file that is neither Unicode nor Windows-1252.
        decimal: "." or ",", where the numbers do not tell.
        sheet: Of a workbook in which several fit.
    """
    complaint = f"more than {MAX_CELLS_IN_MEMORY:,} numbers. The commands stream such files."
    name, width = "the DataFrame" if is_frame(source) else source, max(len(feeder.theta_names), 1)
    room, blocks, rows = RowLimit(MAX_CELLS_IN_MEMORY // width, f"{name}: {complaint}"), [], 0
    dialect = Dialect(encoding, decimal, sheet)
    feeder, stream = stream_conditions(source, feeder, dialect, fill, keep_gaps=keep_gaps, room=room)
    for block in stream:
        blocks.append(block)
        room.check(rows := rows + len(block.time))
    time, theta = Instants.joined(blocks)
    index = as_index(time)
    if is_frame(source) and isinstance(source.index, pd.DatetimeIndex):
        wide = len(source) == len(index) and not any(heading in source for heading in Naming(feeder).headings)
        index = source.index if wide else index
    return pd.DataFrame(theta, index=index.rename("time"), columns=list(feeder.theta_names))


def stream_conditions(
    source: TableSource,
    feeder: Grid,
    dialect: Dialect,
    fill: Fill | None = None,
    *,
    lenient: bool = False,
    keep_gaps: bool = False,
    room: RowLimit = UNLIMITED,
    trained: bool = False,
) -> Stream:
    """Blocks of theta, in bounded memory. If `lenient`, a bad instant that is not filled holds NaN.

    A file with more instants than there is `room` for is refused before the first block. So is one that would
    lengthen the theta of a grid that a model was `trained` on.
    """
    table = open_table(source, dialect, *series_header(feeder))
    return read_instants(table, feeder, fill, lenient=lenient, keep_gaps=keep_gaps, room=room, trained=trained)


def series_header(feeder: Grid) -> tuple[Recognizer, str]:
    """Which headings mark the header, and what to ask for where there is none."""
    naming = Naming(feeder)
    expected = f"time and {naming.pattern('load_kw')}, or time, {naming.headings[0]} and load_kw"
    return {*TIME_HEADINGS, *naming.headings, *naming.conditions}.__contains__, expected


def read_instants(
    table: Table,
    feeder: Grid,
    fill: Fill | None,
    *,
    lenient: bool,
    keep_gaps: bool = False,
    room: RowLimit = UNLIMITED,
    trained: bool = False,
) -> Stream:
    """As `stream_conditions`, of a table that is open. A stream gives a block for each line, as soon as it arrives."""
    if fill not in (None, *get_args(Fill)):
        raise InputError(f'Unknown fill "{fill}"; choose from {", ".join(get_args(Fill))}.')
    naming = Naming(feeder)
    if heading := name_heading(table, naming):
        if table.live:
            raise InputError(f"{table.name}: a stream needs the wide form, with one line for each instant.")
        long = LongForm(table, naming, heading, lenient=lenient and not fill)
        room.check(len(long))
        columns, meters, blocks = long.columns, long.meters, long.instants()
    else:
        wide = WideForm(table, naming, naming.conditions, lenient=lenient and not fill)
        room.check(table)
        table.leave_out(wide.unread)
        columns, meters = wide.columns, [""] * len(wide.columns)
        blocks = wide.instants(gaps=keep_gaps or fill is not None)
    feeder = _taking(table.name, [column_name(*it) for it in columns], feeder, trained)
    mapping = _Mapping(table.name, columns, meters, feeder, naming, lenient, keep_gaps)
    if fill:
        never_zero = [SOURCE_PU] * (fill == "zero")
        stepped = [k for k, (quantity, _) in enumerate(columns) if quantity in (*SETTING_RANGES, *never_zero)]
        blocks = fill_gaps(blocks, fill, table.name, mapping.names, stepped)
    return Stream(feeder, checked(map(mapping.to_theta, blocks), table.name, feeder, lenient, table.live))


def _taking(source: str, names: Sequence[str], feeder: Grid, trained: bool) -> Grid:
    given = [it for it in names if it in feeder.possible_conditions]
    if trained and (new := [it for it in given if it not in feeder.extra_conditions]):
        raise InputError(
            f"{source}: the model was trained without {name_some(new)}, and cannot follow that. "
            "Train it on conditions that have it. `control` also takes the feeder in place of a model."
        )
    if lacking := [it for it in feeder.extra_conditions if it not in given]:
        warn(f"{source}: there is no column {name_some(lacking)}, so that stays as the network itself has it.")
    return feeder.with_conditions(given)


class _Mapping:
    """From a table's columns to theta's. The columns of several meters at one place add up."""

    def __init__(
        self,
        source: str,
        columns: Sequence[tuple[str, str]],
        meters: Sequence[str],
        feeder: Grid,
        naming: Naming,
        lenient: bool,
        keep_gaps: bool,
    ) -> None:
        self._source, self._feeder, self._lenient, self._keep_gaps = source, feeder, lenient, keep_gaps
        names = [column_name(*it) for it in columns]
        self.names = [f"{name} of meter {meter}" if meter else name for name, meter in zip(names, meters, strict=True)]
        place = {name: m for m, name in enumerate(feeder.theta_names)}
        self._used = np.array([name in place for name in names], dtype=bool)
        self._places = np.array([place[name] for name in names if name in place], dtype=int)
        self._summed = len(set(self._places.tolist())) < len(self._places)
        self._stray_solar = ~self._used & np.array([name.startswith("pv") for name in names], dtype=bool)
        self._gaps = BadRows(lenient)
        self._default = with_own_settings(np.zeros(feeder.solar.stop), feeder)

        given = np.isin(np.arange(len(place)), self._places)
        has_kw, has_kvar, has_pv = split_theta(given, feeder.solar)
        kw, kvar, loads = feeder.demand.kw, feeder.demand.kvar, np.array(feeder.demand.names)
        missing = [f"load_kw:{name}" for name in loads[(kw != 0) & ~has_kw]]
        missing += [f"load_kvar:{name}" for name in loads[(kw == 0) & (kvar != 0) & ~has_kvar]]
        missing += [f"pv_kw:{name}" for name in np.array(feeder.inverters)[~has_pv]]
        if keep_gaps:
            unmetered = np.r_[(kw != 0) & ~has_kw, (kvar != 0) & ~has_kw & ~has_kvar, ~has_pv]
            missing, self._default[: feeder.solar.stop][unmetered] = [], np.nan
        if missing or not given.any():
            raise InputError(f"{source}: the column {name_some(missing or [naming.pattern('load_kw')])} is missing.")
        self._kvar_per_kw = np.divide(kvar, kw, out=np.zeros(len(kw)), where=~has_kvar & (kw != 0))
        if unity := list(loads[has_kw & ~has_kvar & (kw == 0)]):
            kind = naming.finders["load_kw"].kind
            warn(f"{source}: {kind} {name_some(unity)} has no load_kvar and no nominal load, so it gets 0 kvar.")
        if idle := [columns[k][0] for k in np.flatnonzero(~self._used & ~self._stray_solar).tolist()]:
            what = "load" if idle[0].startswith("load") else "generation"
            warn(f'{source}: the {what} at the substation "{feeder.bus[0]}" has no effect, and is left out.')

    def to_theta(self, block: Instants) -> Instants:
        stray = abs(block.values) * self._stray_solar > 0
        gaps = np.isnan(block.values) & self._used
        if stray.any() and (not self._lenient or len(block.time) > 1):
            row, column = np.argwhere(stray)[0]
            raise self._error(block, row, column, "is solar at a bus without an inverter.")
        if not self._keep_gaps and gaps.any():
            told = np.isnan(block.values).all(axis=1) & self._lenient  # by the form, which knows the cell
            for row in np.flatnonzero(gaps.any(axis=1) & ~told)[:REPORTED].tolist():
                cause = "has no value. Add it, or pass --fill interpolate."
                self._gaps.report(self._error(block, row, gaps[row].argmax(), cause))
        theta = np.tile(self._default, (len(block.time), 1))
        if self._summed:
            theta[:, self._places] = 0.0
            np.add.at(theta.T, self._places, block.values[:, self._used].T)
        else:
            theta[:, self._places] = block.values[:, self._used]
        load_kw, load_kvar, _ = split_theta(theta, self._feeder.solar)
        load_kvar += np.where(self._kvar_per_kw != 0, load_kw * self._kvar_per_kw, 0.0)
        theta[stray.any(axis=1)] = np.nan
        return Instants(block.time, theta)

    def _error(self, block: Instants, row: int, column: int | np.integer, cause: str) -> InputError:
        return InputError(f'{self._source}, time {block.time[row]}: "{self.names[column]}" {cause}')
