"""The controller, late setpoints, curves and a model beside the exact OPF and the usual alternatives."""

import json
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sigp.control.controller import Controller
from sigp.control.decision import GAP, MOST_MOVES, RISK
from sigp.control.regulators import check_regulators
from sigp.curves.following import describe_hunting
from sigp.errors import InputError, note, warn
from sigp.formats.breach_table import write_breaches
from sigp.formats.curves import CurveSource, as_curves, tables_at
from sigp.formats.series.instants import Instants
from sigp.formats.series.plausibility import checked
from sigp.formats.tables.cells import text
from sigp.formats.tables.times import elapsed
from sigp.grid.breaches import Tally, find_breaches
from sigp.grid.circuit import Circuit
from sigp.grid.conditions import Conditions, as_theta
from sigp.grid.curves import STANDARDS, Curves, on_ratings
from sigp.grid.grid import Grid
from sigp.grid.regulators import review_regulators
from sigp.opf.batch import Progress, Workers
from sigp.opf.harm import Causes
from sigp.opf.opf import OPF
from sigp.report.closed_loop import ClosedLoop
from sigp.report.counting import Counting, count_time
from sigp.report.delay import find_delay
from sigp.report.energy import compared, moves, outcomes, totals
from sigp.report.lost_solar import write_lost_solar
from sigp.report.metrics import PLANT_TOLERANCE, TOLERANCE, CurveRun, Run, coverage, judge
from sigp.report.page import render_page
from sigp.report.plants import plant_for
from sigp.report.plots import Traces
from sigp.report.remarks import Remarks
from sigp.report.renewal_loop import Course, RenewalLoop, Renewed
from sigp.report.running import Rows, Study, run_strategies
from sigp.report.timing import some_of, time_bare_solver
from sigp.support.choices import Regulators
from sigp.support.memory import require_memory
from sigp.support.storage import PathLike, replacing
from sigp.surrogate.model import Model, are_uncertain

_LEAST_RUNS = 5  # each keeps its power flows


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
        """Write report.html, metrics.json, broken-limits.csv and lost-solar.csv."""
        texts = {
            "report.html": render_page(self.metrics, self._traces),
            "metrics.json": json.dumps(self.metrics, indent=2),
        }
        for name, content in texts.items():
            with replacing(Path(folder, name)) as scratch:
                scratch.write_text(content + "\n", encoding="utf-8")
        write_breaches(Path(folder, "broken-limits.csv"), self._broken)
        write_lost_solar(Path(folder, "lost-solar.csv"), self.metrics)


def evaluate(
    model: Model | OPF | Grid,
    conditions: Conditions,
    *,
    gap: float = GAP,
    risk: float | None = None,
    title: str = "",
    curves: CurveSource | None = None,
    delay: float | None = None,
    step_minutes: float | None = None,
    plant: PathLike | None = None,
    regulators: Regulators | None = None,
    max_moves: int | None = None,
    workers: Workers | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Run every strategy on every instant, and judge each by the AC power flow against the exact OPF.

    Args:
        model: A trained model; or an OPF, or a feeder within the default limits, which need no training.
            A model with `hold` renews curves through the conditions, which then need times. Those lead the report.
        conditions: Shape (S, M); best, instants that it was not trained on. A DataFrame's index labels the plots.
        gap: As for `Controller`.
        risk: Likewise. A model with sensors is run in closed loop, and sees only those, with their noise.
            Curves may break a limit at this share of the instants. Default: that of a model with `hold`, or 0.01.
        title: What the report calls the conditions.
        curves: What inverters could follow instead: anything that `read_curves` takes. They then lead the report,
            beside IEEE 1547's defaults.
        delay: After how many minutes the setpoints of the strategy `late` act. Default: at the next row.
        step_minutes: How long each instant lasts. Default: until the next, by a DataFrame's index; or else 1.
        plant: An OpenDSS script of the model's circuit. Every strategy is then judged in OpenDSS, with the script's
            regulators live.
        regulators: As for `Controller`. With "live", a circuit's controls answer every strategy, row after row. With
            "set", all but the controller. The exact OPF then has the controller's taps. Default: a model's, or "fixed".
        max_moves: As for `Controller`.
        workers: Where to solve the exact OPFs.
        progress: As for `train`.
    """
    check_curves(model, curves)
    regulators = regulators_of(model, regulators, max_moves)
    model = OPF(model) if isinstance(model, Grid) else model
    model = model.taking(conditions) if isinstance(model, OPF) else model
    theta, remarks = np.atleast_2d(as_theta(conditions, model.feeder)), Remarks()
    if not len(theta):
        raise InputError("There are no instants to evaluate.")
    time = conditions.index if isinstance(conditions, pd.DataFrame) else pd.RangeIndex(len(theta))
    with remarks.listening():
        labels = [text(it) for it in time]
        list(checked([Instants(labels, theta.copy())], "The conditions", model.feeder, lenient=True, live=False))
        counting = count_time(labels, step_minutes)
        points = None if curves is None else as_curves(curves, model.feeder)
    made, minutes = find_delay(labels, step_minutes, delay)
    course = Course(labels, theta, np.arange(len(theta)))
    rows = Rows(theta, np.where(made[:, None] < 0, np.nan, theta[made]), labels, time, counting, minutes, course)
    study = Study(gap, plant, regulators, max_moves, workers or Workers(), progress)
    return evaluate_rows(model, rows, remarks, study, curves=points, risk=risk, title=title)


def regulators_of(problem: Model | OPF | Grid, asked: Regulators | None, max_moves: int | None) -> Regulators:
    """Those that were asked for, or else a model's own."""
    model = problem if isinstance(problem, Model) else None
    regulators = asked or (model.regulators if model else "fixed")
    check_regulators(problem if isinstance(problem, Grid) else problem.feeder, regulators, max_moves)
    if regulators == "set" and model and model.sensing:
        raise InputError("From sensors, the controller cannot choose the taps. Give the feeder in place of the model.")
    return regulators


def check_curves(problem: Model | OPF | Grid, curves: CurveSource | None) -> None:
    """Refuse other curves for a model that makes its own."""
    if curves is not None and isinstance(problem, Model) and problem.hold:
        raise InputError(
            "This model renews its own curves, so --curves does not apply. "
            "To judge other curves, give the feeder in place of the model."
        )


def evaluate_rows(
    problem: Model | OPF,
    rows: Rows,
    remarks: Remarks,
    study: Study,
    *,
    curves: Curves | None,
    risk: float | None,
    title: str,
) -> Evaluation:
    """`evaluate`, for conditions that are checked already. The report repeats `remarks`, and any that come up here."""
    feeder, limits, model = problem.feeder, problem.limits, problem if isinstance(problem, Model) else None
    theta, counting, sensing = rows.theta, rows.counting, bool(model and model.sensing)
    renewing = model.renewing if model else None
    risk = (renewing.risk if renewing else RISK) if risk is None else risk
    if (curves is not None or renewing) and not 0 < risk <= 0.5:
        raise InputError(f"The risk is a share above 0 and at most 0.5, such as 0.01 for 1 %; not {risk}.")
    numbers = _LEAST_RUNS * len(theta) * (len(feeder.voltage_names) + 4 * len(feeder.branches))
    require_memory(numbers, f"Judging {len(theta):,} instants", "Take fewer, by --instants.")
    gap, plant, regulators, max_moves, workers, progress = study
    opener = plant_for(feeder, plant, regulators)
    with remarks.listening():
        _tell_of_regulators(feeder, model, rows, study)
    renewed = (
        RenewalLoop(model, rows.course, opener, workers.jobs).run(remarks, progress) if model and renewing else None
    )
    with remarks.listening():
        if renewing and risk != renewing.risk:
            note(f"The curves are renewed for the model's risk of {renewing.risk:g}, and only judged by {risk:g}.")
        opf, followed = OPF.within(feeder, limits), _to_follow(curves, renewed, feeder, rows.labels)
        runs = run_strategies(model, opf, rows, followed, study)
        if isinstance(run := runs.get("curves"), CurveRun) and (hunting := run.hunting).any():
            warn(describe_hunting(feeder.inverters, hunting.sum(axis=0), hunting.any(axis=1).sum(), len(theta)))
        if sensing:
            runs["full_knowledge"], harmless = runs["controller"], runs["controller"].harmless
            for name, it in (("controller", risk), ("no_margins", 0.5)):
                controller = Controller(problem, gap=gap, risk=it)
                runs[name] = ClosedLoop(controller).run(theta, rows.time, opener, harmless)
    optimum = runs["exact"]
    tolerance = TOLERANCE if plant is None else PLANT_TOLERANCE
    of_model, q_std = _judge_model(model, runs, on_plant=opener is not None)
    statuses = Counter(runs["controller"].statuses.tolist())
    known = ("certified", *["verified"] * feeder.has_phases, "solved", "infeasible")
    informed = runs.get("full_knowledge", runs["controller"])
    infeasible, unmet = optimum.statuses == "infeasible", informed.statuses == "infeasible"
    excused = infeasible if opener is None else infeasible | unmet  # on a plant, each meets other taps
    found, minutes = outcomes(runs, limits, tolerance), counting.minutes
    causes = Causes(feeder, limits)
    cost_kw = causes.add(informed.theta[unmet], informed.setpoints[unmet])
    broken: dict[str, Tally] = {
        name: Tally(feeder, limits).add(find_breaches(limits, runs[name].flow, tolerance), runs[name].harmless)
        for name in ("no_control", "controller", "curves")
        if name in runs
    }
    metrics = {
        "title": title,
        **of_model,
        "delay_minutes": rows.delay_minutes,
        "phases": feeder.has_phases,
        "plant": None if plant is None else Path(plant).name,
        "regulators": regulators,
        "max_moves": (MOST_MOVES if max_moves is None else max_moves) if regulators == "set" else None,
        "limits": {"v_min_pu": limits.v_min, "v_max_pu": limits.v_max, "gap_percent": gap},
        "minimize": limits.minimize,
        "curtailment": limits.curtailment,
        "instants": len(theta),
        "infeasible_instants": int(infeasible.sum()),
        "infeasible_causes": causes.lines(),
        "curtailed_for_broken_limits_kwh": float(minutes[unmet] / 60 @ cost_kw),
        "statuses": {status: statuses[status] for status in ("estimated", "at_risk") * sensing or known},
        "sensors": model.sensors if model and sensing else None,
        "risk": risk if sensing else None,
        "curves_risk": risk if followed else None,
        "renewal": renewed.metrics if renewed else None,
        "bare_solver_latency_us": 1e6 * float(np.median(time_bare_solver(opf, some_of(theta)))),
        "warnings": remarks.warnings,
        "notes": remarks.notes,
        **_time_and_solar(counting, compared(found), found["no_control"].p_kw, feeder.inverters),
        "broken_limits": {name: it.lines() for name, it in broken.items()},
        "strategies": {
            name: judge(it, optimum, runs["no_control"], excused, limits, tolerance)
            | totals(name, found, minutes, feeder.inverters)
            | moves(it)
            for name, it in runs.items()
        },
    }
    traces = Traces(feeder, limits, rows.time, runs, q_std, tolerance, renewed.bands if renewed else None)
    return Evaluation(metrics, traces, broken)


def _tell_of_regulators(feeder: Grid, model: Model | None, rows: Rows, study: Study) -> None:
    if study.regulators == "fixed":
        if study.plant is None:
            review_regulators(feeder, "fixed")
        elif isinstance(feeder, Circuit) and feeder.controls and not feeder.controls_off:
            note("The controller takes the plant's taps as given. With --regulators live, it foresees their moves.")
        return
    if study.regulators == "live" or (isinstance(feeder, Circuit) and feeder.controls):
        review_regulators(feeder, "live")
    if model and model.sensing:
        note("From sensors, the controller reads the taps as they stand, and does not foresee their moves.")
    if len(rows.theta) < len(rows.course.labels):
        note("The controls act only at the rows that are judged, so their moves between those are not counted.")
    if (seconds := elapsed(rows.labels)) is not None and (np.diff(seconds) < 0).any():
        warn("The controls act through the rows in their order, and that is not the order of their times.")


def _judge_model(model: Model | None, runs: dict[str, Run], *, on_plant: bool) -> tuple[dict[str, Any], np.ndarray]:
    """Its metrics, and the standard deviations of its reactive setpoints."""
    optimum, feeder = runs["exact"], runs["exact"].flow.feeder
    size, reactive = {"buses": len(feeder.bus), "inverters": len(feeder.inverters)}, slice(len(feeder.inverters), None)
    if model is None:
        counts = {"training_instants": 0, "uncertain_instants": 0, "intervals": None}
        return {"model": {"method": None, "samples": 0, "values_alone": False, **size}, **counts}, np.zeros(0)
    mean, std = (it[:, : len(feeder.setpoint_names)] for it in model.predict(optimum.theta, return_std=True))
    seen = runs["model"].theta
    band = model.predict(seen, return_std=True)[1] if on_plant else std
    trained_on = {row.tobytes() for row in model.theta}
    return {
        "model": {"method": model.method, "samples": len(model.theta), "values_alone": model.from_values_alone, **size},
        "training_instants": sum(row.tobytes() in trained_on for row in seen),
        "uncertain_instants": int(are_uncertain(model, seen, band).sum()),
        "intervals": coverage(*(it[optimum.flow.converged, reactive] for it in (mean, std, optimum.setpoints))),
    }, band[:, : len(feeder.setpoint_names)][:, reactive]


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


def _to_follow(
    curves: Curves | None, renewed: Renewed | None, feeder: Grid, labels: list[str]
) -> dict[str, tuple[Curves, np.ndarray]]:
    """The curves to judge, and IEEE 1547's defaults unless they are the same; each with its table at every instant."""
    defaults, only = Curves(on_ratings(STANDARDS["ieee1547"], feeder.rating_kva)[None]), np.zeros(len(labels), int)
    if renewed:
        ours = {"curves": (renewed.curves, renewed.tables), "fixed_curves": (renewed.fixed, only)}
        return ours | {"ieee1547": (defaults, only)}
    if curves is None:
        return {}
    same = not curves.of_headroom and np.allclose(curves.points, defaults.points, rtol=1e-9, atol=0)
    return {"curves": (curves, tables_at(curves, labels))} | ({} if same else {"ieee1547": (defaults, only)})
