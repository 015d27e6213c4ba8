"""A circuit's OPF, in the user's units."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np

from sigp.errors import InputError
from sigp.grid.breaches import as_infeasible, find_breaches
from sigp.grid.circuit import Circuit
from sigp.grid.limits import Limits
from sigp.grid.results import Solution
from sigp.grid.sensors import Sensors
from sigp.phases import equations  # noqa: F401 (it answers the solver)
from sigp.phases.flow.conversion import per_unit
from sigp.phases.flow.laws import ACTIVE, REACTIVE, values_at
from sigp.phases.kkt import port_weight
from sigp.phases.limits import pose_limits
from sigp.phases.powerflow import solve_flow
from sigp.phases.relays import Sensed
from sigp.phases.sensors import Reader
from sigp.phases.state import build_state
from sigp.phases.targets import Targets
from sigp.solver.problem import FULL_CURRENT, TIE_COST, pose
from sigp.solver.search import CERTIFIED, INFEASIBLE
from sigp.solver.sensitivity import active_limits, differentiate, edge_duals
from sigp.solver.stepping import Solver

_SEARCH_GAP = 1e-4  # of the losses: where the search stops, and the polish begins
_TYPICAL_CURVATURE = 0.01  # of the losses in an inverter's power, in per unit of its own rating
_SOFTER = (0.1, 1e-3, 1e-4)
_FLAT = "The optimum is too flat to be polished, so it has no derivative."
_AT_KINK = "Some devices lie at a kink of their voltage law. The derivatives round it off."


class CircuitPhysics:
    """What `opf.physics.Physics` asks, answered for an unbalanced circuit. `bands` are for `solver` alone."""

    def __init__(self, circuit: Circuit, limits: Limits, bands: Sensed | None = None) -> None:
        if limits.free_substation:
            raise InputError("A circuit's source keeps its voltage: free_substation is for balanced feeders.")
        self._circuit, self._limits, self._reduced = circuit, limits, per_unit(circuit)
        self._gauges, self._limited = self._posed = pose_limits(circuit, self._reduced, limits, bands=bands)
        self._located: dict[tuple[str, ...], Targets] = {}

    def solver(self, gap_share: float, in_service: np.ndarray | float, softer: float = 0.0) -> Solver:
        """With `softer`, an exact one, which holds limits by that share of the stiffest weight."""
        rating, exact = self._circuit.rating_kva, bool(softer)
        tie_cost = TIE_COST * _TYPICAL_CURVATURE * rating.sum() / rating
        limited = self._limited._replace(stiffest=self._limited.stiffest * (softer or 1.0))
        aims = {"must_run": not self._limits.curtailment, "by_losses": self._limits.minimize == "losses"}
        problem = pose(self._circuit, limited, tie_cost, gap_share, in_service, exact=exact, **aims)
        return Solver(build_state(self._reduced.network, self._gauges, exact=exact), problem, limited, self._circuit)

    @cached_property
    def _exact(self) -> Solver:
        return self.solver(_SEARCH_GAP, 1.0, 1.0)

    def prepare(self) -> None:
        self._exact  # noqa: B018

    def reader(self, sensors: Sensors) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        return Reader(self._circuit, self._reduced, sensors)

    def solve(self, theta: np.ndarray, targets: tuple[str, ...] | None, jacobian: bool) -> Solution:
        """Where the optimum is very flat, stiff limits drown its curvature in rounding error. Softer ones may not."""
        names = self._circuit.setpoint_names if targets is None else targets
        if names not in self._located:
            self._located[names] = Targets.locate(names, self._circuit)
        first = self._solve(self._exact, theta, names, jacobian)
        for softer in _SOFTER if first.note == _FLAT else ():
            again = self._solve(self.solver(_SEARCH_GAP, 1.0, softer), theta, names, jacobian)
            if again.note != _FLAT and again.status in (first.status, "optimal"):
                return again
        return first

    def _solve(self, solver: Solver, theta: np.ndarray, names: tuple[str, ...], jacobian: bool) -> Solution:
        setpoints, (verdict, _, gap_kw, *_) = solver.afresh(theta)
        flow, converged = solve_flow(self._circuit, theta, setpoints), bool(solver.problem.converged)
        multipliers = {name: it if converged else it * np.nan for name, it in self._multipliers(solver).items()}
        derivatives = self._derivatives(solver, theta, self._located[names]) if jacobian and converged else None
        note = _AT_KINK * bool(solver.grid.kinks.tilt.any()) if derivatives else _FLAT * (jacobian or not converged)
        solution = Solution(
            status="optimal" if verdict == CERTIFIED else "recovered",
            setpoints=setpoints,
            jacobian=derivatives and derivatives[0],
            note=note,
            flow=flow,
            gap_kw=gap_kw,
            multipliers=multipliers,
            targets=names,
            values=self._located[names].read(setpoints, flow),
            sensitivities=derivatives and derivatives[1],
        )
        if verdict == INFEASIBLE or (verdict > INFEASIBLE and find_breaches(self._limits, flow).any()):
            return as_infeasible(solution, self._limits)
        return solution

    def linearized(self) -> Callable[[np.ndarray], np.ndarray]:
        from sigp.phases.linearized import solve_linearized

        return partial(solve_linearized, self._reduced.network, self._posed, self._limits)

    def bare_solves(self, theta: np.ndarray) -> Iterator[Callable[[], object]]:
        return (partial(self._exact.afresh, row) for row in theta)

    def _derivatives(self, solver: Solver, theta: np.ndarray, targets: Targets) -> tuple[np.ndarray, np.ndarray] | None:
        """The setpoints' and the targets'."""
        state, own = solver.grid, targets.is_setpoint
        if not own.all():
            others = Targets(targets.kind[~own], targets.place[~own])
            costs, direct = others.slopes(self._reduced, theta, state.flow.voltage)
        unit = np.where(targets.kind[~own] == "v_pu", 1.0, self._limited.base_kva)  # so that each cost is about 1

        def set_cost(n: int) -> None:
            state.cost[:] = 0
            if n >= 0:
                entries = slice(*costs.indptr[n : n + 2])
                state.cost[costs.indices[entries]] = costs.data[entries] / unit[n]

        if (found := differentiate(solver, theta, int((~own).sum()), set_cost)) is None:
            return None
        of_flow = 0 if own.all() else unit[:, None] * found[1] + direct
        sensitivities = np.empty((len(own), len(theta)))
        sensitivities[own], sensitivities[~own] = found[0][targets.place[own]], of_flow
        return found[0], sensitivities

    def _multipliers(self, solver: Solver) -> dict[str, np.ndarray]:
        circuit, limited, problem, state = self._circuit, self._limited, solver.problem, solver.grid
        voltages, base, dual = len(limited.low_pu), limited.base_kva, np.zeros(len(problem.quantities.stated))
        np.put(dual, *active_limits(problem))
        upper, lower = dual.reshape(2, -1)
        found: dict[str, np.ndarray] = {"export": upper[-1:]}
        for name, side, duals in (("v_max", 0, upper), ("v_min", 1, lower)):
            per_pu = 2 * base * duals[:voltages] * np.sqrt(problem.quantities.value[:voltages])
            found[name] = np.bincount(limited.voltage[side], per_pu, len(circuit.voltages.names))
        per_ampere = 2 * base * FULL_CURRENT * upper[voltages:-1] / limited.max_a
        found["current"] = np.bincount(limited.branch, per_ampere, len(circuit.branches))[1:]

        devices, loads = state.network.devices, slice(state.network.devices.first_inverter)
        price = (devices.share * (state.duals.at_port[devices.port] - port_weight(problem)))[loads]
        m = (abs(state.flow.across[devices.port]) * devices.per_rated)[loads]
        for name, curve, part in (("balance_p", ACTIVE, price.real), ("balance_q", REACTIVE, -price.imag)):
            drawn = values_at(state.network.laws, state.flow.piece[loads], curve, m)
            found[name] = np.bincount(devices.owner[loads], part * drawn, state.network.loads)
        return found | edge_duals(problem)
