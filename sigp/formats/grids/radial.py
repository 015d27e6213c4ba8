"""From a graph to a feeder: pick a substation, merge parallel branches, and refuse loops."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from sigp.errors import InputError, name_some
from sigp.formats.grids.graph import Branch, Graph
from sigp.grid.feeder import MAX_BUSES, Feeder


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
            feeding[neighbour] = _merge(graph, branches)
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
    feeder = _tabulate(graph, root, feeding)
    graph.tell()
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
    """For each bus, the one that stands for all that closed switches join it to."""
    joined = DisjointSet(graph.buses)
    for branch in graph.branches:
        if branch.is_switch:
            joined.merge(branch.start, branch.end)
    heads: dict[str, str] = {joined[root]: root}
    return {bus: heads.setdefault(joined[bus], bus) for bus in graph.buses}


def _merge(graph: Graph, branches: list[Branch]) -> Branch:
    """One branch for parallel ones. Where their taps differ, what circulates goes into shunts, exactly."""
    first = branches[0]
    if len(branches) == 1:
        return first
    names = [branch.name for branch in branches]
    if any(it.z == 0 or abs((it.shift_degrees - first.shift_degrees + 180) % 360 - 180) > 1e-9 for it in branches):
        raise InputError(
            f"{graph.name}: the parallel branches {name_some(names)} form a loop with a phase shift or no impedance."
        )
    graph.record("parallel branches, merged", *names)
    admittance, ratio = np.array([1 / it.z for it in branches]), np.array([it.ratio for it in branches])
    common = float(np.average(ratio, weights=abs(admittance)))
    series = admittance @ ratio / common
    if np.ptp(ratio) > 0:
        graph.buses[first.start].shunt += np.conj(admittance @ ratio**2 - series * common**2)
        graph.buses[first.end].shunt += np.conj(admittance.sum() - series)
    max_kva = min(it.max_kva * abs(series * it.z) for it in branches)
    return first._replace(z=1 / series, ratio=common, max_kva=max_kva)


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


def _tabulate(graph: Graph, root: str, feeding: dict[str, Branch]) -> Feeder:
    if not feeding or len(feeding) >= MAX_BUSES:
        raise InputError(f'{graph.name}: "{root}" feeds {len(feeding):,} buses; a feeder has 2 to {MAX_BUSES:,}.')
    head = graph.buses[root]
    if head.load or head.generation or head.inverter_kva:
        graph.record("load and generation at the substation, which cannot act on the feeder, left out", root)
        head.load, head.generation, head.inverter_kva = 0j, 0j, 0.0
    names = [root, *(name for name in graph.buses if name in feeding)]
    buses = [graph.buses[name] for name in names]
    lines = [Branch("", "", root, 0j), *(feeding[name] for name in names[1:])]

    def column(things: Iterable[object], name: str) -> np.ndarray:
        return np.array([getattr(thing, name) for thing in things])

    kv = column(buses, "kv")
    ohms = column(lines, "z") * 1e3 * kv**2
    columns = {
        "bus": names,
        "parent": [line.start for line in lines],
        "r_ohm": ohms.real,
        "x_ohm": ohms.imag,
        "ratio": column(lines, "ratio"),
        "max_a": column(lines, "max_kva") / (np.sqrt(3) * kv),
        "v_pu": np.full(len(names), graph.sources[root]),
        **{name: column(buses, name) for name in ("kv", "inverter_kva", "x", "y", "v_error_pu")},
    }
    for prefix, name in (("load", "load"), ("shunt", "shunt"), ("pv", "generation")):
        columns[f"{prefix}_kw"], columns[f"{prefix}_kvar"] = column(buses, name).real, column(buses, name).imag
    return Feeder.from_columns(columns, graph.name)
