"""What curves ask of a network's equations. `tree` and `circuit` answer, over their physics' own sweeps.

`grid` is their struct. Setpoints are every p and then every q, in per unit. An inverter's reading is the voltage that
its curves follow. S is the readings' derivative in the setpoints, and D that of the setpoints in the readings.
"""
# mypy: disable-error-code="empty-body"

from typing import Any

import numpy as np

from sigp.support.compiling import dispatched

IMPORT, LOSSES, EXPORT, TOTALS = range(4)  # a flow's outputs are these three, then its watched voltages and currents


@dispatched
def start(grid: Any, theta: np.ndarray, state: np.ndarray) -> None:
    """Take in an instant, and start from a state that `read_outputs` gave. One of NaN is a flat start."""


@dispatched
def solve_flow(grid: Any, setpoints: np.ndarray, tolerance: float, hold_jumps: bool, readings: np.ndarray) -> bool:
    """Sweep on to the flow of these setpoints, and fill the readings. False if there is none; the next starts flat.

    With `hold_jumps`, a device whose power jumps stays on the side where it is.
    """


@dispatched
def read_outputs(grid: Any, outputs: np.ndarray, state: np.ndarray) -> None:
    """Fill both from the flow."""


@dispatched
def factor(grid: Any, slopes: np.ndarray) -> None:
    """Factor the flow's Jacobian, with setpoints that follow their readings at these slopes: the entries of D."""


@dispatched
def tangent(grid: Any, setpoints: np.ndarray, readings: np.ndarray) -> None:
    """readings = (I - S D)^-1 S setpoints, as accurately as the factors allow."""


@dispatched
def cotangent(grid: Any, readings: np.ndarray, setpoints: np.ndarray) -> None:
    """Its transpose, which fills `setpoints`."""


@dispatched
def solve_duals(
    grid: Any, of_outputs: np.ndarray, of_readings: np.ndarray, afresh: bool, tolerance: float, gradient: np.ndarray
) -> bool:
    """Fill the gradient in the setpoints of the outputs and readings with these weights, while no curve acts.

    The weights of the outputs are at most 1. False if the sweeps do not converge.
    """


@dispatched
def add_theta_gradient(grid: Any, of_outputs: np.ndarray, theta: np.ndarray, gradient: np.ndarray) -> None:
    """Add the same sum's gradient in every entry of theta but the solar, from the last duals. No current is weighed."""
