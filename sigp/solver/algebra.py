"""Algebra in two and three dimensions, on tuples, which compiled code keeps in registers."""

from sigp.support.compiling import inlined

Pair = tuple[float, float]
Triple = tuple[float, float, float]  # a vector; or a symmetric 2 by 2 matrix, as (pp, pq, qq)


@inlined
def plus(base: Triple, weight: float, other: Triple) -> Triple:
    """base + weight other."""
    return base[0] + weight * other[0], base[1] + weight * other[1], base[2] + weight * other[2]


@inlined
def dot(left: Triple, right: Triple) -> float:
    """The inner product."""
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@inlined
def times(matrix: Triple, p: float, q: float) -> Pair:
    """A symmetric matrix times (p, q)."""
    return matrix[0] * p + matrix[1] * q, matrix[1] * p + matrix[2] * q


@inlined
def square(p: float, q: float) -> Triple:
    """The symmetric matrix (p, q) (p, q)'."""
    return p * p, p * q, q * q


@inlined
def adjugate(matrix: Triple) -> Triple:
    """A symmetric matrix's inverse, times its determinant."""
    return matrix[2], -matrix[1], matrix[0]


@inlined
def determinant(matrix: Triple) -> float:
    """Of a matrix that is positive semidefinite but for rounding."""
    return max(matrix[0] * matrix[2] - matrix[1] * matrix[1], 0.0)


@inlined
def in_series(one: Triple, other: Triple, scale: float) -> Triple:
    """(I + one other)^-1 one, given 1 / det(I + one other). No large terms cancel in this form."""
    return plus(plus((0.0, 0.0, 0.0), scale, one), scale * determinant(one), adjugate(other))
