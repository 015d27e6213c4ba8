"""A model and its controller beside the exact OPF and the usual alternatives."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sigp.control.controller import Controller
from sigp.control.decision import GAP, RISK
from sigp.errors import InputError
from sigp.formats.breach_table import write_breaches
from sigp.formats.series.instants import Instants
from sigp.formats.series.plausibility import checked
from sigp.formats.tables.cells import text
from sigp.grid.breaches import Tally, find_breaches
from sigp.grid.conditions import Conditions, as_theta
from sigp.opf.batch import STATUSES, Progress, Workers, solve_many
from sigp.opf.harm import Causes, tolerated_at
from sigp.opf.linearized import LinearizedOPF
from sigp.opf.opf import OPF
from sigp.opf.powerflow import power_flow, uncontrolled, volt_var
from sigp.report.closed_loop import ClosedLoop
from sigp.report.counting import Counting, count_time
from sigp.report.energy import compared, outcomes, totals
from sigp.report.metrics import PLANT_TOLERANCE, TOLERANCE, Run, coverage, judge
from sigp.report.page import render_page
from sigp.report.plots import STRATEGIES, Traces
from sigp.report.remarks import Remarks
from sigp.report.strategies import Probe, Strategy, run_on_model, run_on_plant
from sigp.report.timing import time_bare_solver, timed
from sigp.support.storage import PathLike, replacing
from sigp.surrogate.model import Model, are_uncertain
from sigp.surrogate.selection import even_rows

_TIMED_SOLVES = 20


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `sigp.evaluate` found.

    Attributes:
        metrics: The contents of metrics.json, described in docs/commands.md.
    """

    metrics: dict[str, Any]
    _traces: Traces
    _broken: dict[str, Tally] = field(default_factory=dict)

    def save(self, folder: PathLike) -> None:
        """Write report.html, metrics.json and broken-limits.csv."""
        texts = {
            "report.html": render_page(self.metrics, self._traces),
            "metrics.json": json.dumps(self.metrics, indent=2),
        }
        for name, content in texts.items():
            with replacing(Path(folder, name)) as scratch:
                scratch.write_text(content + "\n", encoding="utf-8")
        write_breaches(Path(folder, "broken-limits.csv"), self._broken)


def evaluate(
    model: Model,
    conditions: Conditions,
    *,
    gap: float = GAP,
    risk: float = RISK,
    title: str = "",
    step_minutes: float | None = None,
    plant: PathLike | None = None,
    workers: Workers | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Run every strategy on every instant, and judge each by the AC power flow against the exact OPF.

    Args:
        model: A trained model.
        conditions: Shape (S, M); best, instants that it was not trained on. A DataFrame's index labels the plots.
        gap: As for `Controller`.
        risk: Likewise. A model with sensors is run in closed loop, and sees only those, with their noise.
        title: What the report calls the conditions.
        step_minutes: How long each instant lasts. Default: until the next, by a DataFrame's index; or else 1.
        plant: An OpenDSS script of the model's circuit. Every strategy is then judged in OpenDSS, with the script's
            regulators live.
        workers: Where to solve the exact OPFs.
        progress: As for `train`.
    """
    theta, remarks = np.atleast_2d(as_theta(conditions, model.feeder)), Remarks()
    if not len(theta):
        raise InputError("There are no instants to evaluate.")
    time = conditions.index if isinstance(conditions, pd.DataFrame) else pd.RangeIndex(len(theta))
    with remarks.listening():
        labels = [text(it) for it in time]
        list(checked([Instants(labels, theta.copy())], "The conditions", model.feeder, lenient=True, live=False))
        counting = count_time(labels, step_minutes)
    return evaluate_rows(
        model, theta, time, counting, remarks,
        gap=gap, risk=risk, title=title, plant=plant, workers=workers or Workers(), progress=progress,
    )  # fmt: skip


def evaluate_rows(
    model: Model,
    theta: np.ndarray,
    time: pd.Index,
    counting: Counting,
    remarks: Remarks,
    *,
    gap: float,
    risk: float,
    title: str,
    plant: PathLike | None,
    workers: Workers,
    progress: Progress | None,
) -> Evaluation:
    """`evaluate`, for conditions that are checked already. The report repeats `remarks`, and any that come up here."""
    feeder, count = model.feeder, len(model.feeder.inverters)
    with remarks.listening():
        opf = OPF.within(feeder, model.limits)
        runs = _run_strategies(model, opf, theta, gap, plant, workers, progress)
        if model.sensing:
            runs["full_knowledge"], harmless = runs["controller"], runs["controller"].harmless
            for name, it in (("controller", risk), ("no_margins", 0.5)):
                runs[name] = ClosedLoop(Controller(model, gap=gap, risk=it)).run(theta, time, plant, harmless)
    optimum = runs["exact"]
    mean, std = model.predict(optimum.theta, return_std=True)
    band = std if plant is None else model.predict(runs["model"].theta, return_std=True)[1]
    judged, tolerance = optimum.flow.converged, TOLERANCE if plant is None else PLANT_TOLERANCE
    some = theta[even_rows(len(theta), _TIMED_SOLVES)]
    reactive = slice(count, 2 * count)
    statuses = Counter(runs["controller"].statuses.tolist())
    known = ("certified", *["verified"] * feeder.has_phases, "solved", "infeasible")
    trained_on = {row.tobytes() for row in model.theta}
    informed = runs.get("full_knowledge", runs["controller"])
    infeasible, unmet = optimum.statuses == "infeasible", informed.statuses == "infeasible"
    excused = infeasible if plant is None else infeasible | unmet  # on a plant, each meets other taps
    found, minutes = outcomes(runs, model.limits, tolerance), counting.minutes
    causes = Causes(feeder, model.limits)
    cost_kw = causes.add(informed.theta[unmet], informed.setpoints[unmet])
    broken = {
        name: Tally(feeder, model.limits).add(
            find_breaches(model.limits, runs[name].flow, tolerance), runs[name].harmless
        )
        for name in ("no_control", "controller")
    }
    metrics = {
        "title": title,
        "model": {"method": model.method, "samples": len(model.theta), "buses": len(feeder.bus), "inverters": count},
        "phases": feeder.has_phases,
        "plant": None if plant is None else Path(plant).name,
        "limits": {"v_min_pu": model.limits.v_min, "v_max_pu": model.limits.v_max, "gap_percent": gap},
        "instants": len(theta),
        "infeasible_instants": int(infeasible.sum()),
        "infeasible_causes": causes.lines(),
        "curtailed_for_broken_limits_kwh": float(minutes[unmet] / 60 @ cost_kw),
        "training_instants": sum(row.tobytes() in trained_on for row in theta),
        "uncertain_instants": int(are_uncertain(model, runs["model"].theta, band).sum()),
        "statuses": {status: statuses[status] for status in ("estimated", "at_risk") * bool(model.sensing) or known},
        "sensors": model.sensors if model.sensing else None,
        "risk": risk if model.sensing else None,
        "intervals": coverage(*(it[judged, reactive] for it in (mean, std, optimum.setpoints))),
        "bare_solver_latency_us": 1e6 * float(np.median(time_bare_solver(opf, some))),
        "warnings": remarks.warnings,
        "notes": remarks.notes,
        **_time_and_solar(counting, compared(found), found["no_control"].p_kw, feeder.inverters),
        "broken_limits": {name: it.lines() for name, it in broken.items()},
        "strategies": {
            name: judge(it, optimum, excused, model.limits, tolerance) | totals(name, found, minutes, feeder.inverters)
            for name, it in runs.items()
        },
    }
    return Evaluation(metrics, Traces(feeder, model.limits, time, runs, band[:, reactive], tolerance), broken)


def _time_and_solar(
    counting: Counting, summed: np.ndarray, solar_kw: np.ndarray, inverters: tuple[str, ...]
) -> dict[str, Any]:
    minutes = counting.minutes
    solar_kwh = minutes[summed] / 60 @ solar_kw[summed]
    return {
        "time": {
            "minutes": float(minutes.sum()),
            "energy_minutes": float(minutes[summed].sum()),
            "basis": counting.basis,
            "assumed": counting.assumed,
        },
        "solar_kwh": float(solar_kwh.sum()),
        "solar_kwh_by_inverter": dict(zip(inverters, solar_kwh.tolist(), strict=True)),
    }


def _run_strategies(
    model: Model,
    opf: OPF,
    theta: np.ndarray,
    gap: float,
    plant: PathLike | None,
    workers: Workers,
    progress: Progress | None,
) -> dict[str, Run]:
    feeder, controller, linearized = model.feeder, Controller(model, gap=gap, prepare_solver=True), LinearizedOPF(opf)
    harmless = tolerated_at(feeder, model.limits, theta)

    def each(name: str) -> Iterator[np.ndarray]:
        for done, row in enumerate(theta, 1):
            yield row
            if progress is not None:
                progress(STRATEGIES[name].label, done, len(theta))

    def control(row: np.ndarray) -> tuple[np.ndarray, str]:
        decision = controller.step(row)
        return decision.setpoints, decision.status

    def solve(row: np.ndarray) -> tuple[np.ndarray, str]:
        solution = opf.solve(row, jacobian=False)
        return (solution.relaxed or solution).setpoints, solution.status

    def at_once(setpoints: np.ndarray, seconds: Any = (), statuses: Any = ()) -> Run:
        flow = power_flow(feeder, theta, setpoints)
        return Run(theta, setpoints, flow, np.array(seconds), np.array(statuses), harmless)

    strategies: dict[str, Strategy] = {
        "controller": control,
        "model": lambda row: (model.predict(row)[: len(feeder.setpoint_names)], ""),
        "linearized": lambda row: (linearized.solve(row), ""),
        "volt_var": lambda row: (volt_var(feeder, row), ""),
        "no_control": lambda row: (uncontrolled(feeder, row), ""),
        "exact": solve,
    }
    if plant is not None:
        runs = {
            name: run_on_plant(plant, feeder, model.limits, partial(_blind, it), each(name))
            for name, it in strategies.items()
        }
        return runs | {name: replace(runs[name], seconds=np.array([])) for name in ("volt_var", "no_control")}
    runs = {
        name: run_on_model(feeder, strategies[name], each(name), harmless)
        for name in ("controller", "model", "linearized")
    }
    exact = solve_many(opf, theta, feeder.setpoint_names, jacobian=False, workers=workers, progress=progress)
    seconds = timed(strategies["exact"], theta[even_rows(len(theta), _TIMED_SOLVES)])[1]
    runs |= {"volt_var": at_once(volt_var(feeder, theta)), "no_control": at_once(uncontrolled(feeder, theta))}
    return runs | {"exact": at_once(exact.values, seconds, STATUSES[exact.status])}


def _blind(strategy: Strategy, probe: Probe) -> Strategy:
    """One that is told the conditions, and so needs no probe."""
    return strategy
