"""A history of conditions as the GPs take it: theta with gaps, and the minute of each row."""

from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from sigp.errors import note
from sigp.grid.conditions import Conditions, as_theta, in_order
from sigp.grid.grid import Grid
from sigp.support.lazy import pd

_EPOCH = datetime(1970, 1, 1)


class Record(NamedTuple):
    """theta with NaN for gaps. Unless `dated`, the minutes only count the rows; if `zoned`, they are UTC's."""

    theta: np.ndarray
    minutes: np.ndarray
    dated: bool
    zoned: bool

    def filled(self, feeder: Grid, loads: np.ndarray) -> np.ndarray:
        """theta, where a gap has its entry of `loads`, the other roofs' sun, or the last setting."""
        pv, peak = self.theta[:, feeder.solar], feeder.supply.peak_kw
        sun = np.nansum(pv, axis=1) / np.maximum(np.isfinite(pv) @ peak, 1e-9)
        own = dict(enumerate(feeder.optional_conditions.values()))
        settings = pd.DataFrame(self.theta[:, feeder.solar.stop :]).ffill().fillna(own)
        return np.where(np.isnan(self.theta), np.hstack([loads, np.outer(sun, peak), settings]), self.theta)


def record_of(feeder: Grid, history: Conditions) -> Record:
    """NaN is a gap, and a DataFrame may lack the columns of some loads. Its index gives the times."""
    index: Any = history.index if isinstance(history, pd.DataFrame) else None
    if isinstance(history, pd.DataFrame):
        history = history.reindex(
            columns=[*history.columns, *(it for it in feeder.theta_names[: feeder.solar.start] if it not in history)]
        )
    theta = np.array(in_order(history, feeder), ndmin=2)
    as_theta(np.where(np.isnan(theta), feeder.theta_bounds[0].clip(0), theta), feeder)
    if isinstance(index, pd.DatetimeIndex) and not index.hasnans:
        minutes = np.array((index.tz_convert(None) if index.tz else index) - _EPOCH) / np.timedelta64(1, "m")
        return Record(theta, minutes, True, index.tz is not None)
    note("The history has no dates, so the time of day is not learned, and its rows are taken a minute apart.")
    return Record(theta, np.arange(len(theta), dtype=float), False, False)


def step_of(minutes: np.ndarray) -> float:
    """The usual time between rows."""
    steps = np.diff(np.unique(minutes))
    return float(np.median(steps)) if len(steps) else 1.0
