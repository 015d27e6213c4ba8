"""The duals of the line equations, by the power flow's sweeps transposed.

The Lagrangian adds to the import: `alpha` and `beta` times each bus's active and reactive balance, `eta`
times each voltage drop, `nu` times (P^2 + Q^2) / u - l, and the duals of the limits times P, Q, v and l.
It is stationary in the state (P, Q, v, l) when

    alpha = alpha[parent] + on_active + 2 (nu P / u - r eta)
    beta  = beta[parent] + on_reactive + 2 (nu Q / u - x eta)
    nu    = r alpha + x beta + (r^2 + x^2) eta + on_current
    eta   = on_voltage + g alpha + b beta + sum over the children of tap (eta - nu l / u)

Then alpha and beta are the prices of demand at each bus, and so minus the gradient in the setpoints.
"""

import numpy as np

from sigp.balanced.network import Network
from sigp.balanced.sweeps import MAX_SWEEPS, Flow
from sigp.support.compiling import in_place
from sigp.support.structs import Struct


class Duals(Struct):
    """By bus. The first four are given; `on_voltage` is negative for a lower limit."""

    on_voltage: np.ndarray
    on_current: np.ndarray
    on_active: np.ndarray
    on_reactive: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    eta: np.ndarray
    nu: np.ndarray


def empty_duals(network: Network) -> Duals:
    """Room for one set of duals."""
    return Duals(*np.zeros((8, len(network.parent))))


@in_place
def reset_duals(network: Network, duals: Duals, weight: float) -> None:
    """No limit binds, and there are no losses yet. The import has this weight."""
    for n in range(len(network.parent)):
        duals.on_voltage[n] = duals.on_current[n] = duals.on_active[n] = duals.on_reactive[n] = 0.0
        duals.alpha[n], duals.beta[n], duals.eta[n], duals.nu[n] = weight, 0.0, 0.0, weight * network.r[n]


@in_place
def sweep_duals(network: Network, flow: Flow, duals: Duals) -> float:
    """Sum eta up the tree, then pass prices down. Returns the largest change in them."""
    parent, order, r, x, tap = network.parent, network.order, network.r, network.x, network.tap
    alpha, beta, eta, nu = duals.alpha, duals.beta, duals.eta, duals.nu
    for k in range(len(parent)):
        eta[k] = duals.on_voltage[k] + network.g[k] * alpha[k] + network.b[k] * beta[k]
    for k in range(len(order) - 1, -1, -1):
        n = order[k]
        eta[parent[n]] += tap[n] * eta[n] - nu[n] * flow.l[n] / flow.v[parent[n]]
    change = 0.0
    for n in order:
        above, twice = parent[n], 2 / (tap[n] * flow.v[parent[n]])
        up_p, up_q = alpha[above] + duals.on_active[n], beta[above] + duals.on_reactive[n]
        # nu, alpha and beta of one line depend on each other; this is their solution.
        own = duals.on_current[n] - (r[n] ** 2 + x[n] ** 2) * eta[n]
        cone = (own + r[n] * up_p + x[n] * up_q) / (1 - twice * (r[n] * flow.P[n] + x[n] * flow.Q[n]))
        active = up_p + (twice * flow.P[n] * cone - 2 * r[n] * eta[n])
        reactive = up_q + (twice * flow.Q[n] * cone - 2 * x[n] * eta[n])
        change = max(change, abs(active - alpha[n]) + abs(reactive - beta[n]) + abs(cone - nu[n]))
        alpha[n], beta[n], nu[n] = active, reactive, cone
    return change


@in_place
def converge_duals(network: Network, flow: Flow, duals: Duals, tolerance: float) -> float:
    """Sweep until the prices stand still. Returns the last sweep's change; NaN if they do not."""
    for _ in range(MAX_SWEEPS):
        change = sweep_duals(network, flow, duals)
        if change <= tolerance:
            return change
    return np.nan
