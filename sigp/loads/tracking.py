"""Many series, each conditioned on its own past: the Kalman filter of a fast and a slow Ornstein-Uhlenbeck process."""

from typing import NamedTuple

import numpy as np

_VOLATILITY_MINUTES = 20.0
_LEAST_VOLATILITY = 0.05


class Now(NamedTuple):
    """What a forecast starts from, for each series.

    Attributes:
        last: Its last value.
        pull: The change that its GP expects, over `spread`.
        spread: The size of its coming changes, up to a factor.
    """

    last: np.ndarray
    pull: np.ndarray
    spread: np.ndarray


class Tracker:
    """Each series has its own clock, so a gap in one is exact and costs nothing.

    Args:
        kernel: For each series, the fast process's variance and minutes, the white noise's variance, the slow
            process's variance and minutes, and the mean; shape (6, n).

    Attributes:
        minutes: When each was last seen, or -inf.
    """

    def __init__(self, kernel: np.ndarray) -> None:
        self._variance, self._memory, self._white, self._mean = kernel[[0, 3]], kernel[[1, 4]], kernel[2], kernel[5]
        count = kernel.shape[1]
        self.minutes, self._last, self._volatility = np.full(count, -np.inf), self._mean.copy(), np.ones(count)
        self._state, self._doubt, self._cross = np.zeros((2, count)), self._variance.copy(), np.zeros(count)

    def see(self, minutes: float, values: np.ndarray) -> None:
        """NaN is a gap, and so is a value that is no later than its series' last."""
        new = np.isfinite(values) & (minutes > self.minutes)
        elapsed = np.where(new, minutes - self.minutes, 0.0)
        kept = np.exp(-elapsed / self._memory)
        state, cross = kept * self._state, kept[0] * kept[1] * self._cross
        doubt = self._variance + kept**2 * (self._doubt - self._variance)
        reach = doubt + cross
        variance = reach[0] + reach[1] + self._white
        gain, surprise = new * reach / variance, np.where(new, values - self._mean - state[0] - state[1], 0.0)
        self._state, self._doubt, self._cross = (
            state + gain * surprise,
            doubt - gain * reach,
            cross - gain[0] * reach[1],
        )

        # After a gap, one change says little, and the volatility returns to the usual.
        faded = -np.expm1(-elapsed / _VOLATILITY_MINUTES)
        weight, change = np.minimum(faded, 0.3), np.where(new, abs(values - self._last), 0.0) / np.sqrt(variance)
        self._volatility += weight * (change - self._volatility) + (faded - weight) * (1 - self._volatility)
        self._last, self.minutes = np.where(new, values, self._last), np.where(new, minutes, self.minutes)

    def now(self, ahead: float) -> Now:
        """For a forecast of about so many minutes."""
        kept = np.exp(-ahead / self._memory)
        pull = self._mean + (kept * self._state).sum(axis=0) - self._last
        std = np.sqrt((self._variance * (1 - kept**2)).sum(axis=0) + self._white)
        spread = std * (self._volatility + _LEAST_VOLATILITY) + 0.5 * abs(pull)
        return Now(self._last, pull / spread, spread)

    def explained(self, ahead: np.ndarray) -> np.ndarray:
        """The variance that a series' state explains of it, so many minutes later."""
        return (self._variance * np.exp(-2 * ahead / self._memory)).sum(axis=0)
