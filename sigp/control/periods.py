"""When tables are due: at the first row's time, and then after every period."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

from sigp.formats.tables.stamps import read_clock
from sigp.loads.telemetry import as_moment, minutes_of

_DAY = 1440.0
_JITTER = 0.25  # minutes by which a row may miss a period's start, and still be that


class Time(NamedTuple):
    """A label, and its minutes on the forecaster's clock."""

    label: str
    minutes: float

    def at(self, minutes: float) -> "Time":
        """Another time, spelled like this one where it can be."""
        label, ahead = self.label, timedelta(seconds=round(60 * (minutes - self.minutes)))
        dated = as_moment(label)
        before = dated or datetime(2000, 1, 1) + timedelta(minutes=self.minutes % _DAY)
        after, clock = before + ahead, re.search(r"\b\d\d?:\d\d(:\d\d)?(?![\d:.]* ?[apAP])", label.replace("T", " "))
        if clock and (not dated or after.date() == before.date()):
            spelled = f"{after:%H:%M:%S}" if clock[1] or after.second else f"{after:%H:%M}"
            return Time(label[: clock.start()] + spelled + label[clock.end() :], minutes)
        return Time(after.isoformat(" ") if dated else f"{after:%H:%M:%S}", minutes)


class Periods:
    """A time that lies over a day from the last one is believed only when the next row bears it out."""

    def __init__(self, hold_minutes: float) -> None:
        self._hold, self._due = hold_minutes, 0.0
        self._last: Time | None = None
        self._stray = float("nan")

    def of_day(self, label: str) -> float:
        """The minutes of a time of day without a date, on the day that is nearest to the last row; or NaN."""
        return _of_day(label, self._last.minutes if self._last else _DAY / 2)

    def reach(self, now: Time) -> tuple[list[Time], bool] | None:
        """The periods that began with no row, and whether one begins now. None if the time is not believed."""
        if self._last is None or (
            abs(now.minutes - self._last.minutes) > _DAY and 0 < now.minutes - self._stray <= _DAY
        ):
            self._last, self._due = now, now.minutes
        if abs(now.minutes - self._last.minutes) > _DAY:
            self._stray = now.minutes
            return None
        missed, self._stray = [], float("nan")
        while self._due < now.minutes - _JITTER:
            missed.append(now.at(self._due))
            self._due += self._hold
        if starts := self._due <= now.minutes + _JITTER:
            self._due += self._hold
        self._last = max(self._last, now, key=lambda it: it.minutes)
        return missed, starts


def minutes_or_clock(time: object, last: float) -> float:
    """The minutes of a date and time, or of a time of day that is near the last; or NaN."""
    minutes = minutes_of(time, zoned=False)
    return minutes if minutes == minutes else _of_day(str(time), last + _DAY / 2 - 60)


def _of_day(label: str, near: float) -> float:
    if not (clock := read_clock(label.casefold())):
        return float("nan")
    return clock[0] / 60 + _DAY * round((near - clock[0] / 60) / _DAY)
