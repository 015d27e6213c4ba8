"""Control from sensors in closed loop: the feeder answers the last setpoints, and the sensors read that with noise."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np
import pandas as pd

from sigp.control.controller import Controller
from sigp.loads.telemetry import reading_names
from sigp.opf.powerflow import power_flow, uncontrolled, within_capability
from sigp.report.metrics import Run
from sigp.report.strategies import Probe, run_on_model, run_on_plant
from sigp.support.storage import PathLike


class ClosedLoop:
    """A strategy that sees an instant only through the model's sensors. `seed` is that of their noise."""

    def __init__(self, controller: Controller, seed: int = 0) -> None:
        sensing, self._feeder = controller.model.sensing, controller.feeder
        assert sensing is not None
        self._controller, self._sensors, self._rng = controller, sensing.sensors, np.random.default_rng(seed)
        self._names = reading_names(self._feeder, self._sensors.names)
        self._last: np.ndarray | None = None
        self._time: object = None
        self._seconds: list[float] = []

    def run(self, theta: Iterable[np.ndarray], times: pd.Index, plant: PathLike | None, harmless: np.ndarray) -> Run:
        """On sigp's own model of the feeder, where `harmless` is that of a `Run`; or on a script in OpenDSS."""

        def instants() -> Iterator[np.ndarray]:
            for row, time in zip(theta, times, strict=True):
                self._time = time
                yield row

        if plant is None:
            run = run_on_model(
                self._feeder, partial(self._answer, partial(power_flow, self._feeder)), instants(), harmless
            )
        else:
            run = run_on_plant(
                plant, self._feeder, self._controller.limits, lambda probe: partial(self._answer, probe), instants()
            )
        return replace(run, seconds=np.array(self._seconds))

    def _answer(self, probe: Probe, theta: np.ndarray) -> tuple[np.ndarray, str]:
        feeder, sensors = self._feeder, self._sensors
        standing = (
            uncontrolled(feeder, theta) if self._last is None else within_capability(feeder, theta, self._last.copy())
        )
        measured = sensors.read(probe(theta, standing), theta) + sensors.std * self._rng.standard_normal(
            len(sensors.std)
        )
        values = np.r_[measured, theta[feeder.solar], standing, theta[feeder.solar.stop :]]
        readings, began = {"time": self._time, **dict(zip(self._names, values.tolist(), strict=True))}, perf_counter()
        decision = self._controller.observe(readings)
        self._seconds.append(perf_counter() - began)
        self._last = decision.setpoints
        return decision.setpoints, decision.status
