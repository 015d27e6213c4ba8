"""Which limits the steps see. Most are far from binding, and cost only a comparison."""

import numpy as np

from sigp.solver.problem import CURTAILMENT, Constraints, Problem, Quantities
from sigp.support.compiling import in_place, inlined

JOINING = 1e-30  # the dual of a constraint that is active, and has no price yet


@inlined
def excess_of(quantities: Quantities, limit: int, bound: np.ndarray) -> float:
    """A hard limit's, over one of these bounds."""
    rows = len(quantities.value)
    return (quantities.value[limit] if limit < rows else -quantities.value[limit - rows]) - bound[limit]


@in_place
def breaks(quantities: Quantities, bound: np.ndarray, tolerance: float) -> bool:
    """Whether any hard limit's excess over these bounds is above the tolerance. A count runs in vector registers."""
    value, lower, count = quantities.value, bound[len(quantities.value) :], 0
    for r in range(len(value)):
        count += (value[r] - bound[r] > tolerance) | (-value[r] - lower[r] > tolerance)
    return count > 0


@in_place
def measure_limits(problem: Problem) -> None:
    """Fill the monitored limits' excess."""
    quantities, constraints = problem.quantities, problem.constraints
    for j in range(constraints.edges, constraints.count[0]):
        value = constraints.sign[j] * quantities.value[constraints.row[j]]
        constraints.excess[j] = value - quantities.bound[constraints.limit[j]]


@in_place
def follow_soft(constraints: Constraints) -> None:
    """Give each soft limit the dual that its excess asks for. The secant from its last one prevents overshooting."""
    for j in range(constraints.edges, constraints.count[0]):
        excess, softness, dual = constraints.excess[j], constraints.softness[j], constraints.dual[j]
        if softness:
            due = min(max(excess / softness, 0.0), constraints.ceiling[j])
            on_ramp, constraints.intercept[j] = 0 < due < constraints.ceiling[j], due
            constraints.weight[j] = 1 / softness if on_ramp else (due - dual) / (excess - softness * dual + 1e-300)


@in_place
def monitor(problem: Problem, limit: int) -> int:
    """Make a limit one of the constraints, unless it is. Returns its place among them."""
    quantities, constraints, rows = problem.quantities, problem.constraints, len(problem.quantities.value)
    if quantities.monitored[limit]:
        j = constraints.edges
        while constraints.limit[j] != limit:
            j += 1
        return j
    j, quantities.monitored[limit] = constraints.count[0], True
    constraints.count[0] += 1
    constraints.limit[j], constraints.row[j], constraints.sign[j] = limit, limit % rows, 1 - 2 * (limit // rows % 2)
    constraints.excess[j] = constraints.sign[j] * quantities.value[limit % rows] - quantities.bound[limit]
    constraints.dual[j] = constraints.softness[j] = 0.0
    constraints.ceiling[j] = hard_ceiling(problem)
    return j


@inlined
def hard_ceiling(problem: Problem) -> float:
    """Power is worth about 1, so at this price a limit gives way only if forced. Relaxed limits can always be met."""
    return 1e7 if problem.objective[CURTAILMENT] else 1e4


@in_place
def drop_idle(problem: Problem) -> None:
    """Drop the limits that are no longer in force, and the hard ones that have no dual."""
    quantities, constraints, kept = problem.quantities, problem.constraints, problem.constraints.edges
    for j in range(constraints.edges, constraints.count[0]):
        limit = constraints.limit[j]
        quantities.monitored[limit] = (
            quantities.bound[limit] < np.inf and constraints.dual[j] + constraints.softness[j] > 0
        )
        if quantities.monitored[limit]:
            constraints.limit[kept], constraints.row[kept] = limit, constraints.row[j]
            constraints.sign[kept], constraints.dual[kept] = constraints.sign[j], constraints.dual[j]
            constraints.softness[kept] = constraints.softness[j]
            constraints.ceiling[kept] = constraints.ceiling[j] if constraints.softness[j] else hard_ceiling(problem)
            kept += 1
    constraints.count[0] = kept


@in_place
def admit_broken(problem: Problem, tolerance: float) -> None:
    """Of each group of limits, only the most broken becomes active: its neighbours would repeat it."""
    quantities, dual = problem.quantities, problem.constraints.dual
    rows, worst, bound = len(quantities.value), quantities.worst, quantities.bound
    for n in range(len(worst)):
        worst[n] = -1
    for limit in range(2 * rows):
        excess = excess_of(quantities, limit, bound)
        if excess > tolerance:
            g = 2 * np.int64(quantities.group[limit % rows]) + limit // rows
            if worst[g] < 0 or excess > excess_of(quantities, worst[g], bound):
                worst[g] = limit
    for limit in worst:
        if limit >= 0:
            j = monitor(problem, limit)
            dual[j] = max(dual[j], JOINING)
