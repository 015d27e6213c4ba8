"""Reading curves: a table, a standard's defaults, or the inverter controls of an OpenDSS script."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from sigp.errors import InputError, name_some, note, warn
from sigp.formats.names import NameFinder
from sigp.formats.opendss.script.recognizing import is_script
from sigp.formats.tables.cells import text
from sigp.formats.tables.table import Dialect, Table, TableSource, open_table
from sigp.formats.tables.times import TIME_HEADINGS, as_dates, as_index, as_seconds, read_times, time_columns
from sigp.grid.curves import (
    COLUMNS,
    IS_POWER,
    NO_CONTROL,
    STANDARDS,
    VOLT_VAR,
    VOLT_WATT,
    Curves,
    misshapen,
    on_ratings,
)
from sigp.grid.grid import Grid
from sigp.support.lazy import is_frame, pd

CurveSource: TypeAlias = TableSource | Curves

_PER_UNIT = (0.5, 1.5)
_ROUNDED = 1.01  # how far past its rating a rounded number may put an inverter
_LARGE_KVA = 2.0  # a rating beside which 1 kW or kvar is no usual end of a curve
_SPANS = [slice(first, first + 2 * count) for first, count in (VOLT_VAR, VOLT_WATT)]
_MOST_POINTS = 5 * 10**7


class _Rows(NamedTuple):
    """A table's rows. `values` is NaN for a curve that a row leaves out, and `times` is empty if it has none."""

    table: Table
    columns: dict[str, int]
    numbers: np.ndarray
    names: list[str]
    times: list[str]
    values: np.ndarray

    def error(self, n: int, column: str, cause: str) -> InputError:
        return self.table.error(self.numbers[n], self.columns[column], cause)

    def refuse(self, rules: Iterator[tuple[np.ndarray, int, str]]) -> None:
        for broken, k, cause in rules:
            if broken.any():
                raise self.error(n := int(broken.argmax()), COLUMNS[k], f"{self.values[n, k]:g} {cause}.")


def read_curves(
    source: TableSource,
    feeder: Grid | None = None,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """Read volt-var and volt-watt curves, as a table with `inverter`, the twelve numbers, and any `time`.

    Args:
        source: A table. With a feeder, also "ieee1547", "as4777", or an OpenDSS script that has `InvControl`s.
        feeder: With it, names and powers are checked, and the result has every inverter, in the feeder's order.
        encoding: Of a table that is neither Unicode nor Windows-1252.
        decimal: A table's decimal mark, where its numbers do not tell.
        sheet: Of a workbook in which several fit.
    """
    dialect = Dialect(encoding, decimal, sheet)
    if feeder is not None:
        points, labels, of_headroom = as_curves(source, feeder, dialect)
        if of_headroom:
            raise InputError(
                f"{source}: no table holds curves that change with the active power, as RefReactivePower=VARAVAL has "
                "them. Set RefReactivePower=VARMAX, or give the script itself as the curves of a power flow."
            )
        names, times = list(feeder.inverters) * len(points), [it for it in labels for _ in feeder.inverters]
    elif _is_standard(source) or is_script(source):
        raise InputError(f'The curves of "{source}" are shares of each rating, so they need the feeder too.')
    else:
        _, _, _, names, times, points = _read_rows(source, dialect)
    return curves_frame(points, names, times)


def curves_frame(points: np.ndarray, names: Sequence[str], times: Sequence[str] = ()) -> "pd.DataFrame":
    """The table that users see, given each row's inverter and any time."""
    frame = pd.DataFrame(points.reshape(-1, len(COLUMNS)), columns=list(COLUMNS))
    frame.insert(0, "inverter", list(names))
    if times:
        frame.insert(0, "time", as_index(times))
    return frame


def as_curves(source: CurveSource, feeder: Grid, dialect: Dialect | None = None) -> Curves:
    """From anything that `read_curves` takes. An inverter or a curve that is left out does nothing."""
    if isinstance(source, Curves):
        return source
    if _is_standard(source):
        return Curves(on_ratings(STANDARDS[str(source).lower()], feeder.rating_kva)[None])
    if is_script(source):
        from sigp.formats.opendss.script.controls import read_controls

        return read_controls(Path(str(source)), feeder)
    if isinstance(source, str) and not Path(source).suffix and not Path(source).exists():
        raise InputError(
            f'The curves "{source}" are neither a file, nor one of {name_some(list(STANDARDS))}. '
            "For an OpenDSS script's own, give the script's path."
        )
    if not (is_frame(source) or isinstance(source, str | os.PathLike)):
        raise InputError(f"Curves cannot be read from a {type(source).__name__}. Give a DataFrame or a path.")
    return _arrange(_read_rows(source, dialect or Dialect()), feeder)


def _is_standard(source: object) -> bool:
    return isinstance(source, str) and source.lower() in STANDARDS and not Path(source).is_file()


def _read_rows(source: TableSource, dialect: Dialect) -> _Rows:
    known = ("inverter", *COLUMNS, *TIME_HEADINGS)
    table = open_table(source, dialect, known.__contains__, "inverter, v1_pu to v4_pu and q1_kvar to q4_kvar")
    headed = {name for name, _, _ in table.headings}
    given = [name for span in _SPANS if headed.intersection(COLUMNS[span]) for name in COLUMNS[span]]
    columns = table.columns(known, ["inverter", *(given or COLUMNS)])
    timed = time_columns(table) if headed.intersection(TIME_HEADINGS) else []
    blocks = list(table.blocks())
    if not blocks:
        raise InputError(f"{table.name}: it has no rows.")
    numbers, cells = np.concatenate([it.numbers for it in blocks]), np.vstack([it.cells for it in blocks])
    values, at = np.full((len(numbers), len(COLUMNS)), np.nan), [columns[name] for name in given]
    values[:, np.isin(COLUMNS, given)] = np.vstack([table.read_numbers(it, at, gaps=True) for it in blocks])
    times = [label for it in blocks for label in read_times(it, timed)] if timed else []
    rows = _Rows(table, columns, numbers, [text(it) for it in cells[:, columns["inverter"]]], times, values)
    for labels, column in ((rows.names, columns["inverter"]), (times, timed[0] if timed else 0)):
        if "" in labels:
            raise table.error(numbers[labels.index("")], column, "the cell is empty.")
    for span in _SPANS:
        empty = np.isnan(values[:, span])
        for n, k in np.argwhere(empty & ~empty.all(axis=1, keepdims=True))[:1]:
            raise rows.error(n, COLUMNS[span][k], "there is no number. Give all of a curve's points, or none.")
    rows.refuse(_unit_rules(values))
    rows.refuse(misshapen(values))
    return rows


def _unit_rules(values: np.ndarray) -> Iterator[tuple[np.ndarray, int, str]]:
    for k, (name, column) in enumerate(zip(COLUMNS, values.T, strict=True)):
        if name.endswith("_pu"):
            outside = (column < _PER_UNIT[0]) | (column > _PER_UNIT[1])
            yield outside, k, "is not in per unit, from {} to {}. Divide volts by the nominal ones".format(*_PER_UNIT)
        elif name.endswith("_kw"):
            yield column < 0, k, "is negative. It is the most that the inverter gives"


def _rating_rules(values: np.ndarray, feeder: Grid, inverter: np.ndarray) -> Iterator[tuple[np.ndarray, int, str]]:
    for k in np.flatnonzero(IS_POWER).tolist():
        unit, most = ("kW", feeder.size_kw) if COLUMNS[k].endswith("_kw") else ("kvar", feeder.rating_kva)
        over = abs(values[:, k]) > _ROUNDED * most[inverter]
        rating = feeder.rating_kva[inverter[over.argmax()]]
        yield over, k, f"is past the inverter's rating of {rating:g} kVA. Give {unit}, not percent"


def _arrange(rows: _Rows, feeder: Grid) -> Curves:
    aliases = {f"pvsystem.{name}": name for name in feeder.inverters if feeder.has_phases}
    finder = NameFinder(feeder.inverters, "inverter", "circuit" if feeder.has_phases else "feeder", aliases)
    labels, table = _tables(rows)
    inverter = np.zeros(len(table), int)
    seen: dict[tuple[int, str], int] = {}
    for n, name in enumerate(rows.names):
        if (found := finder.find(name)) is None:
            raise rows.error(n, "inverter", finder.complaint(name))
        if (earlier := seen.setdefault((table[n], found), n)) != n:
            raise rows.error(n, "inverter", f'"{name}" has its curves in row {rows.numbers[earlier]} already.')
        inverter[n] = finder.index[found]
    rows.refuse(_rating_rules(rows.values, feeder, inverter))
    shares = rows.values[:, IS_POWER]
    if 0 < np.nanmax(abs(shares), initial=0) <= 1 and feeder.rating_kva[inverter].min() > _LARGE_KVA:
        warn(f"{rows.table.name}: no power is above 1. They are read as kW and kvar, and not as shares of the ratings.")
    if len(labels) * len(feeder.inverters) * len(COLUMNS) > _MOST_POINTS:
        raise InputError(f"{rows.table.name}: {len(labels):,} times are too many for this feeder. Split the table.")
    points = np.tile(on_ratings(NO_CONTROL, feeder.rating_kva), (max(len(labels), 1), 1, 1))
    points[table, inverter] = np.where(np.isnan(rows.values), points[table, inverter], rows.values)
    absent = np.flatnonzero(np.bincount(inverter, minlength=len(feeder.inverters)) < len(points))
    if len(absent):
        names, when = name_some([feeder.inverters[i] for i in absent]), " at some times" * bool(labels)
        note(f"{rows.table.name}: inverters that it leaves out{when}, which are uncontrolled: {names}.")
    return Curves(points, labels)


def _tables(rows: _Rows) -> tuple[tuple[str, ...], np.ndarray]:
    """The times in order, and the position among them of each row's."""
    if not rows.times:
        return (), np.zeros(len(rows.names), int)
    position = {label: n for n, label in enumerate(dict.fromkeys(rows.times))}
    if (seconds := as_seconds(labels := list(position))) is None:
        label = next((it for it in labels if as_seconds([labels[0], it]) is None), labels[-1])
        row = rows.numbers[rows.times.index(label)]
        raise InputError(f'{rows.table.name}, row {row}: "{label}" is not a time. Write it as 2024-06-01 12:00.')
    _, first, rank = np.unique(seconds, return_index=True, return_inverse=True)
    return tuple(labels[n] for n in first), rank[[position[it] for it in rows.times]]


def tables_at(curves: Curves, labels: Sequence[str]) -> np.ndarray:
    """The table that holds at each of these times: the latest one before it. The first holds at its own time too."""
    if not curves.times or not len(labels):
        return np.zeros(len(labels), int)
    ours, theirs = as_dates(curves.times), as_dates(labels)
    if ours is not None and theirs is not None and (ours.tz is None) == (theirs.tz is None):
        seconds: np.ndarray | None = np.concatenate([(it - ours[0]).total_seconds() for it in (ours, theirs)])
    else:
        seconds = as_seconds([*curves.times, *labels])
    if seconds is None:
        raise InputError(
            f'The curves have times such as "{curves.times[0]}", so the conditions need times of that kind, '
            f'and not "{labels[0]}".'
        )
    starts, times = np.split(seconds, [len(curves.times)])
    if times.min() < starts[0]:
        raise InputError(f"No curves hold at {labels[int(times.argmin())]}: the first are for {curves.times[0]}.")
    return (np.searchsorted(starts, times) - 1).clip(0)
