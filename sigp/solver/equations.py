"""What the solver asks of a network's equations. Each physics answers with its own sparse algebra.

`grid` is the physics' struct, with its flow, its duals and its factors. Powers are in per unit.
"""
# mypy: disable-error-code="empty-body"

from typing import Any

import numpy as np

from sigp.solver.problem import Problem
from sigp.support.compiling import dispatched


@dispatched
def set_conditions(grid: Any, theta: np.ndarray) -> None:
    """Take in an instant, in kW and kvar. The flow and the duals stay, as a start."""


@dispatched
def flat_start(grid: Any, problem: Problem) -> None:
    """Forget the flow and the duals."""


@dispatched
def solve_flow(grid: Any, problem: Problem, tolerance: float) -> bool:
    """Fill the quantities' `value` and the `totals` from the power flow of `injection`. False if there is none."""


@dispatched
def solve_duals(grid: Any, problem: Problem, tolerance: float) -> float:
    """Make the Lagrangian stationary in the flow, and fill the inverters' prices. Returns their last change, or NaN."""


@dispatched
def factor(grid: Any, problem: Problem, damping: float) -> None:
    """Factor the KKT matrix, with the inverters' `compliance` and the limits' `weight`.

    Where the Lagrangian is flat or concave, it is given about `damping` times the curvature of the losses.
    """


@dispatched
def solve_step(grid: Any, problem: Problem, whole: float) -> None:
    """Solve for the inverters' `cost` and the limits' `intercept`. Fills the former's `step` with their prices after
    it, and the latter's `change`. With `whole` at 0 in place of 1, it is the response to those two alone."""


@dispatched
def advance(grid: Any, problem: Problem, reach: float, dual_reach: float) -> bool:
    """Take this much of the step, toward the flow of `injection`, and fill in what `solve_flow` would.

    The flow need only be good enough for the next step. False if the voltages collapse.
    """


@dispatched
def nonconvexity(grid: Any, problem: Problem, theta: np.ndarray, room: float) -> float:
    """What the duality gap lacks to be a proven bound; infinite if no proof is found. Up to `room` would do."""


@dispatched
def read_response(grid: Any, problem: Problem, theta: np.ndarray, slopes: np.ndarray) -> None:
    """Add how the last step changes the Lagrangian's derivative in each entry of theta but the solar.

    The limits' `change` holds that of their duals.
    """


@dispatched
def guard_other_flows(grid: Any, problem: Problem, tolerance: float) -> None:
    """Where devices' power jumps, the same setpoints may have other flows than the solved one. Tighten each `bound`
    to what is `posed`, less how much nearer to it those come."""


@dispatched
def leave_branch(grid: Any) -> bool:
    """Make the next flow the one that `power_flow` would find. False if there is no other anyway."""
