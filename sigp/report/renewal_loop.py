"""The renewal of curves through every row in order, as `sigp control` does it, and how good its forecasts were."""

from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from functools import cache
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from sigp.control.renewer import Renewer, Table
from sigp.curves.following import follow_curves
from sigp.errors import InputError, note
from sigp.formats.curves import as_curves
from sigp.formats.tables.times import elapsed
from sigp.grid.curves import Curves
from sigp.grid.results import PowerFlow
from sigp.opf.batch import Progress
from sigp.opf.powerflow import power_flow
from sigp.report.closed_loop import Instruments
from sigp.report.forecasts import Forecasts
from sigp.report.plants import Opener
from sigp.report.remarks import Remarks
from sigp.report.strategies import rounds_on_plant
from sigp.surrogate.model import Model

_DRAWS = 400
_TIMED_SECONDS, _LONG_SECONDS = 10.0, 120.0  # after the first, a run that will take the second says so

State = tuple[np.ndarray, np.ndarray, PowerFlow]  # theta, with the taps that stand; the setpoints; and their flow


class Course(NamedTuple):
    """Every row in order, to be read once, and the numbers of those that are judged."""

    labels: Sequence[str]
    theta: Iterable[np.ndarray]
    judged: np.ndarray


class Renewed(NamedTuple):
    """What the loop leaves.

    Attributes:
        curves: Only the tables that hold at a judged instant.
        tables: Which of them holds at each.
        fixed: The model's fixed curves.
        bands: At each, the edges of the forecast's 90 % band for the total sun and load, shape (S, 2, 2).
        metrics: The entry `renewal` of metrics.json.
    """

    curves: Curves
    tables: np.ndarray
    fixed: Curves
    bands: np.ndarray
    metrics: dict[str, Any]


class RenewalLoop:
    """A model with sensors sees only those, on the feeder under the table in force. On a plant, it reads the taps."""

    def __init__(self, model: Model, course: Course, plant: Opener | None, jobs: int) -> None:
        self._model, self._course, self._renewer = model, course, Renewer(model, jobs=jobs)
        self._states = self._on_model() if plant is None else self._on_plant(plant)
        self._instruments = Instruments(model.feeder, model.sensing.sensors) if model.sensing else None
        self._unchanged = iter(course.theta) if plant is None and not model.sensing else None
        self._fixed = self._in_force = as_curves(model.curves, model.feeder)
        self._forecasts, self._rng = Forecasts(model.feeder), np.random.default_rng(0)
        self._hold, self._seconds = model.require_renewing().forecaster.hold_minutes, list[float]()
        self._judged, self._held = set(course.judged.tolist()), list[Curves]()
        self._tables: list[int] = []
        self._bands: list[np.ndarray] = []

    def run(self, remarks: Remarks, progress: Progress | None) -> Renewed:
        """Once. It notes how long it will take, if that is long."""
        labels, began, told = self._course.labels, np.nan, False
        self._check_times()
        with closing(self._states):
            for row, label in enumerate(labels):
                with remarks.listening():
                    self._take(row, label)
                if progress is not None:
                    progress("Renewing curves", row + 1, len(labels))
                began = began if row else perf_counter()  # the first row may compile
                spent = perf_counter() - began
                left = spent * (len(labels) - 1 - row) / max(row, 1)
                if not told and (told := spent > _TIMED_SECONDS and left > _LONG_SECONDS):
                    note(
                        f"Curves are renewed through all {len(labels):,} rows, however few are judged. At the pace "
                        f"so far, that takes another {left / 60:,.0f} min. A shorter table takes less."
                    )
        metrics = {
            "hold_minutes": self._hold,
            "risk": self._model.require_renewing().risk,
            "tables": len(self._seconds),
            "median_latency_us": 1e6 * float(np.median(self._seconds)),
            "forecast": self._forecasts.scores(),
        }
        curves = Curves(np.vstack([it.points for it in self._held]), tuple(it.times[0] for it in self._held))
        return Renewed(curves, np.array(self._tables), self._fixed, np.array(self._bands), metrics)

    def _check_times(self) -> None:
        labels, needs = self._course.labels, "This model renews curves, so the conditions need"
        for row, label in enumerate(labels, 1):
            if np.isnan(self._renewer.minutes_of(label)):
                raise InputError(
                    f"{needs} times, such as 2024-06-01 12:00, with a zone if its history had one. "
                    f'Instant {row:,} has "{label}".'
                )
        if (seconds := elapsed(labels)) is None:
            raise InputError(f"{needs} times that are all of one kind.")
        if len(back := np.flatnonzero(np.diff(seconds) < 0)):
            raise InputError(f"{needs} to be in order of time, and {labels[back[0] + 1]} follows {labels[back[0]]}.")

    def _take(self, row: int, label: str) -> None:
        """Tables that fell due before the row hold at it. One of its own time holds after it, but for the first."""
        minutes, began = self._renewer.minutes_of(label), perf_counter()

        @cache
        def observe() -> np.ndarray | dict[str, Any]:
            nonlocal began
            theta, seen = self._advance(label)
            band = self._forecasts.meet(minutes, theta)
            if row in self._judged:
                self._bands.append(band)
                if row:
                    self._keep()
            began = perf_counter()
            return seen

        for table in self._renewer.take(label, observe):
            self._seconds.append(perf_counter() - began)
            self._send(table)
            began = perf_counter()
        observe()  # also a row that the renewer leaves out
        if not row and row in self._judged:
            self._keep()

    def _advance(self, label: str) -> tuple[np.ndarray, np.ndarray | dict[str, Any]]:
        """The next row's conditions, and what the renewer sees of them."""
        if self._unchanged is not None:
            return (theta := next(self._unchanged)), theta
        theta, setpoints, flow = next(self._states)
        return theta, self._instruments.read(label, theta, setpoints, flow) if self._instruments else theta

    def _send(self, table: Table) -> None:
        self._in_force, minutes = Curves(table.points[None], (table.time,)), self._renewer.minutes_of(table.time)
        self._forecasts.issue(minutes + self._hold, self._renewer.outlook.draw(minutes, _DRAWS, self._rng))

    def _keep(self) -> None:
        if not self._held or self._held[-1] is not self._in_force:
            self._held.append(self._in_force)
        self._tables.append(len(self._held) - 1)

    def _follow(self, theta: np.ndarray) -> tuple[np.ndarray, str]:
        return follow_curves(self._model.feeder, theta, self._in_force, check=False)[0], ""

    def _on_model(self) -> Generator[State, None, None]:
        for theta in self._course.theta:
            setpoints = self._follow(theta)[0]
            yield theta, setpoints, power_flow(self._model.feeder, theta, setpoints)

    def _on_plant(self, plant: Opener) -> Generator[State, None, None]:
        model = self._model
        with closing(
            rounds_on_plant(plant, model.feeder, model.limits, lambda _: self._follow, self._course.theta)
        ) as rounds:
            yield from (it[:3] for it in rounds)
