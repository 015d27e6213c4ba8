"""From a solver's approximate answer to the optimum at rounding error, by Newton's method."""

from typing import NamedTuple

import numpy as np

from sigp.balanced.cone.kkt import KKT, Iterate
from sigp.numerics.sparse_lu import Factor

_MAX_FACTORIZATIONS = 12
_STEPS_PER_FACTORIZATION = 3
_SETTLED = 1e-8  # after a Newton step this small the next is rounding error, and the factors are the optimum's
_ROUNDING = 2e-14
_ZERO = 1e-11  # a slack, or a multiplier over its weight, that counts as none


class Polished(NamedTuple):
    """A point that meets the optimality conditions, and the factors of their matrix there."""

    point: Iterate
    factor: Factor


def polish(kkt: KKT, right_side: np.ndarray, x: np.ndarray, y: np.ndarray) -> Polished | None:
    """Guess which constraints bind, and mend the guess while taking Newton steps. None if that fails."""
    active = _guess_active(kkt, kkt.slopes(x, right_side)[0], y)
    try:
        return _newton(kkt, right_side, x, y * active, active)
    except np.linalg.LinAlgError:
        return None


def _guess_active(kkt: KKT, value: np.ndarray, y: np.ndarray) -> np.ndarray:
    active = kkt.equality | (y > -value * kkt.weight)
    # Of two opposite bounds that meet, as those of p do with no sun, only the one that pushes is kept. That gives
    # the one-sided derivative.
    one, other = kkt.opposed
    active[np.where(y[one] >= y[other], other, one)] = False
    return active


def _newton(kkt: KKT, right_side: np.ndarray, x: np.ndarray, y: np.ndarray, active: np.ndarray) -> Polished | None:
    value, slope = kkt.slopes(x, right_side)
    for _ in range(_MAX_FACTORIZATIONS):
        factor = kkt.factor_active(y, slope, active)
        for reuse in range(_STEPS_PER_FACTORIZATION):
            residual = np.concatenate([kkt.stationarity(x, y, slope), value * active])
            step = factor.solve(residual)
            dx, y_next = step[: kkt.size], (y - step[kkt.size :]) * active
            if not np.isfinite(step).all():
                return None
            pulling = ~kkt.equality & (y_next < -_ZERO * kkt.weight)
            if pulling.any():
                active, y = active & ~pulling, y * ~pulling
                break
            x, y = x - dx, y_next
            value, slope = kkt.slopes(x, right_side)
            broken = ~active & (value > _ZERO)
            if broken.any():
                active = active | broken
                break
            if abs(dx / kkt.step_unit).max() < _SETTLED or abs(residual).max() < _ROUNDING:
                if reuse == 0 and abs(value[active]).max() < _ZERO:
                    return Polished(Iterate(x, y, active), factor)
                break
    return None


def is_global(kkt: KKT, point: Iterate) -> bool:
    """Whether the point also solves the convex relaxation."""
    lines = kkt.program.groups["line"]
    return bool((point.y[lines] >= -_ZERO * kkt.weight[lines]).all())


def is_kink(kkt: KKT, right_side: np.ndarray, point: Iterate) -> bool:
    """Whether a constraint touches without pushing, so that the optimum has no derivative here."""
    value = kkt.slopes(point.x, right_side)[0]
    idle = ~kkt.equality & (value > -_ZERO) & (point.y < _ZERO * kkt.weight)
    idle[kkt.opposed[point.active[kkt.opposed[::-1]]]] = False
    layout = kkt.program.layout
    at_apex = np.hypot(point.x[layout.p], point.x[layout.q]) < _ZERO * kkt.step_unit[layout.p]
    held = np.bincount(kkt.inverter[point.active] + 1, minlength=len(at_apex) + 1)[1:]
    idle[np.r_[False, at_apex & (held > 1)][kkt.inverter + 1]] = (
        False  # two edges fix the point, whatever others pass it
    )
    return bool(idle.any())
