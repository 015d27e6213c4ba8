"""The entries of theta that are forecast, each as a series without a unit.

A load's kvar are taken less what follows its kW. If little is left, they keep their last value, as taps do.
"""

from typing import NamedTuple

import numpy as np

from sigp.grid.grid import Grid
from sigp.loads.prior import SLOTS, slot_of
from sigp.loads.scenarios import ConditionsPrior

KINDS = LOADS, ROOFS, KVAR, SOURCE, GENERATORS = range(5)
_SLOT_MINUTES = (np.arange(SLOTS) + 0.5) * 1440 / SLOTS
_SMOOTHING_MINUTES = 60.0  # so that one day's kettles and clouds are no pattern
_TWILIGHT = 0.05  # of a roof's size, added to the clear sky so that dawn can be divided by it
_LEAST_KVAR = 0.01  # of a load's size


class Columns(NamedTuple):
    """A series is its entry of theta, over its size and its kind's profile.

    Attributes:
        entries: Their places in theta.
        kind: Each one's, of `KINDS`.
        size: Each one's.
        profile: For each kind, by the slot of the day: the loads' level, the clear sky, or 1.
    """

    entries: np.ndarray
    kind: np.ndarray
    size: np.ndarray
    profile: np.ndarray

    def units(self, minutes: np.ndarray) -> np.ndarray:
        """Shape (minutes, series)."""
        place = minutes % 1440 * SLOTS / 1440 - 0.5
        slot, part = np.floor(place).astype(int), place % 1
        profile = self.profile[:, slot] * (1 - part) + self.profile[:, (slot + 1) % SLOTS] * part
        return profile.T[:, self.kind] * self.size


def add_kvar(theta: np.ndarray, kvar_per_kw: np.ndarray) -> np.ndarray:
    """In place: each load's kvar gain so much for each of its kW."""
    loads = len(kvar_per_kw)
    theta[..., loads : 2 * loads] += kvar_per_kw * theta[..., :loads]
    return theta


def columns_of(feeder: Grid, prior: ConditionsPrior, rows: np.ndarray) -> Columns:
    """`rows` are some of the history's, with the kvar less what follows the kW."""
    loads, std = np.arange(len(prior.loads.size)), rows.std(axis=0)
    # A load that was idle in the history may wake up.
    size = np.maximum(prior.loads.size, 0.01 * prior.loads.size.mean()) if len(loads) else prior.loads.size
    varied, source = (
        std[loads + len(loads)] > _LEAST_KVAR * size,
        np.flatnonzero(np.arange(len(std)) == prior.source_entry),
    )
    source, generators = (it[std[it] > 1e-6] for it in (source, prior.generators))
    entries = loads, np.arange(len(std))[feeder.solar], loads[varied] + len(loads), source, generators
    sizes = size, prior.roofs.size, size[varied], std[source], std[generators]
    profile = np.ones((len(KINDS), SLOTS))
    if prior.dated:
        slots = slot_of(prior.minutes)
        profile[LOADS] = _smoothed(slots, np.exp(prior.level.seen))
        profile[ROOFS] = _smoothed(slots, prior.clear_sky[slots]) + _TWILIGHT
    return Columns(np.concatenate(entries), np.repeat(KINDS, list(map(len, entries))), np.concatenate(sizes), profile)


def _smoothed(slots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A value for every slot. Hours that the history lacks get a line between their ends, with no sudden trend."""
    count = np.bincount(slots, minlength=SLOTS)
    means = np.bincount(slots, values, SLOTS)[count > 0] / count[count > 0]
    apart = (_SLOT_MINUTES[:, None] - _SLOT_MINUTES + 720) % 1440 - 720
    weights = np.exp(-0.5 * (apart / _SMOOTHING_MINUTES) ** 2)
    return weights @ np.interp(_SLOT_MINUTES, _SLOT_MINUTES[count > 0], means, period=1440) / weights.sum(axis=1)
