"""A blend of one-sample GP experts, for functions that are smooth only piecewise. In numpy.

Expert t is a GP conditioned on sample t's value and gradient, so its mean is the Taylor step from that
sample. Its kernel is not stationary: it is built from how the neighbours' gradients differ from its own.
At x, with omega the neighbours' closeness and gap = step_u(x) - step_t(x), its variance for one output is

    sum over u of omega_u [ ((J_u - J_t)(x - x_t))^2 + kink * crossed * gap^2 ]  +  share * distance_t^2

`crossed` is 1 where both samples lie on one side of each other's planes, as two sides of a kink do, and x
lies past the planes' intersection: then u's plane is the right one, and t's is off by the gap. Each output
weighs the experts by their squared precision, so it interpolates every value and gradient. A kink moves many outputs
at once, so each weight is also divided by the expert's variance over all outputs, to the power `pooling`.

This module fits the constants. `compiled` evaluates the blend in compiled code, and `module` in torch.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

NEIGHBOURS = 7
_KINK, _POOLING = 1000.0, 2.0
RANK = 8  # of the metric; gradients differ mostly along a few directions
_ISOTROPIC = 0.01  # the share of plain distance in the metric, which tells apart plateaus of equal slope
_PLAIN_DOUBT = 1e-3  # of the mean miss at a distance; more would drown what the neighbours say about a kink
_STEEP = 0.3  # of a large deviation of a gradient: in the metric, steeper ones count about alike
_NEGLIGIBLE = 1e-9  # of the largest slope
TINY = 1e-30


class Blend(NamedTuple):
    """The blend of T samples of O outputs of M inputs.

    Attributes:
        x: The inputs, shape (T, M).
        values: Shape (T, O).
        slopes: The gradients that are not zero, in float32, shape (K, M), sample by sample.
        slope_output: The output of each.
        slope_start: Sample t's gradients are `slopes[slope_start[t] : slope_start[t + 1]]`.
        misses: `misses[t, u]` is value t less the Taylor step from u to x_t, in float32, shape (T, T, O).
        axes: The metric is `axes' axes + isotropic I`; shape (R, M).
        isotropic: Shape (1,).
        placed: `x axes'`, shape (T, R).
        share: Each output's least variance per unit of squared distance, shape (O,).
        inflation: Each output's factor on the standard deviation, from leaving samples out, shape (O,).
        drift: Each output's further variance per unit of squared distance, found in the same way, shape (O,).
        weighing: `kink` and `pooling`.
    """

    x: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    slope_output: np.ndarray
    slope_start: np.ndarray
    misses: np.ndarray
    axes: np.ndarray
    isotropic: np.ndarray
    placed: np.ndarray
    share: np.ndarray
    inflation: np.ndarray
    drift: np.ndarray
    weighing: np.ndarray

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Blend":
        """A file of format 1 has no `drift` or `weighing`, and keeps the answers that it was made with."""
        arrays = {"drift": np.zeros_like(arrays["share"]), "weighing": np.array([100.0, 0.0]), **arrays}
        return cls(*(arrays[name] for name in cls._fields))

    def gradients(self) -> np.ndarray:
        """All gradients, shape (T, O, M); if there are none, (T, 1, M)."""
        if not len(self.slopes):
            return np.zeros_like(self.x[:, None])
        dense = np.zeros((*self.values.shape, self.x.shape[1]), dtype=np.float32)
        dense[np.repeat(np.arange(len(self.x)), np.diff(self.slope_start)), self.slope_output] = self.slopes
        return dense

    def distances(self, x: np.ndarray, plain: np.ndarray) -> np.ndarray:
        """The metric's squared distances among some rows, given their plain ones."""
        placed = x @ self.axes.T
        return squared_distances(placed, placed) + self.isotropic * plain


def fit_blend(x: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> Blend:
    """Fit the metric and the shares. `gradients`, float32 of shape (T, O, M), is changed in place.

    A sample without a gradient (NaN) borrows that of the nearest sample that has one. With no columns, the experts
    are constants, and the metric is the plain one.
    """
    apart = squared_distances(x, x)
    missing = np.isnan(gradients[:, 0, :1]).any(axis=1)
    for t in np.flatnonzero(missing):
        gradients[t] = 0.0 if missing.all() else gradients[np.where(missing, np.inf, apart[t]).argmin()]
    size = np.array([abs(gradient).max(axis=1, initial=0) for gradient in gradients])
    kept = size > _NEGLIGIBLE * max(size.max(), _NEGLIGIBLE)
    gradients[~kept] = 0.0

    misses = np.empty((len(x), *values.shape), dtype=np.float32)
    for u, gradient in enumerate(gradients):
        misses[:, u] = values - values[u] - ((x - x[u]).astype(np.float32) @ gradient.T if gradient.size else 0)
    missed = np.einsum("tuo,tuo->o", misses, misses, dtype=np.float64)
    axes = _axes_of_difference(gradients) if gradients.size else np.zeros((1, x.shape[1]))
    placed = x @ axes.T
    along_axes = squared_distances(placed, placed).sum()
    isotropic = max(_ISOTROPIC * along_axes / (apart.sum() + TINY), 1e-20)
    distance = along_axes + isotropic * apart.sum()
    return Blend(
        x=np.ascontiguousarray(x),
        values=np.ascontiguousarray(values),
        slopes=gradients[kept],
        slope_output=np.nonzero(kept)[1].astype(np.uint32),
        slope_start=np.concatenate([[0], np.cumsum(kept.sum(axis=1))]).astype(np.uint32),
        misses=misses,
        axes=axes,
        isotropic=np.array([isotropic]),
        placed=placed,
        share=_PLAIN_DOUBT * missed / (distance + TINY),
        inflation=np.ones(values.shape[1]),
        drift=np.zeros(values.shape[1]),
        weighing=np.array([_KINK, _POOLING]),
    )


def _axes_of_difference(gradients: np.ndarray) -> np.ndarray:
    """A root of the leading part of C, the mean of D'D, by subspace iteration.

    D is a sample's gradients less the median ones, with its steep rows shortened. A sample in a narrow regime has
    gradients many times the others', and would otherwise set the metric alone.
    """
    count, _, dimensions = gradients.shape
    median = np.median(gradients[:: 1 + count // 32], axis=0)
    lengths = np.array([np.linalg.norm(it - median, axis=1) for it in gradients])
    large = np.quantile(lengths[lengths > 0], 0.9) if lengths.any() else 1.0
    weights = (large / (lengths[..., None] + _STEEP * large)).astype(np.float32) ** 2

    def times_c(basis: np.ndarray) -> np.ndarray:
        basis = basis.astype(np.float32)
        spread = (gradients.reshape(-1, dimensions) @ basis).reshape(count, -1, basis.shape[1])
        spread = weights * (spread - median @ basis)
        product = gradients.reshape(-1, dimensions).T @ spread.reshape(-1, basis.shape[1])
        return (product - median.T @ spread.sum(axis=0)).astype(np.float64) / count

    basis = np.random.default_rng(0).standard_normal((dimensions, min(2 * RANK, dimensions)))
    for _ in range(2):
        basis = np.linalg.qr(times_c(basis)).Q
    sizes, directions = np.linalg.eigh(basis.T @ times_c(basis))
    return np.ascontiguousarray((basis @ directions * np.sqrt(sizes.clip(0)))[:, -RANK:].T)


def squared_distances(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Between each row of `left` and each of `right`."""
    left, right = left - right.mean(axis=0), right - right.mean(axis=0)
    return ((left**2).sum(axis=1)[:, None] + (right**2).sum(axis=1) - 2 * left @ right.T).clip(0)
