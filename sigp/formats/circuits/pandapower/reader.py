"""From a pandapower network to a circuit, with every limit that it states."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from sigp.errors import naming, warn
from sigp.formats.circuits.checking import check_import
from sigp.formats.circuits.pandapower.controllers import read_controllers, tap_controllers
from sigp.formats.circuits.pandapower.devices import read_generation, read_loads
from sigp.formats.circuits.pandapower.elements import (
    branch_elements,
    coupler_elements,
    has_ratio_tap,
    shunt_elements,
    source_element,
)
from sigp.formats.circuits.pandapower.names import nodes_of
from sigp.formats.circuits.pandapower.results import imported_kva, node_volts
from sigp.formats.circuits.pandapower.study import Study
from sigp.formats.feeders.pandapower.review import modelling, review_fields
from sigp.formats.feeders.pandapower.tables import coordinates, labels, limit_kilo, numbers
from sigp.formats.feeders.placeholders import export_cap_kw, voltage_band
from sigp.formats.tables.cells import text
from sigp.grid.circuit import Circuit
from sigp.grid.elements import Bus, Outlet
from sigp.grid.results import PowerFlow

_LEAST_KVA = 1000.0  # a network without loads may be given some, and inverters


def read_net(net: Any, source: str, substation: str | None, power_flow: Callable[[Circuit], PowerFlow]) -> Circuit:
    """The network in its present state, checked by `power_flow` against `runpp_3ph`. It is not changed."""
    with modelling(source), naming(source):
        study = Study(net, source, substation)
        circuit = _build(study)
    if study.converged:
        theirs = node_volts(study), imported_kva(study, circuit)
        check_import(power_flow(circuit), *theirs, source=source, engine="pandapower")
    else:
        warn(f"{source}: runpp_3ph finds no power flow at the network's own loads, so the import is not checked.")
    _review(study)
    study.remarks.tell()
    return circuit


def _build(study: Study) -> Circuit:
    net, loads, (inverters, generators) = study.net, read_loads(study), read_generation(study)
    carried = sum(np.hypot(it.kw, it.kvar) for it in (*loads, *generators)) + sum(it.kva for it in inverters)
    size_kva = max(carried, 1e3 * net.trafo.sn_mva.to_numpy().max(initial=0.0), _LEAST_KVA)
    buses, least_kw = tuple(_buses(study)), limit_kilo(net.ext_grid, "min_p_mw").item()
    elements = (*branch_elements(study), *coupler_elements(study, size_kva), *shunt_elements(study))
    return Circuit(
        buses=buses,
        nodes=tuple(node for bus in study.buses.values() for node in nodes_of(bus)),
        outlets=tuple(_outlets(study)),
        source=source_element(study, size_kva),
        elements=elements,
        loads=tuple(loads),
        generators=tuple(generators),
        pv_systems=tuple(inverters),
        max_export_kw=export_cap_kw(study.remarks, buses[0].name, least_kw, sum(it.kw for it in loads)),
        **read_controllers(study, elements),
    )


def _buses(study: Study) -> Iterator[Bus]:
    table = study.net.bus
    low, high = numbers(table, "min_vm_pu").fillna(0.0), numbers(table, "max_vm_pu").fillna(np.inf)
    for index, name in study.buses.items():
        band = voltage_band(study.remarks, name, low[index], high[index])
        yield Bus(name, *map(float, (table.vn_kv[index], *coordinates(study.net, index), *band)))


def _outlets(study: Study) -> Iterator[Outlet]:
    """Every phase to ground, but on the busbars that switches without impedance join to the external grid."""
    for index, name in study.buses.items():
        if not study.at_source(index):
            volts = float(1e3 * study.net.bus.vn_kv[index] / np.sqrt(3))
            yield from (Outlet(node, f"{name}.0", volts) for node in nodes_of(name))


def _review(study: Study) -> None:
    """Fields that are set, and that the circuit does not follow."""
    net = study.net

    def remark(what: str, kind: str, which: Any) -> None:
        study.remarks.add(what, *labels(kind, net[kind][np.asarray(which, dtype=bool)]))

    if any(map(text, net.bus.name)) and all(name == str(index) for index, name in study.buses.items()):
        renamed = [name for index, name in study.buses.items() if text(net.bus.name[index]) != name]
        study.remarks.add("buses named by their index, as their names are not all different", *renamed)
    dependent = net.load.filter(like="const_").any(axis=1)
    remark("voltage-dependent loads, taken as constant power as runpp_3ph takes them", "load", dependent)
    frozen = [pd.notna(it.tap_pos) and not has_ratio_tap(it) for it in net.trafo.itertuples()]
    remark("tap changers that are not of the plain type Ratio, frozen as runpp_3ph takes them", "trafo", frozen)
    review_fields(net, study.remarks, followed=[row.Index for row, _ in tap_controllers(net)])
