"""What the sensors would read, by a power flow that starts from the last one."""

from collections.abc import Callable

import numpy as np

from sigp.balanced.network import Network
from sigp.balanced.sweeps import Flow, converge, empty_flow, flat_start, set_demand
from sigp.grid.sensors import BRANCH, VOLTAGE, Sensors
from sigp.support.compiling import in_place, specialize
from sigp.support.structs import Struct

_TOLERANCE = 1e-6  # far finer than any sensor


class Reader(Struct):
    """Each sensor's source and place, and whether it reads the reactive part; and room to work."""

    network: Network
    flow: Flow
    source: np.ndarray
    place: np.ndarray
    reactive: np.ndarray
    setpoints: np.ndarray


def reader_of(network: Network, sensors: Sensors) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """From theta and setpoints to the readings, which are NaN where there is no power flow."""
    _, source, place, factor = np.array(sensors.terms, dtype=complex).reshape(-1, 4).T
    room = np.zeros(2 * len(network.inverter_bus))
    reader = Reader(
        network, empty_flow(network), source.real.astype(int), place.real.astype(int), factor.imag != 0, room
    )
    fill = specialize(_read, reader, room, room, room)

    def read(theta: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
        fill(reader, theta, setpoints, readings := np.empty(len(source)))
        return readings

    return read


@in_place
def _read(reader: Reader, theta: np.ndarray, setpoints: np.ndarray, readings: np.ndarray) -> None:
    network, flow = reader.network, reader.flow
    afresh = flow.v[0] == 0
    for j in range(len(setpoints)):
        reader.setpoints[j] = setpoints[j] / network.base_kva
    set_demand(network, flow, theta, reader.setpoints)
    if afresh:
        flat_start(network, flow)
    sound = converge(network, flow, _TOLERANCE)
    for s, n in enumerate(reader.place):
        if reader.source[s] == VOLTAGE:
            readings[s] = np.sqrt(flow.v[n or network.substation])
        elif reader.source[s] == BRANCH:
            # The substation's meter is on the feeder's side of the source's impedance.
            at = n or network.substation
            behind = flow.l[at] if n == 0 else 0.0
            power = flow.Q[at] - network.x[at] * behind if reader.reactive[s] else flow.P[at] - network.r[at] * behind
            readings[s] = power * network.base_kva
        else:
            readings[s] = theta[n]
        readings[s] = readings[s] if sound else np.nan
    if not sound:
        flow.v[0] = 0.0
