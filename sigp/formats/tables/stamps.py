"""One label as a date, a time of day or both, in every way that it can be read."""

import re
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from statistics import mode
from typing import NamedTuple

NO_OFFSET = -(2**15)
DAY = 86_400
EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = 25_569  # 1970 as a spreadsheet's day number
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "cet": 60, "cest": 120, "aest": 600, "aedt": 660}
_ZONES |= {"wet": 0, "west": 60, "bst": 60, "mez": 60, "mesz": 120, "eet": 120, "eest": 180}
_ZONES |= {"awst": 480, "acst": 570, "acdt": 630, "nzst": 720, "nzdt": 780}
_ZONES |= {"est": -300, "edt": -240, "cdt": -300, "mst": -420, "mdt": -360, "pst": -480, "pdt": -420}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_DATES = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)(?!\d)",
        r"(?P<y>(?:19|20)\d\d)(?P<m>[01]\d)(?P<d>[0-3]\d)",
        r"(?P<d>\d\d?)\. ?(?P<m>\d\d?)\. ?(?P<y>\d{4}|\d\d)(?!\d)",
        r"(?P<d>\d\d?)(?P<either>[-/])(?P<m>\d\d?)[-/](?P<y>\d{4}|\d\d)(?!\d)",
        r"(?P<d>\d\d?)\.?[- /]?(?P<m>[a-z]{3})[a-z]*\.?[- /]?(?P<y>\d{4}|\d\d)(?!\d)",
        r"(?P<m>[a-z]{3})[a-z]*\.? (?P<d>\d\d?),? (?P<y>\d{4})",
    )
]
_CLOCK = re.compile(
    r"(?:(\d\d?)(?:[:.h](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))|(\d\d)(\d\d)(\d\d)?) ?(?:([ap])\.?m\.?|uhr)?"
    r" ?([a-z]{1,4})? ?(?:([+-])([01]?\d|2[0-3]):?([0-5]\d)?)?",
    re.ASCII,
)
_UNTIL = re.compile(r" (?:-|to) | ?\u2013")
_SERIAL = re.compile(r"[345][0-9]{4}([.,][0-9]+)?")
_TOTAL = re.compile(r"\b((sub)?totals?|sum|summe|gesamt\w*|totaal)\b|^\W*(average|mean|avg|min|max)\W*$")
_RANGE = re.compile(r"(\d\d?:\d\d) ?(?:-|\u2013|to| ) ?(\d\d?:\d\d)")


class Stamp(NamedTuple):
    """A label's date, read each way, and its time of day.

    Attributes:
        days: Since 1970, with the day, the month or the year first; None where that gives no date. They are equal
            where the label's form leaves no doubt.
        seconds: Since midnight; None if it has no time of day.
        offset: Minutes ahead of UTC.
    """

    days: tuple[int | None, ...]
    seconds: float | None
    offset: int = NO_OFFSET

    @property
    def dated(self) -> bool:
        return self.days != _NO_DATE

    @property
    def utc_seconds(self) -> float:
        """Since midnight, less any offset."""
        return (self.seconds or 0) - (0 if self.offset == NO_OFFSET else 60 * self.offset)


_NO_DATE = (None, None, None)


@lru_cache(2**16)
def read_stamp(label: str) -> Stamp | None:
    """A date, a time of day, or both; a Unix time; or a spreadsheet's day number. None if it is none of them."""
    label = _WEEKDAY.sub("", " ".join(label.casefold().split()))
    if re.fullmatch(r"1[0-9]{9}([0-9]{3})?", label):
        day, seconds = divmod(int(label[:10]), DAY)
        return Stamp((day,) * 3, seconds, 0)
    if is_serial(label):
        day, seconds = divmod(round(DAY * (float(label.replace(",", ".")) - _SPREADSHEET_EPOCH)), DAY)
        return Stamp((day,) * 3, seconds if not label.isdigit() else None)
    if span := read_range(label):
        return Stamp(_NO_DATE, span[0])
    found = next((it for pattern in _DATES if (it := pattern.match(label))), None)
    if not found:
        clock = read_clock(label) if ":" in label else None
        return Stamp(_NO_DATE, *clock) if clock else None
    if (days := _days(found["d"], found["m"], found["y"], "either" in found.re.groupindex)) == _NO_DATE:
        return None
    if not (rest := label[found.end() :].lstrip(" ,:_t")):
        return Stamp(days, None)
    return Stamp(days, *clock) if (clock := read_clock(_UNTIL.split(rest)[0])) else None


def is_serial(label: str) -> bool:
    """Whether it may be a spreadsheet's count of days."""
    return bool(_SERIAL.fullmatch(label))


def is_total(label: str) -> bool:
    """Whether it marks a summary row, as "Total for the period" and a spreadsheet's "2024-06-01 Total" do."""
    return not (label[:1] + label[-1:]).isdigit() and bool(_TOTAL.search(label.casefold()))


def read_seconds(label: str) -> int:
    """Since 1970, of a label that leaves no doubt and fits 32 bits; 0 for any other."""
    stamp = read_stamp(label)
    if not stamp or len(set(stamp.days)) > 1 or (day := stamp.days[0]) is None:
        return 0
    return seconds if 0 < (seconds := day * DAY + round(stamp.utc_seconds)) < 2**32 else 0


def read_range(label: str) -> tuple[int, int] | None:
    """The start and the length of "23:00-00:00", in seconds."""
    if not (found := _RANGE.fullmatch(label)):
        return None
    start, end = read_clock(found[1]), read_clock(found[2])
    return (round(start[0]), round(end[0] - start[0]) % DAY) if start and end else None


def are_ranges(labels: Iterable[str]) -> bool:
    """Whether labels such as "2024-06-01 04:00-05:00" end in the end of their interval, and not in an offset."""
    spans = []
    for label in labels:
        if not (found := _RANGE.search(label)) or found.end() < len(label) or not (span := read_range(found[0])):
            return False
        spans.append(span)
    starts, lengths = {start for start, _ in spans}, [length for _, length in spans]
    return len(starts) > 1 and 2 * lengths.count(mode(lengths)) > len(lengths)


def without_end(label: str) -> str:
    """ "2024-06-01 04:00-05:00" gives "2024-06-01 04:00"."""
    return _RANGE.sub(r"\1", label)


@lru_cache(2**12)
def _days(day: str, month: str, year: str, any_order: bool) -> tuple[int | None, ...]:
    if not any_order:
        return (_day(year, month, day),) * 3
    year_first = _day(day, month, year) if len(day) == len(year) else None
    return _day(year, month, day), _day(year, day, month), year_first


def _day(year: str, month: str, day: str) -> int | None:
    full_year = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100  # as POSIX reads two digits
    try:
        found = date(full_year, int(month) if month.isdigit() else _MONTHS.index(month) + 1, int(day))
    except ValueError:
        return None
    return found.toordinal() - EPOCH if 1900 <= full_year < 2200 else None


@lru_cache(2**12)
def read_clock(label: str) -> tuple[float, int] | None:
    """The seconds since midnight and the offset of a time of day, given in lower case."""
    if not (found := _CLOCK.fullmatch(label)):
        return None
    hour, minute = int(found[1] or found[4]), int(found[2] or found[5] or 0)
    second = float((found[3] or found[6] or "0").replace(",", "."))
    half, zone, sign = found[7], found[8], found[9]
    if minute > 59 or second > 60 or hour > {"a": 12, "p": 23}.get(half, 24) or zone not in (None, *_ZONES):
        return None
    hour = hour % 12 + 12 * (half == "p") if half else hour
    offset = int(f"{sign}1") * (60 * int(found[10]) + int(found[11] or 0)) if sign else _ZONES.get(zone, NO_OFFSET)
    return 3600 * hour + 60 * minute + second, offset
