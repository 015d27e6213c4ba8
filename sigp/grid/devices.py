"""What draws or injects power on a circuit: loads, generators and PV systems, and how voltage moves their power."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple


class Curve(NamedTuple):
    """constant + linear m + square m^2 + scale m^exponent, where m is the voltage over the rated one."""

    constant: float = 0.0
    linear: float = 0.0
    square: float = 0.0
    scale: float = 0.0
    exponent: float = 0.0


class Piece(NamedTuple):
    """The factors on a device's kW and kvar, for m above the last piece's `up_to_pu` and at most this one's."""

    up_to_pu: float
    active: Curve
    reactive: Curve


Law = tuple[Piece, ...]  # by rising voltage; the last piece is up to infinity

CONSTANT_POWER: Law = (Piece(inf, Curve(constant=1.0), Curve(constant=1.0)),)


@dataclass(frozen=True, kw_only=True)
class Device:
    """A load, or a generator whose power is not ours to set.

    Attributes:
        name: In lower case, as conditions name it.
        ports: For each phase, the two nodes that it lies between, such as ("34.1", "34.0"). Node 0 is ground.
            The ports share the power equally.
        rated_volts: Across one port.
        kw: At the rated voltage. A load draws it, and a generator injects it.
        kvar: Likewise.
        law: How the power follows the voltage across a port.
    """

    name: str
    ports: tuple[tuple[str, str], ...]
    rated_volts: float
    kw: float = 0.0
    kvar: float = 0.0
    law: Law = CONSTANT_POWER

    @property
    def is_delta(self) -> bool:
        """Whether it has several ports, and they share no neutral."""
        return len({end for _, end in self.ports}) > 1


@dataclass(frozen=True, kw_only=True)
class PVSystem(Device):
    """An inverter. `kw` and `kvar` are its output in the source model.

    Attributes:
        kva: Its rating; above 0.
        peak_kw: The most solar that its panels give.
        p_max_kw: Its largest active power.
        q_min_kvar: Its least reactive power; negative where it can absorb.
        q_max_kvar: Its largest.
        min_pf: Its least power factor; 0 for none.
    """

    kva: float
    peak_kw: float
    p_max_kw: float = inf
    q_min_kvar: float = -inf
    q_max_kvar: float = inf
    min_pf: float = 0.0
