"""A balanced feeder's answers to `equations`. Its Jacobian is factored by one elimination from the leaves.

Let d be the change of what bus n and all below it draw, as P + jQ, and a . b = Re(conj(a) b). Its line has

    dl = by_demand . d + by_parent dv[parent]
    dv = (tap - |z|^2 by_parent) dv[parent] - (2 z + |z|^2 by_demand) . d

and passes d + z dl up. Below the line, d = stiffness dv + offset, where only the offset depends on the right side.
"""

import numpy as np

from sigp.balanced.duals import Duals, converge_duals, empty_duals, reset_duals
from sigp.balanced.limits import Rows, add_row_dual, line_rows, weigh
from sigp.balanced.network import Network, per_unit
from sigp.balanced.sweeps import Flow, converge, empty_flow, flat_start, losses, set_conditions
from sigp.curves import equations
from sigp.curves.equations import EXPORT, IMPORT, LOSSES, TOTALS
from sigp.grid.feeder import Feeder
from sigp.numerics.vectors import clear, copy
from sigp.solver.problem import FULL_CURRENT
from sigp.support.compiling import inlined
from sigp.support.structs import Struct


class Tree(Struct):
    """Vectors are by bus.

    Attributes:
        network: Its lines.
        flow: The present one.
        duals: Its duals.
        watched: The buses whose voltages are outputs.
        rows: The currents that are.
        injected: The setpoints that the flow's demand has in it.
        stiffness: Of the bus and all below it.
        by_demand: Of its line.
        by_offset: dv = carried dv[parent] + by_offset . offset.
        carried: See there.
        offset: Scratch.
        change: Scratch.
        state_size: v and l.
    """

    network: Network
    flow: Flow
    duals: Duals
    watched: np.ndarray
    rows: Rows
    injected: np.ndarray
    stiffness: np.ndarray
    by_demand: np.ndarray
    by_offset: np.ndarray
    carried: np.ndarray
    offset: np.ndarray
    change: np.ndarray
    state_size: int


def build_tree(feeder: Feeder, watched: np.ndarray, *, currents: bool) -> tuple[Tree, np.ndarray]:
    """One for each thread, and the branch of each current. `watched` are positions among the feeder's voltages."""
    network = per_unit(feeder)
    rows = line_rows(feeder, network)
    if not currents:
        rows = Rows(rows.line[:0], 0 * rows.first, rows.weights[:0], rows.most[:0], rows.scale[:0])
    buses, injected = len(network.parent), np.zeros(len(feeder.setpoint_names))
    phasors = {name: np.zeros(buses, complex) for name in ("stiffness", "by_demand", "by_offset", "offset")}
    parts = {"network": network, "flow": empty_flow(network), "duals": empty_duals(network), **phasors}
    watched = np.where(watched == 0, network.substation, watched)
    return Tree.zeros(buses, watched=watched, rows=rows, injected=injected, state_size=2 * buses, **parts), rows.line


@inlined
def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


@equations.start.answer(Tree)
def _start(tree: Tree, theta: np.ndarray, state: np.ndarray) -> None:
    flow, buses = tree.flow, len(tree.change)
    set_conditions(tree.network, flow, theta)
    clear(tree.injected)
    flat_start(tree.network, flow)
    if state[0] == state[0]:
        copy(state[1:buses], flow.v[1:])
        copy(state[buses:], flow.l)


@equations.solve_flow.answer(Tree)
def _solve_flow(tree: Tree, setpoints: np.ndarray, tolerance: float, hold_jumps: bool, readings: np.ndarray) -> bool:
    network, flow, count = tree.network, tree.flow, len(readings)
    for value in setpoints:
        if not abs(value) < np.inf:  # it would stay in the demand
            return False
    for i, n in enumerate(network.inverter_bus):
        flow.demand_p[n] -= setpoints[i] - tree.injected[i]
        flow.demand_q[n] -= setpoints[count + i] - tree.injected[count + i]
    copy(setpoints, tree.injected)
    sound = converge(network, flow, tolerance)
    if not sound:
        flat_start(network, flow)
    for i, n in enumerate(network.inverter_bus):
        readings[i] = np.sqrt(flow.v[n])
    return sound


@inlined
def _loading(tree: Tree, k: int) -> float:
    flow, n = tree.flow, tree.rows.line[k]
    squared = weigh(tree.rows, k, flow.P[n], flow.Q[n], flow.l[n], flow.v[tree.network.parent[n]], flow.v[n])
    return np.sqrt(max(squared / FULL_CURRENT, 1e-30))


@equations.read_outputs.answer(Tree)
def _read_outputs(tree: Tree, outputs: np.ndarray, state: np.ndarray) -> None:
    flow, substation = tree.flow, tree.network.substation
    outputs[IMPORT], outputs[LOSSES] = flow.P[0], losses(tree.network, flow)
    outputs[EXPORT] = tree.network.r[substation] * flow.l[substation] - flow.P[0]
    for k, n in enumerate(tree.watched):
        outputs[TOTALS + k] = np.sqrt(flow.v[n])
    for k in range(len(tree.rows.line)):
        outputs[TOTALS + len(tree.watched) + k] = _loading(tree, k)
    copy(flow.v, state)
    copy(flow.l, state[len(flow.v) :])


@equations.factor.answer(Tree)
def _factor(tree: Tree, slopes: np.ndarray) -> None:
    network, flow, stiffness, count = tree.network, tree.flow, tree.stiffness, len(slopes) // 2
    for n in range(len(stiffness)):
        stiffness[n] = complex(network.g[n], network.b[n])
    for i, n in enumerate(network.inverter_bus):
        stiffness[n] -= complex(slopes[i], slopes[count + i]) * (0.5 / np.sqrt(flow.v[n]))
    for n in network.order[::-1]:
        z, power, tap = complex(network.r[n], network.x[n]), complex(flow.P[n], flow.Q[n]), network.tap[n]
        pivot = 1 / (tap * flow.v[network.parent[n]] - 2 * _dot(z, power))
        by_demand, by_parent = 2 * pivot * power, -pivot * tap * flow.l[n]
        drop = 2 * z + _dot(z, z) * by_demand
        closed = 1 / (1 + _dot(drop, stiffness[n]))
        tree.by_demand[n], tree.by_offset[n] = by_demand, -closed * drop
        tree.carried[n] = closed * (tap - _dot(z, z) * by_parent)
        drawn = stiffness[n] * tree.carried[n]
        stiffness[network.parent[n]] += drawn + z * (_dot(by_demand, drawn) + by_parent)


@equations.tangent.answer(Tree)
def _tangent(tree: Tree, setpoints: np.ndarray, readings: np.ndarray) -> None:
    network, offset, change = tree.network, tree.offset, tree.change
    clear(offset)
    for i, n in enumerate(network.inverter_bus):
        offset[n] = -complex(setpoints[i], setpoints[len(readings) + i])
    change[0] = 0.0
    for n in network.order[::-1]:
        change[n] = _dot(tree.by_offset[n], offset[n])
        drawn = offset[n] + tree.stiffness[n] * change[n]
        offset[network.parent[n]] += drawn + complex(network.r[n], network.x[n]) * _dot(tree.by_demand[n], drawn)
    for n in network.order:
        change[n] += tree.carried[n] * change[network.parent[n]]
    for i, n in enumerate(network.inverter_bus):
        readings[i] = change[n] * 0.5 / np.sqrt(tree.flow.v[n])


@equations.cotangent.answer(Tree)
def _cotangent(tree: Tree, readings: np.ndarray, setpoints: np.ndarray) -> None:
    network, offset, change = tree.network, tree.offset, tree.change
    clear(change)
    for i, n in enumerate(network.inverter_bus):
        change[n] = readings[i] * 0.5 / np.sqrt(tree.flow.v[n])
    for n in network.order[::-1]:
        change[network.parent[n]] += tree.carried[n] * change[n]
    offset[0] = 0
    for n in network.order:
        above = offset[network.parent[n]]
        drawn = above + tree.by_demand[n] * _dot(complex(network.r[n], network.x[n]), above)
        offset[n] = drawn + tree.by_offset[n] * (change[n] + _dot(tree.stiffness[n], drawn))
    for i, n in enumerate(network.inverter_bus):
        setpoints[i], setpoints[len(readings) + i] = -offset[n].real, -offset[n].imag


@equations.solve_duals.answer(Tree)
def _solve_duals(
    tree: Tree, of_outputs: np.ndarray, of_readings: np.ndarray, afresh: bool, tolerance: float, gradient: np.ndarray
) -> bool:
    network, flow, duals = tree.network, tree.flow, tree.duals
    if afresh:
        reset_duals(network, duals, of_outputs[IMPORT] - of_outputs[EXPORT])
    for n in range(len(network.parent)):
        duals.on_voltage[n], duals.on_current[n] = of_outputs[LOSSES] * network.g[n], of_outputs[LOSSES] * network.r[n]
        duals.on_active[n] = duals.on_reactive[n] = 0.0
    duals.on_current[network.substation] += of_outputs[EXPORT] * network.r[network.substation]
    for k in range(len(tree.rows.line)):
        weight = of_outputs[TOTALS + len(tree.watched) + k] / (2 * FULL_CURRENT * _loading(tree, k))
        add_row_dual(network, tree.rows, k, weight, duals)
    for k, n in enumerate(tree.watched):
        duals.on_voltage[n] += of_outputs[TOTALS + k] * 0.5 / np.sqrt(flow.v[n])
    for i, n in enumerate(network.inverter_bus):
        duals.on_voltage[n] += of_readings[i] * 0.5 / np.sqrt(flow.v[n])
    change = converge_duals(network, flow, duals, tolerance)
    for i, n in enumerate(network.inverter_bus):
        gradient[i], gradient[len(of_readings) + i] = -duals.alpha[n], -duals.beta[n]
    return change == change


@equations.add_theta_gradient.answer(Tree)
def _add_theta_gradient(tree: Tree, of_outputs: np.ndarray, theta: np.ndarray, gradient: np.ndarray) -> None:
    network, duals = tree.network, tree.duals
    for prices, given, first in ((duals.alpha, network.given_p, 0), (duals.beta, network.given_q, network.loads)):
        for n in range(network.loads):
            gradient[first + n] += prices[n + 1] / network.base_kva
        for k, n in enumerate(given.bus):
            gradient[given.entry[k]] -= prices[n] / network.base_kva
    if network.source_entry >= 0:
        gradient[network.source_entry] += 2 * theta[network.source_entry] * duals.eta[0]
