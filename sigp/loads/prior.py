"""What is known of the loads before any sensor is read. It needs no torch.

At a time of day with the profile f, and with a level z about that, load j draws

    kW   = mean_kw (f + z) + sqrt(f + z) own_kw u
    kvar = ratio kW + mean_kw (f + z) w + sqrt(f + z) own_kvar u'

All loads share z and w, a shift of the power factor. Each has its own u and u', of variance 1.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csc_array

SLOTS = 96  # of the day
POWER_FACTOR_STD = 0.04  # of w


@dataclass(frozen=True, eq=False)
class LoadPrior:
    """Arrays are by load, but for the two of the day.

    Attributes:
        mean_kw: Its mean on a day that is not in the history.
        mean_kvar: Likewise.
        ratio: How its kvar follow its own kW.
        own_kw: The standard deviation of what is its own, at the mean level.
        own_kvar: That of its kvar, beside what follows the kW.
        profile: f for each quarter of an hour, and last for a time that is not known.
        level_std: The standard deviation of z, likewise.
        memory: For z and for u, the correlation over a moment and the minutes in which that falls by e; shape (2, 2).
    """

    mean_kw: np.ndarray
    mean_kvar: np.ndarray
    ratio: np.ndarray
    own_kw: np.ndarray
    own_kvar: np.ndarray
    profile: np.ndarray
    level_std: np.ndarray
    memory: np.ndarray

    @property
    def mean(self) -> np.ndarray:
        """As theta has the loads."""
        return np.concatenate([self.mean_kw, self.mean_kvar])

    @property
    def shared(self) -> np.ndarray:
        """The loads' change by a unit of z and of w, shape (2L, 2)."""
        return np.column_stack([self.mean, np.concatenate([0 * self.mean_kw, self.mean_kw])])

    @cached_property
    def root(self) -> "csc_array":
        """The loads' change by a unit of every u and then every u', shape (2L, 2L)."""
        from scipy.sparse import diags_array

        diagonals = [np.r_[self.own_kw, self.own_kvar], self.ratio * self.own_kw]
        return diags_array(diagonals, offsets=[0, -len(self.ratio)], format="csc")

    @property
    def own_variance(self) -> np.ndarray:
        """Of each load's kW and kvar."""
        return np.concatenate([self.own_kw**2, (self.ratio * self.own_kw) ** 2 + self.own_kvar**2])

    def correlation(self, minutes: float) -> np.ndarray:
        """Of z and of u, over so many minutes."""
        return self.memory[:, 0] * np.exp(-minutes / self.memory[:, 1])

    def arrays(self) -> dict[str, Any]:
        return {it.name: getattr(self, it.name) for it in fields(self)}


def slot_of(minutes: np.ndarray) -> np.ndarray:
    """The slot of the day in which each of these minutes falls."""
    return (minutes * SLOTS // 1440).astype(int) % SLOTS
