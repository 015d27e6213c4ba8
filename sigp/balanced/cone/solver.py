"""The road from an instant to its optimum, in per unit: relax, polish, and recover where needed."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from sigp.balanced.certificate import concavity
from sigp.balanced.cone.kkt import KKT
from sigp.balanced.cone.polish import is_global, is_kink, polish
from sigp.balanced.cone.program import clarabel_solver, compile_opf, solve_relaxed
from sigp.balanced.layout import typical_flow
from sigp.balanced.limits import Bounds
from sigp.balanced.network import Network
from sigp.balanced.optimum import Optimum, Point
from sigp.balanced.sweeps import empty_flow, solve_many
from sigp.grid.capability import clip_to_capability
from sigp.grid.feeder import Feeder
from sigp.solver.problem import NEAR_ENOUGH

FEASIBLE = 1e-8  # how far a squared voltage, or a squared current over its limit, may lie outside
_BOUND_ACCURACY = 1e-8

# Polishing follows, so Clarabel's own refinement of each step would be work done twice.
_BEFORE_POLISH: dict[str, Any] = {"iterative_refinement_enable": False, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}


class ConeSolver:
    """One feeder's OPF, compiled once. `tie_cost` is the weight of the cost that breaks ties."""

    def __init__(self, feeder: Feeder, network: Network, bounds: Bounds, tie_cost: float) -> None:
        self.network, self.bounds = network, bounds
        nominal_kva = np.hypot(feeder.load_kw, feeder.load_kvar) + np.hypot(feeder.fixed_kw, feeder.fixed_kvar)
        self.flow_size = typical_flow(network, network.spread(nominal_kva / network.base_kva, 0.0))
        self.program, self._rows = compile_opf(network, bounds, self.flow_size), bounds.rows.matrix(network)
        self.kkt, self._scratch = KKT(self.program, network, bounds, self.flow_size, tie_cost), empty_flow(network)

    @cached_property
    def _quick(self) -> object:
        return clarabel_solver(self.program, **_BEFORE_POLISH)

    @cached_property
    def _careful(self) -> object:
        return clarabel_solver(self.program, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)

    def solve_from(self, theta: np.ndarray, start: Point) -> Optimum | None:
        """Polish the search's optimum. Where that is only local, the relaxation gives the bound."""
        found = self._finish(theta, start.x, self.kkt.from_names(start.duals), bound=-np.inf)
        if found is None or found.gap <= NEAR_ENOUGH * self._losses(found):
            return found
        relaxed = solve_relaxed(self._careful, self.program.right_side(theta))
        bounded = self._local(found.point, relaxed.bound if relaxed.solved else -np.inf)
        return found._replace(status=bounded.status, gap=min(found.gap, bounded.gap))

    def on_cap(self, found: Optimum) -> Optimum | None:
        """No import is below the cap on export. So any answer that all but reaches it is optimal."""
        gap = max(found.point.x[self.program.layout.P.stop - 1] + self.bounds.rows.most[-1], 0.0)
        reached = gap <= max(NEAR_ENOUGH * self._losses(found), _BOUND_ACCURACY)
        return found._replace(status="optimal", gap=gap) if reached else None

    def solve(self, theta: np.ndarray, searched: Callable[[float], Iterator[Point]]) -> Optimum | str:
        """The optimum, or a note on why there is none.

        Where the relaxation is slack, `searched` gives local optima, from a guess of the source's squared voltage.
        """
        right_side = self.program.right_side(theta)
        for solver in (self._quick, self._careful):
            relaxed = solve_relaxed(solver, right_side)
            if "Infeasible" not in relaxed.status and np.isfinite(relaxed.x).all():
                y = self.kkt.multipliers(relaxed.z, relaxed.x, right_side)
                found = self._finish(theta, self._settle(theta, relaxed.x), y, bound=-np.inf)
                if found is not None and found.gap <= NEAR_ENOUGH * self._losses(found):
                    return found
        if relaxed.status == "PrimalInfeasible":
            return "Even the relaxation has none."

        bound, unpolished = relaxed.bound if relaxed.solved else -np.inf, []
        for point in searched(relaxed.x[self.program.layout.v.start] if relaxed.solved else self.network.v0):
            if found := self._finish(theta, point.x, self.kkt.from_names(point.duals), bound):
                return found
            if self._violation(theta, point.x) <= FEASIBLE:
                unpolished.append(point)
        if not unpolished:
            return ""
        point = min(unpolished, key=lambda point: self.program.c @ point.x)
        return self._local(point, bound)._replace(
            note="The optimum is too flat to be polished, so it has no derivative."
        )

    def _finish(self, theta: np.ndarray, x: np.ndarray, y: np.ndarray, bound: float) -> Optimum | None:
        """Polish, and accept the result only if an independent power flow finds it feasible."""
        right_side = self.program.right_side(theta)
        with np.errstate(over="ignore", invalid="ignore"):
            polished = polish(self.kkt, right_side, x, y)
        if polished is None or not self._violation(theta, polished.point.x) <= FEASIBLE:
            return None
        point = Point(polished.point.x, self.kkt.by_name(polished.point.y))
        if is_global(self.kkt, polished.point):
            found = Optimum("optimal", point, 0.0)
        else:
            found = self._local(point, bound)
            found = found._replace(gap=min(found.gap, self._concavity(theta, point)))
        if is_kink(self.kkt, right_side, polished.point):
            return found._replace(note="A limit touches without binding: no derivative exists.")
        return found._replace(factor=polished.factor)

    def _local(self, point: Point, bound: float) -> Optimum:
        """A feasible point that its multipliers do not prove optimal. The relaxed bound may still do so."""
        gap = max(self.program.c @ point.x - bound, 0.0)
        return Optimum("optimal" if gap < _BOUND_ACCURACY else "recovered", point, gap)

    def _concavity(self, theta: np.ndarray, point: Point) -> float:
        """The gap that a polished point's own multipliers prove."""
        network, layout = self.network, self.program.layout
        nu = np.r_[0.0, 2 * network.tap[1:] * point.x[layout.v][network.parent[1:]] * point.duals["line"]]
        return concavity(network, self.bounds, network.from_per_unit(theta), np.r_[0.0, point.x[layout.l]], nu, 0 * nu)

    def _losses(self, found: Optimum) -> float:
        x, layout = found.point.x, self.program.layout
        return max(self.network.r[1:] @ x[layout.l] + self.network.g @ x[layout.v], 0.0)

    def _capable(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The setpoints in x, within the inverters' capability."""
        setpoints = x[self.program.layout.setpoints].copy()
        clip_to_capability(setpoints, theta[self.network.solar], self.network.capability)
        return setpoints

    def _power_flow(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The unknowns that the setpoints in x really cause; NaN where there is no power flow."""
        network, setpoints = (
            self.bounds.at_source(self.network, x[self.program.layout.v.start]),
            self._capable(theta, x),
        )
        states = solve_many(network, self._scratch, network.from_per_unit(theta)[None], setpoints[None])
        P, Q, v, l = states[:, 0]
        return np.concatenate([setpoints, P[1:], Q[1:], l[1:], v])

    def _settle(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        real = self._power_flow(theta, x)
        return np.where(np.isnan(real), x, real)

    def _violation(self, theta: np.ndarray, x: np.ndarray) -> float:
        real, layout = self._power_flow(theta, x), self.program.layout
        v, rows = real[layout.v], self.bounds.rows
        state = np.concatenate([[0.0], real[layout.P], [0.0], real[layout.Q], [0.0], real[layout.l], v])
        on_lines = self._rows @ state - rows.most
        on_lines[: len(on_lines) - self.bounds.capped] /= rows.most[: len(on_lines) - self.bounds.capped]
        return float(np.concatenate([self.bounds.low[1:] - v[1:], v[1:] - self.bounds.high[1:], on_lines]).max())
