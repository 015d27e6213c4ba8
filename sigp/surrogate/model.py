"""A trained model: its predictions and its file."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sigp.errors import InputError
from sigp.grid.conditions import Conditions, as_theta
from sigp.grid.feeder import Feeder
from sigp.grid.limits import Limits
from sigp.opf.stored import describe_problem, restore_problem
from sigp.storage import PathLike, read_archive, write_archive
from sigp.surrogate.auto import BlendPart, SetpointPart, clip_rows
from sigp.surrogate.frozen import ExactPart, ExpertsPart, FeaturePart, under
from sigp.surrogate.novelty import is_unfamiliar
from sigp.surrogate.settings import Settings

if TYPE_CHECKING:
    import torch

Part = SetpointPart | BlendPart | ExactPart | ExpertsPart | FeaturePart

_FORMAT = ("sigp model", 1)
_PARTS: dict[str, type[Part]] = {
    "setpoints": SetpointPart,
    "blend": BlendPart,
    "exact": ExactPart,
    "experts": ExpertsPart,
    "features": FeaturePart,
}
_SAMPLES = ("theta", "values", "infeasible")
_TOO_UNSURE = 0.05  # standard deviations of this share of the ratings, on average
_BLOCK = 512  # rows at a time, which bounds the scratch memory


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """The learned map from conditions to an OPF's optimum. Get one from `sigp.train` or `sigp.load`.

    Attributes:
        feeder: The feeder.
        limits: The voltage limits that it was trained under.
        outputs: The names of the predictions: the setpoints, then any other targets.
        theta: The labelled instants, shape (T, M).
        values: Their optimal outputs, shape (T, O).
        infeasible: The instants that were solved and left out, shape (I, M).
    """

    feeder: Feeder
    limits: Limits
    outputs: tuple[str, ...]
    theta: np.ndarray
    values: np.ndarray
    infeasible: np.ndarray
    _settings: Settings
    _parts: tuple[Part, ...]

    @property
    def method(self) -> str:
        """The method's name, as given to `sigp.train`."""
        return self._settings.method

    def __repr__(self) -> str:
        experts = ", by local experts" if any(isinstance(part, ExpertsPart) for part in self._parts) else ""
        return f"Model({self.method}{experts}, {len(self.theta)} samples, {len(self.outputs)} outputs)"

    def predict(self, conditions: Conditions, return_std: bool = False, *, clip: bool = True) -> Any:
        """The outputs, and with `return_std` their standard deviations too. No power flow checks them.

        Args:
            conditions: theta, of shape (M,) or (S, M). A DataFrame or Series gives one back.
            return_std: Return (mean, std).
            clip: Keep the setpoints within each inverter's capability.
        """
        theta = as_theta(conditions, self.feeder)
        mean, std = self._predict_rows(theta.reshape(-1, theta.shape[-1]), return_std, clip)
        results: list[Any] = [mean, std] if return_std else [mean]
        if isinstance(conditions, pd.DataFrame):
            results = [pd.DataFrame(it, index=conditions.index, columns=self._columns) for it in results]
        elif isinstance(conditions, pd.Series):
            results = [pd.Series(it[0], index=self._columns, name=conditions.name) for it in results]
        elif theta.ndim == 1:
            results = [it[0] for it in results]
        return tuple(results) if return_std else results[0]

    @cached_property
    def _columns(self) -> pd.Index:
        return pd.Index(self.outputs)

    def _predict_rows(self, theta: np.ndarray, with_std: bool, clip: bool) -> tuple[np.ndarray, np.ndarray]:
        if len(theta) > _BLOCK:
            blocks = [self._predict_rows(theta[s : s + _BLOCK], with_std, clip) for s in range(0, len(theta), _BLOCK)]
            return np.vstack([mean for mean, _ in blocks]), np.vstack([std for _, std in blocks])
        if len(self._parts) == 1:
            mean, std = self._parts[0].predict(theta, with_std)
        else:
            means, stds = zip(*(part.predict(theta, with_std) for part in self._parts), strict=True)
            mean, std = np.concatenate(means, axis=1), np.concatenate(stds, axis=1)
        return clip_rows(mean, theta, self.feeder.rating_kva) if clip else mean, std

    def uncertain(self, conditions: Conditions) -> np.ndarray:
        """True at each instant that is unlike any seen, or whose setpoints have wide bands."""
        theta = as_theta(conditions, self.feeder)
        rows = np.atleast_2d(theta)
        return self._uncertain(rows, self._predict_rows(rows, True, False)[1]).reshape(theta.shape[:-1])

    def _uncertain(self, theta: np.ndarray, std: np.ndarray) -> np.ndarray:
        rating = self.feeder.rating_kva
        sure = std[:, : 2 * len(rating)].sum(axis=1) <= _TOO_UNSURE * rating.sum()
        return ~sure | is_unfamiliar(theta, self.theta, self.infeasible, len(self.feeder.bus) - 1)

    def extend(self, conditions: Conditions) -> "Model":
        """A new model, trained on this one's samples and on these instants too."""
        from sigp.surrogate.training import retrain

        return retrain(self, conditions)

    def to_torch(self) -> "torch.nn.Module":
        """`predict` as a module: batched, differentiable in theta, and fit for `torch.export`."""
        from sigp.surrogate.modules import ModelModule

        return ModelModule(self._parts, self.feeder.rating_kva)

    def save(self, path: PathLike) -> None:
        """Write one self-contained file, which `sigp.load` opens."""
        kinds = {part_type: kind for kind, part_type in _PARTS.items()}
        header = {
            **describe_problem(self.feeder, self.limits),
            "outputs": self.outputs,
            "settings": asdict(self._settings),
            "parts": [kinds[type(part)] for part in self._parts],
        }
        weights = {f"{n}/{name}": it for n, part in enumerate(self._parts) for name, it in part.arrays().items()}
        write_archive(path, *_FORMAT, header, {**{name: getattr(self, name) for name in _SAMPLES}, **weights})


def load(path: PathLike) -> Model:
    """Open what `Model.save` or `sigp train` wrote."""
    header, arrays = read_archive(path, *_FORMAT)
    if unknown := set(header["parts"]) - set(_PARTS):
        raise InputError(f"{path}: it holds a part of a newer kind ({', '.join(unknown)}). Upgrade sigp.")
    parts = tuple(_PARTS[kind].from_arrays(under(f"{n}/", arrays)) for n, kind in enumerate(header["parts"]))
    theta, values, infeasible = (arrays[name] for name in _SAMPLES)
    feeder, limits = restore_problem(header, str(path))
    outputs, settings = tuple(header["outputs"]), Settings(**header["settings"])
    return Model(feeder, limits, outputs, theta, values, infeasible, settings, parts)
