"""How much a proof of optimality loses where the cone relaxation is slack.

The Lagrangian holds nu (P^2 + Q^2) / u for each line, which is convex if nu is not negative. Between this
state and any feasible one, the quotient lies above its tangent by

    |S' - S u' / u|^2 / u'  <=  (sqrt(l') + sqrt(l high / low))^2

and Kirchhoff's current law bounds sqrt(l') by the largest currents of all that the line feeds. So a slightly
negative nu, as a reactor without resistance has, costs the bound next to nothing.
"""

import numpy as np

from sigp.grid.compiling import in_place
from sigp.grid.network import Network


@in_place
def concavity(
    network: Network, low: float, high: float, theta: np.ndarray, l: np.ndarray, nu: np.ndarray, current: np.ndarray
) -> float:
    """The most by which the Lagrangian can lie below its tangent at a feasible state.

    Args:
        network: The feeder.
        low: The least squared voltage allowed.
        high: The largest.
        theta: The instant, in kW and kvar.
        l: The state's squared currents, by bus.
        nu: The lines' multipliers, by bus.
        current: Scratch, by bus.
    """
    lines, convex = len(network.order), True
    for n in range(1, lines + 1):
        convex &= nu[n] >= 0
    if convex:
        return 0.0
    for n in range(1, lines + 1):
        load = np.hypot(theta[n - 1], theta[lines + n - 1]) / network.base_kva
        current[n] = load / np.sqrt(low) + np.hypot(network.g[n], network.b[n]) * np.sqrt(high)
    for i, n in enumerate(network.inverter_bus):
        current[n] += network.rating[i] / np.sqrt(low)
    total = 0.0
    for k in range(lines - 1, -1, -1):
        n = network.order[k]
        current[network.parent[n]] += np.sqrt(network.tap[n]) * current[n]
        if not nu[n] >= 0:
            total -= nu[n] * (current[n] + np.sqrt(l[n] * high / low)) ** 2
    return total
