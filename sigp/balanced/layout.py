"""Where each quantity sits in the OPF's vector of unknowns."""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from sigp.balanced.network import Network, sum_below


class Layout(NamedTuple):
    """Slices of x. `v` starts at the substation; `P`, `Q` and `l` at the first line."""

    p: slice
    q: slice
    P: slice
    Q: slice
    l: slice
    v: slice

    @classmethod
    def of(cls, network: Network) -> "Layout":
        inverters, lines = len(network.inverter_bus), len(network.order)
        ends = accumulate([0, inverters, inverters, lines, lines, lines, lines + 1])
        return cls(*(slice(start, stop) for start, stop in pairwise(ends)))

    @property
    def setpoints(self) -> slice:
        return slice(self.p.start, self.q.stop)

    @property
    def size(self) -> int:
        return self.v.stop

    def spread(self, by_line: np.ndarray, by_inverter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two vectors like x: one with values by bus at `l`, and one with values at both `p` and `q`."""
        one, other = np.zeros((2, self.size))
        one[self.l], other[self.setpoints] = by_line[1:], np.tile(by_inverter, 2)
        return one, other


def typical_flow(network: Network, nominal_load: np.ndarray) -> np.ndarray:
    """The size of flow to expect in each line: what it feeds, and no less than an average bus."""
    size = nominal_load + np.hypot(network.g, network.b)
    size[network.inverter_bus] += network.capability.rating
    return np.maximum(sum_below(network, size), 1 / len(size))[1:]
