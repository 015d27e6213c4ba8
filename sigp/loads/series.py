"""The three series that all customers share, and where their GPs put them on another day.

One day cannot show how days differ, so the spreads between days are assumed. Their weight falls as 1 / days.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from sigp.loads.fitting import LEAST_ROWS, Shared, fit_shared
from sigp.loads.prior import slot_of
from sigp.loads.sky import log_odds
from sigp.support.lazy import pd

_LEVEL_STD = 0.06  # between days, of the logarithm of the loads' level
_MOST_LEVEL_CHANGE = 0.2  # a level that swings further is one home's kettle, or net loads that cancel
_SKY_STD = 1.2  # between days, of the log-odds of the sky's clearness
_USUAL_SKY, _TOWARDS_USUAL = 1.0, 0.3  # those log-odds on a usual day, and how far one day's are shrunk to them
_CLEARING, _CLEARING_CHANCE = 3.0, 0.06  # what a cloudless day adds to them, and how often after one day
_DAYLIGHT = 0.2  # of noon's sun, under which clearness says more of shadows than of the weather
_SOURCE_STD = 0.3  # between days, of the source's voltage, as a share of its spread


class Series(NamedTuple):
    """A shared series on its GP's scale, at each row of the history.

    Attributes:
        seen: What it was.
        mean: Its mean at that time of another day.
        std: Its standard deviation there.
        memory: Its correlation over a moment, and the minutes in which that falls by e.
    """

    seen: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    memory: np.ndarray

    def shift(self, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """From what these rows had to a draw for another day."""
        return self.mean[rows] - self.seen[rows] + self.std[rows] * rng.standard_normal(len(rows))


def level_series(minutes: np.ndarray, level: np.ndarray, gp: Shared | None, days: float) -> Series:
    """The loads' GP is of the level itself, whose mean is 1. Its logarithm keeps every load's sign."""
    linear, most = _another_day(minutes, level, gp, 0.0, days), _MOST_LEVEL_CHANGE
    mean = np.log(level * (linear.mean / level).clip(1 - most, 1 + most))
    variance = np.minimum(linear.std / np.maximum(linear.mean, 1), most) ** 2
    return Series(np.log(level), mean - variance / 2, np.sqrt(variance + 2 * _LEVEL_STD**2 / days), linear.memory)


def clearness_series(
    minutes: np.ndarray, share: np.ndarray, clear: np.ndarray, days: float, rng: np.random.Generator, *, dated: bool
) -> Series:
    """`share` is each roof's sun as a share of its most, and `clear` each row's under a clear sky."""
    lit = (clear > _DAYLIGHT * clear.max()) & share.any(axis=1)
    if not lit.any():
        return _another_day(minutes, np.zeros(len(minutes)), None, 0.0, days)
    seen = log_odds(share.mean(axis=1) / clear.clip(1e-300))
    series = _another_day(minutes, seen, _fit(minutes[lit], seen[lit], rng, dated=dated), _SKY_STD, days)
    shrinkage = _TOWARDS_USUAL * (_USUAL_SKY - seen[lit].mean()) / days
    return series._replace(mean=np.where(lit, series.mean, seen) + shrinkage)


def clearing(count: int, days: float, rng: np.random.Generator) -> np.ndarray:
    """Further shifts of the sky's log-odds, since cloudless days are likelier than a Gaussian says."""
    return _CLEARING * (rng.random(count) < _CLEARING_CHANCE / days**2)


def source_series(
    minutes: np.ndarray, source_pu: np.ndarray, days: float, rng: np.random.Generator, *, dated: bool
) -> Series:
    """Of the voltage's normal score, so that a source inside a regulator's band does not gain a Gaussian's tails."""
    score = ndtri((pd.Series(source_pu).rank().to_numpy() - 0.5) / len(source_pu))
    return _another_day(minutes, score, _fit(minutes, score, rng, dated=dated), 0.0, days)


def source_at(score: np.ndarray, seen_pu: np.ndarray, days: float, rng: np.random.Generator) -> np.ndarray:
    """The voltages with these normal scores, each with an offset for its day."""
    voltage = np.interp(ndtr(score) * len(seen_pu) - 0.5, np.arange(len(seen_pu)), np.sort(seen_pu))
    return voltage + _SOURCE_STD * np.sqrt(2 / days) * seen_pu.std() * rng.standard_normal(len(score))


def _fit(minutes: np.ndarray, values: np.ndarray, rng: np.random.Generator, *, dated: bool) -> Shared | None:
    """None if the series is too short or too still for a GP."""
    return fit_shared(minutes, values, rng, dated=dated) if len(values) >= LEAST_ROWS and values.std() > 1e-6 else None


def _another_day(minutes: np.ndarray, seen: np.ndarray, gp: Shared | None, day_std: float, days: float) -> Series:
    """The GP's prediction for another day, which keeps the share `days / (days + 1)` of each row's residual.

    A day's own offset, with the standard deviation `day_std`, counts twice: the history had one, and that day has one.
    """
    between = np.full(len(seen), 2 * day_std**2 / days)
    if gp is None:
        return Series(seen, seen, np.sqrt(between), np.array([0.0, 1.0]))
    trust, slots, wandering = days / (days + 1), slot_of(minutes), gp.memory.variance + gp.memory.white
    mean = gp.profile[slots] + trust * (seen - gp.profile[slots])
    variance = (1 - trust**2) * wandering + gp.doubt[slots] / days + between
    return Series(seen, mean, np.sqrt(variance), np.array([gp.memory.variance / wandering, gp.memory.minutes]))
