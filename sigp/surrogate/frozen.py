"""The paper's GPs, frozen for run time: numpy arrays, and no torch.

A frozen GP holds weights for its mean. Its variance needs a factorization too large to store for every
output, so that is made again from the samples' positions when it is first wanted.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np

from sigp.gp.blend.fitting import squared_distances
from sigp.gp.formulas import feature_precision, random_features, rbf, span_covariance, span_cross_covariance
from sigp.support.compiling import compiled


@dataclass(frozen=True)
class _Frozen:
    """What all have. The kernel sees (theta - centre) * stretch; `noise` is that of values and gradients."""

    centre: np.ndarray
    stretch: np.ndarray
    offset: np.ndarray
    amplitude: np.ndarray
    noise: np.ndarray
    sloped: np.ndarray

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        return cls(**arrays)

    def _std(self, variance: np.ndarray) -> np.ndarray:
        return np.sqrt(variance.clip(0))[:, None] * self.amplitude


@dataclass(frozen=True)
class ExactPart(_Frozen):
    """An exact GP with the RBF kernel, in the split of `gp.solvers.structured`.

    The part of a gradient off the samples' span acts through the weights a' `outside`^-1 on the samples'
    own gradients. Those are kept as `typical`, and in float32 what differs from it: outputs whose
    gradient is always the same, as that of an inverter that never curtails, cost next to nothing.
    """

    axes: np.ndarray  # (R, M), orthonormal rows that span the samples
    z: np.ndarray  # (T, R)
    solved: np.ndarray  # (T + U R, O)
    outside_inverse: np.ndarray  # (U, U)
    typical: np.ndarray  # (O, M)
    varying: np.ndarray  # (V,), the outputs whose gradients differ
    deviations: np.ndarray  # (U V, M)

    def predict(self, theta: np.ndarray, with_std: bool) -> tuple[np.ndarray, np.ndarray]:
        mean, new, off_span = _exact_mean(theta, *self._for_mean)
        if not with_std:
            return mean, mean[:, :0]
        crosses = span_cross_covariance(new, off_span, self.z, self.sloped, rbf, np)
        inside, outside = (_explained(root, cross) for root, cross in zip(self._roots, crosses, strict=True))
        return mean, self._std(1 - inside - off_span * outside)

    @cached_property
    def _for_mean(self) -> tuple[np.ndarray, ...]:
        inputs = self.centre, self.stretch, self.axes, self.z, self.sloped
        return (
            *inputs,
            self.offset,
            self.solved,
            self.outside_inverse,
            self.typical,
            self.varying,
            self.deviations,
        )

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        from scipy.linalg import cholesky

        covariances = span_covariance(self.z, self.sloped, rbf, self.noise[0], self.noise[1], np)
        return [cholesky(covariance, lower=True) for covariance in covariances]


@compiled
def _exact_mean(
    theta: np.ndarray,
    centre: np.ndarray,
    stretch: np.ndarray,
    axes: np.ndarray,
    z: np.ndarray,
    sloped: np.ndarray,
    offset: np.ndarray,
    solved: np.ndarray,
    outside_inverse: np.ndarray,
    typical: np.ndarray,
    varying: np.ndarray,
    deviations: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, the coordinates in the span, and the squared distance from it."""
    moved = (theta - centre) * stretch
    new = _times(moved, axes.T)
    off = moved - _times(new, axes)
    off_span = (off * off).sum(axis=1)
    cross = _rbf_cross_covariance(new, off_span, z, sloped)
    mean = offset + _times(cross, solved)
    if len(sloped):
        weights = _times(np.ascontiguousarray(cross[:, sloped]), outside_inverse)
        mean += weights.sum(axis=1).reshape(-1, 1) * _times(off, typical.T)
        rises = _times(off.astype(np.float32), deviations.T)
        for s in range(len(theta)):
            for u in range(len(sloped)):
                for v in range(len(varying)):
                    mean[s, varying[v]] += weights[s, u] * rises[s, u * len(varying) + v]
    return mean, new, off_span


@compiled
def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """BLAS is several times faster on one row if it is told that it is a vector."""
    return (rows[0] @ matrix).reshape(1, -1) if len(rows) == 1 and matrix.size else rows @ matrix


@compiled
def _rbf_cross_covariance(new: np.ndarray, off_span: np.ndarray, z: np.ndarray, sloped: np.ndarray) -> np.ndarray:
    count, rank = z.shape
    cross = np.empty((len(new), count + len(sloped) * rank))
    for s in range(len(new)):
        for t in range(count):
            squared = off_span[s]
            for r in range(rank):
                squared += (new[s, r] - z[t, r]) ** 2
            cross[s, t] = np.exp(-0.5 * squared)
        for u, t in enumerate(sloped):
            for r in range(rank):
                cross[s, count + u * rank + r] = cross[s, t] * (new[s, r] - z[t, r])
    return cross


@dataclass(frozen=True)
class FeaturePart(_Frozen):
    """A Bayesian linear model on random features."""

    z: np.ndarray  # (T, M)
    frequencies: np.ndarray  # (M, D), in float32 as they were drawn
    phases: np.ndarray  # (1, D)
    weights: np.ndarray  # (D, O)

    def predict(self, theta: np.ndarray, with_std: bool) -> tuple[np.ndarray, np.ndarray]:
        features = random_features((theta - self.centre) * self.stretch, self._frequencies, self.phases, np)[0]
        mean = self.offset + features @ self.weights
        return mean, self._std(_explained(self._root, features)) if with_std else mean[:, :0]

    @cached_property
    def _frequencies(self) -> np.ndarray:
        return self.frequencies.astype(float)

    @cached_property
    def _root(self) -> np.ndarray:
        from scipy.linalg import cholesky

        cosines, sines = random_features(self.z, self._frequencies, self.phases, np)
        gram = self._frequencies.T @ self._frequencies
        return cholesky(
            feature_precision(cosines, sines[self.sloped], gram, self.noise[0], self.noise[1], np), lower=True
        )


@dataclass(frozen=True)
class ExpertsPart:
    """Local exact GPs: the one that answers is that of the nearest sample's cell."""

    theta: np.ndarray  # (T, M), the samples times `scales`
    cell_of: np.ndarray
    experts: tuple[ExactPart, ...]
    scales: np.ndarray  # (M,), the kW that a unit of each input is worth

    def predict(self, theta: np.ndarray, with_std: bool) -> tuple[np.ndarray, np.ndarray]:
        cells = self.cell_of[squared_distances(theta * self.scales, self.theta).argmin(axis=1)]
        outputs = len(self.experts[0].offset)
        mean, std = np.empty((len(theta), outputs)), np.empty((len(theta), outputs * with_std))
        for cell in np.unique(cells):
            rows = cells == cell
            mean[rows], std[rows] = self.experts[cell].predict(theta[rows], with_std)
        return mean, std

    def arrays(self) -> dict[str, np.ndarray]:
        nested = {f"{n}/{name}": it for n, part in enumerate(self.experts) for name, it in part.arrays().items()}
        return {"theta": self.theta, "cell_of": self.cell_of, "scales": self.scales, **nested}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "ExpertsPart":
        experts = (ExactPart.from_arrays(under(f"{n}/", arrays)) for n in range(arrays["cell_of"].max() + 1))
        scales = arrays.get("scales", np.ones(arrays["theta"].shape[1]))  # format 1 has none
        return cls(arrays["theta"], arrays["cell_of"], tuple(experts), scales)


def under(prefix: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays whose names have this prefix, without it."""
    return {name.removeprefix(prefix): it for name, it in arrays.items() if name.startswith(prefix)}


def _explained(root: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """row' (L L')^-1 row, for each row."""
    from scipy.linalg import solve_triangular

    return (solve_triangular(root, rows.T, lower=True, check_finite=False) ** 2).sum(axis=0)
