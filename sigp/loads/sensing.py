"""All that a model keeps for control from sensors, and how it is learned from a history."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sigp.grid.conditions import Conditions, split_theta
from sigp.grid.grid import Grid
from sigp.grid.sensors import Sensors
from sigp.loads.calibration import calibrate
from sigp.loads.fitting import Fitted, fit_loads
from sigp.loads.history import record_of
from sigp.loads.prior import LoadPrior
from sigp.loads.slopes import find_slopes, room_of
from sigp.opf.batch import Progress
from sigp.opf.opf import OPF
from sigp.opf.powerflow import power_flow

_STAGE = "Learning the loads"


@dataclass(frozen=True, eq=False)
class Sensing:
    """The sensors, the loads' prior, and its calibration.

    Attributes:
        sensors: What is read.
        prior: The loads'.
        typical: The instant at which slopes are taken.
        widths: Of margins, in standard deviations, at each of `calibration.RISKS`.
        wild: The surprise, in standard deviations, past which a reading is not believed.
        zoned: Whether the history's times had a zone. The prior's day is then UTC's.
    """

    sensors: Sensors
    prior: LoadPrior
    typical: np.ndarray
    widths: np.ndarray
    wild: float
    zoned: bool

    def header(self) -> dict[str, Any]:
        return {"sensors": self.sensors.as_dict(), "wild": self.wild, "zoned": self.zoned}

    def arrays(self) -> dict[str, np.ndarray]:
        return {**self.prior.arrays(), "typical": self.typical, "widths": self.widths}

    @classmethod
    def restored(cls, feeder: Grid, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Sensing":
        """The inverse of `header` and `arrays`."""
        typical, widths = arrays.pop("typical"), arrays.pop("widths")
        return cls(
            Sensors.on(feeder, header["sensors"]), LoadPrior(**arrays), typical, widths, header["wild"], header["zoned"]
        )


class History(NamedTuple):
    """A history with its gaps filled from the loads' GP, what that learned, and whether its times had a zone."""

    theta: np.ndarray
    fitted: Fitted
    zoned: bool

    @property
    def typical(self) -> np.ndarray:
        return np.r_[self.fitted.prior.mean, np.median(self.theta, axis=0)[len(self.fitted.prior.mean) :]]


def learn_history(feeder: Grid, history: Conditions, seed: int, progress: Progress | None = None) -> History:
    """The history is as for `record_of`."""
    record, tell = record_of(feeder, history), progress or (lambda *_: None)
    order = np.argsort(record.minutes, kind="stable")
    kw, kvar, _ = split_theta(record.theta[order], feeder.solar)
    tell(_STAGE, 0, 1)
    fitted = fit_loads(feeder.demand, record.minutes[order], kw, kvar, dated=record.dated, seed=seed)
    tell(_STAGE, 1, 1)
    loads = np.outer(fitted.level[np.argsort(order)], fitted.prior.mean)
    return History(record.filled(feeder, loads), fitted, record.zoned)


def learn_sensing(
    opf: OPF, sensors: Sensors, history: History, solved: tuple[np.ndarray, np.ndarray], seed: int
) -> Sensing:
    """`solved` has some instants and their optimal setpoints, which show the limits that bind together."""
    slopes, room = (
        find_slopes(opf.feeder, sensors, history.fitted.prior, history.typical),
        room_of(opf.limits, power_flow(opf.feeder, *solved)),
    )
    widths, wild = calibrate(history.fitted, slopes, sensors.std, room, seed)
    return Sensing(sensors, history.fitted.prior, history.typical, widths, wild, history.zoned)
