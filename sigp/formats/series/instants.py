"""Time series in blocks of rows, and the filling of their gaps."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from typing import IO, NamedTuple

import numpy as np

from sigp.errors import InputError, warn
from sigp.formats.tables.times import positions
from sigp.support.choices import Fill

FILL_ADVICE = " Fill the cell, or pass --fill interpolate."
REPORTED = 5  # faults of one kind
_MAX_HELD_CELLS = 2 * 10**7  # rows wait in memory until their gaps close


class Instants(NamedTuple):
    """Some rows of a time series: their labels, and a row of numbers for each."""

    time: list[str]
    values: np.ndarray

    @classmethod
    def joined(cls, blocks: Sequence["Instants"]) -> "Instants":
        return cls([time for block in blocks for time in block.time], np.vstack([block.values for block in blocks]))

    def rows(self, which: slice) -> "Instants":
        return Instants(self.time[which], self.values[which])


class BadRows:
    """What becomes of a bad row: an error or, if `lenient`, a warning for each of the first few."""

    def __init__(self, lenient: bool) -> None:
        self._lenient, self._count = lenient, 0

    def report(self, error: InputError) -> None:
        if not self._lenient:
            raise error
        self._count += 1
        if self._count <= REPORTED:
            warn(str(error).removesuffix(FILL_ADVICE))


def regroup(blocks: Iterable[Instants], size: int) -> Iterator[Instants]:
    """The first row alone, so that its answer does not wait; then blocks that end at multiples of `size` rows."""
    held: list[Instants] = []
    rows, end = 0, 1
    for block in blocks:
        while rows + len(block.time) >= end:
            yield Instants.joined([*held, block.rows(slice(end - rows))])
            held, block, rows, end = [], block.rows(slice(end - rows, None)), end, (end // size + 1) * size
        if block.time:
            held.append(block)
            rows += len(block.time)
    if held:
        yield Instants.joined(held)


def fill_gaps(
    blocks: Iterable[Instants], fill: Fill, source: str, names: Sequence[str], stepped: Sequence[int] = ()
) -> Iterator[Instants]:
    """Replace NaN. A gap at either end of a column takes the nearest value, unless `fill` is "zero".

    The `stepped` columns, which are taps and switches, keep their previous value whatever `fill` is.
    """
    smooth = ~np.isin(np.arange(len(names)), stepped)
    interpolated = smooth & (fill == "interpolate")
    filled, held, sent = 0, None, 0  # `held` starts with the last row that was sent, if `sent`
    for block in blocks:
        filled += int(np.isnan(block.values).sum())
        if fill == "zero":
            block = Instants(block.time, np.where(np.isnan(block.values) & smooth, 0.0, block.values))
        held = block if held is None else Instants.joined([held, block])
        known = ~np.isnan(held.values)
        open_rows = np.where(known.any(axis=0), known[::-1].argmax(axis=0) * interpolated, len(known))
        if (ready := len(known) - int(open_rows.max())) > sent:
            done = _filled(held, interpolated).rows(slice(sent, ready))
            held, sent = Instants.joined([done.rows(slice(-1, None)), held.rows(slice(ready, None))]), 1
            yield done
        elif held.values.size > _MAX_HELD_CELLS:
            raise InputError(
                f'{source}: "{names[int(open_rows.argmax())]}" has a gap too long to fill, from {held.time[0]}.'
            )
    if held is not None and len(held.time) > sent:
        if (empty := np.isnan(held.values).all(axis=0)).any():
            raise InputError(f'{source}: "{names[empty.argmax()]}" has no value to fill its gaps from.')
        yield _filled(held, interpolated).rows(slice(sent, None))
    if filled:
        warn(f"{source}: {filled:,} gaps were filled ({fill}).")


def _filled(instants: Instants, interpolated: np.ndarray) -> Instants:
    values, gaps = instants.values.copy(), np.isnan(instants.values)
    place = positions(instants.time) if gaps[:, interpolated].any() else np.arange(len(values))
    for column in np.flatnonzero(gaps.any(axis=0)):
        known, missing = np.flatnonzero(~gaps[:, column]), np.flatnonzero(gaps[:, column])
        if interpolated[column]:
            values[missing, column] = np.interp(place[missing], place[known], values[known, column])
        else:
            values[missing, column] = values[known[(np.searchsorted(known, missing) - 1).clip(0)], column]
    return Instants(instants.time, values)


def pick_rows(
    blocks: Iterable[Instants],
    choose: Callable[[int], np.ndarray],
    labels: list[str] | None = None,
    kept: IO[bytes] | None = None,
) -> tuple[Instants, int]:
    """The rows that `choose` names once it is told how many there are, and that number. The rest wait on disk.

    An empty list as `labels` gets those of all rows, and an empty file as `kept` their numbers.
    """
    time = [] if labels is None else labels
    with nullcontext(kept) if kept else tempfile.TemporaryFile() as spool:
        for block in blocks:
            time += block.time
            width = block.values.shape[1]
            spool.write(block.values.tobytes())
        rows = choose(len(time))
        values = np.empty((len(rows), width))
        for row, into in zip(rows, values, strict=True):
            spool.seek(int(row) * into.nbytes)
            into[:] = np.frombuffer(spool.read(into.nbytes))
    return Instants([time[row] for row in rows], values), len(time)


def kept_rows(kept: IO[bytes], width: int) -> Iterator[np.ndarray]:
    """Those that `pick_rows` left in a file, one at a time."""
    kept.seek(0)
    while row := kept.read(8 * width):
        yield np.frombuffer(row).copy()
