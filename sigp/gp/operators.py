"""Covariances of values and gradients as linear operators that form their matrix only when asked.

Rows and columns are interleaved as in GPyTorch: point by point, the value and then the gradient.
"""

import torch
from linear_operator import LinearOperator
from torch import Tensor

from sigp.gp.metric import Metric


def _in_one_batch(*matrices: Tensor) -> list[Tensor]:
    batch = torch.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    return [matrix.expand(*batch, *matrix.shape[-2:]) for matrix in matrices]


def block_rows(inputs: Tensor) -> Tensor:
    """Within a point's block, the rows of the value and of the derivatives along these inputs."""
    return torch.cat([inputs.new_zeros(1), inputs + 1])


def as_matrix(blocks: Tensor) -> Tensor:
    """(..., n, P, m, Q) as (..., n P, m Q)."""
    return blocks.flatten(-2).flatten(-3, -2)


def _split(rhs: Tensor, points: int) -> tuple[Tensor, Tensor]:
    """Columns (..., T (M + 1), C) as values (C, ..., T) and gradients (C, ..., T, M)."""
    blocks = rhs.movedim(-1, 0).unflatten(-1, (points, -1))
    return blocks[..., 0], blocks[..., 1:]


def _join(values: Tensor, gradients: Tensor) -> Tensor:
    """The inverse of `_split`."""
    return torch.cat([values[..., None], gradients], -1).flatten(-2).movedim(0, -1)


class PointPairs(LinearOperator):
    """An operator made of matrices, the first two with a row for each left and each right point."""

    def __init__(self, *matrices: Tensor) -> None:
        self.matrices = _in_one_batch(*matrices)
        super().__init__(*self.matrices)

    def _size(self) -> torch.Size:
        left, right, *_, last = self.matrices
        block = last.shape[-2] + 1  # the last matrix has a row for each input dimension
        return torch.Size([*left.shape[:-2], left.shape[-2] * block, right.shape[-2] * block])

    def _matmul(self, rhs: Tensor) -> Tensor:
        columns = rhs[:, None] if rhs.ndim == 1 else rhs
        batch = torch.broadcast_shapes(self.batch_shape, columns.shape[:-2])
        columns = columns.expand(*batch, *columns.shape[-2:])
        product = _join(*self._product(*_split(columns, self.matrices[1].shape[-2])))
        return product[..., 0] if rhs.ndim == 1 else product

    def _product(self, values: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def blocks(self, left: Tensor, right: Tensor) -> Tensor:
        """Values and the derivatives along P left and Q right inputs, shape (..., n, 1 + P, m, 1 + Q)."""
        raise NotImplementedError

    def to_dense(self) -> Tensor:
        inputs = torch.arange(self.matrices[-1].shape[-2], device=self.device)
        return as_matrix(self.blocks(inputs, inputs))

    def _expand_batch(self, batch_shape: torch.Size) -> "PointPairs":
        return type(self)(*(matrix.expand(*batch_shape, -1, -1) for matrix in self.matrices))

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch: Tensor) -> Tensor:
        block = self.matrices[-1].shape[-2] + 1
        return self._entries(
            batch, row_index // block, row_index % block - 1, col_index // block, col_index % block - 1
        )

    def _entries(self, batch: tuple[Tensor, ...], i: Tensor, p: Tensor, j: Tensor, q: Tensor) -> Tensor:
        """Between point i's derivative along input p and point j's along q, where -1 stands for the value."""
        raise NotImplementedError


class RadialCovariance(PointPairs):
    """The covariance of a kernel of distance, with a product in O(n m M).

    Built from x1, x2, the profile's k, a and b (see `formulas`), and the metric's two parts.
    """

    def _product(self, values: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        x1, x2, k, a, b, *parts = self.matrices
        metric = Metric(*parts)
        bent = metric.times(gradients)
        along = x1 @ bent.mT - (x2 * bent).sum(-1)[..., None, :]  # (x1_i - x2_j)' A g_j
        values = values[..., None, :]
        pull = a * values + b * along
        toward = pull.sum(-1, keepdim=True) * x1 - pull @ x2
        return (k * values + a * along).sum(-1), a @ bent - metric.times(toward)

    def blocks(self, left: Tensor, right: Tensor) -> Tensor:
        x1, x2, k, a, b, *parts = self.matrices
        metric = Metric(*parts)
        bent1, bent2 = metric.times(x1), metric.times(x2)
        down = bent1[..., left, None] - bent2[..., left].mT[..., None, :, :]  # A d, shape (..., n, P, m)
        across = bent1[..., None, right] - bent2[..., None, :, right]  # shape (..., n, m, Q)
        k, a, b = k[..., None, :], a[..., None, :], b[..., None, :]
        entries = metric.entries(left, right)
        zeros = entries.new_zeros(*entries.shape[:-2], 1, entries.shape[-1])  # torch 2.6 cannot pad an empty matrix
        entries = torch.cat([zeros, entries], -2)[..., None, :, None, :]
        slopes = torch.addcmul(
            a[..., None] * entries, torch.cat([a, -b * down], -2)[..., None], across[..., None, :, :]
        )
        return torch.cat([torch.cat([k, -a * down], -2)[..., None], slopes], -1)

    def _entries(self, batch: tuple[Tensor, ...], i: Tensor, p: Tensor, j: Tensor, q: Tensor) -> Tensor:
        x1, x2, k, a, b, diagonal, factor = self.matrices
        bent1, bent2 = (Metric(diagonal, factor).times(x) for x in (x1, x2))
        down, across = (bent1[*batch, i, it] - bent2[*batch, j, it] for it in (p, q))
        k, a, b = k[*batch, i, j], a[*batch, i, j], b[*batch, i, j]
        metric = diagonal[..., 0, :][*batch, p] * (p == q) + (factor[*batch, p] * factor[*batch, q]).sum(-1)
        of_slope = torch.where(q < 0, -a * down, a * metric - b * down * across)
        return torch.where(p < 0, torch.where(q < 0, k, a * across), of_slope)

    def _transpose_nonbatch(self) -> "RadialCovariance":
        x1, x2, k, a, b, *parts = self.matrices
        return RadialCovariance(x2, x1, k.mT, a.mT, b.mT, *parts)

    def _diagonal(self) -> Tensor:
        x1, x2, k, a, b, *parts = self.matrices
        k, a, b = (part.diagonal(dim1=-2, dim2=-1) for part in (k, a, b))
        return radial_diagonal(x1 - x2, k, a, b, Metric(*parts))


def radial_diagonal(d: Tensor, k: Tensor, a: Tensor, b: Tensor, metric: Metric) -> Tensor:
    """The diagonal of a `RadialCovariance`, from the differences d of paired points."""
    metric_diagonal = metric.diagonal + (metric.factor**2).sum(-1)[..., None, :]
    slopes = a[..., None] * metric_diagonal - b[..., None] * metric.times(d) ** 2
    return torch.cat([k[..., None], slopes], -1).flatten(-2)


class FeatureCovariance(PointPairs):
    """The covariance of random features and their gradients, with a product in O((n + m) M D).

    Built from Z1, Z2, S1, S2 (see `formulas.random_features`) and the frequencies V, shape (..., M, D).
    """

    def _product(self, values: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
        cosines1, cosines2, sines1, sines2, frequencies = self.matrices
        weights = (values[..., None] * cosines2 + (gradients @ frequencies) * sines2).sum(-2, keepdim=True)
        return (cosines1 * weights).sum(-1), (sines1 * weights) @ frequencies.mT

    def blocks(self, left: Tensor, right: Tensor) -> Tensor:
        cosines1, cosines2, sines1, sines2, frequencies = self.matrices
        rows, columns = (
            torch.cat([cosines[..., None, :], sines[..., None, :] * frequencies[..., None, inputs, :]], -2)
            for cosines, sines, inputs in ((cosines1, sines1, left), (cosines2, sines2, right))
        )
        return torch.einsum("...npd,...mqd->...npmq", rows, columns)

    def _entries(self, batch: tuple[Tensor, ...], i: Tensor, p: Tensor, j: Tensor, q: Tensor) -> Tensor:
        cosines1, cosines2, sines1, sines2, frequencies = self.matrices
        rows = torch.where(p[..., None] < 0, cosines1[*batch, i], sines1[*batch, i] * frequencies[*batch, p])
        columns = torch.where(q[..., None] < 0, cosines2[*batch, j], sines2[*batch, j] * frequencies[*batch, q])
        return torch.einsum("...d,...d->...", rows, columns)

    def _transpose_nonbatch(self) -> "FeatureCovariance":
        cosines1, cosines2, sines1, sines2, frequencies = self.matrices
        return FeatureCovariance(cosines2, cosines1, sines2, sines1, frequencies)

    def _diagonal(self) -> Tensor:
        cosines1, cosines2, sines1, sines2, frequencies = self.matrices
        values = (cosines1 * cosines2).sum(-1, keepdim=True)
        return torch.cat([values, (sines1 * sines2) @ (frequencies**2).mT], -1).flatten(-2)
