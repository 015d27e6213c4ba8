"""The road from an instant to its optimum, in per unit: relax, polish, and recover where needed."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sigp.balanced.certificate import concavity
from sigp.balanced.cone.interior import interior_point
from sigp.balanced.cone.kkt import KKT, Point
from sigp.balanced.cone.layout import typical_flow
from sigp.balanced.cone.polish import is_global, is_kink, polish
from sigp.balanced.cone.program import clarabel_solver, compile_opf, solve_relaxed
from sigp.balanced.limits import Bounds
from sigp.balanced.network import Network
from sigp.balanced.sweeps import empty_flow, solve_many
from sigp.grid.capability import clip_to_capability
from sigp.grid.feeder import Feeder
from sigp.grid.results import Status
from sigp.numerics.constants import NEAR_ENOUGH
from sigp.numerics.sparse_lu import Factor

FEASIBLE = 1e-8  # how far a squared voltage, or a squared current over its limit, may lie outside
_BOUND_ACCURACY = 1e-8

# Polishing follows, so Clarabel's own refinement of each step would be work done twice.
_BEFORE_POLISH: dict[str, Any] = {"iterative_refinement_enable": False, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}


class Optimum(NamedTuple):
    """A solve's outcome. `factor` is there if the optimum has a derivative, and `note` says why if not."""

    status: Status
    point: Point | None = None
    factor: Factor | None = None
    gap: float = np.nan
    note: str = ""


class Solver:
    """One feeder's OPF, compiled once. `tie_cost` is the weight of the cost that breaks ties."""

    def __init__(self, feeder: Feeder, network: Network, bounds: Bounds, tie_cost: float) -> None:
        self.network, self.bounds, self._tie_cost = network, bounds, tie_cost
        nominal_kva = np.hypot(feeder.load_kw, feeder.load_kvar) + np.hypot(feeder.fixed_kw, feeder.fixed_kvar)
        self.flow_size = typical_flow(network, network.spread(nominal_kva / network.base_kva, 0.0))
        self.kkt, self.scratch = self._compile(elastic=False), empty_flow(network)
        self.program, self._rows = self.kkt.program, bounds.rows.matrix(network)

    def _compile(self, *, elastic: bool) -> KKT:
        program = compile_opf(self.network, self.bounds, self.flow_size, elastic=elastic)
        return KKT(program, self.network, self.bounds, self.flow_size, self._tie_cost)

    @cached_property
    def _quick(self) -> object:
        return clarabel_solver(self.program, **_BEFORE_POLISH)

    @cached_property
    def _careful(self) -> object:
        return clarabel_solver(self.program, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)

    @cached_property
    def _elastic(self) -> KKT:
        return self._compile(elastic=True)

    def solve_from(self, theta: np.ndarray, x: np.ndarray, y: np.ndarray) -> Optimum | None:
        """Polish another solver's optimum. Where that is only local, the relaxation gives the bound."""
        found = self._finish(theta, x, y, bound=-np.inf)
        if found is None or found.point is None or found.gap <= NEAR_ENOUGH * self._losses(found):
            return found
        relaxed = solve_relaxed(self._careful, self.program.right_side(theta))
        bounded = self._local(found.point, relaxed.bound if relaxed.solved else -np.inf)
        return found._replace(status=bounded.status, gap=min(found.gap, bounded.gap))

    def on_cap(self, found: Optimum) -> Optimum | None:
        """No import is below the cap on export. So any answer that all but reaches it is optimal."""
        if found.point is None:
            return None
        imported = found.point.x[self.program.layout.P.stop - 1]
        gap = max(imported + self.bounds.rows.most[-1], 0.0)
        return (
            found._replace(status="optimal", gap=gap)
            if gap <= max(NEAR_ENOUGH * self._losses(found), _BOUND_ACCURACY)
            else None
        )

    def solve(self, theta: np.ndarray) -> Optimum:
        right_side = self.program.right_side(theta)
        relaxed = solve_relaxed(self._quick, right_side)
        if "Infeasible" not in relaxed.status and np.isfinite(relaxed.x).all():
            y = self.kkt.multipliers(relaxed.z, relaxed.x, right_side)
            found = self._finish(theta, self._settle(theta, relaxed.x), y, bound=-np.inf)
            if found is not None and found.gap <= NEAR_ENOUGH * self._losses(found):
                return found

        relaxed = solve_relaxed(self._careful, right_side)
        if relaxed.status == "PrimalInfeasible":
            return Optimum("infeasible", note="Even the relaxation has none.")
        bound = relaxed.bound if relaxed.solved else -np.inf
        start = self._settle(theta, relaxed.x) if relaxed.solved else self._flat(theta)
        return self._recover(theta, start, bound)

    def _recover(self, theta: np.ndarray, start: np.ndarray, bound: float) -> Optimum:
        """Solve the unrelaxed problem from `start`, and failing that with elastic limits."""
        attempts = (
            lambda: interior_point(self.kkt, self.program.right_side(theta), start),
            lambda: self.least_violating(theta),
        )
        unpolished = []
        for attempt in attempts:
            x, y = attempt()
            if found := self._finish(theta, x, y, bound):
                return found
            if self._violation(theta, x) <= FEASIBLE:
                unpolished.append(Point(self._settle(theta, x), y, self.kkt.equality | (y > 1e-6 * self.kkt.weight)))
        if not unpolished:
            return Optimum("infeasible")
        point = min(unpolished, key=lambda point: self.program.c @ point.x)
        note = "The optimum is too flat to be polished, so it has no derivative."
        return self._local(point, bound)._replace(note=note)

    def least_violating(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Unknowns and multipliers of the OPF in which the worst violation of a limit is priced highly."""
        kkt = self._elastic
        start = self._flat(theta)
        violation = np.nan_to_num(self._violation(theta, start), nan=1.0)
        x, y = interior_point(kkt, kkt.program.right_side(theta), np.append(start, violation + 0.01))
        return self._settle(theta, x[:-1]), y[~kkt.program.among("violation")]

    def _finish(self, theta: np.ndarray, x: np.ndarray, y: np.ndarray, bound: float) -> Optimum | None:
        """Polish, and accept the result only if an independent power flow finds it feasible."""
        right_side = self.program.right_side(theta)
        with np.errstate(over="ignore", invalid="ignore"):
            polished = polish(self.kkt, right_side, x, y)
        if polished is None or not self._violation(theta, polished.point.x) <= FEASIBLE:
            return None
        point = polished.point
        if is_global(self.kkt, point):
            found = Optimum("optimal", point, polished.factor, 0.0)
        else:
            found = self._local(point, bound)
            found = found._replace(factor=polished.factor, gap=min(found.gap, self._concavity(theta, point)))
        if is_kink(self.kkt, right_side, point):
            return found._replace(factor=None, note="A limit touches without binding: no derivative exists.")
        return found

    def _local(self, point: Point, bound: float) -> Optimum:
        """A feasible point that its multipliers do not prove optimal. The relaxed bound may still do so."""
        gap = max(self.program.c @ point.x - bound, 0.0)
        return Optimum("optimal" if gap < _BOUND_ACCURACY else "recovered", point, None, gap)

    def _concavity(self, theta: np.ndarray, point: Point) -> float:
        """The gap that a polished point's own multipliers prove."""
        l, nu = np.r_[0.0, point.x[self.program.layout.l]], np.r_[0.0, self.line_multipliers(point)]
        return concavity(self.network, self.bounds, self.network.from_per_unit(theta), l, nu, np.zeros(len(l)))

    def line_multipliers(self, point: Point) -> np.ndarray:
        """The multipliers of the lines' equations in the form (P^2 + Q^2) / u = l."""
        u = self.network.tap[1:] * point.x[self.program.layout.v][self.network.parent[1:]]
        return 2 * u * (point.y / self.kkt.unit)[self.program.groups["line"]]

    def _losses(self, found: Optimum) -> float:
        assert found.point is not None
        x, layout = found.point.x, self.program.layout
        return max(self.network.r[1:] @ x[layout.l] + self.network.g @ x[layout.v], 0.0)

    def network_at(self, x: np.ndarray) -> Network:
        """The network, with the substation's voltage taken from x if it is a decision."""
        low, high = self.bounds.low[0], self.bounds.high[0]
        if low == high:
            return self.network
        return replace(self.network, v0=float(np.clip(x[self.program.layout.v.start], low, high)))

    def _capable(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The setpoints in x, within the inverters' capability."""
        setpoints = x[self.program.layout.setpoints].copy()
        clip_to_capability(setpoints, theta[self.network.solar], self.network.capability)
        return setpoints

    def _power_flow(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The unknowns that the setpoints in x really cause; NaN where there is no power flow."""
        network, setpoints = self.network_at(x), self._capable(theta, x)
        states = solve_many(network, self.scratch, network.from_per_unit(theta)[None], setpoints[None])
        P, Q, v, l = states[:, 0]
        return np.concatenate([setpoints, P[1:], Q[1:], l[1:], v])

    def _settle(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        real = self._power_flow(theta, x)
        return np.where(np.isnan(real), x, real)

    def _flat(self, theta: np.ndarray) -> np.ndarray:
        x = np.zeros(self.kkt.size)
        x[self.program.layout.v] = self.network.v0
        return self._settle(theta, x)

    def _violation(self, theta: np.ndarray, x: np.ndarray) -> float:
        real, layout = self._power_flow(theta, x), self.program.layout
        v, rows = real[layout.v], self.bounds.rows
        state = np.concatenate([[0.0], real[layout.P], [0.0], real[layout.Q], [0.0], real[layout.l], v])
        on_lines = self._rows @ state - rows.most
        on_lines[: len(on_lines) - self.bounds.capped] /= rows.most[: len(on_lines) - self.bounds.capped]
        return float(np.concatenate([self.bounds.low[1:] - v[1:], v[1:] - self.bounds.high[1:], on_lines]).max())
