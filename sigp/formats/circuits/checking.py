"""Every import is checked against the voltages and the power of the engine that it came from."""

from collections.abc import Mapping

import numpy as np

from sigp.errors import InputError, name_some
from sigp.grid.circuit import Circuit
from sigp.grid.elements import bus_of
from sigp.grid.results import PowerFlow

TOLERANCE_PU = 1e-5
_POWER_TOLERANCE = 1e-4  # of the power of all devices


def gauge_voltages(circuit: Circuit, volts: Mapping[str, complex]) -> np.ndarray:
    """A power flow's `v_pu`, from each node's complex volts to ground."""
    return np.array([abs(volts[it.node] - volts.get(it.reference, 0)) / it.base_volts for it in circuit.gauges])


def check_import(
    flow: PowerFlow, volts: Mapping[str, complex], imported_kva: complex, *, source: str, engine: str
) -> None:
    """Refuse a circuit whose power flow is not the engine's.

    Args:
        flow: Ours, at the circuit's own loads and generation.
        volts: The engine's complex volts to ground, by node.
        imported_kva: The engine's power from the source, P + jQ.
        source: The file, for the message.
        engine: Its name, likewise.
    """
    circuit = flow.feeder
    assert isinstance(circuit, Circuit)
    if not flow.converged:
        raise InputError(f"{source}: sigp finds no power flow at the circuit's own loads, though {engine} does.")
    theirs, voltages = gauge_voltages(circuit, volts), circuit.voltages
    # Any other conductor may float, at a voltage that rounding sets. A neutral's counts in the limited ones.
    apart = np.where(voltages.limited, abs(flow.v_pu - theirs), 0.0)
    if apart[worst := int(apart.argmax())] > TOLERANCE_PU:
        raise InputError(
            f'{source}: at "{voltages.names[worst]}", sigp finds {flow.v_pu[worst]:.6f} pu and {engine} '
            f"{theirs[worst]:.6f} pu. {_remedy(circuit, circuit.bus[voltages.bus[worst]])}"
        )
    devices = (*circuit.loads, *circuit.generators, *circuit.pv_systems)
    size = max(sum(np.hypot(it.kw, it.kvar) for it in devices), abs(imported_kva), 100.0)
    ours = complex(flow.flow_kw[0], flow.flow_kvar[0])
    if abs(ours - imported_kva) > _POWER_TOLERANCE * size:
        raise InputError(
            f'{source}: at the source "{circuit.source.name}", sigp finds {ours.real:.3f} kW and {ours.imag:.3f} kvar, '
            f"and {engine} {imported_kva.real:.3f} kW and {imported_kva.imag:.3f} kvar. "
            + _remedy(circuit, circuit.bus[0])
        )


def _remedy(circuit: Circuit, bus: str) -> str:
    devices = (*circuit.loads, *circuit.generators, *circuit.pv_systems)
    there = [it.name for it in devices if bus_of(it.ports[0][0]) == bus]
    there += [it.name for it in (circuit.source, *circuit.elements) if bus in it.buses]
    return (
        f"That bus has {name_some(there, 6)}. Take those out in turn, and then their neighbours, to find the one "
        "on which the two differ; or read the network without --phases."
    )
