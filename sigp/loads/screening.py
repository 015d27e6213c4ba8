"""Which values of a row of conditions are not to be believed: those that cannot be, and those that are stuck."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sigp.grid.grid import IMPOSSIBLE_SOLAR, Grid
from sigp.grid.profiles import NIGHT_DRAW
from sigp.loads.scenarios import ConditionsPrior

_WILD, _LEAST_WILD_KW = 5.0, 30.0  # times the history's peak, and what any customer may add
_LEAST_PATIENCE = 30.0  # minutes
_CLIPPING = 0.7  # of a roof's size, from which its inverter may hold it still


class Plausible(NamedTuple):
    """For each entry of theta, its least and largest value, and for how many minutes it may stay the same.

    The last patience is that of a whole row.
    """

    least: np.ndarray
    most: np.ndarray
    patience: np.ndarray


def plausible_of(feeder: Grid, prior: ConditionsPrior, sample: np.ndarray, step: float) -> Plausible:
    """`sample` numbers some rows of the history, in runs."""
    (least, most), loads = feeder.theta_bounds.copy(), len(prior.loads.size)
    peak = np.maximum(prior.rows.max(axis=0), -prior.rows.min(axis=0))
    peak[: 2 * loads] = np.tile(np.max([peak[:loads], peak[loads : 2 * loads], abs(feeder.demand.kw)], axis=0), 2)
    most[feeder.is_power] = _WILD * peak[feeder.is_power] + _LEAST_WILD_KW
    least[feeder.is_power] = -most[feeder.is_power]
    least[feeder.solar] = -NIGHT_DRAW * feeder.rating_kva
    most[feeder.solar] = np.maximum(IMPOSSIBLE_SOLAR * feeder.size_kw, prior.roofs.size)

    still, longest = np.zeros((2, len(peak) + 1))
    for before, row in pairwise(sample):
        same = prior.rows[row] == prior.rows[before]
        still = (still + step) * np.r_[same & (prior.rows[row] != 0), same.all()]
        np.maximum(longest, still, out=longest)
    patience = np.where(longest < step * (len(sample) - 1) / 2, 2 * (longest + step), np.inf)
    for kind in (slice(0, 2 * loads), feeder.solar):  # one customer's history is too short to show its longest rest
        patience[kind] = patience[kind].clip(np.quantile([0, *patience[kind]], 0.9, method="lower"))
    patience[:-1] = patience[:-1].clip(_LEAST_PATIENCE)
    patience[feeder.solar.stop : -1] = np.inf  # taps, a regulated source and generators do rest
    return Plausible(least, most, patience)


class Screen:
    """Keeps the time since which each entry has been the same."""

    def __init__(self, feeder: Grid, plausible: Plausible, roof_kw: np.ndarray) -> None:
        self._names, self._plausible, self._solar = feeder.theta_names, plausible, feeder.solar
        self._last, self._since = np.full((2, len(self._names)), np.nan)
        self._full, self._changed = np.full(len(self._names), np.inf), np.nan
        self._full[feeder.solar] = _CLIPPING * roof_kw

    def frozen(self, minutes: float, *, same: bool) -> bool:
        """Whether the whole feed has repeated itself for too long, given whether this row does."""
        self._changed = self._changed if same else minutes
        return bool(minutes - self._changed > self._plausible.patience[-1])

    def believed(self, minutes: float, theta: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
        """A copy with NaN for what is left out, and the reasons for those."""
        (least, most, patience), missing = self._plausible, np.isnan(theta)
        moved = (theta != self._last) & ~missing
        self._last, self._since = np.where(moved, theta, self._last), np.where(moved, minutes, self._since)
        possible = (theta >= least) & (theta <= most)
        stuck = (minutes - self._since > patience[:-1]) & (theta > 0) & (theta < self._full)
        stuck |= self.frozen(minutes, same=not moved.any())
        believed = np.where(possible & ~stuck, theta, np.nan)
        believed[self._solar] = believed[self._solar].clip(0)
        return believed, {
            self._names[m]: "missing" if missing[m] else "stuck" if possible[m] else "wild"
            for m in np.flatnonzero(np.isnan(believed)).tolist()
        }
