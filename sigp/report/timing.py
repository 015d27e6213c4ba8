"""Time per instant, and the yardstick that speed-ups are measured against."""

import time
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from sigp.grid.conditions import Conditions, as_theta, even_rows
from sigp.opf.opf import OPF

Result = TypeVar("Result")

_TIMED_SOLVES = 20


def timed(function: Callable[[Any], Result], inputs: Iterable[Any]) -> tuple[list[Result], np.ndarray]:
    """The result of each call, and the seconds that it took."""
    results, seconds = [], []
    for item in inputs:
        began = time.perf_counter()
        results.append(function(item))
        seconds.append(time.perf_counter() - began)
    return results, np.array(seconds)


def time_bare_solver(opf: OPF, conditions: Conditions) -> np.ndarray:
    """Seconds for each instant of Clarabel alone: one thread, default tolerances, data updated in place.

    It leaves out cvxpy, the polish, the Jacobian and all checks, so it is the least that a solver costs.
    A circuit has no cone program: there it times sigp's own exact solve, without the Jacobian.
    """
    solves = opf.physics.bare_solves(np.atleast_2d(as_theta(conditions, opf.feeder)))
    return timed(lambda solve: solve(), solves)[1]


def some_of(theta: np.ndarray) -> np.ndarray:
    """Enough instants to time a solver on."""
    return theta[even_rows(len(theta), _TIMED_SOLVES)]
