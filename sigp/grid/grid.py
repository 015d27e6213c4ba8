"""What a balanced feeder and an unbalanced circuit have in common. Nothing above the physics asks for more."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from sigp.errors import InputError, name_some
from sigp.grid.capability import Capability

LARGEST = 1e12  # kW or kvar; anything past it is a marker or a mistake
IMPOSSIBLE_SOLAR = 5  # times an inverter's size
SETTING_RANGES = {"tap": (0.5, 1.5), "on": (-0.001, 1.001)}  # with room for a finite difference
SOURCE_PU, GENERATION = "source_pu", ("gen_kw", "gen_kvar")
EXTRA_KINDS = (SOURCE_PU, *GENERATION)  # theta has these only when asked
RANGES = {**SETTING_RANGES, SOURCE_PU: (0.5, 1.5)}  # of every kind of entry that is not a power

AnyGrid = TypeVar("AnyGrid", bound="Grid")


class Loads(NamedTuple):
    """Loads or generators, named as in the columns of conditions, with their nominal power."""

    names: tuple[str, ...]
    kw: np.ndarray
    kvar: np.ndarray


class Inverters(NamedTuple):
    """The inverters whose setpoints are ours to choose.

    Attributes:
        names: As in the columns of conditions and setpoints.
        capability: In kW, kvar and kVA.
        peak_kw: The most solar that their panels give.
        own_setpoints: Their output in the source model, shape (2G,).
    """

    names: tuple[str, ...]
    capability: Capability
    peak_kw: np.ndarray
    own_setpoints: np.ndarray


class Voltages(NamedTuple):
    """The voltages that a power flow reports.

    Attributes:
        names: Each is the column `v_pu:<name>`.
        bus: The position of each one's bus in the grid's `Drawing`.
        limited: Whether voltage limits apply to it.
        low_pu: The lower limit that the grid itself states; 0 where there is none.
        high_pu: The upper one; infinite where there is none.
        overrules: Whether the lower and the upper one hold in place of the OPF's, and not beside them; shape (2, V).
    """

    names: tuple[str, ...]
    bus: np.ndarray
    limited: np.ndarray
    low_pu: np.ndarray
    high_pu: np.ndarray
    overrules: np.ndarray


class Drawing(NamedTuple):
    """The buses as a tree from the source at 0. A loop's last branch is left out.

    Attributes:
        names: Of the buses.
        parent: The position of the bus that feeds each.
        distance: The impedance from the source, in any unit.
        x: A coordinate, or NaN.
        y: The other one.
    """

    names: tuple[str, ...]
    parent: np.ndarray
    distance: np.ndarray
    x: np.ndarray
    y: np.ndarray

    def zones(self, kv: ArrayLike) -> np.ndarray:
        """For each bus, given their base voltages, the first of those that no transformer parts it from."""
        kv = np.asarray(kv)
        first = np.where(np.isclose(kv, kv[self.parent]), self.parent, np.arange(len(kv)))
        while (first != first[first]).any():
            first = first[first]
        return first


class Grid(ABC):
    """A `Feeder` or a `Circuit`."""

    bus: tuple[str, ...]  # the source's first
    extra_conditions: tuple[str, ...]  # the entries that `with_conditions` has put at the end of theta
    has_phases: ClassVar[bool]  # for what the user is told, and for tools that take only one kind

    @property
    @abstractmethod
    def demand(self) -> Loads: ...

    @property
    @abstractmethod
    def supply(self) -> Inverters: ...

    @property
    @abstractmethod
    def generation(self) -> Loads:
        """What the generators and batteries that are not ours to set inject."""

    @property
    @abstractmethod
    def source_pu(self) -> float:
        """The source's own voltage, behind its impedance, in per unit of its bus's base."""

    @property
    @abstractmethod
    def voltages(self) -> Voltages: ...

    @property
    @abstractmethod
    def terminals(self) -> tuple[tuple[int, ...], ...]:
        """For each inverter, the positions of the `voltages` that it sees."""

    @property
    @abstractmethod
    def branches(self) -> tuple[str, ...]:
        """The names of the flows and currents that a power flow reports. The first is the source."""

    @property
    @abstractmethod
    def drawing(self) -> Drawing: ...

    @property
    @abstractmethod
    def export_limit_kw(self) -> float:
        """The cap on export that the grid itself states; infinite if there is none."""

    @property
    @abstractmethod
    def overrules_export(self) -> bool:
        """Whether `export_limit_kw` holds in place of the OPF's cap, and not beside it."""

    @property
    @abstractmethod
    def rated_a(self) -> np.ndarray:
        """The current that stands for a loading of 100 % of each of the `branches`; infinite where it has no limit."""

    @abstractmethod
    def name_branch(self, branch: int) -> str:
        """One of the `branches`, as a message names it."""

    @property
    def settings(self) -> dict[str, float]:
        """The taps and capacitor states that conditions may give, with the grid's own values."""
        return {}

    @property
    def positions(self) -> dict[str, np.ndarray]:
        """The values, rising, of each of the `settings` that can be moved under load."""
        return {}

    @property
    def source_phases(self) -> tuple[str, ...]:
        """The phases on which the import can be read apart."""
        return ()

    @property
    def line_distance(self) -> np.ndarray:
        """Each bus's distance from the source along the lines, in any unit."""
        return self.drawing.distance

    def spelled(self, name: str) -> str:
        """A user's name for a quantity, in the grid's own letter case."""
        return name

    def at_terminal(self, import_kva: np.ndarray, source_pu: np.ndarray | None = None) -> np.ndarray:
        """A power flow's import, as kW + j kvar, where the substation's meter reads it."""
        return import_kva

    @abstractmethod
    def without_inverters(self, names: Collection[str]) -> "Grid":
        """The same grid, less these inverters."""

    def without_controls(self) -> "Grid":
        """The same grid, with no word on how its taps and capacitors move."""
        return self

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Everything, in JSON's types."""

    def with_conditions(self: AnyGrid, names: Iterable[str]) -> AnyGrid:
        """The same grid, with those of these entries that its theta lacks at the end of it, in this order.

        Args:
            names: Any of `source_pu`, `gen_kw:<name>` and `gen_kvar:<name>`. On a feeder, the name is a bus's.
        """
        wanted = [self.spelled(it) for it in ([names] if isinstance(names, str) else names)]
        if unknown := [it for it in wanted if it not in self.possible_conditions]:
            known = "any bus but the substation" if not self.has_phases else name_some(self.generation.names) or "none"
            raise InputError(
                f"This feeder cannot take {name_some(unknown)}. It takes source_pu, and gen_kw:<name> and "
                f"gen_kvar:<name> of its generators and batteries: {known}."
            )
        extra = tuple(dict.fromkeys((*self.extra_conditions, *wanted)))
        if extra != self.extra_conditions and extra not in self._extended:
            self._extended[extra] = self._with_extra(extra)
        return self._extended.get(extra, self)

    def _with_extra(self, names: tuple[str, ...]) -> Any:
        return replace(self, extra_conditions=names)  # type: ignore[type-var]

    @cached_property
    def _extended(self) -> dict[tuple[str, ...], Any]:
        """Kept, so that a loop over labelled instants converts its circuit once."""
        return {}

    @cached_property
    def possible_conditions(self) -> dict[str, float]:
        """All that `with_conditions` takes, with the grid's own values."""
        names, *powers = self.generation
        entries = (f"{kind}:{name}" for kind in GENERATION for name in names)
        return {SOURCE_PU: self.source_pu, **dict(zip(entries, np.concatenate(powers).tolist(), strict=True))}

    @cached_property
    def optional_conditions(self) -> dict[str, float]:
        """theta's entries after the solar, with the grid's own values: `settings`, then `extra_conditions`."""
        return {**self.settings, **{name: self.possible_conditions[name] for name in self.extra_conditions}}

    @cached_property
    def source_entry(self) -> int:
        """Where theta has `source_pu`, or -1."""
        return self.theta_names.index(SOURCE_PU) if SOURCE_PU in self.extra_conditions else -1

    @cached_property
    def generation_entries(self) -> np.ndarray:
        """Where theta has the kW and the kvar of each of `generation`, or -1; shape (2, generators)."""
        place = {name: m for m, name in enumerate(self.optional_conditions, self.solar.stop)}
        return np.array([[place.get(f"{kind}:{it}", -1) for it in self.generation.names] for kind in GENERATION], int)

    @cached_property
    def is_power(self) -> np.ndarray:
        """Which entries of theta are in kW or kvar."""
        return np.array([name.partition(":")[0] not in RANGES for name in self.theta_names], dtype=bool)

    @cached_property
    def inverters(self) -> tuple[str, ...]:
        """The inverters' names: on a feeder, their buses."""
        return self.supply.names

    @cached_property
    def rating_kva(self) -> np.ndarray:
        """The ratings of `inverters`."""
        return self.supply.capability.rating

    @cached_property
    def size_kw(self) -> np.ndarray:
        """Each inverter's rating, or its panels' peak if the source states a larger one."""
        return np.maximum(self.rating_kva, self.supply.peak_kw)

    @cached_property
    def theta_names(self) -> tuple[str, ...]:
        """The names of theta's M entries, in order."""
        loads = [f"{kind}:{name}" for kind in ("load_kw", "load_kvar") for name in self.demand.names]
        return (*loads, *(f"pv_kw:{name}" for name in self.inverters), *self.optional_conditions)

    @cached_property
    def solar(self) -> slice:
        """Where theta has `pv_kw`."""
        start = 2 * len(self.demand.names)
        return slice(start, start + len(self.inverters))

    @cached_property
    def setting_entries(self) -> slice:
        """Where theta has `settings`."""
        return slice(self.solar.stop, self.solar.stop + len(self.settings))

    @cached_property
    def theta_bounds(self) -> np.ndarray:
        """The least and the largest value that each entry of theta may have, shape (2, M)."""
        bounds = np.tile(np.nextafter([[-LARGEST], [LARGEST]], 0), len(self.theta_names))
        bounds[0, self.solar] = 0.0
        for m, name in enumerate(self.optional_conditions, self.solar.stop):
            bounds[:, m] = RANGES.get(name.partition(":")[0], bounds[:, m])
        return bounds

    @cached_property
    def setpoint_names(self) -> tuple[str, ...]:
        """The names of the 2G setpoints, in order."""
        return tuple(f"{kind}:{name}" for kind in ("p_kw", "q_kvar") for name in self.inverters)

    @cached_property
    def voltage_names(self) -> tuple[str, ...]:
        """The names of a power flow's `v_pu`, in order."""
        return tuple(f"v_pu:{name}" for name in self.voltages.names)
