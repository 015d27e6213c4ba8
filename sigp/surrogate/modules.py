"""A model's parts as torch modules."""

from collections.abc import Callable, Mapping
from typing import Self

import numpy as np
import torch
from torch import Tensor

from sigp.gp.blend.module import BlendModule
from sigp.gp.formulas import random_features, rbf, span_cross_covariance
from sigp.surrogate.auto import BlendPart, SetpointPart
from sigp.surrogate.frozen import ExactPart, ExpertsPart, FeaturePart
from sigp.surrogate.predictor import Part, Predictor


class _Arrays(torch.nn.Module):
    """A module whose buffers are a part's arrays."""

    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        super().__init__()
        for name, array in arrays.items():
            self.register_buffer(
                name, torch.tensor(array, dtype=torch.float64 if array.dtype.kind == "f" else torch.long)
            )

    def get(self, *names: str) -> list[Tensor]:
        return [getattr(self, name) for name in names]


class ModelModule(_Arrays):
    """Maps theta, shape (..., M), to the model's outputs, with the setpoints clipped.

    It answers in theta's dtype, and computes in float64 even after `float()` or `half()`: a GP's weights are large and
    cancel, and the blend's leave the range of float32 at a sample.
    """

    def __init__(self, predictor: Predictor) -> None:
        capability = predictor.capability
        coned = np.isfinite(capability.slope)
        bounds = {name: getattr(capability, name) for name in ("rating", "top", "q_min", "q_max")}
        super().__init__(
            {**bounds, "slope": np.where(coned, capability.slope, 0.0), "free": capability.rating * ~coned}
        )
        self.parts, self._solar = torch.nn.ModuleList(map(_module, predictor.parts)), predictor.feeder.solar
        self._must_run = capability.must_run

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Every cast and move comes through here, also that of a module which holds this one."""

        def keeping_dtype(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            return changed if changed.dtype == tensor.dtype else tensor.to(changed.device)

        return super()._apply(keeping_dtype, recurse)

    def forward(self, theta: Tensor) -> Tensor:
        rating, top, q_min, q_max, slope, free = self.get("rating", "top", "q_min", "q_max", "slope", "free")
        rows, count = theta.reshape(-1, theta.shape[-1]).to(rating.dtype), len(rating)
        outputs = torch.cat([part(rows) for part in self.parts], -1)
        usable = _capped(rows[:, self._solar], top)
        p = usable if self._must_run else _between(outputs[:, :count], torch.zeros_like(rating), usable)
        room = ((rating - p) * (rating + p)).clamp(1e-30).sqrt().minimum(slope * p + 2 * free)
        q = _between(outputs[:, count : 2 * count], q_min.maximum(-room), q_max.minimum(room))
        clipped = torch.cat([p, q, outputs[:, 2 * count :]], -1).reshape(*theta.shape[:-1], outputs.shape[-1])
        return clipped.to(theta.dtype) if theta.is_floating_point() else clipped


def _capped(pv: Tensor, most: Tensor) -> Tensor:
    """A minimum whose derivative at a tie is the OPF's: more sun would add nothing."""
    return torch.where(pv < most, pv, most)


def _between(value: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """A clip whose derivative at a tie is the upper bound's: with no sun, p follows the first ray."""
    return torch.where(value >= high, high, torch.where(value < low, low, value))


def _with_columns(rows: Tensor, columns: Tensor, new: Tensor) -> Tensor:
    """`rows` with these columns replaced."""
    return rows.scatter(1, columns.expand_as(new), new)


def _module(part: Part) -> torch.nn.Module:
    match part:
        case SetpointPart():
            return _Setpoints(part)
        case BlendPart():
            return BlendModule(part.blend)
        case ExactPart():
            return _Exact(part.arrays())
        case FeaturePart():
            return _Features(part.arrays())
        case ExpertsPart():
            return _Experts(part)


class _Setpoints(_Arrays):
    def __init__(self, part: SetpointPart) -> None:
        bounds = {name: getattr(part.capability, name) for name in ("rating", "top", "p_max")}
        super().__init__({"curtailing": part.curtailing, **bounds})
        self.blend, self._solar = BlendModule(part.blend), slice(part.first_pv, part.first_pv + len(bounds["top"]))

    def forward(self, theta: Tensor) -> Tensor:
        curtailing, rating, top, p_max = self.get("curtailing", "rating", "top", "p_max")
        pv = theta[:, self._solar]
        learned, count, usable = self.blend(theta), len(rating), _capped(pv, top)
        if not len(curtailing):
            return torch.cat([usable, learned], -1)
        q, limit = learned[:, :count], usable[:, curtailing]
        kept = _between(limit - learned[:, count:], torch.zeros_like(limit), limit)
        radius = (kept**2 + q[:, curtailing] ** 2).maximum(rating[curtailing] ** 2).sqrt()
        p = (kept * rating[curtailing] / radius).maximum(2 * kept - _capped(pv, p_max)[:, curtailing])
        return torch.cat([_with_columns(usable, curtailing, p), q], -1)


class _Exact(_Arrays):
    def forward(self, theta: Tensor) -> Tensor:
        centre, stretch, axes, z, sloped = self.get("centre", "stretch", "axes", "z", "sloped")
        offset, solved, inverse, typical = self.get("offset", "solved", "outside_inverse", "typical")
        varying, deviations = self.get("varying", "deviations")
        moved = (theta - centre) * stretch
        # ONNX Runtime cannot load products and reshapes of empty tensors, so none is made.
        new = moved @ axes.T
        off = moved - new @ axes
        if not len(sloped):
            return offset + rbf(((new[:, None] - z) ** 2).sum(-1) + (off**2).sum(-1, keepdim=True), torch)[0] @ solved
        cross, outside = span_cross_covariance(new, (off**2).sum(-1), z, sloped, rbf, torch)
        weights = outside @ inverse
        mean = offset + cross @ solved + weights.sum(-1, keepdim=True) * (off @ typical.T)
        if not len(varying):
            return mean
        rises = (off @ deviations.T).reshape(-1, len(sloped), len(varying))
        return _with_columns(mean, varying, mean[:, varying] + (weights[..., None] * rises).sum(1))


class _Features(_Arrays):
    def forward(self, theta: Tensor) -> Tensor:
        centre, stretch, offset, weights = self.get("centre", "stretch", "offset", "weights")
        frequencies, phases = self.get("frequencies", "phases")
        return offset + random_features((theta - centre) * stretch, frequencies, phases, torch)[0] @ weights


class _Experts(_Arrays):
    def __init__(self, part: ExpertsPart) -> None:
        super().__init__({"theta": part.theta, "cell_of": part.cell_of, "scales": part.scales})
        self.experts = torch.nn.ModuleList(map(_module, part.experts))

    def forward(self, theta: Tensor) -> Tensor:
        samples, cell_of, scales = self.get("theta", "cell_of", "scales")
        cells = cell_of[((theta[:, None] * scales - samples) ** 2).sum(-1).argmin(1), None]
        return torch.stack([expert(theta) * (cells == cell) for cell, expert in enumerate(self.experts)]).sum(0)
