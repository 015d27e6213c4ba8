"""A feeder's OPF, in the user's units."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from sigp.balanced.certify import certify
from sigp.balanced.limits import line_rows, pose_limits
from sigp.balanced.meter import meter_of
from sigp.balanced.network import base_amperes, per_unit
from sigp.balanced.powerflow import solve_flow
from sigp.balanced.search.workspace import build_workspace
from sigp.balanced.ties import UNDER_CAP
from sigp.grid.breaches import explain
from sigp.grid.capability import clip_to_capability
from sigp.grid.feeder import Feeder
from sigp.grid.limits import Limits, Margins
from sigp.grid.results import PowerFlow, Solution
from sigp.grid.sensors import Sensors
from sigp.numerics.constants import TIE_COST
from sigp.numerics.stepping import Corrector

if TYPE_CHECKING:  # the real-time loop starts without the cone program and scipy
    from sigp.balanced.cone.kkt import Point
    from sigp.balanced.cone.solver import Optimum, Solver
    from sigp.balanced.cone.targets import Targets
    from sigp.balanced.exact import Exact


class FeederPhysics:
    """What `opf.physics.Physics` asks, answered for a balanced feeder. With `cone`, by the cone program alone."""

    def __init__(self, feeder: Feeder, limits: Limits, *, cone: bool) -> None:

        self.feeder, self._limits, self._cone = feeder, limits, cone or limits.free_substation
        self.network = per_unit(feeder, metered=limits.export_limit_kw(feeder) < np.inf)
        self.bounds, self._currents = pose_limits(feeder, self.network, limits), line_rows(feeder, self.network)
        self._edges = self.network.capability.edges()
        self._located: dict[tuple[str, ...], Targets] = {}

    @cached_property
    def _exact(self) -> Exact:
        from sigp.balanced.exact import Exact

        return Exact(self.feeder, self.network, self.bounds, TIE_COST, cone=self._cone)

    @cached_property
    def _under_cap(self) -> Exact:
        from sigp.balanced.exact import Exact

        return Exact(self.feeder, self.network, self.bounds, UNDER_CAP, cone=self._cone)

    @property
    def solver(self) -> Solver:
        """The cone program, compiled."""
        return self._exact.solver

    def prepare(self) -> None:
        self._exact  # noqa: B018

    def corrector(self, gap_share: float, in_service: np.ndarray, *, has_model: bool) -> Corrector:
        # A prediction costs more than the few Newton steps that it could save, so it is never the better start.
        network, bounds = deepcopy((self.network, self.bounds))  # its own, to be tightened
        return Corrector(certify, build_workspace(network, bounds, gap_share, in_service), self.feeder)

    def tighten(self, corrector: Corrector, margins: Margins) -> None:
        given, bounds, at = self.bounds, corrector.solver.bounds, self.bounds.limited
        bounds.low[at] = (np.sqrt(given.low[at]) + margins.above_low_pu[at]) ** 2
        bounds.high[at] = (np.sqrt(given.high[at]) - margins.below_high_pu[at]) ** 2
        currents = len(self._currents.line)
        bounds.rows.most[:currents] = self._currents.most * (1 - margins.loading[self._currents.line]) ** 2
        bounds.rows.most[currents:] = given.rows.most[currents:] - margins.export_kw / self.network.base_kva
        corrector.revise()

    def hold(self, corrector: Corrector, setpoints: np.ndarray) -> None:
        given, network, at = self.network, corrector.solver.network, self.network.inverter_bus
        p, q = setpoints.reshape(2, -1) / given.base_kva
        network.fixed_p[at], network.fixed_q[at] = given.fixed_p[at] + p, given.fixed_q[at] + q
        corrector.revise()

    def meter(self, sensors: Sensors) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        return meter_of(self.network, sensors)

    def _optimum(self, theta: np.ndarray) -> tuple[Optimum, np.ndarray | None]:
        """As `Exact.solve`."""
        network = self.network
        generation = network.fixed_p.sum() * network.base_kva + theta[network.given_p.entry].sum()
        surplus = theta[network.solar].sum() + generation - theta[: network.loads].sum()
        if surplus > self._limits.export_limit_kw(self.feeder):
            optimum, least = self._under_cap.solve(theta)
            if (found := self._under_cap.solver.on_cap(optimum)) or least is not None:
                return found or optimum, least
        return self._exact.solve(theta)

    def solve(self, theta: np.ndarray, targets: tuple[str, ...] | None, jacobian: bool) -> Solution:
        from sigp.balanced.cone.kkt import Point

        feeder, solver, base = self.feeder, self.solver, self.network.base_kva
        setpoint_count = len(feeder.setpoint_names)
        located = self._locate(targets or ())
        (optimum, least), nearest = self._optimum(theta), None
        if optimum.status == "infeasible":
            nearest = self._nearest(theta, least)
            optimum = optimum._replace(note=f"{explain(self._limits, nearest[1])} {optimum.note}".strip())

        point = optimum.point or Point(np.full(solver.kkt.size, np.nan), *np.full((2, len(solver.kkt.unit)), np.nan))
        values, slopes = located.read(point.x, point.y)
        setpoints = values[:setpoint_count].copy()
        clip_to_capability(setpoints, theta[feeder.solar], feeder.supply.capability)
        # A target that is a setpoint is that same clipped number.
        values = np.where(located.entry < setpoint_count, setpoints.take(located.entry, mode="clip"), values)
        derivatives = None
        if jacobian and optimum.factor is not None:
            entries, back = np.unique(located.entry, return_inverse=True)
            derivatives = solver.kkt.sensitivity(optimum.factor, entries)[back]
            derivatives *= slopes[:, None] * self.network.per_unit_slopes(theta)
        asked = slice(setpoint_count, None) if targets is not None else slice(None)
        return Solution(
            status=optimum.status,
            setpoints=setpoints,
            jacobian=None if derivatives is None else derivatives[:setpoint_count],
            note=optimum.note,
            flow=solve_flow(feeder, solver.network_at(point.x), self._currents, theta, setpoints, solver.scratch),
            gap_kw=float(optimum.gap * base),
            multipliers=self._multipliers(point),
            targets=feeder.setpoint_names if targets is None else targets,
            values=setpoints if targets is None else values[asked],
            sensitivities=None if derivatives is None else derivatives[asked],
            point=optimum.point,
            nearest=nearest,
        )

    def _nearest(self, theta: np.ndarray, setpoints: np.ndarray | None) -> tuple[np.ndarray, PowerFlow]:
        network = self.network
        if setpoints is None:
            x = self.solver.least_violating(network.in_per_unit(theta))[0]
            setpoints, network = x[self.solver.program.layout.setpoints] * network.base_kva, self.solver.network_at(x)
            clip_to_capability(setpoints, theta[self.feeder.solar], self.feeder.supply.capability)
        return setpoints, solve_flow(self.feeder, network, self._currents, theta, setpoints)

    def linearized(self) -> Callable[[np.ndarray], np.ndarray]:
        from sigp.balanced.cone.linearized import LinearizedProgram

        return LinearizedProgram(self.network, self.bounds).solve

    def bare_solves(self, theta: np.ndarray) -> Iterator[Callable[[], object]]:
        from sigp.balanced.cone.program import clarabel_solver

        program = self.solver.program
        solver = clarabel_solver(program)

        def solve(right_side: list[float]) -> None:
            solver.update(b=right_side)
            solver.solve()

        return (partial(solve, program.right_side(self.network.in_per_unit(row)).tolist()) for row in theta)

    def _locate(self, targets: tuple[str, ...]) -> Targets:
        """Where to find the setpoints, followed by these targets."""
        from sigp.balanced.cone.targets import Targets

        if targets not in self._located:
            names = self.feeder.setpoint_names + targets
            self._located[targets] = Targets.locate(names, self.feeder, self.solver.program, self.network)
        return self._located[targets]

    def _multipliers(self, point: Point) -> dict[str, np.ndarray]:
        solver, network, bounds, lines = self.solver, self.network, self.bounds, self.network.loads
        base, amperes = network.base_kva, base_amperes(self.feeder, network.base_kva)
        scaled = point.y / solver.kkt.unit
        raw = {name: scaled[part] for name, part in solver.program.groups.items()}
        banded = slice(len(bounds.low) - len(raw["v_min"]), len(self.feeder.bus))
        found = {
            "balance_p": raw["balance_p"][:lines] + 1,
            "balance_q": raw["balance_q"][:lines],
            "voltage_drop": raw["voltage_drop"][:lines] * base,
            "v_min": 2 * base * np.sqrt(bounds.low[banded]) * raw["v_min"][: banded.stop - banded.start],
            "v_max": 2 * base * np.sqrt(bounds.high[banded]) * raw["v_max"][: banded.stop - banded.start],
            "p_min": raw["p_min"],
            "p_max": raw["p_max"],
            "line": solver.line_multipliers(point)[:lines] * base / amperes[1:] ** 2,
            "rating": raw["rating"] * network.capability.rating,
            "export": raw.get("export", np.zeros(1)),
        }
        if "substation" in raw:
            found["substation"] = raw["substation"] * 2 * base * np.sqrt(point.x[solver.program.layout.v.start])
        rows = self._currents
        worth = np.bincount(rows.line, 2 * base * raw.get("current", np.zeros(0)) * rows.most, lines + 1)
        found["current"] = (worth / self.feeder.rated_a)[1:]
        edges = self._edges
        for kind in ("p_max", "q_max", "q_min", "min_pf"):
            pressure = np.bincount(
                edges.owner, raw.get("edges", np.zeros(0)) * (edges.kind == kind), len(raw["rating"])
            )
            found[kind] = found.get(kind, 0.0) + pressure
        return found
