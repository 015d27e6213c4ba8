"""A trained model: its predictions and its file."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from sigp.errors import InputError
from sigp.grid.conditions import Conditions, as_theta, in_order
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits
from sigp.loads.sensing import Sensing
from sigp.opf.batch import Progress, Workers
from sigp.opf.dataset import Dataset, label_rows
from sigp.opf.opf import OPF
from sigp.opf.stored import describe_problem, restore_problem
from sigp.support.choices import Regulators
from sigp.support.lazy import is_frame, is_series, pd
from sigp.support.storage import PathLike, read_archive, write_archive
from sigp.surrogate.auto import SetpointPart
from sigp.surrogate.bands import Bands
from sigp.surrogate.fitting import fit_predictor, learns_jacobians, samples_of
from sigp.surrogate.frozen import under
from sigp.surrogate.novelty import is_unfamiliar
from sigp.surrogate.predictor import Predictor
from sigp.surrogate.settings import Settings, check_sample_count

if TYPE_CHECKING:
    import torch

    from sigp.loads.outlook import Outlook
    from sigp.tuning.renewal import Renewing

_FORMAT = ("sigp model", 4)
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
        regulators: What it was trained with, which control and evaluation take by default.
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
    renewing: "Renewing | None" = None  # likewise
    regulators: Regulators = "fixed"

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

    @property
    def hold(self) -> float | None:
        """The minutes for which each of its tables of curves holds; None if it was trained without."""
        return self.renewing.forecaster.hold_minutes if self.renewing else None

    @property
    def curves(self) -> "pd.DataFrame":
        """With `hold`: the fixed curves, which `tune_curves` gives, and which renewed ones fall back to."""
        from sigp.formats.curves import curves_frame
        from sigp.tuning.ranges import units_of

        return curves_frame(self.require_renewing().fixed.shares * units_of(self.feeder), self.feeder.inverters)

    def scenarios(self, rows: "pd.DataFrame", count: int = 400, seed: int = 0) -> "pd.DataFrame":
        """With `hold`: draws of the conditions, each at some moment of the period after the last row.

        Args:
            rows: Conditions or the sensors' readings so far, with their times as the index. Any value may be NaN.
            count: How many.
            seed: The same one gives the same draws.
        """
        outlook, latest = self.new_outlook(), np.nan
        for time, row in self.as_rows(rows.to_frame().T if is_series(rows) else rows):
            latest = np.fmax(latest, minutes := outlook.minutes_of(time))
            (outlook.read if isinstance(row, dict) else outlook.see)(minutes, row)
        if np.isnan(latest):
            raise InputError("The rows need their times as the index, with a zone if the history had one.")
        if count < 1:
            raise InputError(f"The count of scenarios is 1 or more; not {count}.")
        theta = outlook.draw(float(latest), count, np.random.default_rng(seed))
        return pd.DataFrame(theta, columns=list(self.feeder.theta_names))

    def require_renewing(self) -> "Renewing":
        """For sigp's own use."""
        if self.renewing is None:
            raise InputError("This needs a model that was trained with --hold (in Python, hold=15).")
        return self.renewing

    def new_outlook(self) -> "Outlook":
        """For sigp's own use: a forecast that has seen nothing yet."""
        from sigp.loads.outlook import Outlook

        physics = OPF.within(self.feeder, self.limits).physics if self.sensing else None
        return Outlook(self.feeder, self.require_renewing().forecaster, self.sensing, physics)

    def as_rows(self, rows: "pd.DataFrame") -> Iterator[tuple[Any, Any]]:
        """For sigp's own use: each time with its theta; or if no load is given but by a sensor, with its readings."""
        if not is_frame(rows):
            raise InputError(f"The rows are a DataFrame with times as its index, and not a {type(rows).__name__}.")
        given = {self.feeder.spelled(str(it)) for it in rows}
        if self.sensing and not {it for it in given if it.startswith("load_kw:")} - {*self.sensors}:
            return zip(rows.index, rows.to_dict("records"), strict=True)
        if not given & {*self.feeder.theta_names}:
            raise InputError(f'The rows have no column that the model reads, such as "{self.feeder.theta_names[0]}".')
        absent = [it for it in self.feeder.theta_names if it not in given]
        return zip(rows.index, in_order(rows.reindex(columns=[*rows, *absent]), self.feeder), strict=True)

    def __repr__(self) -> str:
        experts = ", by local experts" if "experts" in self.predictor.kinds() else ""
        alone = ", from values alone" * self.from_values_alone
        sensors = f", {len(self.sensors)} sensors" if self.sensing else ""
        sensors += f", curves every {self.hold:g} minutes" if self.hold else ""
        sensors += ", live regulators" * (self.regulators == "live")
        return f"Model({self.method}{experts}{alone}, {len(self.theta)} samples, {len(self.outputs)} outputs{sensors})"

    def predict(self, conditions: Conditions, return_std: bool = False, *, clip: bool = True) -> Any:
        """The outputs, and with `return_std` their standard deviations too. No power flow checks the outputs.

        Args:
            conditions: theta, of shape (M,) or (S, M). A DataFrame or Series gives one back.
            return_std: Return (mean, std). The default method then runs a power flow, from which the setpoints'
                bands learn whether a limit is near or broken.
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
            std[:, : len(self.feeder.setpoint_names)] = self.bands(rows)
        return mean, std

    @cached_property
    def bands(self) -> Bands:
        """For sigp's own use, with the default method."""
        part, optima = self.predictor.parts[0], self.values[:, : len(self.feeder.setpoint_names)]
        assert isinstance(part, SetpointPart)
        return Bands(part, self.feeder, self.limits, np.ascontiguousarray(optima))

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
        model = Model.fitted(dataset, self._settings)
        return replace(model, sensing=self.sensing, renewing=self.renewing, regulators=self.regulators)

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
        if self.regulators != "fixed":
            header["regulators"] = self.regulators
        if self.sensing:
            header["sensing"] = self.sensing.header()
            arrays |= {f"sensing/{name}": it for name, it in self.sensing.arrays().items()}
        if self.renewing:
            header["renewing"], stored = self.renewing.stored()
            arrays |= {f"renewing/{name}": it for name, it in stored.items()}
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
    predictor = Predictor.from_arrays(header["parts"], arrays, feeder, limits, str(path))
    sensing = Sensing.restored(feeder, header["sensing"], under("sensing/", arrays)) if "sensing" in header else None
    model = Model(feeder, limits, outputs, theta, values, infeasible, settings, predictor, sensing)
    model = replace(model, regulators=header.get("regulators", "fixed"))
    if "renewing" not in header:
        return model
    from sigp.tuning.renewal import Renewing

    return replace(model, renewing=Renewing.restored(feeder, header["renewing"], under("renewing/", arrays)))
