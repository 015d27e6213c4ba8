"""From scenarios to curves that have passed a check on other scenarios."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sigp.errors import InfeasibleError, InputError
from sigp.opf.batch import Progress
from sigp.tuning.descent import MOST_PRICE, Descent, Schedule
from sigp.tuning.ranges import P1, Q1, Q4, V1, V4, VW1, VW2, Ranges
from sigp.tuning.trials import Outcome, Scenarios, Trials

LEAST_RISK = 0.001

_AFRESH, _AGAIN = Schedule(300, (0.1, 0.004), (3e-3, 3e-4)), Schedule(100, (0.035, 0.004), (8e-4, 3e-4))
_FAIRLY = Schedule(600, (0.07, 0.003), (3e-3, 3e-4), averaged=80)  # a price for each inverter takes longer to settle
_MOST_CHECKS = 5
_BREACHES, _ENTRIES = (30, 150), 6000  # that a check would see at the risk: the fewer, the more entries theta has
_CONFIDENCE, _AIM = 1.28, 2.7  # of their standard deviations under that: what passes, for 90 %, and what tuning aims at
_STEEPEST, _LOOP_GAIN = 100.0, 12.0  # inverters that sample as `settling` has it start to hunt at a gain of 22
_NEARLY = 1.5  # of the risk: after a first check within this, its scenarios alone are help enough
_MOST_MARGIN = 0.004


@dataclass(frozen=True)
class Goal:
    """What the user asks of the curves. See `tune_curves`."""

    risk: float = 0.01
    shared: bool = False
    max_curtailment: float | None = None

    def __post_init__(self) -> None:
        if not LEAST_RISK <= self.risk <= 0.5:
            raise InputError(
                f"The risk is a share of instants, from {LEAST_RISK} to 0.5; not {self.risk}. 1 % is 0.01."
            )
        if self.max_curtailment is not None and not 0 <= self.max_curtailment <= 100:
            raise InputError(f"The most curtailment is in percent, from 0 to 100; not {self.max_curtailment}.")


class Design(NamedTuple):
    """Curves, with the scenarios of their last check, which tuning did not use, and their outcome there."""

    descent: Descent
    held_out: Scenarios
    outcome: Outcome


def design_curves(trials: Trials, draw: Callable[[int], np.ndarray], goal: Goal, progress: Progress) -> Design:
    """Tune and check, and go on with more care until a check passes. `draw` gives so many new scenarios."""
    breaches = np.clip(_ENTRIES / len(trials.feeder.theta_names), *_BREACHES)
    count, aim = max(round(breaches / goal.risk), 600), goal.risk * (1 - _AIM / np.sqrt(breaches))
    scenarios = trials.pose(draw(count))
    if np.isnan(scenarios.worst).mean() > 0.5:
        raise InfeasibleError(
            "Most scenarios have no power flow: the load is past what the feeder can carry. Check the history's units."
        )
    descent, afresh = _begin(trials, scenarios, goal, aim), _AFRESH if goal.max_curtailment is None else _FAIRLY
    schedule, designs = afresh, []
    for attempt in range(_MOST_CHECKS):
        stage = f"Tuning the curves{f', round {attempt + 1}' * (attempt > 0)}"
        for step, _ in enumerate(descent.run(trials, scenarios, schedule), 1):
            progress(stage, step, schedule.steps)
        held_out = trials.pose(draw(count))
        held_out.readings[:] = np.nanmedian(scenarios.readings, axis=0)
        outcome = trials.judge(descent.shares, held_out, np.arange(count), partial(progress, "Checking them"))
        capped = descent.ranges.highest_cap is not None or not trials.limits.curtailment
        settles, holds = not outcome.hunting.any(), passes(held_out.worst, goal.risk)
        stuck = descent.price >= MOST_PRICE or (held_out.worst > 0).mean() > 3 * goal.risk + 0.02
        designs.append(Design(replace(descent), held_out, outcome))
        if (settles and (holds or (stuck and capped and attempt))) or attempt == _MOST_CHECKS - 1:
            break
        schedule = _AGAIN
        if not settles:
            descent.flatten(outcome.hunting.sum(axis=0))
        if stuck and not capped:
            descent.allow_caps(trials.sunniest(scenarios, descent.aim))
            schedule, descent.price = afresh, Descent.price
        elif not holds and (attempt or (held_out.worst > 0).mean() > _NEARLY * goal.risk):
            short = np.quantile(held_out.worst[~np.isnan(held_out.worst)].clip(-1, 1), 1 - descent.aim)
            descent.margin = float(np.clip(descent.margin + short / 2, descent.margin, _MOST_MARGIN))
        scenarios += held_out
    if settles and holds:
        return designs[-1]
    return min(designs, key=lambda it: (it.outcome.hunting.any(), np.count_nonzero(it.held_out.worst > 0)))


def passes(worst: np.ndarray, risk: float) -> bool:
    """Whether these excesses show that the risk is held."""
    allowed = risk * np.count_nonzero(~np.isnan(worst))
    return bool(np.count_nonzero(worst > 0) <= allowed - _CONFIDENCE * np.sqrt(allowed * (1 - risk)))


def _begin(trials: Trials, scenarios: Scenarios, goal: Goal, aim: float) -> Descent:
    """From the standard's curves, moved to each inverter's own limits, so that scenarios reach every slope."""
    feeder, limits = trials.feeder, trials.limits
    sensitivity = trials.sensitivity(scenarios.theta[np.nanargmax(scenarios.worst)])
    steepest = _LOOP_GAIN / np.maximum(sensitivity, _LOOP_GAIN / _STEEPEST)
    ranges = Ranges.of(feeder.supply.capability, steepest, shared=goal.shared)
    if not limits.curtailment:
        sun = np.minimum(trials.sunniest(scenarios, 0.0), feeder.supply.capability.top / feeder.rating_kva)
        ranges = ranges.leaving_room(sun.max(keepdims=True) if goal.shared else sun)
    lows, highs = limits.band(feeder)
    low = np.array([lows[list(it)].max(initial=0.0) or limits.v_min for it in feeder.terminals])
    high = np.array([highs[list(it)].min(initial=np.inf) for it in feeder.terminals])
    high = np.where(high < np.inf, high, limits.v_max)
    if goal.shared:
        low, high = np.median(low, keepdims=True), np.median(high, keepdims=True)
    ramp, shares = np.minimum(0.04, (high - low) / 2), np.zeros(ranges.box.shape[1:])
    shares[:, V1 : V4 + 1] = np.column_stack([low, low + ramp, high - ramp, high])
    shares[:, [Q1, Q4, P1]], shares[:, [VW1, VW2]] = (0.44, -0.44, 1.0), high[:, None] + (-0.012, 0.002)
    most_lost = 1.0 if goal.max_curtailment is None else goal.max_curtailment / 100
    shares = ranges.rounded(shares)
    descent = Descent(ranges, shares, shares[:, VW1].copy(), aim, most_lost, np.zeros(len(feeder.inverters)))
    thermal = ~trials.is_voltage
    if thermal.any() and (trials.without_control(scenarios)[:, thermal] > 0).any(axis=1).mean() > aim:
        descent.allow_caps(trials.sunniest(scenarios, descent.aim))
    return descent
