"""Loops over vectors. They compile ten times faster than numpy's own operations, and allocate nothing."""

import numpy as np

from sigp.support.compiling import in_place


@in_place
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """target[:] = source."""
    for n in range(len(source)):
        target[n] = source[n]


@in_place
def clear(vector: np.ndarray) -> None:
    """Set every entry to 0."""
    for n in range(len(vector)):
        vector[n] = 0


@in_place
def add_multiple(weight: float, source: np.ndarray, target: np.ndarray) -> None:
    """target += weight * source."""
    for j in range(len(source)):
        target[j] += weight * source[j]


@in_place
def dot(left: np.ndarray, right: np.ndarray) -> float:
    """Over the length of `left`."""
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total
