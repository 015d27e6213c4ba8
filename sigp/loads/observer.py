"""From readings to an estimate of the conditions, instant after instant."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sigp.grid.grid import Grid
from sigp.loads.impedance import Weakness
from sigp.loads.posterior import Filter, Posterior
from sigp.loads.prior import POWER_FACTOR_STD, SLOTS
from sigp.loads.sensing import Sensing
from sigp.loads.slopes import find_slopes
from sigp.loads.telemetry import Readings, Repeats, Telemetry
from sigp.opf.physics import Physics

_RUNG = 1.12  # levels and spreads are rounded to powers of this, so that a filter serves for many instants
_LEAST_LEVEL = 0.15
_FAR = 0.15  # of the mean level: after a longer move of the estimate, the flow is found again
_MOST_FLOWS = 4
# An inverter that does not report may curtail or not, and may give or take reactive power.
_OUTPUT_MEAN, _OUTPUT_STD, _REACTIVE_STD = 0.75, 0.35, 0.25
_UNSEEN = 0.3  # of a sensor's noise: a change that reads as less is not seen
_NONE_UNKNOWN = b"", b""


class Belief(NamedTuple):
    """One instant, as the readings show it.

    Attributes:
        theta: The conditions.
        held: The output of the inverters that get no command, and 0 for the others; None if all get one.
        silent: Which those are.
        left_out: The readings that were not used, with the reason.
        filter: The state's effects.
        posterior: Its uncertainty.
    """

    theta: np.ndarray
    held: np.ndarray | None
    silent: np.ndarray
    left_out: dict[str, str]
    filter: Filter
    posterior: Posterior


class Observer:
    """Keeps the state of the loads' GP."""

    def __init__(self, feeder: Grid, physics: Physics, sensing: Sensing) -> None:
        self._feeder, self._sensing, self._prior, sensors = feeder, sensing, sensing.prior, sensing.sensors
        self._telemetry, self._repeats = Telemetry(feeder, sensors, sensing.zoned), Repeats(sensors.std)
        self._meter, self._slopes = (
            physics.reader(sensors),
            find_slopes(feeder, sensors, sensing.prior, sensing.typical),
        )
        self._filter, self._posterior = lru_cache(8)(self._new_filter), lru_cache(256)(self._new_posterior)
        self.weakness = Weakness(feeder, sensors)
        extra = sensing.typical[feeder.solar.stop + len(feeder.settings) :]
        self._mean, self._settings = self._prior.mean, np.r_[list(feeder.settings.values()), extra]
        self._settings_seen = np.arange(len(self._settings)) >= len(feeder.settings)
        self._spread_rung = np.ceil(np.log(self._prior.level_std) / np.log(_RUNG**2)).tolist()
        self._everyone, self._all = np.zeros(len(feeder.inverters), dtype=bool), np.ones(len(sensors.names), dtype=bool)
        self._profile, self._expected = self._prior.profile.tolist(), lru_cache(2)(self._new_expected)
        self._state, self._used, self._unknown = np.zeros(0), self._all, _NONE_UNKNOWN
        self._minutes, self._rung = np.nan, 0

    def observe(self, readings: Readings, idle: np.ndarray, at: float | None = None) -> Belief:
        """`idle` marks the inverters that are out of service, which need not report. `at` overrules the time."""
        values, minutes, left_out = self._telemetry.read(readings)
        if at is not None:
            minutes, left_out = at, {}
        sensed, count = len(self._all), len(self._everyone)
        silent, unknown, sun, used = self._everyone, _NONE_UNKNOWN, 0.0, self._all
        if 1 in (bad := self._telemetry.impossible(values)).tobytes():
            replaced, silent, unknown, sun = self._stand_in(values, bad, idle)
            left_out, used = left_out | replaced, ~bad[:sensed]
        elif len(self._settings):
            self._settings_seen[:] = True
        output, self._settings = values[sensed + count : sensed + 3 * count], values[sensed + 3 * count :]
        theta = np.concatenate([self._mean, np.maximum(values[sensed : sensed + count], 0.0), self._settings])
        state = self._filter(*unknown)
        if unknown != self._unknown or not len(self._state):
            self._state = np.zeros(state.loads.shape[1])
        slot = int(minutes % 1440 * SLOTS / 1440) if minutes == minutes else SLOTS
        elapsed = _rounded(minutes - self._minutes) if minutes > self._minutes else np.inf
        self._unknown, self._minutes = unknown, minutes
        posterior = self._estimate(state, theta, output, values[:sensed], used, left_out, (sun, slot, elapsed))
        held = output * np.tile(silent, 2) if silent is not self._everyone and silent.any() else None
        return Belief(theta, held, silent, left_out, state, posterior)

    def projection(self) -> tuple[np.ndarray, np.ndarray]:
        """The two factors of the map from a change of the loads to the likeliest one that the sensors read alike."""
        prior, sensed = self._prior, self._slopes.sensed[:, : len(self._mean)] / self._sensing.sensors.std[:, None]
        shared = prior.shared * [prior.level_std[-1], POWER_FACTOR_STD]
        cross = shared @ (sensed @ shared).T + prior.root @ (sensed @ prior.root).T
        return sensed.T, np.linalg.solve(sensed @ cross + _UNSEEN**2 * np.eye(len(sensed)), cross.T)

    def _estimate(
        self,
        state: Filter,
        theta: np.ndarray,
        output: np.ndarray,
        readings: np.ndarray,
        used: np.ndarray,
        left_out: dict[str, str],
        setting: tuple[float, int, float],
    ) -> Posterior:
        """Gauss-Newton steps from the last estimate. Fills the loads of theta, and any unknown output."""
        (sun, slot, elapsed), last, now = setting, self._state, self._state
        profile, expected, loads = self._profile[slot], self._expected(slot), theta[: len(self._mean)]
        guess = output[state.unknown] if len(state.unknown) else None
        repeats, measured = self._repeats.any(readings), self.weakness.as_modelled(readings, theta)

        def place(values: np.ndarray) -> None:
            np.add(expected, state.loads.dot(values), loads)
            if guess is not None:
                output[state.unknown] = guess + values[-len(guess) :]

        def posterior_of(trusted: np.ndarray) -> Posterior:
            # A sensor that has come back knows better than the memory, which went without it.
            remembers = trusted is self._used or not (trusted > self._used).any()
            key = self._rung, self._spread_rung[slot], elapsed if remembers else np.inf, sun
            return self._posterior(self._unknown, trusted.tobytes(), *key)

        for flows in range(_MOST_FLOWS):
            self._follow_level(level := profile + now.item(0))
            place(now)
            modelled = self._meter(theta, output)
            if flows == 0 and len(modelled) and math.isnan(modelled[0]) and now.any():
                now = last = 0 * now  # the last estimate has no power flow with these setpoints
                continue
            differences = measured - modelled + state.sensed.dot(now)
            trusted, posterior = self._screen(differences, measured, used, posterior_of, repeats)
            now = posterior.carry.dot(last) + posterior.gain.dot(differences)
            if abs(profile + now.item(0) - level) < _FAR * profile or not trusted.any():
                break
        place(now)
        if trusted is not used:
            names = self._sensing.sensors.names
            left_out |= {
                names[s]: "stuck" if self._repeats.stuck[s] else "wild" for s in np.flatnonzero(used & ~trusted)
            }
        self._state, self._used = now, trusted
        self.weakness.learn(readings, theta, differences, posterior)
        return posterior

    def _screen(
        self,
        differences: np.ndarray,
        measured: np.ndarray,
        used: np.ndarray,
        posterior_of: Callable[[np.ndarray], Posterior],
        repeats: bool,
    ) -> tuple[np.ndarray, Posterior]:
        """The sensors to trust. The wildest is left out first, as it makes its neighbours look wild too."""
        trusted = used & ~self._repeats.stuck if repeats else used
        if used is not self._all or not math.isfinite(sum(differences.tolist())):
            trusted = trusted & np.isfinite(differences)
            differences[~trusted] = 0.0
        while True:
            posterior = posterior_of(trusted)
            surprise = posterior.surprise.dot(differences)
            sizes = (surprise / posterior.surprise_std).tolist()
            if repeats and self._repeats.judge(measured - surprise):
                trusted = trusted & ~self._repeats.stuck
            elif max(map(abs, sizes), default=0.0) > self._sensing.wild:
                trusted = trusted & (np.arange(len(trusted)) != np.abs(sizes).argmax())
            else:
                return trusted, posterior
            repeats = False

    def _follow_level(self, level: float) -> None:
        """Change the rung only once the level is well past it, or setpoints could go back and forth."""
        exact = math.log(max(level, _LEAST_LEVEL), _RUNG)
        if abs(exact - self._rung) > 0.8:
            self._rung = round(exact)

    def _stand_in(
        self, values: np.ndarray, bad: np.ndarray, idle: np.ndarray
    ) -> tuple[dict[str, str], np.ndarray, tuple[bytes, bytes], float]:
        """Put guesses in place of the inverters' bad reports and of missing taps.

        Returns:
            What is left out, the inverters that get no command, `_new_filter`'s arguments, and the share of full sun.
        """
        sensed, count, supply = len(self._all), len(self._everyone), self._feeder.supply
        reports, unreported = (it[sensed : sensed + 3 * count].reshape(3, count) for it in (values, bad))
        self._settings_seen |= ~np.isnan(values[sensed + 3 * count :])  # a tap that is never read is not missed
        names, named = self._telemetry.names, bad & np.r_[self._all, np.tile(~idle, 3), self._settings_seen]
        left_out = {names[n]: "missing" if np.isnan(values[n]) else "wild" for n in np.flatnonzero(named)}
        values[:sensed][bad[:sensed]], reports[unreported & idle] = np.nan, 0.0
        no_solar, no_p, no_q = unreported & ~idle
        peak_kw = supply.peak_kw[reporting := ~no_solar & ~idle].sum()
        sun = max(reports[0, reporting].sum() / peak_kw, 0.0) if peak_kw else 1.0
        reports[0, no_solar] = sun * supply.peak_kw[no_solar]
        reports[1, no_p], reports[2, no_q] = _OUTPUT_MEAN * reports[0].clip(0, supply.capability.top)[no_p], 0.0
        np.copyto(values[sensed + 3 * count :], self._settings, where=bad[sensed + 3 * count :])
        places = np.flatnonzero(np.r_[no_p, no_q])
        return left_out, no_solar, (places.tobytes(), np.tile(no_solar, 2)[places].tobytes()), math.ceil(10 * sun) / 10

    def _new_expected(self, slot: int) -> np.ndarray:
        return self._profile[slot] * self._mean

    def _new_filter(self, places: bytes, lasting: bytes) -> Filter:
        unknown = np.frombuffer(places, dtype=int), np.frombuffer(lasting, dtype=bool)
        return Filter(self._prior, self._slopes, self._sensing.sensors.std, *unknown)

    def _new_posterior(
        self, unknown: tuple[bytes, bytes], used: bytes, rung: int, spread_rung: float, elapsed: float, sun: float
    ) -> Posterior:
        supply = self._feeder.supply
        reach = np.minimum(supply.capability.rating, np.maximum(supply.capability.q_max, -supply.capability.q_min))
        spread = np.r_[_OUTPUT_STD * max(sun, 0.05) * supply.peak_kw, _REACTIVE_STD * reach][
            np.frombuffer(unknown[0], dtype=int)
        ]
        level, level_std = _RUNG**rung, _RUNG ** (2 * spread_rung)
        return self._filter(*unknown).condition(np.frombuffer(used, dtype=bool), level, level_std, elapsed, spread)


@lru_cache(64)
def _rounded(minutes: float) -> float:
    """To one digit, so that readings which come a little early or late share a filter."""
    return float(f"{minutes:.1g}")
