"""A circuit's live controls through a series of instants that comes in blocks."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sigp.errors import InputError, warn
from sigp.grid.circuit import Circuit
from sigp.grid.curves import Curves
from sigp.grid.grid import Grid
from sigp.grid.regulators import review_regulators
from sigp.grid.results import PowerFlow
from sigp.phases.powerflow import solve_flow
from sigp.phases.regulating import LiveFlow, hunting_message
from sigp.support.choices import Regulators

if TYPE_CHECKING:
    from sigp.curves.batch import BatchFlow


class LiveSeries:
    """Each block starts where the last one ended, and the first at its own first row's settings."""

    def __init__(self, circuit: Grid) -> None:
        assert isinstance(circuit, Circuit)
        self._circuit, self._live, self._last = circuit, live_flow(circuit), np.zeros(0)
        self._batch: BatchFlow | None = None
        self._hunting: list[np.ndarray] = []
        self._hunters: list[str] = []

    def under_setpoints(self, theta: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
        """theta, with the settings at which the controls leave each row."""
        rows, injections = np.atleast_2d(theta, setpoints)
        settled = self._live.run(rows, injections, self._last if len(self._last) else None)
        return self._keep(settled, injections, self._live.hunting).reshape(theta.shape)

    def flow(self, theta: np.ndarray, setpoints: np.ndarray) -> PowerFlow:
        """The power flow there, with its `settings`."""
        theta = theta.copy()
        flow = solve_flow(self._circuit, theta, setpoints, self._solve)
        return replace(flow, settings=theta[..., self._circuit.setting_entries].copy())

    def _solve(self, theta: np.ndarray, setpoints: np.ndarray, voltages: np.ndarray, lost: np.ndarray) -> None:
        self._live.run_in_place(self._resumed(theta), setpoints, voltages, lost)
        self._keep(theta, setpoints, self._live.hunting)

    def _resumed(self, theta: np.ndarray) -> np.ndarray:
        if len(self._last):
            theta[:1, self._live.entries] = self._last[self._live.entries]
        return theta

    def under_curves(self, theta: np.ndarray, curves: Curves, table: np.ndarray) -> np.ndarray:
        """As `under_setpoints`, where each row follows its `table` of the curves."""
        from sigp.curves.batch import BatchFlow
        from sigp.curves.regulated import run_under_curves

        rows = self._resumed(np.array(theta, ndmin=2))
        self._batch = self._batch or BatchFlow(self._circuit, np.zeros(0, int), curves.of_headroom)
        found = run_under_curves(self._batch, self._live, rows, curves.points, np.zeros(len(rows), int) + table)
        return self._keep(*found).reshape(theta.shape)

    def _keep(self, theta: np.ndarray, setpoints: np.ndarray, hunting: np.ndarray) -> np.ndarray:
        self._last = theta[-1].copy() if len(theta) else self._last
        self._hunting.append(hunting)
        if hunting.any() and not self._hunters:
            self._hunters = self._live.movers(theta[hunting.argmax()], setpoints[hunting.argmax()])
        return theta

    def tell(self) -> None:
        """Warn if the controls have hunted at any instant."""
        if any(it.any() for it in self._hunting):
            warn(hunting_message(self._hunters, np.concatenate(self._hunting)))


def live_flow(grid: Grid) -> LiveFlow:
    """Of a grid that `review_regulators` has passed. It does not warn of hunting."""
    assert isinstance(grid, Circuit)
    return LiveFlow(grid, quiet=True)


def live_series(grid: Grid, regulators: Regulators) -> LiveSeries | None:
    """For a power flow; None if the taps are fixed."""
    if regulators == "set":
        raise InputError('A power flow chooses nothing, so its regulators are "fixed" or "live". See `sigp control`.')
    review_regulators(grid, regulators)
    return LiveSeries(grid) if regulators == "live" else None
