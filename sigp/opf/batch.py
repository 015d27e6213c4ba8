"""Solving many instants: on all cores or a Dask cluster, and going on after an interruption."""

import hashlib
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, get_args

import numpy as np

from sigp.errors import InputError, SigpError
from sigp.grid.results import SUMMARY, Status
from sigp.opf.cluster import on_cluster
from sigp.opf.opf import OPF
from sigp.opf.stored import describe_problem
from sigp.support.storage import PathLike, read_archive, write_archive

Progress = Callable[[str, int, int], None]  # a stage's name, how much of it is done, and its size
STATUSES = np.array(get_args(Status))

_CHUNK = 32
_CHUNK_BYTES = 64e6
_WORTH_WORKERS_SECONDS = 4.0  # about what starting them costs
_ATTEMPTS_WITHOUT_PROGRESS = 3
_CHECKPOINT = ("sigp checkpoint", 2)
_worker = threading.local()


def shifted(progress: Progress | None, before: int, total: int) -> Progress | None:
    """The progress of a part of the work, told as that of the whole."""
    return None if progress is None else lambda stage, done, _: progress(stage, before + done, total)


class Solved(NamedTuple):
    """Arrays with a row for each instant, NaN where there is no power flow or no derivative.

    An infeasible instant has the values and Jacobians of the setpoints that do no harm, and a summary of NaN.
    """

    status: np.ndarray  # positions in STATUSES
    values: np.ndarray
    jacobians: np.ndarray  # with no columns if none were asked for
    summary: np.ndarray
    source_pu: np.ndarray  # which a free substation makes a decision

    @property
    def infeasible(self) -> np.ndarray:
        return STATUSES[self.status] == "infeasible"


class _Job(NamedTuple):
    opf: OPF
    targets: tuple[str, ...]
    jacobian: bool


@dataclass(frozen=True)
class Workers:
    """Where many OPFs are solved, and where finished ones are kept meanwhile.

    Attributes:
        jobs: The number of local processes; -1 for all cores. Work of a few seconds stays in this one.
        scheduler: The address of a Dask scheduler, whose workers are used instead.
        checkpoint: A folder that keeps each finished chunk. A later run of the same work reads it back.
    """

    jobs: int = -1
    scheduler: str | None = None
    checkpoint: PathLike | None = None

    def __post_init__(self) -> None:
        if self.jobs == 0 or self.jobs < -1:
            raise InputError(f"The number of jobs is 1 or more, or -1 for all cores; not {self.jobs}.")

    def clear_checkpoint(self) -> None:
        """Delete the kept chunks, and their folder if it holds nothing else."""
        if self.checkpoint is not None:
            for path in Path(self.checkpoint).glob("*.chunk"):
                path.unlink()
            with suppress(OSError):
                Path(self.checkpoint).rmdir()


def solve_many(
    opf: OPF,
    theta: np.ndarray,
    targets: tuple[str, ...],
    *,
    jacobian: bool,
    workers: Workers,
    progress: Progress | None = None,
) -> Solved:
    """Solve every row of theta."""
    job = _Job(opf, targets, jacobian)
    solved = _empty(job, theta)
    size = int(np.clip(_CHUNK_BYTES // max(solved.jacobians[:1].nbytes, 1), 1, _CHUNK))
    pending = {start: theta[start : start + size] for start in range(0, len(theta), size)}
    files = _checkpoint_files(job, pending, workers.checkpoint)

    def keep(start: int, chunk: Solved) -> None:
        for whole, part in zip(solved, chunk, strict=True):
            whole[start : start + size] = part
        del pending[start]
        if progress is not None:
            progress("Solving OPFs", len(theta) - sum(map(len, pending.values())), len(theta))

    for start, path in files.items():
        with suppress(InputError):  # a missing or damaged chunk is solved again
            keep(start, Solved(**read_archive(path, *_CHECKPOINT)[1]))
    for start, chunk in _run(job, dict(pending), workers):
        if files:
            write_archive(files[start], *_CHECKPOINT, {}, chunk._asdict())
        keep(start, chunk)
    return solved


def _empty(job: _Job, theta: np.ndarray) -> Solved:
    count, outputs = len(theta), len(job.targets)
    return Solved(
        np.empty(count, dtype=np.int8),
        np.empty((count, outputs)),
        np.empty((count, outputs, theta.shape[1] * job.jacobian)),
        np.empty((count, len(SUMMARY))),
        np.empty(count),
    )


def _checkpoint_files(job: _Job, chunks: Mapping[int, np.ndarray], folder: PathLike | None) -> dict[int, Path]:
    """A file for each chunk, named by all that decides its result."""
    if folder is None:
        return {}
    stated = describe_problem(job.opf.feeder, job.opf.limits)
    problem = f"{_CHECKPOINT} {stated} {job.opf.solver} {job.targets} {job.jacobian}".encode()
    return {
        start: Path(folder, f"{hashlib.sha256(problem + theta.tobytes()).hexdigest()[:32]}.chunk")
        for start, theta in chunks.items()
    }


def _solve_chunk(job: _Job, theta: np.ndarray) -> Solved:
    solved = _empty(job, theta)
    for row, instant in enumerate(theta):
        solution = job.opf.solve(instant, targets=job.targets, jacobian=job.jacobian)
        flow, relaxed = solution.flow, solution.relaxed
        answer = relaxed if relaxed and relaxed.flow.converged else solution
        solved.status[row] = get_args(Status).index(solution.status)
        solved.values[row] = answer.values
        solved.jacobians[row] = np.nan if answer.sensitivities is None else answer.sensitivities
        solved.summary[row] = flow.import_kw, flow.loss_kw, flow.v_min_pu, flow.v_max_pu, solution.gap_kw
        solved.source_pu[row] = np.nan if answer.flow.source_pu is None else answer.flow.source_pu
    return solved


def _solve_on_worker(job: _Job, start: int, theta: np.ndarray) -> tuple[int, Solved]:
    """An OPF arrives uncompiled, so each worker thread keeps the last one that it compiled."""
    known = getattr(_worker, "opf", None)
    if known is None or known.__reduce__() != job.opf.__reduce__():
        _worker.opf = copy(job.opf)
    return start, _solve_chunk(job._replace(opf=_worker.opf), theta)


def _run(job: _Job, chunks: dict[int, np.ndarray], workers: Workers) -> Iterator[tuple[int, Solved]]:
    if workers.scheduler is not None:
        yield from on_cluster(workers.scheduler, _solve_on_worker, [(job, *chunk) for chunk in chunks.items()])
        return
    import joblib

    parallel = joblib.effective_n_jobs(workers.jobs) > 1
    job.opf.physics.prepare()  # compiling is not part of a chunk's time
    while chunks:
        start, began = next(iter(chunks)), time.perf_counter()
        yield start, _solve_chunk(job, chunks.pop(start))
        if parallel and len(chunks) > 1 and (time.perf_counter() - began) * len(chunks) > _WORTH_WORKERS_SECONDS:
            yield from _on_cores(job, chunks, workers.jobs)


def _on_cores(job: _Job, chunks: dict[int, np.ndarray], jobs: int) -> Iterator[tuple[int, Solved]]:
    """Empty `chunks`. When a worker dies, what was not finished goes to a new pool."""
    import joblib

    failures = 0
    while chunks:
        tasks = [joblib.delayed(_solve_on_worker)(job, start, theta) for start, theta in chunks.items()]
        try:
            for start, chunk in joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)(tasks):
                del chunks[start]
                failures = 0
                yield start, chunk
        except BrokenProcessPool as error:
            failures += 1
            if failures == _ATTEMPTS_WITHOUT_PROGRESS:
                raise SigpError("The workers keep dying, perhaps for lack of memory. Try fewer jobs.") from error
