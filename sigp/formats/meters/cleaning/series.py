"""From one meter's records to its power over time, with all that is odd about them found on the way."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sigp.errors import InputError, name_some
from sigp.formats.meters.cleaning.clocks import Clock
from sigp.formats.meters.cleaning.registers import differences, stray_readings
from sigp.formats.meters.cleaning.steps import STEADY, absent, rounded, usual, with_all_times
from sigp.formats.meters.cleaning.traces import HOUR, Trace, add_turns
from sigp.formats.meters.files.headings import find_flow
from sigp.formats.meters.files.meanings import ask
from sigp.formats.meters.files.records import Flow, Spool
from sigp.formats.meters.findings import Findings, minutes
from sigp.formats.meters.options import Options
from sigp.formats.tables.stamps import NO_OFFSET

SPIKE = 20  # times the 99th percentile
SPIKES = f"Spikes, over {SPIKE} times the 99th percentile", "They are kept; --drop-spikes makes gaps of them."
NEGATIVE_LOAD = "Negative load", "A shape of net power makes every bus export; the load alone is wanted."
_JITTER = 15  # seconds
_LATE = 1.5  # steps; a reading that comes later follows a gap

_Numbered = tuple[int, np.ndarray]  # a channel's number, and its records


class Series(NamedTuple):
    """One quantity of a meter, and its usual step in seconds."""

    flow: Flow
    reactive: bool
    step: int
    trace: Trace


def find_spikes(kw: np.ndarray) -> np.ndarray:
    """Where values are far above all but the highest hundredth of those that are not zero."""
    sizes = abs(kw[abs(kw) > 0])
    if len(sizes) < 3:
        return np.zeros(len(kw), bool)
    rank = int(0.99 * (len(sizes) - 1))
    return abs(kw) > SPIKE * np.partition(sizes, rank)[rank]


def split_channels(records: np.ndarray) -> Iterator[_Numbered]:
    """Each channel's number and records."""
    numbers = np.unique(records["channel"]).tolist()
    return ((n, records if len(numbers) == 1 else records.compress(records["channel"] == n)) for n in numbers)


@dataclass(frozen=True)
class Cleaner:
    """What all meters share. `totals` says of each channel whether it holds running totals."""

    spool: Spool
    names: Sequence[str]
    totals: Sequence[bool]
    clock: Clock
    options: Options
    findings: Findings

    def series(self, records: np.ndarray) -> list[Series]:
        """One for each quantity. Files that continue each other are joined, and tariffs are added."""
        by_flow = defaultdict(list)
        for number, own in split_channels(records):
            channel = self.spool.channels[number]
            by_flow[channel.flow, channel.reactive].append((number, self._in_utc(own, channel.ends)))
        for reactive in (False, True):  # one file says "kWh" where the next says "Import kWh"
            drawn, net = by_flow.get(("import", reactive)), by_flow.get(("net", reactive))
            if drawn and net and (("export", reactive) not in by_flow or not _overlap(drawn, net)):
                drawn += by_flow.pop(("net", reactive))
            drawn, fed = by_flow.get(("import", reactive)), by_flow.get(("export", reactive))
            if drawn and fed:
                drawn[:], fed[:] = self._with_zeros(drawn, fed), self._with_zeros(fed, drawn)
        found = []
        for (flow, reactive), channels in by_flow.items():
            turns, streams = [], []
            for part in self._parts(channels):
                joined = self._in_order(part)
                if not len(joined) or not (read := self._trace(joined)):
                    continue
                if self.spool.channels[number := joined["channel"][0]].tariff and not self.totals[number]:
                    turns.append(read)
                elif self.spool.channels[number].revised:
                    streams.append((joined[0], *read))
                else:
                    found.append(Series(flow, reactive, *read))
            found += [Series(flow, reactive, *it) for it in self._side_by_side(streams)]
            if turns:
                found.append(Series(flow, reactive, min(it[0] for it in turns), add_turns([it[1] for it in turns])))
        flows = {(it.flow, it.reactive) for it in found}
        both = {reactive for _, reactive in flows if {("import", reactive), ("export", reactive)} <= flows}
        if any(("net", it) in flows for it in both):
            self.findings.add("Net channels beside import and export, left out", f'"{self.names[records["meter"][0]]}"')
        return [it for it in found if it.flow != "net" or it.reactive not in both]

    def _with_zeros(self, own: list[_Numbered], other: list[_Numbered]) -> list[_Numbered]:
        """A direction that has no row while the other has one is zero. So is an empty cell, if the two take turns."""
        channels = [self.spool.channels[n] for n, _ in own + other]
        if any(self.totals[n] for n, _ in own + other) or len({it.ends for it in channels}) > 1:
            return own
        mine, theirs = (np.concatenate([records for _, records in it]) for it in (own, other))
        known, theirs = mine[~np.isnan(mine["value"])], theirs[~np.isnan(theirs["value"])]
        if not len(known) or not len(theirs) or np.array_equal(known["time"], theirs["time"]):
            return own
        shared = np.isin(theirs["time"], known["time"]).any()
        marked = shared or channels[0].cumulative is not None  # NEM12 and Green Button mark true gaps as such
        zeros = absent((mine if marked else known)["time"], theirs)
        if not len(zeros):
            return own
        what = f"Times without a row of {channels[0].flow}, taken as 0 since the other direction has one"
        self._report(what, zeros, np.full(len(zeros), shared or len({it.source for it in channels}) > 1))
        zeros["value"] = zeros["revision"] = 0
        last = {self.spool.channels[n].part: n for n, _ in own}
        for k, (number, records) in enumerate(own := own.copy()):
            zeros["channel"], records = number, records[~np.isin(records["time"], zeros["time"])]
            own[k] = number, np.concatenate([records, zeros]) if number in last.values() else records
        return own

    def _side_by_side(self, streams: list[tuple[np.void, int, Trace]]) -> Iterator[tuple[int, Trace]]:
        """A NEM12 day comes with all its streams, so one that starts later or ends sooner than the rest has no gap."""
        for record, step, trace in streams:
            longer = trace.padded(min(it.edges[0] for *_, it in streams), max(it.edges[-1] for *_, it in streams))
            if len(longer.kw) > len(trace.kw):
                self.findings.add(
                    "NEM12 streams that count as 0 before they start or after they end", self._place(record)
                )
            yield step, longer

    def _parts(self, channels: list[_Numbered]) -> list[np.ndarray]:
        """The records of one flow, grouped into series that add up."""
        groups = defaultdict(list)
        for number, records in channels:
            if len(records):
                groups[self.spool.channels[number].part, self.totals[number]].append(records)
        firsts = [it[0][0] for it in groups.values()]
        named = [self.spool.channels[it["channel"]] for it in firsts]
        if len({(self.totals[it["channel"]], not own.part) for it, own in zip(firsts, named, strict=True)}) > 1:
            raise InputError(
                f"{self._place(firsts[0])} and {self._place(firsts[-1])} may count the same energy twice: as a sum "
                f"and its parts, or as totals and intervals. {self._ask(firsts)}"
            )
        parts = [np.concatenate(it) if len(it) > 1 else it[0] for it in groups.values()]
        turns = all(it.tariff and it.cumulative is None for it in named) and not any(totals for _, totals in groups)
        return with_all_times(parts) if turns else parts

    def _ask(self, records: Sequence[np.void]) -> str:
        """About the channels of these records."""
        channels = [self.spool.channels[it["channel"]] for it in records]
        apart = len({it.source for it in channels}) > 1
        return ask((f"{it.source}:" * apart + it.key, it.flow) for it in channels)

    def _explain(self, pair: np.ndarray, times: np.ndarray) -> str:
        """Why two records may claim the same time, as happens at all of `times`."""
        one, other = (self.spool.channels[n] for n in pair["channel"])
        if one.source != other.source:
            return f"The files overlap and disagree. Cut the overlap from one of them, or: {self._ask(list(pair))}"
        if one.key == other.key and self.clock.may_change(times):
            return "Some clocks change at that time. If these do, pass --time-zone NAME."
        if (find := self.spool.codes_between.get(one.source)) and (codes := find(pair["row"].tolist())):
            example = ask((it, find_flow(it) or one.flow) for it in codes)
            return f"The rows are marked {name_some(codes, 30)}. {example}"
        if one.key != other.key:
            return self._ask(list(pair))
        return "Nothing in the rows sets them apart. Remove one, or add a column that names the meter or the channel."

    def _place(self, record: np.void) -> str:
        channel = self.spool.channels[record["channel"]]
        meter = "" if self.options.shape else f', meter "{self.names[record["meter"]]}"'
        return f"{channel.source}, row {record['row']}{meter}" + f', "{channel.name}"' * bool(channel.part)

    def _report(self, what: str, records: np.ndarray, where: np.ndarray, advice: str = "") -> None:
        if where.any():
            self.findings.add(what, self._place(records[where.argmax()]), int(where.sum()), advice)

    def _in_utc(self, records: np.ndarray, ends: bool) -> np.ndarray:
        local = records["offset"] == NO_OFFSET
        if not self.options.time_zone or not local.any():
            return records
        records, skipped = records.copy(), np.zeros(len(records), bool)
        records["time"][local], skipped[local] = self.clock.to_utc(records["time"][local], ends=ends)
        if (bad := skipped & (abs(records["value"]) > 0)).any():
            raise InputError(
                f"{self._place(records[bad.argmax()])}: clocks in {self.options.time_zone} skipped this time. "
                "If the meter keeps standard time all year, give a fixed zone, such as Etc/GMT-1 for UTC+1."
            )
        return records[~skipped]

    def _in_order(self, records: np.ndarray) -> np.ndarray:
        """Sorted, with one record for each time."""
        if (np.diff(records["time"]) > 0).all():
            return records
        records = records.take(np.lexsort((records["revision"], ~np.isnan(records["value"]), records["time"])))
        value, again = records["value"], np.diff(records["time"]) == 0
        differs = again & (abs(np.diff(value)) > 1e-9 * abs(value[1:]))
        revision, in_one_file = records["revision"], np.diff(records["channel"]) == 0
        replaced = (revision[1:] > revision[:-1]) & (revision[:-1] > 0)
        replaced |= in_one_file & self.spool.channels[records["channel"][0]].revised
        if (clash := differs & ~replaced).any():
            one, other = records[clash.argmax() :][:2]
            hint = self._explain(records[clash.argmax() :][:2], records["time"][1:][clash])
            raise InputError(
                f"{self._place(other)}: a second, different reading for {self.clock.label(one['time'])}; the first "
                f"is in {self.spool.channels[one['channel']].source}, row {one['row']}. {hint}"
            )
        self._report("Readings that replace earlier ones", records[1:], differs)
        self._report("Repeated readings, counted once", records[1:], again & ~differs & ~np.isnan(value[:-1]))
        return _without_superseded(records[np.r_[~again, True]])

    def _trace(self, records: np.ndarray) -> tuple[int, Trace] | None:
        """The usual step and the power, unless none is known."""
        records = _on_the_minute(records)
        if self.totals[records["channel"][0]]:
            records, start, end, kw = self._of_totals(records)
        else:
            start, end, kw = self._of_intervals(records)
        advice = "They are dropped." if self.options.drop_spikes else SPIKES[1]
        self._report(SPIKES[0], records, spikes := find_spikes(kw), advice)
        if self.options.shape == "load":
            self._report(NEGATIVE_LOAD[0], records, kw < 0, NEGATIVE_LOAD[1])
        kw = np.where(spikes & self.options.drop_spikes, np.nan, kw)
        return None if np.isnan(kw).all() else (usual(end - start), Trace.of_intervals(start, end, kw))

    def _of_totals(self, records: np.ndarray) -> tuple[np.ndarray, ...]:
        """The record that closes each interval, and the intervals' starts, ends and powers."""
        records = records[~np.isnan(records["value"])]
        signed = "net" in self.spool.channels[records["channel"][0]].name.casefold().split() if len(records) else True
        if not signed:
            self._report("Running totals out of line, skipped", records, stray := stray_readings(records["value"]))
            records = records[~stray]
        time, kwh, later = records["time"] + records["seconds"], np.diff(records["value"]), records[1:]
        if ((seconds := np.diff(time)) <= 0).any():
            raise InputError(f"{self._place(later[(seconds <= 0).argmax()])}: its interval overlaps the one before.")
        if not signed:
            kwh, rolled, reset, lost = differences(time, records["value"])
            self._report("Registers that roll over", later, rolled)
            self._report("Registers that restart from zero", later, reset)
            advice = "If these are not running totals, pass --no-cumulative."
            self._report("Registers that jump back, which leaves a gap", later, lost, advice)
        if len(seconds):
            advice = "The energy across each is known, and is spread evenly."
            self._report("Holes in running totals", later, (seconds > _LATE * usual(seconds)) & (kwh > 0), advice)
        return later, time[:-1], time[1:], kwh * HOUR / seconds

    def _of_intervals(self, records: np.ndarray) -> tuple[np.ndarray, ...]:
        time, stated = records["time"], records["seconds"].astype(int)
        numbers, which = np.unique(records["channel"], return_inverse=True)
        channels = [self.spool.channels[n] for n in numbers]
        ends, energy = np.array([(it.ends, bool(it.energy)) for it in channels])[which].T
        seconds = stated
        if not stated.all():
            way = -1 if ends[0] else 1
            seconds = np.where(stated > 0, stated, self._lengths(records[::way], abs(np.diff(time[::way])))[::way])
        start = time - seconds * ends
        if self.options.time_zone:  # a length that was read off the clock is an hour out where the clock changes
            apart = np.r_[np.diff(start), seconds[-1]]
            changed = (seconds - apart == HOUR) | ((apart - seconds == HOUR) & (seconds >= 24 * HOUR))
            seconds = np.where(changed & (records["offset"] == NO_OFFSET) & (apart > 0), apart, seconds)
        if (overlap := (start + seconds)[:-1] > start[1:]).any():
            one, other = records[overlap.argmax() :][:2]
            hint = self._explain(records[overlap.argmax() :][:2], start[1:][overlap])
            raise InputError(f"{self._place(other)}: its interval overlaps that of {self._place(one)}. {hint}")
        return start, start + seconds, records["value"] * np.where(energy, HOUR / seconds, 1.0)

    def _lengths(self, records: np.ndarray, apart: np.ndarray) -> np.ndarray:
        """Each reading lasts until the next, unless that one is late: then it lasts for the meter's step."""
        if not len(apart):
            source = self.spool.channels[records["channel"][0]].source
            if not (step := self.options.reading_step or self.spool.finest.get(source) or self.options.step):
                raise InputError(f"{self._place(records[0])}: one reading tells no step. Pass --reading-minutes N.")
            return np.array([step])
        steps = np.full(len(records), self.options.reading_step or usual(apart))
        if not self.options.reading_step and (apart != steps[0]).any():
            even = rounded(apart)
            runs = np.flatnonzero(np.r_[True, np.diff(even) != 0])
            if len(steady := runs[np.diff(np.r_[runs, len(apart)]) >= STEADY]):
                steps = even[steady][(np.searchsorted(steady, np.arange(len(records)), "right") - 1).clip(0)]
            if (changes := np.diff(steps) != 0).any():
                what = f"Steps that change from {minutes(steps[0])} to {minutes(steps[changes.argmax() + 1])}"
                self._report(what, records[1:], changes, "If readings are missing instead, pass --reading-minutes N.")
        return np.r_[np.where(apart < _LATE * steps[:-1], apart, steps[:-1]), steps[-1]]


def _without_superseded(records: np.ndarray) -> np.ndarray:
    """A revision with longer intervals also replaces the readings inside those."""
    end, revision = records["time"] + records["seconds"], records["revision"]
    reaches_further = np.diff(np.maximum.accumulate(end), prepend=0) > 0
    covering = np.maximum.accumulate(np.arange(len(end)) * reaches_further)
    return records[(revision >= revision[covering]) | (revision == 0)]


def _overlap(*groups: list[_Numbered]) -> bool:
    """Whether the periods of these groups of channels do."""
    times = [np.concatenate([records["time"] for _, records in group]) for group in groups]
    return all(map(len, times)) and max(it.min() for it in times) < min(it.max() for it in times)


def _on_the_minute(records: np.ndarray) -> np.ndarray:
    """Stamps that are minutes apart, and all within seconds of a whole minute, mean that minute."""
    late = (records["time"] + 30) % 60 - 30
    if not 0 < abs(late).max() <= _JITTER or records["seconds"].any() or (np.diff(records["time"]) < 120).any():
        return records
    records = records.copy()
    records["time"] -= late
    return records
