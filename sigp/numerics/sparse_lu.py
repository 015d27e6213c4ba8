"""Sparse LU factors by SuperLU, with a compiled solve for many right sides, which is several times faster."""

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import SuperLU, splu

from sigp.support.compiling import compiled, inlined

_BATCH = 32  # right sides at a time: they fill vector registers and stay in cache

Compressed = tuple[np.ndarray, np.ndarray, np.ndarray]


class Factor:
    """Factors of a matrix that is stored with entry i of its vectors at `position[i]`.

    Raises:
        numpy.linalg.LinAlgError: The matrix is singular.
    """

    def __init__(self, matrix: csc_array, position: np.ndarray) -> None:
        # On a matrix that is singular by its pattern alone, SuperLU can crash the process.
        if not np.isfinite(matrix.data).all() or structural_rank(matrix.T) < matrix.shape[0]:
            raise np.linalg.LinAlgError("The matrix is singular, or not finite.")
        try:
            # A tree's factors have no dense blocks to look for.
            self._lu = splu(matrix, permc_spec="NATURAL", relax=1, panel_size=1)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        self._position = position

    def solve(self, right_side: np.ndarray) -> np.ndarray:
        stored = np.empty_like(right_side)
        stored[self._position] = right_side
        return self._lu.solve(stored)[self._position]

    def inverse_block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """These rows and columns of the inverse of a symmetric matrix."""
        ones = csr_array(
            (np.ones(len(rows)), self._position[rows], np.arange(len(rows) + 1)), (len(rows), len(self._position))
        )
        return solve_rows(self._lu, ones, self._position[columns])


def solve_rows(lu: SuperLU, rows: csr_array, wanted: np.ndarray, *, transposed: bool = False) -> np.ndarray:
    """The wanted entries of the solution for each row, with the factored matrix or with its transpose."""
    lower, upper = (csc_array(lu.U.T), csc_array(lu.L.T)) if transposed else (lu.L, lu.U)
    into, back = (lu.perm_c, lu.perm_r) if transposed else (lu.perm_r, lu.perm_c)
    triangles = ((part.indptr.astype(np.int32), part.indices.astype(np.int32), part.data) for part in (lower, upper))
    return _solve_rows(*triangles, (rows.indptr.astype(np.int32), into[rows.indices], rows.data), back[wanted])


@compiled
def _solve_rows(lower: Compressed, upper: Compressed, rows: Compressed, wanted: np.ndarray) -> np.ndarray:
    order, total = len(lower[0]) - 1, len(rows[0]) - 1
    block, work = np.empty((total, len(wanted))), np.empty((order, _BATCH))
    for start in range(0, total, _BATCH):
        count = min(_BATCH, total - start)
        work[:] = 0.0
        for k in range(count):
            for entry in range(rows[0][start + k], rows[0][start + k + 1]):
                work[rows[1][entry], k] += rows[2][entry]
        for column in range(order):
            _eliminate(lower, column, work)
        for column in range(order - 1, -1, -1):
            _eliminate(upper, column, work)
        for m in range(len(wanted)):
            for k in range(count):
                block[start + k, m] = work[wanted[m], k]
    return block


@inlined
def _eliminate(triangle: Compressed, column: int, work: np.ndarray) -> None:
    """One column's step of a triangular solve."""
    indptr, indices, data = triangle
    source, size = work[column], 0.0
    for k in range(_BATCH):
        size += abs(source[k])
    if size == 0:  # the right sides are sparse, so in the first triangle most columns are
        return
    for entry in range(indptr[column], indptr[column + 1]):
        if indices[entry] == column and data[entry] != 1:
            inverse = 1 / data[entry]
            for k in range(_BATCH):
                source[k] *= inverse
    for entry in range(indptr[column], indptr[column + 1]):
        target, value = work[indices[entry]], data[entry]
        if indices[entry] != column:
            for k in range(_BATCH):
                target[k] -= value * source[k]
