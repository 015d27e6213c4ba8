"""The AC power flow of a tree, by compiled backward and forward sweeps of the DistFlow equations.

With u = tap * v[parent] the voltage behind the tap, line n obeys

    P = demand_p + g v + (sum of its children's P) + r l
    Q = demand_q + b v + (sum of its children's Q) + x l
    v = u - 2 (r P + x Q) + (r^2 + x^2) l
    l = (P^2 + Q^2) / u
"""

import numpy as np

from sigp.balanced.network import Network
from sigp.support.compiling import compiled, in_place
from sigp.support.structs import Struct

TOLERANCE = 1e-13
MAX_SWEEPS = 500


class Flow(Struct):
    """The electrical state by bus, in per unit. `P[0]` and `Q[0]` are the substation's import."""

    demand_p: np.ndarray
    demand_q: np.ndarray
    P: np.ndarray
    Q: np.ndarray
    v: np.ndarray
    l: np.ndarray
    u: np.ndarray  # scratch
    drop: np.ndarray  # scratch


def empty_flow(network: Network) -> Flow:
    """Room for one power flow."""
    return Flow(*np.zeros((8, len(network.parent))))


@in_place
def flat_start(network: Network, flow: Flow) -> None:
    """No current, and the source's voltage everywhere. The conditions come first."""
    for n in range(len(network.parent)):
        flow.P[n], flow.Q[n], flow.v[n], flow.l[n] = 0.0, 0.0, flow.v[0], 0.0


@in_place
def set_demand(network: Network, flow: Flow, theta: np.ndarray, setpoints: np.ndarray) -> None:
    """Net demand from theta, in kW and kvar, and from setpoints in per unit."""
    set_conditions(network, flow, theta)
    for i, n in enumerate(network.inverter_bus):
        flow.demand_p[n] -= setpoints[i]
        flow.demand_q[n] -= setpoints[len(network.inverter_bus) + i]


@in_place
def set_conditions(network: Network, flow: Flow, theta: np.ndarray) -> None:
    """The demand with every inverter off, and the source's voltage."""
    loads = network.loads
    active, reactive, fixed_p, fixed_q = flow.demand_p[1:], flow.demand_q[1:], network.fixed_p[1:], network.fixed_q[1:]
    load_kvar = theta[loads:]
    for n in range(loads):
        active[n] = theta[n] / network.base_kva - fixed_p[n]
        reactive[n] = load_kvar[n] / network.base_kva - fixed_q[n]
    for k, n in enumerate(network.given_p.bus):
        flow.demand_p[n] -= theta[network.given_p.entry[k]] / network.base_kva
    for k, n in enumerate(network.given_q.bus):
        flow.demand_q[n] -= theta[network.given_q.entry[k]] / network.base_kva
    flow.v[0] = theta[network.source_entry] ** 2 if network.source_entry >= 0 else network.v0


@in_place
def sum_flows(network: Network, flow: Flow) -> None:
    """P and Q, up the tree. Only the last loop follows the tree; the others run in vector registers."""
    parent, P, Q = network.parent, flow.P, flow.Q
    for k in range(len(parent)):
        P[k] = flow.demand_p[k] + network.g[k] * flow.v[k] + network.r[k] * flow.l[k]
    for k in range(len(parent)):
        Q[k] = flow.demand_q[k] + network.b[k] * flow.v[k] + network.x[k] * flow.l[k]
    for n in network.order[::-1]:
        P[parent[n]] += P[n]
        Q[parent[n]] += Q[n]


@in_place
def follow_flows(network: Network, flow: Flow) -> bool:
    """The v and l that go exactly with P and Q. False near the nose of a line's curve, or past it."""
    sound = True
    for n in network.order:
        P, Q, r, x, u = flow.P[n], flow.Q[n], network.r[n], network.x[n], network.tap[n] * flow.v[network.parent[n]]
        l = (P * P + Q * Q) / u
        flow.l[n], flow.v[n] = l, u - 2 * (r * P + x * Q) + (r * r + x * x) * l
        sound &= (u > 4 * (r * P + x * Q)) & (l < np.inf)
    return sound


@in_place
def sweep(network: Network, flow: Flow) -> float:
    """Sum flows up the tree, then pass voltages down. Returns the largest change; NaN on collapse."""
    parent, order, r, x = network.parent, network.order, network.r, network.x
    P, Q, v, l = flow.P, flow.Q, flow.v, flow.l
    sum_flows(network, flow)
    u, drop = flow.u, flow.drop
    for k in range(len(parent)):
        drop[k] = 2 * (r[k] * P[k] + x[k] * Q[k]) - (r[k] ** 2 + x[k] ** 2) * l[k]
    moved = 0.0
    for n in order:
        u[n] = network.tap[n] * v[parent[n]]
        voltage = u[n] - drop[n]
        moved, v[n] = max(moved, abs(voltage - v[n])), voltage
    change = collapsed = 0.0
    P, Q, v, l, u = P[1:], Q[1:], v[1:], l[1:], u[1:]
    for k in range(len(order)):
        current = (P[k] ** 2 + Q[k] ** 2) / u[k]
        change, collapsed, l[k] = change + (current - l[k]) ** 2, collapsed + (not v[k] > 0), current
    return (
        np.nan
        if collapsed or not change < np.inf
        else max(moved, np.sqrt(change) / (1 + flow.P[0] ** 2 + flow.Q[0] ** 2))
    )


@in_place
def converge(network: Network, flow: Flow, tolerance: float) -> bool:
    """Sweep from the present state until it stands still. False where there is no power flow."""
    for _ in range(MAX_SWEEPS):
        change = sweep(network, flow)
        if not change > tolerance:
            return change <= tolerance
    return False


@in_place
def losses(network: Network, flow: Flow) -> float:
    """In lines and shunts."""
    total = 0.0
    for n in range(len(network.parent)):
        total += network.r[n] * flow.l[n] + network.g[n] * flow.v[n]
    return total


@compiled
def solve_many(network: Network, flow: Flow, theta: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
    """P, Q, v and l of each instant, shape (4, S, buses); NaN where there is no power flow."""
    states = np.full((4, len(theta), len(network.parent)), np.nan)
    for s in range(len(theta)):
        set_demand(network, flow, theta[s], setpoints[s])
        flat_start(network, flow)
        if converge(network, flow, TOLERANCE):
            for n in range(len(network.parent)):
                states[0, s, n], states[1, s, n] = flow.P[n], flow.Q[n]
                states[2, s, n], states[3, s, n] = flow.v[n], flow.l[n]
    return states
