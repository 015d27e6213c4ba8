"""The measures by which setpoints are judged."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sigp.grid.breaches import by_kind, find_breaches, tolerated
from sigp.grid.curves import Curves
from sigp.grid.limits import Limits
from sigp.grid.results import PowerFlow

TOLERANCE = 1e-6  # a voltage in pu, or a current over its limit, counts as a violation past this
PLANT_TOLERANCE = 1e-5  # in OpenDSS, whose own power flow is no more exact on a stiff circuit
MATERIAL = 1e-4  # the same, for a breach that matters in practice

Figures = dict[str, float | None]


@dataclass(frozen=True)
class Run:
    """One strategy's setpoints over the instants, their power flow, the seconds that some took, and any statuses.

    `theta` has the taps of the power flow, and `harmless` is `breaches.tolerated` at those.
    """

    theta: np.ndarray
    setpoints: np.ndarray
    flow: PowerFlow
    seconds: np.ndarray
    statuses: np.ndarray
    harmless: np.ndarray


@dataclass(frozen=True)
class CurveRun(Run):
    """One under curves: the table in force at each instant, and there each inverter's reading and whether it hunts."""

    curves: Curves
    tables: np.ndarray
    readings: np.ndarray
    hunting: np.ndarray


def relative_error(predicted: np.ndarray, optimal: np.ndarray) -> float:
    """The sum of absolute errors over the sum of absolute optimal values, in percent; NaN if that is zero."""
    total = abs(optimal).sum()
    return float(100 * abs(predicted - optimal).sum() / total) if total > 0 else np.nan


def cost_kw(run: Run, limits: Limits) -> np.ndarray:
    """The objective at each instant, but for a part that all strategies share."""
    if limits.minimize == "import":
        return run.flow.import_kw.copy()
    return run.flow.loss_kw - np.hsplit(run.setpoints, 2)[0].sum(axis=1)


def judge(run: Run, optimum: Run, free: Run, infeasible: np.ndarray, limits: Limits, tolerance: float) -> Figures:
    """A strategy's figures over the instants at which the optimum has a power flow. None where one is undefined.

    At an infeasible instant, only harm is a violation. Without curtailment, that counts from `free`, the run without
    control.
    """
    judged = optimum.flow.converged
    answered = judged & run.flow.converged
    (p, q), (best_p, best_q) = (np.hsplit(it.setpoints[answered], 2) for it in (run, optimum))
    breaches = find_breaches(limits, run.flow, tolerance)
    breaches[infeasible] -= (run.harmless if limits.curtailment else tolerated(limits, free.flow))[infeasible]
    low, high, overload, export = (it.max(axis=1, initial=0.0) for it in by_kind(run.flow.feeder, breaches))
    lossy = answered & (optimum.flow.loss_kw > 0)
    above = cost_kw(run, limits) - cost_kw(optimum, limits)
    gap, extra = 100 * above[lossy] / optimum.flow.loss_kw[lossy], above[answered].sum()
    figures = {
        "reactive_error_percent": relative_error(q, best_q),
        "active_error_percent": relative_error(p, best_p),
        "mean_gap_percent": _or_nan(np.mean, gap),
        "extra_import_percent": 100 * extra / total if (total := optimum.flow.loss_kw[answered].sum()) > 0 else np.nan,
        "max_gap_percent": _or_nan(np.max, gap),
        "violating_percent": 100 * _or_nan(np.mean, (low + high + overload + export)[judged] != 0),
        "max_violation_pu": _or_nan(np.max, np.maximum(low, high)[answered]),
        "max_overload_percent": _or_nan(np.max, overload[answered]),
        "median_latency_us": 1e6 * _or_nan(np.median, run.seconds),
        "p99_latency_us": 1e6 * _or_nan(lambda it: np.quantile(it, 0.99), run.seconds),
    }
    return finite(figures | _shares_of_instants(run, limits))


def _shares_of_instants(run: Run, limits: Limits) -> dict[str, float]:
    """An instant without a power flow is over a limit; by solar, if it has one with all inverters off."""
    breaches = find_breaches(limits, run.flow, MATERIAL)
    breaches[np.isnan(breaches)] = np.inf
    found = {"over_limit_percent": breaches > 0, "over_by_solar_percent": breaches > run.harmless}
    if isinstance(run, CurveRun):
        found["hunting_percent"] = run.hunting
    return {name: 100 * it.any(axis=1).mean() for name, it in found.items()}


def coverage(mean: np.ndarray, std: np.ndarray, optimal: np.ndarray) -> Figures:
    """How well the 95 % intervals hold the optimal values."""
    error = abs(mean - optimal)
    return finite(
        {
            "coverage_percent": 100 * _or_nan(np.mean, error <= 1.96 * std),
            "mean_std_kvar": _or_nan(np.mean, std),
            "mean_absolute_error_kvar": _or_nan(np.mean, error),
        }
    )


def finite(figures: dict[str, float]) -> Figures:
    """JSON has no NaN."""
    return {name: float(value) if np.isfinite(value) else None for name, value in figures.items()}


def _or_nan(summary: Callable[[np.ndarray], Any], values: np.ndarray) -> float:
    return float(summary(values)) if values.size else np.nan
