"""A circuit's OPF, in the user's units."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from sigp.errors import InputError
from sigp.grid.breaches import explain
from sigp.grid.capability import clip_to_capability
from sigp.grid.circuit import Circuit
from sigp.grid.limits import Limits, Margins
from sigp.grid.results import Solution
from sigp.grid.sensors import Sensors
from sigp.numerics.stepping import Corrector
from sigp.phases.certify import Loop, certify
from sigp.phases.flow.conversion import per_unit
from sigp.phases.meter import Meter
from sigp.phases.powerflow import solve_flow
from sigp.phases.qp.sensitivity import active_limits, differentiate, edge_multipliers
from sigp.phases.search.limits import pose_limits
from sigp.phases.search.prices import load_prices
from sigp.phases.search.proof import Proof, empty_proof
from sigp.phases.search.workspace import Workspace, build_workspace
from sigp.phases.solver import Solver
from sigp.phases.targets import Targets

_JUMP = 0.15  # of the base power: after so large a change of loads and solar, the model is the better start


class CircuitPhysics:
    """What `opf.physics.Physics` asks, answered for an unbalanced circuit."""

    def __init__(self, circuit: Circuit, limits: Limits) -> None:
        if limits.free_substation:
            raise InputError("A circuit's source keeps its voltage: free_substation is for balanced feeders.")
        self._circuit, self._limits, self._reduced = circuit, limits, per_unit(circuit)
        self._posed, self._base = pose_limits(circuit, self._reduced, limits), self._reduced.network.base_kva
        self._located: dict[tuple[str, ...], Targets] = {}

    def _workspace(self, in_service: np.ndarray | float) -> tuple[Workspace, Proof]:
        network = self._reduced.network
        work = build_workspace(
            self._circuit, replace(network, capability=network.capability.scaled(in_service)), self._posed
        )
        return work, empty_proof(self._circuit, work, self._posed.row_of)

    @cached_property
    def _solver(self) -> Solver:
        return Solver(*self._workspace(1.0))

    def prepare(self) -> None:
        self._solver  # noqa: B018

    def corrector(self, gap_share: float, in_service: np.ndarray, *, has_model: bool) -> Corrector:
        jump = _JUMP * self._base if has_model else np.inf
        return Corrector(certify, Loop(*self._workspace(in_service), float(gap_share)), self._circuit, jump)

    def tighten(self, corrector: Corrector, margins: Margins) -> None:
        given, bounds, origin = self._posed.bounds, corrector.solver.work.bounds, self._posed.origin[::2]
        voltages, currents = slice(given.voltages), slice(given.voltages, None)
        bounds.low[voltages] = given.low[voltages] + margins.above_low_pu[origin[voltages]]
        bounds.high[voltages] = given.high[voltages] - margins.below_high_pu[origin[voltages]]
        bounds.high[currents] = given.high[currents] * (1 - margins.loading[self._reduced.branch[origin[currents]]])
        bounds.most_export[:] = given.most_export - margins.export_kw / self._base
        corrector.revise()

    def hold(self, corrector: Corrector, setpoints: np.ndarray) -> None:
        corrector.solver.work.flow.held[:] = setpoints / self._base
        corrector.revise()

    def meter(self, sensors: Sensors) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        return Meter(self._circuit, self._reduced, sensors)

    def solve(self, theta: np.ndarray, targets: tuple[str, ...] | None, jacobian: bool) -> Solution:
        optimum, names = self._solver.solve(theta), self._circuit.setpoint_names if targets is None else targets
        setpoints, located = self._in_kw(theta, optimum.setpoints), self._locate(names)
        derivatives: tuple[np.ndarray | None, np.ndarray | None] = None, None
        note, nearest = "", None
        if optimum.status == "infeasible":
            nearest = setpoints, solve_flow(self._circuit, theta, setpoints)
            setpoints, note = setpoints * np.nan, explain(self._limits, nearest[1])
        elif not optimum.polished:
            note = (
                "The search did not settle to rounding error, as where the optimum is flat, so there is no derivative."
            )
        elif jacobian and (derivatives := self._derivatives(theta, located))[0] is None:
            note = "The optimum is not unique, so it has no derivative."
        elif optimum.at_kink:
            note = "Some devices lie at a kink of their voltage law. The derivatives keep each on one side of it."
        flow = solve_flow(self._circuit, theta, setpoints)
        return Solution(
            status=optimum.status,
            setpoints=setpoints,
            jacobian=derivatives[0],
            note=note,
            flow=flow,
            gap_kw=optimum.gap * self._base,
            multipliers={
                name: it if optimum.polished else it * np.nan
                for name, it in self._multipliers(optimum.narrowed).items()
            },
            targets=names,
            values=located.read(setpoints, flow),
            sensitivities=derivatives[1],
            nearest=nearest,
        )

    def linearized(self) -> Callable[[np.ndarray], np.ndarray]:
        return lambda theta: self._in_kw(theta, self._solver.first_correction(theta))

    def bare_solves(self, theta: np.ndarray) -> Iterator[Callable[[], object]]:
        return (partial(self._solver.solve, row) for row in theta)

    def _in_kw(self, theta: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
        setpoints = setpoints * self._base
        clip_to_capability(setpoints, theta[self._circuit.solar], self._circuit.supply.capability)
        return setpoints

    def _locate(self, names: tuple[str, ...]) -> Targets:
        if names not in self._located:
            self._located[names] = Targets.locate(names, self._circuit)
        return self._located[names]

    def _derivatives(self, theta: np.ndarray, targets: Targets) -> tuple[np.ndarray | None, np.ndarray | None]:
        """The setpoints' and the targets'."""
        work, solar = self._solver.work, self._circuit.solar
        flow, expansion = self._solver.expand(theta)
        jacobian = differentiate(work.search, expansion.hessian, expansion.gradients, expansion.drift, solar)
        if jacobian is None:
            return None, None
        own, per_input = targets.is_setpoint, np.where(np.arange(len(theta)) < solar.stop, 1 / self._base, 1.0)
        sensitivities = np.empty((len(own), len(theta)))
        sensitivities[own] = jacobian[targets.place[own]] * self._base
        if not own.all():
            others = Targets(targets.kind[~own], targets.place[~own])
            slopes, direct = others.slopes(self._reduced, theta, work.flow.voltage)
            by_setpoints = slopes @ flow.response
            moved = np.hstack([by_setpoints[:, ::2], by_setpoints[:, 1::2]]) @ jacobian
            sensitivities[~own] = flow.through_flow(slopes) + direct + moved
        return jacobian * (self._base * per_input), sensitivities * per_input

    def _multipliers(self, narrowed: np.ndarray) -> dict[str, np.ndarray]:
        circuit, work, origin = self._circuit, self._solver.work, self._posed.origin
        bounds, voltages = work.bounds, len(circuit.voltages.names)
        found = {name: np.zeros(voltages) for name in ("v_min", "v_max")}
        found |= {"current": np.zeros(len(circuit.branches) - 1), "export": np.zeros(1)}
        for limit, multiplier in zip(*active_limits(work.search), strict=True):
            row, worth = limit // 2, multiplier * self._base
            if limit in narrowed:
                continue
            if row == len(bounds.high):
                found["export"][0] = multiplier
            elif row >= bounds.voltages:
                found["current"][self._reduced.branch[origin[limit]] - 1] += (
                    worth * bounds.high[row] ** 2 / self._reduced.max_a[origin[limit]]
                )
            elif limit % 2:
                found["v_min"][origin[limit]] = worth * bounds.low[row]
            else:
                found["v_max"][origin[limit]] = worth * bounds.high[row]
        prices = np.zeros((2, work.network.loads))
        load_prices(work.network, work.flow, work.prices.at_port, prices)
        return {"balance_p": prices[0], "balance_q": prices[1], **found, **edge_multipliers(work.search)}
