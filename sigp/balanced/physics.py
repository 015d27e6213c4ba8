"""A feeder's OPF, in the user's units."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sigp.balanced.equations import tree_solver
from sigp.balanced.exact import Exact
from sigp.balanced.layout import Layout
from sigp.balanced.limits import line_rows, pose_limits
from sigp.balanced.network import base_amperes, per_unit
from sigp.balanced.optimum import Optimum, Point
from sigp.balanced.powerflow import solve_flow
from sigp.balanced.sensors import reader_of
from sigp.balanced.sweeps import empty_flow
from sigp.balanced.targets import Targets
from sigp.grid.breaches import as_infeasible
from sigp.grid.capability import clip_to_capability
from sigp.grid.feeder import Feeder
from sigp.grid.limits import Limits
from sigp.grid.results import Solution
from sigp.grid.sensors import Sensors
from sigp.solver.sensitivity import differentiate
from sigp.solver.stepping import Solver


class FeederPhysics:
    """What `opf.physics.Physics` asks, answered for a balanced feeder. With `cone`, the cone program comes first."""

    def __init__(self, feeder: Feeder, limits: Limits, *, cone: bool) -> None:
        self.feeder, self._limits = feeder, limits
        network = per_unit(feeder, metered=limits.export_limit_kw(feeder) < np.inf)
        self.network = replace(network, capability=limits.capability(network.capability))
        # Loads have a constant power, so the two objectives differ only in whether they count the load itself.
        self._load_price = float(limits.minimize == "import")
        self.bounds, self._currents = pose_limits(feeder, self.network, limits), line_rows(feeder, self.network)
        self.exact = Exact(feeder, self.network, self.bounds, cone=cone or limits.free_substation)
        self._layout, self._scratch = Layout.of(self.network), empty_flow(self.network)
        self._edges = self.network.capability.edges()
        self._located: dict[tuple[str, ...], Targets] = {}

    def prepare(self) -> None:
        self.exact.prepare()

    def solver(self, gap_share: float, in_service: np.ndarray) -> Solver:
        return tree_solver(self.feeder, self.network, self.bounds, gap_share, in_service)

    def reader(self, sensors: Sensors) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        return reader_of(self.network, sensors)

    def solve(self, theta: np.ndarray, targets: tuple[str, ...] | None, jacobian: bool) -> Solution:
        feeder, count = self.feeder, len(self.feeder.setpoint_names)
        optimum, located = self.exact.solve(theta), self._locate(targets or ())
        derivatives = self._derivatives(theta, optimum, located.entry) if jacobian else None
        if jacobian and derivatives is None and optimum.searched and optimum.status != "infeasible":
            optimum = self.exact.solve(theta, doubted=True)
            derivatives = self._derivatives(theta, optimum, located.entry)
        values, slopes = located.read(*optimum.point)
        setpoints = values[:count].copy()
        clip_to_capability(setpoints, theta[feeder.solar], self._limits.capability(feeder.supply.capability))
        # A target that is a setpoint is that same clipped number.
        values = np.where(located.entry < count, setpoints.take(located.entry, mode="clip"), values)
        if derivatives is not None:
            derivatives *= slopes[:, None]
        asked = slice(count, None) if targets is not None else slice(None)
        network = self.bounds.at_source(self.network, optimum.point.x[self._layout.v.start])
        solution = Solution(
            status=optimum.status,
            setpoints=setpoints,
            jacobian=None if derivatives is None else derivatives[:count],
            note=optimum.note,
            flow=solve_flow(feeder, network, self._currents, theta, setpoints, self._scratch),
            gap_kw=float(optimum.gap * network.base_kva),
            multipliers=self._multipliers(optimum.point),
            targets=feeder.setpoint_names if targets is None else targets,
            values=setpoints if targets is None else values[asked],
            sensitivities=None if derivatives is None else derivatives[asked],
            point=optimum.point,
        )
        return as_infeasible(solution, self._limits, optimum.note) if optimum.status == "infeasible" else solution

    def _derivatives(self, theta: np.ndarray, optimum: Optimum, entries: np.ndarray) -> np.ndarray | None:
        """Of these entries of x and the duals, which begin with all setpoints."""
        entries, back = np.unique(entries, return_inverse=True)
        if optimum.factor is not None:
            return self.exact.cone().kkt.sensitivity(optimum.factor, entries)[back] * self.network.per_unit_slopes(
                theta
            )
        if not optimum.searched:
            return None
        cost, first = self.exact.search.grid.cost, self._layout.P.start

        def set_cost(n: int) -> None:
            cost[:] = np.arange(len(cost)) == (entries[first + n] - first if n >= 0 else -1)

        found = differentiate(self.exact.search, theta, len(entries) - first, set_cost)
        return None if found is None else np.vstack([found[0] / self.network.base_kva, found[1]])[back]

    def linearized(self) -> Callable[[np.ndarray], np.ndarray]:
        from sigp.balanced.cone.linearized import LinearizedProgram

        return LinearizedProgram(self.network, self.bounds).solve

    def bare_solves(self, theta: np.ndarray) -> Iterator[Callable[[], object]]:
        from sigp.balanced.cone.program import clarabel_solver

        program = self.exact.cone().program
        solver = clarabel_solver(program)

        def solve(right_side: list[float]) -> None:
            solver.update(b=right_side)
            solver.solve()

        return (partial(solve, program.right_side(self.network.in_per_unit(row)).tolist()) for row in theta)

    def _locate(self, targets: tuple[str, ...]) -> Targets:
        """Where to find the setpoints, followed by these targets."""
        if targets not in self._located:
            self._located[targets] = Targets.locate(
                self.feeder.setpoint_names + targets, self.feeder, self.network, self._load_price
            )
        return self._located[targets]

    def _multipliers(self, point: Point) -> dict[str, np.ndarray]:
        network, bounds, lines, raw = self.network, self.bounds, self.network.loads, point.duals
        base, amperes, v = network.base_kva, base_amperes(self.feeder, network.base_kva), point.x[self._layout.v]
        banded = slice(len(bounds.low) - len(raw["v_min"]), len(self.feeder.bus))
        found = {
            "balance_p": raw["balance_p"][:lines] + self._load_price,
            "balance_q": raw["balance_q"][:lines],
            "voltage_drop": raw["voltage_drop"][:lines] * base,
            "v_min": 2 * base * np.sqrt(bounds.low[banded]) * raw["v_min"][: banded.stop - banded.start],
            "v_max": 2 * base * np.sqrt(bounds.high[banded]) * raw["v_max"][: banded.stop - banded.start],
            "p_min": raw["p_min"],
            "p_max": raw["p_max"],
            "line": (2 * network.tap[1:] * v[network.parent[1:]] * raw["line"])[:lines] * base / amperes[1:] ** 2,
            "rating": raw["rating"] * network.capability.rating,
            "export": raw.get("export", np.zeros(1)),
        }
        if banded.start:
            found["substation"] = raw["substation"] * 2 * base * np.sqrt(v[0])
        rows = self._currents
        dual = np.bincount(rows.line, 2 * base * raw.get("current", np.zeros(0)) * rows.most, lines + 1)
        found["current"] = (dual / self.feeder.rated_a)[1:]
        edges = self._edges
        for kind in ("p_max", "q_max", "q_min", "min_pf"):
            pressure = np.bincount(
                edges.owner, raw.get("edges", np.zeros(0)) * (edges.kind == kind), len(raw["rating"])
            )
            found[kind] = found.get(kind, 0.0) + pressure
        return found
