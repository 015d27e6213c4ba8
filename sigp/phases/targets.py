"""A circuit's voltages, flows and currents by name: their values in a power flow, and their derivatives."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sigp.errors import InputError
from sigp.grid.circuit import Circuit
from sigp.grid.results import PowerFlow
from sigp.grid.targets import PRICES
from sigp.phases.flow.network import Reduced
from sigp.phases.powerflow import conductor_amperes


class Targets(NamedTuple):
    """Each one's kind, and its place among the setpoints, the voltages or the branches."""

    kind: np.ndarray
    place: np.ndarray

    @classmethod
    def locate(cls, names: Sequence[str], circuit: Circuit) -> "Targets":
        parts = [name.partition(":") for name in names]
        if priced := [kind for kind, _, _ in parts if kind in PRICES]:
            raise InputError(f'A circuit has no target "{priced[0]}". A solution\'s `multipliers` has the prices.')
        places = {name: n for it in (circuit.setpoint_names, circuit.voltage_names) for n, name in enumerate(it)}
        branches = {name: n for n, name in enumerate(circuit.branches)}
        place = [places[name] if name in places else branches[it[2]] for name, it in zip(names, parts, strict=True)]
        return cls(np.array([kind for kind, _, _ in parts], dtype=str), np.array(place, dtype=int))

    @property
    def is_setpoint(self) -> np.ndarray:
        return np.isin(self.kind, ("p_kw", "q_kvar"))

    def read(self, setpoints: np.ndarray, flow: PowerFlow) -> np.ndarray:
        values = np.empty(len(self.kind))
        for kind in set(self.kind.tolist()):
            source = setpoints if kind in ("p_kw", "q_kvar") else getattr(flow, kind)
            values[self.kind == kind] = source[self.place[self.kind == kind]]
        return values

    def slopes(self, reduced: Reduced, theta: np.ndarray, voltage: np.ndarray) -> tuple[csr_array, np.ndarray]:
        """Each changes by the real part of its row times the voltages' change, and by its direct slopes in theta."""
        gauges, volts = reduced.gauges @ voltage, reduced.volts @ voltage
        amperes = conductor_amperes(reduced, theta[None], voltage[:, None])[:, 0]
        starts = np.searchsorted(reduced.branch, np.arange(reduced.branch[-1] + 2))
        entries: tuple[list[tuple[int, int, complex]], ...] = [], [], []  # on gauges, on volts, on amperes
        for t, (kind, place) in enumerate(zip(self.kind.tolist(), self.place.tolist(), strict=True)):
            if kind == "v_pu":
                entries[0].append((t, place, _direction(gauges[place])))
            elif kind in ("current_a", "flow_kw", "flow_kvar"):
                conductors = starts[place] + np.flatnonzero(reduced.first[starts[place] : starts[place + 1]])
                if kind == "current_a":
                    largest = conductors[abs(amperes[conductors]).argmax()]
                    entries[2].append((t, largest, _direction(amperes[largest])))
                    continue
                part = (1 if kind == "flow_kw" else -1j) * (1 if place else -1)
                entries[1].extend((t, n, part * amperes[n].conjugate()) for n in conductors)
                entries[2].extend((t, n, (part * volts[n]).conjugate()) for n in conductors)
        on_gauges, on_volts, on_amperes = (
            _sparse(it, len(self.kind), len(values))
            for it, values in zip(entries, (gauges, volts, amperes), strict=True)
        )
        rows, direct = on_gauges @ reduced.gauges + on_volts @ reduced.volts, np.zeros((len(self.kind), len(theta)))
        rows = rows + on_amperes @ reduced.amperes
        for (m, power), term in reduced.varying.items():
            rows = rows + theta[m] ** float(power) * (on_amperes @ term)
            direct[:, m] += power * theta[m] ** float(power - 1) * (on_amperes @ (term @ voltage)).real
        rows, network = csr_array(rows), reduced.network
        if network.source_entry >= 0:
            direct[:, network.source_entry] = rows[:, [-1]].toarray()[:, 0].real / network.source_pu
        return rows[:, :-2], direct


def _direction(value: complex) -> complex:
    """d|value| is the real part of this times d(value). A magnitude of zero is given the slope zero."""
    return value.conjugate() / abs(value) if abs(value) > 1e-7 else 0j


def _sparse(entries: list[tuple[int, int, complex]], rows: int, columns: int) -> csr_array:
    row, column, value = np.array(entries, dtype=complex).reshape(-1, 3).T
    return csr_array((value, (row.real.astype(int), column.real.astype(int))), shape=(rows, columns))
