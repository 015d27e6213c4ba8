"""Lines, transformers, impedances and switches, each with the limits by which pandapower judges it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sigp.errors import InputError
from sigp.formats.feeders.graph import Branch, Bus, Graph
from sigp.formats.feeders.pandapower.ratings import branch_amperes, branch_switches, switch_amperes, winding_amperes
from sigp.formats.feeders.pandapower.tables import BRANCH_ENDS, labels

_WINDINGS = ("hv", "mv", "lv")


class _Row(NamedTuple):
    """A branch of pandapower's model. An end is a bus's index or a star point's name; `max_a` is by end."""

    kind: str
    element: int
    name: str
    ends: tuple[Any, Any]
    values: np.ndarray
    max_a: list[float]


def add_branches(graph: Graph, net: Any, plain: Any, names: dict[int, str]) -> None:
    """`plain` is the network as pandapower converted it, without its switches."""
    from pandapower.pypower import idx_brch as column

    base_kva, (opened, switch_a) = 1e3 * plain._ppc["baseMVA"], branch_switches(net)
    for kind, index, name, ends, row, max_a in _rows(graph, net, plain):
        if row[[column.BR_R_ASYM, column.BR_X_ASYM]].any():
            raise InputError(f"{graph.name}: {name} has another impedance in each direction, which sigp cannot model.")
        start, end = (names.get(bus, bus) for bus in ends)
        present = [bus in graph.buses for bus in (start, end)]
        serving = net[kind].in_service[index] and (kind == "line" or all(present))
        first, second = (
            serving and there and (kind, index, bus) not in opened for bus, there in zip(ends, present, strict=True)
        )
        max_from, max_to = (
            np.sqrt(3) * net.bus.vn_kv.get(bus, 1.0) * min(amperes, switch_a[kind, index, bus])
            for bus, amperes in zip(ends, max_a, strict=True)
        )
        z, ratio = complex(row[column.BR_R], row[column.BR_X]) / base_kva, 1 / (row[column.TAP] or 1)
        at_start = complex(row[column.BR_G], row[column.BR_B]) * base_kva / 2
        at_end = at_start + complex(row[column.BR_G_ASYM], row[column.BR_B_ASYM]) * base_kva / 2
        branch = Branch(name, start, end, z, ratio, np.inf, row[column.SHIFT], max_from, max_to)
        graph.add_line(branch, at_start, at_end, (first, second))
        if kind.startswith("trafo") and first and second:
            graph.record("transformers at their present tap, without their phase shift, which moves no power", name)
    _add_couplers(graph, net, names, plain._options["switch_rx_ratio"])


def _add_couplers(graph: Graph, net: Any, names: dict[int, str], r_over_x: float) -> None:
    couplers = net.switch[net.switch.et == "b"]
    for name, it in zip(labels("switch", couplers), couplers.itertuples(), strict=True):
        start, end, kv = names[it.bus], names[it.element], net.bus.vn_kv[it.element]
        closed = bool(it.closed) and start in graph.buses and end in graph.buses
        ohms = np.nan_to_num(getattr(it, "z_ohm", 0.0)) * (r_over_x + 1j) / np.hypot(r_over_x, 1)
        max_kva = np.sqrt(3) * kv * switch_amperes(it)
        graph.add_line(Branch(name, start, end, ohms / (1e3 * kv**2), max_kva=max_kva), 0j, 0j, (closed, closed))


def _rows(graph: Graph, net: Any, plain: Any) -> Iterator[_Row]:
    """Adds star points to the graph."""
    from pandapower.pypower.idx_bus import BS, GS

    rows = {kind: plain._ppc["branch"][slice(*span)].real for kind, span in plain._pd2ppc_lookups["branch"].items()}
    for kind, (start, end) in BRANCH_ENDS.items():
        for name, it, row in zip(labels(kind, net[kind]), net[kind].itertuples(), rows.get(kind, []), strict=True):
            yield _Row(kind, it.Index, name, (getattr(it, start), getattr(it, end)), row, branch_amperes(kind, it))
    for n, (name, it) in enumerate(zip(labels("trafo3w", net.trafo3w), net.trafo3w.itertuples(), strict=True)):
        star, shunt = f"{name} star", 1e3 * plain._ppc["bus"][plain._pd2ppc_lookups["aux"]["trafo3w"][n]]
        graph.buses[star] = Bus(net.bus.vn_kv[it.hv_bus], shunt=complex(shunt[GS], -shunt[BS]), limited=False)
        for k, side in enumerate(_WINDINGS):
            bus, amperes = getattr(it, f"{side}_bus"), winding_amperes(it, getattr(it, f"sn_{side}_mva"), side)
            ends, max_a = ((bus, star), [amperes, np.inf]) if side == "hv" else ((star, bus), [np.inf, amperes])
            yield _Row("trafo3w", it.Index, f"{name} {side}", ends, rows["trafo3w"][k * len(net.trafo3w) + n], max_a)
