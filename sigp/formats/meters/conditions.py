"""Conditions from meter data."""

import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from typing import NamedTuple

import numpy as np
import pandas as pd

from sigp.errors import InputError, name_some, note, warn
from sigp.formats.meters.cleaning.clocks import Clock
from sigp.formats.meters.files.roster import Roster
from sigp.formats.meters.findings import Findings, minutes
from sigp.formats.meters.options import Options
from sigp.formats.meters.sums.columns import Columns
from sigp.formats.meters.sums.mapping import MapSource, Site, read_map
from sigp.formats.meters.sums.summing import Summing
from sigp.formats.meters.survey import Survey, survey
from sigp.formats.tables.table import MAX_CELLS_IN_MEMORY, Dialect, RowLimit, TableSource
from sigp.grid.conditions import extra_names, with_own_settings
from sigp.grid.grid import Grid
from sigp.support.choices import DateOrder, Fill, Meaning, Stamps, Unmetered

MAX_CELLS = 2 * 10**9


class Metered(NamedTuple):
    """Conditions in a temporary file: the start of each row, the columns worth writing, and the choices."""

    clock: Clock
    time: np.ndarray
    names: list[str]
    columns: Columns
    choices: list[dict[str, str]]


def read_meters(
    readings: TableSource | Sequence[TableSource],
    feeder: Grid,
    *,
    map: "MapSource | None" = None,
    column: str | Sequence[str] = (),
    as_: Mapping[str, Meaning] | None = None,
    time_column: str | None = None,
    unit: str | None = None,
    cumulative: bool | None = None,
    stamps: Stamps | None = None,
    time_zone: str | None = None,
    date_order: DateOrder | None = None,
    start: str | None = None,
    step_minutes: float | None = None,
    reading_minutes: float | None = None,
    drop_spikes: bool = False,
    fill: Fill | None = None,
    unmetered: Unmetered | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Sum meters' readings into conditions: theta's columns, with the mean power from each time on.

    A gap is NaN. What was found is told as `SigpWarning`s. The result's `attrs["choices"]` lists what each column
    and channel was taken for: dicts of `file`, `name`, `taken_as` and `why`.

    Args:
        readings: Tables in any of the layouts of docs/meters.md, NEM12 files or Green Button XML.
        feeder: The feeder or the circuit.
        map: A table of `meter`, `bus` (on a circuit, `load`) and optionally `kind`; or a dict from meter to load.
            Without it, meters have the names of their buses or loads.
        column: The columns of readings, where several fit.
        as_: By heading, channel's code or number such as "#3": "import", "export", "solar", "net" or "ignore".
        time_column: The column of times, where several fit.
        unit: Of readings that state none: "W", "kW", "MW", "Wh", "kWh" or "MWh".
        cumulative: Whether energies are running totals. By default their values tell.
        stamps: Whether a reading's time is the "start" of its interval, which is the default, or the "end".
        time_zone: Of times without an offset, and of the result, such as "Europe/Berlin".
        date_order: "dmy", "mdy" or "ymd", where the dates do not tell.
        start: The first day, or the year, of files that give none.
        step_minutes: Of the result. By default, that of most meters.
        reading_minutes: Of the readings, where their times do not tell.
        drop_spikes: Make gaps of spikes.
        fill: How to fill each meter's gaps: "interpolate", "previous" or "zero".
        unmetered: What loads and inverters without a meter get: "zero", or "scaled" to follow the metered ones.
        encoding: Of a text file that is neither Unicode nor Windows-1252.
        decimal: "." or ",", where the numbers do not tell.
        sheet: Of a workbook in which several fit.
    """
    options = Options(
        columns=(column,) if isinstance(column, str) else tuple(column),
        as_=as_ or {},
        time_column=time_column,
        unit=unit,
        cumulative=cumulative,
        stamps=stamps,
        time_zone=time_zone,
        date_order=date_order,
        start=start,
        step_minutes=step_minutes,
        reading_minutes=reading_minutes,
        drop_spikes=drop_spikes,
        fill=fill,
        unmetered=unmetered,
        dialect=Dialect(encoding, decimal, sheet),
    )
    sources = [readings] if isinstance(readings, str | PathLike | pd.DataFrame) else list(readings)
    complaint = f"The result has more than {MAX_CELLS_IN_MEMORY:,} numbers. `sigp meters` streams it."
    room = RowLimit(MAX_CELLS_IN_MEMORY // max(len(feeder.theta_names), 1), complaint)
    with open_meters(sources, feeder, map, options, room) as (clock, time, names, columns, choices):
        feeder = feeder.with_conditions(extra_names(names, feeder))
        theta = with_own_settings(np.zeros((len(time), feeder.solar.stop)), feeder)
        place = {name: m for m, name in enumerate(feeder.theta_names)}
        for name in names:
            theta[:, place[name]] = columns.get(name)
        for load, kw, kvar in zip(*feeder.demand, strict=True):
            if kw and f"load_kvar:{load}" not in columns:
                theta[:, place[f"load_kvar:{load}"]] = theta[:, place[f"load_kw:{load}"]] * (kvar / kw)
    result = pd.DataFrame(theta, clock.index(time), list(feeder.theta_names))
    result.attrs["choices"] = choices
    return result


@contextmanager
def open_meters(
    sources: Sequence[TableSource], feeder: Grid, map: "MapSource | None", options: Options, room: RowLimit
) -> Iterator[Metered]:
    """As `read_meters`, in bounded memory."""
    if not sources:
        raise InputError("No file of readings is given.")
    sites = read_map(map, feeder, options.dialect)
    roster, findings = Roster(list(sites)), Findings()
    with tempfile.TemporaryFile() as file, survey(sources, roster, options, findings) as found:
        rows = found.rows(options.step or found.step, found.period)
        if len(rows) * len(feeder.theta_names) > MAX_CELLS:
            raise InputError(f"The result would have more than {MAX_CELLS:,} numbers. Pass a longer --step-minutes.")
        room.check(len(rows) - 1)
        columns = Columns(file, len(rows) - 1)
        summing = Summing(found, rows, columns, options, findings)
        summing.add(sites, feeder)
        _tell_of_rows(found, rows)
        names = _complete(columns, feeder, options)
        summing.tell(names)
        _tell_of_meters(roster, found, sites if map is not None else {})
        findings.tell()
        yield Metered(found.clock, rows[:-1], names, columns, found.meanings.table())


def _tell_of_rows(found: Survey, rows: np.ndarray) -> None:
    step, clock, (first, last) = rows[1] - rows[0], found.clock, found.period
    steps = ", ".join(f"{count:,} at {minutes(it)}" for it, count in found.steps.most_common(5))
    note(
        f"Meters read: {steps}. "
        f"Rows: {len(rows) - 1:,} of {minutes(step)}, from {clock.label(rows[0])} to {clock.label(rows[-1])}."
    )
    if max(found.steps) > step:
        note("A reading that is longer than a row is spread evenly, so peaks within it do not show.")
    for which, beyond in (("first", first - rows[0]), ("last", rows[-1] - last)):
        if beyond > step / 20:
            warn(f"The {which} row reaches {minutes(beyond)} beyond the readings, so its mean power is low.")


def _tell_of_meters(roster: Roster, found: Survey, sites: Mapping[str, Site]) -> None:
    if strangers := list(roster.strangers):
        warn(f"Meters that are not in the map, left out ({len(strangers):,}): {name_some(strangers)}.")
    if silent := [name for n, name in enumerate(sites) if n not in found.meters]:
        warn(
            f"Meters of the map without readings, and so missing from the sums ({len(silent):,}): {name_some(silent)}."
        )


def _complete(columns: Columns, feeder: Grid, options: Options) -> list[str]:
    """Give what has no meter its column, and name all that are worth writing."""
    loads, kw, kvar = feeder.demand
    sizes = {
        "load": {f"load_kw:{name}": p for name, p in zip(loads, kw, strict=True) if p},
        "solar": {f"pv_kw:{name}": p for name, p in zip(feeder.inverters, feeder.supply.peak_kw, strict=True)},
    }
    reactive = {f"load_kvar:{name}": q for name, p, q in zip(loads, kw, kvar, strict=True) if q and not p}
    choice = options.unmetered or ("zero" if options.fill == "zero" else None)
    for kind, nominal in sizes.items():
        wanted = nominal | reactive if kind == "load" else nominal
        if not (missing := [name for name in wanted if name not in columns]):
            continue
        metered, share = [name for name in nominal if name in columns and nominal[name] > 0], np.zeros(columns.length)
        if choice == "scaled":
            if not metered:
                raise InputError(f"--unmetered scaled needs some metered {kind} to follow. Pass --unmetered zero.")
            share = sum((columns.get(it) for it in metered), share) / sum(nominal[it] for it in metered)
        for name in missing if choice else ():
            columns.set(name, share * wanted[name])
        outcome = {
            "scaled": f"They follow the metered {kind}, in proportion to their nominal power.",
            "zero": "They are 0.",
            None: "They are left empty, which only `train --sensors` takes. Pass --unmetered zero or scaled.",
        }[choice]
        warn(f"Columns of {kind} without a meter ({len(missing):,}): {name_some(missing)}. {outcome}")
    needed = {*sizes["load"], *sizes["solar"], *reactive}
    possible = dict.fromkeys((*feeder.theta_names, *feeder.possible_conditions))
    return [name for name in possible if name in needed or name in columns]
