"""A network as other tools hold it: buses and branches, in no order and perhaps with loops."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sigp.formats.feeders.generators import Generator
from sigp.formats.feeders.remarks import Remarks

_HIGH_PU = 1.2


@dataclass
class Bus:
    """Powers are P + jQ in kW and kvar; the shunt's is drawn at 1 pu.

    `generators` become the bus's one inverter, and `fixed` is generation that is not ours to set. A bus that is not
    `limited` has no voltage limit at all.
    """

    kv: float
    load: complex = 0j
    shunt: complex = 0j
    x: float = np.nan
    y: float = np.nan
    v_min_pu: float = 0.0
    v_max_pu: float = np.inf
    limited: bool = True
    fixed: complex = 0j
    netted_kw: float = 0.0  # generation that has been taken off the load
    generators: list[Generator] = field(default_factory=list)


class Branch(NamedTuple):
    """An ideal tap at `start`, which multiplies the voltage by `ratio`, and then a series impedance.

    `z` is in per unit of 1 kVA and of the voltage at `end`. A limit is a current times 1 pu of the bus where it flows:
    `max_kva` is on the series current at `end`, and `max_from_kva` and `max_to_kva` are on the terminals at `start`
    and `end`. `from_shunt` and `to_shunt` are the parts of those buses' shunts that lie inside the terminals.
    """

    name: str
    start: str
    end: str
    z: complex
    ratio: float = 1.0
    max_kva: float = np.inf
    shift_degrees: float = 0.0
    max_from_kva: float = np.inf
    max_to_kva: float = np.inf
    from_shunt: complex = 0j
    to_shunt: complex = 0j

    def reversed(self) -> "Branch":
        """The same branch, seen from its other end."""
        turned = self.z / self.ratio**2, 1 / self.ratio, self.max_kva * self.ratio, -self.shift_degrees
        terminals = self.max_to_kva, self.max_from_kva, self.to_shunt, self.from_shunt
        return Branch(self.name, self.end, self.start, *turned, *terminals)

    @property
    def is_switch(self) -> bool:
        return self.z == 0 and self.ratio == 1

    @property
    def is_rated(self) -> bool:
        return min(self.max_kva, self.max_from_kva, self.max_to_kva) < np.inf


@dataclass
class Graph:
    """What a reader found.

    `sources` gives each substation's voltage, in per unit. `regulating` lists other buses whose voltage is held.
    By substation, `source_ohms` is the impedance behind which its voltage is held, and `max_export_kw` its cap.
    """

    name: str
    buses: dict[str, Bus] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    sources: dict[str, float] = field(default_factory=dict)
    regulating: list[str] = field(default_factory=list)
    source_ohms: dict[str, complex] = field(default_factory=dict)
    max_export_kw: dict[str, float] = field(default_factory=dict)
    remarks: Remarks = field(init=False)

    def __post_init__(self) -> None:
        self.remarks = Remarks(self.name)

    def record(self, what: str, *names: str) -> None:
        """Note in `remarks` that these elements were merged, frozen or left out."""
        self.remarks.add(what, *names)

    def add_line(self, branch: Branch, at_start: complex, at_end: complex, closed: tuple[bool, bool]) -> None:
        """Add a pi section with these admittances, in kVA, at the two ends of its impedance.

        A branch that is open at one end still draws its charging from the other.
        """
        if all(closed):
            from_shunt, to_shunt = at_start.conjugate() * branch.ratio**2, at_end.conjugate()
            self.branches.append(branch._replace(from_shunt=from_shunt, to_shunt=to_shunt))
        elif any(closed):
            self.record("branches open at one end, kept as shunts at the other", branch.name)
            beyond = at_end if closed[0] else at_start
            at_start = at_end = (at_start if closed[0] else at_end) + beyond / (1 + branch.z * beyond)
            most = branch.max_from_kva / branch.ratio**2 if closed[0] else branch.max_to_kva
            if _HIGH_PU * abs(at_start) > most:
                self.record(
                    "open branches whose charging current is near or past their limit, not enforced", branch.name
                )
        else:
            self.record("branches open or out of service, left out", branch.name)
        if closed[0]:
            self.buses[branch.start].shunt += at_start.conjugate() * branch.ratio**2
        if closed[1]:
            self.buses[branch.end].shunt += at_end.conjugate()


class Step(NamedTuple):
    """How a search came to a place: over so many links, the last of which has this position and leads from `parent`."""

    depth: int = 0
    link: int = -1
    parent: str = ""


def search(starts: Iterable[str], links: Iterable[Sequence[str]]) -> dict[str, Step]:
    """These buses or nodes, and all that the links join to them, the nearest first."""
    near: dict[str, list[tuple[str, int]]] = defaultdict(list)
    for n, link in enumerate(links):
        for end in link:
            near[end] += [(other, n) for other in link]
    steps = dict.fromkeys(starts, Step())
    for place in (reached := list(steps)):
        for other, n in near[place]:
            if other not in steps:
                steps[other] = Step(steps[place].depth + 1, n, place)
                reached.append(other)
    return steps
