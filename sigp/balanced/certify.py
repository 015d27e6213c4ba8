"""A feeder's real-time loop: search for a local optimum, then try to prove it global."""

import numpy as np

from sigp.balanced.certificate import concavity
from sigp.balanced.search.active_set import follow_active_set, sharpen
from sigp.balanced.search.faces import guess_faces
from sigp.balanced.search.interior import keep_active, walk_interior
from sigp.balanced.search.point import LEAST_VIOLATING, LOST, STATIONARY, allowance, duality_gap, forget, set_solar
from sigp.balanced.search.workspace import Workspace
from sigp.balanced.sweeps import losses
from sigp.balanced.ties import UNDER_CAP
from sigp.compiling import in_place
from sigp.numerics import stepping
from sigp.numerics.constants import TIE_COST
from sigp.numerics.stepping import (
    AFRESH,
    CERTIFIED,
    FROM_LAST,
    INFEASIBLE,
    SOLVED,
    UNSOLVED,
    Memory,
    Outcome,
    decide_rows,
)


@in_place
def certify(
    work: Workspace, memory: Memory, theta: np.ndarray, setpoints: np.ndarray, figures: np.ndarray, given: bool
) -> int:
    """`numerics.stepping.decide_rows` on a feeder."""
    return decide_rows(work, memory, theta, setpoints, figures, given)


@stepping.decide.answer(Workspace)
def _decide(work: Workspace, theta: np.ndarray, setpoints: np.ndarray, start: int) -> Outcome:
    network, flow, base = work.network, work.flow, work.network.base_kva
    set_solar(work, theta)
    if start != FROM_LAST and not _begin(work, setpoints, start == AFRESH):
        return UNSOLVED, 0, np.nan, np.nan, np.nan, np.nan, np.nan
    # Under a cap on export, the first attempt weighs the losses firmly. It counts only if it reaches the cap.
    steps = 0
    for attempt in range(int(work.exact or not _must_curtail(work, theta)), 2):
        work.firmness[0] = 1.0 if attempt else UNDER_CAP / TIE_COST
        ending, more, gap = _search(work, theta, setpoints)
        steps, allowed = steps + more, 0.99 * allowance(work)  # the optimum's losses may be a little lower
        if not attempt and ending == STATIONARY:
            gap = _above_cap(work, allowed)
        if ending == LEAST_VIOLATING or gap <= allowed:
            break
    verdict = INFEASIBLE if ending == LEAST_VIOLATING else UNSOLVED
    if ending == STATIONARY and work.exact:
        verdict = SOLVED if sharpen(work, theta, setpoints) else UNSOLVED
    elif ending == STATIONARY:
        gap = _prove(work, theta, setpoints, gap, allowed) if attempt else gap
        verdict = CERTIFIED if gap <= allowed else SOLVED

    for j in range(len(setpoints)):
        setpoints[j] *= base
    for i, pv_kw in enumerate(theta[2 * network.loads :][: len(network.inverter_bus)]):
        setpoints[i] = min(setpoints[i], pv_kw)  # not even rounding may ask for more than there is
    low, high = np.inf, 0.0
    for n in work.bounds.limited:
        low, high = min(low, flow.v[n]), max(high, flow.v[n])
    return verdict, steps, gap * base, flow.P[0] * base, losses(network, flow) * base, np.sqrt(low), np.sqrt(high)


@in_place
def _search(work: Workspace, theta: np.ndarray, setpoints: np.ndarray) -> tuple[int, int, float]:
    """By the active set; failing that by the interior-point method; and last with limits that may give way."""
    ending, steps, gap = follow_active_set(work, theta, setpoints)
    for attempt in range(2):
        if ending == LOST:
            ending, more, gap = walk_interior(work, theta, setpoints, attempt == 1)
            steps += more
            keep_active(work)
    return ending, steps, gap


@in_place
def _must_curtail(work: Workspace, theta: np.ndarray) -> bool:
    """Whether there is a cap on export, and more power to spare than it lets through."""
    network, inverters, surplus = work.network, work.inverters, 0.0
    if not work.bounds.capped:
        return False
    for n in range(network.loads):
        surplus += network.fixed_p[n + 1] - theta[n] / network.base_kva
    for m in network.given_p.entry:
        surplus += theta[m] / network.base_kva
    for i in range(len(inverters.pv)):
        surplus += inverters.unit[i] * min(inverters.pv[i], inverters.shape.p_max[i], 1.0)
    return surplus > work.bounds.rows.most[-1]


@in_place
def _above_cap(work: Workspace, allowed: float) -> float:
    """No import is below the cap on export, so the distance to that is a bound. It allows for the sweeps' error."""
    return work.flow.P[0] + work.bounds.rows.most[-1] + 0.06 * allowed if work.bounds.capped else np.inf


@in_place
def _begin(work: Workspace, setpoints: np.ndarray, uncontrolled: bool) -> bool:
    """Start from no control, or from setpoints in kW and kvar. False if those are not numbers."""
    inverters, count, sound = work.inverters, len(work.inverters.p), True
    forget(work)
    for i in range(count):
        rating = work.network.capability.rating[i] * work.network.base_kva
        p, q = (1.0, 0.0) if uncontrolled else (setpoints[i] / rating, setpoints[count + i] / rating)
        inverters.p[i], inverters.q[i] = p, q
        sound &= abs(p + q) >= 0
    guess_faces(work)
    return sound


@in_place
def _prove(work: Workspace, theta: np.ndarray, setpoints: np.ndarray, gap: float, allowed: float) -> float:
    """The best proven bound at hand, given the duality gap at a feasible point.

    Any multipliers of the limits give a bound, and smaller ones make the Lagrangian more convex. Where a limit
    makes power worthless, the lines' multipliers are zero, give or take, and a tiny discount is enough.
    """
    network, bounds, flow, best = work.network, work.bounds, work.flow, np.inf
    for discount in (0.0, 1e-5, 1e-3, 0.03, 0.3, 1.0):
        if discount:
            gap = duality_gap(work, setpoints, 1 - discount, allowed)
        bound = gap + concavity(network, bounds, theta, flow.l, work.prices.nu, work.step.flow.l)
        if not allowed < bound < best:
            best = min(best, bound)
            break
        best = bound
    if discount:
        duality_gap(work, setpoints, 1.0, allowed)  # the next instant starts from the true prices
    return max(min(best, _above_cap(work, allowed)), 0.0)
