"""From a start near the optimum: Newton steps that hold the active constraints as equalities.

After each step, a constraint whose dual has turned negative leaves the active set, and one that is broken joins it.
That is fast while the set changes little. It may go in circles, so it gets only a few steps.
"""

from typing import Any

import numpy as np

from sigp.numerics.vectors import add_multiple
from sigp.solver.equations import advance
from sigp.solver.faces import follow_the_sun, is_cornered, land
from sigp.solver.limits import admit_broken, breaks, follow_soft, measure_limits
from sigp.solver.newton import factor, inject, longest_move, solve
from sigp.solver.optimality import allowed_gap, foresee_other_flows, is_optimal, margin, total_dual
from sigp.solver.problem import Problem, loss_weight
from sigp.support.compiling import in_place

_STIFF_EDGE = 1e8  # the weight that holds an active edge
_LARGEST_DUAL_STEP = 1.0  # a limit that no free inverter can mend would ask for an infinite one
_LARGEST_MARGIN = 1e-5
_LONGEST_MOVE = 2.0  # in ratings: a longer one shows that the active set is far from right
_DEAR = 0.3  # unless the limits' duals sum to this, clipping mends even such a move
_LEAVING = 0.05  # a dual that would reach zero within this much more of the step leaves with the first
_DAMPING = 0.02
_FIRST_PROXIMITY, _LEAST_PROXIMITY = 3e-5, 3e-8  # neighbours can trade their power at next to no cost
_MOST_STEPS = 8
_ROUNDING = 1e-12


@in_place
def follow_active_set(grid: Any, problem: Problem) -> bool:
    """Whether it reaches the optimum."""
    problem.accuracy[0] = allowed_gap(problem) / loss_weight(problem)
    if is_cornered(problem) and is_optimal(grid, problem):
        return True
    problem.accuracy[0] *= 10
    inject(problem, False)
    if not advance(grid, problem, 0.0, 0.0):
        return False
    foresee_other_flows(grid, problem)
    measure_limits(problem)
    proximity = _FIRST_PROXIMITY
    for _ in range(_MOST_STEPS):
        allowed = allowed_gap(problem)
        problem.accuracy[0] = allowed / loss_weight(problem)
        longest = _LONGEST_MOVE if total_dual(problem) > _DEAR * loss_weight(problem) else 1e3
        reach, defect = _step(grid, problem, margin(problem, allowed, _LARGEST_MARGIN), proximity, _DAMPING, longest)
        if not reach >= 0:
            break
        broken = breaks(problem.quantities, problem.quantities.bound, 0.0)
        if not broken and reach == 1 and defect <= allowed and is_optimal(grid, problem):
            return True
        if reach > 0.3:
            admit_broken(problem, 0.0)
            proximity *= 0.3 if defect <= allowed else 1.0
    return False


@in_place
def polish(grid: Any, problem: Problem) -> bool:
    """From near the optimum to it, with no margin. False if the steps do not die away."""
    last, proximity = np.inf, _FIRST_PROXIMITY
    follow_the_sun(problem)
    problem.accuracy[0] = 0.1 * _ROUNDING
    inject(problem, False)
    sound = advance(grid, problem, 0.0, 0.0)
    measure_limits(problem)
    for _ in range(5 * _MOST_STEPS * sound):
        reach, defect = _step(grid, problem, 0.0, proximity, 1e-9, _LONGEST_MOVE)
        if reach != reach:
            break
        moved = longest_move(problem) + defect + 1 - reach
        settled = proximity == _LEAST_PROXIMITY and (moved < 1e3 * _ROUNDING or 0.5 * last < moved < 1e-6)
        if settled and not breaks(problem.quantities, problem.quantities.bound, 100 * _ROUNDING):
            return True
        last, proximity = moved, max(0.1 * proximity, _LEAST_PROXIMITY) if moved < 0.1 else min(10 * proximity, 0.01)
        if reach > 0.3:
            admit_broken(problem, 100 * _ROUNDING)
    return False


@in_place
def _step(
    grid: Any, problem: Problem, inside: float, proximity: float, damping: float, longest: float
) -> tuple[float, float]:
    """Returns how much of the step was taken, and about what gap the faces leave.

    The first is negative if the step is too long to take, and NaN if the voltages collapse.
    """
    inverters = problem.inverters
    problem.steps[0] += 1
    hold_active(problem, inside, _STIFF_EDGE)
    factor(grid, problem, proximity, damping)
    solve(grid, problem)
    if not longest_move(problem) < longest:
        return -1.0, np.nan
    reach = _revise_duals(problem)
    add_multiple(reach, inverters.step_p, inverters.p)
    add_multiple(reach, inverters.step_q, inverters.q)
    defect = land(problem)
    inject(problem, False)
    if not advance(grid, problem, reach, reach):
        return np.nan, np.nan
    measure_limits(problem)
    return reach, defect


@in_place
def hold_active(problem: Problem, inside: float, stiff_edge: float) -> None:
    """Fill the weights and intercepts."""
    constraints = problem.constraints
    dual, weight, intercept = constraints.dual, constraints.weight, constraints.intercept
    for j in range(constraints.edges):
        weight[j] = stiff_edge if dual[j] > 0 else 0.0
        intercept[j] = dual[j] + weight[j] * constraints.excess[j]
    for j in range(constraints.edges, constraints.count[0]):
        excess = constraints.excess[j] + inside
        stiffness = min(problem.quantities.stiffest, _LARGEST_DUAL_STEP / abs(excess))
        weight[j] = stiffness if dual[j] > 0 else 0.0
        intercept[j] = dual[j] + weight[j] * excess
    follow_soft(constraints)


@in_place
def _revise_duals(problem: Problem) -> float:
    """Go toward the step's duals, until the first of a hard limit reaches zero. Returns how far that is."""
    constraints, reach = problem.constraints, 1.0
    dual, aimed = constraints.dual, problem.barrier.slack
    for j in range(constraints.count[0]):
        aimed[j] = constraints.intercept[j] + constraints.weight[j] * constraints.change[j]
    for j in range(constraints.edges, constraints.count[0]):
        if aimed[j] < -dual[j] and not constraints.softness[j]:
            reach = min(reach, dual[j] / (dual[j] - aimed[j]))
    for j in range(constraints.count[0]):
        leaves = j >= constraints.edges and dual[j] + min(reach + _LEAVING, 1.0) * (aimed[j] - dual[j]) <= 0
        dual[j] = 0.0 if leaves else min(dual[j] + reach * (aimed[j] - dual[j]), constraints.ceiling[j])
    return reach
