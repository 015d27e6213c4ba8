"""One instant's way to its verdict: search for a local optimum and try to prove it global, or else do no harm."""

from typing import Any

import numpy as np

from sigp.grid.capability import clip, region_of
from sigp.numerics.vectors import clear, copy
from sigp.solver.active_set import follow_active_set, polish
from sigp.solver.equations import flat_start, leave_branch, nonconvexity, set_conditions, solve_flow
from sigp.solver.faces import follow_the_sun, guess_faces, set_solar
from sigp.solver.interior import LOST, REFUTED, STATIONARY, keep_active, walk_interior
from sigp.solver.limits import breaks, drop_idle, measure_limits
from sigp.solver.newton import inject
from sigp.solver.optimality import FINEST, allowed_gap, curtailed, duality_gap, is_feasible
from sigp.solver.problem import CURTAILMENT, IMPORT, LOSSES, NEAR_ENOUGH, UNDER_CAP, Problem
from sigp.solver.relaxing import enforce_limits, is_hopeless, keep_witness, relax_limits, retreat
from sigp.support.compiling import in_place

# A proven gap; a local optimum with no bound, and with too wide a one; no feasible setpoints; conditions that are no
# numbers; and a search that has failed, so that the setpoints only do no harm.
CERTIFIED, VERIFIED, SOLVED, INFEASIBLE, INVALID, UNSOLVED = range(6)
AFRESH, FROM_GIVEN, FROM_LAST = range(3)
_RESTLESS = 8  # after an interior-point search of this many steps, the active set is not worth a try

Outcome = tuple[int, int, float, float, float, float, float]  # the verdict, steps, gap, import, losses, v_min, v_max


@in_place
def decide(grid: Any, problem: Problem, theta: np.ndarray, setpoints: np.ndarray, start: int) -> Outcome:
    """Fill the setpoints of one instant, in kW and kvar. If it starts FROM_GIVEN, they hold its start."""
    quantities, pv_kw = problem.quantities, theta[problem.first_solar :]
    set_conditions(grid, theta)
    set_solar(problem, pv_kw)
    problem.steps[0] = problem.converged[0] = 0
    if start != FROM_LAST:
        _begin(grid, problem, setpoints, start == AFRESH)
    verdict, gap = INFEASIBLE, np.nan
    # After an infeasible instant, the next is likely to be one too.
    relaxed = problem.objective[CURTAILMENT] != 0 and _do_no_harm(grid, problem, False)
    if not (relaxed and is_hopeless(grid, problem)):
        verdict, gap = _optimize(grid, problem, theta)
        if verdict >= INFEASIBLE:
            _forget_duals(grid, problem)
            relaxed = _do_no_harm(grid, problem, relaxed)
            verdict = verdict if breaks(quantities, quantities.tightened, 0.0) else SOLVED if relaxed else UNSOLVED
    if leave_branch(grid):
        solve_flow(grid, problem, 1e-8)

    inverters, count, base = problem.inverters, len(problem.inverters.p), problem.base_kva
    for j in range(2 * count):
        setpoints[j] = (inverters.injection[j] - inverters.held[j]) * base
    for i in range(count):
        if setpoints[i] > (1 - 1e-14) * pv_kw[i]:  # rounding neither curtails, nor asks for more than there is
            setpoints[i] = pv_kw[i]
    low, high = np.inf, 0.0
    for r in quantities.outlets:
        low, high = min(low, quantities.value[r]), max(high, quantities.value[r])
    imported, lost = problem.totals[IMPORT] * base, problem.totals[LOSSES] * base
    return verdict, problem.steps[0], gap * base, imported, lost, np.sqrt(low), np.sqrt(high)


@in_place
def _begin(grid: Any, problem: Problem, setpoints: np.ndarray, uncontrolled: bool) -> None:
    """Start from no control, or from setpoints in kW and kvar where those are numbers."""
    inverters, count = problem.inverters, len(problem.inverters.p)
    clear(problem.quantities.witness)
    problem.burning[0] = problem.effort[0] = 0
    enforce_limits(problem)
    problem.totals[LOSSES], problem.objective[LOSSES] = 0.01, 0.0
    for i in range(count):
        p, q = setpoints[i] / inverters.rating_kva[i], setpoints[count + i] / inverters.rating_kva[i]
        inverters.p[i], inverters.q[i] = (1.0, 0.0) if uncontrolled or not abs(p + q) >= 0 else (p, q)
    _forget_duals(grid, problem)


@in_place
def _forget_duals(grid: Any, problem: Problem) -> None:
    clear(problem.constraints.dual[: problem.constraints.count[0]])
    drop_idle(problem)
    flat_start(grid, problem)
    guess_faces(problem)


@in_place
def _optimize(grid: Any, problem: Problem, theta: np.ndarray) -> tuple[int, float]:
    """The verdict on the limits as asked, and the proven gap."""
    enforce_limits(problem)
    # Under a cap on export, the first attempt weighs the losses firmly. It counts only if it reaches the cap.
    for attempt in range(int(not _must_curtail(grid, problem)), 2):
        problem.objective[LOSSES] = problem.loss_tie if attempt else UNDER_CAP
        ending = _search(grid, problem, False)
        allowed = 0.99 * allowed_gap(problem)  # the optimum's losses may be a little lower
        if ending == REFUTED or (ending == STATIONARY and _above_cap(problem, allowed) <= allowed):
            break
    if ending != STATIONARY:
        if ending == LOST and _restore_best(grid, problem):
            return SOLVED, np.nan
        return (INFEASIBLE if ending == REFUTED else UNSOLVED), np.nan
    if problem.exact:
        allowed = 0.99 * max(NEAR_ENOUGH * problem.totals[LOSSES], 100 * problem.floor)
    gap = _prove(grid, problem, theta, problem.least_gap[0], allowed)
    if problem.exact and _polish(grid, problem):
        gap = _prove(grid, problem, theta, duality_gap(grid, problem), allowed)
    if problem.by_losses and problem.objective[LOSSES] == UNDER_CAP:
        return SOLVED, np.nan  # loads that follow their voltage break the tie, so the extra cost has moved the optimum
    return (CERTIFIED if gap <= allowed else SOLVED if gap < np.inf else VERIFIED), (gap if gap < np.inf else np.nan)


@in_place
def _do_no_harm(grid: Any, problem: Problem, known: bool) -> bool:
    """Solve the relaxed problem, unless the inverters' `best` are `known` to.

    Returns False if the search fails, and the setpoints only keep the first rule.
    """
    relax_limits(grid, problem)
    problem.least_gap[0] = 0.0
    if known and _restore_best(grid, problem):
        guess_faces(problem)
        return True
    # Where solar must be curtailed, burning it in the lines would count as a gain. That makes the problem concave,
    # and so hard where it is large. The second attempt prices the losses like curtailment.
    for attempt in range(int(problem.burning[0] or _must_curtail(grid, problem)), 2):
        problem.objective[LOSSES] = 0.0 if problem.inverters.shape.must_run else (1 + UNDER_CAP) * attempt
        if _search(grid, problem, attempt == 0) == STATIONARY:
            problem.burning[0] = attempt and curtailed(problem) > 1e-6
            if problem.exact:
                _polish(grid, problem)
            return True
    if not _restore_best(grid, problem):
        retreat(grid, problem)
    guess_faces(problem)
    return False


@in_place
def _search(grid: Any, problem: Problem, hurried: bool) -> int:
    """By the active set, and failing that by the interior-point method: warm, cold, and cold with short steps."""
    problem.least_gap[0] = np.inf
    follow_the_sun(problem)
    if problem.effort[0] < _RESTLESS and follow_active_set(grid, problem):
        return STATIONARY
    before = problem.steps[0]
    for attempt in range(1 if hurried else 3):
        ending = walk_interior(grid, problem, attempt == 0, 0.3 if attempt == 2 else 0.01, 20 if hurried else 60)
        if ending == REFUTED:
            keep_witness(problem)
        keep_active(problem)
        drop_idle(problem)
        if ending != LOST or (problem.least_gap[0] < 30 * allowed_gap(problem) and not problem.exact):
            break
    problem.effort[0] = problem.steps[0] - before
    return ending


@in_place
def _polish(grid: Any, problem: Problem) -> bool:
    """Go on to rounding error, or else back to the search's answer."""
    problem.converged[0] = polish(grid, problem)
    inject(problem, True)
    if problem.converged[0] and solve_flow(grid, problem, FINEST):
        measure_limits(problem)
        problem.converged[0] = not breaks(problem.quantities, problem.quantities.bound, 1e-9)
    return problem.converged[0] != 0 or not _restore_best(grid, problem)


@in_place
def _restore_best(grid: Any, problem: Problem) -> bool:
    inverters = problem.inverters
    if problem.least_gap[0] == np.inf:
        return False
    for i in range(len(inverters.p)):
        region = region_of(inverters.shape, i, inverters.pv[i])
        inverters.p[i], inverters.q[i] = clip(region, inverters.best[i], inverters.best[len(inverters.p) + i])
    flat_start(grid, problem)
    copy(problem.quantities.posed, problem.quantities.bound)
    return is_feasible(grid, problem)


@in_place
def _must_curtail(grid: Any, problem: Problem) -> bool:
    """Whether there is a cap on export, and more power to spare than it lets through, losses aside."""
    inverters, export = problem.inverters, len(problem.quantities.value) - 1
    if problem.quantities.bound[export] == np.inf:
        return False
    follow_the_sun(problem)
    inject(problem, False)
    if not solve_flow(grid, problem, 1e-4):
        flat_start(grid, problem)
        return False
    surplus = problem.quantities.value[export] + problem.totals[LOSSES]
    for i in range(len(inverters.pv)):
        surplus += inverters.unit[i] * (region_of(inverters.shape, i, inverters.pv[i]).top - inverters.p[i])
    return surplus > problem.quantities.bound[export]


@in_place
def _above_cap(problem: Problem, allowed: float) -> float:
    """No import is below the cap on export, so the distance to that is a bound. It allows for the sweeps' error."""
    return (
        problem.totals[IMPORT]
        + problem.quantities.tightened[len(problem.quantities.value) - 1]
        + 0.06 * allowed * (1 - problem.converged[0])
    )


@in_place
def _prove(grid: Any, problem: Problem, theta: np.ndarray, gap: float, allowed: float) -> float:
    """The best proven bound at hand, given the duality gap at a feasible point; infinite if there is none.

    Any duals of the limits give a bound, and smaller ones make the Lagrangian more convex. Where a limit makes power
    worthless, its curvature is zero, give or take, and a tiny discount is enough.
    """
    best = np.inf if problem.by_losses else _above_cap(problem, allowed)  # a cap bounds the import alone
    constraints, kept = problem.constraints, problem.barrier.slack
    if problem.objective[LOSSES] == UNDER_CAP:
        return max(best, 0.0)
    limits, last = range(constraints.edges, constraints.count[0]), np.inf
    for j in limits:
        kept[j] = constraints.dual[j]
    for discount in (0.0, 1e-5, 1e-3, 0.03, 0.3, 1.0):
        if discount:
            for j in limits:
                constraints.dual[j] = (1 - discount) * kept[j]
            gap = duality_gap(grid, problem)
        bound = gap + nonconvexity(grid, problem, theta, allowed - gap)
        best = min(best, bound) if bound == bound else best
        if not allowed < bound < last:
            break
        last = bound
    if discount:
        for j in limits:
            constraints.dual[j] = kept[j]
        duality_gap(grid, problem)  # the next instant starts from the true duals
    return max(best, 0.0)
