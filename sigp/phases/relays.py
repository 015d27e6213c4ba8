"""What a circuit's controls read, as rows over the reduced network's voltages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from sigp.grid.circuit import Circuit
from sigp.grid.controls import Control, Port, Regulator
from sigp.grid.elements import is_ground
from sigp.phases.flow.conversion import per_unit

_POSITIVE_SEQUENCE = np.exp(2j * np.pi / 3 * np.arange(3))[None] / 3


class Sensed(NamedTuple):
    """The regulators stay where they are while each row's magnitude is from `low` to `high`.

    Attributes:
        rows: In per unit of each one's set point.
        varying: What a setting adds to them, as in `Reduced`.
        low: 0 where a row has no lower end.
        high: Infinite where it has no upper end.
        setting: The tap that each row moves.
    """

    rows: csr_array
    varying: dict[tuple[int, int], csr_array]
    low: np.ndarray
    high: np.ndarray
    setting: tuple[str, ...]


def relay_rows(circuit: Circuit, control: Control) -> csr_array:
    """The volts at its relay: a row for each of its ports, or one for their positive sequence."""
    rows = _port_rows(circuit, control.ports) / control.pt_ratio
    return csr_array(csr_array(_POSITIVE_SEQUENCE) @ rows) if control.pt_phase == "sequence" else rows


def limit_rows(circuit: Circuit, regulator: Regulator) -> csr_array:
    """Likewise, of its `limit_ports`."""
    return _port_rows(circuit, regulator.limit_ports) / regulator.limit_pt_ratio


def _port_rows(circuit: Circuit, ports: Sequence[Port]) -> csr_array:
    nodes = sorted({node for port in ports for node in port if not is_ground(node)})
    numbers = [circuit.nodes.index(it) for it in nodes]  # the first gauges are the nodes
    signs = np.array([[(node == start) - (node == end) for node in nodes] for start, end in ports], dtype=float)
    weights = signs.reshape(len(ports), len(nodes)) * [circuit.gauges[n].base_volts for n in numbers]
    return csr_array(csr_array(weights) @ per_unit(circuit).gauges[numbers])


def first_conductor(circuit: Circuit, element: str) -> int:
    """Where an element's conductors start among all."""
    return int(np.searchsorted(per_unit(circuit).branch, circuit.branches.index(element)))


def sensed(circuit: Circuit) -> Sensed:
    """What each regulator compares with its band, and with its voltage limit if it has one.

    Two kinds have no such row, so a flow within these ends must still be checked with `LiveFlow`. One that follows
    its highest phase gets the upper end on each phase, and one that follows its lowest gets the lower end. One that
    compensates by the current's magnitude gets none.
    """
    reduced, volts, entries = per_unit(circuit), [], []
    for it in circuit.controls:
        if not isinstance(it, Regulator):
            continue
        read = relay_rows(circuit, it) / it.set_volts
        phase = it.pt_phase if read.shape[0] > 1 else ""
        if not it.z_volts:
            half = max(it.band_volts, abs(it.volts_per_tap) * it.step) / 2 / it.set_volts  # half a step is no move
            band = 0.0 if phase == "max" else 1 - half, np.inf if phase == "min" else 1 + half
            per_ampere = complex(it.r_volts, it.x_volts) / it.ct_ratio / it.set_volts if it.conductors else 0j
            conductors = [first_conductor(circuit, it.element) + n for n in it.conductors] or [0] * read.shape[0]
            volts.append(read)
            entries += [(n, per_ampere, *band, it.setting) for n in conductors]
        if it.limit_volts < np.inf and (it.limit_ports or phase != "min"):
            volts.append(limit_rows(circuit, it) / it.set_volts if it.limit_ports else read)
            entries += [(0, 0j, 0.0, it.limit_volts / it.set_volts, it.setting)] * volts[-1].shape[0]
    if not entries:
        return Sensed(csr_array(reduced.gauges[:0]), {}, np.zeros(0), np.zeros(0), ())
    picked, factors, low, high, setting = zip(*entries, strict=True)

    def drop(amperes: csr_array) -> csr_array:
        rows = csr_array(diags_array(np.array(factors)) @ amperes[list(picked)])
        rows.eliminate_zeros()
        return rows

    varying = {key: part for key, it in reduced.varying.items() if (part := drop(it)).nnz}
    return Sensed(csr_array(vstack(volts) + drop(reduced.amperes)), varying, np.array(low), np.array(high), setting)
