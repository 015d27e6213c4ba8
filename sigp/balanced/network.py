"""A feeder in per unit, as arrays for the solvers. The one place that converts ohms and amperes."""

from functools import cached_property

import numpy as np

from sigp.grid.capability import Capability
from sigp.grid.feeder import Feeder
from sigp.support.structs import Struct


class Given(Struct):
    """Generation that theta gives: its entries there, and their buses."""

    entry: np.ndarray
    bus: np.ndarray


class Network(Struct):
    """Arrays by bus, the source at 0. Line n runs from `parent[n]` to bus n.

    Voltages, taps and currents are squared magnitudes. Buses are numbered as in the feeder. Where the source has
    an impedance, that is one more line, and the substation is the last bus.
    """

    parent: np.ndarray
    order: np.ndarray  # every bus but the source, parents before children
    levels: np.ndarray  # where each depth starts in `order`, and where the last ends
    r: np.ndarray
    x: np.ndarray
    g: np.ndarray  # a shunt draws g v + j b v
    b: np.ndarray
    tap: np.ndarray
    fixed_p: np.ndarray  # generation that is not ours to set, where theta does not give it
    fixed_q: np.ndarray
    given_p: Given
    given_q: Given
    inverter_bus: np.ndarray
    capability: Capability
    v0: float
    source_entry: int  # where theta has the source's voltage, which then replaces v0; or -1
    inputs: int  # the length of theta
    base_kva: float
    loads: int  # theta has those of buses 1 to this one
    substation: int

    @property
    def solar(self) -> slice:
        """Where theta has `pv_kw`."""
        return slice(2 * self.loads, 2 * self.loads + len(self.inverter_bus))

    def in_per_unit(self, theta: np.ndarray) -> np.ndarray:
        """One instant as the cone program takes it. That is linear in the source's squared voltage.

        Inverters that must run get no more solar than they can give.
        """
        return np.minimum(np.where(self._is_source, theta**2, theta / self.base_kva), self._most)

    def from_per_unit(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `in_per_unit`."""
        return np.where(self._is_source, np.sqrt(abs(theta)), theta * self.base_kva)

    def per_unit_slopes(self, theta: np.ndarray) -> np.ndarray:
        """The derivative of `in_per_unit`, entry by entry."""
        return np.where(self._is_source, 2 * theta, (theta / self.base_kva < self._most) / self.base_kva)

    def is_pinned(self, theta: np.ndarray) -> bool:
        """Whether an inverter that must run is held by more edges than it has setpoints, or by two that are tangent.

        That is so in full sun, and at night with a least power factor. The cone program then has no derivative.
        """
        pv, capability = theta[self.solar] / self.base_kva, self.capability
        return bool(capability.must_run and ((pv >= capability.top) | ((pv == 0) & (capability.slope < np.inf))).any())

    @cached_property
    def _most(self) -> np.ndarray:
        most = np.full(self.inputs, np.inf)
        most[self.solar] = self.capability.top if self.capability.must_run else np.inf
        return most

    @cached_property
    def _is_source(self) -> np.ndarray:
        return np.arange(self.inputs) == self.source_entry

    def spread(self, values: np.ndarray, at_source: float) -> np.ndarray:
        """From an array by the feeder's buses to one by ours."""
        return _spread(values, at_source, self.substation)


def _breadth_first(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every bus but the source, by its depth."""
    children: list[list[int]] = [[] for _ in parent]
    for bus, above in enumerate(parent[1:].tolist(), 1):
        children[above].append(bus)
    levels = [children[0]]
    while below := [child for bus in levels[-1] for child in children[bus]]:
        levels.append(below)
    return np.concatenate(levels).astype(np.uint32), np.cumsum([0, *map(len, levels)], dtype=np.uint32)


def per_unit(feeder: Feeder, *, metered: bool = False) -> Network:
    """Convert on a base of the feeder's own size, so that a street and a 20 kV feeder look alike.

    With `metered`, the source gets a line even without an impedance, which a cap on export can then limit.
    """
    base_kva = float(max(np.hypot(feeder.load_kw, feeder.load_kvar).sum(), feeder.inverter_kva.sum(), 1.0))
    base_ohm, buses = 1e3 * feeder.kv**2 / base_kva, len(feeder.bus)
    substation = buses if metered or feeder.source_r_ohm[0] or feeder.source_x_ohm[0] else 0
    parent = _spread(np.array([0, *(feeder.index[name] or substation for name in feeder.parent[1:])]), 0, substation)
    order, levels = _breadth_first(parent)
    of_p, of_q = np.pad(feeder.generation_entries, ((0, 0), (1, 0)), constant_values=-1)
    # Unsigned indices spare compiled code the test for negative ones.
    return Network(
        parent=parent.astype(np.uint32),
        order=order,
        levels=levels,
        r=_spread((feeder.r_ohm + feeder.source_r_ohm) / base_ohm, 0.0, substation),
        x=_spread((feeder.x_ohm + feeder.source_x_ohm) / base_ohm, 0.0, substation),
        g=_spread(feeder.shunt_kw / base_kva, 0.0, substation),
        b=_spread(feeder.shunt_kvar / base_kva, 0.0, substation),
        tap=_spread(feeder.ratio**2, 1.0, substation),
        fixed_p=_spread(feeder.fixed_kw * (of_p < 0) / base_kva, 0.0, substation),
        fixed_q=_spread(feeder.fixed_kvar * (of_q < 0) / base_kva, 0.0, substation),
        given_p=Given(of_p[of_p >= 0], np.flatnonzero(of_p >= 0)),
        given_q=Given(of_q[of_q >= 0], np.flatnonzero(of_q >= 0)),
        inverter_bus=np.flatnonzero(feeder.inverter_kva).astype(np.uint32),
        capability=feeder.supply.capability.scaled(1 / base_kva),
        v0=float(feeder.v_pu[0] ** 2),
        source_entry=feeder.source_entry,
        inputs=len(feeder.theta_names),
        base_kva=base_kva,
        loads=buses - 1,
        substation=substation,
    )


def _spread(values: np.ndarray, at_source: float, substation: int) -> np.ndarray:
    return np.r_[at_source, values[1:], values[0]] if substation else np.array(values)


def base_amperes(feeder: Feeder, base_kva: float) -> np.ndarray:
    """The current of 1 pu at each bus."""
    return base_kva / (np.sqrt(3) * feeder.kv)


def sum_below(network: Network, values: np.ndarray) -> np.ndarray:
    """For each bus, the sum of `values` over it and all that it feeds."""
    total = np.array(values, dtype=float)
    for n in network.order[::-1]:
        total[network.parent[n]] += total[n]
    return total


def sum_above(network: Network, values: np.ndarray) -> np.ndarray:
    """For each bus, the sum of `values` along its path from the substation."""
    total = np.array(values, dtype=float)
    for n in network.order:
        total[n] += total[network.parent[n]]
    return total


def typical_resistance(network: Network) -> float:
    """The mean resistance between an inverter and the substation."""
    return max(float(sum_above(network, network.r)[network.inverter_bus].mean()), 1e-4)
