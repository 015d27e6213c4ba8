"""The forecasts of the total sun and the total load, against what came."""

import numpy as np

from sigp.grid.grid import Grid
from sigp.report.metrics import Figures, finite

TOTALS = ("sun", "load")
_LATE_MINUTES = 0.25  # by which a row may miss a period's end


def totals_kw(feeder: Grid, theta: np.ndarray) -> np.ndarray:
    """The `TOTALS`, in a last axis."""
    return np.stack([theta[..., it].sum(axis=-1) for it in (feeder.solar, slice(feeder.solar.start // 2))], axis=-1)


class Forecasts:
    """Scores each row by the draws for its period. Persistence is the last row that came before those were made."""

    def __init__(self, feeder: Grid) -> None:
        self._feeder, self._end = feeder, -np.inf
        self._last = np.full(len(TOTALS), np.nan)
        self._crps, self._error, self._inside, self._count = np.zeros((4, len(TOTALS)))

    def issue(self, end_minutes: float, draws: np.ndarray) -> None:
        """A new period's forecast, as draws of theta."""
        self._end, self._persisting, self._draws = end_minutes, self._last, totals_kw(self._feeder, draws)
        self._band, count = np.quantile(self._draws, [0.05, 0.95], axis=0), len(draws)
        self._half_spread = (2 * np.arange(count) + 1 - count) @ np.sort(self._draws, axis=0) / count**2

    def meet(self, minutes: float, theta: np.ndarray) -> np.ndarray:
        """Score a row: CRPS = E|X - y| - E|X - X'| / 2. Returns the 90 % band's two edges; NaN if it had none."""
        self._last = came = totals_kw(self._feeder, theta)
        if minutes > self._end + _LATE_MINUTES:
            return np.full((2, len(TOTALS)), np.nan)
        self._crps += abs(self._draws - came).mean(axis=0) - self._half_spread
        self._error += abs(self._persisting - came)
        counts = came != 0  # any band holds the night
        self._inside += counts & (self._band[0] <= came) & (came <= self._band[1])
        self._count += counts
        return self._band

    def scores(self) -> dict[str, Figures]:
        """For each of the `TOTALS`."""
        with np.errstate(divide="ignore", invalid="ignore"):
            figures = zip(TOTALS, self._crps / self._error, 100 * self._inside / self._count, strict=True)
        return {name: finite({"crps_over_persistence": crps, "coverage_percent": held}) for name, crps, held in figures}
