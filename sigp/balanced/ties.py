"""Where many setpoints give the same import, a slight extra cost picks one, and so gives it a derivative."""

import numpy as np

from sigp.balanced.limits import Bounds
from sigp.balanced.network import Network, sum_above, typical_resistance
from sigp.solver.problem import TIE_COST


def tie_break(network: Network, bounds: Bounds, weight: float = TIE_COST) -> tuple[np.ndarray, np.ndarray]:
    """Its slope in each line's l, and its curvature in each inverter's p and q. Both are zero without ties.

    Behind a line that exports at its limit, power is worth nothing: burning it in the lines
    is as good as curtailing it. We prefer low losses. Inverters with no resistance between them can
    share their work in any way. We share it by their ratings.
    """
    behind_limit = sum_above(network, np.diff(bounds.rows.first))[network.parent] > 0
    rating = network.capability.rating
    return weight * network.r * behind_limit, weight * typical_resistance(network) * _tied(
        network
    ) * rating.max() / rating


def _tied(network: Network) -> np.ndarray:
    """Which inverters have next to no resistance between them and another, or the substation."""
    negligible = 0.1 * TIE_COST * typical_resistance(network)
    junction = np.arange(len(network.parent))
    for n in network.order:
        if network.r[n] <= negligible:
            junction[n] = junction[network.parent[n]]
    junction = junction[network.inverter_bus]
    return (junction == 0) | (np.bincount(junction)[junction] > 1)
