"""The controller: start from the last answer, correct, verify and bound, or fall back to the solver."""

from collections import deque
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from sigp.control.cautious import Cautious
from sigp.control.decision import GAP, RISK, STATUSES, Decision, explained_later
from sigp.control.loop import Task
from sigp.control.many import Crew
from sigp.control.periods import minutes_or_clock
from sigp.control.regulators import check_regulators, regulated
from sigp.errors import InputError, name_some, warn
from sigp.grid.breaches import NOT_MET
from sigp.grid.conditions import Conditions, as_array, in_order, taking
from sigp.grid.results import SUMMARY
from sigp.loads.telemetry import Readings
from sigp.opf.batch import Workers
from sigp.opf.harm import explain_setpoints
from sigp.opf.opf import OPF
from sigp.solver.search import INFEASIBLE, INVALID, SOLVED
from sigp.solver.stepping import FIGURES
from sigp.support.choices import Regulators
from sigp.support.lazy import is_frame, pd
from sigp.surrogate.model import Model

if TYPE_CHECKING:
    from sigp.control.live import Answer

_REMEMBERED = 200  # instants that were only solved; older ones are forgotten, so memory stays flat
_FLOAT = np.dtype(float)
_SUMMARY_FIGURES = [Decision._fields.index(name) - 1 for name in SUMMARY]


class Controller:
    """Gives setpoints that are feasible and provably near optimal, instant after instant.

    Each instant starts from the last one's answer, so the same rows in the same order give the same answers.
    Construction compiles the real-time path. Give each thread its own controller; a copy starts with no history.

    Args:
        model: A trained model, or the `OPF` itself, which needs no training.
        gap: How far a certified answer's objective may lie above the optimum's, in percent of the losses.
            One watt is always allowed.
        risk: For `observe`: the chance allowed, at one instant, that any limit is broken. At 0.5 there are no margins.
        regulators: On a circuit. "fixed": taps and capacitors are as the conditions have them. "live": its own controls
            move them, and the setpoints foresee that. "set": they are chosen too. With either, only the first instant's
            count, as the start, and `settings` has them after each. A status is for those taps alone.
            Default: those that a model without sensors was trained with, or else "fixed".
        max_moves: With "set": the most steps of each tap or capacitor in 24 hours. Untimed rows are a minute apart.
        out_of_service: See the attribute.
        prepare_solver: Import and compile the fallback solver now, which takes seconds, and not at the
            first instant that needs it.

    Attributes:
        feeder: The model's or the OPF's. The latter's theta grows by any `source_pu` or generators' power that
            labelled conditions give.
        limits: The model's or the OPF's.
        settings: Unless the regulators are fixed: each tap and capacitor state of the last answer, by name.
    """

    def __init__(
        self,
        model: Model | OPF,
        *,
        gap: float = GAP,
        risk: float = RISK,
        regulators: Regulators | None = None,
        max_moves: int | None = None,
        out_of_service: Iterable[str] = (),
        prepare_solver: bool = False,
    ) -> None:
        if not isinstance(model, Model | OPF):
            raise InputError(f"A controller takes a Model or an OPF, and not a {type(model).__name__}.")
        if not 0 <= gap <= 100:
            raise InputError(f"The gap is in percent of the losses, from 0 to 100; not {gap}.")
        if not 0 < risk <= 0.5:
            raise InputError(f"The risk is a chance above 0 and at most 0.5, such as 0.01 for 1 %; not {risk}.")
        if model.limits.free_substation:
            raise InputError("The controller sets inverters only. Pose the OPF with a fixed substation voltage.")
        if isinstance(model, OPF) and model.solver == "cone":
            warn('The controller always takes Newton steps: solver="cone" applies to `OPF.solve` alone.')
        regulators = regulators or (model.regulators if isinstance(model, Model) and not model.sensing else "fixed")
        check_regulators(model.feeder, regulators, max_moves)
        self._regulators, self._max_moves, self._minutes = regulators, max_moves, 0.0
        self.settings: dict[str, float] = {}
        self._model, self.feeder, self.limits = model if isinstance(model, Model) else None, model.feeder, model.limits
        self._opf, self._gap, self._prepare_solver = OPF.within(self.feeder, self.limits), gap, prepare_solver
        self._only_solved: deque[np.ndarray] = deque(maxlen=_REMEMBERED)
        self._figures, self._size = np.empty(FIGURES), len(self.feeder.setpoint_names)
        self._shape, self._risk = (len(self.feeder.theta_names),), risk
        sensing = self._model.sensing if self._model else None
        self._cautious = Cautious(self.model, sensing, self._opf.physics, risk) if sensing else None
        self.out_of_service = out_of_service

    def __getstate__(self) -> dict[str, Any]:
        options: dict[str, Any] = {
            "gap": self._gap,
            "out_of_service": self._out_of_service,
            "prepare_solver": self._prepare_solver,
        }
        options |= {"regulators": self._regulators, "max_moves": self._max_moves}
        return {"model": self._model or self._opf, "risk": self._risk, **options}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Controller.__init__(self, **arguments)

    @property
    def model(self) -> Model:
        """The model in use."""
        if self._model is None:
            raise InputError("This controller was made from an OPF, and has no model. `sigp.train` makes one.")
        return self._model

    @property
    def out_of_service(self) -> Iterable[str]:
        """The inverters that are held at zero while the others make up for them. Assign to change it."""
        return self._out_of_service

    @out_of_service.setter
    def out_of_service(self, buses: Iterable[str]) -> None:
        known, given = self.feeder.inverters, [buses] if isinstance(buses, str) else map(str, buses)
        names = frozenset(it if it in known else self.feeder.spelled(it) for it in given)
        if unknown := sorted(names - set(known)):
            raise InputError(f"There is no inverter to take out of service at {name_some(unknown)}.")
        in_service = np.array([it not in names for it in known])
        self._out_of_service, self._crew = names, Crew(Task(self._opf, self._gap / 100, in_service))
        self._correct = self._crew.loop.solver.run
        self._regulated = regulated(self._crew.loop.task, self._regulators, self._max_moves, self.settings)
        if self._cautious:
            self._cautious.serve(self.model, self._crew.loop.task)
        if self._prepare_solver:
            self._crew.loop.fallback.prepare()

    def step(self, theta: Conditions, *, start: Conditions | None = None) -> Decision:
        """Decide one instant.

        Args:
            theta: Loads and available solar, shape (M,).
            start: Setpoints to start from in place of the last answer, shape (2G,).
        """
        if self._regulated is not None:
            return self._step_regulated(theta, start)
        if not (
            type(theta) is np.ndarray and theta.shape == self._shape and theta.dtype == _FLOAT and theta.flags.carray
        ):
            theta = self._in_order(theta)
            if theta.ndim != 1:
                raise InputError(f"A step takes one instant, of shape ({theta.shape[1]},); these have {theta.shape}.")
        figures = self._figures
        if start is None:
            setpoints = np.empty(self._size)
        elif (
            len(setpoints := as_array(start, self.feeder.setpoint_names, "starting setpoints").flatten()) != self._size
        ):
            raise InputError(f"A step starts from one instant's setpoints, of shape ({self._size},).")
        if not self._correct(theta, setpoints, figures, start is not None):
            self._crew.loop.fallback.decide(theta, setpoints, figures)
        verdict, corrections, gap_kw, import_kw, loss_kw, low, high = figures.tolist()
        note = NOT_MET if verdict == INFEASIBLE else ""
        if verdict == SOLVED and not self._out_of_service:
            self._only_solved.append(theta.copy())
        answer = STATUSES[int(verdict)], setpoints, int(corrections), gap_kw, import_kw, loss_kw, low, high, note, None
        if note:  # the caller may change both arrays before it reads the note
            return explained_later(
                answer, partial(explain_setpoints, self.feeder, self.limits, theta.copy(), setpoints.copy())
            )
        return tuple.__new__(Decision, answer)  # a microsecond sooner than by its constructor

    def _step_regulated(self, conditions: Conditions, start: Conditions | None) -> Decision:
        if start is not None:
            raise InputError("A start applies to fixed regulators.")
        if (row := self._in_order(conditions)).ndim != 1:
            raise InputError(f"A step takes one instant, of shape ({row.shape[1]},); these have {row.shape}.")
        setpoints, figures, theta = self._regulate(row, getattr(conditions, "name", None))
        verdict, corrections, *numbers = figures.tolist()
        answer = STATUSES[int(verdict)], setpoints, int(corrections), *numbers, NOT_MET * (verdict == INFEASIBLE), None
        if verdict == INFEASIBLE:
            return explained_later(
                answer, partial(explain_setpoints, self.feeder, self.limits, theta, setpoints.copy())
            )
        return Decision._make(answer)

    def step_as_read(self, theta: np.ndarray, minutes: float) -> tuple[np.ndarray, str, np.ndarray]:
        """For sigp's own use: setpoints, status, and theta with its new settings. Live controls start from theta's."""
        assert self._regulated is not None
        if hasattr(self._regulated, "read"):
            self._regulated.read(theta)
        self._minutes = minutes - 1  # an untimed row comes a minute after the last
        setpoints, figures, theta = self._regulate(theta, None)
        return setpoints, STATUSES[int(figures[0])], theta

    def _regulate(self, row: np.ndarray, time: Any) -> "Answer":
        minutes = minutes_or_clock(time, self._minutes) if time is not None else np.nan
        self._minutes = minutes if minutes == minutes else self._minutes + 1
        assert self._regulated is not None
        answer = self._regulated.decide(row, self._minutes)
        if answer.figures[0] != INVALID:
            self.settings.update(
                zip(self.feeder.settings, answer.theta[self.feeder.solar.stop :].tolist(), strict=False)
            )
        return answer

    def _in_order(self, conditions: Conditions) -> np.ndarray:
        if self._model is None and (wider := taking(self.feeder, conditions)) is not self.feeder:
            self.__setstate__(self.__getstate__() | {"model": OPF.within(wider, self.limits)})
        return in_order(conditions, self.feeder)

    def observe(self, readings: Readings) -> Decision:
        """Decide one instant from the sensors that the model was trained with.

        Args:
            readings: By name: the sensors' values; each inverter's available `pv_kw`, and its `p_kw` and `q_kvar` as
                the sensors were read; on a circuit the taps; the history's `source_pu` and generators' power; and
                optionally `time`. Any may be missing.
        """
        if self._regulated is not None:
            raise InputError("From sensors, the taps are as they are read. Leave the regulators fixed.")
        if self._cautious is None:
            raise InputError("To observe, the controller needs a model that was trained with sensors.")
        return self._cautious.observe(readings)

    def run(self, conditions: Conditions, *, workers: Workers | None = None) -> "pd.DataFrame":
        """Decide many instants, in compiled code. The answers are those of a `step` for each.

        Args:
            conditions: Shape (S, M). A DataFrame's index is kept.
            workers: Where. Default: all cores.

        Returns:
            The columns of `sigp control`: `status`, the setpoints, `import_kw`, `loss_kw`, `v_min_pu`, `v_max_pu` and
            `gap_kw`; and then the `settings`.
        """
        index = conditions.index if is_frame(conditions) else None
        status, numbers = self.run_rows(np.atleast_2d(self._in_order(conditions)), workers or Workers(), index)
        table = pd.DataFrame(numbers, index, self.columns, copy=False)
        table.insert(0, "status", status)
        return table

    @property
    def columns(self) -> list[str]:
        """For sigp's own use: the names of `run`'s numbers."""
        return [*self.feeder.setpoint_names, *SUMMARY, *(self.feeder.settings if self._regulated else ())]

    def run_rows(self, theta: np.ndarray, workers: Workers, times: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """For sigp's own use: `run`'s statuses and numbers."""
        if self._regulated is not None:
            status, numbers = np.empty(len(theta), int), np.full((len(theta), len(self.columns)), np.nan)
            for n, row in enumerate(theta):
                setpoints, figures, _ = self._regulate(row, None if times is None else times[n])
                settings = self.settings.values() if figures[0] != INVALID else ()
                status[n], found = figures[0], np.r_[setpoints, figures[_SUMMARY_FIGURES], [*settings]]
                numbers[n, : len(found)] = found
            return np.array(STATUSES)[status], numbers
        setpoints, figures = self._crew.run(np.ascontiguousarray(theta), workers)
        if not self._out_of_service:
            self._only_solved.extend(it.copy() for it in theta[figures[:, 0] == SOLVED][-_REMEMBERED:])
        return np.array(STATUSES)[figures[:, 0].astype(int)], np.hstack([setpoints, figures[:, _SUMMARY_FIGURES]])

    def learn(self, *, workers: Workers | None = None) -> Model:
        """Add the instants that were only "solved", at most the last 200, to the model. Returns it.

        This trains anew, so call it between steps that are not urgent.
        """
        if self._only_solved:
            self._model = self.model.extend(np.array(self._only_solved), workers=workers)
            self._only_solved.clear()
            self.out_of_service = self._out_of_service
        return self.model
