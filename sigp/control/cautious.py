"""Setpoints for conditions that are only estimated: the optimum at the estimate, with margins on every limit."""

from functools import lru_cache, partial

import numpy as np

from sigp.control.decision import Decision, explained_later
from sigp.control.estimate import Estimate
from sigp.control.loop import Loop, Task
from sigp.errors import name_some
from sigp.grid.breaches import MET_PU, find_breaches
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits, Margins
from sigp.loads.calibration import width_at
from sigp.loads.observer import Observer
from sigp.loads.posterior import Posterior
from sigp.loads.sensing import Sensing
from sigp.loads.slopes import LARGEST_LOADING_MARGIN, as_margins
from sigp.loads.telemetry import Readings
from sigp.opf.harm import explain_setpoints
from sigp.opf.physics import Physics
from sigp.opf.powerflow import power_flow
from sigp.solver.search import SOLVED
from sigp.solver.stepping import FIGURES
from sigp.surrogate.model import Model

_AT_RISK = "No setpoints keep the margins that this risk needs. These do no harm at the estimate."
_UNREAD = "The margins do not cover {}, which is not read. Its last value stands."
_UNSETTLED = (
    "The search with margins did not settle. These setpoints are the optimum at the estimate, with no margins, and as "
    "if inverters that do not report gave nothing."
)


class Cautious:
    """What `Controller.observe` does."""

    def __init__(self, model: Model, sensing: Sensing, physics: Physics, risk: float) -> None:
        self._width, self._figures = width_at(sensing.widths, risk), np.empty(FIGURES)
        self._observer = Observer(model.feeder, physics, sensing)
        self._tightened: tuple[object, object, object, float] = None, None, None, 0.0
        self._margins_fit = True
        spread = dict(zip(model.feeder.theta_names, np.ptp(model.theta, axis=0).tolist(), strict=True))
        self._moving = [it for it in model.feeder.extra_conditions if spread[it] > 0]

    def serve(self, model: Model, task: Task) -> None:
        """Take up a task, before the first instant and at any change. What the readings have shown is kept."""
        self._model, self._task, self._idle = model, task, ~task.in_service
        self._loop = lru_cache(4)(self._new_loop)
        self._loop(np.zeros_like(self._idle).tobytes())

    def _new_loop(self, silent: bytes) -> Loop:
        return Loop(self._task._replace(in_service=self._task.in_service & ~np.frombuffer(silent, dtype=bool)))

    def _margins(self, posterior: Posterior) -> Margins:
        feeder, weakness = self._model.feeder, self._observer.weakness
        margins = as_margins(feeder, self._width * posterior.watched_std)
        if not weakness.share:
            return margins
        (low, high), part = self._model.limits.band(feeder), weakness.share / (1 + weakness.share)
        return margins._replace(
            above_low_pu=margins.above_low_pu + part * (weakness.idle_pu - low).clip(0, 1),
            below_high_pu=margins.below_high_pu + part * (high - weakness.idle_pu).clip(0, 1),
        )

    def observe(self, readings: Readings) -> Decision:
        theta, held, silent, left_out, state, posterior = self._observer.observe(readings, self._idle)
        loop, figures, setpoints = self._loop(silent.tobytes()), self._figures, np.empty(2 * len(silent))
        weakness = self._observer.weakness
        share, idle_pu, last = weakness.share, weakness.idle_pu, self._tightened
        if loop is not last[0] or posterior is not last[1] or idle_pu is not last[2] or share != last[3]:
            loop.solver.tighten(margins := self._margins(posterior))
            self._margins_fit = bool(margins.loading.max() < LARGEST_LOADING_MARGIN)
            self._tightened = loop, posterior, idle_pu, share
        if held is not None:
            loop.solver.hold(held)
        if not (settled := loop.solver.run(theta, setpoints, figures, False)):
            loop.fallback.decide(theta, setpoints, figures)
        verdict, corrections, _, import_kw, loss_kw, low, high = figures.tolist()
        output = setpoints.copy() if held is None else setpoints + held
        estimate = Estimate(theta, left_out, share, idle_pu, output, self._model, state, posterior)
        if held is not None:
            setpoints[np.tile(silent, 2)] = np.nan
        summary = setpoints, int(corrections), np.nan, import_kw, loss_kw, low, high
        if settled and verdict <= SOLVED and self._margins_fit:
            if left_out and (unread := [it for it in self._moving if it in left_out]):
                return Decision("at_risk", *summary, _UNREAD.format(name_some(unread)), estimate)
            return Decision("estimated", *summary, "", estimate)
        if not settled:
            return Decision("at_risk", *summary, _UNSETTLED, estimate)
        explain = partial(_explain, self._model.feeder, self._model.limits, theta.copy(), output)
        return explained_later(("at_risk", *summary, _AT_RISK, estimate), explain)


def _explain(feeder: Grid, limits: Limits, theta: np.ndarray, setpoints: np.ndarray) -> str:
    """Only the margins may be missed, or the limits themselves."""
    if not find_breaches(limits, power_flow(feeder, theta, setpoints), MET_PU).any():
        return _AT_RISK
    return f"{_AT_RISK} At the estimate, and with no margins: {explain_setpoints(feeder, limits, theta, setpoints)}"
