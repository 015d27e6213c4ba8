"""A circuit's setpoints, put into the network that it came from."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from sigp.errors import InputError, import_extra, name_some, warn
from sigp.formats.circuits.pandapower.names import PHASES, SGENS, bus_names, element_names, ports_of
from sigp.formats.feeders.pandapower.tables import labels, serving
from sigp.grid.circuit import Circuit
from sigp.grid.devices import PVSystem
from sigp.grid.elements import bus_of


class _Place(NamedTuple):
    """An inverter's connection in pandapower's terms."""

    bus: int
    connection: str
    phases: str


def write_circuit_setpoints(net: Any, circuit: Circuit, values: np.ndarray) -> None:
    """`write_setpoints` for a circuit. Nothing is changed unless every inverter has a place."""
    buses = {name: index for index, name in bus_names(net).items()}
    places = [_place(system, buses) for system in circuit.pv_systems]
    rows = {name: key for key, name in element_names(net, *SGENS).items()}
    ratings: dict[tuple[str, int], float] = {}
    for system, place, p_mw, q_mvar in zip(circuit.pv_systems, places, *np.split(values / 1e3, 2), strict=True):
        kind, index = row = _find(net, rows, system.name, place) or _create(net, system.name, place)
        ratings[row] = ratings.get(row, 0.0) + system.kva / 1e3
        written = {"scaling": 1.0, "type": place.connection, **_powers(kind, place.phases, p_mw, q_mvar)}
        for column, value in written.items():
            net[kind].at[index, column] = value
    for (kind, index), mva in ratings.items():
        if not net[kind].sn_mva[index] > 0:
            net[kind].at[index, "sn_mva"] = mva
    if missed := _left_running(net, circuit, ratings.keys()):
        warn(
            f"The circuit has no inverter for {name_some(missed)}, whose power stays as it is. "
            "pandapower's results will differ from sigp's unless you take those out of service."
        )


def _left_running(net: Any, circuit: Circuit, written: Collection[tuple[str, int]]) -> list[str]:
    """The generators with power on the circuit's buses that got no setpoint, and that are not its fixed ones."""
    buses, names, found = bus_names(net), element_names(net, *SGENS), []
    fixed = {it.name for it in circuit.generators}
    for kind in SGENS:
        table = serving(net, kind)
        table = table[table.filter(regex="^[pq]_(._)?m").any(axis=1) & (table.scaling != 0)]
        for label, it in zip(labels(kind, table), table.itertuples(), strict=True):
            own = {names[kind, it.Index], *(f"{names[kind, it.Index]}_{phase}" for phase in PHASES)}
            if buses[it.bus] in circuit.index and (kind, it.Index) not in written and not own & fixed:
                found.append(label)
    return found


def _place(system: PVSystem, buses: dict[str, int]) -> _Place:
    if (bus := bus_of(system.ports[0][0])) not in buses:
        raise InputError(f'The network has no bus "{bus}": the circuit did not come from it.')
    ports = [set(port) for port in system.ports]
    for connection in ("wye", "delta"):
        phases = "".join(it for it, port in zip(PHASES, ports_of(bus, connection), strict=True) if set(port) in ports)
        if len(phases) == len(ports):
            return _Place(buses[bus], connection, phases)
    raise InputError(f'pandapower has no connection like that of the inverter "{system.name}".')


def _find(net: Any, rows: dict[str, tuple[str, int]], name: str, place: _Place) -> tuple[str, int] | None:
    """The generator of this name and place: one of the network's own, or one that an earlier call made."""
    made = net.asymmetric_sgen.index[net.asymmetric_sgen.name == name]
    own = [rows[it] for it in (name, name.removesuffix(f"_{place.phases}")) if it in rows]
    for kind, index in (*own, *(("asymmetric_sgen", index) for index in made)):
        row = net[kind].loc[index]
        same = row.bus == place.bus and (str(row["type"]) == "delta") == (place.connection == "delta")
        if same and row.in_service and (kind != "sgen" or place.phases == PHASES):
            return kind, index
    return None


def _create(net: Any, name: str, place: _Place) -> tuple[str, int]:
    create = import_extra("pandapower", "grids").create_asymmetric_sgen
    return "asymmetric_sgen", create(net, place.bus, name=name, type=place.connection)


def _powers(kind: str, phases: str, p_mw: float, q_mvar: float) -> dict[str, float]:
    if kind == "sgen":
        return {"p_mw": p_mw, "q_mvar": q_mvar}
    active = {f"p_{phase}_mw": p_mw / len(phases) for phase in phases}
    return active | {f"q_{phase}_mvar": q_mvar / len(phases) for phase in phases}
