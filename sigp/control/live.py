"""Setpoints on a circuit whose own regulators and capacitor controls act.

The OPF of given taps lowers the loads' voltage with reactive power, and the regulators undo that. So each regulator's
band is one more limit, and an answer counts only as the controls would really end under it.
"""

from typing import NamedTuple

import numpy as np

from sigp.control.loop import Loop, Task
from sigp.grid.breaches import by_kind, find_breaches
from sigp.grid.circuit import Circuit
from sigp.grid.controls import Regulator
from sigp.grid.limits import ALLOWANCE_PU
from sigp.opf.powerflow import power_flow, uncontrolled
from sigp.phases.physics import CircuitPhysics
from sigp.phases.regulating import LiveFlow, sensed
from sigp.solver.search import INFEASIBLE, INVALID, SOLVED

_MOST_ROUNDS = 4  # of solving at the taps where the last answer left them
_INSIDE = 2e-4  # of a band's ends, so that another tool's flow stays within them too
_REVIEW_MINUTES = 10.0  # between two looks at whether it would pay to let the controls move
_CLEARLY = 0.02  # of the losses: holding them is not questioned while it saves this much beside no control
_MOVE = 0.02  # of the nominal load: the price of a step that the controls would not make without control
_KEPT = 0.999  # of the solar


class Answer(NamedTuple):
    """Setpoints, their `Outcome`, and the conditions with the taps and capacitor states that it is for."""

    setpoints: np.ndarray
    figures: np.ndarray
    theta: np.ndarray


def solve_one(loop: Loop, theta: np.ndarray) -> Answer:
    """At theta's own settings."""
    setpoints, figures = loop.run(theta[None])
    return Answer(setpoints[0], figures[0], theta)


def cost_kw(task: Task, answer: Answer) -> float:
    """The objective, but for a constant of the instant; infinite without a power flow."""
    _, _, _, import_kw, loss_kw, _, _ = answer.figures.tolist()
    solar_kw = answer.setpoints[: len(task.in_service)].sum()
    return float(np.nan_to_num(loss_kw - solar_kw if task.opf.limits.minimize == "losses" else import_kw, nan=np.inf))


def shortfall(task: Task, answer: Answer) -> float:
    """How far its limits are broken in all, in allowances; infinite without a power flow."""
    if answer.figures[0] < INFEASIBLE:
        return 0.0
    feeder = task.opf.feeder
    breaches = find_breaches(task.opf.limits, power_flow(feeder, answer.theta, answer.setpoints))
    low, high, percent, export_kw = (it.max() for it in by_kind(feeder, breaches))
    total = (low + high) / ALLOWANCE_PU + percent + 100 * export_kw / feeder.rating_kva.sum()
    return float(np.nan_to_num(total, nan=np.inf))


class Live:
    """Instant after instant, each from where the last left the controls."""

    def __init__(self, task: Task, standing: dict[str, float]) -> None:
        circuit = task.opf.feeder
        assert isinstance(circuit, Circuit)
        self._task, self._circuit, self._flow, self._bands = task, circuit, LiveFlow(circuit), sensed(circuit)
        inside = self._bands._replace(low=self._bands.low * (1 + _INSIDE), high=self._bands.high * (1 - _INSIDE))
        solver = CircuitPhysics(circuit, task.opf.limits, inside).solver(task.gap_share, task.in_service)
        self._loop, self._serving = Loop(task, solver), np.tile(task.in_service, 2)
        self._moved = self._flow.entries
        self._taps = np.array([circuit.theta_names.index(it) for it in self._bands.setting], dtype=int)
        positions = {it.setting: it.positions for it in circuit.controls}
        of_moved = (positions[circuit.theta_names[m]] for m in self._moved)
        self._steps_per_unit = np.array([(len(it) - 1) / np.ptp(it) for it in of_moved])
        # The taps at which each regulator can lower the voltage no further, and raise it no further.
        rising = {it.setting: it.volts_per_tap > 0 for it in circuit.controls if isinstance(it, Regulator)}
        ends = [positions[it][[0, -1] if rising[it] else [-1, 0]] for it in self._bands.setting]
        self._ends = np.reshape(ends, (-1, 2)).T
        self._standing = np.array([standing[circuit.theta_names[m]] for m in self._moved]) if standing else None
        self._reviewed, self._lifted = -np.inf, b""
        # Whether the bands say all that the controls will do.
        self._exact = all(
            isinstance(it, Regulator) and len(it.ports) == 1 and not it.z_volts for it in circuit.controls
        )

    def read(self, row: np.ndarray) -> None:
        """Go on from this row's settings, which a real feeder has told."""
        self._standing = row[self._moved]

    def decide(self, row: np.ndarray, minutes: float) -> Answer:
        """Only the first row's own settings count, as the start."""
        theta = row.copy()
        if self._standing is not None:
            theta[self._moved] = self._standing
        answer = self._solve(theta, banded=True)
        if answer.figures[0] == INVALID:
            return answer
        stands = answer.figures[0] < INFEASIBLE and (
            (self._exact and answer.figures[0] < SOLVED) or self._stands(answer)
        )
        if not stands or abs(minutes - self._reviewed) >= _REVIEW_MINUTES:
            answer, self._reviewed = self._best(answer, stands), minutes
        self._standing = answer.theta[self._moved]
        return answer

    def _solve(self, theta: np.ndarray, *, banded: bool) -> Answer:
        """A regulator that is at its last tap cannot answer that side of its band."""
        taps = theta[self._taps]
        lifted = (abs(taps - self._ends) < 1e-6) | (not banded)
        if lifted.tobytes() != self._lifted:
            self._loop.solver.lift(len(self._loop.solver.limited.low_pu) - len(taps), lifted)
            self._lifted = lifted.tobytes()
        return solve_one(self._loop, theta)

    def _stands(self, answer: Answer) -> bool:
        return bool((self._flow.settle(answer.theta, answer.setpoints) == answer.theta).all())

    def _best(self, held: Answer, stands: bool) -> Answer:
        """Of holding the controls where they are, and of letting them move.

        That is first as they would without control; and if limits stay broken or solar is lost, as the OPF drives them.
        """
        start, setpoints = held.theta, uncontrolled(self._circuit, held.theta) * self._serving
        theta, solar = self._flow.settle(start, setpoints), slice(len(self._circuit.inverters))

        def will_do(answer: Answer) -> bool:
            return answer.figures[0] < INFEASIBLE and answer.setpoints[solar].sum() >= _KEPT * setpoints[solar].sum()

        if stands and will_do(held) and (theta == start).all():
            return held
        free, held = self._judged(setpoints, theta), held if stands else self._as_it_ends(held, start)
        if (
            stands
            and will_do(held)
            and cost_kw(self._task, held) < cost_kw(self._task, free) - _CLEARLY * held.figures[4]
        ):
            return held
        tried, found = {(start.tobytes(), True)}, [held, free]
        for banded, origin in ((True, held), (True, free), (False, free)):
            theta = origin.theta
            for _ in range(_MOST_ROUNDS if banded or not any(map(will_do, found)) else 0):
                if (theta.tobytes(), banded) in tried:
                    break
                tried.add((theta.tobytes(), banded))
                found.append(self._as_it_ends(self._solve(theta, banded=banded), start))
                theta = found[-1].theta

        def rank(answer: Answer) -> tuple[float, ...]:
            more = max(self._steps(answer.theta, start) - self._steps(free.theta, start), 0)
            cost = cost_kw(self._task, answer) + more * _MOVE * abs(self._circuit.demand.kw).sum()
            return np.round(shortfall(self._task, answer)), answer.figures[0] >= INFEASIBLE, cost

        return min(found, key=rank)

    def _steps(self, theta: np.ndarray, start: np.ndarray) -> float:
        return round(abs(theta - start)[self._moved] @ self._steps_per_unit)

    def _as_it_ends(self, answer: Answer, start: np.ndarray) -> Answer:
        """The flow has the verdict if the controls end elsewhere than it assumed, or a band was out of reach."""
        theta = self._flow.settle(start, answer.setpoints)
        if (theta == answer.theta).all() and answer.figures[0] < INFEASIBLE:
            return answer
        return self._judged(answer.setpoints, theta)

    def _judged(self, setpoints: np.ndarray, theta: np.ndarray) -> Answer:
        flow = power_flow(self._circuit, theta, setpoints)
        verdict = INFEASIBLE if find_breaches(self._task.opf.limits, flow).any() else SOLVED
        figures = verdict, 0, np.nan, flow.import_kw, flow.loss_kw, flow.v_min_pu, flow.v_max_pu
        return Answer(setpoints, np.array(figures), theta)
