"""The running forecast: it takes in rows or readings, and draws the coming period."""

from typing import Any

import numpy as np

from sigp.grid.grid import IMPOSSIBLE_SOLAR, Grid
from sigp.loads.forecast import FORGOTTEN_MINUTES, SCORES, Forecaster, cell_of, units_at
from sigp.loads.observer import Belief, Observer
from sigp.loads.sensing import Sensing
from sigp.loads.telemetry import Readings, minutes_of
from sigp.loads.tracking import Tracker
from sigp.opf.physics import Physics


class Outlook:
    """Keeps the state of the GP of the conditions. `read` needs `sensing` and `physics`."""

    def __init__(
        self, feeder: Grid, forecaster: Forecaster, sensing: Sensing | None = None, physics: Physics | None = None
    ) -> None:
        self._feeder, self._forecaster, self._prior, self._columns = (
            feeder,
            forecaster,
            forecaster.prior,
            forecaster.columns,
        )
        self._observer = Observer(feeder, physics, sensing) if sensing and physics else None
        self._tracker, self._last = Tracker(self._columns.kernel), np.full(len(feeder.theta_names), np.nan)
        self._belief: Belief | None = None
        self._bounds = feeder.theta_bounds.copy()
        self._bounds[:, : feeder.solar.start] = np.outer([-50, 50], np.tile(self._prior.loads.size, 2))
        self._bounds[1, feeder.solar] = IMPOSSIBLE_SOLAR * feeder.size_kw

    def minutes_of(self, time: Any) -> float:
        """A time on the forecaster's clock, or NaN if it is of no use."""
        return minutes_of(time, zoned=self._prior.zoned)

    def see(self, minutes: float, theta: np.ndarray) -> dict[str, str]:
        """Take in a row of conditions, in which NaN is missing. Returns what is left out, with the reason."""
        if minutes != minutes:
            return {"time": "missing"}
        good = (theta >= self._bounds[0]) & (theta <= self._bounds[1])
        self._take(minutes, np.where(good, theta, np.nan))
        return {self._feeder.theta_names[m]: "missing" if np.isnan(theta[m]) else "wild" for m in np.flatnonzero(~good)}

    def read(self, minutes: float, readings: Readings) -> dict[str, str]:
        """As `see`, for a row of sensors' readings."""
        assert self._observer is not None
        if minutes != minutes:
            return {"time": "missing"}
        self._belief = self._observer.observe(readings, np.zeros(len(self._feeder.inverters), dtype=bool), minutes)
        self._take(minutes, self._belief.theta)
        return self._belief.left_out

    def draw(self, minutes: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """Instants of the period that starts then, shape (count, M)."""
        it, columns, loads = self._forecaster, self._columns, len(self._prior.loads.size)
        moments = minutes + it.hold_minutes * (1 - rng.random(count))
        theta = self._prior.draw_at(moments, rng)
        if minutes != minutes:
            return theta
        now, age = self._tracker.now(it.hold_minutes / 2), (minutes - self._tracker.minutes).clip(0)
        lead = np.searchsorted(np.sqrt(it.leads[1:] * it.leads[:-1]), moments[:, None] - minutes + age)
        shared = np.array([0.15, 0.6, 0.0, 0.6])[columns.kind]
        score = shared * rng.standard_normal((count, 4))[:, columns.kind]
        score += np.sqrt(1 - shared**2) * rng.standard_normal(score.shape)
        change = it.changes[columns.kind, cell_of(now.pull), lead, np.searchsorted(SCORES[1:] - 0.0625, score)]
        drawn = np.tile(self._last, (count, 1))
        drawn[:, columns.entries] = (now.last + now.spread * change) * units_at(self._prior, columns, moments)
        drawn[:, :loads] = drawn[:, :loads].clip(np.minimum(self._prior.rows[:, :loads].min(axis=0), 0))
        drawn[:, loads : 2 * loads] += self._prior.kvar_per_kw * (drawn[:, :loads] - self._last[:loads])
        drawn[:, self._feeder.solar] = drawn[:, self._feeder.solar].clip(0, self._prior.roofs.size)
        forgotten = np.zeros(len(self._last))
        forgotten[columns.entries] = (age / FORGOTTEN_MINUTES) ** 2
        forgotten[loads : 2 * loads] = forgotten[:loads]
        np.copyto(theta, drawn, where=np.isfinite(drawn) & (rng.random((count, 1)) >= forgotten))
        return np.clip(theta, *self._prior.bounds, out=theta)

    def ignorance(self, minutes: float) -> float:
        """0 with fresh complete rows, and 1 where the forecast is the prior."""
        age = np.nan_to_num(minutes - self._tracker.minutes, nan=np.inf)
        return float((age / FORGOTTEN_MINUTES).clip(0, 1).mean())

    def _take(self, minutes: float, theta: np.ndarray) -> None:
        units = units_at(self._prior, self._columns, np.array([minutes]))[0]
        self._tracker.see(minutes, theta[self._columns.entries] / units)
        np.copyto(self._last, theta, where=np.isfinite(theta))
