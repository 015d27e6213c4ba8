"""The time of each row of an export."""

from collections.abc import Iterator
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sigp.errors import InputError, note
from sigp.formats.meters.files.date_order import ORDERS, find_order
from sigp.formats.meters.files.headings import find_role, names_time, names_utc
from sigp.formats.meters.files.layout import Layout
from sigp.formats.meters.files.sheet import Batch, Sheet, is_number
from sigp.formats.meters.findings import minutes
from sigp.formats.meters.options import Options
from sigp.formats.tables.stamps import DAY, EPOCH, NO_OFFSET, Stamp, are_ranges, is_total, read_stamp, without_end
from sigp.formats.tables.times import HOUR

_ANY_DAY = "2025-01-01"  # typical years have no 29 February


class Times(NamedTuple):
    """As in records, for each row; and whether the row has a time at all."""

    time: np.ndarray
    offset: np.ndarray
    seconds: np.ndarray
    timed: np.ndarray


class Timing:
    """Reads one sheet's times.

    Attributes:
        ranges: Whether each label gives both ends of its interval, as "2024-06-01 04:00-05:00".
        closes_days: Whether a day so far had its midnight last, as 24:00 or 00:00. Its times are then intervals' ends.
    """

    def __init__(self, sheet: Sheet, layout: Layout, options: Options) -> None:
        self._sheet, self._layout, self._options = sheet, layout, options
        self._first_row: int | None = None
        self.closes_days = self._late_midnights = False
        self._utc = any(names_utc(sheet.header[n]) for n in layout.times.values())
        dates = (row[layout.times["date"]] for row in sheet.sample) if "date" in layout.times else ()
        self.ranges = are_ranges(filter(read_stamp, dates))

    def read(self, batch: Batch) -> Times:
        """Totals, footnotes and empty rows have no time. Any other row without one is an error."""
        if not self._layout.times:
            return self._count(batch)
        time, offset, timed = self._read(batch, self._layout.times)
        for row in np.flatnonzero(~timed).tolist():
            self._check_untimed(batch, row)
        if not self._layout.until:
            time = self._with_late_midnights(batch, time, offset, timed)
        seconds = np.zeros(len(time), int)
        if self._layout.until:
            end, end_offset, ended = self._read(batch, self._layout.times | self._layout.until, skip=self._skipped)
            seconds = np.where((offset == NO_OFFSET) == (end_offset == NO_OFFSET), end - time, 0)
            ended &= (seconds <= -HOUR) | (seconds >= 0)  # as from 02:45 to 02:00, where clocks go back
            seconds = (seconds if "date" in self._layout.until else seconds % DAY).clip(0, 2**30) * ended
            seconds += seconds % 60 == 59  # ends such as 12:14:59 and 12:14 belong to their interval
            seconds += 60 * (seconds % 300 == 240)
        return Times(time, offset, seconds, timed)

    def _with_late_midnights(self, batch: Batch, time: np.ndarray, offset: np.ndarray, timed: np.ndarray) -> np.ndarray:
        """Some exports close a day with 00:00 under that day's own date. It is the next day's midnight."""
        midnight = (time + 60 * offset * (offset != NO_OFFSET)) % DAY == 0
        if midnight.any() and not self._late_midnights:
            series = batch.distinct([*self._layout.meter, *(n for _, n in self._layout.labels)])[0]
            rows = np.flatnonzero(timed)[series[timed].argsort(kind="stable")]
            steps = np.where(np.diff(series[rows]) == 0, np.diff((time + DAY * midnight)[rows]), 0)
            before, into, after = steps[:-1], steps[1:], np.r_[steps, 0][2:]
            in_step = (before == into) & (into > 0) & (into <= HOUR) & (after >= 0)
            self._late_midnights = bool((midnight[rows[2:]] & in_step).any())
        self.closes_days |= self._late_midnights
        return time + DAY * (midnight & self._late_midnights)

    @property
    def _skipped(self) -> tuple[str, ...]:
        """An end with its own date takes no time of day from the start."""
        return ("clock", "hour", "minute") if set(self._layout.until) == {"date"} else ()

    def _read(self, batch: Batch, roles: dict[str, int], skip: tuple[str, ...] = ()) -> tuple[np.ndarray, ...]:
        roles = {role: n for role, n in roles.items() if role not in skip}
        codes, labels = batch.distinct(list(roles.values()))
        found = [self._instant(dict(zip(roles, it, strict=True))) for it in labels]
        table = np.array([(*it, 1) if it else (0, NO_OFFSET, 0) for it in found])
        return table[codes, 0], table[codes, 1], table[codes, 2] > 0

    def _instant(self, cells: dict[str, str]) -> tuple[int, int] | None:
        stamp = self._date(cells["date"]) if "date" in cells else self._calendar_day(cells)
        clock = read_stamp(cells["clock"]) if "clock" in cells else _hour(cells) if "hour" in cells else stamp
        if not stamp or not clock:
            return None
        day = stamp.days[0 if len(set(stamp.days)) == 1 else self._order]
        if day is None:
            return None
        self.closes_days |= clock.seconds == DAY
        return day * DAY + round(clock.utc_seconds), 0 if self._utc and clock.offset == NO_OFFSET else clock.offset

    def _date(self, label: str) -> Stamp | None:
        return read_stamp(without_end(label) if self.ranges else label)

    def _calendar_day(self, cells: dict[str, str]) -> Stamp | None:
        if "month" not in cells:
            return read_stamp(self._start.isoformat())
        year = _whole(cells["year"]) if "year" in cells else self._start.year
        return read_stamp(f"{year}-{_whole(cells['month'])}-{_whole(cells['day'])}")

    @cached_property
    def _start(self) -> date:
        start = date.fromisoformat(self._options.start or _ANY_DAY)
        if not self._options.start:
            lacking, taken = ("year", start.year) if "month" in self._layout.times else ("date", start)
            note(f"{self._sheet.name}: it gives no {lacking}, so {taken} is taken. Pass --start DATE for another.")
        return start

    @cached_property
    def _order(self) -> int:
        def labels() -> Iterator[str]:
            for batch in self._sheet.batches():
                yield from (it for (it,) in batch.distinct([self._layout.times["date"]])[1])

        return ORDERS.index(self._options.date_order or find_order(self._sheet.name, labels()))

    def _count(self, batch: Batch) -> Times:
        """A bare column: its rows are one step apart, and an empty one is a gap."""
        if not (step := self._options.reading_step or self._options.step):
            raise InputError(f"{self._sheet.name}: it has no times. Pass --step-minutes N, and --start DATE.")
        if self._first_row is None:
            self._first_row = int(batch.rows[0])
            note(f"{self._sheet.name}: row {self._first_row} is the first reading, and each is {minutes(step)} long.")
        time = (self._start.toordinal() - EPOCH) * DAY + (batch.rows - self._first_row) * step
        codes, cells = batch.distinct([0])
        timed = np.array([bool(it) and not is_total(it) for (it,) in cells])[codes]
        return Times(time, np.full(len(time), NO_OFFSET), np.full(len(time), step), timed)

    def _opens_another_table(self, cells: list[str]) -> bool:
        """A header or a meter's name that differs from the first. Where files were only joined, they do not."""
        header, values = self._sheet.header, [it.column for it in self._layout.values]
        if any(names_time(cells[n]) or cells[n] == header[n] != "" for n in self._layout.times.values()):
            return any(cells[n] and header[n] and not header[n].startswith(cells[n]) for n in values)
        names_meter = not self._layout.meter and find_role(cells[0]) == "meter" and cells[0] in self._sheet.remarks
        return names_meter and bool(cells[1]) and cells[1] not in self._sheet.remarks

    def _check_untimed(self, batch: Batch, row: int) -> None:
        cells = [batch.cell(row, n) for n in range(len(batch.columns))]
        if self._opens_another_table(cells):
            raise InputError(
                f"{self._sheet.name}, row {batch.rows[row]}: another table starts here, of another meter or quantity. "
                "Give each a file of its own."
            )
        columns = list(self._layout.times.values())
        label = " ".join(cells[n] for n in columns).strip()[:60]
        channels = {n for _, n in self._layout.labels if label}  # one may be called "Total import"
        summary = any(is_total(it) for n, it in enumerate(cells[:8]) if n not in channels)
        if any(is_number(cells[it.column]) for it in self._layout.values) and not summary:
            cause = f'"{label}" is not a time that fits the others.' if label else "the time is missing."
            raise InputError(
                f'{self._sheet.name}, row {batch.rows[row]}, column "{self._sheet.header[columns[0]]}": {cause}'
            )


def _hour(cells: dict[str, str]) -> Stamp | None:
    return read_stamp(f"{_whole(cells['hour'])}:{_whole(cells.get('minute', '0')):0>2}")


def _whole(cell: str) -> str:
    """A whole number without its decimals; "?" for anything else."""
    try:
        return f"{number:.0f}" if (number := float(cell.replace(",", "."))).is_integer() else "?"
    except ValueError:
        return "?"
