"""The optimality conditions of the unrelaxed OPF, and their sparse linearization.

Each constraint of the cone program becomes one smooth function c(x): a linear row as it is, and a
cone |u| <= t as (|u|^2 - t^2) / 2. The lines' cones hold with equality, as the physics has it. A point
at which their multipliers are not negative also solves the relaxation, and so is the global optimum.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csc_array, csr_array
from scipy.sparse.linalg import splu

from sigp.balanced.cone.program import EQUALITIES, ConeProgram
from sigp.balanced.limits import Bounds
from sigp.balanced.network import Network, typical_resistance
from sigp.balanced.ties import tie_break
from sigp.numerics.sparse_lu import Factor

# Binding constraints may repeat each other, as an unloaded leaf repeats its parent's voltage limit.
# This much softness lets them share a multiplier, and moves no solution: residuals do not carry it.
SOFTNESS = 1e-13


class Iterate(NamedTuple):
    """Unknowns, multipliers, and which constraints bind."""

    x: np.ndarray
    y: np.ndarray
    active: np.ndarray


class KKT:
    """Residuals and factorizations of the optimality conditions.

    Attributes:
        unit: What each constraint is divided by, so that its slack is a pure number.
        weight: A typical size of each multiplier, to tell a binding constraint from a slack one.
        step_unit: A typical size of each unknown.
        equality: Which constraints always bind.
        inverter: The inverter whose straight edge each constraint is; -1 if it is none.
        opposed: The pairs of edges that face each other, shape (2, pairs).
    """

    def __init__(
        self, program: ConeProgram, network: Network, bounds: Bounds, flow_size: np.ndarray, tie_cost: float
    ) -> None:
        self.program = program
        self.size = len(program.c)
        self.equality = program.among(*EQUALITIES, "line")
        self._set_scales(network, bounds, flow_size)
        self._set_edges(network)
        slope, self._curvature = program.layout.spread(*tie_break(network, bounds, tie_cost))
        self._cost = program.c + slope

        rows = program.row_counts()
        self._first_row = np.cumsum(rows) - rows
        self._owner = np.repeat(np.arange(len(rows)), rows)
        self._in_cone = rows[self._owner] > 1
        self._row_factor = 1 / self.unit[self._owner]
        self._row_factor[self._first_row] *= -1
        self._transposed = csr_array(program.A.T)
        self._theta_rows = csr_array((program.B[self._first_row] / self.unit[:, None]).T)
        self._set_pattern()

    def _set_scales(self, network: Network, bounds: Bounds, flow_size: np.ndarray) -> None:
        groups, layout, rating = self.program.groups, self.program.layout, network.capability.rating
        resistance = typical_resistance(network)
        l_max, of_edge = (
            bounds.rows.most[: len(bounds.rows.most) - bounds.capped],
            rating[network.capability.edges().owner],
        )
        units = {
            "current": l_max,
            "p_min": rating,
            "p_max": rating,
            "edges": of_edge,
            "line": 2 * flow_size**2,
            "rating": rating**2,
        }
        weights = {
            "current": resistance * l_max,
            "p_min": rating,
            "p_max": rating,
            "edges": resistance * of_edge**2,
            "line": resistance * flow_size**2,
            "rating": resistance * rating**2,
        }
        self.unit, self.weight = np.ones((2, len(self.equality)))
        for name, part in groups.items():
            self.unit[part], self.weight[part] = units.get(name, 1.0), weights.get(name, 1.0)
        self.step_unit = np.ones(self.size)
        self.step_unit[layout.setpoints] = np.tile(rating, 2)

    def _set_edges(self, network: Network) -> None:
        groups, edges, count = self.program.groups, network.capability.edges(), len(network.inverter_bus)
        lower, upper, stated = (
            np.arange(len(self.unit))[groups.get(it, slice(0))] for it in ("p_min", "p_max", "edges")
        )
        self.inverter = np.full(len(self.unit), -1)
        self.inverter[np.r_[lower, upper, stated]] = np.r_[np.tile(np.arange(count), 2), edges.owner]
        facing = (
            (edges.owner[1:] == edges.owner[:-1])
            & (edges.along_q[:-1] > 0)
            & (edges.along_q[1:] == -edges.along_q[:-1])
        )
        self.opposed = np.hstack([[upper, lower], [stated[:-1][facing], stated[1:][facing]]])

    def _set_pattern(self) -> None:
        """Find the matrix's entries as a linear map of row slopes, row curvatures and the diagonal."""
        A = coo_array(self.program.A)
        rows, order = A.shape[0], self.size + len(self.equality)
        dual = self.size + self._owner[A.row]
        cone = np.flatnonzero(self._in_cone[A.row])
        by_row = csr_array((np.ones(len(cone)), (cone, A.row[cone])), shape=(A.nnz, rows))
        left, right = coo_array(by_row @ by_row.T).coords  # pairs of entries in one cone row
        diagonal = np.arange(order)
        i = np.concatenate([dual, A.col, A.col[left], diagonal])
        j = np.concatenate([A.col, dual, A.col[right], diagonal])
        source = np.concatenate([A.row, A.row, rows + A.row[left], 2 * rows + diagonal])
        factor = np.concatenate([-A.data, -A.data, A.data[left] * A.data[right], np.ones(order)])

        # The order of columns that keeps the factors sparse depends on the pattern alone.
        dominant = csc_array((np.where(i == j, float(len(i)), 1.0), (i, j)))
        self._position = splu(dominant, permc_spec="COLAMD").perm_c.astype(np.int64)
        keys, entry = np.unique(self._position[j] * order + self._position[i], return_inverse=True)
        self._entries = csr_array((factor, (entry, source)), shape=(len(keys), 2 * rows + order))
        self._indices = (keys % order).astype(np.int32)
        self._indptr = np.searchsorted(keys // order, np.arange(order + 1)).astype(np.int32)

    def slopes(self, x: np.ndarray, right_side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each constraint's value, and its derivative in each of its rows."""
        s = right_side - self.program.A @ x
        slope = self._row_factor * np.where(self._in_cone, s, 1.0)
        return np.add.reduceat(slope * np.where(self._in_cone, 0.5 * s, s), self._first_row), slope

    def stationarity(self, x: np.ndarray, y: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """The gradient of the Lagrangian."""
        return self._cost + self._curvature * x - self._transposed @ (y[self._owner] * slope)

    def factor(self, y: np.ndarray, slope: np.ndarray, active: np.ndarray, softness: np.ndarray) -> Factor:
        """Factor [[H, J'], [J, -softness]], with H the Lagrangian's Hessian and J the active gradients."""
        curvature = self._row_factor * y[self._owner]
        diagonal = np.concatenate([self._curvature, np.where(active, -softness, -1.0)])
        data = self._entries @ np.concatenate([slope * active[self._owner], curvature, diagonal])
        matrix = csc_array((data, self._indices.copy(), self._indptr.copy()), shape=(len(diagonal),) * 2)
        matrix.eliminate_zeros()
        return Factor(matrix, self._position)

    def factor_active(self, y: np.ndarray, slope: np.ndarray, active: np.ndarray) -> Factor:
        """`factor`, with the active constraints held exactly."""
        return self.factor(y, slope, active, SOFTNESS * ~self.equality / np.maximum(self.weight, 1e-2))

    def multipliers_per_dual(self, x: np.ndarray, right_side: np.ndarray) -> np.ndarray:
        """Each multiplier over the conic dual of its constraint's first row."""
        first = self._first_row
        return self.unit / np.where(self._in_cone[first], (right_side - self.program.A @ x)[first], 1.0)

    def multipliers(self, z: np.ndarray, x: np.ndarray, right_side: np.ndarray) -> np.ndarray:
        """The multipliers that go with a conic solver's duals."""
        return z[self._first_row] * self.multipliers_per_dual(x, right_side)

    def by_name(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Multipliers as the duals of the statement's constraints."""
        return {name: y[part] / self.unit[part] for name, part in self.program.groups.items()}

    def from_names(self, duals: dict[str, np.ndarray]) -> np.ndarray:
        """The inverse of `by_name`."""
        return np.concatenate([duals[name] for name in self.program.groups]) * self.unit

    def sensitivity(self, factor: Factor, entries: np.ndarray) -> np.ndarray:
        """The derivative in theta of these entries of (x, y), by one adjoint solve each."""
        rows = self._theta_rows
        slopes = factor.inverse_block(entries, self.size + rows.indices) * rows.data
        # The solar of an inverter that must run is in both bounds of its p.
        return slopes if rows.nnz == rows.shape[0] else np.add.reduceat(slopes, rows.indptr[:-1], axis=1)
