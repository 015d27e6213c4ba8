"""What the past says of each of many series: the state of its GP, and how it has moved of late.

The GP is a fast and a slow Ornstein-Uhlenbeck process with white noise, so a Kalman filter conditions it exactly.
"""

from typing import NamedTuple

import numpy as np

_OWN = "std", "rise", "fall", "volatility", "room up", "room down", "jolt", "swing"
FEATURES = *_OWN, "kind's pull", "kind's jolt", "kind's trend", "kind's volatility"
_RECENT_ROWS = 40
_LOADS, _LEVEL_MINUTES = 0, 60.0  # their kind, and the memory of the level that they share
# The memories of a jolt, the volatility, a trend, the swing and the range; and the least of each in the history's rows.
_MINUTES, _ROWS = np.array([3.5, 20.0, 30.0, 60.0, 120.0]), np.array([1.0, 3.0, 3.0, 6.0, 8.0])
_MOST_WEIGHT = 0.3  # of one row in a running mean
_UNKNOWN_SWING, _UNKNOWN_RANGE = 0.7, 1.0  # in standard deviations of the GP


class Kernels(NamedTuple):
    """Each series' GP. The variances and the memories, in minutes, have a row for each of its two processes."""

    variance: np.ndarray
    memory: np.ndarray
    white: np.ndarray
    mean: np.ndarray

    def std(self, minutes: np.ndarray | float) -> np.ndarray:
        """Of a series, so long after its state was known."""
        return np.sqrt(self.white - (self.variance * np.expm1(-2 * minutes / self.memory)).sum(axis=0))

    def explained(self, minutes: np.ndarray | float) -> np.ndarray:
        """The variance that its state still explains then."""
        return (self.variance * np.exp(-2 * minutes / self.memory)).sum(axis=0)


class Tracker:
    """Each series has its own clock, so rows may have gaps and come at any step.

    Args:
        kernels: The series'.
        kind: Each one's, by number. Those of a kind tell of each other.
        step: The history's minutes between rows, to which changes are scaled.
        ahead: The minutes for which a forecast is typically made.

    Attributes:
        minutes: When each was last seen, or -inf.
        last: Its value then.
    """

    def __init__(self, kernels: Kernels, kind: np.ndarray, step: float, ahead: float) -> None:
        self._kernels, self._kind, self._step, count = kernels, kind, step, len(kind)
        self._memories = np.maximum(_MINUTES, _ROWS * step)[:, None]
        self._std, self._step_std, self._kept = kernels.std(ahead), kernels.std(step), np.exp(-ahead / kernels.memory)
        self._mean = kernels.mean.copy()
        self.minutes, self.last = np.full(count, -np.inf), kernels.mean.copy()
        self._state, self._doubt, self._cross = np.zeros((2, count)), kernels.variance.copy(), np.zeros(count)
        self._drifts, self._sizes, self._room = np.zeros((3, 2, count))  # jolt, trend; volatility, swing; up, down
        self._jolts, self._rows, self._noted = np.zeros((_RECENT_ROWS, count), dtype=np.float32), 0, -np.inf

    def see(self, minutes: float, values: np.ndarray) -> None:
        """NaN is a gap, and so is a value that is no later than its series' last."""
        new = np.isfinite(values) & (minutes > self.minutes)
        values, elapsed = np.where(new, values, self.last), np.where(new, minutes - self.minutes, 0.0)
        self._follow_level(values, elapsed, new)
        self._condition(values, elapsed, new)
        self._follow(np.where(elapsed < np.inf, values - self.last, 0.0), elapsed)
        self.last, self.minutes = values, np.where(new, minutes, self.minutes)
        if minutes > self._noted + self._step / 2 and new.any():
            self._jolts[self._rows % _RECENT_ROWS] = new * np.tanh(2 * self._drifts[0] / self.spread)
            self._rows, self._noted = self._rows + 1, minutes

    @property
    def spread(self) -> np.ndarray:
        """Roughly the size of each one's coming changes."""
        return self._std * (0.1 + self._sizes[0]) + 0.2 * self._room.sum(axis=0)

    @property
    def jolts(self) -> np.ndarray:
        """Those of the last rows, in any order and between -1 and 1. They show which series move together."""
        return self._jolts[: self._rows].copy()

    def features(self) -> np.ndarray:
        """Shape (series, `FEATURES`), all in the series' own unit. The pull is the change that the GP expects."""
        pull = self._mean + (self._kept * self._state).sum(axis=0) - self.last
        volatility, swing = self._std * self._sizes
        weight = np.exp((self.minutes - self._noted) / self._memories[0]) if self._rows else np.ones(len(pull))
        total = np.bincount(self._kind, weight) + 1e-3
        shared = [
            (np.bincount(self._kind, weight * it) / total)[self._kind] for it in (pull, *self._drifts, volatility)
        ]
        own = self._std, pull.clip(0), (-pull).clip(0), volatility, *self._room, abs(self._drifts[0]), swing
        return np.column_stack([*own, *shared])

    def _follow_level(self, values: np.ndarray, elapsed: np.ndarray, new: np.ndarray) -> None:
        """On a day of much less load than the history's, the loads do not head back to the history's mean."""
        if (loads := new & (self._kind == _LOADS)).any():
            faded = -np.expm1(-elapsed[loads] / max(_LEVEL_MINUTES, self._memories[-1, 0] / 2))
            self._mean[self._kind == _LOADS] += faded @ (values - self._mean)[loads] / np.sum(self._kind == _LOADS)

    def _condition(self, values: np.ndarray, elapsed: np.ndarray, new: np.ndarray) -> None:
        (variance, memory, white, _), mean = self._kernels, self._mean
        kept = np.exp(-elapsed / memory)
        state, cross = kept * self._state, kept[0] * kept[1] * self._cross
        doubt = variance + kept**2 * (self._doubt - variance)
        reach = doubt + cross
        gain = new * reach / (reach[0] + reach[1] + white)
        self._state = state + gain * (values - mean - state[0] - state[1])
        self._doubt, self._cross = doubt - gain * reach, cross - gain[0] * reach[1]

    def _follow(self, change: np.ndarray, elapsed: np.ndarray) -> None:
        """A change over a gap counts as one step's, and what may have happened within the gap widens the rest."""
        faded, to_step = -np.expm1(-elapsed / self._memories), self._step_std / self._kernels.std(elapsed)
        newest = np.exp(-np.minimum(elapsed, self._step) / self._memories[[0, 2]])
        self._drifts = (1 - faded[[0, 2]]) * self._drifts + newest * change * np.minimum(to_step, 1)
        unseen = -np.expm1(-(elapsed - self._step).clip(0) / self._memories[3])
        sizes = np.array([abs(change) * to_step / self._step_std, abs(self._drifts[0]) / self._std])
        self._sizes += np.minimum(faded[[1, 3]], _MOST_WEIGHT) * (sizes - self._sizes)
        self._sizes += unseen**2 * (_UNKNOWN_SWING - self._sizes)
        room = (1 - faded[4]) * (self._room + np.array([-change, change]))
        self._room = np.maximum(room, np.sqrt(unseen) * _UNKNOWN_RANGE * self._std)
