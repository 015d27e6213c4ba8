"""Setpoints on a circuit whose own regulators and capacitor controls act.

The OPF of given taps lowers the loads' voltage with reactive power, and the regulators undo that. So each regulator's
band is one more limit, and an answer counts only as the controls would really end under it.
"""

from typing import NamedTuple

import numpy as np

from sigp.control.loop import Loop, Task
from sigp.grid.breaches import by_kind, find_breaches
from sigp.grid.circuit import Circuit
from sigp.grid.limits import ALLOWANCE_PU
from sigp.opf.powerflow import power_flow, uncontrolled
from sigp.phases.physics import CircuitPhysics
from sigp.phases.regulating import LiveFlow, sensed
from sigp.solver.search import INFEASIBLE, INVALID, SOLVED

_MOST_ROUNDS = 4  # of solving at the taps where the last answer left them
_INSIDE = 2e-4  # of a band's ends, so that another tool's flow stays within them too
_REST = 10  # rows after which letting the taps move is tried again, if it did not pay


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
        self._ends = np.array([positions[it][[0, -1]] for it in self._bands.setting]).reshape(-1, 2).T
        self._standing = np.array([standing[circuit.theta_names[m]] for m in self._moved]) if standing else None
        self._resting, self._lifted = 0, b""

    def decide(self, row: np.ndarray, minutes: float) -> Answer:
        """Only the first row's own settings count, as the start."""
        theta = row.copy()
        if self._standing is not None:
            theta[self._moved] = self._standing
        answer = self._solve(theta, banded=True)
        if answer.figures[0] == INVALID:
            return answer
        self._resting -= 1
        if answer.figures[0] >= INFEASIBLE or not self._stands(answer, theta) or self._may_pay_to_move(answer):
            answer, self._resting = self._best(answer, theta), _REST
        self._standing = answer.theta[self._moved]
        return answer

    def _solve(self, theta: np.ndarray, *, banded: bool) -> Answer:
        """A regulator that is at its last tap cannot answer that side of its band."""
        taps = theta[self._taps]
        lifted = np.array([taps <= self._ends[0] + 1e-6, taps >= self._ends[1] - 1e-6]) | (not banded)
        if lifted.tobytes() != self._lifted:
            self._loop.solver.lift(len(self._loop.solver.limited.low_pu) - len(taps), lifted)
            self._lifted = lifted.tobytes()
        return solve_one(self._loop, theta)

    def _stands(self, answer: Answer, start: np.ndarray) -> bool:
        return bool((self._flow.settle(start, answer.setpoints) == answer.theta).all())

    def _may_pay_to_move(self, answer: Answer) -> bool:
        """Whether the setpoints hold a control back from a move that it would make without them."""
        return self._resting <= 0 and not self._stands(
            answer._replace(setpoints=self._free(answer.theta)), answer.theta
        )

    def _free(self, theta: np.ndarray) -> np.ndarray:
        return uncontrolled(self._circuit, theta) * self._serving

    def _best(self, held: Answer, start: np.ndarray) -> Answer:
        """From the taps that no control would give; and only if limits stay broken, with the regulators let go."""
        free = self._as_it_ends(Answer(self._free(start), held.figures, start * np.nan), start)
        tried, found = {(start.tobytes(), True)}, [self._as_it_ends(held, start), free]
        for banded, origin in ((True, found[0]), (True, free), (False, free)):
            if not banded and min(it.figures[0] for it in found) < INFEASIBLE:
                break
            theta = origin.theta
            for _ in range(_MOST_ROUNDS):
                if (theta.tobytes(), banded) in tried:
                    break
                tried.add((theta.tobytes(), banded))
                found.append(self._as_it_ends(self._solve(theta, banded=banded), start))
                theta = found[-1].theta
        return min(found, key=self._rank)

    def _rank(self, answer: Answer) -> tuple[float, ...]:
        return round(shortfall(self._task, answer)), answer.figures[0] >= INFEASIBLE, cost_kw(self._task, answer)

    def _as_it_ends(self, answer: Answer, start: np.ndarray) -> Answer:
        """Where the controls end elsewhere than it assumed, or only a band was out of reach, the flow has the verdict."""
        theta = self._flow.settle(start, answer.setpoints)
        if (theta == answer.theta).all() and answer.figures[0] < INFEASIBLE:
            return answer
        flow = power_flow(self._circuit, theta, answer.setpoints)
        verdict = INFEASIBLE if find_breaches(self._task.opf.limits, flow).any() else SOLVED
        figures = verdict, 0, np.nan, flow.import_kw, flow.loss_kw, flow.v_min_pu, flow.v_max_pu
        return Answer(answer.setpoints, np.array(figures), theta)
