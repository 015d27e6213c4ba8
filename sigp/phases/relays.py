"""What a circuit's controls read, as rows over the reduced network's voltages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from sigp.grid.circuit import Circuit
from sigp.grid.controls import Port, Regulator
from sigp.phases.flow.conversion import per_unit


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


def port_rows(circuit: Circuit, ports: Sequence[Port]) -> csr_array:
    """Their voltages, in volts."""
    number = {node: n for n, node in enumerate(circuit.nodes)}  # the first gauges are the nodes
    ends = [
        (r, number[node], sign * circuit.gauges[number[node]].base_volts)
        for r, port in enumerate(ports)
        for node, sign in zip(port, (1, -1), strict=True)
        if node in number
    ]
    rows, columns, volts = np.array(ends).reshape(-1, 3).T
    picked = csr_array((volts, (rows.astype(int), columns.astype(int))), shape=(len(ports), len(circuit.gauges)))
    return csr_array(picked @ per_unit(circuit).gauges)


def first_conductor(circuit: Circuit, element: str) -> int:
    """Where an element's conductors start among all."""
    return int(np.searchsorted(per_unit(circuit).branch, circuit.branches.index(element)))


def sensed(circuit: Circuit) -> Sensed:
    """What each regulator compares with its band, and with its voltage limit if it has one.

    Two kinds have no such row, so a flow within these ends must still be checked with `LiveFlow`. One that follows
    its highest phase gets the upper end on each phase, and one that follows its lowest gets the lower end. One that
    compensates by the current's magnitude gets none.
    """
    reduced, entries = per_unit(circuit), []
    for it in circuit.controls:
        if not isinstance(it, Regulator):
            continue
        half = max(it.band_volts, abs(it.volts_per_tap) * it.step) / 2 / it.set_volts  # under half a step, it stays
        phase = it.pt_phase if len(it.ports) > 1 else "mean"
        band = 0.0 if phase == "max" else 1 - half, np.inf if phase == "min" else 1 + half
        for n, port in enumerate(() if it.z_volts else it.ports):
            conductor = first_conductor(circuit, it.element) + it.conductors[n] if it.conductors else 0
            ohms = complex(it.r_volts, it.x_volts) / it.ct_ratio * bool(it.conductors)
            entries.append((port, 1 / it.pt_ratio / it.set_volts, conductor, ohms / it.set_volts, *band, it.setting))
        if it.limit_volts < np.inf and (it.limit_ports or phase != "min"):
            scale = 1 / (it.limit_pt_ratio if it.limit_ports else it.pt_ratio) / it.set_volts
            ends = 0.0, it.limit_volts / it.set_volts
            entries += [(port, scale, 0, 0j, *ends, it.setting) for port in it.limit_ports or it.ports]
    if not entries:
        return Sensed(csr_array(reduced.gauges[:0]), {}, np.zeros(0), np.zeros(0), ())
    ports, per_volt, conductors, per_ampere, low, high, setting = zip(*entries, strict=True)

    def drop(amperes: csr_array) -> csr_array:
        rows = csr_array(diags_array(np.array(per_ampere)) @ amperes[list(conductors)])
        rows.eliminate_zeros()
        return rows

    rows = csr_array(diags_array(np.array(per_volt)) @ port_rows(circuit, ports) + drop(reduced.amperes))
    varying = {key: part for key, it in reduced.varying.items() if (part := drop(it)).nnz}
    return Sensed(rows, varying, np.array(low), np.array(high), setting)
