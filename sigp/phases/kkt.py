"""A circuit's Newton step, on the pattern of its admittance matrix.

Each node has four real unknowns: the change of its voltage, and of m = -conj(dual). With F the node equations, the
Lagrangian is f + <m, F>, and the matrix is

    [ H  J' ]
    [ J  0  ]  -  A' C A

J is F's Jacobian, and H the Lagrangian's Hessian with the limits' weights. The inverters are eliminated: A gives the
change of their prices, and C their answer to that. The flow and the duals are solved before each step, so the right
side holds only what the limits and the inverters want changed.

A real 2 by 2 block is written as the pair (h, k) of the map x -> h x + k conj(x).
"""

import numpy as np

from sigp.numerics.blocks import (
    BLOCK,
    add_map,
    dot_four,
    factorize,
    four,
    put_four,
    substitute,
    substitute_and_refine,
    subtract_rows,
)
from sigp.numerics.vectors import add_multiple, clear, copy
from sigp.phases.flow.laws import ACTIVE, REACTIVE, factor, slope
from sigp.phases.flow.sparse import Pattern, Rows, link_between
from sigp.phases.flow.sweeps import squared
from sigp.phases.state import State
from sigp.solver.algebra import times
from sigp.solver.newton import comply
from sigp.solver.problem import IMPORT, LOSSES, Problem, loss_weight
from sigp.support.compiling import in_place, inlined

_MOST_DAMPING = 1e5
_POLISHING = 1e-10  # an accuracy that the factors alone do not give


@in_place
def import_weight(problem: Problem) -> float:
    """In the Lagrangian. The losses are the import less the ports' power, and the export is minus the import."""
    constraints, weight = problem.constraints, loss_weight(problem)
    for j in range(constraints.edges, constraints.count[0]):
        weight -= constraints.dual[j] * (constraints.row[j] == len(problem.quantities.value) - 1)
    return weight


@inlined
def port_weight(problem: Problem) -> float:
    """Minus the objective's slope in the power that the ports draw: t of `duals`."""
    return problem.objective[LOSSES] + problem.by_losses * problem.objective[IMPORT]


@in_place
def factor_kkt(state: State, problem: Problem, least: float) -> None:
    """With as much of the losses' Hessian added as makes the step go to a minimum, and at least this much.

    With none asked for, they are for a response, which needs the prices of loads and generators too.
    """
    devices = state.network.devices
    for d in range(devices.first_inverter, devices.first_generator) if least else range(len(devices.port)):
        fill_price_rows(state, d, port_weight(problem))
    damping = least
    while True:
        _fill_network(state, damping)
        _add_ports(state, port_weight(problem))
        _add_limits(state, problem)
        _add_inverters(state, problem)
        copy(state.blocks[: len(state.matrix)], state.matrix)
        lacking = factorize(state.network.pattern, state.blocks, state.pinned, state.scratch)
        if lacking <= 0 or not 0 < damping < _MOST_DAMPING:
            break
        damping = max(max(6 * damping, state.damping[0] / 3), 1e-3 * loss_weight(problem))
    state.damping[0] = damping


@inlined
def block_of(pattern: Pattern, a: int, b: int) -> np.int64:
    """The number of the block (a, b), where a <= b."""
    return np.int64(a) if a == b else len(pattern.start) - 1 + link_between(pattern, a, b)


@in_place
def _fill_network(state: State, damping: float) -> None:
    matrix, nodes, links = state.flow.matrix, len(state.pinned), len(state.network.pattern.later)
    for n in range(nodes + links):
        forth, back = matrix[n + links * (n >= nodes)], matrix[n].conjugate()
        h = damping * (forth + back)
        put_four(state.blocks, BLOCK * n, (h.real, -h.imag, back.real, -back.imag))
        put_four(state.blocks, BLOCK * n + 4, (h.imag, h.real, back.imag, back.real))
        put_four(state.blocks, BLOCK * n + 8, (forth.real, -forth.imag, 0.0, 0.0))
        put_four(state.blocks, BLOCK * n + 12, (forth.imag, forth.real, 0.0, 0.0))


@in_place
def _add_ports(state: State, of_ports: float) -> None:
    """A port draws the current conj(S / u), and adds Re((c - t) S) to the Lagrangian; see `duals`."""
    network, flow, duals, nodes = state.network, state.flow, state.duals, len(state.pinned)
    for j in range(len(network.ports)):
        u, c, rise, per_u = flow.across[j], duals.at_port[j], duals.slope[j], duals.inverse[j]
        admittance, turned = flow.power[j] * per_u * per_u, rise * u.conjugate() * per_u
        bent = ((c - of_ports) * duals.curvature[j]).real
        current = rise.conjugate() - flow.folded[j], (turned - admittance).conjugate()
        h = complex(2 * (squared(u) * bent - of_ports * rise.real))
        k = 2 * (c * (admittance - turned)).conjugate() + 2 * bent * u * u
        a, b = min(network.ports[j, 0], network.ports[j, 1]), max(network.ports[j, 0], network.ports[j, 1])
        for part in range(0 if a == b else 3 if b < nodes else 1):
            at = BLOCK * (np.int64(a) if part == 0 else np.int64(b) if part == 1 else block_of(network.pattern, a, b))
            sign = -1.0 if part == 2 else 1.0
            add_map(state.blocks, at, sign * h, sign * k)
            add_map(state.blocks, at + 8, sign * current[0], sign * current[1])
            add_map(state.blocks, at + 2, sign * current[0].conjugate(), sign * current[1])


@inlined
def gauge_slope(state: State, r: int) -> complex:
    """Quantity r changes by the real part of this times its row's change."""
    return 1 + 0j if r == len(state.phasors) - 1 else 2 * state.phasors[r].conjugate()


@in_place
def _add_limits(state: State, problem: Problem) -> None:
    constraints, source, weight = problem.constraints, state.network.source, complex(import_weight(problem))
    for r in range(len(source.start) - 1):
        _add_product(state, source, r, r ^ 1, weight, 0j)
    for j in range(constraints.edges, constraints.count[0]):
        r, half = constraints.row[j], 0.5 * constraints.weight[j]
        rise, own = gauge_slope(state, r), 2 * constraints.sign[j] * constraints.dual[j] * (r < len(state.phasors) - 1)
        _add_product(state, state.gauges.rows, r, r, complex(own + half * squared(rise)), half * rise * rise)


@in_place
def _add_product(state: State, rows: Rows, one: int, other: int, h: complex, k: complex) -> None:
    """Add to H the map x -> conj(row one) (h y + conj(k y)), where y is row `other` times x."""
    for m in range(rows.start[one], rows.start[one + 1]):
        for n in range(rows.start[other], rows.start[other + 1]):
            if rows.column[m] <= rows.column[n] < len(state.pinned):
                at, left = BLOCK * block_of(state.network.pattern, rows.column[m], rows.column[n]), rows.value[m]
                add_map(state.blocks, at, h * left.conjugate() * rows.value[n], (k * left * rows.value[n]).conjugate())


@in_place
def fill_price_rows(state: State, d: int, of_ports: float) -> None:
    """Device port d's prices are share Re(f (c - t)), where f is the law's active value, or j times its reactive."""
    devices, laws, j = state.network.devices, state.network.laws, state.network.devices.port[d]
    u, c, per_u, row = state.flow.across[j], state.duals.at_port[j], state.duals.inverse[j], state.flow.piece[d]
    m = np.sqrt(squared(u)) * devices.per_rated[d] + 1e-30
    for at, curve, share in ((8 * d, ACTIVE, complex(devices.share[d])), (8 * d + 4, REACTIVE, 1j * devices.share[d])):
        by_dual = share * factor(laws, row, curve, m) * per_u
        rise = (share * (c - of_ports)).real * slope(laws, row, curve, m) * devices.per_rated[d] ** 2 / m
        by_voltage = rise * u.conjugate() - c * by_dual
        put_four(state.price_rows, at, (by_voltage.real, -by_voltage.imag, by_dual.real, -by_dual.imag))


@in_place
def _add_inverters(state: State, problem: Problem) -> None:
    ports, port, inverters, rows = state.network.ports, state.network.devices.port, problem.inverters, state.price_rows
    for i in range(len(inverters.p)):
        compliance = inverters.compliance[i, 0], inverters.compliance[i, 1], inverters.compliance[i, 2]
        ends = range(2 * state.first_port[i], 2 * state.first_port[i + 1])
        for one in ends:
            for other in ends:
                a, b = ports[port[one // 2], one % 2], ports[port[other // 2], other % 2]
                if a <= b < len(state.pinned):
                    at, first = BLOCK * block_of(state.network.pattern, a, b), 8 * (one // 2)
                    unit = inverters.unit[i] * (1 - 2 * ((one + other) % 2))
                    for m in range(4):
                        weights = times(compliance, unit * rows[first + m], unit * rows[first + 4 + m])
                        subtract_rows(state.blocks, at + 4 * m, weights, rows, 8 * (other // 2))


def solve_step(state: State, problem: Problem, whole: float) -> None:
    """See `equations.solve_step`."""
    constraints, inverters, rows, step = problem.constraints, problem.inverters, state.gauges.rows, state.step
    ports, port = state.network.ports, state.network.devices.port
    clear(step)
    for n in range(0 if whole else len(state.cost)):
        step[4 * n], step[4 * n + 1] = -state.cost[n].real, state.cost[n].imag
    for j in range(constraints.edges, constraints.count[0]):
        r = constraints.row[j]
        rise = constraints.sign[j] * (constraints.intercept[j] - whole * constraints.dual[j]) * gauge_slope(state, r)
        for entry in range(rows.start[r], rows.start[r + 1]):
            step[4 * rows.column[entry]] -= (rise * rows.value[entry]).real
            step[4 * rows.column[entry] + 1] += (rise * rows.value[entry]).imag
    for i in range(len(inverters.p)):
        p, q = comply(problem, i, whole * inverters.price_p[i], whole * inverters.price_q[i])
        for d in range(state.first_port[i], state.first_port[i + 1]):
            for end, unit in ((ports[port[d], 0], -inverters.unit[i]), (ports[port[d], 1], inverters.unit[i])):
                subtract_rows(step, 4 * np.int64(end), (unit * p, unit * q), state.price_rows, 8 * d)
    if len(state.matrix) and problem.accuracy[0] < _POLISHING:
        refined = substitute_and_refine(state.network.pattern, state.blocks, state.matrix, step, state.residuals)
        add_multiple(0.0 if refined or whole else np.nan, step, step)  # a rough step may do, but no rough derivative
    else:
        substitute(state.network.pattern, state.blocks, step)
    clear(step[4 * len(state.pinned) :])

    for j in range(constraints.edges, constraints.count[0]):
        r, change = constraints.row[j], 0j
        for entry in range(rows.start[r], rows.start[r + 1]):
            change += rows.value[entry] * complex(step[4 * rows.column[entry]], step[4 * rows.column[entry] + 1])
        constraints.change[j] = constraints.sign[j] * (gauge_slope(state, r) * change).real
    for i in range(len(inverters.p)):
        p = q = 0.0
        for d in range(state.first_port[i], state.first_port[i + 1]):
            across = step_across(state, port[d])
            p += dot_four(across, four(state.price_rows, 8 * d, 1))
            q += dot_four(across, four(state.price_rows, 8 * d + 4, 1))
        inverters.step_p[i], inverters.step_q[i] = whole * inverters.price_p[i] + p, whole * inverters.price_q[i] + q


@inlined
def step_across(state: State, j: int) -> tuple[float, float, float, float]:
    """The step at one end of port j, less that at the other."""
    a = four(state.step, 4 * np.int64(state.network.ports[j, 0]), 1)
    b = four(state.step, 4 * np.int64(state.network.ports[j, 1]), 1)
    return a[0] - b[0], a[1] - b[1], a[2] - b[2], a[3] - b[3]
