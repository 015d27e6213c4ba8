"""How a device's power follows the voltage across it, in compiled code.

All laws stand in one table with a row for each piece: its upper end, then its active and its reactive `Curve`.
"""

from collections.abc import Iterable

import numpy as np

from sigp.grid.devices import Law
from sigp.support.compiling import in_place

UP_TO, ACTIVE, REACTIVE = 0, 1, 6  # columns


def tabulate_laws(laws: Iterable[Law]) -> tuple[np.ndarray, np.ndarray]:
    """The table, and each law's first row in it."""
    rows: list[tuple[float, ...]] = []
    first: dict[Law, int] = {}
    starts = []
    for law in laws:
        if law not in first:
            first[law] = len(rows)
            rows += [(piece.up_to_pu, *piece.active, *piece.reactive) for piece in law]
        starts.append(first[law])
    return np.array(rows, dtype=float).reshape(-1, 11), np.array(starts, dtype=np.uint32)


def has_jumps(table: np.ndarray) -> bool:
    """Whether any law's power jumps from one piece to the next at a working voltage, as some of OpenDSS's do."""
    edges = [(row, m) for row, m in enumerate(table[:, UP_TO]) if 0.75 < m < 1.25]
    steps = (factor(table, row + 1, it, m) - factor(table, row, it, m) for row, m in edges for it in (ACTIVE, REACTIVE))
    return any(abs(step) > 1e-9 for step in steps)


def values_at(table: np.ndarray, rows: np.ndarray, curve: int, m: np.ndarray) -> np.ndarray:
    """`factor`, for many."""
    constant, linear, square, weight, exponent = table[rows, curve : curve + 5].T
    return constant + m * (linear + m * square) + weight * np.maximum(m, 1e-9) ** exponent


@in_place
def piece_at(table: np.ndarray, first: int, m: float) -> np.int64:
    """The row of the piece that holds the voltage m."""
    row = np.int64(first)
    while m > table[row, UP_TO]:
        row += 1
    return row


@in_place
def factor(table: np.ndarray, row: int, curve: int, m: float) -> float:
    """The value at m of a piece's ACTIVE or REACTIVE curve."""
    value = table[row, curve] + m * (table[row, curve + 1] + m * table[row, curve + 2])
    if table[row, curve + 3] != 0:
        exponent = table[row, curve + 4]  # 3 is usual for reactive power, and products are far quicker
        value += table[row, curve + 3] * (m * m * m if exponent == 3 else m**exponent)
    return value


@in_place
def slope(table: np.ndarray, row: int, curve: int, m: float) -> float:
    """Its derivative in m."""
    value = table[row, curve + 1] + 2 * m * table[row, curve + 2]
    if table[row, curve + 3] != 0:
        value += table[row, curve + 3] * table[row, curve + 4] * m ** (table[row, curve + 4] - 1)
    return value


@in_place
def bend(table: np.ndarray, row: int, curve: int, m: float) -> float:
    """Its second derivative."""
    value = 2 * table[row, curve + 2]
    if table[row, curve + 3] != 0:
        exponent = table[row, curve + 4]
        value += table[row, curve + 3] * exponent * (exponent - 1) * m ** (exponent - 2)
    return value
