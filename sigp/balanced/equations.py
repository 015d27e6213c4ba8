"""A feeder's answers to `solver.equations`. Its flow converges with the setpoints, and is swept only for a verdict."""

import numpy as np

from sigp.balanced import riccati, sweeps
from sigp.balanced.certificate import concavity
from sigp.balanced.duals import converge_duals, empty_duals, reset_duals
from sigp.balanced.factors import RESIDUAL, WIDTH, get
from sigp.balanced.limits import Bounds, add_row_dual, list_limits, weigh
from sigp.balanced.network import Network
from sigp.balanced.riccati import Tree, loss_price
from sigp.balanced.ties import tie_break
from sigp.grid.feeder import Feeder
from sigp.numerics.vectors import add_multiple, copy
from sigp.solver import equations
from sigp.solver.problem import IMPORT, LOSSES, TIE_COST, Problem, pose
from sigp.solver.stepping import Solver
from sigp.support.compiling import in_place

equations.factor.answer(Tree)(riccati.factor)
equations.solve_step.answer(Tree)(riccati.solve_step)


def tree_solver(
    feeder: Feeder,
    network: Network,
    bounds: Bounds,
    gap_share: float,
    in_service: np.ndarray | float,
    *,
    exact: bool = False,
) -> Solver:
    """A new one, for one thread."""
    (slope, curvature), limited = tie_break(network, bounds), list_limits(feeder, network, bounds)
    tree = Tree.zeros(
        len(bounds.rows.line) + 1,
        network=network,
        bounds=bounds,
        flow=sweeps.empty_flow(network),
        duals=empty_duals(network),
        change=sweeps.empty_flow(network),
        aimed=empty_duals(network),
        factors=np.zeros(WIDTH * len(network.parent)),
        cost=np.zeros(6 * len(network.order) + 1),
        tie_cost=slope / TIE_COST,
        demand=np.zeros(2 * len(curvature)),
    )
    problem = pose(feeder, limited, curvature, gap_share, in_service, exact=exact, must_run=network.capability.must_run)
    return Solver(tree, problem, limited, feeder)


@equations.set_conditions.answer(Tree)
def _set_conditions(tree: Tree, theta: np.ndarray) -> None:
    sweeps.set_conditions(tree.network, tree.flow, theta)
    for i, n in enumerate(tree.network.inverter_bus):
        tree.demand[2 * i], tree.demand[2 * i + 1] = tree.flow.demand_p[n], tree.flow.demand_q[n]


@equations.flat_start.answer(Tree)
def _flat_start(tree: Tree, problem: Problem) -> None:
    sweeps.flat_start(tree.network, tree.flow)
    reset_duals(tree.network, tree.duals, problem.objective[IMPORT])


@in_place
def _inject(tree: Tree, injection: np.ndarray) -> None:
    reactive = injection[len(tree.network.inverter_bus) :]
    for i, n in enumerate(tree.network.inverter_bus):
        tree.flow.demand_p[n] = tree.demand[2 * i] - injection[i]
        tree.flow.demand_q[n] = tree.demand[2 * i + 1] - reactive[i]


@in_place
def _measure(tree: Tree, problem: Problem) -> None:
    network, flow, rows = tree.network, tree.flow, tree.bounds.rows
    copy(flow.v, problem.quantities.value)
    on_lines = problem.quantities.value[len(flow.v) :]
    for k, n in enumerate(rows.line):
        on_lines[k] = weigh(rows, k, flow.P[n], flow.Q[n], flow.l[n], flow.v[network.parent[n]], flow.v[n])
    problem.totals[IMPORT], problem.totals[LOSSES] = flow.P[0], sweeps.losses(network, flow)


@equations.solve_flow.answer(Tree)
def _solve_flow(tree: Tree, problem: Problem, tolerance: float) -> bool:
    _inject(tree, problem.inverters.injection)
    sound = sweeps.converge(tree.network, tree.flow, tolerance)
    _measure(tree, problem)
    return sound


@equations.advance.answer(Tree)
def _advance(tree: Tree, problem: Problem, reach: float, dual_reach: float) -> bool:
    flow, duals, aimed = tree.flow, tree.duals, tree.aimed
    _inject(tree, problem.inverters.injection)
    if reach:
        add_multiple(reach, tree.change.P, flow.P)
        add_multiple(reach, tree.change.Q, flow.Q)
        pairs = (duals.alpha, aimed.alpha), (duals.beta, aimed.beta), (duals.eta, aimed.eta), (duals.nu, aimed.nu)
        for now, then in pairs:
            for n in range(len(now)):
                now[n] += dual_reach * (then[n] - now[n])
    else:
        sweeps.sum_flows(tree.network, flow)  # one sweep is cheap, and saves most second steps
    sound = sweeps.follow_flows(tree.network, flow)
    _measure(tree, problem)
    return sound


@equations.solve_duals.answer(Tree)
def _solve_duals(tree: Tree, problem: Problem, tolerance: float) -> float:
    network, duals, rows, constraints = tree.network, tree.duals, tree.bounds.rows, problem.constraints
    buses, duals.alpha[0] = len(network.parent), problem.objective[IMPORT]
    for n in range(buses):
        duals.on_voltage[n] = duals.on_active[n] = duals.on_reactive[n] = 0.0
        duals.on_current[n] = loss_price(tree, problem, n)
    for j in range(constraints.edges, constraints.count[0]):
        k = constraints.row[j] - buses
        if k < 0:
            duals.on_voltage[constraints.row[j]] += constraints.sign[j] * constraints.dual[j]
        else:
            add_row_dual(network, rows, k, constraints.dual[j], duals)
    change = converge_duals(network, tree.flow, duals, tolerance)
    for i, n in enumerate(network.inverter_bus):
        problem.inverters.price_p[i], problem.inverters.price_q[i] = duals.alpha[n], duals.beta[n]
    return change


@equations.nonconvexity.answer(Tree)
def _nonconvexity(tree: Tree, problem: Problem, theta: np.ndarray, room: float) -> float:
    return concavity(tree.network, tree.bounds, theta, tree.flow.l, tree.duals.nu, tree.change.l)


@equations.read_response.answer(Tree)
def _read_response(tree: Tree, problem: Problem, theta: np.ndarray, slopes: np.ndarray) -> None:
    network, alpha, beta, per_kw = tree.network, tree.aimed.alpha, tree.aimed.beta, 1 / tree.network.base_kva
    for n in range(network.loads):
        slopes[n], slopes[network.loads + n] = alpha[n + 1] * per_kw, beta[n + 1] * per_kw
    for given, price in ((network.given_p, alpha), (network.given_q, beta)):
        for k, n in enumerate(given.bus):
            slopes[given.entry[k]] = -price[n] * per_kw
    if network.source_entry >= 0:
        slopes[network.source_entry] = 2 * theta[network.source_entry] * get(tree.factors, 0, RESIDUAL)[2]


@equations.guard_other_flows.answer(Tree)
def _guard_other_flows(tree: Tree, problem: Problem, tolerance: float) -> None:
    """A feeder's loads have a constant power."""


@equations.leave_branch.answer(Tree)
def _leave_branch(tree: Tree) -> bool:
    return False
