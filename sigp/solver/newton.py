"""One Newton step. The inverters' own part is solved here, one by one, and the network's by its physics."""

from typing import Any

from sigp.grid.capability import clip, region_of
from sigp.solver import equations
from sigp.solver.algebra import adjugate, plus, square, times
from sigp.solver.problem import ARC, CURTAILMENT, Problem, loss_weight
from sigp.support.compiling import in_place, inlined


@in_place
def inject(problem: Problem, clipped: bool) -> None:
    """Give the network the setpoints."""
    inverters, count = problem.inverters, len(problem.inverters.p)
    reactive, held = inverters.injection[count:], inverters.held[count:]
    for i in range(count):
        p, q = inverters.p[i], inverters.q[i]
        if clipped:
            p, q = clip(region_of(inverters.shape, i, inverters.pv[i]), p, q)
        inverters.injection[i], reactive[i] = p * inverters.unit[i] + inverters.held[i], q * inverters.unit[i] + held[i]


@in_place
def factor(grid: Any, problem: Problem, proximity: float, damping: float) -> None:
    """For the constraints' weights. `proximity` is the price that would move a free inverter by its whole rating.

    An inverter's determinant is summed term by term, so that nothing cancels.
    """
    inverters, constraints = problem.inverters, problem.constraints
    for i in range(len(inverters.p)):
        own = loss_weight(problem) * proximity + inverters.tie_cost[i] + constraints.dual[inverters.first[i] + ARC]
        hessian, size = (own, 0.0, own), own * own
        for j in range(inverters.first[i], inverters.first[i + 1]):
            p, q, weight = inverters.along_p[j], inverters.along_q[j], constraints.weight[j]
            if weight:
                across = hessian[2] * p * p - 2 * hessian[1] * p * q + hessian[0] * q * q
                size, hessian = size + weight * max(across, own * (p * p + q * q)), plus(hessian, weight, square(p, q))
        inverse = plus((0.0, 0.0, 0.0), 1 / size, adjugate(hessian))
        if inverters.shape.must_run:
            inverse = 0.0, 0.0, 1 / hessian[2]
        inverters.compliance[i, 0], inverters.compliance[i, 1], inverters.compliance[i, 2] = inverse
    equations.factor(grid, problem, damping * loss_weight(problem))


@in_place
def solve(grid: Any, problem: Problem) -> None:
    """Newton's step for the constraints' intercepts."""
    inverters, intercept = problem.inverters, problem.constraints.intercept
    for i in range(len(inverters.p)):
        p, q = inverters.tie_cost[i] * inverters.p[i], inverters.tie_cost[i] * inverters.q[i]
        for j in range(inverters.first[i], inverters.first[i + 1]):
            p, q = p + intercept[j] * inverters.along_p[j], q + intercept[j] * inverters.along_q[j]
        inverters.cost_p[i], inverters.cost_q[i] = p - problem.objective[CURTAILMENT], q
    solve_for_costs(grid, problem, 1.0)


@in_place
def solve_for_costs(grid: Any, problem: Problem, whole: float) -> None:
    """`equations.solve_step`, and from its prices the change of each setpoint and edge."""
    equations.solve_step(grid, problem, whole)
    inverters = problem.inverters
    for i in range(len(inverters.p)):
        p, q = comply(problem, i, inverters.step_p[i], inverters.step_q[i])
        inverters.step_p[i], inverters.step_q[i] = p, q
        for j in range(inverters.first[i], inverters.first[i + 1]):
            problem.constraints.change[j] = inverters.along_p[j] * p + inverters.along_q[j] * q


@inlined
def comply(problem: Problem, i: int, price_p: float, price_q: float) -> tuple[float, float]:
    """How far an inverter moves at these prices, in ratings."""
    inverters = problem.inverters
    compliance = inverters.compliance[i, 0], inverters.compliance[i, 1], inverters.compliance[i, 2]
    return times(compliance, price_p - inverters.cost_p[i], price_q - inverters.cost_q[i])


@in_place
def longest_move(problem: Problem) -> float:
    """Of the step, in ratings."""
    longest = 0.0
    for i in range(len(problem.inverters.p)):
        longest = max(longest, abs(problem.inverters.step_p[i]) + abs(problem.inverters.step_q[i]))
    return longest
