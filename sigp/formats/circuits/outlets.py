"""Which voltages a customer gets, and so which ones limits apply to.

At every live bus but the source's: phase to neutral where the bus has a neutral, between phases where it has no
ground, and otherwise to ground.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from math import sqrt

import numpy as np

from sigp.formats.feeders.graph import search
from sigp.grid.devices import Device
from sigp.grid.elements import Bus, Element, Outlet, bus_of, is_ground

_LIVE = 0.55  # per unit; an open phase that loads hold between two others has 0.5
_PASSES = 0.01  # of an element's own admittance: with less, it blocks a current that is common to a bus's conductors
_LEAKS = 0.1  # of the common current that enters an element: with less lost to ground, it is passed on
_LOPSIDED = 1.4  # the highest phase over the lowest, past which ground is not the middle; a high leg has 1.73

Volts = Mapping[str, complex]


def find_outlets(
    buses: Sequence[Bus],
    source: Element,
    elements: Sequence[Element],
    devices: Iterable[Device],
    volts: Volts,
    switches: Collection[str] = (),
) -> tuple[Outlet, ...]:
    """A circuit's `outlets`.

    Args:
        buses: The source's first.
        source: The substation.
        elements: All others.
        devices: Loads, generators and PV systems. Their connections tell a neutral from a dead phase.
        volts: The complex volts to ground of each node but the spare ones, in any normal state.
        switches: The names of the elements that are closed switches. They extend the source's bus.
    """
    base = {bus.name: 1e3 * bus.kv / sqrt(3) for bus in buses}
    per_unit = {node: it / base[bus_of(node)] for node, it in volts.items()}
    nodes_of: dict[str, list[str]] = defaultdict(list)
    for node in sorted(volts, key=_number):
        nodes_of[bus_of(node)].append(node)
    wires = [it for it in elements if _is_wire(it)]
    neutrals = _neutrals(wires, devices, per_unit, base)
    earthed = search(_earthed(source, set(elements) - set(wires), per_unit), (it.buses for it in wires))
    at_source = search({buses[0].name}, (it.buses for it in elements if it.name in switches))
    outlets: list[Outlet] = []
    for bus in (it for it in base if it not in at_source):
        nodes, reference = nodes_of[bus], neutrals.get(bus, f"{bus}.0")
        phases = {it: size for it in nodes if (size := abs(per_unit[it] - per_unit.get(reference, 0))) > _LIVE}
        lopsided = len(phases) > 1 and max(phases.values()) > _LOPSIDED * min(phases.values())
        lopsided &= max(phases.values(), default=0) > _LOPSIDED
        floating = bus not in earthed and bus not in neutrals
        between = _between_phases(nodes, per_unit, base[bus]) if floating or lopsided else []
        outlets += between or [Outlet(it, reference, base[bus]) for it in phases]
    return tuple(outlets)


def spare_nodes(source: Element, elements: Iterable[Element], devices: Iterable[Device]) -> set[str]:
    """The nodes of conductors that meet nothing but each other. Stray capacitance or rounding sets their voltage."""
    used = {*source.nodes, *(node for it in devices for port in it.ports for node in port)}
    spans: list[tuple[str, ...]] = []
    for element in elements:
        if element.name.startswith("line."):
            spans += zip(*element.terminals, strict=True)
        else:
            used.update(element.nodes)
    nodes = {node for span in spans for node in span}
    return nodes.difference(search(used | set(filter(is_ground, nodes)), spans))


def _number(node: str) -> int:
    return int(node.rpartition(".")[2])


def _common_admittance(element: Element, buses: Collection[str]) -> float:
    """What the element draws when all its conductors at these buses rise together, over what one alone draws."""
    at = [n for n, node in enumerate(element.nodes) if bus_of(node) in buses and not is_ground(node)]
    block = element.own_admittance[np.ix_(at, at)]
    size = abs(block.diagonal()).max(initial=0.0)
    return abs(block.sum()) / size if size > 1e-9 else 0.0


def _is_wire(element: Element) -> bool:
    """Whether it passes on a current that is common to its conductors, as a line does and a delta winding does not."""
    if len(element.buses) != 2:
        return False
    entering = _common_admittance(element, element.buses[:1])
    return entering > _PASSES and _common_admittance(element, element.buses) < _LEAKS * entering


def _earthed(source: Element, elements: Iterable[Element], per_unit: Volts) -> set[str]:
    """The buses at which a winding or a neutral meets ground. A capacitor on the phases earths nothing."""
    found = set()
    for element in (source, *elements):
        on_phases = any(abs(per_unit.get(node, 0)) > _LIVE for node in element.nodes)
        if element is source or len(element.buses) > 1 or not on_phases:
            found |= {bus for bus in element.buses if _common_admittance(element, [bus]) > _PASSES}
    return found


def _neutrals(
    wires: Iterable[Element], devices: Iterable[Device], per_unit: Volts, base: Mapping[str, float]
) -> dict[str, str]:
    """By bus: the conductor near ground that most devices return to, or else the first past 3 that a line carries.

    So the star point of a capacitor or a winding is no neutral, and nor is a dead phase.
    """
    returns = Counter({node: 0 for it in wires for node in it.nodes if _number(node) > 3 and node in per_unit})
    for device in devices:
        for _, node in device.ports:
            if not is_ground(node) and (_number(node) > 3 or device.rated_volts < _LOPSIDED * base[bus_of(node)]):
                returns[node] += 1
    ranked = sorted(returns, key=lambda node: (returns[node], -_number(node)))
    return {bus_of(node): node for node in ranked if abs(per_unit[node]) < _LIVE}


def _between_phases(nodes: Sequence[str], per_unit: Volts, base_volts: float) -> list[Outlet]:
    phases = [it for it in nodes if _number(it) <= 3]
    pairs = list(zip(phases, [*phases[1:], *phases[:1]], strict=True)) if len(phases) == 3 else [tuple(phases)]
    outlets = []
    for node, other in (pair for pair in pairs if len(pair) == 2):
        across, middle = abs(per_unit[node] - per_unit[other]), abs(per_unit[node] + per_unit[other])
        split_phase = len(phases) == 2 and middle < 0.1 and across > (2 + sqrt(3)) / 2
        if across > _LIVE * sqrt(3):
            outlets.append(Outlet(node, other, base_volts * (2 if split_phase else sqrt(3))))
    return outlets
