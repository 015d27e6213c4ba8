"""What the sensors would read, by a power flow that starts from the last one."""

import numpy as np

from sigp.grid.circuit import Circuit
from sigp.grid.elements import on_phases
from sigp.grid.sensors import BRANCH, LOAD, PHASE, VOLTAGE, Sensors
from sigp.phases.flow.network import Network, Reduced
from sigp.phases.flow.sweeps import Flow, converge, empty_flow, set_injections, set_instant
from sigp.support.compiling import in_place, specialize

_TOLERANCE = 1e-6  # far finer than any sensor


@in_place
def _settle(network: Network, flow: Flow, theta: np.ndarray, setpoints: np.ndarray, idle: bool) -> bool:
    set_instant(network, flow, theta, idle)
    set_injections(network, flow, setpoints)
    return converge(network, flow, _TOLERANCE, 0.0)


class Reader:
    """From theta and setpoints to the readings, which are NaN where there is no power flow."""

    def __init__(self, circuit: Circuit, reduced: Reduced, sensors: Sensors) -> None:
        self._network, self._flow, self._idle = reduced.network, empty_flow(reduced.network), True
        self._settle = specialize(_settle, self._network, self._flow, np.zeros(1), np.zeros(1), True)
        gauges, self._by_gauge = sensors.of_source(VOLTAGE)
        self._loads, self._by_load = sensors.of_source(LOAD)
        (branches, by_branch), (phases, by_phase) = sensors.of_source(BRANCH), sensors.of_source(PHASE)
        into = (reduced.branch == branches[:, None]) * reduced.first * np.where(branches, 1, -1)[:, None]
        weights, source = by_branch @ into, len(circuit.source.nodes)
        weights[:, :source] -= by_phase @ on_phases(circuit.source.nodes)[phases] * reduced.first[:source]
        used = np.flatnonzero(weights.any(axis=0))
        self._by_conductor, self._gauges = weights[:, used], reduced.gauges[gauges]
        self._volts, self._amperes = reduced.volts[used], reduced.amperes[used]
        self._varying = {key: it[used] for key, it in reduced.varying.items() if it[used].nnz}

    def __call__(self, theta: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
        self._idle = not self._settle(self._network, self._flow, theta, setpoints / self._network.base_kva, self._idle)
        if self._idle:
            return np.full(len(self._by_gauge), np.nan)
        voltage = self._flow.voltage
        amperes = self._amperes @ voltage
        for (m, power), rows in self._varying.items():
            amperes += rows @ voltage * theta[m] ** float(power)
        powers = self._by_conductor @ (self._volts @ voltage * amperes.conj()) + self._by_load @ theta[self._loads]
        return (powers + self._by_gauge @ abs(self._gauges @ voltage)).real
