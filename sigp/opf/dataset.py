"""Instants labelled with their optima and sensitivities."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from sigp.errors import InputError
from sigp.grid.conditions import Conditions, as_theta
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits
from sigp.grid.targets import SETPOINTS, expand_targets
from sigp.opf.batch import STATUSES, Progress, Workers, solve_many
from sigp.opf.opf import OPF
from sigp.opf.stored import describe_problem, has_own_objective, restore_problem
from sigp.support.memory import require_memory
from sigp.support.storage import PathLike, read_archive, write_archive

if TYPE_CHECKING:
    from torch.utils.data import TensorDataset

_FORMAT = ("sigp dataset", 4)
_WITHOUT_OBJECTIVE = ("sigp dataset", 3)
_ARRAYS = ("theta", "values", "jacobians", "recovered", "infeasible", "relaxed_values", "relaxed_jacobians")
_UNSET: Any = None  # as in older files


@dataclass(frozen=True, eq=False, repr=False)
class Dataset:
    """T feasible instants with their labels. Make one with `sigp.label`.

    It is a map-style dataset for `torch.utils.data`: item t is (theta, values, jacobian).

    Attributes:
        feeder: The OPF's feeder.
        limits: The OPF's limits.
        outputs: The names of the O labelled quantities: the setpoints, then any other targets.
        theta: Shape (T, M).
        values: Shape (T, O).
        jacobians: Shape (T, O, M); all NaN at an instant where no derivative exists.
        recovered: Shape (T,); True where the optimum is local, with no proof that it is global.
        infeasible: The instants that were solved and had no feasible setpoints, shape (I, M).
        relaxed_values: For sigp's own use: the values there under the setpoints that do no harm, or NaN; shape (I, O).
        relaxed_jacobians: Likewise, shape (I, O, M).
    """

    feeder: Grid
    limits: Limits
    outputs: tuple[str, ...]
    theta: np.ndarray
    values: np.ndarray
    jacobians: np.ndarray
    recovered: np.ndarray
    infeasible: np.ndarray
    relaxed_values: np.ndarray = _UNSET
    relaxed_jacobians: np.ndarray = _UNSET

    def __post_init__(self) -> None:
        for name, like in (("relaxed_values", self.values), ("relaxed_jacobians", self.jacobians)):
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full((len(self.infeasible), *like.shape[1:]), np.nan))

    def with_relaxed(self) -> "Dataset":
        """For sigp's own use: what a model learns from. Only the instants that have no labels stay `infeasible`."""
        if not (known := ~np.isnan(self.relaxed_values[:, 0])).any():
            return self
        own = self.theta, self.values, self.jacobians, self.recovered
        more = self.infeasible, self.relaxed_values, self.relaxed_jacobians, known
        theta, values, jacobians, local = (np.concatenate([a, b[known]]) for a, b in zip(own, more, strict=True))
        return Dataset(self.feeder, self.limits, self.outputs, theta, values, jacobians, local, self.infeasible[~known])

    @property
    def has_jacobian(self) -> np.ndarray:
        """Shape (T,)."""
        return ~np.isnan(self.jacobians[:, 0, :1]).all(axis=1)

    def __len__(self) -> int:
        return len(self.theta)

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.theta[index], self.values[index], self.jacobians[index]

    def __repr__(self) -> str:
        return f"Dataset({len(self)} instants, {len(self.outputs)} outputs, {len(self.infeasible)} infeasible)"

    def __add__(self, other: "Dataset") -> "Dataset":
        # Labels are for given taps, and earlier files have no controls.
        same = self.feeder == other.feeder or self.feeder.without_controls() == other.feeder.without_controls()
        if not same or (self.limits, self.outputs) != (other.limits, other.outputs):
            raise InputError("Datasets can be joined only if their feeders, limits and outputs are the same.")
        joined = (np.concatenate([getattr(self, name), getattr(other, name)]) for name in _ARRAYS)
        return Dataset(self.feeder, self.limits, self.outputs, *joined)

    def extend(self, conditions: Conditions, *, workers: Workers | None = None) -> "Dataset":
        """A new dataset with these instants labelled too."""
        theta = as_theta(conditions, self.feeder)
        return self + label(OPF.within(self.feeder, self.limits), theta, targets=self.outputs, workers=workers)

    def to_torch(self) -> "TensorDataset":
        """The same items as a `TensorDataset`, which shares their memory."""
        import torch

        return torch.utils.data.TensorDataset(*map(torch.from_numpy, (self.theta, self.values, self.jacobians)))

    def save(self, path: PathLike) -> None:
        """Write one versioned file, which `sigp.load_dataset` opens."""
        header = {**describe_problem(self.feeder, self.limits), "outputs": self.outputs}
        stated = _FORMAT if has_own_objective(self.limits) else _WITHOUT_OBJECTIVE
        write_archive(path, *stated, header, {name: getattr(self, name) for name in _ARRAYS})


def load_dataset(path: PathLike) -> Dataset:
    """Open what `Dataset.save` wrote."""
    header, arrays = read_archive(path, *_FORMAT)
    stored = (arrays.get(name, _UNSET) for name in _ARRAYS)
    return Dataset(*restore_problem(header, str(path)), tuple(header["outputs"]), *stored)


def label(
    opf: OPF,
    conditions: Conditions,
    *,
    targets: str | Iterable[str] = (),
    workers: Workers | None = None,
    progress: Progress | None = None,
) -> Dataset:
    """Solve and differentiate the OPF at every instant.

    Args:
        opf: The problem.
        conditions: Shape (T, M).
        targets: Quantities to label beside the setpoints, as in `OPF.solve`.
        workers: Where to solve. Default: all cores, with no checkpoint.
        progress: Called with a stage's name, how much of it is done, and its size.
    """
    opf = opf.taking(conditions)
    theta = np.atleast_2d(as_theta(conditions, opf.feeder))
    outputs = outputs_of(opf.feeder, targets)
    remedy = "Label fewer instants or targets. `sigp.train` needs no Jacobians on a large grid."
    require_memory((len(theta) + 2) * len(outputs) * theta.shape[1], f"Labelling {len(theta):,} instants", remedy)
    return label_rows(opf, theta, outputs, True, workers, progress)


def outputs_of(feeder: Grid, targets: str | Iterable[str]) -> tuple[str, ...]:
    """The names of the setpoints, and then of any other targets."""
    return expand_targets(feeder, (*SETPOINTS, *expand_targets(feeder, targets)))


def label_rows(
    opf: OPF,
    theta: np.ndarray,
    outputs: tuple[str, ...],
    jacobian: bool,
    workers: Workers | None,
    progress: Progress | None,
) -> Dataset:
    """`label`, for inputs that are checked. Without `jacobian`, the Jacobians have no columns."""
    solved = solve_many(opf, theta, outputs, jacobian=jacobian, workers=workers or Workers(), progress=progress)
    status, feasible = STATUSES[solved.status], ~solved.infeasible
    jacobians = solved.jacobians if feasible.all() else solved.jacobians[feasible]
    labels = theta[feasible], solved.values[feasible], jacobians, status[feasible] == "recovered"
    relaxed = theta[~feasible], solved.values[~feasible], solved.jacobians[~feasible]
    return Dataset(opf.feeder, opf.limits, outputs, *labels, *relaxed)
