"""`tune_curves`, and what it tells of its result."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sigp.errors import InputError, name_some, note, warn
from sigp.formats.curves import curves_frame
from sigp.grid.breaches import Tally, find_breaches
from sigp.grid.conditions import Conditions, as_theta
from sigp.grid.regulators import are_live
from sigp.loads.forecast import learn_forecast
from sigp.loads.scenarios import ConditionsPrior, learn_conditions
from sigp.opf.batch import Progress, Workers
from sigp.opf.harm import tolerated_at
from sigp.opf.opf import OPF
from sigp.opf.powerflow import power_flow, uncontrolled
from sigp.support.choices import Regulators
from sigp.support.lazy import pd
from sigp.tuning.design import Design, Goal, design_curves
from sigp.tuning.ranges import P1
from sigp.tuning.renewal import Renewing
from sigp.tuning.trials import Trials

_HOLDS = (1, 240)
_NAMED = 3  # inverters that lose most
_AT_ONCE = 100  # scenarios whose whole flow is in memory
_OVERSHOOT = 1.2  # of the most curtailment: what the check's sampling may show of curves that keep to it


def tune_curves(
    opf: OPF,
    history: Conditions | Callable[[int, np.random.Generator], Conditions],
    risk: float = Goal.risk,
    *,
    shared: bool = False,
    max_curtailment: float | None = None,
    regulators: Regulators = "fixed",
    seed: int = 0,
    jobs: int = -1,
    progress: Progress | None = None,
) -> "pd.DataFrame":
    """Design each inverter's volt-var and volt-watt curves, for the OPF's objective within its limits.

    They are tuned on scenarios from a GP of the history, and checked on others. A note says what the check found, and
    so do the table's `attrs`: `over_limit_percent`, `curtailed_percent`, and by inverter `lost_percent`.
    Without curtailment, volt-watt is flat, and volt-var leaves room for the most sun that the scenarios have.

    Args:
        opf: The feeder and its limits.
        history: Conditions, best a DataFrame with their times. They may have gaps. Or, in the GP's place, a function
            that draws so many scenarios of your own with a random generator.
        risk: The share of instants at which any limit may be broken.
        shared: Give every inverter the same curves, in shares of its rating.
        max_curtailment: The most of its solar energy that any one inverter should lose, in percent. Limits come first.
        regulators: With "live", a circuit's own controls answer the curves in every scenario. They undo a lower
            voltage, so the curves then seek the least losses and curtailment, without raising the import.
        seed: The same one gives the same curves.
        jobs: The number of threads; -1 for all cores. It does not change the result.
        progress: Called with a stage's name, how much of it is done, and its size.

    Returns:
        A table as `read_curves` gives it.
    """
    goal, rng = Goal(risk, shared, max_curtailment), np.random.default_rng(seed)
    if not callable(history):
        opf = opf.taking(history)
    trials = Trials(opf.feeder, opf.limits, Workers(jobs).jobs, live=are_live(opf.feeder, regulators))
    draw = history if callable(history) else _learn_with_doubts(trials, history, risk, seed, progress).draw
    design = _tune(trials, lambda count: np.atleast_2d(as_theta(draw(count, rng), opf.feeder)), goal, progress)
    table, (solar_kw, lost_kw) = (
        curves_frame(trials.points(design.descent.shares), opf.feeder.inverters),
        _energy(design),
    )
    table.attrs = {
        "over_limit_percent": 100 * float(design.held_out.beyond.mean()),
        "curtailed_percent": float(_percent(lost_kw.sum(), solar_kw.sum())),
        "lost_percent": dict(zip(opf.feeder.inverters, _percent(lost_kw, solar_kw).tolist(), strict=True)),
    }
    return table


def learn_renewing(
    opf: OPF,
    history: Conditions,
    hold: float,
    goal: dict[str, Any],
    live: bool,
    seed: int,
    jobs: int,
    progress: Progress | None,
) -> tuple[Renewing, np.ndarray]:
    """What a model needs to renew curves, and the history with its gaps filled. `goal` has the fields of a `Goal`."""
    if not _HOLDS[0] <= hold <= _HOLDS[1]:
        raise InputError(f"The hold is in minutes, from {_HOLDS[0]} to {_HOLDS[1]}; not {hold:g}.")
    if not isinstance(getattr(history, "index", None), pd.DatetimeIndex):
        raise InputError(
            "To forecast, the history needs dates and times that read in one way, such as 2024-06-01 12:00."
        )
    wanted, trials, rng = Goal(**goal), Trials(opf.feeder, opf.limits, jobs, live=live), np.random.default_rng(seed)
    prior = _learn_with_doubts(trials, history, wanted.risk, seed, progress)
    fixed = _tune(trials, lambda count: prior.draw(count, rng), wanted, progress).descent
    return Renewing(learn_forecast(opf.feeder, prior, float(hold), seed, progress), fixed, wanted.risk), prior.theta


def _learn_with_doubts(
    trials: Trials, history: Conditions, risk: float, seed: int, progress: Progress | None
) -> ConditionsPrior:
    """The GP of the conditions, with a warning where the history cannot support the risk."""
    prior = learn_conditions(trials.feeder, history, seed, progress)
    for doubt in prior.doubts(risk):
        warn(doubt)
    if not trials.live:
        return prior
    from sigp.opf.live import live_flow

    return replace(prior, rows=live_flow(trials.feeder).run(prior.rows, uncontrolled(trials.feeder, prior.rows)))


def _tune(trials: Trials, draw: Callable[[int], np.ndarray], goal: Goal, progress: Progress | None) -> Design:
    """`design_curves`, with notes and warnings on its result."""
    design = design_curves(trials, draw, goal, progress or (lambda *_: None))
    _tell_of_limits(trials, design, goal)
    _tell_of_curtailment(trials, design, goal)
    return design


def _tell_of_limits(trials: Trials, design: Design, goal: Goal) -> None:
    feeder, (descent, scenarios, outcome) = trials.feeder, design
    share, harmful = scenarios.beyond.mean(), (scenarios.worst > 0).mean()
    checked = f"{100 * share:.2g} % of {len(scenarios):,} scenarios that tuning did not use"
    if share <= goal.risk:
        note(f"The curves break a limit in {checked}; the risk allows {100 * goal.risk:g} %.")
    else:
        tally, rows = Tally(feeder, trials.limits), np.flatnonzero(scenarios.beyond)
        for part in np.array_split(rows, len(rows) // _AT_ONCE + 1):
            theta = trials.with_inverters_off(scenarios.theta[part])
            flow = power_flow(feeder, outcome.theta[part], outcome.setpoints[part])
            tally.add(find_breaches(trials.limits, flow), tolerated_at(feeder, trials.limits, theta))
        warn(
            f"No curves were found that hold every limit at a risk of {100 * goal.risk:g} %. These are the best: they "
            f"break one in {checked}, and solar causes or worsens that in {100 * harmful:.2g} %. "
            + " ".join(tally.lines())
        )
    if (hunts := outcome.hunting.any(axis=0)).any():
        names = name_some([feeder.inverters[i] for i in np.flatnonzero(hunts)])
        warn(f"Real inverters would hunt on these curves in some scenarios: {names}. Give them a slower response.")
    if (descent.shares[:, P1] < 1).any():
        note(
            "The standard's curves alone cannot hold these limits, so some inverters have a limit on their active "
            "power too: p1_kw is under their rating."
        )


def _tell_of_curtailment(trials: Trials, design: Design, goal: Goal) -> None:
    solar_kw, lost_kw = _energy(design)
    lost, names = _percent(lost_kw, solar_kw), trials.feeder.inverters
    most = [f'"{names[i]}" {lost[i]:.2g} %' for i in np.argsort(-lost, kind="stable")[:_NAMED] if lost[i] >= 0.01]
    total = round(float(_percent(lost_kw.sum(), solar_kw.sum())), 2)
    whose = f" Those that lose most: {', '.join(most)}." * bool(most)
    note(f"They are expected to curtail {total:g} % of the solar energy.{whose}")
    if goal.max_curtailment is not None and (over := lost > _OVERSHOOT * goal.max_curtailment + 0.05).any():
        warn(
            f"To hold the limits, {name_some([names[i] for i in np.flatnonzero(over)])} would lose more than "
            f"{goal.max_curtailment:g} % of their solar energy: up to {lost.max():.2g} %."
        )


def _energy(design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Each inverter's mean solar and curtailment."""
    return design.outcome.solar_kw.mean(axis=0), design.outcome.curtailed_kw.mean(axis=0).clip(0)


def _percent(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return 100 * part / np.maximum(whole, 1e-12)
