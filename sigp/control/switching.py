"""Taps and capacitor states as decisions: a local search in whole steps around the OPF, within a budget of moves."""

from collections import defaultdict, deque
from collections.abc import Iterable
from itertools import permutations

import numpy as np

from sigp.control.live import Answer, cost_kw, shortfall, solve_one
from sigp.control.loop import Loop, Task
from sigp.errors import InputError
from sigp.grid.circuit import Circuit
from sigp.solver.search import INFEASIBLE, INVALID

_DAY = 1440.0
_REVIEW_MINUTES, _RETRY_MINUTES = (
    30.0,
    10.0,
)  # between searches for a saving, and for limits that the last could not hold
_FOR_SAVING = 0.7  # of a device's moves; the rest are kept for the limits
_WORTH = 1e-4  # of the feeder's nominal load: what a step must save, until its device has used many
_MOST_PAIRED = 12  # devices, past which no two are tried against each other
_CURTAILING = 0.01  # of the load


class Switching:
    """Instant after instant. Each device makes at most `most_moves` steps in any 24 hours."""

    def __init__(self, task: Task, standing: dict[str, float], most_moves: int) -> None:
        circuit = task.opf.feeder
        assert isinstance(circuit, Circuit)
        if not circuit.positions:
            raise InputError("This circuit has no regulator, tap changer or capacitor for --regulators set to choose.")
        self._task, self._circuit, self._loop, self._most = task, circuit, Loop(task), most_moves
        self._positions, self._load_kw = list(circuit.positions.values()), max(abs(circuit.demand.kw).sum(), 1.0)
        self._entries = np.array([circuit.theta_names.index(it) for it in circuit.positions])
        self._steps = _steps_of(circuit)
        self._at = self._nearest([standing[it] for it in circuit.positions]) if standing else None
        self._made: deque[tuple[float, np.ndarray]] = deque()
        self._searched, self._unmet = -np.inf, False

    def decide(self, row: np.ndarray, minutes: float) -> Answer:
        """Only the first row's own settings count, as the start."""
        at = self._nearest(row[self._entries]) if self._at is None else self._at
        answer = self._solve(row, at)
        if answer.figures[0] == INVALID:
            return answer._replace(theta=row)
        waited = abs(minutes - self._searched)
        curtailed_kw = (
            row[self._circuit.solar].clip(max=self._circuit.supply.capability.top)
            - answer.setpoints[: len(self._circuit.inverters)]
        )
        urgent = answer.figures[0] == INFEASIBLE and (waited >= _RETRY_MINUTES or not self._unmet)
        if urgent or waited >= (
            _RETRY_MINUTES if curtailed_kw @ self._task.in_service > _CURTAILING * self._load_kw else _REVIEW_MINUTES
        ):
            while self._made and self._made[0][0] <= minutes - _DAY:
                self._made.popleft()
            chosen, answer = self._search(row, at, answer)
            self._made.append((minutes, abs(chosen - at)))
            at, self._searched, self._unmet = chosen, minutes, answer.figures[0] == INFEASIBLE
        self._at = at
        return answer

    def _nearest(self, settings: Iterable[float]) -> np.ndarray:
        return np.array([abs(it - value).argmin() for it, value in zip(self._positions, settings, strict=True)])

    def _solve(self, row: np.ndarray, at: np.ndarray) -> Answer:
        theta = row.copy()
        theta[self._entries] = [it[n] for it, n in zip(self._positions, at, strict=True)]
        return solve_one(self._loop, theta)

    def _search(self, row: np.ndarray, start: np.ndarray, answer: Answer) -> tuple[np.ndarray, Answer]:
        """The best step of all, until none is better. Steps of two devices are tried only when those of one fail."""
        used = sum((it for _, it in self._made), 0 * start)
        price = _WORTH * self._load_kw * (1 + 4 * used / max(self._most, 1))
        sizes = np.array([len(it) for it in self._positions])

        def rank(at: np.ndarray, answer: Answer) -> tuple[float, float]:
            return np.ceil(shortfall(self._task, answer) * 4), cost_kw(self._task, answer) + price @ abs(at - start)

        at, best, tried = start, rank(start, answer), {start.tobytes()}
        for _ in range(self._most * len(start)):
            most = np.maximum(abs(at - start), (1.0 if best[0] else _FOR_SAVING) * self._most - used)
            for steps in self._steps:
                near = [
                    it
                    for it in at + steps
                    if (it >= 0).all() and (it < sizes).all() and (abs(it - start) <= most).all()
                ]
                answers = [(it, self._solve(row, it)) for it in near if it.tobytes() not in tried]
                tried.update(it.tobytes() for it in near)
                better = min(answers, key=lambda it: rank(*it), default=None)
                if better is not None and (found := rank(*better)) < best:
                    (at, answer), best = better, found
                    break
            else:
                break
        return at, answer


def _steps_of(circuit: Circuit) -> list[np.ndarray]:
    """Those of one device, or of one bank's phases together; and those of two such, one up and one down."""
    names, banks = list(circuit.positions), defaultdict(list)
    for element in circuit.elements:
        if element.setting is not None and element.setting.name in names:
            banks[element.buses].append(names.index(element.setting.name))
    unit = np.eye(len(names), dtype=int)
    whole = [unit[it].sum(axis=0) for it in banks.values()]
    ones = np.unique([*unit, *whole], axis=0)
    pairs = [up - down for up, down in permutations(ones if len(names) <= _MOST_PAIRED else whole, 2)]
    return [np.vstack([ones, -ones]), np.reshape(pairs, (-1, len(names))).astype(int)]
