"""Instant after instant in compiled code, each starting from the last one's answer."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sigp.grid.grid import Grid
from sigp.grid.limits import Margins
from sigp.numerics.vectors import copy
from sigp.solver.problem import Limited, Problem
from sigp.solver.search import AFRESH, FROM_GIVEN, FROM_LAST, INVALID, UNSOLVED, Outcome, decide
from sigp.support.compiling import in_place, specialize
from sigp.support.structs import Struct

# The last answer is forgotten every so many instants. So the stretches between can run on different cores, and
# still give the answers that one core would.
STRETCH = 512
FIGURES = 7  # of an `Outcome`


class Memory(Struct):
    """What one instant leaves to the next.

    Attributes:
        bounds: The least and the largest value of each entry of theta.
        theta: The last instant that was answered.
        setpoints: Its answer.
        figures: Its `Outcome`; UNSOLVED if there is nothing to carry on from.
        seen: The number of instants so far, shape (1,).
    """

    bounds: np.ndarray
    theta: np.ndarray
    setpoints: np.ndarray
    figures: np.ndarray
    seen: np.ndarray


@in_place
def decide_rows(
    grid: Any,
    problem: Problem,
    memory: Memory,
    theta: np.ndarray,
    answers: np.ndarray,
    figures: np.ndarray,
    given: bool,
) -> int:
    """See `Solver.run`."""
    width, size = len(memory.theta), len(memory.setpoints)
    for s in range(len(theta) // width):
        row, setpoints = theta[s * width : (s + 1) * width], answers[s * size : (s + 1) * size]
        if memory.seen[0] % STRETCH == 0:
            memory.figures[0] = UNSOLVED
        memory.seen[0] += 1
        sound, change = True, 0.0
        for m in range(width):
            sound &= (row[m] >= memory.bounds[0, m]) & (row[m] <= memory.bounds[1, m])
            change += abs(row[m] - memory.theta[m])
        if not sound:
            for j in range(size):
                setpoints[j] = np.nan
            _write((INVALID, 0, np.nan, np.nan, np.nan, np.nan, np.nan), figures[s * FIGURES :])
            continue
        start = FROM_GIVEN if given and s == 0 else AFRESH if memory.figures[0] == UNSOLVED else FROM_LAST
        if start == FROM_GIVEN:
            copy(setpoints, memory.setpoints)
        if start != FROM_LAST or change != 0:
            _write(decide(grid, problem, row, memory.setpoints, start), memory.figures)
            copy(row, memory.theta)
        copy(memory.setpoints, setpoints)
        copy(memory.figures, figures[s * FIGURES :])
        if memory.figures[0] == UNSOLVED:
            return s
    return len(theta) // width


@in_place
def _write(outcome: Outcome, figures: np.ndarray) -> None:
    figures[0], figures[1], figures[2], figures[3], figures[4], figures[5], figures[6] = outcome


class Solver:
    """The compiled loop on one network, with its memory. It releases the interpreter's lock, and serves one thread.

    Args:
        grid: The network's equations.
        problem: The state of the search.
        limited: What it was posed from.
        feeder: The feeder.

    Attributes:
        run: Of theta, setpoints and figures, each flat and for any number of rows, and of whether the first row's
            setpoints are a start. Fills the last two, and stops after a row that is UNSOLVED. Returns the number of
            rows before that.
    """

    def __init__(self, grid: Any, problem: Problem, limited: Limited, feeder: Grid) -> None:
        last = np.zeros(len(feeder.theta_names)), np.zeros(len(feeder.setpoint_names)), np.zeros(FIGURES)
        self.grid, self.problem, self.limited = grid, problem, limited
        self._memory = Memory(feeder.theta_bounds, *last, np.zeros(1, np.int64))
        state = grid, problem, self._memory
        self.run: Callable[..., int] = partial(specialize(decide_rows, *state, *last, True), *state)

    @property
    def seen(self) -> int:
        """The number of instants so far. Assigning it forgets the last answer."""
        return int(self._memory.seen[0])

    @seen.setter
    def seen(self, count: int) -> None:
        self._memory.seen[0], self._memory.figures[0] = count, UNSOLVED

    def tighten(self, margins: Margins) -> None:
        """Stay this far inside the limits, from now on."""
        self.problem.quantities.tightened[:] = self.limited.bounds(margins)
        self._memory.theta[0] = np.nan  # so that even the last instant would get a new answer

    def lift(self, first: int, lifted: np.ndarray) -> None:
        """Of the quantities from the first on, drop these upper and lower limits, shape (2, n), and hold the others."""
        stated, tightened = (
            it.reshape(2, -1) for it in (self.problem.quantities.stated, self.problem.quantities.tightened)
        )
        some = slice(first, first + lifted.shape[1])
        tightened[:, some] = np.where(lifted, np.inf, stated[:, some])
        self.seen = self.seen  # the last answer may lean on a limit that has gone

    def hold(self, setpoints: np.ndarray) -> None:
        """Give the inverters that are out of service this output, in place of zero. The others' must be 0."""
        self.problem.inverters.held[:] = setpoints / self.problem.base_kva
        self._memory.theta[0] = np.nan

    def afresh(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The setpoints and the figures of one instant, whatever came before."""
        self.seen, setpoints, figures = 0, np.zeros(len(self._memory.setpoints)), np.empty(FIGURES)
        self.run(theta, setpoints, figures, False)
        return setpoints, figures
