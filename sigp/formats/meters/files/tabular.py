"""Records from a table of readings, in any layout."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sigp.errors import InputError, note, warn
from sigp.formats.meters.files import headings
from sigp.formats.meters.files.codes import codes_between, find_codes, with_titles
from sigp.formats.meters.files.headings import UNITS, Unit
from sigp.formats.meters.files.layout import Layout, Values, find_layout, names_of, report_columns
from sigp.formats.meters.files.meanings import GIVEN, Meanings
from sigp.formats.meters.files.records import Channel, Spool
from sigp.formats.meters.files.roster import Roster
from sigp.formats.meters.files.sheet import Batch, Sheet
from sigp.formats.meters.files.timing import Timing
from sigp.formats.meters.options import Options
from sigp.formats.tables.stamps import DAY, NO_OFFSET
from sigp.grid.grid import LARGEST
from sigp.support.choices import Meaning


def read_table(sheet: Sheet, roster: Roster, options: Options, spool: Spool) -> None:
    """Add all its readings to the spool."""
    layout = find_layout(sheet, roster.has, options, spool.meanings)
    if not layout.values:
        return
    spool.codes_between[sheet.name] = partial(codes_between, sheet, layout.others)
    sheet, layout = _with_given_codes(sheet, layout, spool.meanings)
    timing, columns = Timing(sheet, layout, options), [it.column for it in layout.values]
    channels = _Channels(sheet, layout, options, spool)
    after, lengths = np.array([(it.after, it.seconds) for it in layout.values]).T
    extremes: list[int] = []
    for batch in sheet.batches():
        times = timing.read(batch)
        codes, labels = batch.distinct([n for _, n in layout.labels])
        channel, factor = np.full((len(labels), len(columns)), -1), np.ones((len(labels), len(columns)))
        for code in np.flatnonzero(np.bincount(codes[times.timed])):
            channel[code], factor[code] = channels.find(labels[code])
        wanted = times.timed & (channel.max(axis=1) >= 0)[codes]
        values, garbled = batch.numbers(columns, sheet.numbers, wanted)
        if (bad := garbled | (abs(values) >= LARGEST)).any():
            row, k = np.argwhere(bad)[0]
            cause = "is not a number" if garbled[row, k] else "is out of range"
            raise _error(sheet, batch, row, columns[k], f'"{batch.cell(row, columns[k])[:60]}" {cause}.')
        if len(apart := np.diff(np.unique(times.time[wanted]))):
            spool.finest[sheet.name] = min(int(apart.min()), spool.finest.get(sheet.name, 2**30))
        if len(shown := (times.time + 60 * times.offset * (times.offset != NO_OFFSET))[wanted]):
            extremes += [shown.min() + after.min(), shown.max() + after.max()]
        spool.add(
            meter=np.where(wanted[:, None], _meters(sheet, layout, batch, wanted, roster), -1),
            channel=channel[codes],
            time=times.time[:, None] + after,
            offset=times.offset[:, None],
            seconds=lengths if lengths.any() or after.any() else times.seconds[:, None],
            row=batch.rows[:, None],
            value=values * factor[codes],
        )
    step = int(np.diff(after).max(initial=0)) or spool.finest.get(sheet.name, DAY)
    first, last = min(extremes, default=0) % DAY, max(extremes, default=0) % DAY
    whole_days = (first, last) in ((step, 0), (step + 60, DAY - 60))  # 23:59 may stand for midnight
    if _are_ends(sheet, layout, options, timing, whole_days):
        channels.mark_ends()
    channels.report_merged()
    report_columns(sheet, layout, options, spool.meanings)


def _with_given_codes(sheet: Sheet, layout: Layout, meanings: Meanings) -> tuple[Sheet, Layout]:
    """A column that holds a code of `--as` names channels, whatever its heading."""
    used = {meanings.find(sheet.name, *names_of(sheet, n)) for n in range(len(sheet.header))}
    if not (wanted := meanings.said.keys() - used):
        return sheet, layout
    titled, labels = with_titles(sheet), {n: role for role, n in layout.labels}
    for n, codes in find_codes(titled, [*layout.others, len(sheet.header)]).items():
        if found := wanted & {meanings.find(sheet.name, it) for it in codes}:
            wanted -= found
            labels.setdefault(n, "channel")
    left = {n: it for n, it in layout.left.items() if n not in labels}
    layout = replace(layout, labels=[(role, n) for n, role in labels.items()], left=left)
    return titled if len(sheet.header) in labels else sheet, layout


def _are_ends(sheet: Sheet, layout: Layout, options: Options, timing: Timing, whole_days: bool) -> bool:
    """Whether the times, all of which have been read, are the ends of their intervals."""
    if layout.until or layout.values[0].seconds or not layout.times or timing.ranges:
        if options.stamps == "end":
            note(f"{sheet.name}: --stamps end does not apply, as the start of each interval is known.")
        return False
    if options.stamps:
        return options.stamps == "end"
    if ends := layout.ends or timing.closes_days:
        note(f"{sheet.name}: its headings or a time of 24:00 show that times are ends of intervals. See --stamps.")
    elif ends := whole_days:
        warn(
            f"{sheet.name}: its times run from one step after midnight to midnight, so they are taken as the ends of "
            "intervals. If they are the starts, pass --stamps start."
        )
    return ends


def _meters(sheet: Sheet, layout: Layout, batch: Batch, wanted: np.ndarray, roster: Roster) -> np.ndarray:
    """The meters' numbers, by row or by column."""
    if layout.values[0].meter:
        return np.array([roster.number(it.meter) for it in layout.values])
    if not layout.meter:
        return np.array(roster.number_of_file(sheet.name, [Path(sheet.name).stem, *sheet.remarks[:40]]))
    codes, names = batch.distinct(layout.meter)
    numbers = np.full(len(names), -1)
    for code in np.flatnonzero(np.bincount(codes[wanted])):
        if not names[code][0]:
            raise _error(sheet, batch, int((wanted & (codes == code)).argmax()), layout.meter[0], "the cell is empty.")
        numbers[code] = roster.number(names[code][0])
    return numbers[codes, None]


def _error(sheet: Sheet, batch: Batch, row: int, column: int, cause: str) -> InputError:
    return InputError(f'{sheet.name}, row {batch.rows[row]}, column "{sheet.header[column] or column + 1}": {cause}')


class _Clue(NamedTuple):
    """What a heading or a row's `label` says of the direction; `said` is its name in `--as`, if it is there."""

    flow: Meaning | None
    said: str | None
    label: bool

    def weight(self) -> tuple[bool, ...]:
        """A row of export stays one where `--as` only picks its column or its phase."""
        outward = self.flow in ("export", "solar") and bool(self.said or self.label)
        return bool(self.flow), outward, bool(self.said), self.label

    @property
    def why(self) -> str:
        if not self.flow:
            return "no direction is named, so positive is import"
        return GIVEN if self.said else "the rows' label" if self.label else "its heading"


class _Channels:
    """What each column measures, given what a row's own labels say."""

    def __init__(self, sheet: Sheet, layout: Layout, options: Options, spool: Spool) -> None:
        self._sheet, self._layout, self._options, self._spool = sheet, layout, options, spool
        self._known: dict[tuple[str, str, tuple[str, ...]], tuple[int, float]] = {}
        self._unnamed: dict[str, None] = {}  # codes that name no direction, and so share one series
        named = {word for _, n in layout.labels for word in headings.words(sheet.header[n]).split()}
        self._has_directions = bool(named & {"direction", "flow"})
        self._columns = {(it.name, it.key): self._flow_of(it) for it in layout.values}

    def mark_ends(self) -> None:
        """Say of them all that their times are the ends of intervals."""
        for number in {number for number, _ in self._known.values()} - {-1}:
            self._spool.channels[number] = replace(self._spool.channels[number], ends=True)

    def find(self, labels: tuple[str, ...]) -> tuple[list[int], list[float]]:
        """For each column of readings, its channel's number or -1, and the factor to sigp's unit."""
        for name, key in self._columns:
            if (name, key, labels) not in self._known:
                self._known[name, key, labels] = self._describe(name, key, labels)
        found = [self._known[it.name, it.key, labels] for it in self._layout.values]
        return [number for number, _ in found], [factor for _, factor in found]

    def report_merged(self) -> None:
        """Codes that take turns may be qualities of one series, or directions."""
        codes = [it for it in self._unnamed if not headings.names_aside(it) and headings.words(it) != "actual"]
        if len(codes) > (not self._has_directions):
            self._spool.meanings.unnamed |= dict.fromkeys(codes)

    def _flow_of(self, values: Values) -> _Clue:
        names = names_of(self._sheet, values.column) if values.key else (values.name or "*",)
        return self._clue(values.name, *names, "*")

    def _clue(self, text: str, *names: str, label: bool = False) -> _Clue:
        meanings = self._spool.meanings
        if said := meanings.find(self._sheet.name, *names):
            return _Clue(meanings.said[said], said, label)
        return _Clue(headings.find_flow(text), None, label)

    def _describe(self, heading: str, key: str, labels: tuple[str, ...]) -> tuple[int, float]:
        source, meanings, column = self._sheet.name, self._spool.meanings, self._columns[heading, key]
        cells, clues = {"channel": "", "tariff": "", "unit": ""}, [column]
        for (role, _), label in zip(self._layout.labels, labels, strict=True):
            cells[role] = f"{cells[role]} {label}".strip()
            clues.append(self._clue(label * (role == "channel"), label, label=True))
        name = " ".join(filter(None, (cells["channel"], cells["tariff"], heading)))
        shown = ", ".join(filter(None, (key or heading or "*", *labels)))
        if any(it.flow == "ignore" for it in clues):
            meanings.leave(source, shown, GIVEN)
            return -1, 1.0
        codes = [it.said for it in clues[1:] if it.said]
        code = next((it for (role, _), it in zip(self._layout.labels, labels, strict=True) if role == "channel"), "")
        if not codes and headings.names_limit(cells["channel"]):
            meanings.leave(source, shown, "a rating, a contract or a peak", code)
            return -1, 1.0
        if not (unit := self._unit(name, cells["unit"], "" if codes else cells["channel"])):
            meanings.leave(source, shown, "neither power nor energy", cells["unit"] or code)
            return -1, 1.0
        flows = [it.flow for it in self._columns.values()]
        directed = column.flow and len(set(flows) - {None}) > 1  # a row's label cannot speak for both
        clue = column if directed else max(clues, key=_Clue.weight)
        assert clue.flow != "ignore"
        self._has_directions |= bool(clue.label and clue.flow)
        several = bool(key) and flows.count(column.flow) > 1
        part = " ".join(filter(None, (cells["channel"], cells["tariff"], heading * several)))
        tariff = bool(cells["tariff"] or codes) or headings.names_tariff(part)
        # Other labels, such as "estimated", mark rows of one series.
        part = headings.tariff_of(part) if tariff and part else heading * several
        if codes or (column.said and (several or column.said.startswith(f"{source}:"))):
            part = " ".join(filter(None, (*codes, cells["tariff"], column.said, key)))
        elif code and not tariff and not clue.flow:
            self._unnamed[code] = None
        flow, key = clue.flow or "net", code or key or heading or "*"
        channel = Channel(source, name, flow, unit.energy, unit.reactive, part, tariff, key=key)
        meanings.take(source, shown, channel.meaning, clue.why)
        return self._spool.number(channel), unit.factor

    def _unit(self, name: str, cell: str, channel: str) -> Unit | None:
        given = headings.find_unit(self._options.unit or "")
        if (cell and not headings.find_unit(cell)) or headings.is_other_quantity(channel):
            return None
        if stated := headings.find_unit(cell) or headings.find_unit(name):
            if given and given != stated and not stated.reactive:
                warn(f'{self._sheet.name}: "{cell or name}" states its own unit, so --unit does not apply to it.')
            return stated
        if not given and not self._options.shape:
            place = f', column "{name}"' if name else ""
            raise InputError(f"{self._sheet.name}{place}: no unit is stated. Pass --unit with {UNITS}.")
        return given or Unit(1.0, None, False)
