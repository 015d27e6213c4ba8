"""A feeder's limits. Each is linear in the state, and so is part of the convex relaxation as it stands.

The current at a line's terminal counts the shunt g + jb inside it. Its square is

    tap l + 2 (g P + b Q) + (g^2 + b^2) v[parent]                   at the parent's end,
    l - 2 (g (P - r l) + b (Q - x l)) + (g^2 + b^2) v               at the bus's.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sigp.balanced.duals import Duals
from sigp.balanced.network import Network, base_amperes
from sigp.grid.feeder import Feeder
from sigp.grid.limits import UNLIMITED_PU, Limits
from sigp.solver.problem import FULL_CURRENT, Limited
from sigp.support.compiling import inlined
from sigp.support.structs import Struct

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_STIFFEST = 1e9
_NO_LIMIT = 1e8  # 99999 A stands for no limit, and would only upset the solver


class Rows(Struct):
    """Limits `weights . (P, Q, l, v[parent], v) <= most`, sorted by their line.

    Attributes:
        line: Each one's.
        first: Line n has the rows `first[n]` to `first[n + 1]`.
        weights: Shape (rows, 5).
        most: A squared current, or the cap on export.
        scale: From `weights . state - most` to the excess that the search sees.
    """

    line: np.ndarray
    first: np.ndarray
    weights: np.ndarray
    most: np.ndarray
    scale: np.ndarray

    def matrix(self, network: Network) -> "csr_array":
        """The rows over P, Q, l and v of all buses, one after the other."""
        from scipy.sparse import csr_array

        buses, line = len(network.parent), self.line.astype(int)
        columns = np.column_stack([line, line, line, network.parent[line], line]) + buses * np.array([0, 1, 2, 3, 3])
        rows = np.repeat(np.arange(len(line)), 5)
        return csr_array((self.weights.ravel(), (rows, columns.ravel())), shape=(len(line), 4 * buses))


class Bounds(Struct):
    """All of a feeder's limits.

    Attributes:
        low: The least squared voltage, by bus.
        high: The largest.
        limited: The buses that have voltage limits.
        rows: The limits on lines.
        capped: Whether the last of those is a cap on export.
    """

    low: np.ndarray
    high: np.ndarray
    limited: np.ndarray
    rows: Rows
    capped: int

    def at_source(self, network: Network, v0: float) -> Network:
        """The network with this squared voltage at its source, as far as that is a decision."""
        low, high = self.low[0], self.high[0]
        return network if low == high else replace(network, v0=float(np.clip(v0, low, high)))


def line_rows(feeder: Feeder, network: Network, most_export: float = np.inf) -> Rows:
    """The limits on the series current and at both terminals, and a cap on export in per unit."""
    buses, base = len(feeder.bus), network.base_kva
    r, x, tap, zero, one = network.r[:buses], network.x[:buses], network.tap[:buses], np.zeros(buses), np.ones(buses)
    amperes = base_amperes(feeder, base)
    g, b = feeder.from_shunt_kw / base, feeder.from_shunt_kvar / base
    at_parent = 2 * g, 2 * b, tap, g**2 + b**2, zero
    g, b = feeder.to_shunt_kw / base, feeder.to_shunt_kvar / base
    at_bus = -2 * g, -2 * b, 1 + 2 * (g * r + b * x), zero, g**2 + b**2
    weights = np.array([(zero, zero, one, zero, zero), at_parent, at_bus]).transpose(2, 0, 1).reshape(-1, 5)
    limits = feeder.max_a / amperes, feeder.max_from_a / amperes[feeder.drawing.parent], feeder.max_to_a / amperes
    line, most = np.repeat(np.arange(buses), 3), np.column_stack(limits).ravel() ** 2

    # Of rows that differ only by a factor, as at the two ends of a line without charging, the tightest is enough.
    plain = (~weights[:, [0, 1, 3, 4]].any(axis=1)).reshape(-1, 3)
    series = np.where(plain, (most / weights[:, 2]).reshape(-1, 3), np.inf).min(axis=1)
    most[plain.ravel()], most[::3] = np.inf, series
    line, weights, most = (it[most < _NO_LIMIT] for it in (line, weights, most))
    scale = FULL_CURRENT / most
    if most_export < np.inf:
        line, weights = np.r_[line, network.substation], np.vstack([weights, [-1, 0, network.r[-1], 0, 0]])
        most, scale = np.r_[most, most_export], np.r_[scale, 1.0]
    first = np.searchsorted(line, np.arange(len(network.parent) + 1))
    return Rows(line.astype(np.uint32), first.astype(np.uint32), np.ascontiguousarray(weights), most, scale)


def pose_limits(feeder: Feeder, network: Network, limits: Limits) -> Bounds:
    """A bus without limits gets very wide ones, as the proof needs some."""
    low, high = limits.band(feeder)
    low, high = np.where(low > 0, low, UNLIMITED_PU[0]), np.where(high < np.inf, high, UNLIMITED_PU[1])
    low, high = network.spread(low**2, 0.0), network.spread(high**2, 0.0)
    low[0], high[0] = (limits.v_min**2, limits.v_max**2) if limits.free_substation else (network.v0, network.v0)
    most_export = limits.export_limit_kw(feeder) / network.base_kva
    limited = np.flatnonzero(feeder.voltages.limited).astype(np.uint32)
    return Bounds(low, high, limited, line_rows(feeder, network, most_export), int(most_export < np.inf))


def list_limits(feeder: Feeder, network: Network, bounds: Bounds) -> Limited:
    """For the solver: every bus's voltage, and then the rows. The source's voltage is given."""
    buses, rows, base = len(network.parent), bounds.rows, network.base_kva
    branch = rows.line[: len(rows.line) - bounds.capped].astype(int)
    voltage = np.where(np.isin(np.arange(buses), bounds.limited), np.arange(buses), -1)
    low, high = np.sqrt(np.r_[0.0, bounds.low[1:]]), np.sqrt(np.r_[np.inf, bounds.high[1:]])
    export_kw, group = rows.most[-1] * base if bounds.capped else np.inf, np.arange(buses + len(branch) + 1) >= buses
    max_a, eager = feeder.rated_a[branch], np.ones(len(group), bool)
    return Limited(low, high, np.array([voltage] * 2), branch, max_a, export_kw, group, eager, _STIFFEST, base)


@inlined
def weigh(rows: Rows, k: int, P: float, Q: float, l: float, v_parent: float, v: float) -> float:
    """Row k, scaled, times this state of its line, or this change of it."""
    weights = rows.weights
    total = weights[k, 0] * P + weights[k, 1] * Q + weights[k, 2] * l + weights[k, 3] * v_parent + weights[k, 4] * v
    return rows.scale[k] * total


@inlined
def add_row_dual(network: Network, rows: Rows, k: int, dual: float, duals: Duals) -> None:
    """The transpose of `weigh`."""
    n, scaled = rows.line[k], dual * rows.scale[k]
    duals.on_active[n] += scaled * rows.weights[k, 0]
    duals.on_reactive[n] += scaled * rows.weights[k, 1]
    duals.on_current[n] += scaled * rows.weights[k, 2]
    duals.on_voltage[network.parent[n]] += scaled * rows.weights[k, 3]
    duals.on_voltage[n] += scaled * rows.weights[k, 4]
