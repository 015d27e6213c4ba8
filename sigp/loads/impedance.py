"""Whether the real feeder is weaker than its model, as its voltage sensors show over the hours.

If every impedance is larger by a share e, each voltage lies e times farther from its value without load. e is the
weighted least-squares fit of that to what the loads' GP cannot explain.
"""

import numpy as np

from sigp.grid.grid import Grid
from sigp.grid.sensors import VOLTAGE, Sensors
from sigp.loads.posterior import Posterior
from sigp.opf.powerflow import power_flow

_EVERY = 4  # instants
_REMEMBERED = 30  # of those looks. Loads err alike for hours, so many looks count as one
_PRIOR_STD = 0.15
_NOTICEABLE, _LARGEST, _RUNG = 0.03, 0.5, 0.01


class Weakness:
    """A feeder that is stronger than its model needs nothing: it stays farther inside its limits.

    Attributes:
        share: e, or 0 while it is too small to tell.
        idle_pu: Every voltage without load or generation, at the last taps and voltage of the source.
    """

    def __init__(self, feeder: Grid, sensors: Sensors) -> None:
        self._feeder, (self._places, matrix) = feeder, sensors.of_source(VOLTAGE)
        self._is_voltage, self._taps = matrix.any(axis=1), b"unknown"
        self._not_powers = np.flatnonzero(~feeder.is_power)
        self._instants, self._score, self._information = 0, 0.0, 0.0
        self.share, self.idle_pu, self._idle_readings = 0.0, np.zeros(0), np.zeros(len(sensors.names))

    def as_modelled(self, readings: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """What the sensors would read if the model were right."""
        return readings - self.share / (1 + self.share) * self._departures(readings, theta) if self.share else readings

    def learn(self, readings: np.ndarray, theta: np.ndarray, differences: np.ndarray, posterior: Posterior) -> None:
        """`differences` are those of `as_modelled` from what the prior's mean would read."""
        self._instants += 1
        if not len(self._places) or (self._instants - 1) % _EVERY:
            return
        slope = np.where(posterior.surprise.diagonal() > 0, self._departures(readings, theta), 0.0) / (1 + self.share)
        weighted = (slope / posterior.surprise_std**2).dot(posterior.surprise)
        weight = 1 / min(1 + self._instants // _EVERY, _REMEMBERED)
        self._information += weight * (weighted.dot(slope) - self._information)
        self._score += weight * (weighted.dot(differences + self.share * slope) - self._score)
        found = min(self._score / (self._information + _PRIOR_STD**-2), _LARGEST)
        if abs(found - self.share) > (_RUNG if self.share else _NOTICEABLE):
            self.share = round(found / _RUNG) * _RUNG if found > _RUNG else 0.0

    def _departures(self, readings: np.ndarray, theta: np.ndarray) -> np.ndarray:
        settings = theta[self._not_powers]
        if settings.tobytes() != self._taps:
            unloaded = np.where(self._feeder.is_power, 0.0, theta)
            self._taps, self.idle_pu = settings.tobytes(), power_flow(self._feeder, unloaded).v_pu
            self._idle_readings[self._is_voltage] = self.idle_pu[self._places]
        return (readings - self._idle_readings) * self._is_voltage
