"""What a solve of a feeder's OPF finds, in per unit."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sigp.grid.results import Status

if TYPE_CHECKING:
    from sigp.numerics.sparse_lu import Factor


class Point(NamedTuple):
    """The cone program's unknowns, and its duals by the names of its constraints."""

    x: np.ndarray
    duals: dict[str, np.ndarray]


class Optimum(NamedTuple):
    """A solve's outcome. If it is infeasible, the point is the relaxed optimum.

    Attributes:
        factor: The cone program's, if the point is its own and has a derivative.
        searched: Whether the point is the search's state, and has a derivative.
    """

    status: Status
    point: Point
    gap: float = np.nan
    note: str = ""
    factor: "Factor | None" = None
    searched: bool = False
