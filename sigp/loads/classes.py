"""Which customers can stand in for each other: loads of a like size and sign, or roofs."""

from typing import NamedTuple

import numpy as np

from sigp.loads.fitting import mean_seen

_ALIKE = 2.0  # the largest ratio of sizes within a class
_APART = 1000.0  # further than the logarithms of any two sizes
_PLAUSIBLE = (1 / 25, 6.0)  # a load's mean over its class's; past these, its nominal power says nothing of it


class Classes(NamedTuple):
    """Customer j's class is `members[first[j] : first[j] + peers[j]]`.

    Attributes:
        size: Each one's kW, in proportion to which it takes another's power.
        trust: The share of draws in which it keeps its own.
        members: Those that have a history, by kind and then by size.
        first: Where its class starts.
        peers: How many it has; 0 if the history has no one like it.
    """

    size: np.ndarray
    trust: np.ndarray
    members: np.ndarray
    first: np.ndarray
    peers: np.ndarray

    def stand_ins(self, customers: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """One of each customer's class, picked by a number from 0 up to 1."""
        count = self.peers[customers]
        place = self.first[customers] + np.minimum((chance * count).astype(int), count - 1)
        return np.where(count > 0, np.r_[self.members, 0][place], customers)

    def draw(self, kw: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """These rows, in which each customer has its own power or that of one of its class."""
        chance = (rng.random(kw.shape) - self.trust) / (1 - self.trust)
        rows, customers = np.nonzero(chance >= 0)
        others, drawn = self.stand_ins(customers, chance[rows, customers]), kw.copy()
        drawn[rows, customers] = kw[rows, others] * (self.size[customers] / self.size[others])
        return drawn

    def filled(self, kw: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Gaps take from the class at the same instant, where it has something: a mean would have no peaks."""
        size = self.size + self.trust * (mean_seen(abs(kw)) / _share(kw, self.size) - self.size)
        filled = kw.copy()
        rows, customers = np.nonzero(np.isnan(kw) & np.isfinite(kw).any(axis=1, keepdims=True))
        for _ in range(8):
            others = self.stand_ins(customers, rng.random(len(rows)))
            filled[rows, customers] = taken = kw[rows, others] * (size[customers] / size[others])
            rows, customers = rows[np.isnan(taken)], customers[np.isnan(taken)]
        return filled


def classes_of_loads(kw: np.ndarray, nominal_kw: np.ndarray, days: float) -> Classes:
    """A load's size is its nominal power, in the history's scale. Where that cannot be, it is the load's own mean."""
    own = mean_seen(abs(kw))
    stated = (nominal_kw > 0) & (own > 0)
    size = abs(nominal_kw) * (np.median(own[stated] / nominal_kw[stated]) if stated.any() else 1.0)
    plausible = (nominal_kw > 0) & (own >= _PLAUSIBLE[0] * size) & (own <= _PLAUSIBLE[1] * size)
    size = size * _share(kw[:, plausible], size[plausible])
    size = np.where(plausible | np.isnan(kw).all(axis=0), size, own).clip(1e-12)
    exports = np.where(np.isnan(kw).all(axis=0), nominal_kw < 0, (kw < 0).any(axis=0))
    return _classes(kw, size, np.log(size) + _APART * exports, days)


def classes_of_roofs(pv_kw: np.ndarray, ceiling_kw: np.ndarray, days: float) -> Classes:
    """Roofs are one class, and whatever runs while most of them are dark is another."""
    night = (pv_kw <= 0.01 * ceiling_kw).sum(axis=1) > 0.5 * np.isfinite(pv_kw).sum(axis=1)
    sleepless = mean_seen(pv_kw[night]) > 0.05 * ceiling_kw
    return _classes(pv_kw, ceiling_kw, _APART * sleepless, days)


def _classes(kw: np.ndarray, size: np.ndarray, key: np.ndarray, days: float) -> Classes:
    own_days = days * np.isfinite(kw).mean(axis=0)
    members = np.flatnonzero(own_days > 0)
    members = members[np.argsort(key[members], kind="stable")]
    first, last = (np.searchsorted(key[members], key + it * np.log(_ALIKE)) for it in (-1, 1))
    trust = own_days**2 / (own_days**2 + 2)  # a third after a day, and 96 % after a week
    return Classes(size, trust, members, first, last - first)


def _share(kw: np.ndarray, size: np.ndarray) -> float:
    """Of their sizes, what those with a history use on average."""
    used = mean_seen(abs(kw)).sum()
    return float(used / size[np.isfinite(kw).any(axis=0)].sum()) if used > 0 else 1.0
