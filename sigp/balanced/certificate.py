"""From a duality gap to a proven bound on an answer's distance from the optimum."""

import numpy as np

from sigp.balanced.limits import Bounds
from sigp.balanced.network import Network
from sigp.support.compiling import in_place


@in_place
def concavity(
    network: Network, bounds: Bounds, theta: np.ndarray, l: np.ndarray, nu: np.ndarray, current: np.ndarray
) -> float:
    """The most by which the Lagrangian can lie below its tangent at a feasible state.

    The Lagrangian holds nu (P^2 + Q^2) / u for each line, which is convex if nu is not negative. Between this
    state and any feasible one, the quotient lies above its tangent by

        |S' - S u' / u|^2 / u'  <=  (sqrt(l') + sqrt(l high / low))^2

    and Kirchhoff's current law bounds sqrt(l') by the largest currents of all that the line feeds. So a slightly
    negative nu, as a reactor without resistance has, costs the bound next to nothing.

    Args:
        network: The feeder.
        bounds: Its limits.
        theta: The instant, in kW and kvar.
        l: The state's squared currents, by bus.
        nu: The lines' multipliers, by bus.
        current: Scratch, by bus.
    """
    buses, convex = len(network.parent), True
    for n in range(1, buses):
        convex &= nu[n] >= 0
    if convex:
        return 0.0
    for n in range(1, buses):
        p, q = -network.fixed_p[n], -network.fixed_q[n]
        if n <= network.loads:
            p, q = p + theta[n - 1] / network.base_kva, q + theta[network.loads + n - 1] / network.base_kva
        shunt = network.g[n] ** 2 + network.b[n] ** 2
        current[n] = np.sqrt((p * p + q * q) / bounds.low[n]) + np.sqrt(shunt * bounds.high[n])
    for i, n in enumerate(network.inverter_bus):
        current[n] += network.capability.rating[i] / np.sqrt(bounds.low[n])
    for given in (network.given_p, network.given_q):
        for k, n in enumerate(given.bus):
            current[n] += abs(theta[given.entry[k]]) / (network.base_kva * np.sqrt(bounds.low[n]))
    total = 0.0
    for k in range(buses - 2, -1, -1):
        n = network.order[k]
        above = network.parent[n]
        current[above] += np.sqrt(network.tap[n]) * current[n]
        if not nu[n] >= 0:
            total -= nu[n] * (current[n] + np.sqrt(l[n] * bounds.high[above] / bounds.low[above])) ** 2
    return total
