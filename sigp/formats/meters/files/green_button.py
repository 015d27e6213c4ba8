"""Green Button XML: NAESB's ESPI resources, as the entries of an Atom feed.

Links lead from a UsagePoint to its MeterReadings, and from each of those to its ReadingType and its IntervalBlocks.
Entries come in any order, so the file is read twice: for what the readings are and cover, and then for their values.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from sigp.errors import InputError
from sigp.formats.meters.files.records import Channel, Flow, Spool
from sigp.formats.meters.files.roster import Roster
from sigp.formats.meters.findings import ESTIMATES, Findings
from sigp.formats.tables.decoding import File
from sigp.formats.tables.stamps import read_seconds

_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock", "LocalTimeParameters")
_UNITS = {72: (True, False), 38: (False, False), 73: (True, True), 63: (False, True)}  # Wh, W, varh, var
_FLOWS: dict[int, Flow] = {0: "net", 1: "import", 4: "net", 19: "export"}
_RUNNING_TOTALS = (1, 2, 3, 9)  # of accumulationBehaviour: bulkQuantity, continuousCumulative, cumulative, summation
_EXTREMES = (8, 9)  # of dataQualifier: maximum, minimum
_OTHER_COMMODITIES = range(4, 14)  # air, gas, water, heat and the like
_ESTIMATES = ("7", "8", "9", "10", "12", "15")  # of quality: edited, estimated, questionable, projected, normalized
_PHASES = {128: "A", 64: "B", 32: "C", 512: "S1", 256: "S2", 132: "AB", 66: "BC", 40: "AC", 192: "AB", 96: "BC"}
_NEUTRAL = 1  # is added to a phase's code
_PERIODS = ("tou", "cpp", "consumptionTier")  # each is 0 for all of them
_LATEST = 7 * 10**9


@dataclass
class _Entry:
    """An entry's resource. Its readings are rows of line, start, duration, value, and 1 for an estimate, if it says."""

    place: str
    kind: str = ""
    links: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    fields: dict[str, str] = field(default_factory=dict)
    readings: list[tuple[float, ...]] = field(default_factory=list)

    @property
    def address(self) -> str:
        return (self.links["self"] or [""])[0]

    def code(self, name: str, default: int = 0) -> int:
        try:
            return int(self.fields.get(name) or default)
        except ValueError:
            raise InputError(f'{self.place}: the {name} "{self.fields[name][:60]}" is not a whole number.') from None


class _Rank(NamedTuple):
    """Interval energy comes before running totals and demand, short intervals before long, a sum before parts."""

    demand: bool
    totals: bool
    seconds: float
    split: tuple[bool, ...]


class _Block(NamedTuple):
    """What an IntervalBlock measures, how well, and from when to when. `part` is its phase and periods."""

    point: _Entry
    reading: str
    kind: _Entry
    flow: Flow
    reactive: bool
    part: tuple[str, ...]
    rank: _Rank
    span: tuple[float, float]

    @property
    def quantity(self) -> tuple[str, Flow, bool]:
        return self.point.place, self.flow, self.reactive

    def overlaps(self, other: "_Block") -> bool:
        """Whether some energy of one quantity is in both."""
        return all(a == b or not a or not b for a, b in zip(self.part, other.part, strict=True))


def is_xml(start: str) -> bool:
    """By a file's first characters."""
    return bool(re.match(r"<(\?xml|!|\w+:|feed|entry)", start))


def read_green_button(path: File, roster: Roster, spool: Spool, findings: Findings) -> None:
    """Add all its readings to the spool. A meter is named by its UsagePoint's title, or the end of its address."""
    known, blocks = _outline(path)
    offset = next((it.code("tzOffset") // 60 for it in known["LocalTimeParameters"].values()), 0)
    offset *= abs(offset) < 1440
    series = _series(blocks)
    for entry, block in zip((it for it in _entries(path) if it.readings), blocks, strict=True):
        if not block:
            what = "Green Button blocks that are not forward, reverse or net electricity, or are peaks, left out"
            findings.add(what, entry.place)
            continue
        row, start, seconds, value, estimated = np.array(entry.readings).T
        seconds = np.where(np.isnan(seconds), block.kind.code("intervalLength"), seconds)
        if (bad := ~((start > 0) & (start < _LATEST) & (seconds >= 0) & (seconds < 2**30)) | np.isinf(value)).any():
            raise InputError(f"{path}, line {row[bad][0]:.0f}: this IntervalReading has no valid time or value.")
        kept, rivals = np.ones(len(row), bool), [it for it in series[block.quantity].values() if it.overlaps(block)]
        for rival in rivals:
            if rival.rank < block.rank:  # one that cannot be joined to the better one gives way at all times
                kept &= (start >= rival.span[1]) | (start + seconds <= rival.span[0])
                kept &= (rival.rank.totals, rival.part) == (block.rank.totals, block.part)
        if not kept.all():
            findings.add("Green Button blocks whose energy is also given more finely or whole, left out", entry.place)
        estimated[np.isnan(estimated)] = block.kind.fields.get("defaultQuality") in _ESTIMATES
        if count := int(estimated[kept].sum()):
            findings.add(ESTIMATES, entry.place, count)
        if not kept.any():
            continue
        part, energy, tariff = " ".join(filter(None, block.part)), not block.rank.demand, any(block.part[1:])
        name = f"{block.flow} {part}".strip()
        channel = Channel(str(path), name, block.flow, energy, block.reactive, part, tariff, block.rank.totals)
        alone = sum(it.rank == block.rank for it in rivals) == 1  # another MeterReading is no revision of this one
        spool.add(
            meter=np.where(kept, _meter(path, block.point, known, roster), -1),
            channel=spool.number(channel),
            time=start,
            offset=offset,
            seconds=seconds,
            row=row,
            revision=read_seconds(entry.fields.get("updated", "")) * alone,
            value=value * 10.0 ** (block.kind.code("powerOfTenMultiplier") - 3),
        )


def _outline(path: File) -> tuple[dict[str, dict[str, _Entry]], list[_Block | None]]:
    """The other resources by kind and address; and each block that has readings, or None if it is of no use."""
    known: dict[str, dict[str, _Entry]] = defaultdict(dict)
    timed = []
    for entry in _entries(path):
        if entry.readings:
            _, start, seconds, *_ = np.nan_to_num(np.array(entry.readings).T)
            entry.readings.clear()
            timed.append((entry, float(np.median(seconds)), (start.min(), (start + seconds).max())))
        elif entry.kind != "IntervalBlock":
            for address in (entry.address or entry.place, *entry.links["related"] * (entry.kind != "ReadingType")):
                known[entry.kind].setdefault(address, entry)
    if not known["ReadingType"]:
        raise InputError(f"{path}: not Green Button data, as it has no ReadingType to give the readings' unit.")
    steps: dict[str, float] = {}
    return known, [_describe(*it, known, steps) for it in timed]


def _describe(
    entry: _Entry,
    seconds: float,
    span: tuple[float, float],
    known: dict[str, dict[str, _Entry]],
    steps: dict[str, float],
) -> _Block | None:
    """`steps` keeps each MeterReading's first length of intervals, so that its blocks share one rank."""
    reading = _owner(entry, known["MeterReading"])
    point = _owner(reading or entry, known["UsagePoint"]) or _Entry("")
    if not (kind := _type_of(reading, known)):
        raise InputError(f"{entry.place}: no link leads from this IntervalBlock to a ReadingType.")
    unit, flow = _UNITS.get(kind.code("uom")), _FLOWS.get(kind.code("flowDirection"))
    if not unit or not flow or abs(kind.code("powerOfTenMultiplier")) > 12:
        return None
    if point.code("kind") or kind.code("commodity") in _OTHER_COMMODITIES:
        return None
    energy, reactive = unit
    if not energy and kind.code("dataQualifier") in _EXTREMES:
        return None
    step = steps.setdefault(place := (reading or kind).place, seconds or kind.code("intervalLength"))
    phase = _PHASES.get(kind.code("phase") & ~_NEUTRAL)
    part = f"phase {phase}" * bool(phase), *(f"{it} {kind.code(it)}" * bool(kind.code(it)) for it in _PERIODS)
    totals = energy and kind.code("accumulationBehaviour") in _RUNNING_TOTALS
    rank = _Rank(not energy, totals, step, tuple(map(bool, part)))
    return _Block(point, place, kind, flow, reactive, part, rank, (span[0], span[1] + step * (not seconds)))


def _series(blocks: list[_Block | None]) -> dict[tuple[str, Flow, bool], dict[str, _Block]]:
    """By quantity and MeterReading, one block that spans all of its own."""
    series: dict[tuple[str, Flow, bool], dict[str, _Block]] = defaultdict(dict)
    for it in filter(None, blocks):
        first, last = series[it.quantity].get(it.reading, it).span
        series[it.quantity][it.reading] = it._replace(span=(min(first, it.span[0]), max(last, it.span[1])))
    return series


def _meter(path: File, point: _Entry, known: dict[str, dict[str, _Entry]], roster: Roster) -> int:
    names = [point.fields.get("title", ""), point.address.rpartition("/")[2], point.fields.get("id", "")]
    if _only(known["UsagePoint"]) or not point.place:
        return roster.number_of_file(str(path), [*filter(None, names), path.stem])
    return roster.number(next(filter(roster.has, names), names[0] or names[1]))


def _type_of(reading: _Entry | None, known: dict[str, dict[str, _Entry]]) -> _Entry | None:
    types = known["ReadingType"]
    return next((types[it] for it in (reading.links["related"] if reading else ()) if it in types), None) or _only(
        types
    )


def _only(entries: dict[str, _Entry]) -> _Entry | None:
    first = next(iter(entries.values()), None)
    return first if all(it is first for it in entries.values()) else None


def _owner(entry: _Entry, owners: dict[str, _Entry]) -> _Entry | None:
    """The one that links to the entry's collection, or under whose address the entry stands."""
    for address in (*entry.links["up"], entry.address):
        while address:
            if address in owners:
                return owners[address]
            address = address.rpartition("/")[0]
    return _only(owners)


def _entries(path: File) -> Iterator[_Entry]:
    """Entities can only be declared in a DOCTYPE, so with that refused none is ever expanded or fetched."""
    parser = expat.ParserCreate(namespace_separator=" ")
    done: list[_Entry] = []
    texts: list[str] = []
    entry, inner, line = _Entry(""), None, 0

    def refuse(*_: object) -> None:
        raise InputError(f"{path}, line {parser.CurrentLineNumber}: a DOCTYPE is refused, as Green Button has none.")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal entry, inner, line
        name = tag.rpartition(" ")[2]
        texts.clear()
        if name == "entry":
            entry = _Entry(f"{path}, line {parser.CurrentLineNumber}, column {parser.CurrentColumnNumber + 1}")
        elif name == "link":
            entry.links[attributes.get("rel", "")].append(attributes.get("href", "").rstrip("/"))
        elif name == "IntervalReading":
            inner, line = dict[str, str](), parser.CurrentLineNumber
        elif name in _KINDS:
            entry.kind = entry.kind or name

    def end(tag: str) -> None:
        nonlocal entry, inner
        name = tag.rpartition(" ")[2]
        if name == "entry":
            done.append(entry)
            entry = _Entry("")
        elif name == "IntervalReading":
            if inner is not None:
                try:
                    numbers = [float(inner.get(it) or "nan") for it in ("start", "duration", "value")]
                except ValueError:
                    raise InputError(
                        f"{path}, line {line}: this IntervalReading's time or value is no number."
                    ) from None
                entry.readings.append(
                    (line, *numbers, inner["quality"] in _ESTIMATES if "quality" in inner else np.nan)
                )
            inner = None
        elif name == "quality" and inner is not None and inner.get(name) not in _ESTIMATES:  # it may have several
            inner[name] = "".join(texts).strip()
        else:
            (entry.fields if inner is None else inner).setdefault(name, "".join(texts).strip())
        texts.clear()

    parser.StartDoctypeDeclHandler, parser.CharacterDataHandler = refuse, texts.append
    parser.StartElementHandler, parser.EndElementHandler, parser.buffer_text = start, end, True
    with path.open("rb") as file:
        while True:
            chunk = file.read(2**20)
            try:
                parser.Parse(chunk, not chunk)
            except InputError:
                raise
            except (expat.ExpatError, ValueError, LookupError) as error:
                raise InputError(f"{path}: not well-formed XML ({error}).") from error
            yield from done
            done.clear()
            if not chunk:
                return
