"""The GP of the conditions in time: what is learned from a history, and stored, to draw the coming minutes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from sigp.errors import warn
from sigp.grid.grid import Grid
from sigp.loads.history import step_of
from sigp.loads.prior import SLOTS
from sigp.loads.scenarios import ConditionsPrior, arrays_of, tuple_from
from sigp.loads.tracking import Tracker
from sigp.opf.batch import Progress

SCORES = np.linspace(-3.5, 3.5, 57)
FORGOTTEN_MINUTES = 240.0
_STAGE = "Learning the forecast"
_PULLS = np.array([-1.0, -0.5, -0.15, 0.15, 0.5, 1.0])
_STORED_ENTRIES, _STORED_ROWS = 250_000, (96, 1500)


class Columns(NamedTuple):
    """The entries of theta that are forecast: their places, kinds, units and kernels."""

    entries: np.ndarray
    kind: np.ndarray
    size: np.ndarray
    kernel: np.ndarray


@dataclass(frozen=True, eq=False)
class Forecaster:
    """All that is needed to draw a coming period. It needs no torch."""

    hold_minutes: float
    prior: ConditionsPrior
    columns: Columns
    leads: np.ndarray
    changes: np.ndarray

    def header(self) -> dict[str, Any]:
        return {"hold_minutes": self.hold_minutes}

    def arrays(self) -> dict[str, np.ndarray]:
        return {
            **self.prior.arrays(),
            **arrays_of("columns", self.columns),
            "leads": self.leads,
            "changes": self.changes,
        }

    @classmethod
    def restored(cls, feeder: Grid, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Forecaster":
        """The inverse of `header` and `arrays`."""
        prior, columns = ConditionsPrior.restored(arrays), tuple_from(arrays, "columns", Columns)
        return cls(header["hold_minutes"], prior, columns, arrays["leads"], arrays["changes"])


def units_at(prior: ConditionsPrior, columns: Columns, minutes: np.ndarray) -> np.ndarray:
    """What each column is divided by."""
    clear = np.interp(minutes, (np.arange(SLOTS) + 0.5) * 1440 / SLOTS, prior.clear_sky, period=1440) + 0.1
    return columns.size * np.where(columns.kind == 1, clear[:, None] if prior.dated else 1.0, 1.0)


def cell_of(pull: np.ndarray) -> np.ndarray:
    return np.searchsorted(_PULLS, pull)


def learn_forecast(
    feeder: Grid, prior: ConditionsPrior, hold_minutes: float, seed: int, progress: Progress | None = None
) -> Forecaster:
    """The prior is `learn_conditions`'s."""
    import torch

    from sigp.loads.gp import TrendGP

    rng, step, tell = np.random.default_rng(seed), step_of(prior.minutes), progress or (lambda *_: None)
    if step >= hold_minutes:
        warn(f"The history's rows are {step:g} minutes apart, so it cannot show what happens within {hold_minutes:g}.")
    source = np.array([prior.source_entry][: prior.source_entry >= 0], dtype=int)
    kinds = np.arange(len(prior.loads.size)), np.arange(feeder.solar.start, feeder.solar.stop), source, prior.generators
    entries, kind = np.concatenate(kinds), np.repeat(range(4), list(map(len, kinds)))
    others = prior.rows[:, entries[kind > 1]].std(axis=0).clip(1e-6)
    columns = Columns(entries, kind, np.r_[prior.loads.size, prior.roofs.size, others], np.ones((6, len(kind))))
    minutes = prior.minutes[:3000]
    values = prior.rows[:3000, entries] / units_at(prior, columns, minutes)
    centre, points = values.mean(axis=0) * (kind > 1), min(60, len(minutes))
    for k in np.unique(kind):
        tell(_STAGE, int(k), 4)
        rows = rng.integers(len(minutes) - points + 1, size=(24, 1)) + np.arange(points)
        windows = (values - centre)[rows, rng.choice(np.flatnonzero(kind == k), (24, 1))]
        if windows.std(axis=1).max() > 1e-6:
            times = torch.tensor(minutes[rows] - minutes[rows[:, :1]])[..., None]
            columns.kernel[:, kind == k] = TrendGP(times, torch.tensor(windows), 10.0, 240.0).fit().kernel[:, None]
    columns.kernel[5] += centre
    tracker, states = Tracker(columns.kernel), []
    for at, row in zip(minutes, values, strict=True):
        tracker.see(at, row)
        states.append(tracker.now(hold_minutes / 2))
    last, pull, spread = np.array(states).transpose(1, 0, 2)
    lags, cells = (
        np.unique(np.geomspace(1, max((FORGOTTEN_MINUTES + hold_minutes) / step, 1), 16).round()),
        cell_of(pull),
    )
    changes = np.zeros((4, len(_PULLS) + 1, len(lags), len(SCORES)), dtype=np.float32)
    for n, lag in enumerate(lags.astype(int).clip(max=len(minutes) - 1) if len(minutes) > 1 else ()):
        change = (values[lag:] - last[:-lag]) / spread[:-lag]
        for k in np.unique(kind):
            for cell in range(len(_PULLS) + 1):
                own = change[(cells[:-lag] == cell) & (kind == k)]
                changes[k, cell, n] = np.quantile(own if len(own) > 100 else change[:, kind == k], ndtr(SCORES))
    tell(_STAGE, 4, 4)
    stored = prior.thinned(int(np.clip(_STORED_ENTRIES // prior.rows.shape[1], *_STORED_ROWS)))
    return Forecaster(float(hold_minutes), stored, columns, lags * step, changes)
