"""Every strategy through the instants that are judged."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sigp.control.controller import Controller
from sigp.curves.following import follow_curves
from sigp.errors import note
from sigp.formats.tables.times import elapsed
from sigp.grid.curves import VOLT_VAR_ALONE, Curves, on_ratings
from sigp.opf.batch import STATUSES, Progress, Workers, solve_many
from sigp.opf.harm import tolerated_at
from sigp.opf.linearized import LinearizedOPF
from sigp.opf.opf import OPF
from sigp.opf.powerflow import power_flow, uncontrolled
from sigp.report.counting import Counting
from sigp.report.delay import obeyed
from sigp.report.metrics import Run
from sigp.report.plants import in_opendss, plant_for
from sigp.report.plots import STRATEGIES
from sigp.report.renewal_loop import Course
from sigp.report.strategies import MOST_ROUNDS, Strategy, run_curves, run_on_model, run_on_plant
from sigp.report.timing import some_of, timed
from sigp.support.choices import Regulators
from sigp.support.storage import PathLike
from sigp.surrogate.model import Model

_MOST_LINEARIZED = 500_000  # entries of theta over all instants, which take a circuit a minute or two


class Rows(NamedTuple):
    """The instants that are judged.

    Attributes:
        theta: Their conditions, checked.
        earlier: Those for which the setpoints that reach each one late were made; NaN before the first arrive.
        labels: Their times, as the user wrote them.
        time: The same, for the plots.
        counting: How long each lasts.
        delay_minutes: The usual time from `earlier`, if it is known.
        course: All the rows that they were taken from.
    """

    theta: np.ndarray
    earlier: np.ndarray
    labels: list[str]
    time: pd.Index
    counting: Counting
    delay_minutes: float | None
    course: Course


class Study(NamedTuple):
    """How they are judged. See `evaluate`."""

    gap: float
    plant: PathLike | None
    regulators: Regulators
    max_moves: int | None
    workers: Workers
    progress: Progress | None


def run_strategies(
    model: Model | None, opf: OPF, rows: Rows, followed: dict[str, tuple[Curves, np.ndarray]], study: Study
) -> dict[str, Run]:
    """By name. `followed` has curves, each with its table at every instant."""
    feeder, runner, linearized = opf.feeder, _Runner(opf, rows, study), LinearizedOPF(opf)
    runs = {"controller": runner.controller(), "late": replace(runner.late(), seconds=np.array([]))}
    if model is not None:
        runs["model"] = runner.run("model", lambda row: (model.predict(row)[: len(feeder.setpoint_names)], ""))
    if feeder.has_phases and rows.theta.size > _MOST_LINEARIZED:
        most = _MOST_LINEARIZED // rows.theta.shape[1]
        note(f"The linearized OPF would take minutes, and is left out. Here it runs for up to {most:,} instants.")
    else:
        runs["linearized"] = runner.run("linearized", lambda row: (linearized.solve(row), ""))
    runs |= {name: runner.under_curves(name, *it) for name, it in followed.items()}
    exact = runner.exact(runs["controller"].theta)
    return runs | {"volt_var": runner.volt_var(), "no_control": runner.no_control(), "exact": exact}


class _Runner:
    """Each run starts anew, with a controller and a plant of its own."""

    def __init__(self, opf: OPF, rows: Rows, study: Study) -> None:
        self._opf, self._feeder, self._rows, self._study, self._now = opf, opf.feeder, rows, study, 0
        self._plant, self._theta = plant_for(opf.feeder, study.plant, study.regulators), rows.theta
        self._harmless = tolerated_at(opf.feeder, opf.limits, rows.theta)
        seconds = elapsed(rows.labels)
        self._minutes = np.cumsum(rows.counting.minutes) if seconds is None else seconds / 60

    def run(self, name: str, strategy: Strategy, rounds: int = MOST_ROUNDS) -> Run:
        if self._plant is None:
            return run_on_model(self._feeder, strategy, self._each(name), self._harmless)
        return run_on_plant(self._plant, self._feeder, self._opf.limits, lambda _: strategy, self._each(name), rounds)

    def controller(self) -> Run:
        controller, regulators = self._new_controller(prepare_solver=True), self._study.regulators
        if regulators == "set":
            answers, seconds = timed(partial(self._regulate, controller), self._each("controller"))
            setpoints, statuses, theta = map(np.array, zip(*answers, strict=True))
            return self._impose("controller", theta, setpoints, seconds, statuses)
        if regulators == "live":  # it foresees the moves, so it answers once
            return self.run("controller", lambda row: self._regulate(controller, row)[:2], 1)

        def control(row: np.ndarray) -> tuple[np.ndarray, str]:
            decision = controller.step(row)
            return decision.setpoints, decision.status

        return self.run("controller", control)

    def late(self) -> Run:
        """They are made at the taps that stand, and do not answer the next move. Chosen taps are late too."""
        sender, taps = self._new_controller(), self._feeder.setting_entries

        def send(row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            earlier, met = self._rows.earlier[self._now].copy(), row.copy()
            earlier[taps] = earlier[taps] if self._plant is None else row[taps]
            if self._study.regulators == "fixed":
                setpoints = sender.step(earlier).setpoints
            else:
                setpoints = self._regulate(sender, earlier)[0]
                met[taps] = [*sender.settings.values()] or row[taps]
            return met, obeyed(self._feeder, row, setpoints, curtailment=self._opf.limits.curtailment)

        if self._study.regulators == "set":
            return self._impose("late", *map(np.array, zip(*map(send, self._each("late")), strict=True)))
        return self.run("late", lambda row: (send(row)[1], ""), 1)

    def exact(self, at_controller: np.ndarray) -> Run:
        """Unless the regulators are fixed, at the controller's taps: it cannot foresee or choose any."""
        opf, study = self._opf, self._study

        def solve(row: np.ndarray) -> tuple[np.ndarray, str]:
            solution = opf.solve(row, jacobian=False)
            return (solution.relaxed or solution).setpoints, solution.status

        if study.plant is not None and study.regulators == "fixed":
            return self.run("exact", solve)
        names = self._feeder.setpoint_names
        exact = solve_many(opf, at_controller, names, jacobian=False, workers=study.workers, progress=study.progress)
        seconds = timed(solve, some_of(at_controller))[1]
        return self._impose("exact", at_controller, exact.values, seconds, STATUSES[exact.status])

    def under_curves(self, name: str, curves: Curves, tables: np.ndarray) -> Run:
        feeder = self._feeder
        if self._study.plant is not None:
            run = self.run(
                name, lambda row: (follow_curves(feeder, row, curves, tables[self._now], check=False)[0], "")
            )
            return run_curves(feeder, run.theta, curves, tables, run.harmless, replace(run, seconds=np.array([])))
        theta = self._theta
        if self._plant is not None:
            from sigp.opf.live import LiveSeries

            theta = LiveSeries(feeder).under_curves(theta, curves, tables)
        return run_curves(feeder, theta, curves, tables, self._harmless_at(theta))

    def volt_var(self) -> Run:
        curves = Curves(on_ratings(VOLT_VAR_ALONE, self._feeder.rating_kva)[None])
        run = self.under_curves("volt_var", curves, np.zeros(len(self._theta), int))
        return Run(run.theta, run.setpoints, run.flow, run.seconds, run.statuses, run.harmless)

    def no_control(self) -> Run:
        feeder = self._feeder
        if self._study.plant is not None:
            return replace(self.run("no_control", lambda row: (uncontrolled(feeder, row), ""), 1), seconds=np.array([]))
        setpoints = uncontrolled(feeder, self._theta)
        if self._plant is None:
            return self._impose("no_control", self._theta, setpoints)
        from sigp.opf.live import LiveSeries

        series = LiveSeries(feeder)
        theta = series.under_setpoints(self._theta, setpoints)
        series.tell()
        return self._impose("no_control", theta, setpoints)

    def _impose(
        self, name: str, theta: np.ndarray, setpoints: np.ndarray, seconds: Any = (), statuses: Any = ()
    ) -> Run:
        """At theta's own taps."""
        feeder, seconds, statuses = self._feeder, np.array(seconds), np.array(statuses)
        if self._study.plant is None:
            flow = power_flow(feeder, theta, setpoints)
            return Run(theta, setpoints, flow, seconds, statuses, self._harmless_at(theta))
        plant, rows = in_opendss(feeder, self._study.plant, False), self._each(name, theta)
        run = run_on_plant(plant, feeder, self._opf.limits, lambda _: lambda _: (setpoints[self._now], ""), rows)
        return replace(run, seconds=seconds, statuses=statuses)

    def _harmless_at(self, theta: np.ndarray) -> np.ndarray:
        return self._harmless if self._plant is None else tolerated_at(self._feeder, self._opf.limits, theta)

    def _new_controller(self, *, prepare_solver: bool = False) -> Controller:
        gap, _, regulators, max_moves, *_ = self._study
        return Controller(self._opf, gap=gap, regulators=regulators, max_moves=max_moves, prepare_solver=prepare_solver)

    def _regulate(self, controller: Controller, row: np.ndarray) -> tuple[np.ndarray, str, np.ndarray]:
        return controller.step_as_read(row, self._minutes[self._now])

    def _each(self, name: str, theta: np.ndarray | None = None) -> Iterator[np.ndarray]:
        for now, row in enumerate(self._theta if theta is None else theta):
            self._now = now
            yield row
            if self._study.progress is not None:
                self._study.progress(STRATEGIES[name].label, now + 1, len(self._theta))
