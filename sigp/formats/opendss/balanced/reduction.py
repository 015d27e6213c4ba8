"""A script's elements as balanced branches.

A bus's pattern e is its conductors' voltages, per unit of their mean. The equivalent lets each bus's voltage move
along its pattern only, so an element with the admittance matrix Y becomes the block e' Y e, in kVA at 1 pu. In a
balanced circuit that is the positive-sequence model, and it serves alike for laterals, regulator banks and every
connection of transformer. Imbalance shows as small shunts, and as taps close to 1.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sigp.errors import InputError
from sigp.formats.feeders.graph import Branch, Bus, Graph, search
from sigp.formats.opendss.script.engine import Engine, Part, parts, source_emf
from sigp.formats.opendss.script.ratings import Ratings
from sigp.formats.opendss.script.review import BRANCHES, USE_PHASES
from sigp.grid.elements import bus_of

_ROUNDING = 1e-12  # of a block's diagonal
_RECIPROCAL = 1e-9


class Patterns(NamedTuple):
    """By live node, its voltage over its bus's mean per-unit voltage; and the feeder's bus for each of the script's."""

    volts: Mapping[str, complex]
    home: Mapping[str, str]

    def along(self, nodes: Sequence[str], buses: Sequence[str]) -> np.ndarray:
        """Shape (nodes, buses): the volts that 1 pu at each bus puts on each node."""
        return np.array([[self.volts.get(it, 0) * (self.home.get(bus_of(it)) == bus) for bus in buses] for it in nodes])


class _Reduced(NamedTuple):
    """One element. `amperes` has the current that 1 pu at each bus drives into each conductor."""

    name: str
    nodes: list[str]
    block: np.ndarray
    amperes: np.ndarray
    max_a: np.ndarray | None


def join_phases(dss: Engine, phases: Mapping[str, set[str]], kv: Mapping[str, float]) -> dict[str, str]:
    """For each live bus, the one that stands for it.

    Where a bus gets its phases over separate routes of as many elements, the buses along them are one.

    Args:
        dss: The engine.
        phases: Each live bus's live node numbers.
        kv: Its base voltage.
    """
    near: dict[str, list[str]] = defaultdict(list)
    closed = (it for it in parts(dss, *BRANCHES) if not all(it.open_phases()))
    links = [[bus for it in part.terminals() if (bus := bus_of(it[0])) in phases] for part in closed]
    for buses in links:
        for bus in buses:
            near[bus] += buses
    sources = (bus for it in parts(dss, "vsource") if (bus := bus_of(it.terminals()[0][0])) in phases)
    depth = {bus: it.depth for bus, it in search(sources, links).items()}
    home, members = {bus: bus for bus in phases}, {bus: [bus] for bus in phases}
    for bus in (it for it in reversed(depth) if home[it] == it):
        feeding = {home[it] for member in members[bus] for it in near[member] if depth[it] < depth[bus]}
        joined = sorted(it for head in feeding for it in members[head])
        numbers = [number for it in joined for number in phases[it]]
        if len(feeding) > 1 and len(set(numbers)) == len(numbers) and len({kv[it] for it in joined}) == 1:
            home |= dict.fromkeys(joined, joined[0])
            members[joined[0]] = joined
    return home


def add_sources(graph: Graph, dss: Engine, patterns: Patterns) -> None:
    """The voltage behind each source's impedance. Sources at one bus are one, as a script may have one a phase."""
    admittance: dict[str, complex] = defaultdict(complex)
    current: dict[str, complex] = defaultdict(complex)
    for part in parts(dss, "vsource"):
        nodes = [node for terminal in part.terminals() for node in terminal]
        if bus := patterns.home.get(bus_of(nodes[0])):
            pattern = patterns.along(nodes, [bus])[:, 0]
            weights = pattern.conj() @ part.admittance()
            admittance[bus] += weights @ pattern
            current[bus] += weights @ source_emf(part)
    for bus, volt_amperes in admittance.items():
        ohms = (1e3 * graph.buses[bus].kv) ** 2 / volt_amperes
        graph.sources[bus] = round(abs(current[bus] / volt_amperes), 12)
        graph.source_ohms[bus] = complex(max(ohms.real, 0.0), ohms.imag)


def add_elements(graph: Graph, dss: Engine, patterns: Patterns, ratings: Ratings) -> None:
    """Reduce every element, and sum those that join the same buses."""
    groups: dict[tuple[str, ...], list[_Reduced]] = defaultdict(list)
    for part in parts(dss, *BRANCHES):
        nodes = [node for terminal in part.terminals() for node in terminal]
        buses = tuple(sorted({patterns.home[bus_of(it)] for it in nodes if it in patterns.volts}))
        if len(buses) > 3:
            raise InputError(
                f"{graph.name}: {part.active.Name()} joins {len(buses)} buses, and a balanced feeder's elements join "
                f"at most three. {USE_PHASES}"
            )
        pattern = patterns.along(nodes, buses)
        amperes = part.admittance() @ pattern
        element = _Reduced(part.active.Name(), nodes, pattern.conj().T @ amperes / 1e3, amperes, ratings.max_a(part))
        is_open = len(buses) == 2 and _is_open(part)
        if len(buses) > 1 and not is_open:
            groups[buses].append(element)
            continue
        for bus, own in zip(buses, element.block.diagonal(), strict=True):
            graph.buses[bus].shunt += own.conjugate()
        if is_open:
            graph.record("open elements, kept as shunts", element.name)
        if buses and element.max_a is not None:
            graph.record("ratings of shunts and open elements, not enforced", element.name)
    for buses, elements in groups.items():
        rated, routes = any(it.max_a is not None for it in elements), {frozenset(it.nodes) for it in elements}
        if rated and len(buses) == 2 and len(routes) == 1:  # `to_feeder` merges these, and keeps each within its limit
            for element in elements:
                _add_group(graph, buses, [element], patterns)
        else:
            _add_group(graph, buses, elements, patterns)


def _is_open(part: Part) -> bool:
    element = part.active
    return any(all(element.IsOpen(end, it + 1) for it in range(element.NumPhases())) for end in (1, 2))


def _add_group(graph: Graph, buses: Sequence[str], elements: Sequence[_Reduced], patterns: Patterns) -> None:
    name, block = elements[0].name, np.sum([it.block for it in elements], axis=0)
    if len(elements) > 1:
        graph.record("elements side by side or in a bank, merged", *(it.name for it in elements))
    most = [_terminal_limit(elements, block, n, bus, patterns) for n, bus in enumerate(buses)]
    ratio, z, shunts = _section(block) if len(buses) == 2 else _star(block)
    z = np.maximum(z.real, 0.0) + 1j * z.imag
    shunts = shunts.conj() * (abs(shunts) > _ROUNDING * abs(block.diagonal()))
    for bus, shunt in zip(buses, shunts, strict=True):
        graph.buses[bus].shunt += shunt
    start = buses[0]
    if len(buses) == 3:
        start = f"{name.lower()} star"
        graph.buses[start] = Bus(graph.buses[buses[0]].kv, limited=False)
        graph.branches.append(Branch(name, buses[0], start, z[0], max_from_kva=most[0], from_shunt=shunts[0]))
        graph.record("star points of three-winding transformers, added as buses with no voltage limit", start)
    for n, end in enumerate(buses[1:], 1):
        arm = Branch(name, start, end, z[n], round(ratio[n], 12), max_to_kva=most[n], to_shunt=shunts[n])
        graph.branches.append(arm if len(buses) == 3 else arm._replace(max_from_kva=most[0], from_shunt=shunts[0]))


def _terminal_limit(elements: Iterable[_Reduced], block: np.ndarray, n: int, bus: str, patterns: Patterns) -> float:
    """The kVA at 1 pu through the terminals at bus n, with which the first conductor reaches its rating."""
    other = max((it for it in range(len(block)) if it != n), key=lambda it: abs(block[n, it]))
    return min(
        (
            most * abs(block[n, other] / amperes)
            for it in elements
            if it.max_a is not None
            for node, most, amperes in zip(it.nodes, it.max_a, it.amperes[:, other], strict=True)
            if amperes and patterns.home.get(bus_of(node)) == bus
        ),
        default=np.inf,
    )


def _symmetric(block: np.ndarray) -> np.ndarray:
    """Without the small angles between the buses' patterns, which move no power in a tree."""
    turn = np.exp(0.5j * np.angle(block[0] * block[:, 0].conj()))
    turned = np.outer(turn, turn.conj()) * block
    return (turned + turned.T) / 2


def _section(block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A tap and a pi section. By bus: the ratio and the impedance that lead to it, and the admittance of its shunt."""
    (own, forth), (back, far) = block
    ratio = abs(back / far)
    if abs(abs(forth / back) - 1) < _RECIPROCAL:
        series = -_symmetric(block)[0, 1] / ratio
        shunts = own - series * ratio**2, far - series
    else:  # No section has this block. This one has its voltage drop, and its power with no load.
        series, shunts = far, (own - forth * back / far, 0j)
    return np.array([1, ratio]), np.array([0, 1 / series]), np.array(shunts)


def _star(block: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Likewise for three arms from a star point, which has the first bus's voltage level."""
    block = _symmetric(block)
    ratio = np.r_[1, abs(np.linalg.solve(block[1:, 1:], block[1:, 0]))]
    referred = np.outer(ratio, ratio) * block
    opposite = -referred[[1, 0, 0], [2, 2, 1]]
    return ratio, opposite / (opposite @ np.roll(opposite, 1)) * ratio**2, referred.sum(axis=1) / ratio**2
