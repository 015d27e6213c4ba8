"""How a running forecast has fared of late, so that it adapts to a day that is unlike the history.

What came has a normal score in the forecast that was made for it. Those scores should be standard normal. Where a
kind's have not been, its draws take the same shift and the same width.
"""

from collections import deque

import numpy as np

from sigp.loads import changes
from sigp.loads.columns import KINDS
from sigp.loads.forecast import Forecaster
from sigp.loads.tracking import Tracker

_TRIALS = 6  # in a period
_MEMORY = 2.0  # periods
_TRUST = np.array([20.0, 4.0, 20.0, 20.0, 20.0])  # by kind, the history weighs as so many trials: the sky differs most
_LARGEST_SCORE = 6.0
_LEAST_WIDTH = 0.85


class Feedback:
    """Makes trial forecasts for half a period, and scores them when they are due."""

    def __init__(self, forecaster: Forecaster) -> None:
        self._forecaster, self._kind = forecaster, forecaster.columns.kind
        self._period = max(forecaster.hold_minutes, 2 * forecaster.step)
        self._trials: deque[tuple[float, np.ndarray, np.ndarray]] = deque()
        self._sums, self._scored = np.zeros((3, len(KINDS))), -np.inf  # of weights, scores and their squares

    def see(self, minutes: float, tracker: Tracker) -> None:
        """After the tracker has seen the row of this time."""
        while self._trials and minutes - self._trials[0][0] >= 0.45 * self._period:
            made, last, features = self._trials.popleft()
            if minutes - made <= 2 * self._period:
                self._score(minutes, minutes - made, features, _fresh(tracker, minutes) - last)
        if not self._trials or minutes - self._trials[-1][0] >= self._period / _TRIALS:
            self._trials.append((minutes, _fresh(tracker, minutes), tracker.features()))

    def adapted(self, scores: np.ndarray) -> np.ndarray:
        """From standard normal ones, shape (draws, series)."""
        weight, total, squares = self._sums
        shift = total / (weight + _TRUST)
        width = np.sqrt((squares + _TRUST) / (weight + _TRUST) - shift**2).clip(_LEAST_WIDTH)
        return shift[self._kind] + width[self._kind] * scores

    def _score(self, minutes: float, lead: float, features: np.ndarray, moved: np.ndarray) -> None:
        band = min(int(changes.band_of(np.array(lead / self._forecaster.step))), self._forecaster.bands - 1)
        scores = changes.scores_of(self._forecaster.quantiles(features, slice(band, band + 1))[:, 0], moved)
        telling = abs(moved) > 0  # not a gap, the night, or an inverter at its limit
        kind, scores = self._kind[telling], scores[telling].clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        sums = np.array([np.bincount(kind, scores**power, len(KINDS)) for power in range(3)])
        self._sums *= np.exp((self._scored - minutes) / (_MEMORY * self._period))
        self._sums += sums / np.bincount(self._kind, minlength=len(KINDS)).clip(1)
        self._scored = minutes


def _fresh(tracker: Tracker, minutes: float) -> np.ndarray:
    return np.where(tracker.minutes == minutes, tracker.last, np.nan)
