"""The duals of the node equations, by the power flow's sweeps transposed.

Let f be a real function of the voltages, with df = Re(seed . dV), less t times the power that the ports draw. The
Lagrangian f - Re(dual . (Y V + B i - norton)) is stationary in V when

    Y' dual = seed + B (2 Re((c - t) S') conj(u) - c S / u),    c = -conj(B' dual) / u

where u is a port's voltage, S its power, and S' the derivative of that in |u|^2. Then c - t = alpha - j beta holds the
prices of demand at each port: df = alpha dP + beta dQ.
"""

import numpy as np

from sigp.numerics.vectors import copy
from sigp.phases.flow.laws import ACTIVE, REACTIVE, bend, slope
from sigp.phases.flow.network import Network
from sigp.phases.flow.sparse import substitute
from sigp.phases.flow.sweeps import DEAD, MAX_SWEEPS, Flow, squared
from sigp.support.compiling import in_place
from sigp.support.structs import Struct


class Duals(Struct):
    """With what they need of a power flow.

    Attributes:
        seed: By node.
        at_node: The duals.
        at_port: c.
        inverse: 1 / u, by port.
        slope: S', by port.
        curvature: S'', by port.
    """

    seed: np.ndarray
    at_node: np.ndarray
    at_port: np.ndarray
    inverse: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def empty_duals(network: Network) -> Duals:
    """Room for one set."""
    return Duals(*np.zeros((2, len(network.norton)), complex), *np.zeros((4, len(network.ports)), complex))


@in_place
def linearize_ports(network: Network, flow: Flow, duals: Duals) -> None:
    """Fill `inverse`, `slope` and `curvature`."""
    devices, laws = network.devices, network.laws
    for j in range(len(network.ports)):
        size = squared(flow.across[j])
        duals.inverse[j] = flow.across[j].conjugate() * (1 / size if size > DEAD else 0.0)
        duals.slope[j] = duals.curvature[j] = 0
    for d in range(len(devices.port)):
        m = np.sqrt(max(squared(flow.across[devices.port[d]]), DEAD)) * devices.per_rated[d]
        row, rated = flow.piece[d], flow.rated[d]
        first = complex(rated.real * slope(laws, row, ACTIVE, m), rated.imag * slope(laws, row, REACTIVE, m))
        second = complex(rated.real * bend(laws, row, ACTIVE, m), rated.imag * bend(laws, row, REACTIVE, m))
        add_derivatives(network, duals, d, m, first, second)


@in_place
def add_derivatives(network: Network, duals: Duals, d: int, m: float, first: complex, second: complex) -> None:
    """Add to its port those of device port d's power, given in its voltage over the rated one."""
    j, per_m = network.devices.port[d], 1 / m
    rate = 0.5 * network.devices.per_rated[d] ** 2 * per_m
    duals.slope[j] += first * rate
    duals.curvature[j] += (second - first * per_m) * (rate * rate)


@in_place
def converge_duals(network: Network, flow: Flow, duals: Duals, of_ports: float, tolerance: float) -> float:
    """Sweep from the present `at_port` until it stands still. `of_ports` is t. Returns the last change, or NaN."""
    ports, dual, at_port, last = network.ports, duals.at_node, duals.at_port, np.inf
    for _ in range(MAX_SWEEPS):
        copy(duals.seed, dual)
        for j in range(len(ports)):
            c, u = at_port[j], flow.across[j]
            added = 2 * ((c - of_ports) * duals.slope[j]).real * u.conjugate() - c * flow.power[j] * duals.inverse[j]
            added -= flow.folded[j] * (c * u).conjugate()
            dual[ports[j, 0]] += added
            dual[ports[j, 1]] -= added
        substitute(network.pattern, flow.lu, dual, True)
        change, total = 0.0, 0.0
        for j in range(len(ports)):
            c = (dual[ports[j, 1]] - dual[ports[j, 0]]).conjugate() * duals.inverse[j]
            moved = squared(c - at_port[j])
            change, total, at_port[j] = max(change, moved), total + moved, c
        change = np.sqrt(change) if total < np.inf else np.nan
        if not change > tolerance or last <= change < 1e-7:
            return change
        last = change
    return np.nan
