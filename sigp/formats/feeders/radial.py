"""From a graph to a feeder: pick a substation, merge parallel branches, and refuse loops."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from sigp.errors import InputError, name_some
from sigp.formats.feeders.generators import Generator, combine
from sigp.formats.feeders.graph import Branch, Bus, Graph, search
from sigp.formats.feeders.parallel import merge
from sigp.formats.feeders.placeholders import export_cap_kw, voltage_band
from sigp.grid.capability import LIMIT_COLUMNS
from sigp.grid.columns import MAX_BUSES
from sigp.grid.feeder import Feeder


def to_feeder(graph: Graph, substation: str | None) -> Feeder:
    """The part of the graph that the substation feeds. Buses keep their names and their order."""
    root = _choose_substation(graph, substation)
    junction = _junctions(graph, root)
    between: dict[str, dict[str, list[Branch]]] = defaultdict(lambda: defaultdict(list))
    for branch in graph.branches:
        moved = branch._replace(start=junction[branch.start], end=junction[branch.end])
        if moved.start != moved.end:
            between[moved.start][moved.end].append(moved)
            between[moved.end][moved.start].append(moved.reversed())
        elif not branch.is_switch:
            graph.record("branches bridged by closed switches, left out", branch.name)

    feeding: dict[str, Branch] = {}
    reached = [root]
    for bus in reached:
        for neighbour, branches in between[bus].items():
            if bus in feeding and feeding[bus].start == neighbour:
                continue
            if neighbour in feeding or neighbour == root:
                loop = _loop(feeding, branches[0])
                raise InputError(
                    f"{graph.name}: the network is meshed. These form a loop; open one: {name_some(loop, 60)}."
                )
            feeding[neighbour] = merge(graph, branches)
            reached.append(neighbour)
    fed = {root, *feeding}
    for bus, head in junction.items():
        if bus != head and head in fed:
            feeding[bus] = Branch("", head, bus, 0j)
            graph.record("buses behind closed switches, joined to their busbar without impedance", bus)
    if others := [bus for bus in graph.sources if bus in feeding]:
        raise InputError(
            f'{graph.name}: the sources at "{root}" and {name_some(others)} are connected. '
            "A feeder has one source; open a switch between them."
        )
    if held := [bus for bus in graph.regulating if bus in feeding]:
        raise InputError(
            f"{graph.name}: a generator holds the voltage at bus {name_some(held)}, as a second source. "
            "Make it a PQ bus, and the generator becomes an inverter."
        )
    graph.record(
        f'buses that "{root}" does not feed, left out', *(it for it in graph.buses if it not in feeding and it != root)
    )
    _free_busbars(graph, root, feeding)
    _drop_placeholders(graph, root, feeding)
    _clear_substation(graph, root, feeding)
    feeder = _tabulate(graph, root, feeding)
    graph.remarks.tell()
    return feeder


def _choose_substation(graph: Graph, substation: str | None) -> str:
    sources = list(graph.sources)
    if not sources:
        raise InputError(f"{graph.name}: no source holds the voltage, so there is no substation.")
    if substation is None and len(sources) > 1:
        raise InputError(
            f"{graph.name}: it has {len(sources)} substations, and each has its own feeder. "
            f"Pick one with --substation: {name_some(sources, 30)}."
        )
    if substation is not None and substation not in sources:
        raise InputError(f'{graph.name}: "{substation}" is not a substation. Choose from {name_some(sources, 30)}.')
    return substation or sources[0]


def _junctions(graph: Graph, root: str) -> dict[str, str]:
    """For each bus, the one that stands for all that closed switches join it to.

    A rated switch stays a branch, so that it has a current to limit, unless it lies on a loop.
    """
    looped = _on_loops(graph, root) if any(it.is_switch and it.is_rated for it in graph.branches) else set()
    joined = DisjointSet(graph.buses)
    for n, branch in enumerate(graph.branches):
        if branch.is_switch and (not branch.is_rated or n in looped):
            joined.merge(branch.start, branch.end)
            if branch.is_rated:
                graph.record("ratings of switches without impedance that lie on a loop, not enforced", branch.name)
    heads: dict[str, str] = {joined[root]: root}
    return {bus: heads.setdefault(joined[bus], bus) for bus in graph.buses}


def _on_loops(graph: Graph, root: str) -> set[int]:
    """The positions of the fed branches that lie on some loop: each one outside a spanning tree, and its way round."""
    tree = search([root], [(it.start, it.end) for it in graph.branches])
    looped = {n for n, it in enumerate(graph.branches) if it.start in tree} - {it.link for it in tree.values()}
    for closing in list(looped):
        left, right = graph.branches[closing].start, graph.branches[closing].end
        while left != right:
            if tree[left].depth < tree[right].depth:
                left, right = right, left
            _, n, left = tree[left]
            looped.add(n)
    return looped


def _loop(feeding: dict[str, Branch], closing: Branch) -> list[str]:
    def path(bus: str) -> list[Branch]:
        branches = []
        while bus in feeding:
            branches.append(feeding[bus])
            bus = feeding[bus].start
        return branches

    left, right = path(closing.start), path(closing.end)
    while left and right and left[-1] == right[-1]:
        del left[-1], right[-1]
    return [branch.name for branch in (*left[::-1], closing, *right)]


def _drop_placeholders(graph: Graph, root: str, feeding: dict[str, Branch]) -> None:
    for name in feeding:
        bus = graph.buses[name]
        bus.v_min_pu, bus.v_max_pu = voltage_band(graph.remarks, name, bus.v_min_pu, bus.v_max_pu)
    drawn = sum(graph.buses[name].load + graph.buses[name].shunt for name in (root, *feeding)).real
    graph.max_export_kw[root] = export_cap_kw(graph.remarks, root, -graph.max_export_kw.get(root, np.inf), drawn)


def _clear_substation(graph: Graph, root: str, feeding: dict[str, Branch]) -> None:
    """A substation has no load or generation. Theirs still counts in its export, and in its impedance's drop."""
    head = graph.buses[root]
    if not (head.load or head.fixed or head.generators):
        return
    given = head.fixed + sum(it.power for it in head.generators) - head.load
    head.load, head.fixed, head.generators = 0j, 0j, []
    if graph.source_ohms.get(root):
        name = f"{root} devices"
        graph.buses[name], feeding[name] = Bus(head.kv, fixed=given), Branch("", root, name, 0j)
        graph.record("load and generation at the substation, frozen at a bus of their own", name)
    elif graph.max_export_kw.get(root, np.inf) < np.inf:
        graph.max_export_kw[root] -= given.real
        graph.record("load and generation at the substation, frozen and counted only in its cap on export", root)
    else:
        graph.record("load and generation at the substation, which cannot act on the feeder, left out", root)


def _free_busbars(graph: Graph, root: str, feeding: dict[str, Branch]) -> None:
    """Take the voltage limits off the substation and the buses that closed switches join to it."""
    at_source = {root}
    for name, branch in feeding.items():  # parents come first
        if branch.is_switch and branch.start in at_source:
            at_source.add(name)
            graph.buses[name].limited = False
    for name, bus in graph.buses.items():
        if name in at_source:
            if not bus.v_min_pu <= graph.sources[root] <= bus.v_max_pu:
                graph.record("buses that the source holds outside their own voltage limits", name)
            bus.v_min_pu, bus.v_max_pu = 0.0, np.inf


def _inverter(graph: Graph, name: str) -> Generator:
    if not (generators := graph.buses[name].generators):
        return Generator(name, kva=0.0)
    try:
        inverter = combine(generators)
    except InputError as error:
        raise InputError(f'{graph.name}: bus "{name}", {error}') from None
    if not np.isclose(inverter.kva, sum(it.kva for it in generators)):
        graph.record("buses whose generators have unlike limits, given one inverter that keeps within them all", name)
    return inverter


def _tabulate(graph: Graph, root: str, feeding: dict[str, Branch]) -> Feeder:
    if not feeding or len(feeding) >= MAX_BUSES:
        raise InputError(f'{graph.name}: "{root}" feeds {len(feeding):,} buses; a feeder has 2 to {MAX_BUSES:,}.')
    names = [root, *(name for name in graph.buses if name in feeding)]
    buses, inverters = [graph.buses[name] for name in names], [_inverter(graph, name) for name in names]
    lines = [Branch("", "", root, 0j), *(feeding[name] for name in names[1:])]

    def column(things: Iterable[object], name: str) -> np.ndarray:
        return np.array([getattr(thing, name) for thing in things])

    def at_substation(value: float) -> np.ndarray:
        return np.r_[value, np.full(len(names) - 1, np.nan)]

    kv, parent_kv = column(buses, "kv"), np.array([graph.buses[line.start or root].kv for line in lines])
    ohms, source_ohms = column(lines, "z") * 1e3 * kv**2, graph.source_ohms.get(root, 0j)
    columns = {
        "bus": names,
        "parent": [line.start for line in lines],
        "r_ohm": ohms.real,
        "x_ohm": ohms.imag,
        "ratio": column(lines, "ratio"),
        "max_a": column(lines, "max_kva") / (np.sqrt(3) * kv),
        "max_from_a": column(lines, "max_from_kva") / (np.sqrt(3) * parent_kv),
        "max_to_a": column(lines, "max_to_kva") / (np.sqrt(3) * kv),
        "v_pu": at_substation(graph.sources[root]),
        "source_r_ohm": at_substation(source_ohms.real),
        "source_x_ohm": at_substation(source_ohms.imag),
        "max_export_kw": at_substation(graph.max_export_kw.get(root, np.inf)),
        "v_limited": column(buses, "limited"),
        "inverter_kva": column(inverters, "kva"),
        **{name: column(buses, name) for name in ("kv", "x", "y", "v_min_pu", "v_max_pu", "netted_kw")},
        **{name: column(inverters, name) for name in LIMIT_COLUMNS},
    }
    powers = {
        **{name: column(buses, name) for name in ("load", "shunt", "fixed")},
        **{name: column(lines, name) for name in ("from_shunt", "to_shunt")},
        "pv": column(inverters, "power"),
    }
    for prefix, power in powers.items():
        columns[f"{prefix}_kw"], columns[f"{prefix}_kvar"] = power.real, power.imag
    return Feeder.from_columns(columns, graph.name)
