"""A trained model: its predictions and its file."""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sigp.grid.conditions import Conditions, as_theta
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits
from sigp.loads.sensing import Sensing
from sigp.opf.batch import Progress, Workers
from sigp.opf.dataset import Dataset, label_rows
from sigp.opf.opf import OPF
from sigp.opf.powerflow import within_capability
from sigp.opf.stored import describe_problem, restore_problem
from sigp.support.lazy import is_frame, is_series, pd
from sigp.support.storage import PathLike, read_archive, write_archive
from sigp.surrogate.auto import SetpointPart
from sigp.surrogate.bands import widen
from sigp.surrogate.fitting import fit_predictor, learns_jacobians, samples_of
from sigp.surrogate.frozen import under
from sigp.surrogate.novelty import is_unfamiliar
from sigp.surrogate.predictor import Predictor
from sigp.surrogate.probe import Probe
from sigp.surrogate.settings import Settings, check_sample_count

if TYPE_CHECKING:
    import torch

_FORMAT = ("sigp model", 3)
_SAMPLES = ("theta", "values", "infeasible")
_TOO_UNSURE = 0.05  # standard deviations of this share of the ratings, on average


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The learned map from conditions to an OPF's optimum. Get one from `sigp.train` or `sigp.load`.

    Attributes:
        feeder: The feeder.
        limits: The voltage limits that it was trained under.
        outputs: The names of the predictions: the setpoints, then any other targets.
        theta: The labelled instants, shape (T, M).
        values: Their optimal outputs, shape (T, O). Where nothing is feasible, those that do no harm.
        infeasible: The instants that were solved and left out, for lack of a power flow; shape (I, M).
    """

    feeder: Grid
    limits: Limits
    outputs: tuple[str, ...]
    theta: np.ndarray
    values: np.ndarray
    infeasible: np.ndarray
    _settings: Settings
    predictor: Predictor  # for sigp's own use
    sensing: Sensing | None = None  # likewise

    @classmethod
    def fitted(cls, dataset: Dataset, settings: Settings, progress: Progress | None = None) -> "Model":
        """For sigp's own use: see `sigp.fit`."""
        dataset = samples_of(dataset)
        samples, predictor = (
            (dataset.theta, dataset.values, dataset.infeasible),
            fit_predictor(dataset, settings, progress),
        )
        return cls(dataset.feeder, dataset.limits, dataset.outputs, *samples, settings, predictor)

    @property
    def method(self) -> str:
        """The method's name, as given to `sigp.train`."""
        return self._settings.method

    @property
    def from_values_alone(self) -> bool:
        """For sigp's own use: whether its Jacobians were too large to keep."""
        first = self.predictor.parts[0]
        return isinstance(first, SetpointPart) and not first.blend.slopes.shape[1]

    @property
    def sensors(self) -> dict[str, float]:
        """The quantities that `Controller.observe` reads, each with its noise; empty if it was trained without."""
        return self.sensing.sensors.as_dict() if self.sensing else {}

    def __repr__(self) -> str:
        experts = ", by local experts" if "experts" in self.predictor.kinds() else ""
        alone = ", from values alone" * self.from_values_alone
        sensors = f", {len(self.sensors)} sensors" if self.sensing else ""
        return f"Model({self.method}{experts}{alone}, {len(self.theta)} samples, {len(self.outputs)} outputs{sensors})"

    def predict(self, conditions: Conditions, return_std: bool = False, *, clip: bool = True) -> Any:
        """The outputs, and with `return_std` their standard deviations too. No power flow checks the outputs.

        Args:
            conditions: theta, of shape (M,) or (S, M). A DataFrame or Series gives one back.
            return_std: Return (mean, std). The default method then runs a power flow, and widens the setpoints'
                bands where they break a limit or come near one.
            clip: Keep the setpoints within each inverter's capability.
        """
        theta = as_theta(conditions, self.feeder)
        rows = theta.reshape(-1, theta.shape[-1])
        mean, std = self._with_bands(rows, clip) if return_std else self.predictor.predict(rows, False, clip)
        results: list[Any] = [mean, std] if return_std else [mean]
        if is_frame(conditions):
            results = [pd.DataFrame(it, index=conditions.index, columns=self._columns) for it in results]
        elif is_series(conditions):
            results = [pd.Series(it[0], index=self._columns, name=conditions.name) for it in results]
        elif theta.ndim == 1:
            results = [it[0] for it in results]
        return tuple(results) if return_std else results[0]

    def _with_bands(self, rows: np.ndarray, clip: bool) -> tuple[np.ndarray, np.ndarray]:
        mean, std = self.predictor.predict(rows, True, clip)
        if self.method == "auto":
            count = len(self.feeder.setpoint_names)
            setpoints = within_capability(self.feeder, rows, mean[:, :count].copy())
            findings = self._probe(rows, setpoints, self._unmet)
            std[:, :count] = widen(std[:, :count], rows, findings, self.theta, self.feeder.rating_kva)
        return mean, std

    @cached_property
    def _probe(self) -> Probe:
        return Probe(self.feeder, self.limits, self.theta[0], self.values[0, : len(self.feeder.setpoint_names)])

    @cached_property
    def _unmet(self) -> np.ndarray:
        return self._probe.unmet(self.theta, self.values)

    @cached_property
    def _columns(self) -> "pd.Index":
        return pd.Index(self.outputs)

    def uncertain(self, conditions: Conditions) -> np.ndarray:
        """True at each instant that is unlike any seen, or whose setpoints have wide bands."""
        theta = as_theta(conditions, self.feeder)
        rows = np.atleast_2d(theta)
        return are_uncertain(self, rows, self._with_bands(rows, False)[1]).reshape(theta.shape[:-1])

    def extend(self, conditions: Conditions, *, workers: Workers | None = None) -> "Model":
        """A new model, trained on this one's samples and on these instants too."""
        # A model keeps no exact Jacobians, so its own samples are solved again.
        theta = np.vstack([self.theta, self.infeasible, as_theta(conditions, self.feeder)])
        theta = theta[np.sort(np.unique(theta, axis=0, return_index=True)[1])]
        check_sample_count(len(theta) - len(self.infeasible))
        jacobian = learns_jacobians(self.feeder, len(self.outputs), len(theta), self.method)
        dataset = label_rows(OPF.within(self.feeder, self.limits), theta, self.outputs, jacobian, workers, None)
        return replace(Model.fitted(dataset, self._settings), sensing=self.sensing)

    def to_torch(self) -> "torch.nn.Module":
        """`predict` as a module: batched, differentiable in theta, and fit for `torch.export`."""
        from sigp.surrogate.modules import ModelModule

        return ModelModule(self.predictor)

    def save(self, path: PathLike) -> None:
        """Write one self-contained file, which `sigp.load` opens."""
        header = {
            **describe_problem(self.feeder, self.limits),
            "outputs": self.outputs,
            "settings": asdict(self._settings),
            "parts": self.predictor.kinds(),
        }
        arrays = {**{name: getattr(self, name) for name in _SAMPLES}, **self.predictor.arrays()}
        if self.sensing:
            header["sensing"] = self.sensing.header()
            arrays |= {f"sensing/{name}": it for name, it in self.sensing.arrays().items()}
        write_archive(path, *_FORMAT, header, arrays)


def are_uncertain(model: Model, rows: np.ndarray, std: np.ndarray) -> np.ndarray:
    """`Model.uncertain`, for a caller that has these rows' standard deviations already."""
    rating = model.feeder.rating_kva
    sure = std[:, : 2 * len(rating)].sum(axis=1) <= _TOO_UNSURE * rating.sum()
    return ~sure | is_unfamiliar(rows, model.theta, model.infeasible, model.feeder)


def load(path: PathLike) -> Model:
    """Open what `Model.save` or `sigp train` wrote."""
    header, arrays = read_archive(path, *_FORMAT)
    theta, values, infeasible = (arrays[name] for name in _SAMPLES)
    feeder, limits = restore_problem(header, str(path))
    outputs, settings = tuple(header["outputs"]), Settings(**header["settings"])
    predictor = Predictor.from_arrays(header["parts"], arrays, feeder, str(path))
    sensing = Sensing.restored(feeder, header["sensing"], under("sensing/", arrays)) if "sensing" in header else None
    return Model(feeder, limits, outputs, theta, values, infeasible, settings, predictor, sensing)
