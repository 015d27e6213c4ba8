"""pandapower networks. Its own converter gives the elements' admittances; the topology is read here."""

import copy
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sigp.errors import InputError, import_extra, name_some
from sigp.formats.feeders.graph import Bus, Graph
from sigp.formats.feeders.pandapower.branches import add_branches
from sigp.formats.feeders.pandapower.generation import add_sources, add_static_generators
from sigp.formats.feeders.pandapower.review import modelling, review_fields
from sigp.formats.feeders.pandapower.tables import CONVERTERS, bus_names, coordinates, labels, numbers, serving
from sigp.formats.tables.cells import text
from sigp.formats.tables.decoding import read_text

_FROZEN_AS_LOAD = ("storage", "motor", "ward", "asymmetric_load")
_MODEL_OPTIONS = ("consider_line_temperature", "switch_rx_ratio", "trafo3w_losses", "trafo_model")
_NO_LIMIT_PU = 2.0  # pandapower's default max_vm_pu


def is_net(source: object) -> bool:
    """Whether this is a pandapower network, without importing pandapower."""
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def load_net(path: Path) -> Any:
    """A network saved by `pandapower.to_json`."""
    pandapower, content = import_extra("pandapower", "grids"), read_text(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            net = pandapower.from_json_string(content, convert=True)
    except Exception as error:  # it raises whatever its parsers do
        raise InputError(f"{path}: not a pandapower network ({error}).") from error
    if not is_net(net):
        raise InputError(f"{path}: not a pandapower network.")
    return net


def read_net(net: Any, source: str) -> Graph:
    """The network in its present state. It is not changed."""
    graph, names = Graph(source), bus_names(net)
    if unsupported := [kind for kind in (*CONVERTERS, "xward") if len(serving(net, kind))]:
        raise InputError(f"{source}: sigp has no model of {name_some(unsupported)}. Take those out of service.")
    if (net.bus.name.map(text) != pd.Series(names)).any() and net.bus.name.map(text).any():
        graph.record("buses named by their index, as their names are not all different", *names.values())
    with modelling(source), warnings.catch_warnings(action="ignore"):
        plain = _without_switches(net)
        _add_buses(graph, net, plain, names)
        add_branches(graph, net, plain, names)
        add_static_generators(graph, net, names)
        add_sources(graph, net, names)
        review_fields(net, graph.remarks, _MODEL_OPTIONS)
    for kind in ("bus", "load", "sgen", "asymmetric_sgen", "gen", "shunt", "ext_grid", *_FROZEN_AS_LOAD):
        graph.record("elements out of service, left out", *labels(kind, net[kind][~net[kind].in_service.astype(bool)]))
    for kind in _FROZEN_AS_LOAD:
        graph.record("elements frozen at their present power, as part of the load", *labels(kind, serving(net, kind)))
    loads = serving(net, "load")
    graph.remarks.add_warning(
        "voltage-dependent loads, taken as constant power",
        *labels("load", loads[loads.filter(like="const_").any(axis=1)]),
        advice="Unless runpp is given voltage_depend_loads=False, it may find a limit broken that sigp finds met.",
    )
    return graph


def _without_switches(net: Any) -> Any:
    """A copy that pandapower has converted, in which every bus and branch keeps a row of its own."""
    from pandapower.converter.pypower import to_ppc
    from pandapower.pd2ppc import _pd2ppc

    if not len(serving(net, "ext_grid")) and not serving(net, "gen").get("slack", pd.Series()).any():
        raise ValueError("no external grid is in service")
    plain = copy.deepcopy(type(net)({key: value for key, value in net.items() if key != "profiles"}))
    plain.switch, plain.sgen = plain.switch.iloc[:0], plain.sgen.iloc[:0]
    plain.asymmetric_sgen = plain.asymmetric_sgen.iloc[:0]
    plain.bus["in_service"] = True
    to_ppc(plain, init="flat", mode="pf", check_connectivity=False, voltage_depend_loads=False)
    plain._options.update({key: it for key, it in net.get("user_pf_options", {}).items() if key in _MODEL_OPTIONS})
    plain["_ppc"] = _pd2ppc(plain)[0]  # with the options just set, and the rows and columns that `to_ppc` drops
    return plain


def _add_buses(graph: Graph, net: Any, plain: Any, names: dict[int, str]) -> None:
    from pandapower.pypower.idx_bus import BS, GS, PD, QD

    low, high = numbers(net.bus, "min_vm_pu").fillna(0.0).clip(lower=0), numbers(net.bus, "max_vm_pu")
    high = high.where(high < _NO_LIMIT_PU, np.inf)
    for index in serving(net, "bus").index:
        row = 1e3 * plain._ppc["bus"][plain._pd2ppc_lookups["bus"][index]]
        bus = graph.buses[names[index]] = Bus(
            net.bus.vn_kv[index], complex(row[PD], row[QD]), complex(row[GS], -row[BS])
        )
        bus.v_min_pu, bus.v_max_pu = low[index], high[index]
        bus.x, bus.y = coordinates(net, index)
