"""Times: labels that are written back as they came, and read as instants wherever they can be."""

from collections.abc import Sequence

import numpy as np

from sigp.errors import InputError
from sigp.formats.tables.cells import text
from sigp.formats.tables.dates import date_readings, is_repeated_hour, read_moments, split_label
from sigp.formats.tables.table import Block, Table
from sigp.support.lazy import pd

TIME_HEADINGS = ("time", "timestamp", "datetime", "date_time", "date")
HOUR = 3600.0


def time_columns(table: Table, *, required: bool = True) -> list[int]:
    """The column of times; or of dates and times; or a first column without a name."""
    names = [name if not bus else name + ":" for name, bus, _ in table.headings]
    if "date" in names and "time" in names:
        return [names.index("date"), names.index("time")]
    for name in TIME_HEADINGS:
        if name in names:
            return [names.index(name)]
    if names[0] in ("", "unnamed:"):
        return [0]
    if required:
        raise InputError(f'{table.name}: the column "time" is missing.')
    return []


def read_times(block: Block, columns: Sequence[int]) -> list[str]:
    """Each row's label."""
    if len(columns) < 2:
        return [text(cell) for cell in block.cells[:, columns[0]]] if columns else [""] * len(block.cells)
    return [f"{text(date).removesuffix(' 00:00')} {text(time)}".strip() for date, time in block.cells[:, columns]]


def as_dates(labels: Sequence[str]) -> "pd.DatetimeIndex | None":
    """The labels as dates, in UTC if they have offsets; None unless exactly one reading fits them all."""
    readings = date_readings(labels)
    return readings[0] if len(readings) == 1 else None


def as_index(labels: Sequence[str]) -> "pd.Index":
    """Dates where `as_dates` finds them, and otherwise the labels."""
    return pd.Index(labels) if (dates := as_dates(labels)) is None else dates


def as_seconds(labels: Sequence[str], readings: "Sequence[pd.DatetimeIndex] | None" = None) -> np.ndarray | None:
    """What the clock showed, in seconds from any start; None unless all labels are dates, or all times of day.

    Where the day or the month may come first, it is by the reading that spans the least time.
    `readings` are the labels' `date_readings`, if those are at hand.
    """
    if readings := date_readings(labels) if readings is None else readings:
        dates = min(readings, key=lambda it: it.max() - it.min())
        return (dates - dates[0]).total_seconds().to_numpy()
    if not len(labels) or not all(label and not split_label(label)[0] for label in labels):
        return None
    return np.array([split_label(label)[1] for label in labels])


def elapsed(labels: Sequence[str]) -> np.ndarray | None:
    """As `as_seconds`, for rows in order: time goes on where clocks go back, and past a midnight without a date."""
    if (seconds := as_seconds(labels)) is None:
        return None
    steps = np.diff(seconds)
    if not split_label(labels[0])[0]:
        steps[steps < -12 * HOUR] += 24 * HOUR
    way, last = -1 if (steps < 0).sum() > (steps > 0).sum() else 1, -np.inf
    for n in np.flatnonzero((way * steps <= 0) & (way * steps > -HOUR)).tolist():
        if abs(seconds[n] - last) > 2 * HOUR and is_repeated_hour(labels[n]) and is_repeated_hour(labels[n + 1]):
            steps[n], last = steps[n] + way * HOUR, seconds[n]
    return np.r_[0.0, np.cumsum(steps)]


def positions(labels: Sequence[str]) -> np.ndarray:
    """Where instants lie: by their times if those run one way, and otherwise evenly."""
    seconds = elapsed(labels)
    if seconds is not None and (np.diff(seconds) * np.sign(seconds[-1]) > 0).all():
        return abs(seconds)
    return np.arange(len(labels), dtype=float)


def same_time(one: str, other: str) -> bool:
    """Whether two labels are one, or two spellings of one instant."""
    return one == other or read_moments(one) == read_moments(other) != []
