"""Observations of a function's values and gradients."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sigp.errors import InputError


@dataclass(frozen=True)
class Samples:
    """T samples of O outputs of M inputs, in float64.

    Attributes:
        x: Shape (T, M).
        values: Shape (T, O).
        gradients: Shape (U, O, M), of the U samples that have one.
        sloped: Those samples' indices.
    """

    x: Tensor
    values: Tensor
    gradients: Tensor
    sloped: Tensor

    @classmethod
    def checked(cls, x: Tensor, values: Tensor, gradients: Tensor | None) -> "Samples":
        """From a user's tensors, in which a sample without a gradient has one that is all NaN."""
        x, values = torch.as_tensor(x, dtype=torch.float64), torch.as_tensor(values, dtype=torch.float64)
        if x.ndim != 2 or values.ndim not in (1, 2) or not 0 < len(x) == len(values):
            raise InputError(
                f"x needs the shape (T, M), and values (T,) or (T, O); they have {tuple(x.shape)} "
                f"and {tuple(values.shape)}."
            )
        if not (x.isfinite().all() and values.isfinite().all()):
            raise InputError("x and values must be finite.")
        shape, values = (*values.shape, x.shape[1]), values.reshape(len(x), -1)
        if gradients is None:
            return cls(x, values, x.new_zeros(0, values.shape[1], x.shape[1]), torch.zeros(0, dtype=torch.long))
        gradients = torch.as_tensor(gradients, dtype=torch.float64)
        if gradients.shape != shape:
            raise InputError(f"The gradients need the shape {shape}; they have {tuple(gradients.shape)}.")
        gradients = gradients.reshape(*values.shape, -1)
        whole, absent = gradients.isfinite().flatten(1).all(1), gradients.isnan().flatten(1).all(1)
        if not (whole | absent).all():
            sample = int((~(whole | absent)).nonzero()[0])
            raise InputError(f"The gradient of sample {sample} must be all finite, or all NaN if it has none.")
        return cls(x, values, gradients if whole.all() else gradients[whole], whole.nonzero()[:, 0])

    def __add__(self, other: "Samples") -> "Samples":
        if self.gradients.shape[1:] != other.gradients.shape[1:]:
            raise InputError("The new samples have other numbers of inputs or outputs than the model's.")
        return Samples(
            torch.cat([self.x, other.x]),
            torch.cat([self.values, other.values]),
            torch.cat([self.gradients, other.gradients]),
            torch.cat([self.sloped, other.sloped + len(self.x)]),
        )

    def take(self, rows: Tensor) -> "Samples":
        """The samples at these indices, in rising order."""
        rows = rows.sort().values
        kept = torch.isin(self.sloped, rows)
        return Samples(
            self.x[rows], self.values[rows], self.gradients[kept], torch.searchsorted(rows, self.sloped[kept])
        )

    def column(self, output: int) -> "Samples":
        """The samples of one output."""
        return Samples(self.x, self.values[:, [output]], self.gradients[:, [output]], self.sloped)

    @cached_property
    def basis(self) -> Tensor:
        """Orthonormal rows that span the centred inputs, shape (R, M), R < T."""
        _, sizes, directions = torch.linalg.svd((self.x - self.x.mean(0)).detach(), full_matrices=False)
        return directions[: len(self.x) - 1][sizes[: len(self.x) - 1] > 1e-13 * sizes[0]]

    @property
    def count(self) -> int:
        """The number of observations of each output."""
        return len(self.x) + len(self.sloped) * self.x.shape[1]
