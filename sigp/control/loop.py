"""One thread's way through the instants: the compiled loop, with the fallback at its call."""

from typing import NamedTuple

import numpy as np

from sigp.control.fallback import Fallback
from sigp.opf.opf import OPF
from sigp.solver.stepping import FIGURES, Solver


class Task(NamedTuple):
    """All that decides the answers. It can be sent to another process."""

    opf: OPF
    gap_share: float
    in_service: np.ndarray


class Loop:
    """Answers instants in their order."""

    def __init__(self, task: Task, solver: Solver | None = None) -> None:
        self.task, self.solver = task, solver or task.opf.physics.solver(task.gap_share, task.in_service)
        self.fallback = Fallback(task.opf.feeder, task.opf.limits, task.in_service)

    def run(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The setpoints and the `Outcome` of each row."""
        setpoints, figures = np.empty((len(theta), 2 * len(self.task.in_service))), np.empty((len(theta), FIGURES))
        rows, done = (theta, setpoints, figures), 0
        while (done := done + self.solver.run(*(it[done:].ravel() for it in rows), False)) < len(theta):
            self.fallback.decide(*(it[done] for it in rows))
            done += 1
        return setpoints, figures
