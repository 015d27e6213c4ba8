"""One Newton step on the flow and the setpoints together, by a Riccati recursion along the tree, in O(N).

The step solves a quadratic program: the line equations linearized, the Lagrangian's Hessian made convex, and each
inequality priced at `intercept + weight * change`. All that a bus feeds acts on the rest through three numbers. At
prices (alpha, beta) and a change dv of its voltage, it changes its demand and values its voltage by

    dS  = residual[:2] - compliance (alpha, beta) + by_voltage[:2] dv
    eta = residual[2]  + by_voltage[:2] . (alpha, beta) + by_voltage[2] dv

`factor` passes those matrices through each line toward the source, and `solve` does so with the residuals, and then
goes back. A line's changes are linear forms in three unknowns: dS less its part that follows dv, and dv[parent].
"""

import numpy as np

from sigp.balanced.duals import Duals
from sigp.balanced.factors import (
    BY_VOLTAGE,
    COMPLIANCE,
    COUPLING,
    DL,
    DP,
    DQ,
    DV,
    FREE,
    MOVING,
    PRICING,
    RESIDUAL,
    TRANSFER,
    add,
    get,
    put,
)
from sigp.balanced.limits import Bounds, weigh
from sigp.balanced.network import Network
from sigp.balanced.sweeps import Flow
from sigp.numerics.vectors import clear
from sigp.solver.algebra import Triple, determinant, dot, in_series, plus, square, times
from sigp.solver.newton import comply
from sigp.solver.problem import CURTAILMENT, IMPORT, LOSSES, Problem, loss_weight
from sigp.support.compiling import inlined
from sigp.support.structs import Struct

_ZERO = (0.0, 0.0, 0.0)


class Tree(Struct):
    """A feeder as the solver sees it.

    Attributes:
        network: Its lines.
        bounds: Its limits.
        flow: The present state.
        duals: Those of its equations.
        change: The flow's, by a step.
        aimed: The duals after that step.
        factors: See `factors`.
        row_weight: The step's weight of each of the bounds' rows.
        row_intercept: Its intercept.
        row_change: Its change.
        cost: On each entry of P, Q, l, v and both balances' duals, as `targets` orders them, for a response.
        tie_cost: By line, the slope in l of the losses that the objective counts.
        demand: The active and the reactive one at each inverter's bus, without that inverter.
    """

    network: Network
    bounds: Bounds
    flow: Flow
    duals: Duals
    change: Flow
    aimed: Duals
    factors: np.ndarray
    row_weight: np.ndarray
    row_intercept: np.ndarray
    row_change: np.ndarray
    cost: np.ndarray
    tie_cost: np.ndarray
    demand: np.ndarray


def factor(tree: Tree, problem: Problem, damping: float) -> None:
    """See `equations.factor`. No line curves by less than `damping` times its losses."""
    network, factors, buses = tree.network, tree.factors, len(tree.network.parent)
    constraints, compliance = problem.constraints, problem.inverters.compliance
    for n in range(buses):
        put(factors, n, COMPLIANCE, _ZERO)
        put(factors, n, BY_VOLTAGE, (network.g[n], network.b[n], 0.0))
    clear(tree.row_weight)
    for j in range(constraints.edges, constraints.count[0]):
        r = constraints.row[j]
        if r < buses:
            add(factors, r, BY_VOLTAGE, (0.0, 0.0, constraints.weight[j]))
        else:
            tree.row_weight[r - buses] += constraints.weight[j]
    for i, n in enumerate(network.inverter_bus):
        own = compliance[i, 0], compliance[i, 1], compliance[i, 2]
        put(factors, n, COMPLIANCE, plus(_ZERO, problem.inverters.unit[i], own))
    # The lines of one depth do not wait for each other, so in short loops the processor overlaps their divisions.
    for depth in range(len(network.levels) - 1, 0, -1):
        level = network.order[network.levels[depth - 1] : network.levels[depth]]
        for n in level:
            _linearize_line(tree, n)
        for n in level:
            _factor_line(tree, n, damping, loss_weight(problem))


@inlined
def _linearize_line(tree: Tree, n: int) -> None:
    network, flow, factors = tree.network, tree.flow, tree.factors
    r, x, tap, P, Q = network.r[n], network.x[n], network.tap[n], flow.P[n], flow.Q[n]
    follow_p, follow_q, _ = get(factors, n, BY_VOLTAGE)
    # First in dS and dv[parent]; then with dS's part that follows dv put in.
    dl = plus(_ZERO, 1 / (tap * flow.v[network.parent[n]] - 2 * (r * P + x * Q)), (2 * P, 2 * Q, -tap * flow.l[n]))
    dv = plus((-2 * r, -2 * x, tap), -(r * r + x * x), dl)
    dv = plus(_ZERO, 1 / (1 - dv[0] * follow_p - dv[1] * follow_q), dv)
    dl = plus(dl, dl[0] * follow_p + dl[1] * follow_q, dv)
    put(factors, n, DP, plus(plus((1.0, 0.0, 0.0), follow_p, dv), r, dl))
    put(factors, n, DQ, plus(plus((0.0, 1.0, 0.0), follow_q, dv), x, dl))
    put(factors, n, DL, dl)
    put(factors, n, DV, dv)


@inlined
def _row_form(tree: Tree, k: int, n: int) -> Triple:
    """The change of line n's row k."""
    rows, factors = tree.bounds.rows, tree.factors
    dP, dQ, dl, dv = get(factors, n, DP), get(factors, n, DQ), get(factors, n, DL), get(factors, n, DV)
    by_p, by_q = weigh(rows, k, dP[0], dQ[0], dl[0], 0.0, dv[0]), weigh(rows, k, dP[1], dQ[1], dl[1], 0.0, dv[1])
    return by_p, by_q, weigh(rows, k, dP[2], dQ[2], dl[2], 1.0, dv[2])


@inlined
def _add_square(hessian: tuple[Triple, Triple], weight: float, form: Triple) -> tuple[Triple, Triple]:
    """A line's Hessian is its 2 by 2 block, and its last row."""
    return plus(hessian[0], weight, square(form[0], form[1])), plus(hessian[1], weight * form[2], form)


@inlined
def _factor_line(tree: Tree, n: int, damping: float, weight: float) -> None:
    network, flow, factors, rows = tree.network, tree.flow, tree.factors, tree.bounds.rows
    above, dP, dQ = network.parent[n], get(factors, n, DP), get(factors, n, DQ)
    per_v, nu = 1 / flow.v[above], tree.duals.nu[n]
    curvature = 2 * max(nu, damping * max(-nu / weight, network.r[n])) * per_v / network.tap[n]
    hessian = _add_square((_ZERO, _ZERO), get(factors, n, BY_VOLTAGE)[2], get(factors, n, DV))
    hessian = _add_square(hessian, curvature, (dP[0], dP[1], dP[2] - flow.P[n] * per_v))
    hessian = _add_square(hessian, curvature, (dQ[0], dQ[1], dQ[2] - flow.Q[n] * per_v))
    for k in range(rows.first[n], rows.first[n + 1]):
        hessian = _add_square(hessian, tree.row_weight[k], _row_form(tree, k, n))

    (H, cross), C = hessian, get(factors, n, COMPLIANCE)
    pp, shared, qq = C[0] * H[0], C[1] * H[1], C[2] * H[2]
    scale = 1 / (1 + max(pp + 2 * shared + qq, 0.0) + determinant(C) * determinant(H))
    moving = in_series(C, H, scale)  # (I + C H)^-1 C
    put(factors, n, MOVING, moving)
    put(factors, n, PRICING, in_series(H, C, scale))
    # The rows of (I + C H)^-1 are (transfer[0], transfer[1]) and (transfer[2], coupling[2]).
    transfer = 1 + shared + qq, -C[0] * H[1] - C[1] * H[2], -C[1] * H[0] - C[2] * H[1]
    put(factors, n, TRANSFER, plus(_ZERO, scale, transfer))
    put(factors, n, COUPLING, (cross[0], cross[1], scale * (1 + shared + pp)))

    by_p, by_q, by_v = times(moving, dP[0], dP[1]), times(moving, dQ[0], dQ[1]), times(moving, cross[0], cross[1])
    compliance = by_p[0] * dP[0] + by_p[1] * dP[1], by_p[0] * dQ[0] + by_p[1] * dQ[1], by_q[0] * dQ[0] + by_q[1] * dQ[1]
    answer = -by_v[0], -by_v[1], 1.0
    by_voltage = dot(dP, answer), dot(dQ, answer), max(dot(cross, answer), 0.0)
    add(factors, above, COMPLIANCE, compliance)
    add(factors, above, BY_VOLTAGE, by_voltage)


@inlined
def loss_price(tree: Tree, problem: Problem, n: int) -> float:
    """The objective's slope in line n's l, beside the import's. To break ties, the lines behind a limit are enough."""
    return problem.objective[LOSSES] * (tree.network.r[n] if problem.objective[CURTAILMENT] else tree.tie_cost[n])


def solve_step(tree: Tree, problem: Problem, whole: float) -> None:
    """See `equations.solve_step`."""
    network, constraints, buses = tree.network, problem.constraints, len(tree.network.parent)
    _fill_residuals(tree, problem, whole)
    for n in network.order[::-1]:
        _reduce_line(tree, n, whole, whole * loss_price(tree, problem, n))
    tree.aimed.alpha[0] = whole * problem.objective[IMPORT]
    for n in network.order:
        _expand_line(tree, n, whole * loss_price(tree, problem, n))
    for j in range(constraints.edges, constraints.count[0]):
        r = constraints.row[j]
        constraints.change[j] = constraints.sign[j] * (tree.change.v[r] if r < buses else tree.row_change[r - buses])
    for i, n in enumerate(network.inverter_bus):
        problem.inverters.step_p[i], problem.inverters.step_q[i] = tree.aimed.alpha[n], tree.aimed.beta[n]


@inlined
def _fill_residuals(tree: Tree, problem: Problem, whole: float) -> None:
    """What each bus's balance lacks, and what its inverter would do at no price."""
    network, flow, factors, buses = tree.network, tree.flow, tree.factors, len(tree.network.parent)
    constraints, inverters = problem.constraints, problem.inverters
    for n in range(buses):
        lack_p = flow.demand_p[n] + network.g[n] * flow.v[n] + network.r[n] * flow.l[n] - flow.P[n]
        lack_q = flow.demand_q[n] + network.b[n] * flow.v[n] + network.x[n] * flow.l[n] - flow.Q[n]
        put(factors, n, RESIDUAL, (whole * lack_p, whole * lack_q, 0.0))
    for n in range(1, 0 if whole else buses):
        add(
            factors,
            n,
            RESIDUAL,
            (tree.cost[4 * buses - 4 + n], tree.cost[5 * buses - 5 + n], tree.cost[3 * buses - 3 + n]),
        )
    clear(tree.row_intercept)
    for j in range(constraints.edges, constraints.count[0]):
        r = constraints.row[j]
        if r < buses:
            add(factors, r, RESIDUAL, (0.0, 0.0, constraints.sign[j] * constraints.intercept[j]))
        else:
            tree.row_intercept[r - buses] += constraints.intercept[j]
    for i, n in enumerate(network.inverter_bus):
        p, q = comply(problem, i, 0.0, 0.0)
        add(factors, n, RESIDUAL, (-inverters.unit[i] * p, -inverters.unit[i] * q, 0.0))


@inlined
def _reduce_line(tree: Tree, n: int, whole: float, on_current: float) -> None:
    """Add the line's part to its parent's residual. Its own prices are kept in `aimed`, less the parent's part."""
    network, factors, aimed, rows = tree.network, tree.factors, tree.aimed, tree.bounds.rows
    demand_p, demand_q, dual = get(factors, n, RESIDUAL)
    transfer, coupling = get(factors, n, TRANSFER), get(factors, n, COUPLING)
    slope = plus(plus(_ZERO, dual, get(factors, n, DV)), on_current, get(factors, n, DL))
    for part in range(0 if whole else 3):
        slope = plus(slope, tree.cost[part * len(network.order) + n - 1], get(factors, n, DP + part))
    for k in range(rows.first[n], rows.first[n + 1]):
        slope = plus(slope, tree.row_intercept[k], _row_form(tree, k, n))
    back_p, back_q = times(get(factors, n, MOVING), slope[0], slope[1])
    p = transfer[0] * demand_p + transfer[1] * demand_q - back_p
    q = transfer[2] * demand_p + coupling[2] * demand_q - back_q
    alpha, beta = times(get(factors, n, PRICING), demand_p, demand_q)
    aimed.alpha[n] = alpha + transfer[0] * slope[0] + transfer[2] * slope[1]
    aimed.beta[n] = beta + transfer[1] * slope[0] + coupling[2] * slope[1]
    free = p, q, 0.0
    put(factors, n, FREE, free)
    active = whole * tree.flow.P[n] + dot(get(factors, n, DP), free)
    reactive = whole * tree.flow.Q[n] + dot(get(factors, n, DQ), free)
    add(factors, network.parent[n], RESIDUAL, (active, reactive, slope[2] + dot(coupling, free)))


@inlined
def _expand_line(tree: Tree, n: int, on_current: float) -> None:
    """From the parent's prices and change of voltage to the line's changes, and its bus's prices."""
    network, factors, rows = tree.network, tree.factors, tree.bounds.rows
    change, aimed = tree.change, tree.aimed
    above, dP, dQ = network.parent[n], get(factors, n, DP), get(factors, n, DQ)
    transfer, coupling, rise = get(factors, n, TRANSFER), get(factors, n, COUPLING), change.v[above]
    on_p, on_q, _ = plus(plus(plus(_ZERO, rise, coupling), aimed.alpha[above], dP), aimed.beta[above], dQ)
    back_p, back_q = times(get(factors, n, MOVING), on_p, on_q)
    unknowns = plus(get(factors, n, FREE), 1.0, (-back_p, -back_q, rise))
    P, Q = dot(dP, unknowns), dot(dQ, unknowns)
    l, v = dot(get(factors, n, DL), unknowns), dot(get(factors, n, DV), unknowns)
    alpha = aimed.alpha[n] + transfer[0] * on_p + transfer[2] * on_q
    beta = aimed.beta[n] + transfer[1] * on_p + coupling[2] * on_q
    eta = get(factors, n, RESIDUAL)[2] + dot(get(factors, n, BY_VOLTAGE), (alpha, beta, v))
    for k in range(rows.first[n], rows.first[n + 1]):
        tree.row_change[k] = weigh(rows, k, P, Q, l, rise, v)
        dual = (tree.row_intercept[k] + tree.row_weight[k] * tree.row_change[k]) * rows.scale[k]
        on_current, eta = on_current + dual * rows.weights[k, 2], eta + dual * rows.weights[k, 4]
    r, x = network.r[n], network.x[n]
    change.P[n], change.Q[n], change.v[n] = P, Q, v
    aimed.alpha[n], aimed.beta[n], aimed.eta[n] = alpha, beta, eta
    aimed.nu[n] = r * alpha + x * beta + (r * r + x * x) * eta + on_current
