"""The one place that converts a circuit's siemens, volts and amperes to per unit.

A node's base is its bus's voltage to ground, and the base of power is the circuit's own size.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import block_diag, coo_array, csr_array, diags_array, eye_array, hstack, vstack
from scipy.sparse.linalg import splu

from sigp.grid.circuit import Circuit
from sigp.grid.controls import Regulator
from sigp.grid.elements import bus_of
from sigp.phases.flow.laws import tabulate_laws
from sigp.phases.flow.network import DevicePorts, Network, Reduced, Terms, as_terms, incidence, own_admittance
from sigp.phases.flow.reduction import reduce_nodes
from sigp.phases.flow.sparse import Rows, order_nodes

_WEAKLY_HELD = 0.5  # a port's impedance times its load's admittance, past which plain sweeps may diverge
_PROBE = 1e-3  # the share of the nominal loads that holds floating nodes while their impedance is measured

_reduced: WeakKeyDictionary[Circuit, Reduced] = WeakKeyDictionary()


def per_unit(circuit: Circuit) -> Reduced:
    """Convert and reduce. The result is kept while the circuit lives, and never changes."""
    if circuit not in _reduced:
        _reduced[circuit] = _convert(circuit)
    return _reduced[circuit]


class _Nodes:
    """The circuit's nodes by number, with ground last, and their bases."""

    def __init__(self, circuit: Circuit) -> None:
        self.count, self._number = len(circuit.nodes), {node: n for n, node in enumerate(circuit.nodes)}
        self.bus = np.array([circuit.index[bus_of(node)] for node in circuit.nodes])
        self.base_volts = np.r_[np.array([1e3 * it.kv / np.sqrt(3) for it in circuit.buses])[self.bus], 0]
        load_kva = np.hypot(circuit.demand.kw, circuit.demand.kvar).sum()
        self.base_kva = float(max(load_kva, circuit.rating_kva.sum(), 1.0))

    def numbers(self, nodes: Iterable[str]) -> np.ndarray:
        return np.array([self._number.get(node, self.count) for node in nodes], dtype=int)

    def volts_at(self, nodes: Iterable[str]) -> csr_array:
        """From all nodes' voltages in per unit to these nodes' in volts."""
        at = self.numbers(nodes)
        return csr_array((self.base_volts[at], (np.arange(len(at)), at)), shape=(len(at), self.count + 1))[:, :-1]


class _State(NamedTuple):
    """Rows that give the circuit's state from its nodes' voltages, as in `Reduced`."""

    gauges: csr_array
    volts: csr_array
    amperes: csr_array
    varying: dict[tuple[int, int], csr_array]

    def changed(self, change: Callable[[csr_array], csr_array]) -> "_State":
        varying = {key: csr_array(change(it)) for key, it in self.varying.items()}
        gauges, volts, amperes = (csr_array(change(it)) for it in (self.gauges, self.volts, self.amperes))
        return _State(gauges, volts, amperes, varying)


def _convert(circuit: Circuit) -> Reduced:
    nodes, elements, at_source = _Nodes(circuit), (circuit.source, *circuit.elements), len(circuit.source.nodes)
    devices = (*circuit.loads, *circuit.pv_systems, *circuit.generators)
    pairs = np.sort(nodes.numbers(node for it in devices for port in it.ports for node in port).reshape(-1, 2))
    max_a = np.concatenate([np.full(len(it.nodes), np.inf) if it.max_a is None else it.max_a for it in elements])
    short_circuit = np.r_[circuit.source.admittance @ circuit.source.emf, np.zeros(len(max_a) - at_source)]

    # Eliminate the nodes that only pass current on.
    state = _whole_state(circuit, nodes)
    injected = csr_array(state.volts.T) / (1e3 * nodes.base_kva)  # from the conductors' amperes to the nodes' per unit
    varied = nodes.numbers(node for it in elements if it.setting or it is circuit.source for node in it.nodes)
    needed = np.isin(np.arange(nodes.count), np.r_[pairs.ravel(), varied])
    kept, reduced, expansion = reduce_nodes(csr_array(injected @ state.amperes), nodes.bus, needed)
    state, admittance = state.changed(lambda rows: rows @ expansion), coo_array(reduced)
    terms = {key: coo_array(injected[kept] @ it) for key, it in state.varying.items()}
    renumber = np.full(nodes.count + 1, len(kept))
    renumber[kept] = np.arange(len(kept))

    # Order the others for a sparse factorization.
    limited = np.isfinite(max_a) | (np.arange(len(max_a)) < at_source)
    together = [renumber[nodes.numbers(node for port in it.ports for node in port)] for it in circuit.pv_systems]
    together += [renumber[nodes.numbers(circuit.source.nodes)], *renumber[pairs]]
    together += _regulated(circuit, nodes, state)
    position, pattern = order_nodes(len(kept), _linked(state, limited, [admittance, *terms.values()], together))
    order, values = np.argsort(position), np.zeros(pattern.size, dtype=complex)
    values[pattern.places(position[admittance.row], position[admittance.col])] = admittance.data
    state = _in_order(state, order, short_circuit)

    ports, port = np.unique(np.r_[position, len(kept)][renumber[pairs]], axis=0, return_inverse=True)
    laws, law = tabulate_laws(it.law for it in devices for _ in it.ports)
    network = Network(
        pattern=pattern,
        admittance=values,
        terms=as_terms(
            {key: (pattern.places(position[it.row], position[it.col]), it.data) for key, it in terms.items()}
        ),
        norton=np.r_[(injected @ short_circuit)[kept][order], 0, 1],
        source_entry=circuit.source_entry,
        source_pu=circuit.source_pu,
        source=_source_rows(state, at_source, nodes),
        ports=np.ascontiguousarray(ports, dtype=np.uint32),
        weak=np.zeros(0, dtype=np.uint32),
        devices=_device_ports(circuit, port, law, nodes.base_volts[pairs[:, 0]], nodes.base_kva),
        laws=laws,
        capability=circuit.supply.capability.scaled(1 / nodes.base_kva),
        loads=len(circuit.demand.names),
        base_kva=nodes.base_kva,
    )
    branch = np.repeat(np.arange(len(elements)), [len(it.nodes) for it in elements])
    first = np.concatenate([np.arange(len(it.nodes)) < len(it.terminals[0]) for it in elements])
    return Reduced(replace(network, weak=_weak_ports(circuit, network)), *state, branch, first, max_a)


def _whole_state(circuit: Circuit, nodes: _Nodes) -> _State:
    elements, gauges = (circuit.source, *circuit.elements), circuit.gauges
    volts = nodes.volts_at(node for it in elements for node in it.nodes)
    across = nodes.volts_at(it.node for it in gauges) - nodes.volts_at(it.reference for it in gauges)
    varying = _varying_admittances(circuit, [len(it.nodes) for it in elements])
    return _State(
        gauges=csr_array(diags_array([1 / it.base_volts for it in gauges]) @ across),
        volts=volts,
        amperes=csr_array(block_diag([it.admittance.astype(complex) for it in elements], "csr") @ volts),
        varying={key: csr_array(it @ volts) for key, it in varying.items()},
    )


def _linked(
    state: _State, limited: np.ndarray, matrices: list[coo_array], devices: list[np.ndarray]
) -> set[tuple[int, ...]]:
    """The groups of nodes that the pattern joins.

    The solver puts a product of each limited row with itself on the pattern, so such a row's nodes are linked too.
    """
    amperes = csr_array(sum((abs(it) for it in state.varying.values()), abs(state.amperes)))
    groups = {*_supports(state.gauges), *_supports(amperes[np.flatnonzero(limited)])}
    groups |= {pair for it in matrices for pair in zip(*it.coords, strict=True)}
    return groups | {tuple(n for n in it.tolist() if n < amperes.shape[1]) for it in devices}


def _regulated(circuit: Circuit, nodes: _Nodes, state: _State) -> list[np.ndarray]:
    """For each phase that a regulator reads, the nodes that its reading depends on. The solver may limit it too."""
    amperes = csr_array(sum((abs(it) for it in state.varying.values()), abs(state.amperes)))
    starts = np.cumsum([0, *(len(it.nodes) for it in (circuit.source, *circuit.elements))])
    groups = []
    for it in circuit.controls:
        for n, port in enumerate((*it.ports, *it.limit_ports) if isinstance(it, Regulator) else ()):
            together = it.ports if it.pt_phase == "sequence" else (port,)
            ends = nodes.numbers(node for pair in together for node in pair)
            groups.append(state.gauges[ends[ends < nodes.count]].indices)  # the first gauges are the nodes
            if n < len(it.conductors):
                conductor = starts[circuit.branches.index(it.element)] + it.conductors[n]
                groups[-1] = np.r_[groups[-1], amperes[[conductor]].indices]
    return groups


def _in_order(state: _State, order: np.ndarray, short_circuit: np.ndarray) -> _State:
    """Rows for the solvers' voltages, which end with ground and a constant 1. Volts become kV."""

    def arranged(rows: csr_array, constant: np.ndarray | float = 0.0) -> csr_array:
        ends = np.zeros((rows.shape[0], 2), dtype=complex)
        ends[:, 1] = constant
        return csr_array(hstack([rows[:, order], csr_array(ends)]), dtype=complex)

    varying = {key: arranged(it) for key, it in state.varying.items()}
    return _State(arranged(state.gauges), arranged(state.volts) / 1e3, arranged(state.amperes, -short_circuit), varying)


def _source_rows(state: _State, conductors: int, nodes: _Nodes) -> Rows:
    base_kv = nodes.base_volts[0] / 1e3
    rows = vstack([state.volts[:conductors] / base_kv, state.amperes[:conductors] * (-base_kv / nodes.base_kva)])
    return Rows.of(csr_array(rows)[np.arange(2 * conductors).reshape(2, -1).T.ravel()])


def _varying_admittances(circuit: Circuit, sizes: list[int]) -> dict[tuple[int, int], csr_array]:
    place, found = {name: m for m, name in enumerate(circuit.settings, circuit.solar.stop)}, {}
    for element, start in zip(circuit.elements, np.cumsum(sizes), strict=False):
        if element.setting is not None:
            for power, term in element.setting.terms.items():
                block = coo_array(term.astype(complex))
                entries = block.data, (block.row + start, block.col + start)
                found[place[element.setting.name], power] = csr_array(entries, shape=(sum(sizes),) * 2)
    return found


def _supports(rows: csr_array) -> list[tuple[int, ...]]:
    columns, ends = rows.indices.tolist(), rows.indptr.tolist()
    return [tuple(columns[ends[r] : ends[r + 1]]) for r in range(rows.shape[0])]


def _device_ports(
    circuit: Circuit, port: np.ndarray, law: np.ndarray, base_volts: np.ndarray, base_kva: float
) -> DevicePorts:
    kinds = circuit.loads, circuit.pv_systems, circuit.generators
    entries = [(n, it) for devices in kinds for n, it in enumerate(devices) for _ in it.ports]
    loads, inverters, _ = np.cumsum([sum(len(it.ports) for it in devices) for devices in kinds]).tolist()
    share = np.array([1 / len(it.ports) for _, it in entries])
    owner = np.array([n for n, _ in entries], dtype=np.uint32)
    own = np.array([[it.kw for _, it in entries], [it.kvar for _, it in entries]])
    entry = circuit.generation_entries[:, owner[inverters:]]
    reactive, varied = np.nonzero(entry >= 0)
    source, varied = entry[reactive, varied], inverters + varied
    own[reactive, varied] = 0.0
    return DevicePorts(
        port=port.ravel().astype(np.uint32),
        owner=owner,
        share=share,
        law=law,
        per_rated=base_volts / np.array([it.rated_volts for _, it in entries]),
        fixed=-share * (own[0] + 1j * own[1]) / base_kva,
        given=Terms(varied.astype(np.uint32), source, np.ones(len(varied)), -share[varied] * 1j**reactive / base_kva),
        first_inverter=loads,
        first_generator=inverters,
    )


def _weak_ports(circuit: Circuit, network: Network) -> np.ndarray:
    devices, loads = network.devices, slice(network.devices.first_inverter)
    power = np.hypot(circuit.demand.kw, circuit.demand.kvar)[devices.owner[loads]] / network.base_kva
    drawn = np.bincount(devices.port[loads], power * (devices.share * devices.per_rated**2)[loads], len(network.ports))
    ends, matrix = incidence(network), own_admittance(circuit, network)
    held = matrix + ends @ diags_array(_PROBE * drawn) @ ends.T + 1e-12 * eye_array(matrix.shape[0])
    factors, impedance = splu(held.tocsc()), np.zeros(len(drawn))
    # Currents in all ports at once, at random angles, move each about as far as its own alone would, or further.
    currents = np.sqrt(drawn) * np.exp(2j * np.pi * np.random.default_rng(0).random((12, len(drawn))))
    moved = np.max([abs(ends.T @ factors.solve(ends @ it)) for it in currents], axis=0) * np.sqrt(drawn)
    for j in np.flatnonzero(moved > 0.3 * _WEAKLY_HELD):  # one by one: a block would wake BLAS's threads
        unit = np.zeros(matrix.shape[0] + 1, dtype=complex)
        unit[network.ports[j]] = 1, -1
        impedance[j] = abs((unit[:-1] * factors.solve(unit[:-1])).sum())
    return np.flatnonzero(impedance * drawn > _WEAKLY_HELD).astype(np.uint32)
