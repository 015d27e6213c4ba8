"""Control from sensors in closed loop: the feeder answers the last setpoints, and the sensors read that with noise."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sigp.control.controller import Controller
from sigp.grid.grid import Grid
from sigp.grid.results import PowerFlow
from sigp.grid.sensors import Sensors
from sigp.loads.telemetry import reading_names
from sigp.opf.powerflow import power_flow, uncontrolled, within_capability
from sigp.report.metrics import Run
from sigp.report.plants import Opener
from sigp.report.strategies import Probe, run_on_model, run_on_plant


class Instruments:
    """The sensors, with their noise, and what the inverters and the taps report."""

    def __init__(self, feeder: Grid, sensors: Sensors, seed: int = 0) -> None:
        self._solar, self._sensors, self._rng = feeder.solar, sensors, np.random.default_rng(seed)
        self._names = reading_names(feeder, sensors.names)

    def read(self, time: object, theta: np.ndarray, setpoints: np.ndarray, flow: PowerFlow) -> dict[str, Any]:
        """One instant's readings, by name."""
        sensors = self._sensors
        measured = sensors.read(flow, theta) + sensors.std * self._rng.standard_normal(len(sensors.std))
        values = np.r_[measured, theta[self._solar], setpoints, theta[self._solar.stop :]]
        return {"time": time, **dict(zip(self._names, values.tolist(), strict=True))}


class ClosedLoop:
    """A strategy that sees an instant only through the model's sensors. `seed` is that of their noise."""

    def __init__(self, controller: Controller, seed: int = 0) -> None:
        sensing, self._feeder = controller.model.sensing, controller.feeder
        assert sensing is not None
        self._controller, self._instruments = controller, Instruments(self._feeder, sensing.sensors, seed)
        self._last: np.ndarray | None = None
        self._time: object = None
        self._seconds: list[float] = []

    def run(self, theta: Iterable[np.ndarray], times: pd.Index, plant: Opener | None, harmless: np.ndarray) -> Run:
        """On sigp's own model of the feeder, where `harmless` is that of a `Run`; or on a plant."""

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
        feeder = self._feeder
        standing = (
            uncontrolled(feeder, theta) if self._last is None else within_capability(feeder, theta, self._last.copy())
        )
        readings = self._instruments.read(self._time, theta, standing, probe(theta, standing))
        began = perf_counter()
        decision = self._controller.observe(readings)
        self._seconds.append(perf_counter() - began)
        self._last = decision.setpoints
        return decision.setpoints, decision.status
