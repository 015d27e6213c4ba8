"""Which columns of an export hold the times, the meters and the readings."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from sigp.errors import InputError, name_some
from sigp.formats.meters.files import headings
from sigp.formats.meters.files.meanings import GIVEN, Meanings
from sigp.formats.meters.files.quantities import choose_readings, why_left_out
from sigp.formats.meters.files.sheet import Sheet, is_number
from sigp.formats.meters.options import Options
from sigp.formats.tables.stamps import DAY, read_range, read_stamp

_LEAST_TIMES_OF_DAY = 4
_NUMBERED = re.compile(r"(?:hh|he|hour|period|interval) ?([0-9]{1,2})")
_CALENDAR = ("year", "month", "day", "hour", "minute")


class Values(NamedTuple):
    """A column of readings.

    Attributes:
        column: Its position.
        name: What its heading says of the quantity.
        meter: The meter that its heading names, if any.
        after: With a day in each row, the seconds from midnight to this column's time.
        seconds: The length of its intervals, if its heading gives that.
        key: Its name for `--as`, unless it is one of many alike, which go by `name`.
    """

    column: int
    name: str
    meter: str = ""
    after: int = 0
    seconds: int = 0
    key: str = ""


@dataclass(frozen=True)
class Layout:
    """Columns by their positions.

    Attributes:
        times: Those that make up a row's time, by role: "date", "clock", or a part such as "month".
        until: Likewise, the end of its interval, where both ends are given.
        ends: Whether the headings say that the times are ends.
        meter: The one that names the meter, if any.
        labels: Those that say what a row measures, by role: "channel", "tariff" or "unit".
        values: The readings.
        others: Those that may hold the codes of channels.
        left: Those that have no use, with the reason if it lies in other columns.
    """

    times: dict[str, int]
    until: dict[str, int]
    ends: bool
    meter: list[int]
    labels: list[tuple[str, int]]
    values: list[Values]
    others: list[int]
    left: dict[int, str]


def find_layout(sheet: Sheet, is_meter: Callable[[str], bool], options: Options, meanings: Meanings) -> Layout:
    """Where several columns fit, the error lists them."""
    if not sheet.sample:
        raise InputError(f"{sheet.name}: there are no rows under the header.")
    roles = [headings.find_role(it) for it in sheet.header]
    across, ends = _times_of_day(sheet, is_meter)
    said = {n: it for n in range(len(roles)) if (it := meanings.find(sheet.name, *names_of(sheet, n)))}
    given = {n: meanings.said[it] for n, it in said.items() if meanings.said[it] != "ignore"}
    free = sorted(set(range(len(roles))) - {it.column for it in across} - set(said))
    times, until = _time_columns(sheet, free, roles, options) if len(roles) > 1 else ({}, {})
    if "date" in until and "date" not in times:
        times, until, ends = (until if "clock" in until else times | until), {}, True
    elif until and (not times or ("date" in times and set(until) == {"clock"} and not _has_clock(sheet, times))):
        times, until, ends = times | until, {}, True
    free = [n for n in free if n not in (*times.values(), *until.values()) and roles[n] not in _CALENDAR]
    named = [n for n in free if roles[n] == "meter"]
    texts = [n for n in free if not roles[n] and not sheet.has_numbers(n)]
    meter = ([n for n in named + texts if any(is_meter(row[n]) for row in sheet.sample)] or named)[:1]
    unknown = [n for n in free if not roles[n] and not _names_reading(sheet.header[n])]
    if not meter and len(free) > 1:
        meter = [n for n in unknown if all(is_meter(row[n]) for row in sheet.sample)][:1]
    for n in texts:
        if all(headings.find_flow(row[n]) for row in sheet.sample) or any(map(headings.is_direction, sheet.codes(n))):
            roles[n] = "channel"
    labels = [(role, n) for n in free if (role := roles[n]) in ("channel", "tariff", "unit") and n not in meter]
    idle = [n for n in named if n not in meter]
    free = [n for n in free if not roles[n] and n not in meter]
    left: dict[int, str] = {}
    if across:
        values = [it._replace(key=sheet.key(it.column)) if it.column in said else it for it in across]
    elif said and not given and not any(map(sheet.has_numbers, free)):
        values = []
    elif meter or options.columns or not (values := _by_meter(sheet, free, list(given), is_meter)):
        left = _picked(sheet, free, options) if options.columns else choose_readings(sheet, free, given, options.shape)
        chosen = sorted({*given, *(n for n, why in left.items() if not why)})
        values = [Values(n, sheet.legend(n), key=sheet.key(n)) for n in chosen]
    for n in sorted(said.keys() - given):
        meanings.leave(sheet.name, sheet.key(n), GIVEN)
    ends = ends or ("hour" in times and headings.names_end(sheet.header[times["hour"]]))
    rest = sorted({*free, *idle} - {it.column for it in values})
    others = [n for _, n in labels] + [n for n in rest if n in texts or not _names_reading(sheet.header[n])]
    return Layout(times, until, ends, meter, labels, values, others, {n: left.get(n, "") for n in rest})


def names_of(sheet: Sheet, column: int) -> tuple[str, ...]:
    """All that `--as` may call it."""
    return f"#{column + 1}", sheet.header[column], headings.without_unit(sheet.header[column])


def report_columns(sheet: Sheet, layout: Layout, options: Options, meanings: Meanings) -> None:
    """Those that are no readings. One that is left out is listed if it has numbers, a reading's heading, or codes."""
    uses = [("time", n) for n in layout.times.values()] + [("end time", n) for n in layout.until.values()]
    for use, n in (*uses, *(("meter", n) for n in layout.meter), *layout.labels):
        meanings.take(
            sheet.name, sheet.key(n), use, "its heading" if headings.find_role(sheet.header[n]) else "its cells"
        )
    for n, reason in layout.left.items():
        why, plain = why_left_out(sheet, n)
        unwanted = options.columns or (options.shape and headings.find_flow(sheet.header[n]))
        plain = plain or bool(unwanted and not headings.names_multiplier(sheet.header[n]))
        if sheet.has_numbers(n) or (not plain and (sheet.codes(n) or _names_reading(sheet.header[n]))):
            meanings.leave(sheet.name, sheet.key(n), reason or why, None if plain else sheet.key(n))


def _names_reading(heading: str) -> bool:
    return bool(headings.find_unit(heading)) or headings.names_value(heading)


def _times_of_day(sheet: Sheet, is_meter: Callable[[str], bool]) -> tuple[list[Values], bool]:
    """The columns of a table with a day in each row, and whether their headings are ends."""
    found = []
    for n, heading in enumerate(sheet.header):
        bare = headings.without_unit(heading)
        if (stamp := read_stamp(bare)) and not stamp.dated:
            found.append(
                Values(n, heading.replace(bare, "").strip(), "", *(read_range(bare) or (round(stamp.seconds or 0), 0)))
            )
    if len(found) < _LEAST_TIMES_OF_DAY:
        return _numbered_intervals(sheet, is_meter), False
    ends = not found[0].seconds and found[0].after > 0 and found[-1].after % DAY == 0
    return [*found[:-1], found[-1]._replace(after=DAY) if ends else found[-1]], ends


def _numbered_intervals(sheet: Sheet, is_meter: Callable[[str], bool]) -> list[Values]:
    """Likewise, where they are counted, as in HH1 to HH48."""
    found = {n: it for n, heading in enumerate(sheet.header) if (it := _NUMBERED.fullmatch(headings.words(heading)))}
    if len(found) not in (24, 48, 96) or [int(it[1]) for it in found.values()] != list(range(1, len(found) + 1)):
        return []
    if any(is_meter(sheet.header[n]) for n in found):
        return []
    seconds = DAY // len(found)
    return [Values(n, "", "", k * seconds, seconds) for k, n in enumerate(found)]


def _has_clock(sheet: Sheet, times: dict[str, int]) -> bool:
    return "clock" in times or any((it := read_stamp(row[times["date"]])) and it.seconds for row in sheet.sample)


def _time_columns(
    sheet: Sheet, free: list[int], roles: list[str | None], options: Options
) -> tuple[dict[str, int], dict[str, int]]:
    """The columns of the intervals' starts, and of their ends."""
    found: dict[tuple[bool, str], list[int]] = defaultdict(list)
    chosen = _named(sheet, options.time_column, "--time-column") if options.time_column else None
    edits = [n for n in free if headings.names_edit(sheet.header[n]) and n != chosen]
    dated = [n for n in free if headings.names_time(sheet.header[n]) and n not in edits]
    for n in (n for n in free if n not in edits or not dated):
        heading, cells = sheet.header[n], [row[n] for row in sheet.sample if row[n]]
        numeric = not headings.names_time(heading) and all(is_number(it) and it.count(".") < 2 for it in cells)
        stamps = [] if numeric else [stamp for it in cells if (stamp := read_stamp(it))]
        if stamps and (headings.names_time(heading) or 2 * len(stamps) > len(cells)):
            found[headings.names_end(heading), "date" if stamps[0].dated else "clock"].append(n)
    sides: tuple[dict[str, int], dict[str, int]] = ({}, {})
    for (end, role), columns in found.items():
        cells_differ = len({tuple(row[n] for row in sheet.sample) for n in columns}) > 1
        if cells_differ and chosen not in columns:
            names = name_some([sheet.header[n] for n in columns], 20)
            raise InputError(f"{sheet.name}: the columns {names} all hold times. Pass --time-column NAME.")
        sides[end][role] = chosen if chosen is not None and chosen in columns else columns[0]
    parts = {str(roles[n]): n for n in free if roles[n] in _CALENDAR and n not in sides[0].values()}
    if "date" not in sides[0] | sides[1] and {"month", "day"} <= set(parts):
        sides[0].update(parts)
    elif "hour" in parts and not ("date" in sides[0] and _has_clock(sheet, sides[0])) and not sides[1]:
        sides[0].update({role: n for role, n in parts.items() if role in ("hour", "minute")})
    if not any(sides):
        n = next((n for n in free if headings.names_time(sheet.header[n])), 0)
        raise NoTimesError(
            f'{sheet.name}, column "{sheet.header[n]}": "{sheet.sample[0][n][:60]}" is not a time such as '
            "2024-06-01 12:00, and no other column holds times."
        )
    return sides


class NoTimesError(InputError):
    """A table's rows cannot be placed in time."""


def _by_meter(sheet: Sheet, free: list[int], given: list[int], is_meter: Callable[[str], bool]) -> list[Values]:
    """The columns of a table with a column for each meter."""
    names = {n: _meter_in(sheet.header[n], is_meter) for n in sorted(free + given)}
    if not any(map(is_meter, names.values())):
        return []
    names = {n: it for n, it in names.items() if it and (is_meter(it) or sheet.has_numbers(n))}
    counts = Counter(names.values())
    found = [Values(n, sheet.header[n].replace(name, "", 1).strip(), name) for n, name in names.items()]
    twins = {it.column for it in found if counts[it.meter] > 1 and sheet.key(it.column).startswith("#")}
    return [it._replace(key=sheet.key(it.column)) if it.column in twins or it.column in given else it for it in found]


def _meter_in(heading: str, is_meter: Callable[[str], bool]) -> str:
    """ "M-1 (kWh)" and "M-1 Export (kWh)" give "M-1"."""
    bare = headings.without_unit(heading)
    cuts = [it.start() for it in re.finditer(r"[\s_:(\[-]+", bare) if headings.is_direction(bare[it.end() :])]
    return next(filter(is_meter, (heading, bare, *(bare[:n] for n in cuts))), bare)


def _picked(sheet: Sheet, free: list[int], options: Options) -> dict[int, str]:
    """As `choose_readings`, by `--column`."""
    folded = {headings.words(it) for it in sheet.header}
    present = [it for it in options.columns if headings.words(it) in folded] or options.columns[:1]
    picked = {_named(sheet, it, options.column_option): "" for it in present}
    return dict.fromkeys(free, f"not named by {options.column_option}") | picked


def _named(sheet: Sheet, name: str, option: str) -> int:
    found = [n for n, it in enumerate(sheet.header) if it == name]
    found = found or [n for n, it in enumerate(sheet.header) if headings.words(it) == headings.words(name)]
    if len(found) != 1:
        count = "several columns" if found else "no column"
        raise InputError(f'{sheet.name}: {option} "{name}" names {count} of {name_some(sheet.header, 20)}.')
    return found[0]
