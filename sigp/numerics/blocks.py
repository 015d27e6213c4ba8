"""A sparse symmetric matrix of real 4 by 4 blocks, and its factors L D L'.

It is one flat vector, row by row within each block: every node's block, and then each link's (earlier, later). Its
pattern is a `phases.flow.sparse.Pattern`. A vector has four entries for each node.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic

from sigp.numerics.vectors import add_multiple, copy, dot
from sigp.support.compiling import in_place, inlined

BLOCK = 16
_MOST_REFINEMENTS, _REFINED = 5, 1e-5  # the error after a correction is about its square


_ROW, _LANE = ir.VectorType(ir.DoubleType(), 4), ir.IntType(32)


def _rows_at(context: Any, builder: Any, kind: Any, vector: Any, at: Any) -> Any:
    return builder.bitcast(
        builder.gep(context.make_array(kind)(context, builder, vector).data, [at]), _ROW.as_pointer()
    )


@intrinsic
def _subtract_rows(_: Any, target: Any, at: Any, weights: Any, source: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place, rows = _rows_at(context, builder, target, *values[:2]), _rows_at(context, builder, source, *values[3:])
        total = builder.load(place, align=8)
        for m in range(len(weights)):
            weight = builder.insert_element(_ROW(None), builder.extract_value(values[2], m), _LANE(0))
            spread = builder.shuffle_vector(weight, weight, ir.VectorType(_LANE, 4)(None))
            row = builder.load(builder.gep(rows, [_LANE(m)]), align=8)
            total = builder.fsub(total, builder.fmul(spread, row, flags=["contract"]), flags=["contract"])
        builder.store(total, place, align=8)

    return types.void(target, types.int64, weights, source, types.int64), generate


@intrinsic
def _put_four(_: Any, target: Any, at: Any, entries: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        row = _ROW(None)
        for m in range(4):
            row = builder.insert_element(row, builder.extract_value(values[2], m), _LANE(m))
        builder.store(row, _rows_at(context, builder, target, *values[:2]), align=8)

    return types.void(target, types.int64, types.UniTuple(types.float64, 4)), generate


def _subtract_in_python(
    target: np.ndarray, at: int, weights: tuple[float, ...], source: np.ndarray, start: int
) -> None:
    target[at : at + 4] -= weights @ source[start : start + 4 * len(weights)].reshape(-1, 4)


def _put_in_python(target: np.ndarray, at: int, entries: tuple[float, ...]) -> None:
    target[at : at + 4] = entries


# Take from the four entries at `at` the rows of four from `start` on, times their weights; and set four entries. They
# are most of a factorization's work, and numba makes no vector code of straight-line arithmetic.
subtract_rows: Any = _subtract_in_python if config.DISABLE_JIT else _subtract_rows
put_four: Any = _put_in_python if config.DISABLE_JIT else _put_four


@inlined
def four(vector: np.ndarray, at: int, stride: int) -> tuple[float, float, float, float]:
    """Entries at equal distances. Unsigned indices spare the test for negative ones."""
    first, step = np.uint64(at), np.uint64(stride)
    return vector[first], vector[first + step], vector[first + step + step], vector[first + step + step + step]


@inlined
def _subtract_product(target: np.ndarray, at: int, left: np.ndarray, first: int, right: np.ndarray, start: int) -> None:
    """One block, less the transpose of a second times a third."""
    for m in range(4):
        subtract_rows(target, at + 4 * m, four(left, first + m, 4), right, start)


@in_place
def factorize(pattern: Any, blocks: np.ndarray, pinned: np.ndarray, scratch: np.ndarray) -> int:
    """In place, without pivoting. A node's block becomes minus the inverse of D. `pinned` nodes are held at zero.

    `scratch` has room for two blocks.

    Returns:
        By how many the positive eigenvalues fall short of half.
    """
    nodes, pair, lacking = len(pattern.start) - 1, 0, 0
    for k in range(nodes):
        if pinned[k]:
            for m in range(BLOCK):
                blocks[BLOCK * k + m] = 0.0
        else:
            lacking += 2 - _invert(blocks, BLOCK * k, scratch)
        for a in range(np.int64(pattern.start[k]), np.int64(pattern.start[k + 1])):
            link = BLOCK * (nodes + a)
            for m in range(4):
                put_four(scratch, 4 * m, (0.0, 0.0, 0.0, 0.0))
            _subtract_product(scratch, 0, blocks, BLOCK * k, blocks, link)
            _subtract_product(blocks, BLOCK * np.int64(pattern.later[a]), scratch, 0, blocks, link)
            for b in range(a + 1, np.int64(pattern.start[k + 1])):
                closing = BLOCK * (nodes + np.int64(pattern.closing[pair]))
                _subtract_product(blocks, closing, scratch, 0, blocks, BLOCK * (nodes + b))
                pair += 1
            for m in range(4):
                put_four(blocks, link + 4 * m, four(scratch, 4 * m, 1))
    return lacking


@inlined
def _invert(blocks: np.ndarray, at: int, rows: np.ndarray) -> int:
    """To minus its inverse, by Gauss-Jordan elimination with row pivoting: its entries span twenty orders of magnitude.

    Each row is then the solution of a nearby system, so a product with a large vector is accurate only row by row.

    Returns:
        The number of positive eigenvalues, by Descartes' rule of signs on the characteristic polynomial.
    """
    trace = squares = 0.0
    for m in range(4):
        row = four(blocks, at + 4 * m, 1)
        trace, squares = trace + blocks[np.uint64(at + 5 * m)], squares + dot_four(row, row)
        put_four(rows, 8 * m, row)
        put_four(rows, 8 * m + 4, (-1.0 * (m == 0), -1.0 * (m == 1), -1.0 * (m == 2), -1.0 * (m == 3)))
    determinant = 1.0
    for k in range(4):
        best = k
        for m in range(k + 1, 4):
            best = m if abs(rows[np.uint64(8 * m + k)]) > abs(rows[np.uint64(8 * best + k)]) else best
        pivot = rows[np.uint64(8 * best + k)]
        determinant *= pivot if best == k else -pivot
        for half in (0, 4):
            (a, b, c, d), scale = four(rows, 8 * best + half, 1), 1 / pivot
            put_four(rows, 8 * best + half, four(rows, 8 * k + half, 1))
            put_four(rows, 8 * k + half, (scale * a, scale * b, scale * c, scale * d))
        for m in range(4):
            if m != k:
                weight = (rows[np.uint64(8 * m + k)],)
                subtract_rows(rows, 8 * m, weight, rows, 8 * k)
                subtract_rows(rows, 8 * m + 4, weight, rows, 8 * k + 4)
    for m in range(4):
        put_four(blocks, at + 4 * m, four(rows, 4 + m, 8))
    first, second = trace > 0, trace * trace > squares
    third = determinant * (rows[4] + rows[13] + rows[22] + rows[31]) < 0
    return int(first) + int(first == second) + int(second == third) + int(third == (determinant > 0))


@in_place
def substitute(pattern: Any, blocks: np.ndarray, x: np.ndarray) -> None:
    """Solve in place with the factors."""
    nodes, links = len(pattern.start) - 1, len(pattern.later)
    for link in range(links):
        known = four(x, 4 * np.int64(pattern.earlier[link]), 1)
        subtract_rows(x, 4 * np.int64(pattern.later[link]), known, blocks, BLOCK * (nodes + link))
    for k in range(nodes):
        known = four(x, 4 * k, 1)
        for m in range(4):
            x[np.uint64(4 * k + m)] = -dot_four(known, four(blocks, BLOCK * k + 4 * m, 1))
    for link in range(links - 1, -1, -1):
        known, at = four(x, 4 * np.int64(pattern.later[link]), 1), 4 * np.int64(pattern.earlier[link])
        for m in range(4):
            x[np.uint64(at + m)] -= dot_four(known, four(blocks, BLOCK * (nodes + link) + 4 * m, 1))


@in_place
def substitute_and_refine(
    pattern: Any, blocks: np.ndarray, matrix: np.ndarray, x: np.ndarray, room: np.ndarray
) -> bool:
    """Without pivoting, the factors lose up to twelve digits. Whether residuals with the matrix win them back."""
    nodes, right_side, correction = len(pattern.start) - 1, room[0], room[1]
    copy(x, right_side)
    substitute(pattern, blocks, x)
    for _ in range(_MOST_REFINEMENTS):
        copy(right_side, correction)
        for n in range(nodes + len(pattern.later)):
            a, b = (n, n) if n < nodes else (np.int64(pattern.earlier[n - nodes]), np.int64(pattern.later[n - nodes]))
            subtract_rows(correction, 4 * b, four(x, 4 * a, 1), matrix, BLOCK * n)
            for m in range(4 * (a != b)):
                correction[np.uint64(4 * a + m)] -= dot_four(four(x, 4 * b, 1), four(matrix, BLOCK * n + 4 * m, 1))
        substitute(pattern, blocks, correction)
        add_multiple(1.0, correction, x)
        if dot(correction[: 4 * nodes], correction) <= _REFINED**2 * dot(x[: 4 * nodes], x):
            return True
    return False


@inlined
def dot_four(left: tuple[float, float, float, float], right: tuple[float, float, float, float]) -> float:
    """The inner product."""
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2] + left[3] * right[3]


@inlined
def add_map(blocks: np.ndarray, at: int, h: complex, k: complex) -> None:
    """Add x -> h x + k conj(x) to the 2 by 2 corner of a block that starts at `at`."""
    blocks[np.uint64(at)] += h.real + k.real
    blocks[np.uint64(at + 1)] += k.imag - h.imag
    blocks[np.uint64(at + 4)] += k.imag + h.imag
    blocks[np.uint64(at + 5)] += h.real - k.real
