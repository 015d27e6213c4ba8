"""The curves that may be chosen, as linear inequalities on their points. Powers are in shares of the rating."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sigp.grid.capability import Capability
from sigp.grid.curves import (
    COLUMNS,
    FROM_REFERENCE,
    IS_POWER,
    LATEST_WATT_END,
    LEAST_VAR_RAMP,
    LEAST_WATT_RAMP,
    REFERENCE_RANGE,
    WATT_START_RANGE,
)
from sigp.grid.grid import Grid
from sigp.support.compiling import compiled, in_place

V1, V2, V3, V4, Q1, Q2, Q3, Q4, VW1, VW2, P1, P2 = range(len(COLUMNS))
SCALE = np.where(IS_POWER, 1.0, 0.025)  # changes of the points that count alike

_DIGITS = 4  # of a voltage, and of a share of the rating
_SPARE = 1.2e-4  # of a difference, for the rounding of its two ends
_MOST_REACTIVE = 0.999  # at the whole rating no active power is left, and no gradient would lead back
_NARROWEST_BAND = 0.002  # from V2 to V3
_DEAD_BAND = FROM_REFERENCE[1][V3]
_WIDEST_RAMP = FROM_REFERENCE[1][V4] - _DEAD_BAND


@dataclass(frozen=True, eq=False)
class Ranges:
    """IEEE 1547's, for falling curves within each inverter's capability. Arrays have an entry for each curve.

    Attributes:
        q_min: The least reactive power.
        q_max: The most.
        steepest: The most that a power may fall for 1 pu of voltage.
        highest_cap: If P1 is to be a limit on active power, its largest value. Otherwise P1 is the rating.
        sun: If nothing may be curtailed, the active power that the reactive range leaves room for. P2 is then the
            rating too.
    """

    q_min: np.ndarray
    q_max: np.ndarray
    steepest: np.ndarray
    highest_cap: np.ndarray | None = None
    sun: np.ndarray | None = None

    @classmethod
    def of(cls, capability: Capability, steepest: np.ndarray, *, shared: bool) -> "Ranges":
        """One curve for each inverter; or if `shared`, one that all those with any reactive power can follow."""
        q_min, q_max = reactive_shares(capability)
        if not shared:
            return cls(q_min, q_max, steepest)
        able = q_max > q_min
        least, most = q_min[able].max(initial=-1.0 * able.any()), q_max[able].min(initial=1.0 * able.any())
        return cls(np.array([least]), np.array([most]), steepest.min(keepdims=True))

    def leaving_room(self, sun: np.ndarray) -> "Ranges":
        """Those that curtail none of this much solar, though reactive power has priority."""
        room = np.sqrt(1 - sun.clip(0, 1) ** 2)
        return replace(self, q_min=self.q_min.clip(-room), q_max=self.q_max.clip(None, room), sun=sun)

    @cached_property
    def box(self) -> np.ndarray:
        """The least and the most of each point alone, shape (2, curves, 12)."""
        box = np.zeros((2, len(self.q_min), len(COLUMNS)))
        box[..., :Q1] = (np.array(REFERENCE_RANGE)[:, None] + FROM_REFERENCE)[:, None]
        box[0, :, Q2:VW1], box[1, :, Q1:Q4] = self.q_min[:, None], self.q_max[:, None]
        box[..., VW1], box[..., VW2] = np.c_[[WATT_START_RANGE]].T, [[WATT_START_RANGE[0]], [LATEST_WATT_END]]
        box[1, :, P2], box[..., P1] = 1.0, 1.0 if self.highest_cap is None else [0 * self.highest_cap, self.highest_cap]
        box[0, :, P2] = self.sun is not None
        return box

    @cached_property
    def _inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """A and b of A x <= b, with a first axis of curves."""
        unit = np.broadcast_to(np.eye(len(COLUMNS))[:, None], (len(COLUMNS), *self.box.shape[1:]))
        rows = [(-it, -least) for it, least in zip(unit, self.box[0].T, strict=True)]
        rows += [(it, most) for it, most in zip(unit, self.box[1].T, strict=True)]
        for start, power, narrowest, widest in (
            (V1, Q1, LEAST_VAR_RAMP, _WIDEST_RAMP),
            (V2, Q2, _NARROWEST_BAND, 2 * _DEAD_BAND),
            (V3, Q3, LEAST_VAR_RAMP, _WIDEST_RAMP),
            (VW1, P1, LEAST_WATT_RAMP, _WIDEST_RAMP),
        ):
            width, fall = unit[start + 1] - unit[start], unit[power] - unit[power + 1]
            rows += [(-width, -narrowest - _SPARE), (width, widest - _SPARE)]
            rows += [(-fall, 0.0), (fall - self.steepest[:, None] * width, 0.0)]
        bounds = [np.broadcast_to(it, len(self.q_min)) for _, it in rows]
        return np.stack([it for it, _ in rows], axis=1), np.stack(bounds, axis=1)

    def nearest(self, shares: np.ndarray, freedom: np.ndarray, sweeps: int = 30) -> np.ndarray:
        """The nearest curves within the ranges, where a point's move costs its square over its `freedom`."""
        shares = np.array(shares, order="C")
        _project(*self._inequalities, np.array(freedom, order="C"), sweeps, shares)
        return shares.clip(*self.box)

    def rounded(self, shares: np.ndarray) -> np.ndarray:
        """Within the ranges exactly, in the digits that an inverter takes."""
        shares = self.nearest(shares, np.broadcast_to(SCALE**2, shares.shape), 10_000).round(_DIGITS).clip(*self.box)
        for powers in (slice(Q1, VW1), slice(P1, None)):
            shares[:, powers] = np.minimum.accumulate(shares[:, powers], axis=1)
        return shares


def units_of(feeder: Grid) -> np.ndarray:
    """From shares to points, shape (G, 12). An inverter that has no reactive power gets none from a shared curve."""
    units = np.where(IS_POWER, feeder.rating_kva[:, None], 1.0)
    units[:, Q1:VW1] *= np.not_equal(*reactive_shares(feeder.supply.capability))[:, None]
    return units


def reactive_shares(capability: Capability) -> tuple[np.ndarray, np.ndarray]:
    """Each inverter's reactive range, widened to hold 0, as the standard's Q1 and Q4 lie on either side of that."""
    least, most = np.array(capability.reactive_reach) / capability.rating
    return least.clip(-_MOST_REACTIVE, 0), most.clip(0, _MOST_REACTIVE)


@compiled
def _project(rows: np.ndarray, bounds: np.ndarray, freedom: np.ndarray, sweeps: int, shares: np.ndarray) -> None:
    """Hildreth's method: ascent on one inequality's dual at a time."""
    duals = np.zeros_like(bounds)
    for i in range(len(shares)):
        for _ in range(sweeps):
            if _ascend(rows[i], bounds[i], freedom[i], duals[i], shares[i]) < 1e-8:
                break


@in_place
def _ascend(rows: np.ndarray, bounds: np.ndarray, freedom: np.ndarray, duals: np.ndarray, shares: np.ndarray) -> float:
    moved = 0.0
    for c in range(len(duals)):
        excess, give = -bounds[c], 0.0
        for k in range(len(shares)):
            excess += rows[c, k] * shares[k]
            give += rows[c, k] ** 2 * freedom[k]
        step = max(excess / give, -duals[c])
        duals[c] += step
        moved += abs(step * give)
        for k in range(len(shares) if step else 0):
            shares[k] -= step * rows[c, k] * freedom[k]
    return moved
