"""Many instants on all cores or on a Dask cluster, with the answers that one core would give."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor
from queue import Empty, SimpleQueue
from uuid import uuid4

import numpy as np

from sigp.control.loop import Loop, Task
from sigp.grid.grid import Grid
from sigp.opf.batch import Workers
from sigp.opf.cluster import on_cluster
from sigp.solver.stepping import STRETCH

Answers = tuple[np.ndarray, np.ndarray]

_STRETCHES_A_JOB = 8  # on a cluster, where each job costs milliseconds
_STRETCHES_A_CORE, _JOBS_A_CALL = 8, 32  # enough to even out stretches that take longer
_MOST_CELLS = 3 * 10**7
_worker = threading.local()


def rows_at_once(feeder: Grid, workers: Workers) -> int:
    """How many rows a call needs to keep all workers busy, within a bound on memory."""
    cores = workers.jobs if workers.jobs > 0 else os.cpu_count() or 1
    wanted = _STRETCHES_A_CORE * cores if workers.scheduler is None else _STRETCHES_A_JOB * _JOBS_A_CALL
    return STRETCH * max(min(wanted, _MOST_CELLS // (STRETCH * len(feeder.theta_names))), 2)


class Crew:
    """A loop that carries on from one call to the next, and others that take whole stretches meanwhile."""

    def __init__(self, task: Task) -> None:
        self.loop, self._name = Loop(task), uuid4().hex
        self._idle: SimpleQueue[Loop] = SimpleQueue()

    def run(self, theta: np.ndarray, workers: Workers) -> Answers:
        """The setpoints and the `Outcome` of each row."""
        seen = self.loop.solver.seen
        first = -seen % STRETCH  # the rows before it end a stretch, and those from `last` begin one
        last = first + (len(theta) - first) // STRETCH * STRETCH
        if last <= first:
            return self.loop.run(theta)
        import joblib  # not before a stream's first answer

        if (threads := joblib.effective_n_jobs(workers.jobs)) == 1 and workers.scheduler is None:
            return self.loop.run(theta)
        size = STRETCH * (1 if workers.scheduler is None else _STRETCHES_A_JOB)
        stretches = np.split(theta[first:last], range(size, last - first, size))

        def ends() -> list[Answers]:
            head = self.loop.run(theta[:first])
            self.loop.solver.seen = seen + last
            return [head, self.loop.run(theta[last:])]

        with ThreadPoolExecutor(threads) as pool:
            own = pool.submit(ends)
            if workers.scheduler is None:
                parts = list(pool.map(self._run_here, stretches))
            else:
                jobs = [(self._name, self.loop.task, n, rows) for n, rows in enumerate(stretches)]
                parts = [it for _, it in sorted(on_cluster(workers.scheduler, _run_there, jobs), key=lambda it: it[0])]
        head, tail = own.result()
        setpoints, figures = zip(head, *parts, tail, strict=True)
        return np.vstack(setpoints), np.vstack(figures)

    def _run_here(self, theta: np.ndarray) -> Answers:
        try:
            loop = self._idle.get_nowait()
        except Empty:
            loop = Loop(self.loop.task)
        answers = loop.run(theta)
        self._idle.put(loop)
        return answers


def _run_there(name: str, task: Task, number: int, theta: np.ndarray) -> tuple[int, Answers]:
    """Each worker thread keeps the loop of the last task."""
    if getattr(_worker, "name", None) != name:
        _worker.name, _worker.loop = name, Loop(task)
    _worker.loop.solver.seen = 0
    return number, _worker.loop.run(np.array(theta))
