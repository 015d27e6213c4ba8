"""The running forecast: it takes in rows or readings, and draws the coming period.

An old value is forecast over a longer lead, and gives way to the prior in a growing share of the draws.
"""

from typing import Any

import numpy as np

from sigp.errors import InputError
from sigp.grid.grid import Grid
from sigp.loads import changes
from sigp.loads.columns import add_kvar
from sigp.loads.feedback import Feedback
from sigp.loads.forecast import FORGOTTEN_MINUTES, Forecaster
from sigp.loads.observer import Belief, Observer
from sigp.loads.prior import slot_of
from sigp.loads.screening import Screen
from sigp.loads.sensing import Sensing
from sigp.loads.telemetry import Readings, as_dict, minutes_of
from sigp.opf.physics import Physics


class Outlook:
    """Keeps the state of the GP of the conditions. `read` needs `sensing` and `physics`."""

    _belief: Belief | None
    _readings: dict[str, Any]

    def __init__(
        self, feeder: Grid, forecaster: Forecaster, sensing: Sensing | None = None, physics: Physics | None = None
    ) -> None:
        self._feeder, self._forecaster, self._prior = feeder, forecaster, forecaster.prior
        self._columns, self._loads = forecaster.columns, slice(feeder.solar.start)
        self._observer = None if sensing is None or physics is None else Observer(feeder, physics, sensing)
        self._projection = self._observer.projection() if self._observer else (np.zeros(0), np.zeros(0))
        self._least_kw = self._prior.rows[:, : len(self._prior.loads.size)].min(axis=0).clip(max=0)
        self._forget()

    def minutes_of(self, time: Any) -> float:
        """A time on the forecaster's clock, or NaN if it is of no use."""
        return minutes_of(time, zoned=self._prior.zoned)

    def see(self, minutes: float, theta: np.ndarray) -> dict[str, str]:
        """Take in a row of conditions, in which NaN is missing. Returns what is left out, with the reason."""
        if untimely := self._untimely(minutes):
            return untimely
        believed, left_out = self._screen.believed(minutes, np.asarray(theta, dtype=float))
        if np.isfinite(believed[self._loads]).any():
            self._belief = None
        self._take(minutes, believed)
        return left_out

    def read(self, minutes: float, readings: Readings) -> dict[str, str]:
        """As `see`, for a row of sensors' readings."""
        if self._observer is None:
            raise InputError("The model has no sensors, so its forecast needs rows of full conditions.")
        if untimely := self._untimely(minutes):
            return untimely
        # NaN differs from itself, and would hide that a feed repeats.
        given = {
            name: it
            for name, it in as_dict(readings).items()
            if name != "time" and isinstance(it, str | float | int) and it == it
        }
        same, self._readings = bool(given) and given == self._readings, given
        if self._screen.frozen(minutes, same=same):
            return dict.fromkeys(given, "stuck")
        belief = self._observer.observe(readings, np.zeros(len(self._feeder.inverters), dtype=bool), minutes)
        theta = belief.theta.copy()
        if belief.left_out:
            theta[[name in belief.left_out for name in self._feeder.theta_names]] = np.nan
            theta[self._loads] = belief.theta[self._loads]
        if belief.posterior.gain.any():
            self._belief = belief
        else:
            theta[self._loads] = np.nan
        self._take(minutes, theta)
        return belief.left_out

    def draw(self, minutes: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """Instants of the period that starts then, shape (count, M)."""
        leads = self._forecaster.hold_minutes * (1 - rng.random(count))
        forgotten = self._forgotten(minutes)
        if (forgotten == 1).all():
            return self._prior.draw_at(minutes + leads, rng)
        theta = self._forecast(minutes, leads, rng)
        if self._belief is not None:
            self._add_unseen(theta, self._belief, self._prior.draw_at(minutes + leads, rng), rng)
        # One chance for all of a draw's entries, so that those which are as old stay together.
        unknown = rng.random((count, 1)) < forgotten
        self._borrow_sun(theta[:, self._feeder.solar], unknown[:, self._feeder.solar], rng)
        if len(rows := np.flatnonzero(unknown.any(axis=1))):
            prior = add_kvar(self._prior.draw_at(minutes + leads[rows], rng), -self._prior.kvar_per_kw)
            theta[rows] = np.where(unknown[rows], prior, theta[rows])
        return np.clip(add_kvar(theta, self._prior.kvar_per_kw), *self._feeder.theta_bounds, out=theta)

    def ignorance(self, minutes: float) -> float:
        """0 with fresh complete rows, and 1 where the forecast is the prior.

        It is the share of the explained variance that the values' age has lost, as a mean over the kinds.
        """
        (entries, kind, *_), kernels, ahead = self._columns, self._forecaster.kernels, self._forecaster.hold_minutes / 2
        kept = kernels.explained(ahead + self._age(minutes)[entries]) / kernels.explained(ahead).clip(1e-300)
        lost = 1 - kept * (1 - self._forgotten(minutes)[entries])
        return float(np.mean([lost[kind == it].mean() for it in np.unique(kind)]))

    def _forget(self) -> None:
        self._tracker, self._feedback = self._forecaster.tracker(), Feedback(self._forecaster)
        self._screen = Screen(self._feeder, self._forecaster.plausible, self._prior.roofs.size)
        self._last, self._seen = np.zeros(count := len(self._feeder.theta_names)), np.full(count, -np.inf)
        self._latest, self._far_behind = -np.inf, False
        self._belief, self._readings = None, {}

    def _untimely(self, minutes: float) -> dict[str, str]:
        """Why a row of this time is left out. After two that are far behind, the clock was set back or was wrong."""
        if not np.isfinite(minutes):
            return {"time": "missing"}
        far_behind = minutes < self._latest - self._forecaster.hold_minutes
        if far_behind and self._far_behind:
            self._forget()
        elif minutes < self._latest:
            self._far_behind = far_behind
            return {"time": "late"}
        self._latest, self._far_behind = minutes, False
        return {}

    def _take(self, minutes: float, theta: np.ndarray) -> None:
        """Changes theta."""
        new = np.isfinite(add_kvar(theta, -self._prior.kvar_per_kw)) & (minutes > self._seen)
        self._last[new], self._seen[new] = theta[new], minutes
        self._tracker.see(minutes, theta[self._columns.entries] / self._columns.units(np.array([minutes]))[0])
        self._feedback.see(minutes, self._tracker)

    def _age(self, minutes: float) -> np.ndarray:
        """Of each entry's last value, up to where it is forgotten. One from the future is as far off."""
        return np.fmin(abs(minutes - self._seen), FORGOTTEN_MINUTES)

    def _forgotten(self, minutes: float) -> np.ndarray:
        """The share of draws in which each entry is the prior's."""
        return (self._age(minutes) / FORGOTTEN_MINUTES) ** 2

    def _forecast(self, minutes: float, leads: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """From the last values, with the kvar less what follows the kW."""
        (entries, kind, *_), tracker, solar = self._columns, self._tracker, self._feeder.solar
        ages, of_age = np.unique(self._age(minutes)[entries], return_inverse=True)
        bands = changes.band_of((leads[:, None] + ages) / self._forecaster.step)[:, of_age]
        scores = changes.joint_scores(tracker.jolts, kind, self._forecaster.calibrated.correlation, len(leads), rng)
        moved = changes.at_scores(self._forecaster.quantiles(tracker.features()), bands, self._feedback.adapted(scores))
        if (within := (self._forecaster.hold_minutes + ages) / self._forecaster.step).min() < 1:
            moved *= np.sqrt(within.clip(max=1))[of_age]  # a coarse history shows only the change over a whole step
        theta = np.tile(self._last, (len(leads), 1))
        theta[:, entries] = (tracker.last + moved) * self._columns.units(minutes + leads)

        least, most = self._prior.bounds.copy()
        least[: len(self._least_kw)], most[solar] = self._least_kw, self._prior.roofs.size
        if self._prior.dated and not self._last[solar].any():  # it is night, and stays so until the clear sky's dawn
            theta[self._prior.clear_sky[slot_of(minutes + leads)] == 0, solar] = 0.0
        return np.clip(theta, np.minimum(least, self._last), np.maximum(most, self._last), out=theta)

    def _add_unseen(self, theta: np.ndarray, belief: Belief, prior: np.ndarray, rng: np.random.Generator) -> None:
        """Matheron's rule: the prior's loads, moved until the sensors read the forecast and the posterior's doubt."""
        (reading, likeliest), ratio = self._projection, self._prior.kvar_per_kw
        variances, directions = np.linalg.eigh(belief.posterior.covariance)
        doubt = (directions * np.sqrt(variances.clip(0))).T @ (belief.filter.loads.T @ reading)
        wanted = (
            add_kvar(theta, ratio)[:, self._loads] @ reading + rng.standard_normal((len(theta), len(doubt))) @ doubt
        )
        loads = prior[:, self._loads]
        for _ in range(3):  # what a load cannot give up, the others do
            loads += (wanted - loads @ reading) @ likeliest
            kw = add_kvar(loads, -ratio)[:, : len(ratio)]
            np.maximum(kw, self._least_kw, out=kw)
            add_kvar(loads, ratio)
        theta[:, self._loads] = add_kvar(loads, -ratio)

    def _borrow_sun(self, pv_kw: np.ndarray, unknown: np.ndarray, rng: np.random.Generator) -> None:
        """In place: an unknown roof takes the sun of a known one of its class, which says more than the prior."""
        roofs, (rows, lacking) = self._prior.roofs, np.nonzero(unknown & ~unknown.all(axis=1, keepdims=True))
        others = roofs.stand_ins(lacking, rng.random(len(rows)))
        rows, lacking, others = (it[~unknown[rows, others]] for it in (rows, lacking, others))
        pv_kw[rows, lacking] = pv_kw[rows, others] * (roofs.size[lacking] / roofs.size[others])
        unknown[rows, lacking] = False
