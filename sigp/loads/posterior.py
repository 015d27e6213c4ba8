"""The loads' GP, conditioned on the sensors: a Kalman filter in the few directions that they see.

The state is what all loads share, the combinations of their own parts that reach a sensor, and the output of any
inverter that does not report it. No reading tells anything of the rest, which keeps its prior variance.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sigp.loads.prior import POWER_FACTOR_STD, LoadPrior
from sigp.loads.slopes import Slopes

if TYPE_CHECKING:
    from sigp.numerics.tangent import Response

_SHARED = 2
_RANK_TOLERANCE = 1e-3  # of a sensor's noise
_MOST_ROUNDS, _STEADY = 50, 0.01  # variances only fall, so stopping early errs on the safe side
_SLOPE_DOUBT = 0.01  # of a reading's spread: the slopes are those of one instant


class Posterior(NamedTuple):
    """The filter, once it is steady. Columns of sensors that are not used are zero.

    Attributes:
        carry: From the last state to the new one.
        gain: From the readings, less what the prior's mean would read, to the new state.
        covariance: The new state's.
        scale: The standard deviation of a load's own part, over that at the mean level.
        watched_std: Of each quantity of `Slopes.watched`.
        surprise: From the same differences, to how far each lies from what the others lead one to expect.
        surprise_std: The standard deviation of that.
    """

    carry: np.ndarray
    gain: np.ndarray
    covariance: np.ndarray
    scale: float
    watched_std: np.ndarray
    surprise: np.ndarray
    surprise_std: np.ndarray


class Filter:
    """The state's effects.

    Args:
        prior: The loads'.
        slopes: The feeder's.
        noise: The sensors' standard deviations.
        unknown: The setpoints whose present value is not known.
        lasting: Which of those will stay so, as their inverter gets no command.

    Attributes:
        unknown: As given.
        loads: The state's effect on the loads.
        sensed: On the readings.
        watched: On the limited quantities.
    """

    def __init__(
        self, prior: LoadPrior, slopes: Slopes, noise: np.ndarray, unknown: np.ndarray, lasting: np.ndarray
    ) -> None:
        self._prior, self._noise, self.unknown, count = prior, noise, unknown, len(prior.mean)
        _, sizes, directions = np.linalg.svd(
            slopes.sensed[:, :count] @ prior.root / noise[:, None], full_matrices=False
        )
        own = prior.root @ directions[sizes > _RANK_TOLERANCE].T
        self._own = slice(_SHARED, _SHARED + own.shape[1])
        self.loads = np.hstack([prior.shared, own, np.zeros((count, len(unknown)))])
        self.sensed, self.watched = slopes.sensed[:, :count] @ self.loads, slopes.watched[:, :count] @ self.loads
        self.sensed[:, self._own.stop :] = slopes.sensed[:, count + unknown]
        self.watched[:, self._own.stop :] = slopes.watched[:, count + unknown] @ np.diag(lasting)
        self._unseen = (slopes.own_variance - np.square(self.watched[:, self._own]).sum(axis=1)).clip(0)

    def condition(
        self, used: np.ndarray, level: float, level_std: float, minutes: float, unknown_std: np.ndarray
    ) -> Posterior:
        """With the sensors that are `used`, read every so many minutes, at this level of load."""
        own, sensed = self._own.stop - _SHARED, self.sensed[used]
        variance = np.r_[level_std, POWER_FACTOR_STD * level, np.full(own, np.sqrt(level)), unknown_std] ** 2
        kept = np.repeat([*self._prior.correlation(minutes), 0.0], [_SHARED, own, len(unknown_std)])
        noise = np.diag(self._noise[used] ** 2 + _SLOPE_DOUBT**2 * sensed[:, self._own] ** 2 @ variance[self._own])
        precision = np.linalg.inv(sensed * variance @ sensed.T + noise)
        before = np.diag(variance)
        for _ in range(_MOST_ROUNDS):
            cross = sensed @ before
            weights = np.linalg.solve(cross @ sensed.T + noise, cross).T
            after = before - weights @ cross
            before, last = np.outer(kept, kept) * after + np.diag((1 - kept**2) * variance), before
            if np.allclose(before.diagonal(), last.diagonal(), rtol=_STEADY, atol=0):
                break
        gain, surprise, surprise_std = (
            np.zeros((len(variance), len(used))),
            np.zeros((len(used),) * 2),
            np.ones(len(used)),
        )
        gain[:, used], surprise[np.ix_(used, used)] = weights, precision / precision.diagonal()[:, None]
        surprise_std[used] = precision.diagonal() ** -0.5
        watched_std = np.sqrt(level * self._unseen + (self.watched @ after * self.watched).sum(axis=1).clip(0))
        carry = (np.eye(len(variance)) - gain @ self.sensed) * kept
        return Posterior(carry, gain, after, np.sqrt(level), watched_std, surprise, surprise_std)

    def covariance_of(self, rows: np.ndarray, posterior: Posterior, others: "np.ndarray | Response") -> np.ndarray:
        """Of some linear functions of the loads with others."""
        left, right, own, root = rows @ self.loads, others @ self.loads, self._own, self._prior.root
        unseen = (others @ (root @ (rows @ root).T)).T - left[:, own] @ right[:, own].T
        return posterior.scale**2 * unseen + left @ posterior.covariance @ right.T

    def load_std(self, posterior: Posterior) -> np.ndarray:
        """Of each load's kW and kvar."""
        unseen = self._prior.own_variance - np.square(self.loads[:, self._own]).sum(axis=1)
        return np.sqrt(
            (posterior.scale**2 * unseen + (self.loads @ posterior.covariance * self.loads).sum(axis=1)).clip(0)
        )


def with_every_report(prior: LoadPrior, slopes: Slopes, noise: np.ndarray) -> tuple[Filter, Posterior]:
    """At the mean level, with every sensor and every inverter reporting, and with no memory."""
    state = Filter(prior, slopes, noise, np.zeros(0, dtype=int), np.zeros(0))
    return state, state.condition(np.ones(len(noise), dtype=bool), 1.0, prior.level_std[-1], np.inf, np.zeros(0))
