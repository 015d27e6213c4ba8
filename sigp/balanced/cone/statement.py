"""The DistFlow second-order cone program, and its linearization. This is the one place that states them."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from sigp.balanced.layout import Layout
from sigp.balanced.limits import Bounds
from sigp.balanced.network import Given, Network
from sigp.grid.conditions import split_theta


class Statement(NamedTuple):
    """The problem, and its constraints by name: equalities, then inequalities, then cones."""

    problem: cp.Problem
    constraints: dict[str, cp.Constraint]


def state_opf(
    network: Network,
    bounds: Bounds,
    layout: Layout,
    flow_size: np.ndarray,
    x: cp.Expression,
    theta: cp.Expression,
) -> Statement:
    """Minimize the substation's import over x, given theta. Both are in per unit.

    Args:
        network: The feeder.
        bounds: Its limits. Where they leave the source's voltage room, that is a decision.
        layout: The parts of x.
        flow_size: Each line's typical flow. It leaves the cones as they are, and balances their numbers.
        x: The unknowns.
        theta: The conditions, from `network.in_per_unit`.
    """
    lines = len(network.order)
    p, q, P, Q, l, v = (x[part] for part in layout)
    load_p, load_q, pv = split_theta(theta, network.solar)
    r, xl, g, b = (values[1:] for values in (network.r, network.x, network.g, network.b))

    children, inverters = _gather(network.parent[1:], lines), _gather(network.inverter_bus, lines)
    loads, times = _gather(np.arange(1, network.loads + 1), lines), cp.multiply
    load_p = loads @ load_p - _generation(network.fixed_p, network.given_p, theta)
    load_q = loads @ load_q - _generation(network.fixed_q, network.given_q, theta)
    v0 = theta[network.source_entry] if network.source_entry >= 0 else network.v0
    u = times(network.tap[1:], v[network.parent[1:].astype(int)])  # the parent's voltage, behind the tap
    free = bounds.low[0] < bounds.high[0]
    banded, rows = slice(0 if free else 1, None), bounds.rows
    on_lines = rows.matrix(network)[:, np.delete(np.arange(4 * lines + 4), (lines + 1) * np.arange(3))]
    state, currents = x[layout.P.start : layout.v.stop], slice(len(rows.most) - bounds.capped)

    constraints = {
        "balance_p": load_p + times(g, v[1:]) + children @ P + times(r, l) == P + inverters @ p,
        "balance_q": load_q + times(b, v[1:]) + children @ Q + times(xl, l) == Q + inverters @ q,
        "voltage_drop": v[1:] == u - 2 * (times(r, P) + times(xl, Q)) + times(r**2 + xl**2, l),
        "substation": None if free else v[0] == v0,
        "v_min": bounds.low[banded] <= v[banded],
        "v_max": v[banded] <= bounds.high[banded],
        "current": on_lines[currents] @ state <= rows.most[currents] if currents.stop else None,
        "export": on_lines[-1:] @ state <= rows.most[-1] if bounds.capped else None,
        "p_min": p >= (pv if network.capability.must_run else 0),
        "p_max": p <= pv,
        "edges": _edges(network, p, q),
        "line": _product_cone(P, Q, times(flow_size, u), times(1 / flow_size, l)),
        "rating": cp.SOC(network.capability.rating, cp.vstack([p, q])),
    }
    present = {name: constraint for name, constraint in constraints.items() if constraint is not None}
    import_less_load = r @ l + network.g @ v - cp.sum(p)
    objective = cp.Minimize(import_less_load)
    return Statement(cp.Problem(objective, list(present.values())), present)


def state_linearized(
    network: Network, bounds: Bounds, layout: Layout, x: cp.Expression, theta: cp.Expression
) -> Statement:
    """The paper's linearized OPF, but for the quadratic losses in its objective.

    It is the OPF with no current in the line equations, no current limit, and a 32-gon around each rating.
    """
    exact = state_opf(network, bounds, layout, np.ones(len(network.order)), x, theta)
    kept = {name: it for name, it in exact.constraints.items() if name not in ("current", "line", "rating")}
    angles = np.arange(32) * np.pi / 16
    sides = np.column_stack([np.cos(angles), np.sin(angles)]) @ cp.vstack([x[layout.p], x[layout.q]])
    constraints = {
        "lossless": x[layout.l] == 0,
        **kept,
        "polygon": sides <= np.tile(network.capability.rating, (32, 1)),
    }
    return Statement(cp.Problem(exact.problem.objective, list(constraints.values())), constraints)


def _generation(fixed: np.ndarray, given: Given, theta: cp.Expression) -> cp.Expression | np.ndarray:
    """By bus, the source left out."""
    return fixed[1:] + _gather(given.bus, len(fixed) - 1) @ theta[given.entry] if len(given.bus) else fixed[1:]


def _edges(network: Network, p: cp.Expression, q: cp.Expression) -> cp.Constraint | None:
    """What the inverters' owners state."""
    edges = network.capability.edges()
    if not len(edges.owner):
        return None
    return cp.multiply(edges.along_p, p[edges.owner]) + cp.multiply(edges.along_q, q[edges.owner]) <= edges.most


def _product_cone(P: cp.Expression, Q: cp.Expression, u: cp.Expression, l: cp.Expression) -> cp.Constraint:
    """P^2 + Q^2 <= u l."""
    return cp.SOC(u + l, cp.vstack([2 * P, 2 * Q, u - l]))


def _gather(bus: np.ndarray, lines: int) -> csr_array:
    """The matrix that adds each entry of a vector to its bus, the substation left out."""
    entries = len(bus)
    return csr_array((np.ones(entries), (bus, np.arange(entries))), shape=(lines + 1, entries))[1:]
