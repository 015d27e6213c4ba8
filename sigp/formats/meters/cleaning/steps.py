"""A series' step, and the rows that exports leave out of a direction or a tariff while another one runs."""

import numpy as np

from sigp.formats.meters.cleaning.traces import HOUR

STEADY = 6  # equal steps in a row are the meter's step there, and no gaps


def absent(times: np.ndarray, others: np.ndarray) -> np.ndarray:
    """One of the `others` for each time that `times` lack. A channel that is only coarser lacks none."""
    times, others = np.unique(times), others[np.unique(others["time"], return_index=True)[1]]
    own, theirs = (usual(np.diff(it)) if len(it) > 1 else HOUR for it in (times, others["time"]))
    regular = (np.diff(times) == own).sum() >= max(STEADY, len(times) / 2) or len(times) * own >= len(others) * theirs
    if own > theirs and regular and np.isin(times, others["time"]).any():
        return others[:0]
    slack = min(own, theirs, 120) // 2  # two loggers may be seconds apart
    return others[times.searchsorted(others["time"] - slack) == times.searchsorted(others["time"] + slack + 1)]


def with_all_times(parts: list[np.ndarray]) -> list[np.ndarray]:
    """Tariffs' records, with a gap where only another has a row. Their own rows alone would tell a false step."""
    if all(np.array_equal(it["time"], parts[0]["time"]) for it in parts):
        return parts
    everything, padded = np.concatenate(parts), []
    for own in parts:
        gaps = absent(own["time"], everything[~np.isin(everything["channel"], own["channel"])])
        gaps["value"], gaps["channel"] = np.nan, own["channel"][0]
        padded.append(np.concatenate([own, gaps]))
    return padded


def rounded(seconds: np.ndarray) -> np.ndarray:
    """Loggers are a few seconds early or late."""
    whole = (seconds + 30) // 60 * 60
    return np.where(abs(seconds - whole) <= seconds // 10, whole, seconds)


def usual(seconds: np.ndarray) -> int:
    """The commonest length, and of several the shortest."""
    lengths, counts = np.unique(rounded(seconds[:1] if (seconds == seconds[0]).all() else seconds), return_counts=True)
    return int(lengths[counts.argmax()])
