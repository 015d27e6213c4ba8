"""Curves for one period, from the last period's, at a small part of the cost of tuning from scratch."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from sigp.grid.grid import Grid
from sigp.loads.forecast import Forecaster
from sigp.tuning.descent import Descent, Schedule
from sigp.tuning.ranges import P1, Ranges
from sigp.tuning.trials import Scenarios, Trials

_SCHEDULE = Schedule(28, (0.04, 0.004), (1e-3, 3e-4), in_turn=8, nearest=14, averaged=4)
_BREACHES, _MOST_SCENARIOS = 5, 3000  # the scenarios that break a limit at the aim
_AIM = 0.8  # of the risk. In many periods no limit is near, so each can aim higher than fixed curves do
_MARGIN = 3e-4  # as so few scenarios show the tail, and no check follows
_SCREENED = 7  # times as many are taken for the nearest, until they have been tried
_FAR_PU = 0.01  # limits that stay this far away without control play no part in that
_PROBED = 8  # scenarios in which the result is checked for hunting


@dataclass(frozen=True, eq=False)
class Renewing:
    """What a model keeps to renew curves: the GP's forecaster, and the fixed curves as their tuning left them."""

    forecaster: Forecaster
    fixed: Descent
    risk: float

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """A header and arrays."""
        state = {it.name: getattr(part, it.name) for part in (self.fixed, self.fixed.ranges) for it in fields(part)}
        numbers = {name: float(it) for name, it in state.items() if isinstance(it, float)}
        arrays = {f"fixed/{name}": it for name, it in state.items() if isinstance(it, np.ndarray)}
        header = {"forecaster": self.forecaster.header(), "fixed": numbers, "risk": self.risk}
        return header, self.forecaster.arrays() | arrays

    @classmethod
    def restored(cls, feeder: Grid, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Renewing":
        """The inverse of `stored`."""
        state: dict[str, Any] = {
            name.removeprefix("fixed/"): arrays.pop(name) for name in [*arrays] if name.startswith("fixed/")
        }
        ranges = Ranges(**{it.name: state.pop(it.name) for it in fields(Ranges) if it.name in state})
        fixed = Descent(ranges, **state, **header["fixed"])
        return cls(Forecaster.restored(feeder, header["forecaster"], arrays), fixed, header["risk"])


class Renewal:
    """Period after period."""

    def __init__(self, trials: Trials, fixed: Descent, risk: float) -> None:
        self._trials, self._fixed, self._descent = trials, fixed, replace(fixed, margin=_MARGIN, aim=_AIM * risk)
        self._readings = np.ones(len(trials.feeder.inverters))

    def renew(self, draw: Callable[[int], np.ndarray], ignorance: float) -> np.ndarray:
        """The points for the period that `draw` has instants of. They are the fixed ones as far as nothing is known."""
        trials, fixed, descent = self._trials, self._fixed, self._descent
        scenarios = trials.pose(draw(min(round(_BREACHES / descent.aim), _MOST_SCENARIOS))) if ignorance < 1 else None
        if scenarios is None or np.isnan(scenarios.worst).mean() > 0.5:
            descent.shares, descent.ranges = fixed.shares, fixed.ranges
            return trials.points(fixed.shares)
        self._screen(scenarios)
        descent.price, descent.relief = max(descent.price, fixed.price), max(descent.relief, fixed.relief)
        if fixed.ranges.highest_cap is not None:
            descent.allow_caps(
                np.maximum(descent.by_curve(trials.sunniest(scenarios, descent.aim)), fixed.shares[:, P1])
            )
        for _ in descent.run(trials, scenarios, _SCHEDULE):
            pass
        tried = np.flatnonzero(scenarios.worst > -1)
        self._readings = np.nanmedian(scenarios.readings[tried], axis=0)
        probed = tried[np.linspace(0, len(tried) - 1, _PROBED).astype(int)]
        hunts = trials.judge(descent.shares, scenarios, probed).hunting.sum(axis=0)
        if hunts.any():
            descent.flatten(hunts)
        return trials.points(descent.ranges.rounded(descent.shares + ignorance**2 * (fixed.shares - descent.shares)))

    def _screen(self, scenarios: Scenarios) -> None:
        """A flow without control costs a tenth of one under curves, and ranks the scenarios much as that would."""
        free = np.nan_to_num(self._trials.without_control(scenarios), nan=1.0)
        rank = (-free[:, free.max(axis=0) > -_FAR_PU]).argsort(axis=0).argsort(axis=0).min(axis=1, initial=len(free))
        is_near = rank.argsort(kind="stable").argsort() < _SCREENED * _BREACHES
        scenarios.worst[:] = np.where(np.isnan(scenarios.worst), np.nan, np.where(is_near, -1e-6, -1.0))
        scenarios.readings[:] = self._readings
