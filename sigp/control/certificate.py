"""The check of an answer: its violation, and a bound on its distance from the optimum by weak duality."""

from typing import NamedTuple

import numpy as np

from sigp.control.capability import best_value
from sigp.control.prices import Prices
from sigp.grid.compiling import in_place
from sigp.grid.network import Network
from sigp.grid.sweeps import Flow


class Band(NamedTuple):
    """The squared voltage limits."""

    low: float
    high: float


@in_place
def violation(network: Network, band: Band, flow: Flow) -> float:
    """The worst excess of a squared voltage, or of a squared current over its limit. Negative if there is none."""
    worst = -np.inf
    for n in range(1, len(network.parent)):
        worst = max(worst, max(max(band.low - flow.v[n], flow.v[n] - band.high), flow.l[n] / network.l_max[n] - 1))
    return worst


@in_place
def losses(network: Network, flow: Flow) -> float:
    """In lines and shunts."""
    total = 0.0
    for n in range(len(network.parent)):
        total += network.r[n] * flow.l[n] + network.g[n] * flow.v[n]
    return total


@in_place
def duality_gap(
    network: Network, band: Band, flow: Flow, prices: Prices, setpoints: np.ndarray, pv: np.ndarray
) -> float:
    """The import less the Lagrangian's minimum: with `grid.concavity`, a bound on lost optimality.

    The Lagrangian is stationary in the state, so it is least there if it is convex. What remains is the worth
    of each priced limit's slack, and what each inverter could still earn at its prices.
    """
    gap, count = 0.0, len(pv)
    for n in range(1, len(network.parent)):
        if prices.on_voltage[n] != 0:
            gap += prices.on_voltage[n] * ((band.high if prices.on_voltage[n] > 0 else band.low) - flow.v[n])
        if prices.on_current[n] != 0:
            gap += prices.on_current[n] * (network.l_max[n] - flow.l[n])
    for i in range(count):
        alpha, beta = prices.alpha[network.inverter_bus[i]], prices.beta[network.inverter_bus[i]]
        gap += best_value(alpha, beta, pv[i], network.rating[i]) - alpha * setpoints[i] - beta * setpoints[count + i]
    return gap
