"""A power flow linearized at one instant. Its slopes are dense, so they are kept as sparse factors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, vstack
from scipy.sparse.linalg import SuperLU, splu

_AT_ONCE = 32  # right sides; more would leave the processor's cache


class Tangent(NamedTuple):
    """The state changes by x, where `jacobian` x = `inputs` u, and u has theta's loads and then the setpoints.

    Attributes:
        jacobian: Square.
        inputs: Per kW and kvar.
        v_pu: The rows that give the voltages' change from x.
        kva: Those of each branch's kW + j kvar; the first is the import, as its meter reads it.
        phase_kva: Those of the import by phase.
        loading: Those of each rated branch's current over its limit.
    """

    jacobian: csr_array
    inputs: csr_array
    v_pu: csr_array
    kva: csr_array
    phase_kva: csr_array
    loading: csr_array


def largest_of_each(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The place of each group's largest value, by rising group."""
    order = np.lexsort((-values, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class Response:
    """The matrix `rows` J^-1 `inputs`, which can be sliced and multiplied without being formed."""

    rows: csr_array
    factors: SuperLU
    inputs: csr_array

    @classmethod
    def of(cls, *parts: tuple[Tangent, list[csr_array]]) -> "Response":
        """Some rows of each tangent, one below the other."""
        rows = block_diag([vstack(rows) for _, rows in parts], "csr")
        jacobian = block_diag([it.jacobian for it, _ in parts], "csc")
        factors = splu(jacobian, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1)  # as sparse as the network
        return cls(csr_array(rows), factors, csr_array(vstack([it.inputs for it, _ in parts])))

    def __getitem__(self, key: tuple[Any, Any]) -> "Response":
        return replace(self, rows=self.rows[key[0]], inputs=self.inputs[:, key[1]])

    def __matmul__(self, changes: np.ndarray) -> np.ndarray:
        return np.hstack([np.zeros((self.rows.shape[0], 0)), *self.times(changes)])

    def times(self, changes: Any) -> Iterator[np.ndarray]:
        """The product with a dense or sparse matrix, a few columns at a time."""
        for start in range(0, changes.shape[1], _AT_ONCE):
            sides = self.inputs @ changes[:, start : start + _AT_ONCE]
            yield self.rows @ self.factors.solve(sides if isinstance(sides, np.ndarray) else sides.toarray("F"))

    def dense(self) -> np.ndarray:
        """By one adjoint solve for each row."""
        blocks = (self.rows[s : s + _AT_ONCE].toarray().T for s in range(0, self.rows.shape[0], _AT_ONCE))
        return np.vstack(
            [np.zeros((0, self.inputs.shape[1])), *(self.factors.solve(it, "T").T @ self.inputs for it in blocks)]
        )
