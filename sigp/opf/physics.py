"""The one place that asks which kind of physics a feeder has."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, Protocol

import numpy as np

from sigp.grid.circuit import Circuit
from sigp.grid.feeder import Feeder
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits
from sigp.grid.results import PowerFlow, Solution
from sigp.grid.sensors import Sensors
from sigp.solver import stepping
from sigp.support.choices import Solver

if TYPE_CHECKING:
    from sigp.numerics.tangent import Tangent


class Physics(Protocol):
    """The questions that both kinds answer, for one feeder and its limits. Arrays are checked, and in kW and kvar."""

    def prepare(self) -> None:
        """Do now the work that the first `solve` would do."""

    def solver(self, gap_share: float, in_service: np.ndarray) -> stepping.Solver:
        """A new real-time loop. It allows this share of the losses, and holds other inverters at zero."""

    def reader(self, sensors: Sensors) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """From theta and setpoints to what the sensors would read; NaN where there is no power flow."""

    def solve(self, theta: np.ndarray, targets: tuple[str, ...] | None, jacobian: bool) -> Solution:
        """The optimum of one instant. `targets` are full names."""

    def linearized(self) -> Callable[[np.ndarray], np.ndarray]:
        """From an instant to the setpoints of a linear model."""

    def bare_solves(self, theta: np.ndarray) -> Iterator[Callable[[], object]]:
        """For each instant, a call that does the least that the reference solver must."""


def physics_of(feeder: Grid, limits: Limits, solver: Solver) -> Physics:
    """A new one, for one thread."""
    if isinstance(feeder, Circuit):
        from sigp.phases.physics import CircuitPhysics

        return CircuitPhysics(feeder, limits)
    from sigp.balanced.physics import FeederPhysics

    assert isinstance(feeder, Feeder)
    return FeederPhysics(feeder, limits, cone=solver == "cone")


def flow_solver(feeder: Grid) -> Callable[[np.ndarray, np.ndarray], PowerFlow]:
    """From theta and setpoints, of one instant or many, to their power flow."""
    if isinstance(feeder, Circuit):
        from sigp.phases.powerflow import solve_flow as solve_circuit

        return partial(solve_circuit, feeder)
    from sigp.balanced.limits import line_rows
    from sigp.balanced.network import per_unit
    from sigp.balanced.powerflow import solve_flow

    assert isinstance(feeder, Feeder)
    network = per_unit(feeder)
    return partial(solve_flow, feeder, network, line_rows(feeder, network))


def tangent_at(feeder: Grid, theta: np.ndarray, setpoints: np.ndarray) -> "Tangent | None":
    """One instant's power flow, linearized. None where there is none."""
    if isinstance(feeder, Circuit):
        from sigp.phases.tangent import tangent_at as of_circuit

        return of_circuit(feeder, theta, setpoints)
    from sigp.balanced.tangent import tangent_at as of_feeder

    assert isinstance(feeder, Feeder)
    return of_feeder(feeder, theta, setpoints)
