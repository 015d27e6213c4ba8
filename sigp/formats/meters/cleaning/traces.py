"""Power as a step function of time. Resampling integrates it, and so conserves energy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sigp.support.choices import Fill

HOUR = 3600


class Trace(NamedTuple):
    """The mean power `kw[n]` from `edges[n]` to `edges[n + 1]`, in seconds. NaN is a gap."""

    edges: np.ndarray
    kw: np.ndarray

    @classmethod
    def of_intervals(cls, start: np.ndarray, end: np.ndarray, kw: np.ndarray) -> "Trace":
        """Of intervals that are in order and do not overlap."""
        holes = np.flatnonzero(end[:-1] < start[1:])
        return cls(np.r_[np.insert(start, holes + 1, end[holes]), end[-1]], np.insert(kw, holes + 1, np.nan))

    @property
    def kwh(self) -> float:
        return float(np.nansum(self.kw * np.diff(self.edges))) / HOUR

    def at(self, time: np.ndarray) -> np.ndarray:
        """The power from each of these times on."""
        return np.r_[np.nan, self.kw, np.nan][np.searchsorted(self.edges, time, "right")]

    def scaled(self, factor: float) -> "Trace":
        return Trace(self.edges, factor * self.kw)

    def padded(self, first: int, last: int) -> "Trace":
        """With no power from `first` to its start, and from its end to `last`."""
        widths = int(first < self.edges[0]), int(last > self.edges[-1])
        return Trace(np.pad(self.edges, widths, constant_values=(first, last)), np.pad(self.kw, widths))

    def positive(self) -> "Trace":
        return Trace(self.edges, self.kw.clip(0))


def add_turns(traces: Sequence[Trace]) -> Trace:
    """The sum of traces that take turns, as tariffs do: it has a gap only where all have one."""
    if len(traces) == 1:
        return traces[0]
    edges = np.unique(np.concatenate([it.edges for it in traces]))
    parts = np.array([it.at(edges[:-1]) for it in traces])
    return Trace(edges, np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0)))


def resample(trace: Trace, rows: np.ndarray, period: tuple[int, int], fill: Fill | None) -> np.ndarray:
    """The mean power in each row: its energy over its length.

    A row that has a gap in any part is NaN, unless `fill` gives that part a power.

    Args:
        trace: With at least one known power.
        rows: The rows' edges.
        period: The start and the end of all readings. What a row holds beyond them is no gap, and has no energy.
        fill: How to fill gaps. One at either end takes the nearest power, unless this is "zero".
    """
    if np.array_equal(trace.edges, rows) and not np.isnan(trace.kw).any():
        return trace.kw
    first, last = max(period[0], rows[0]), min(period[1], rows[-1])
    edges = np.unique(np.r_[trace.edges, rows].clip(first, last))
    kw = trace.at(edges[:-1])
    if fill and (gaps := np.isnan(kw)).any():
        known = np.flatnonzero(~np.isnan(trace.kw))
        start, end, powers = trace.edges[known], trace.edges[known + 1], trace.kw[known]
        if fill == "interpolate":
            kw[gaps] = np.interp((edges[:-1] + edges[1:])[gaps], start + end, powers)
        else:
            kw[gaps] = 0.0 if fill == "zero" else powers[(np.searchsorted(start, edges[:-1][gaps]) - 1).clip(0)]
    row = np.searchsorted(rows, edges[:-1], "right") - 1
    return np.bincount(row, kw * np.diff(edges), len(rows) - 1) / np.diff(rows)
