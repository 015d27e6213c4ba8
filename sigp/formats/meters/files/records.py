"""Readings in one form, whatever file they came from, and the temporary file in which they wait."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import IO, Literal

import numpy as np
from numpy.typing import ArrayLike

from sigp.formats.meters.files.meanings import GIVEN, Meanings

Flow = Literal["import", "export", "net", "solar"]

RECORD = np.dtype(
    [
        ("meter", "i4"),
        ("channel", "i4"),
        ("time", "i8"),  # seconds since 1970: in UTC if there is an offset, and otherwise on the meter's clock
        ("offset", "i2"),  # minutes ahead of UTC
        ("seconds", "i4"),  # the interval's length, or 0 where the file does not state it
        ("row", "u4"),
        ("revision", "u4"),  # when it was last changed, in seconds since 1970, or 0 where the file does not state it
        ("value", "f8"),  # kW, kWh, kvar or kvarh; NaN for a gap
    ]
)
_HELD_RECORDS = 500_000


@dataclass(frozen=True)
class Channel:
    """One quantity in one file, of any number of meters.

    Attributes:
        source: The file.
        name: As the file calls it.
        flow: Seen from the customer. "net" is signed, and also stands for a quantity that names no direction.
        energy: Whether values are energy, and not mean power. None for a shape without a unit.
        reactive: Whether they are kvar or kvarh.
        part: What sets it apart from other channels of its flow, to which it is added.
        tariff: Whether those parts take turns, so that one of them is enough at any time.
        cumulative: Whether values are running totals, if the file says so.
        ends: Whether times are the ends of intervals.
        revised: Whether a later row of its file replaces one of the same time and revision.
        key: Its name for `--as`. Without one, the spool applies `--as` to `name`.
    """

    source: str
    name: str
    flow: Flow
    energy: bool | None
    reactive: bool = False
    part: str = ""
    tariff: bool = False
    cumulative: bool | None = None
    ends: bool = False
    revised: bool = False
    key: str = ""

    @property
    def meaning(self) -> str:
        """For the table of choices."""
        return self.flow + ", reactive" * self.reactive


class Spool:
    """Takes records in any order, and gives them back meter by meter, in bounded memory.

    Each batch is sorted by meter and written out, so a run of meters is one slice of every batch.

    Attributes:
        channels: By their number in the records.
        offsets: All that were seen.
        finest: By file, the shortest time between two of its stamps.
        codes_between: By table, finds the codes of the channels that some rows belong to.
        meanings: What columns and channels are taken for.
    """

    def __init__(self, file: IO[bytes], meanings: Meanings) -> None:
        self.meanings = meanings
        self.codes_between: dict[str, Callable[[Sequence[int]], list[str]]] = {}
        self.channels: list[Channel] = []
        self.offsets: dict[int, str] = {}
        self.finest: dict[str, int] = {}
        self._file, self._count = file, 0
        self._numbers: dict[Channel, int] = {}
        self._held: list[np.ndarray] = []
        self._starts: list[np.ndarray] = []  # by batch, the position in the file at which each meter starts

    def number(self, channel: Channel) -> int:
        """The channel's number in records, or -1 if it is to be ignored."""
        if not channel.key:
            said = self.meanings.find(channel.source, channel.name)
            if (flow := self.meanings.said[said] if said else channel.flow) == "ignore":
                self.meanings.leave(channel.source, channel.name, GIVEN)
                return -1
            part = channel.part or channel.name * (flow != channel.flow)
            channel = replace(channel, flow=flow, part=part, key=channel.name)
            self.meanings.take(channel.source, channel.name, channel.meaning, GIVEN if said else "its format says so")
        if channel not in self._numbers:
            self._numbers[channel] = len(self.channels)
            self.channels.append(channel)
        return self._numbers[channel]

    def add(self, **fields: ArrayLike) -> None:
        """Take `RECORD`'s fields, which are broadcast. Records with a negative meter or channel are dropped."""
        records: np.ndarray = np.zeros(np.broadcast_shapes(*map(np.shape, fields.values())), RECORD)
        for name, values in fields.items():
            records[name] = values
        records = records.ravel()
        if not (kept := (records["meter"] >= 0) & (records["channel"] >= 0)).all():
            records = records[kept]
        if len(records):
            for offset in np.unique(records["offset"]).tolist():
                self.offsets.setdefault(offset, self.channels[records["channel"][0]].source)
            self._held.append(records)
            self._count += len(records)
        if self._count >= _HELD_RECORDS:
            self._write()

    def meters(self) -> Iterator[np.ndarray]:
        """Each meter's records, in the order in which they came."""
        self._write()
        count = max(map(len, self._starts), default=1)
        before = sum((np.pad(it, (0, count - len(it)), "edge") - it[0] for it in self._starts), np.zeros(count, int))
        cuts = [0, *(np.flatnonzero(np.diff(before[:-1] // _HELD_RECORDS)) + 1).tolist(), count - 1]
        for first, stop in pairwise(cuts):
            slices = [self._read(*it.take([first, stop], mode="clip").tolist()) for it in self._starts]
            records = _by_meter(slices) if slices else np.empty(0, RECORD)
            for start, end in pairwise(before[first : stop + 1] - before[first]):
                if end > start:
                    yield records[start:end]

    def _write(self) -> None:
        if self._held:
            records, written = _by_meter(self._held), self._starts[-1][-1] if self._starts else 0
            self._starts.append(written + np.r_[0, np.bincount(records["meter"]).cumsum()])
            self._file.write(records.tobytes())
            self._held, self._count = [], 0

    def _read(self, start: int, stop: int) -> np.ndarray:
        self._file.seek(start * RECORD.itemsize)
        return np.frombuffer(self._file.read((stop - start) * RECORD.itemsize), RECORD)


def _by_meter(parts: list[np.ndarray]) -> np.ndarray:
    records = np.concatenate([it.view(f"V{RECORD.itemsize}") for it in parts]).view(RECORD)  # not field by field
    return records.take(records["meter"].argsort(kind="stable"))
