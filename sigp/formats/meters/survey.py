"""All meters of some files, read and checked, and the rows of time on which they fit."""

import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import IO

import numpy as np
import pandas as pd

from sigp.errors import InputError, name_some, warn
from sigp.formats.meters.cleaning.clocks import Clock
from sigp.formats.meters.cleaning.registers import REGISTER_KWH, look_of
from sigp.formats.meters.cleaning.series import Cleaner, Series, split_channels
from sigp.formats.meters.cleaning.traces import Trace
from sigp.formats.meters.files.meanings import Meanings
from sigp.formats.meters.files.records import Spool
from sigp.formats.meters.files.roster import Roster
from sigp.formats.meters.files.sources import read_source
from sigp.formats.meters.findings import Findings, minutes
from sigp.formats.meters.options import Options
from sigp.formats.tables.stamps import DAY
from sigp.formats.tables.table import MAX_INSTANTS, TableSource

_ENOUGH_VOTES = 50
_SPARSE = 100  # a period this many times longer than any meter's readings holds a wrong date


class Survey:
    """The meters' series, which wait in a temporary file.

    Attributes:
        clock: The result's.
        meanings: What columns and channels were taken for.
        steps: How many meters have each step, in seconds.
        period: The start of the first reading and the end of the last.
        meters: The numbers of those that have readings.
    """

    def __init__(self, file: IO[bytes], cleaner: Cleaner) -> None:
        self.clock, self.meanings, self._file = cleaner.clock, cleaner.spool.meanings, file
        self.steps: Counter[int] = Counter()
        self.meters: dict[int, list[tuple[Series, int, int]]] = {}
        self._phases: dict[int, Counter[int]] = defaultdict(Counter)
        spans, self._longest = [], 0
        for records in cleaner.spool.meters():
            for series in cleaner.series(records):
                (edges, kw), meter = series.trace, int(records["meter"][0])
                self.meters.setdefault(meter, []).append((series._replace(trace=_NO_TRACE), file.tell(), len(kw)))
                file.write(edges.astype(np.int64).tobytes() + kw.tobytes())
                spans.append((int(edges[0]), int(edges[-1])))
                self._longest = max(self._longest, len(kw) * series.step)
                if len(self.meters[meter]) == 1:
                    self.steps[series.step] += 1
                    steady = (edges % series.step == edges[0] % series.step).mean() > 0.5
                    self._phases[series.step].update([int(edges[0]) % series.step] * bool(steady))
        self.period = (min(it[0] for it in spans), max(it[1] for it in spans)) if spans else (0, 0)

    def series(self, meter: int) -> list[Series]:
        """None if it has no readings."""
        found = []
        for series, position, count in self.meters.get(meter, ()):
            self._file.seek(position)
            edges = np.frombuffer(self._file.read(8 * count + 8), np.int64)
            found.append(series._replace(trace=Trace(edges, np.frombuffer(self._file.read(8 * count)))))
        return found

    @property
    def step(self) -> int:
        """The one that most meters have, and of several the longest."""
        return max(self.steps, key=lambda it: (self.steps[it], it))

    def rows(self, step: int, period: tuple[int, int]) -> np.ndarray:
        """The edges of rows that cover the period: on the meters' own stamps at their step, or else from midnight."""
        first, last = period
        if phases := self._phases[step].most_common(1):
            start = first - (first - phases[0][0]) % step
        else:
            start = first - int(self.clock.local(np.array([first]))[0]) % DAY % step
        count = -((start - last) // step)
        if count > MAX_INSTANTS or (last - first > _SPARSE * self._longest and count > 10_000):
            raise InputError(
                f"The readings run from {self.clock.label(first)} to {self.clock.label(last)}, which makes {count:,} "
                f"rows of {minutes(step)}. Check those dates, or pass a longer --step-minutes."
            )
        return start + step * np.arange(count + 1)


_NO_TRACE = Trace(np.zeros(1, int), np.zeros(0))


@contextmanager
def survey(sources: Sequence[TableSource], roster: Roster, options: Options, findings: Findings) -> Iterator[Survey]:
    """Read the files. At least one meter has readings."""
    with tempfile.TemporaryFile() as traces:
        with tempfile.TemporaryFile() as records:
            spool = Spool(records, Meanings(options.as_))
            for source in sources:
                read_source(source, roster, options, spool, findings)
            spool.meanings.tell()
            if not options.shape:  # a name may be meant for the other shape
                spool.meanings.check_used()
            clock = Clock.choose(options.time_zone, spool.offsets)
            totals = _find_totals(spool, options, findings)
            found = Survey(traces, Cleaner(spool, roster.names, totals, clock, options, findings))
        if not found.meters:
            names = name_some([it if isinstance(it, str) else "the table" for it in map(_name, sources)], 3)
            if roster.strangers and not spool.offsets:
                raise InputError(
                    f"No meter of {names} is in the map. The readings have {name_some(list(roster.strangers), 3)}, "
                    f"and the map has {name_some(roster.names, 3)}. A file that names no meter goes by its own name."
                )
            raise InputError(f"There are no readings in {names}, or only one of each running total.")
        found.meanings.warn_of_doubts()
        yield found


def _name(source: TableSource) -> str:
    return "the DataFrame" if isinstance(source, pd.DataFrame) else str(source)


def _find_totals(spool: Spool, options: Options, findings: Findings) -> list[bool]:
    """Whether each channel holds running totals: as the user or its file says, or else as most of its meters look."""
    channels = spool.channels
    totals = [bool(it.cumulative) for it in channels]
    unknown = [n for n, it in enumerate(channels) if it.cumulative is None and it.energy is not False]
    if options.cumulative and channels and not unknown and not any(totals):
        raise InputError(f"{channels[0].source}: --cumulative does not fit, as it holds power or stated intervals.")
    if options.cumulative is not None:
        return [options.cumulative and (n in unknown or it) for n, it in enumerate(totals)]
    votes: dict[int, Counter[str]] = {n: Counter() for n in unknown}
    waiting, levels = set(unknown), dict.fromkeys(unknown, 0.0)  # of those that stand still
    for records in islice(spool.meters(), None if waiting else 0):
        for number, own in split_channels(records):
            if number in waiting:
                own = own.take(np.unique(own["time"], return_index=True)[1])  # a repeated hour counts once
                if (look := look_of(own["value"], np.ptp(own["time"]))) != "flat":
                    votes[number][look] += 1
                elif len(known := own["value"][~np.isnan(own["value"])]) > 2 and not np.ptp(known):
                    levels[number] = max(levels[number], known[0])
                if votes[number].total() >= _ENOUGH_VOTES:
                    waiting.remove(number)
        if not waiting:
            break
    by_file: dict[str, Counter[str]] = defaultdict(Counter)
    by_name: dict[str, Counter[str]] = defaultdict(Counter)
    for n in unknown:
        by_file[channels[n].source] += votes[n]
        by_name[channels[n].name] += votes[n]
    for n in unknown:  # a register that stands still, such as export in winter, goes with its neighbours
        cast = votes[n] or by_file[channels[n].source] or by_name[channels[n].name]
        if levels[n] and channels[n].energy and not votes[n] and cast["intervals"] >= cast.total() / 2:
            if levels[n] >= REGISTER_KWH:
                cast = Counter(doubtful=1)
            else:
                advice = "Each is read as the energy of its interval. For a running total, pass --cumulative."
                findings.add("Energies that never change", f'{channels[n].source}, "{channels[n].name}"', 1, advice)
        if cast["doubtful"] > cast["totals"] + cast["intervals"] and not by_file[channels[n].source]["totals"]:
            raise InputError(
                f'{channels[n].source}: "{channels[n].name}" may be a running total, or the energy '
                "of each interval. Pass --cumulative or --no-cumulative."
            )
        totals[n] = cast["totals"] + cast["doubtful"] > cast["intervals"]
    if found := [channels[n] for n in unknown if totals[n]]:
        names = name_some(list(dict.fromkeys(it.name for it in found)))
        warn(f"{found[0].source}: read as running totals, and differenced: {names}. If not so, pass --no-cumulative.")
    return totals
