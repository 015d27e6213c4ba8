"""From anywhere: Mehrotra's primal-dual interior-point method, on the same Newton steps.

It takes ten or twenty steps however many limits bind. Each hard constraint has a slack and a dual, whose products, the
complementarity, go to zero together. A limit gives way where its dual reaches its ceiling, so the steps do not stall
where nothing is feasible. Soft limits are part of the objective, and have no barrier.
"""

from typing import Any

import numpy as np

from sigp.grid.capability import reactive_range, region_of
from sigp.numerics.vectors import add_multiple, clear
from sigp.solver.equations import advance, flat_start, solve_flow
from sigp.solver.faces import measure_edges, net_duals
from sigp.solver.limits import breaks, excess_of, follow_soft, measure_limits, monitor
from sigp.solver.newton import factor, inject, longest_move, solve
from sigp.solver.optimality import allowed_gap, foresee_other_flows, is_optimal, is_refuted, margin, priced_excess
from sigp.solver.problem import CURTAILMENT, TOP, Barrier, Constraints, Problem, loss_weight
from sigp.support.compiling import in_place, inlined

STATIONARY, REFUTED, LOST = range(3)  # how a search ends: at an optimum, with no feasible point in reach, or neither

_WARM_BARRIER, _COLD_BARRIER, _LARGEST_BARRIER = 1e-3, 0.03, 0.1
_NEAR = 0.03  # a limit with less slack is monitored: 0.015 pu, or a loading of 84 %
_ROOM = 1e-9  # of the rating: with no sun, 0 <= p <= 0 has no interior but for this
_LARGEST_MARGIN = 1e-7
_PROXIMITY = 1e-5
_LONG_MOVE = 3.0  # in ratings
_STALLED = 0.05  # of a step
_MOST_CHECKS = 10
_ACCURACY = 0.1  # of the allowed gap: the complementarity at which a point is checked
_SNAP = 1e-5  # a slack, over its dual, that counts as none


@in_place
def walk_interior(grid: Any, problem: Problem, warm: bool, first_damping: float, most: int) -> int:
    """Returns how it ended. Where limits leave the Lagrangian flat, undamped steps would keep breaking them."""
    allowed, damping, proximity, stalls, checks = 0.0, first_damping, _PROXIMITY, 0, 0
    for steps in range(most if _start(grid, problem, warm) else 0):
        problem.steps[0] += 1
        least = 0.2 * _ACCURACY * allowed * first_damping / damping
        reach, dual_reach, barrier = _predict_and_correct(grid, problem, least, proximity, damping)
        complementarity, move = _complementarity(problem, reach, dual_reach), longest_move(problem)
        problem.accuracy[0] = min(max(complementarity, allowed) / loss_weight(problem), 1e-3)
        if not _move(grid, problem, reach, dual_reach):
            break
        allowed = allowed_gap(problem)
        converged = complementarity < _ACCURACY * allowed
        if steps % 3 == 2:
            foresee_other_flows(grid, problem)
        if not breaks(problem.quantities, problem.quantities.bound, 0.0):
            if converged and _snaps_to_optimum(grid, problem):
                return STATIONARY
        elif not problem.objective[CURTAILMENT] and _gives_way(grid, problem, converged):
            return REFUTED

        checks, stalls = checks + converged, stalls + 1 if min(reach, dual_reach) < _STALLED else 0
        if checks > _MOST_CHECKS and problem.least_gap[0] < np.inf:
            break
        damping = min(2 * damping, 1.0) if converged else damping
        proximity = min(max(proximity * (10 if move > _LONG_MOVE else 3 if converged else 0.3), _PROXIMITY), 100.0)
        worst = _measure(problem, margin(problem, allowed, _LARGEST_MARGIN), barrier)
        if stalls > 1 or (converged and worst > 200 * _LARGEST_MARGIN):
            _centre_all(problem, max(10 * barrier, 0.03 * worst * loss_weight(problem)))
            stalls = 0
    return LOST


@in_place
def _gives_way(grid: Any, problem: Problem, converged: bool) -> bool:
    """Whether the duals show that the limits cannot all be met."""
    for j in range(problem.constraints.edges, problem.constraints.count[0] * converged):
        if problem.barrier.violation[j] > 3 * _LARGEST_MARGIN:
            return True
    if not priced_excess(problem) > 1:
        return False
    inject(problem, True)
    refuted = solve_flow(grid, problem, 1e-6) and is_refuted(grid, problem)
    inject(problem, False)
    advance(grid, problem, 0.0, 0.0)
    return refuted


@in_place
def _start(grid: Any, problem: Problem, warm: bool) -> bool:
    """A little inside the present setpoints, or else in the middle of every capability."""
    inverters, constraints = problem.inverters, problem.constraints
    if not warm:
        flat_start(grid, problem)
        clear(constraints.dual[: constraints.count[0]])
    for i in range(len(inverters.p)):
        region = region_of(inverters.shape, i, inverters.pv[i])
        p = 0.5 * (region.bottom + region.top)
        q = 0.5 * sum(reactive_range(region, p))
        if warm:
            p, q = p + 0.98 * (inverters.p[i] - p), q + 0.98 * (inverters.q[i] - q)
        elif not inverters.shape.must_run:
            constraints.dual[inverters.first[i] + TOP] = 0.5
        inverters.p[i], inverters.q[i] = p, q
    problem.accuracy[0], barrier = 1e-3, _WARM_BARRIER if warm else _COLD_BARRIER
    inject(problem, False)
    if not advance(grid, problem, 0.0, 0.0):
        return False
    _centre_all(problem, max(barrier, 0.3 * _measure(problem, 0.0, barrier)))
    return True


@in_place
def _centre_all(problem: Problem, barrier: float) -> None:
    for j in range(problem.constraints.count[0]):
        _centre(problem, j, min(barrier, _LARGEST_BARRIER))


@in_place
def _centre(problem: Problem, j: int, barrier: float) -> None:
    """Give a constraint a slack, a violation and a dual whose products are about the barrier, or more."""
    constraints, state = problem.constraints, problem.barrier
    state.size[j] = (
        0.0 if constraints.softness[j] else 1.0 if j < constraints.edges else 1 / len(problem.quantities.value)
    )
    state.slack[j] = max(abs(constraints.excess[j]), np.sqrt(_COLD_BARRIER * barrier))
    state.violation[j] = barrier * state.size[j] / constraints.ceiling[j]
    if state.size[j]:
        dual = max(constraints.dual[j], barrier * state.size[j] / state.slack[j])
        constraints.dual[j] = min(dual, 0.01 * constraints.ceiling[j])


@in_place
def _measure(problem: Problem, inside: float, barrier: float) -> float:
    """Fill every excess, with its room, and monitor the limits that have come near. Returns the hard limits' worst."""
    quantities, constraints, worst = problem.quantities, problem.constraints, 0.0
    measure_edges(problem)
    measure_limits(problem)
    for limit in range(len(quantities.stated)):
        excess = excess_of(quantities, limit, quantities.bound)
        if excess > -_NEAR * quantities.eager[limit]:
            worst = max(worst, excess)
            if not quantities.monitored[limit]:
                _centre(problem, monitor(problem, limit), barrier)
    for j in range(constraints.count[0]):
        constraints.excess[j] += -_ROOM if j < constraints.edges else inside
    return worst


@in_place
def _predict_and_correct(
    grid: Any, problem: Problem, least: float, proximity: float, damping: float
) -> tuple[float, float, float]:
    """Aims at a complementarity of at least `least`. Returns how far the primal and dual steps go, and the barrier."""
    constraints, state, total_size = problem.constraints, problem.barrier, 1e-300
    dual, weight, count = constraints.dual, constraints.weight, constraints.count[0]
    for j in range(count):
        weight[j] = 1 / (state.slack[j] / dual[j] + state.violation[j] / (constraints.ceiling[j] - dual[j]))
        total_size += 2 * state.size[j] * state.unit[j]
        state.slack_aim[j] = state.violation_aim[j] = 0.0
    for j in range(constraints.edges, count):
        weight[j] /= 1 + weight[j] / (problem.quantities.stiffest * max(3 * dual[j], 1.0))  # so a dear one can grow
    follow_soft(constraints)
    factor(grid, problem, proximity, damping)
    reach, dual_reach = _direction(grid, problem)

    now, foreseen = _complementarity(problem, 0.0, 0.0), _complementarity(problem, reach, dual_reach)
    barrier = max((foreseen / now) ** 3 * now, least) / total_size
    for j in range(count):
        more, further, rise = _changes(constraints, state, j)
        state.slack_aim[j] = barrier * state.size[j] - reach * dual_reach * more * rise
        state.violation_aim[j] = barrier * state.size[j] + reach * dual_reach * further * rise
    reach, dual_reach = _direction(grid, problem)
    inside = 1 - min(0.01, max(foreseen / now, 1e-4))
    return inside * reach, inside * dual_reach, barrier


@inlined
def _changes(constraints: Constraints, state: Barrier, j: int) -> tuple[float, float, float]:
    """Of one slack, its violation and its dual, by the whole step."""
    dual = constraints.dual[j]
    rise = constraints.intercept[j] + constraints.weight[j] * constraints.change[j] - dual
    slack = (state.slack_aim[j] - state.slack[j] * rise) / dual
    violation = (state.violation_aim[j] + state.violation[j] * rise) / (constraints.ceiling[j] - dual)
    return slack - state.slack[j], violation - state.violation[j], rise


@in_place
def _complementarity(problem: Problem, reach: float, dual_reach: float) -> float:
    """After so much of the step. It is about the gap."""
    constraints, state, total = problem.constraints, problem.barrier, 0.0
    for j in range(constraints.count[0]):
        more, further, rise = _changes(constraints, state, j)
        dual = constraints.dual[j] + dual_reach * rise
        of_violation = (state.violation[j] + reach * further) * (constraints.ceiling[j] - dual)
        total += state.unit[j] * ((state.slack[j] + reach * more) * dual + of_violation) if state.size[j] else 0.0
    return total


@in_place
def _direction(grid: Any, problem: Problem) -> tuple[float, float]:
    """Solve for the aims. Returns the longest shares of the primal and the dual step that stay inside."""
    constraints, state, primal, of_duals = problem.constraints, problem.barrier, 1.0, 1.0
    dual, ceiling = constraints.dual, constraints.ceiling
    for j in range(constraints.count[0]):
        if state.size[j]:
            aim = state.slack_aim[j] / dual[j] - state.violation_aim[j] / (ceiling[j] - dual[j])
            constraints.intercept[j] = dual[j] + constraints.weight[j] * (constraints.excess[j] + aim)
    solve(grid, problem)
    for j in range(constraints.count[0]):
        if state.size[j]:
            more, further, rise = _changes(constraints, state, j)
            primal = max(primal, max(-more / state.slack[j], -further / state.violation[j]))
            of_duals = max(of_duals, abs(rise) / (dual[j] if rise < 0 else ceiling[j] - dual[j]))
    return 1 / primal, 1 / of_duals


@in_place
def _move(grid: Any, problem: Problem, reach: float, dual_reach: float) -> bool:
    constraints, state, inverters = problem.constraints, problem.barrier, problem.inverters
    for j in range(constraints.count[0]):
        if state.size[j]:
            more, further, rise = _changes(constraints, state, j)
            state.slack[j] += reach * more
            state.violation[j] += reach * further
            constraints.dual[j] += dual_reach * rise
        else:
            aimed = constraints.intercept[j] + reach * constraints.weight[j] * constraints.change[j]
            constraints.dual[j] = min(max(aimed, 0.0), constraints.ceiling[j])
    add_multiple(reach, inverters.step_p, inverters.p)
    add_multiple(reach, inverters.step_q, inverters.q)
    inject(problem, False)
    return advance(grid, problem, reach, dual_reach)


@in_place
def _snaps_to_optimum(grid: Any, problem: Problem) -> bool:
    """An inverter that all but takes its whole solar takes it."""
    inverters = problem.inverters
    for i in range(0 if inverters.shape.must_run else len(inverters.p)):
        top = inverters.first[i] + TOP
        if problem.barrier.slack[top] < _SNAP * problem.constraints.dual[top]:
            inverters.p[i] = inverters.offset[top]
    return is_optimal(grid, problem)


@in_place
def keep_active(problem: Problem) -> None:
    """At the end, forget the duals of the constraints that do not bind."""
    constraints, slack, dual = problem.constraints, problem.barrier.slack, problem.constraints.dual
    for j in range(constraints.count[0]):
        price = dual[j] / loss_weight(problem)
        binds = price > 0.01 * slack[j] if j < constraints.edges else slack[j] < min(price, 1e-4)
        dual[j] = dual[j] if binds or (constraints.softness[j] and dual[j] > 0) else 0.0
    for first in problem.inverters.first[:-1]:
        net_duals(dual, first)
