"""The optimum's derivatives in theta, from the factors of the search's own KKT system.

Put a small cost on one output. The optimum then moves, and with it the Lagrangian's derivative in each entry of theta.
Mixed derivatives commute, so that move is the output's own derivative in that entry.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sigp.grid.capability import region_of, rest_of
from sigp.numerics.vectors import clear
from sigp.solver.active_set import hold_active
from sigp.solver.equations import read_response, solve_step
from sigp.solver.faces import TOUCHING
from sigp.solver.newton import factor, solve_for_costs
from sigp.solver.problem import ARC, BOTTOM, TOP, Inverters, Problem, edges_of, loss_weight
from sigp.solver.stepping import Solver
from sigp.support.compiling import in_place

_STIFF_EDGE = 1e10
_PROXIMITIES = (3e-8, 1e-6, 2e-5)  # a larger one takes more passes, and is kinder to the factors
_MOST_PASSES, _SETTLED = 30, 3e-5  # the error after a pass is about the square of its change


@in_place
def respond(grid: Any, problem: Problem, theta: np.ndarray, first: int, proximity: float, slopes: np.ndarray) -> bool:
    """Fill a row for each setpoint from `first` on, in per unit; with `first` negative, for the grid's own cost.

    The factors hold limits by a finite weight, and inverters near their start. Further passes take out both errors.
    """
    inverters, constraints, count = problem.inverters, problem.constraints, len(problem.inverters.p)
    if first == 0:
        hold_active(problem, 0.0, _STIFF_EDGE)
        factor(grid, problem, proximity, 0.0)
    last, proximity = inverters.best, proximity * loss_weight(problem)
    for row in range(len(slopes)):
        clear(last)
        clear(constraints.intercept[: constraints.count[0]])
        for passes in range(_MOST_PASSES + 1):
            for i in range(count):
                inverters.cost_p[i] = (first + row == i) - proximity * last[i]
                inverters.cost_q[i] = (first + row == count + i) - proximity * last[count + i]
            solve_for_costs(grid, problem, 0.0)
            change = size = 1e-300
            for i in range(count):
                change += abs(inverters.step_p[i] - last[i]) + abs(inverters.step_q[i] - last[count + i])
                last[i], last[count + i] = inverters.step_p[i], inverters.step_q[i]
                size += abs(last[i]) + abs(last[count + i])
            for j in range(constraints.edges, constraints.count[0]):
                constraints.change[j] = constraints.intercept[j] + constraints.weight[j] * constraints.change[j]
                constraints.intercept[j] = 0.0 if constraints.softness[j] else constraints.change[j]
            if change < _SETTLED * size + 1e-8:
                break
            if passes == _MOST_PASSES or change != change:
                return False
        clear(slopes[row])
        read_response(grid, problem, theta, slopes[row])
        if inverters.shape.must_run:
            _follow_solar(grid, problem, first + row, slopes[row, problem.first_solar :])
            continue
        for i in range(count):
            top, by_solar = inverters.first[i] + TOP, inverters.pv[i] < (1 - 1e-14) * inverters.shape.p_max[i]
            slopes[row, problem.first_solar + i] = -constraints.weight[top] * constraints.change[top] * by_solar
            slopes[row, problem.first_solar + i] /= problem.base_kva
    return True


@in_place
def _follow_solar(grid: Any, problem: Problem, output: int, slopes: np.ndarray) -> None:
    """Where inverters must run, the solar moves p itself, and the ends of the range of q."""
    inverters, constraints = problem.inverters, problem.constraints
    solve_step(grid, problem, 0.0)  # for the change of the prices
    for i in range(len(inverters.p)):
        region, top, bottom = (
            region_of(inverters.shape, i, np.inf),
            inverters.first[i] + TOP,
            inverters.first[i] + BOTTOM,
        )
        p, slopes[i] = inverters.pv[i], 0.0
        if p < (1 - 1e-14) * region.top:
            room, widening = rest_of(1.0, p), -p / rest_of(1.0, p)
            if region.slope * p < room:
                room, widening = region.slope * p, region.slope
            pressure = constraints.weight[top] * constraints.change[top] * (room < region.q_max)
            pressure += constraints.weight[bottom] * constraints.change[bottom] * (room < -region.q_min)
            slopes[i] = ((output == i) - inverters.step_p[i] - pressure * widening) / problem.base_kva


def differentiate(
    solver: Solver, theta: np.ndarray, costs: int, set_cost: Callable[[int], None]
) -> tuple[np.ndarray, np.ndarray] | None:
    """The derivatives of the setpoints in kW and kvar, and those of some costs on the flow. None if there are none.

    `set_cost` gives the grid the cost of this number, and for -1 takes it away. A relaxed limit is taken to stay put,
    so there is no derivative where one binds.
    """
    problem, grid = solver.problem, solver.grid
    limits = active_limits(problem)[0]
    if (problem.quantities.bound[limits] > problem.quantities.tightened[limits]).any():
        return None
    if not problem.inverters.shape.must_run:
        _leave_apexes(problem)
    of_setpoints, of_costs = np.empty((2 * len(problem.inverters.p), len(theta))), np.empty((costs, len(theta)))
    for proximity in _PROXIMITIES:
        sound = respond(grid, problem, theta, 0, proximity, of_setpoints)
        for n in range(costs):
            set_cost(n)
            sound = sound and respond(grid, problem, theta, -1, proximity, of_costs[n : n + 1])
        set_cost(-1)
        if sound:
            return np.multiply(of_setpoints, problem.base_kva, out=of_setpoints), of_costs
    return None


def _leave_apexes(problem: Problem) -> None:
    """With no sun and a least power factor, many edges meet. Those that bind with a little sun give the derivative."""
    inverters, dual = problem.inverters, problem.constraints.dual
    for i in np.flatnonzero((inverters.pv == 0) & (inverters.shape.slope < np.inf)):
        first, stop = inverters.first[i : i + 2].tolist()
        pays = inverters.price_p[i] + abs(inverters.price_q[i]) * inverters.shape.slope[i] > 0
        dual[stop - 2 : stop] = inverters.price_q[i] > 0, inverters.price_q[i] <= 0
        dual[first + TOP], dual[first + BOTTOM] = pays, not pays


def active_limits(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the hard limits that bind, and their duals."""
    constraints = problem.constraints
    part = slice(constraints.edges, constraints.count[0])
    binding = (constraints.dual[part] > 0) & (constraints.softness[part] == 0)
    return constraints.limit[part][binding], constraints.dual[part][binding]


def edge_duals(problem: Problem) -> dict[str, np.ndarray]:
    """For each kind of edge and each inverter, what one more unit of room there would save of the objective."""
    (kind, owner, *_), dual = edges_of(problem.inverters.shape), duals_by_edge(problem)
    kinds = "p_max", "p_min", "rating", "q_max", "q_min", "min_pf"
    return {it: np.bincount(owner, dual * (kind == it), len(problem.inverters.p)) for it in kinds}


def duals_by_edge(problem: Problem) -> np.ndarray:
    """Those of `edges_of`."""
    dual = problem.constraints.dual[: problem.constraints.edges]
    return (
        _spread_duals(problem.inverters, dual[TOP::3] - dual[BOTTOM::3]) if problem.inverters.shape.must_run else dual
    )


def _spread_duals(inverters: Inverters, on_q: np.ndarray) -> np.ndarray:
    """Where inverters must run: the push on q goes to the edge that ends its range, and the rest to a bound of p."""
    _, owner, along_p, along_q, offset = edges_of(inverters.shape)
    p, q, first = inverters.p, inverters.q, np.searchsorted(owner, np.arange(len(on_q)))
    along_p[first + ARC], along_q[first + ARC], offset[first + ARC] = p, q, 1.0
    slack = np.where(along_q * on_q[owner] > 0, offset - along_p * p[owner] - along_q * q[owner], np.inf)
    ends, dual = np.lexsort((slack, owner))[first], np.zeros(len(owner))
    np.put(dual, ends, np.divide(on_q, along_q[ends], out=0 * on_q, where=slack[ends] < TOUCHING))
    on_p = inverters.price_p - dual[ends] * along_p[ends]
    dual[first + np.where(p < 1, TOP, ARC)], dual[first + BOTTOM] = on_p.clip(0), (-on_p).clip(0)
    return dual
