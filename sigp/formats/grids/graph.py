"""A network as other tools hold it: buses and branches, in no order and perhaps with loops."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sigp.errors import name_some, note


@dataclass
class Bus:
    """Powers are P + jQ in kW and kvar; the shunt's is drawn at 1 pu."""

    kv: float
    load: complex = 0j
    shunt: complex = 0j
    generation: complex = 0j
    inverter_kva: float = 0.0
    x: float = np.nan
    y: float = np.nan
    v_error_pu: float = 0.0


class Branch(NamedTuple):
    """An ideal tap at `start`, which multiplies the voltage by `ratio`, and then a series impedance.

    `z` is in per unit of 1 kVA and of the voltage at `end`. `max_kva` is the current limit there, times 1 pu.
    """

    name: str
    start: str
    end: str
    z: complex
    ratio: float = 1.0
    max_kva: float = np.inf
    shift_degrees: float = 0.0

    def reversed(self) -> "Branch":
        """The same branch, seen from its other end."""
        turned = self.z / self.ratio**2, 1 / self.ratio, self.max_kva * self.ratio, -self.shift_degrees
        return Branch(self.name, self.end, self.start, *turned)

    @property
    def is_switch(self) -> bool:
        return self.z == 0 and self.ratio == 1


@dataclass
class Graph:
    """What a reader found.

    `sources` gives each substation's voltage, in per unit. `regulating` lists other buses whose voltage is held.
    """

    name: str
    buses: dict[str, Bus] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    sources: dict[str, float] = field(default_factory=dict)
    regulating: list[str] = field(default_factory=list)
    _notes: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def record(self, what: str, *names: str) -> None:
        """Remember that these elements were merged, frozen or left out."""
        if names:
            self._notes[what] += names

    def tell(self) -> None:
        """Tell the user all that was recorded."""
        for what, names in self._notes.items():
            note(f"{self.name}: {what} ({len(names)}): {name_some(names, 4)}.")

    def add_line(self, branch: Branch, at_start: complex, at_end: complex, closed: tuple[bool, bool]) -> None:
        """Add a pi section with these admittances, in kVA, at the two ends of its impedance.

        A branch that is open at one end still draws its charging from the other.
        """
        if all(closed):
            self.branches.append(branch)
        elif any(closed):
            self.record("branches open at one end, kept as shunts at the other", branch.name)
            beyond = at_end if closed[0] else at_start
            at_start = at_end = (at_start if closed[0] else at_end) + beyond / (1 + branch.z * beyond)
        else:
            self.record("branches open or out of service, left out", branch.name)
        if closed[0]:
            self.buses[branch.start].shunt += at_start.conjugate() * branch.ratio**2
        if closed[1]:
            self.buses[branch.end].shunt += at_end.conjugate()
