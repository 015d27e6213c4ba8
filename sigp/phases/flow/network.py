"""A circuit in per unit, as arrays for the solvers."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sigp.grid.capability import Capability
from sigp.grid.circuit import Circuit
from sigp.phases.flow.sparse import Pattern, Rows
from sigp.support.structs import Struct


class Terms(Struct):
    """What entries of theta add to a vector: `value * theta[source] ** power` at `place`."""

    place: np.ndarray
    source: np.ndarray
    power: np.ndarray
    value: np.ndarray


class DevicePorts(Struct):
    """One entry for each port of each device: first the loads', then the inverters', then the generators'.

    Attributes:
        port: Which port.
        owner: The device's position among those of its kind.
        share: Of the device's power.
        law: Its first row in the table of laws.
        per_rated: The port's voltage over the rated one, per unit of it.
        fixed: The power that a generator's port devices, without `given`.
        given: What the `gen_kw` and `gen_kvar` of theta add to that, linearly.
        first_inverter: Where the inverters' entries start.
        first_generator: Where the generators' do.
    """

    port: np.ndarray
    owner: np.ndarray
    share: np.ndarray
    law: np.ndarray
    per_rated: np.ndarray
    fixed: np.ndarray
    given: Terms
    first_inverter: int
    first_generator: int


class Network(Struct):
    """The nodes that are left after the reduction. Their equation is `admittance V + (the ports' currents) = norton`.

    Attributes:
        pattern: Of the admittance matrix.
        admittance: On the pattern, without `terms`.
        terms: What taps and capacitor states add to it.
        norton: The source's short-circuit currents at its own voltage, then ground's 0 and the constant 1. All of it
            is scaled by `theta[source_entry] / source_pu`, so a row's constant follows the source's voltage too.
        source_entry: Where theta has `source_pu`, or -1.
        source_pu: The source's own voltage.
        source: For each of its conductors, a row for its voltage and then one for the current that it gives.
        ports: The two nodes of each distinct port, shape (P, 2).
        weak: The ports that only their loads hold in place, as at a floating star point. Their loads'
            admittance joins the matrix at each instant.
        devices: The devices.
        laws: Their table of laws.
        capability: The inverters'.
        loads: How many loads theta has.
        base_kva: The base of power.
    """

    pattern: Pattern
    admittance: np.ndarray
    terms: Terms
    norton: np.ndarray
    source_entry: int
    source_pu: float
    source: Rows
    ports: np.ndarray
    weak: np.ndarray
    devices: DevicePorts
    laws: np.ndarray
    capability: Capability
    loads: int
    base_kva: float


@dataclass(frozen=True, eq=False)
class Reduced:
    """A network, and the rows that give back the whole circuit's state from its voltages.

    Attributes:
        network: For compiled code.
        gauges: The voltages of `circuit.voltages`, in per unit.
        volts: Every conductor's voltage to ground in kV: the source's conductors, then each element's.
        amperes: The current into each conductor, without `varying`.
        varying: What a setting adds to `amperes`, by its place in theta and its power.
        branch: Each conductor's element.
        first: Whether it belongs to the element's first terminal.
        max_a: Its limit.
    """

    network: Network
    gauges: csr_array
    volts: csr_array
    amperes: csr_array
    varying: dict[tuple[int, int], csr_array]
    branch: np.ndarray
    first: np.ndarray
    max_a: np.ndarray


def as_terms(parts: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]]) -> Terms:
    """From places and values, by each setting's place in theta and its power."""
    keys = np.array([key for key, (places, _) in parts.items() for _ in places], dtype=np.int64).reshape(-1, 2)
    places, values = (np.concatenate([[], *(it[n] for it in parts.values())]) for n in (0, 1))
    return Terms(places.astype(np.uint32), keys[:, 0].copy(), keys[:, 1].astype(float), values.astype(complex))


def incidence(network: Network) -> csr_array:
    """B, shape (nodes, ports): the ports' voltages are B' V."""
    ports, count = len(network.ports), len(network.norton) - 2
    entries = np.tile([1.0, -1.0], ports), (network.ports.ravel().astype(int), np.arange(ports).repeat(2))
    return csr_array(entries, shape=(count + 1, ports))[:count]


def own_admittance(circuit: Circuit, network: Network) -> csr_array:
    """The matrix at the circuit's own taps and capacitor states."""
    values, terms = network.admittance.copy(), network.terms
    settings = np.array(list(circuit.settings.values()))[terms.source - circuit.solar.stop]
    np.add.at(values, terms.place, terms.value * settings**terms.power)
    return network.pattern.matrix(values)
