from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csc_array

from sigp.numerics import blocks, sparse_lu
from sigp.phases.flow.sparse import order_nodes
from sigp.support.compiling import compiled, in_place
from sigp.support.structs import Struct


@given(st.integers(0, 10**6))
def test_block_factors_solve_and_count_eigenvalues_as_dense_algebra_does(seed):
    rng, nodes = np.random.default_rng(seed), 9
    _, pattern = order_nodes(nodes, rng.integers(nodes, size=(7, 3)).tolist())
    rows, columns = np.r_[0:nodes, pattern.earlier].astype(int), np.r_[0:nodes, pattern.later].astype(int)
    values, dense = rng.standard_normal((len(rows), 4, 4)), np.zeros((nodes, nodes, 4, 4))
    values[:nodes] += values[:nodes].transpose(0, 2, 1) + np.eye(4) * rng.choice([-9, 9], (nodes, 1, 4))
    dense[rows, columns], dense[columns, rows] = values, values.transpose(0, 2, 1)
    dense, x = dense.transpose(0, 2, 1, 3).reshape(4 * nodes, -1), rng.standard_normal(4 * nodes)
    expected, flat = np.linalg.solve(dense, x), values.ravel()
    lacking = blocks.factorize(pattern, flat, np.zeros(nodes, bool), np.zeros(2 * blocks.BLOCK))
    blocks.substitute(pattern, flat, x)
    np.testing.assert_allclose(x, expected, atol=1e-9 * abs(expected).max())
    assert lacking == 2 * nodes - (np.linalg.eigvalsh(dense) > 0).sum()


class Inner(Struct):
    table: np.ndarray
    count: int


class Outer(Struct):
    scale: float
    inner: Inner
    flags: np.ndarray


@in_place
def weighted(outer, row):
    return outer.scale * outer.inner.table[row, outer.inner.count] * outer.flags[1]


@compiled
def twice(outer):
    return np.array([weighted(outer, 0), weighted(outer, 1)])


def test_compiled_code_reads_a_struct_and_its_copies():
    import pickle

    outer = Outer(-0.5, Inner(np.arange(6).reshape(2, 3) * 1j, 2), np.array([False, True]))
    assert twice(outer).tolist() == [-1j, -2.5j]
    copy = pickle.loads(pickle.dumps(outer))
    outer.inner.table[:] = 0
    assert twice(replace(copy, scale=1.0)).tolist() == [2j, 5j]
    with pytest.raises(TypeError, match="contiguous"):
        weighted.whole.compile((replace(copy, flags=np.ones(4, bool)[::2])._numba_type_, 0))


@pytest.mark.parametrize("rows", [[[1, 1, 1], [1, 0, 0], [1, 0, 0]], [[1, 0, 0], [0, np.nan, 0], [0, 0, 1]]])
def test_superlu_never_sees_a_matrix_that_could_crash_it(rows, monkeypatch):
    monkeypatch.setattr(sparse_lu, "splu", lambda *_, **__: pytest.fail("SuperLU was called"))
    with pytest.raises(np.linalg.LinAlgError):
        sparse_lu.Factor(csc_array(np.array(rows, dtype=float)), np.arange(3))
