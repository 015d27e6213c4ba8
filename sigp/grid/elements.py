"""The linear parts of a circuit: buses, and elements that are given by their admittance matrices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf, nan
from typing import NamedTuple

import numpy as np


class Bus(NamedTuple):
    """Its base voltage is line to line. Its own limits hold beside the OPF's."""

    name: str
    kv: float
    x: float = nan
    y: float = nan
    v_min_pu: float = 0.0
    v_max_pu: float = inf


class Outlet(NamedTuple):
    """A voltage that a customer gets, and that limits apply to: from a node to ground, a neutral or another phase.

    A limit of its own, which may be 0 or infinite, overrules its bus's and the OPF's.
    """

    node: str
    reference: str
    base_volts: float
    v_min_pu: float | None = None
    v_max_pu: float | None = None

    @property
    def name(self) -> str:
        """Such as "34.1", or "34.1.4" where the reference is not ground."""
        return self.node if is_ground(self.reference) else f"{self.node}.{self.reference.rpartition('.')[2]}"


class Setting(NamedTuple):
    """A tap or a switch that conditions may give. At x, it adds x^k `terms[k]` to its element's admittance.

    Attributes:
        name: "tap:<transformer>" or "on:<capacitor>".
        value: The circuit's own x.
        terms: Matrices by their power k: -1 and -2 for a tap, 1 for a switch.
        positions: The values that x can be moved to under load, rising, where the source states them.
    """

    name: str
    value: float
    terms: Mapping[int, np.ndarray]
    positions: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Element:
    """A line, transformer, capacitor, reactor or source.

    The currents into its conductors are `admittance @ (volts to ground - emf)`, in amperes.

    Attributes:
        name: With its kind, in lower case: "line.l1".
        terminals: The node of each conductor, such as "34.1", terminal by terminal. Node 0 is ground.
        admittance: In siemens, square and complex, by conductor. It is without the terms of `setting`.
        max_a: Each conductor's current limit, infinite where it has none; None if none has one.
        setting: A tap or a switch that changes the admittance.
        emf: A source's voltage behind each conductor, in complex volts; None for any other element.
    """

    name: str
    terminals: tuple[tuple[str, ...], ...]
    admittance: np.ndarray
    max_a: np.ndarray | None = None
    setting: Setting | None = None
    emf: np.ndarray | None = None

    @property
    def nodes(self) -> tuple[str, ...]:
        """By conductor."""
        return tuple(node for terminal in self.terminals for node in terminal)

    @property
    def buses(self) -> tuple[str, ...]:
        """Each once, in the order of the terminals."""
        return tuple(dict.fromkeys(bus_of(node) for node in self.nodes if not is_ground(node)))

    @property
    def own_admittance(self) -> np.ndarray:
        """At the circuit's own setting."""
        if self.setting is None:
            return self.admittance
        return self.admittance + sum(self.setting.value**k * term for k, term in self.setting.terms.items())


def bus_of(node: str) -> str:
    """The bus of a node: "34" of "34.1"."""
    return node.rpartition(".")[0]


def is_ground(node: str) -> bool:
    """Node 0 of any bus is ground."""
    return node.endswith(".0")


def on_phases(nodes: Sequence[str]) -> np.ndarray:
    """Which of these nodes are of phase 1, 2 and 3, shape (3, nodes)."""
    return np.array([[node.endswith(f".{phase}") for node in nodes] for phase in (1, 2, 3)], dtype=float)
