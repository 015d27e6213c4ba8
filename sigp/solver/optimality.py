"""Whether the present setpoints are feasible and good enough: their exact power flow, and their duality gap."""

from typing import Any

from sigp.grid.capability import best_value, clip, region_of
from sigp.solver import equations
from sigp.solver.limits import breaks, measure_limits
from sigp.solver.newton import inject
from sigp.solver.problem import CURTAILMENT, IMPORT, LOSSES, Problem, loss_weight
from sigp.support.compiling import in_place, inlined

SWEEP_ERROR = 30  # what is left after a sweep is at most this times its change, or sweeps would not converge in time
FINEST = 1e-11
_RELAXED_MARGIN = 1e-6
_RELAXED_SHARE = 1e-4
_CURVED = 1.25  # how much further than its tangent says an excess is taken to be able to fall


@in_place
def allowed_gap(problem: Problem) -> float:
    """A share of the losses. Under relaxed limits, of the curtailment and the price of what stays broken too."""
    weight, constraints = problem.objective[IMPORT], problem.constraints
    if not problem.objective[CURTAILMENT]:
        return max(problem.share * problem.totals[LOSSES], problem.floor)
    total = (10 * weight + problem.objective[LOSSES]) * problem.totals[LOSSES]
    total += curtailed(problem)
    for j in range(constraints.edges, constraints.count[0]):
        total += constraints.dual[j] * max(constraints.excess[j], 0.0) if constraints.softness[j] else 0.0
    return max(max(problem.share, _RELAXED_SHARE) * total, loss_weight(problem) * problem.floor)


@in_place
def curtailed(problem: Problem) -> float:
    """The solar that the inverters could take, and do not."""
    inverters, total = problem.inverters, 0.0
    for i in range(len(inverters.p)):
        total += inverters.unit[i] * max(region_of(inverters.shape, i, inverters.pv[i]).top - inverters.p[i], 0.0)
    return total


@in_place
def total_dual(problem: Problem) -> float:
    """Of the limits; never quite zero."""
    total, constraints = 1e-12, problem.constraints
    for j in range(constraints.edges, constraints.count[0]):
        total += constraints.dual[j]
    return total


@in_place
def margin(problem: Problem, allowed: float, largest: float) -> float:
    """From how far inside the limits are aimed at: as far as a fifth of the allowed gap pays for."""
    return max(min(0.2 * allowed / total_dual(problem), largest), problem.objective[CURTAILMENT] * _RELAXED_MARGIN)


@in_place
def foresee_other_flows(grid: Any, problem: Problem) -> None:
    """Guard against them early, once the limits are nearly met. Bounds only tighten, so a wild flow must not count."""
    if not breaks(problem.quantities, problem.quantities.posed, 0.02):
        equations.guard_other_flows(grid, problem, 1e-6)


@inlined
def flow_tolerance(problem: Problem) -> float:
    """Where sweeps stop for a verdict, unless a limit is nearer than their error."""
    return min(2e-8, 2e-3 * problem.accuracy[0])


@in_place
def is_feasible(grid: Any, problem: Problem) -> bool:
    """Whether the power flow of the clipped setpoints meets every hard limit."""
    inject(problem, True)
    for tolerance in (flow_tolerance(problem), FINEST):
        if not equations.solve_flow(grid, problem, tolerance):
            return False
        equations.guard_other_flows(grid, problem, tolerance)
        measure_limits(problem)
        if not breaks(problem.quantities, problem.quantities.bound, -SWEEP_ERROR * tolerance):
            return True
        if breaks(problem.quantities, problem.quantities.bound, 0.0):
            return False
    return True


@in_place
def is_optimal(grid: Any, problem: Problem) -> bool:
    """Whether the setpoints are feasible, and their gap is allowed. The best that it is asked about are kept."""
    if not is_feasible(grid, problem):
        return False
    gap, inverters = duality_gap(grid, problem), problem.inverters
    good = gap <= 0.9 * allowed_gap(problem)
    if good or gap < problem.least_gap[0]:
        problem.least_gap[0] = gap
        for i in range(len(inverters.p)):
            inverters.best[i], inverters.best[len(inverters.p) + i] = inverters.p[i], inverters.q[i]
    return good


@in_place
def duality_gap(grid: Any, problem: Problem) -> float:
    """What each limit's slack is worth, and what the inverters could still gain at their prices.

    The Lagrangian is made stationary in the flow. If it is convex there, the result bounds how far the objective lies
    above the optimum's.
    """
    constraints, tolerance = problem.constraints, flow_tolerance(problem)
    error = tolerance + equations.solve_duals(grid, problem, 3 * tolerance)
    gap, spare = SWEEP_ERROR * loss_weight(problem) * error, 2 * problem.objective[CURTAILMENT] * _RELAXED_MARGIN
    for j in range(constraints.edges, constraints.count[0]):
        dual, excess, softness = constraints.dual[j], constraints.excess[j], constraints.softness[j]
        if softness:
            due = min(max(excess / softness, 0.0), constraints.ceiling[j])
            gap += (due - dual) * (excess - 0.5 * softness * (due + dual))
        else:
            gap += dual * max(-excess - spare, 0.0)
    return gap + _gain(problem)


@in_place
def _gain(problem: Problem) -> float:
    inverters, total = problem.inverters, 0.0
    for i in range(len(inverters.p)):
        region = region_of(inverters.shape, i, inverters.pv[i])
        p, q = clip(region, inverters.p[i], inverters.q[i])
        tie_cost = inverters.tie_cost[i] if problem.exact or problem.objective[CURTAILMENT] else 0.0
        alpha = inverters.price_p[i] + problem.objective[CURTAILMENT] - tie_cost * p
        beta = inverters.price_q[i] - tie_cost * q
        total += inverters.unit[i] * (best_value(region, alpha, beta) - alpha * p - beta * q)
    return total


@in_place
def priced_excess(problem: Problem) -> float:
    """The sum of the limits' duals times their excess over the bounds that were asked for."""
    quantities, constraints, total = problem.quantities, problem.constraints, 0.0
    for j in range(constraints.edges, constraints.count[0]):
        bound = quantities.tightened[constraints.limit[j] % len(quantities.tightened)]
        total += constraints.dual[j] * (constraints.sign[j] * quantities.value[constraints.row[j]] - bound)
    return total


@in_place
def is_refuted(grid: Any, problem: Problem) -> bool:
    """Farkas' test at a solved flow: whether no move of the inverters can bring the priced excess to zero.

    Their gain counts the objective too, whose whole range is about 1.
    """
    excess = priced_excess(problem)
    return (
        excess > 1
        and equations.solve_duals(grid, problem, 1e-3 * excess) >= 0
        and excess > _CURVED * _gain(problem) + 1
    )
