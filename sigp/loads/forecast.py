"""The GP of the conditions in time: what is learned from a history, and stored, to draw the coming minutes.

Learning replays a bounded part of the history, so its time and its result hardly grow with the history's length.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sigp.errors import InputError, warn
from sigp.grid.grid import Grid
from sigp.loads import changes
from sigp.loads.columns import KINDS, ROOFS, Columns, add_kvar, columns_of
from sigp.loads.fitting import LEAST_ROWS, mean_seen
from sigp.loads.history import step_of
from sigp.loads.scenarios import ConditionsPrior, arrays_of, tuple_from
from sigp.loads.screening import Plausible, plausible_of
from sigp.loads.tracking import FEATURES, Kernels, Tracker
from sigp.opf.batch import Progress

FORGOTTEN_MINUTES = 180.0  # after which a value says nothing that the prior does not
_STAGE = "Learning the forecast"
_STORED_ENTRIES, _STORED_ROWS = 400_000, (144, 1500)
_MOST_STEPS = 30  # in a period; a finer history is thinned
_RUNS, _RUN_ROWS, _MOST_SERIES = 12, 400, 100  # of the history that is replayed, and of a kind in it
_WINDOWS, _WINDOW_ROWS = 24, 60  # to which the GP is fitted
_FAST_MINUTES, _SLOW_MINUTES = 10.0, 240.0
_LEAST_VARIANCE = np.array([1e-4, 2e-3, 1e-6, 1e-2, 1e-2])  # by kind, of each process: a clear day shows no clouds
_PAIRS, _RIDGE, _ASSUMED_VALUES = 6000, 0.003, 30.0  # for a regression; its start weighs as so many values
_HELD_OUT = 4  # every fourth hour, or every fourth run of twelve rows
_STRETCHES = np.linspace(0, 0.3, 7)
_OTHER_DAYS = np.array([0.0, 0.05, 0.0, 0.1, 0.1])  # by kind, the further stretch after one day of history
_COARSE = 0.4  # and after one whose rows are a period apart, which hide the peaks between them
_CORRELATIONS, _ORIGINS, _DRAWS = np.array([0.0, 0.01, 0.03, 0.08, 0.2, 0.5]), 60, 150
_USUAL_CORRELATION = np.array([0.0, 0.25, 0.0, 0.0, 0.2])  # by kind; it weighs as a day of history


class Calibrated(NamedTuple):
    """For each kind: the coefficients of `changes` by band, the stretch of its tails, and its series' correlation."""

    coefficients: np.ndarray
    stretch: np.ndarray
    correlation: np.ndarray


_PARTS = {"columns": Columns, "kernels": Kernels, "calibrated": Calibrated, "plausible": Plausible}


@dataclass(frozen=True, eq=False)
class Forecaster:
    """All that is needed to draw a coming period. It needs no torch.

    Attributes:
        hold_minutes: The period.
        step: The minutes between the rows that it learned from.
        prior: What is drawn where nothing is known, with a bounded number of the history's rows.
        columns: The series.
        kernels: Their GPs.
        calibrated: Their changes.
        plausible: What a row may hold.
    """

    hold_minutes: float
    step: float
    prior: ConditionsPrior
    columns: Columns
    kernels: Kernels
    calibrated: Calibrated
    plausible: Plausible

    def tracker(self) -> Tracker:
        """One that has seen nothing."""
        return Tracker(self.kernels, self.columns.kind, self.step, _ahead(self.hold_minutes, self.step))

    @property
    def bands(self) -> int:
        return self.calibrated.coefficients.shape[1]

    def quantiles(self, features: np.ndarray, bands: slice = slice(None)) -> np.ndarray:
        """Of the change that follows a tracker's features, shape (series, bands, scores)."""
        (coefficients, stretch, _), kind = self.calibrated, self.columns.kind
        return np.concatenate(
            [changes.quantiles_of(features[kind == it], coefficients[it, bands], stretch[it]) for it in np.unique(kind)]
        )

    def header(self) -> dict[str, Any]:
        return {"hold_minutes": self.hold_minutes, "step": self.step}

    def arrays(self) -> dict[str, np.ndarray]:
        parts = (arrays_of(name, getattr(self, name)) for name in _PARTS)
        return self.prior.arrays() | {name: it for part in parts for name, it in part.items()}

    @classmethod
    def restored(cls, feeder: Grid, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Forecaster":
        """The inverse of `header` and `arrays`."""
        prior = ConditionsPrior.restored(arrays)
        if prior.rows.shape[1] != len(feeder.theta_names):
            raise InputError("The stored forecast is of another feeder.")
        parts = {name: tuple_from(arrays, name, kind) for name, kind in _PARTS.items()}
        return cls(header["hold_minutes"], header["step"], prior, **parts)


def learn_forecast(
    feeder: Grid, prior: ConditionsPrior, hold_minutes: float, seed: int, progress: Progress | None = None
) -> Forecaster:
    """The prior is `learn_conditions`'s."""
    if not 0 < hold_minutes < np.inf:
        raise InputError(f"The period is a positive number of minutes, and not {hold_minutes}.")
    rng, tell = np.random.default_rng(seed), progress or (lambda *_: None)
    sample = _sample(prior.minutes, hold_minutes / _MOST_STEPS)
    minutes, rows = prior.minutes[sample], add_kvar(prior.rows[sample], -prior.kvar_per_kw)
    if (step := step_of(minutes)) >= hold_minutes or len(minutes) < _WINDOW_ROWS:
        cause = f"rows are {step:g} minutes apart" if step >= hold_minutes else f"rows are only {len(minutes)}"
        warn(
            f"The history's {cause}, so it cannot show what happens within a period of {hold_minutes:g} minutes. "
            "The forecast rests on assumptions, and may miss short peaks."
        )
    columns = columns_of(feeder, prior, rows)
    values = np.where(prior.measured[sample], rows, np.nan)[:, columns.entries] / columns.units(minutes)
    bands = int(changes.band_of(np.array((FORGOTTEN_MINUTES + hold_minutes) / step))) + 1
    fitted = np.zeros((6, len(columns.kind)))
    kernels = Kernels(fitted[:2], fitted[2:4], fitted[4], fitted[5])
    calibrated = Calibrated(
        np.zeros((len(KINDS), bands, len(changes.SCORES), len(FEATURES))), *np.zeros((2, len(KINDS)))
    )
    for kind in np.unique(columns.kind).tolist():
        tell(_STAGE, kind, len(KINDS))
        members = np.flatnonzero(columns.kind == kind)
        fitted[:, members] = _fit_kernels(minutes, values[:, members], kind, rng)
        by_gaps = np.argsort(np.isnan(values[:, members]).mean(axis=0) + 0.5 * rng.random(len(members)))
        some = members[by_gaps[:_MOST_SERIES]]
        replay = _Replay(minutes, values[:, some], Kernels(*(it[..., some] for it in kernels)), step, hold_minutes, rng)
        held_out = replay.hours % _HELD_OUT == _HELD_OUT // 2
        within = int(changes.band_of(np.array(hold_minutes / step))) + 1
        trial = np.array([replay.regress(band, ~held_out) for band in range(within)])
        stretch = replay.stretch(trial, held_out) + _OTHER_DAYS[kind] / np.sqrt(prior.days)
        correlation = replay.correlation(trial, stretch, held_out, columns.size[some])
        if kind != ROOFS:  # a sample cannot tell a slight one from none, and it would swamp the total of thousands
            correlation *= len(some) / len(members)
        calibrated.coefficients[kind] = [replay.regress(band, np.ones_like(held_out)) for band in range(bands)]
        calibrated.stretch[kind] = stretch + _COARSE * min(step / hold_minutes, 1) ** 2
        calibrated.correlation[kind] = np.average([correlation, _USUAL_CORRELATION[kind]], weights=[prior.days, 1])
    tell(_STAGE, len(KINDS), len(KINDS))
    stored = prior.thinned(int(np.clip(_STORED_ENTRIES // prior.rows.shape[1], *_STORED_ROWS)))
    plausible = plausible_of(feeder, prior, sample, step)
    return Forecaster(
        float(hold_minutes), step, stored, columns, Kernels(*map(np.copy, kernels)), calibrated, plausible
    )


def _ahead(hold_minutes: float, step: float) -> float:
    return max(hold_minutes / 2, step)


def _sample(minutes: np.ndarray, least_step: float) -> np.ndarray:
    """The rows that are replayed: all of a short history, and runs from all over a long one."""
    rows = np.unique((minutes - minutes[0] + 1e-6) // least_step, return_index=True)[1]
    if len(rows) <= _RUNS * _RUN_ROWS:
        return rows
    # The golden ratio keeps the runs from all starting at one time of day.
    starts = (np.arange(_RUNS) + np.arange(_RUNS) * 0.618 % 1) / _RUNS * (len(rows) - _RUN_ROWS)
    return rows[np.unique(starts.astype(int)[:, None] + np.arange(_RUN_ROWS))]


def _fit_kernels(minutes: np.ndarray, values: np.ndarray, kind: int, rng: np.random.Generator) -> np.ndarray:
    """One kernel for the series of a kind, by likelihood, as `TrendGP.kernel` with a column for each."""
    import torch

    from sigp.loads.gp import TrendGP

    centre = mean_seen(values) * (kind > ROOFS)  # a customer's own level is the slow process's to find
    telling = np.isfinite(values) & ((values > 0) | (kind != ROOFS))  # night says nothing of the sky
    counts, kernel = telling.sum(axis=0), np.array([0.02, 0.05, _FAST_MINUTES, _SLOW_MINUTES, 0.0, 0.0])
    if (points := min(_WINDOW_ROWS, counts.max())) >= LEAST_ROWS:
        windows = []
        for j in rng.choice(np.flatnonzero(counts >= points), _WINDOWS):
            rows = np.flatnonzero(telling[:, j])[rng.integers(counts[j] - points + 1) :][:points]
            windows.append((minutes[rows] - minutes[rows[0]], values[rows, j] - centre[j]))
        times, seen = torch.tensor(np.array(windows)).unbind(1)
        kernel = TrendGP(times[..., None], seen, _FAST_MINUTES, _SLOW_MINUTES).fit().kernel
    kernel[:2], kernel[4] = kernel[:2].clip(_LEAST_VARIANCE[kind]), max(kernel[4], 1e-3 * _LEAST_VARIANCE[kind])
    return kernel[:, None] + np.outer(np.arange(6) == 5, centre)


class _Replay:
    """The series of one kind, with what a tracker knew of them at each row."""

    def __init__(
        self,
        minutes: np.ndarray,
        values: np.ndarray,
        kernels: Kernels,
        step: float,
        hold: float,
        rng: np.random.Generator,
    ) -> None:
        self._minutes, self._values, self._kernels, self._step, self._rng = minutes, values, kernels, step, rng
        self._ahead, self._period = _ahead(hold, step), np.arange(1, np.ceil(hold / step - 1e-6) + 1)
        self._kind, self.hours = np.zeros(values.shape[1], dtype=int), (minutes - minutes[0]) // max(60, 5 * step)
        self._features, self._spread = np.empty((*values.shape, len(FEATURES)), np.float32), np.empty(values.shape)
        self._jolts, tracker = {}, Tracker(kernels, self._kind, step, self._ahead)
        origins = set(np.linspace(0, len(minutes) - 1, _ORIGINS * _HELD_OUT).astype(int).tolist())
        for t, row in enumerate(values):
            tracker.see(minutes[t], row)
            self._features[t], self._spread[t] = tracker.features(), tracker.spread
            if t in origins:
                self._jolts[t] = tracker.jolts

    def regress(self, band: int, rows: np.ndarray) -> np.ndarray:
        """The coefficients for one band of leads, from the changes that start at these rows."""
        lags = np.arange(2**band, 2 ** (band + 1))
        features, moved, _ = self._pairs(lags, rows)
        growth = np.mean(self._kernels.std(lags.mean() * self._step) / self._kernels.std(self._ahead))
        ridge = _RIDGE + _ASSUMED_VALUES * np.sqrt(lags[0]) / max(np.isfinite(self._values[rows]).sum(), 1)
        return changes.regress(features, moved, changes.assumed(float(growth)), ridge)

    def stretch(self, coefficients: np.ndarray, rows: np.ndarray) -> float:
        """That with which the quantiles of 1 and 99 % have the least pinball loss, from these rows."""
        (features, moved, lags), losses = self._pairs(self._period, rows), []
        for stretch in _STRETCHES:
            quantiles = changes.quantiles_of(features, coefficients, stretch)
            low, high = changes.at_scores(quantiles, changes.band_of(lags), np.array([[-changes.TAIL], [changes.TAIL]]))
            losses.append(np.sum(0.01 * (high - low) + (low - moved).clip(0) + (moved - high).clip(0)))
        return float(_STRETCHES[np.argmin(losses)])

    def correlation(self, coefficients: np.ndarray, stretch: float, rows: np.ndarray, size: np.ndarray) -> float:
        """The least with which the total's band of 90 % holds that much, from these rows."""
        held, lags = [], np.resize(self._period, (_DRAWS, 1))
        for t in (it for it in self._jolts if rows[it]):
            moved = self._later(np.array([t]), self._period[:, None], np.arange(len(size))) - self._values[t]
            if not (weights := size * np.isfinite(moved).all(axis=0)).any() or not np.nan_to_num(moved).any():
                continue
            quantiles, came = (
                changes.quantiles_of(self._features[t], coefficients, stretch),
                np.nan_to_num(moved) @ weights,
            )
            for it in _CORRELATIONS:
                scores = changes.joint_scores(self._jolts[t], self._kind, it[None], _DRAWS, self._rng)
                low, high = np.quantile(
                    changes.at_scores(quantiles, changes.band_of(lags), scores) @ weights, [0.05, 0.95]
                )
                held.append(np.mean((came >= low) & (came <= high)))
        if not held:
            return float(_CORRELATIONS[-1])
        return float(
            np.interp(
                0.9, np.maximum.accumulate(np.reshape(held, (-1, len(_CORRELATIONS))).mean(axis=0)), _CORRELATIONS
            )
        )

    def _pairs(self, lags: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Random features and the changes that followed, both over their spread; and the lags."""
        lit = self._values.any(axis=1, keepdims=True, where=np.isfinite(self._values))
        starts = np.flatnonzero(np.isfinite(self._values) & lit & rows[:, None])
        t, j = np.divmod(self._rng.choice(starts, _PAIRS if len(starts) else 0), self._values.shape[1])
        lag = self._rng.choice(lags, len(t))
        moved = (self._later(t, lag, j) - self._values[t, j]) / self._spread[t, j]
        known = np.isfinite(moved)
        return (self._features[t, j] / self._spread[t, j, None])[known], moved[known], lag[known]

    def _later(self, t: np.ndarray, lag: np.ndarray, j: np.ndarray) -> np.ndarray:
        """The values so many steps after these rows, or NaN."""
        wanted = self._minutes[t] + lag * self._step
        row = np.searchsorted(self._minutes, wanted - self._step / 2).clip(max=len(self._minutes) - 1)
        return np.where(abs(self._minutes[row] - wanted) <= self._step / 2, self._values[row, j], np.nan)
