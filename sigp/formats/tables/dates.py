"""The ways in which labels can be read as dates, and the hours that clocks repeat."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, lru_cache

import numpy as np

from sigp.formats.tables.stamps import DAY, NO_OFFSET, are_ranges, is_serial, read_clock, read_stamp, without_end
from sigp.support.lazy import pd

_CLOCK = re.compile(r"(?:^|T|,? +)(\d\d?:\d\d.*)", re.IGNORECASE)
_NUMBER = re.compile(r"\d+([.,]\d+)?")


def date_readings(labels: Sequence[str]) -> "list[pd.DatetimeIndex]":
    """Each different reading that fits all the labels, in UTC if they have offsets. "01/06/2024" has two."""
    if not len(labels):
        return []
    if are_ranges(labels):
        labels = [without_end(it) for it in labels]
    series = pd.Series(labels, dtype=object)
    if series.str.match(r"\d{4}[-/]\d\d?[-/]\d").all():
        zoned = series.str.contains(r":\d\d(?:\.\d+)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$")
        if zoned.nunique() > 1:
            return []
        with suppress(ValueError):
            return [pd.DatetimeIndex(pd.to_datetime(series, format="ISO8601", utc=bool(zoned.all())))]
    stamps, serial = [], all(map(is_serial, labels)) and not all(map(str.isdigit, labels))
    for label in labels:  # any other plain number may as well count steps
        if (_NUMBER.fullmatch(label) and not serial) or not (stamp := read_stamp(label)) or not stamp.dated:
            return []
        stamps.append(stamp)
    if len(zones := {it.offset != NO_OFFSET for it in stamps}) > 1:
        return []
    clock = np.rint(np.array([it.utc_seconds for it in stamps]) * 1e6).astype(np.int64)
    orders = dict.fromkeys(days for days in zip(*(it.days for it in stamps), strict=True) if None not in days)
    return [pd.to_datetime(np.array(days) * DAY * 10**6 + clock, unit="us", utc=True in zones) for days in orders]


def read_moments(label: str) -> list[dt.datetime]:
    """Each different reading of one label, on its own clock. The day comes first in the first."""
    if (_NUMBER.fullmatch(label) and not is_serial(label)) or not (stamp := read_stamp(label)):
        return []
    zone = None if stamp.offset == NO_OFFSET else dt.timezone(dt.timedelta(minutes=stamp.offset))
    days = (it for it in dict.fromkeys(stamp.days) if it is not None)
    return [dt.datetime(1970, 1, 1, tzinfo=zone) + dt.timedelta(it, stamp.seconds or 0) for it in days]


def split_label(label: str) -> tuple[str, float, bool]:
    """What stands before the time of day; the seconds since midnight, less any offset; and whether it has a zone."""
    if not (found := _CLOCK.search(label)) or not (clock := read_clock(found[1].casefold())):
        return label, 0.0, False
    seconds, offset = clock
    zoned = offset != NO_OFFSET
    return label[: found.start()], seconds - 60 * offset * zoned, zoned


@lru_cache(2**12)
def is_repeated_hour(label: str) -> bool:
    """Whether clocks anywhere showed this time twice. A stamp at an interval's end may be the end of that hour.

    A time of day without a readable date is taken for one in the hours at which clocks are changed.
    """
    day, seconds, zoned = split_label(label)
    if zoned or not (times := read_moments(label)):
        return not zoned and day != label and seconds <= 4 * 3600
    times = [it - dt.timedelta(seconds=back) for it in times for back in (0, 1) if not 4 < it.hour < 22]
    return any(zone.utcoffset(it) > zone.utcoffset(it.replace(fold=1)) for it in times for zone in _zones())  # type: ignore[operator]


@cache
def _zones() -> list[zoneinfo.ZoneInfo]:
    return [zoneinfo.ZoneInfo(name) for name in zoneinfo.available_timezones()]
