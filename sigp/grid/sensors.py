"""What a utility measures on a feeder, and how exactly."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sigp.errors import InputError
from sigp.grid.circuit import Circuit
from sigp.grid.grid import Grid
from sigp.grid.results import PowerFlow

VOLTAGE, BRANCH, PHASE, LOAD = range(4)
MAX_SENSORS = 2000
_FORMS = "import_kw, import_kvar, v_pu:<bus>, flow_kw:<bus>, flow_kvar:<bus>, load_kw:<bus> or load_kvar:<bus>"


class Term(NamedTuple):
    """Part of a reading: Re(`factor` times a voltage, the kVA of a branch or a phase, or an entry of theta)."""

    sensor: int
    source: int
    place: int
    factor: complex


def check_count(sensors: int) -> None:
    """Refuse more sensors than a model takes."""
    if sensors > MAX_SENSORS:
        raise InputError(f"There are {sensors:,} sensors; a model takes {MAX_SENSORS:,}.")


@dataclass(frozen=True, eq=False)
class Sensors:
    """Each one's quantity, the standard deviation of its noise, and the terms that its reading is the sum of."""

    names: tuple[str, ...]
    std: np.ndarray
    terms: tuple[Term, ...]

    @classmethod
    def on(cls, feeder: Grid, noise: Mapping[str, float]) -> "Sensors":
        """Check the quantities, which are given with their noise."""
        check_count(len(noise))
        names = tuple(feeder.spelled(str(name)) for name in noise)
        for name, std in zip(names, noise.values(), strict=True):
            if names.count(name) > 1:
                raise InputError(f'The sensor "{name}" is given twice.')
            if not (
                isinstance(std, int | float | np.number) and 0 < std < (0.1 if name.startswith("v_pu") else np.inf)
            ):
                raise InputError(f'The sensor "{name}": its noise must be above 0, and in its own unit; not {std}.')
        terms = (Term(s, *it) for s, name in enumerate(names) for it in _locate(feeder, name))
        return cls(names, np.array(list(noise.values()), dtype=float), tuple(terms))

    def as_dict(self) -> dict[str, float]:
        return dict(zip(self.names, self.std.tolist(), strict=True))

    def of_source(self, source: int) -> tuple[np.ndarray, np.ndarray]:
        """The places that are read of one source, and the matrix from their values to the readings."""
        terms = [it for it in self.terms if it.source == source]
        matrix = np.zeros((len(self.names), len(terms)), dtype=complex)
        matrix[[it.sensor for it in terms], range(len(terms))] = [it.factor for it in terms]
        return np.array([it.place for it in terms], dtype=int), matrix

    @cached_property
    def _by_source(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self.of_source(it) for it in (VOLTAGE, BRANCH, PHASE, LOAD)]

    def read(self, flow: PowerFlow, theta: np.ndarray) -> np.ndarray:
        """Without noise, at one instant or many."""
        kva = flow.flow_kw + 1j * flow.flow_kvar
        kva[..., 0] = flow.feeder.at_terminal(kva[..., 0], flow.source_pu)
        values = flow.v_pu, kva, flow.phase_kva, theta
        parts = [
            it[..., places] @ matrix.T
            for it, (places, matrix) in zip(values, self._by_source, strict=True)
            if len(places)
        ]
        return sum(parts, np.zeros((*theta.shape[:-1], len(self.names)))).real


def _locate(feeder: Grid, name: str) -> list[tuple[int, int, complex]]:
    quantity, _, place = name.partition(":")
    part = -1j if quantity.endswith("kvar") else 1 + 0j
    if quantity in ("import_kw", "import_kvar") and not place:
        return [(BRANCH, 0, part)]
    if quantity in ("import_kw", "import_kvar") and place in feeder.source_phases:
        return [(PHASE, int(place) - 1, part)]
    if quantity == "v_pu" and name in feeder.voltage_names:
        return [(VOLTAGE, feeder.voltage_names.index(name), 1 + 0j)]
    if quantity in ("load_kw", "load_kvar") and name in feeder.theta_names:
        return [(LOAD, feeder.theta_names.index(name), 1 + 0j)]
    if quantity in ("flow_kw", "flow_kvar") and (branches := _feeding(feeder, place)):
        return [(BRANCH, n, sign * part) for n, sign in branches]
    examples = {
        "v_pu": feeder.voltage_names[-1],
        "load": f"load_kw:{feeder.demand.names[-1]}",
        "flow": f"flow_kw:{feeder.bus[-1]}",
    }
    if example := examples.get(quantity[:4]):
        raise InputError(f'The sensor "{name}": the feeder has no such place. It has, say, "{example}".')
    raise InputError(f'Unknown sensor "{name}". The quantities are {_FORMS}; on a circuit, also import_kw:1 and so on.')


def _feeding(feeder: Grid, place: str) -> list[tuple[int, int]]:
    """The branch of this name, or those that feed this bus; each with -1 if it is drawn the other way."""
    if place in feeder.branches[1:]:
        return [(feeder.branches.index(place), 1)]
    if not isinstance(feeder, Circuit) or place not in feeder.drawing.names[1:]:
        return []
    above = feeder.drawing.names[feeder.drawing.parent[feeder.drawing.names.index(place)]]
    joining = [(n, it.buses) for n, it in enumerate(feeder.elements, 1) if {place, above} <= set(it.buses)]
    return [(n, 1 if buses[0] == above else -1) for n, buses in joining]
