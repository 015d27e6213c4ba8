"""An OpenDSS script as a `Circuit`.

Every line, transformer, capacitor and reactor is the engine's own admittance matrix, so no connection needs a
model of ours. The engine solves the script first, and the circuit's power flow must give the same result.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from math import nan, sqrt
from pathlib import Path

import numpy as np
from scipy.linalg import block_diag

from sigp.errors import InputError, name_some, naming
from sigp.formats.circuits.checking import check_import
from sigp.formats.circuits.outlets import find_outlets, spare_nodes
from sigp.formats.feeders.remarks import Remarks
from sigp.formats.opendss.script import devices, laws
from sigp.formats.opendss.script.engine import Engine, Part, parts, restart, run_script, source_emf, volts_by_node
from sigp.formats.opendss.script.ratings import Ratings, is_closed_switch, voltage_limits
from sigp.formats.opendss.script.regulators import read_regulation
from sigp.formats.opendss.script.review import BRANCHES, review_and_solve
from sigp.formats.opendss.script.settings import with_settings
from sigp.grid.circuit import Circuit
from sigp.grid.devices import Device, PVSystem
from sigp.grid.elements import Bus, Element, bus_of, is_ground
from sigp.grid.results import PowerFlow

_JUMP_REACH = 0.01  # per unit; more than a jump in its own power moves a device's voltage


def read_circuit(
    path: Path, power_flow: Callable[[Circuit], PowerFlow], generators_as_inverters: bool = False
) -> Circuit:
    """The circuit at the taps and capacitor states at which the script's controls settle."""
    remarks = Remarks(str(path))
    with run_script(path) as dss:
        review_and_solve(dss, path, remarks, generators_as_inverters=generators_as_inverters)
        volts = volts_by_node(dss)
        imported = -sum(it.drawn_kva() for it in parts(dss, "vsource"))
        with naming(path):
            circuit = _assemble(dss, path, volts, remarks)
    flow = power_flow(circuit)
    try:
        check_import(flow, volts, imported, source=str(path), engine="OpenDSS")
    except InputError:
        check_import(power_flow(_on_engines_side(circuit, volts)), volts, imported, source=str(path), engine="OpenDSS")
    jumping = [it.name for it in (*circuit.loads, *circuit.generators, *circuit.pv_systems) if laws.jumps(it.law)]
    remarks.add("devices whose power jumps at vminpu or vmaxpu, where a power flow need not be unique", *jumping)
    overloaded = np.array(circuit.branches)[flow.loading_percent > 100].tolist()
    remarks.add("elements over their stated rating at the script's own loads", *overloaded)
    remarks.tell()
    return circuit


def _on_engines_side(circuit: Circuit, volts: Mapping[str, complex]) -> Circuit:
    """With each load's jumps moved away from its voltage in the engine, which leaves one power flow of several."""
    loads: list[Device] = []
    for load in circuit.loads:
        share = 1 / len(load.ports)
        for port, m in zip(load.ports, devices.across(load, volts), strict=True):
            law = load.law
            for edge in laws.jumps(law):
                law = laws.without_jump(law, edge, m, _JUMP_REACH)
            one_phase = replace(load, ports=(port,), kw=share * load.kw, kvar=share * load.kvar, law=law)
            loads.append(replace(one_phase, name=str(len(loads))))
    return replace(circuit, loads=tuple(loads))


def _assemble(dss: Engine, path: Path, volts: Mapping[str, complex], remarks: Remarks) -> Circuit:
    source, ratings = _source(dss), Ratings(remarks)
    buses = _buses(dss, bus_of(source.nodes[0]), volts)
    elements = [
        Element(name=it.name, terminals=it.terminals(), admittance=it.admittance(), max_a=ratings.max_a(it))
        for it in parts(dss, *BRANCHES)
    ]
    loads, generators, pv_systems = _devices(dss, volts, remarks)
    kv = {it.name: it.kv for it in buses}
    lines = (it for it in elements if it.name.startswith("line.") and it.buses)
    switches = {it.name for it in lines if is_closed_switch(Part(dss, it.name), kv[it.buses[0]])}
    connected = (*loads, *generators, *pv_systems)
    spare = spare_nodes(source, elements, connected)
    remarks.add("nodes of spare conductors, which float, so that their voltage means nothing", *sorted(spare))
    outlets = find_outlets(buses, source, elements, connected, {it: volts[it] for it in volts.keys() - spare}, switches)
    served = {bus_of(it.node) for it in outlets}
    unlimited = {it.name: it for it in buses[1:] if it.name not in served}
    _check_dead(unlimited, (*loads, *pv_systems), volts)
    remarks.add("buses with no voltage limit, being dead or the source itself", *unlimited)
    bands = voltage_limits(dss, kv, loads)
    adjustable = with_settings(dss, elements, remarks)
    return Circuit(
        buses=tuple(it._replace(v_min_pu=bands[it.name][0], v_max_pu=bands[it.name][1]) for it in buses),
        nodes=tuple(sorted(volts, key=lambda node: bus_of(node) != buses[0].name)),
        outlets=outlets,
        source=source,
        elements=adjustable,
        loads=loads,
        generators=generators,
        pv_systems=pv_systems,
        script=str(path.resolve()),
        **read_regulation(dss, adjustable, volts),
    )


def _source(dss: Engine) -> Element:
    """The voltage sources as one: a script may write one for each phase of its substation."""
    sources = parts(dss, "vsource")
    if not sources:
        raise InputError("it has no enabled Vsource.")
    home = bus_of(sources[0].terminals()[0][0])
    if others := [it.name for it in sources if bus_of(it.terminals()[0][0]) != home]:
        raise InputError(f'a circuit has one source, and {name_some(others)} is not at its bus "{home}". Disable it.')
    nodes = [node for it in sources for terminal in it.terminals() for node in terminal]
    admittance, emf = (
        block_diag(*(it.admittance() for it in sources)),
        np.concatenate([source_emf(it) for it in sources]),
    )
    kept = [n for n, node in enumerate(nodes) if emf[n] or not is_ground(node)]
    terminal = tuple(nodes[n] for n in kept)
    return Element(
        name=sources[0].name, terminals=(terminal,), admittance=admittance[np.ix_(kept, kept)], emf=emf[kept]
    )


def _buses(dss: Engine, first: str, volts: Mapping[str, complex]) -> list[Bus]:
    buses: list[Bus] = []
    for name in sorted(dss.Circuit.AllBusNames(), key=lambda it: it != first):
        dss.Circuit.SetActiveBus(name)
        base, highest = 1e3 * dss.Bus.kVBase(), max((abs(volts[f"{name}.{it}"]) for it in dss.Bus.Nodes()), default=0)
        if highest > (2 * base if base else 50):  # a lower voltage may be a neutral's, or be induced in a dead line
            raise _no_base(name)
        x, y = (dss.Bus.X(), dss.Bus.Y()) if dss.Bus.Coorddefined() else (nan, nan)
        buses.append(Bus(name, round(sqrt(3) * base / 1e3, 12) or (buses[0].kv if buses else 1.0), x, y))
    return buses


def _check_dead(buses: Mapping[str, Bus], customers: Sequence[Device], volts: Mapping[str, complex]) -> None:
    """Refuse a bus that looks dead only because its base voltage is far too high."""
    for device in customers:
        bus = buses.get(bus_of(device.ports[0][0]))
        if bus and min(devices.across(device, volts)) > 0.6 and device.rated_volts < 1e3 * bus.kv / 3:
            raise _no_base(bus.name)


def _no_base(bus: str) -> InputError:
    return InputError(
        f'bus "{bus}" has no fitting base voltage. End the script with `Set VoltageBases=[...]` and '
        f"`CalcVoltageBases`; or where that gives it a wrong one, add `SetkVBase bus={bus} kVLL=...`."
    )


def _devices(
    dss: Engine, volts: Mapping[str, complex], remarks: Remarks
) -> tuple[tuple[Device, ...], tuple[Device, ...], tuple[PVSystem, ...]]:
    def connected(*kinds: str) -> list[Part]:
        return [it for it in parts(dss, *kinds) if devices.is_connected(it, remarks)]

    def is_dead(it: Device) -> bool:
        return max(devices.across(it, volts)) < 1e-3

    generators = tuple(devices.read_generator(it, volts) for it in connected("generator", "storage"))
    pv_systems = [devices.read_pv_system(it) for it in connected("pvsystem")]
    remarks.add("PV systems with no voltage, left out", *(it.name for it in pv_systems if is_dead(it)))
    restart(dss)
    kept = tuple(it for it in pv_systems if not is_dead(it))
    return tuple(devices.read_load(it, remarks) for it in connected("load")), generators, kept
