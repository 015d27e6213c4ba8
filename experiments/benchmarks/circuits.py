"""The controller on unbalanced circuits: judged by OpenDSS, and beside IPOPT and distopf."""

import json
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import typer

import sigp
from experiments.benchmarks.tools import show
from experiments.common import distopf_run, rivals
from experiments.common.ipopt import Ipopt
from experiments.common.judging import LIMITS
from experiments.common.measures import error, timed
from experiments.common.opendss import Judge, load_commands
from experiments.common.traces import data_folder

STATUSES = ("certified", "verified", "solved", "infeasible")

Figures = dict[str, Any]


class Case(NamedTuple):
    """`best` has the reference optimum's import and losses, by their row in `day`."""

    script: Path
    opf: sigp.OPF
    seen: np.ndarray
    day: np.ndarray
    best: pd.DataFrame
    judge: Judge

    @property
    def circuit(self) -> sigp.Circuit:
        assert isinstance(self.opf.feeder, sigp.Circuit)
        return self.opf.feeder


def read_case(name: str, step: int) -> Case:
    script = data_folder() / "cases" / name / "circuit.dss"
    circuit = sigp.read_feeder(script, phases=True)
    assert isinstance(circuit, sigp.Circuit)
    seen, day = (sigp.read_conditions(script.with_name(f"day{it}.csv"), circuit).iloc[::step] for it in (1, 2))
    best = pd.read_csv(script.with_name("optimum2.csv"), index_col="time", parse_dates=True)
    best = best.reindex(pd.to_datetime(day.index)).reset_index()[["import_kw", "loss_kw"]].dropna()
    opf, judge = sigp.OPF(circuit, *LIMITS[name]), Judge(script, circuit, *LIMITS[name])
    return Case(script, opf, seen.to_numpy(), day.to_numpy(), best, judge)


def statuses(decisions: list[sigp.Decision]) -> Figures:
    shares = {f"{name} (%)": 100 * np.mean([it.status == name for it in decisions]) for name in STATUSES}
    return {"instants": len(decisions), **shares, "mean corrections": np.mean([it.corrections for it in decisions])}


def judged(case: Case, setpoints: dict[int, np.ndarray]) -> Figures:
    """By OpenDSS, of the setpoints at some rows of the day."""
    verdicts = pd.DataFrame([case.judge(case.day[t], it) for t, it in setpoints.items()], index=list(setpoints))
    best = case.best[case.best.index.isin(verdicts.index)]
    extra = verdicts.import_kw[best.index] - best.import_kw
    return {
        "worst violation (pu)": verdicts.violation_pu.max(),
        "over a limit by 1e-5 pu (%)": 100 * np.mean(verdicts.violation_pu > 1e-5),
        "extra import (% of losses)": 100 * extra.sum() / best.loss_kw.sum(),
        "at the worst instant (%)": 100 * (extra / best.loss_kw).max(),
    }


def race(
    controller: sigp.Controller, ipopt: Ipopt, day: np.ndarray, rows: np.ndarray, turns: int = 5
) -> tuple[Figures, dict]:
    """Steps through all of the day, in turns with IPOPT on some rows; and the answers that IPOPT finds.

    An instant's step is its median over the turns, so the 99th percentile is of hard instants and not of the
    machine's pauses. Each ratio but the mean's is to IPOPT's median.
    """
    steps = []
    answers: dict[int, Any] = {}
    for some in np.array_split(rows, turns):
        steps.append(timed(controller.step, day)[1])
        answers |= {t: ipopt.solve(day[t]) for t in some}
    step_us, solved = np.median(steps, axis=0), {t: it for t, it in answers.items() if it.success}
    ipopt_us = 1e6 * np.array([it.seconds for it in solved.values()] or [np.nan])
    figures = {
        "IPOPT solves": f"{len(solved)} of {len(answers)}",
        "IPOPT, median (ms)": np.median(ipopt_us) / 1e3,
        "step, median (µs)": np.median(step_us),
        "median, speed-up": np.median(ipopt_us) / np.median(step_us),
        "mean, speed-up": ipopt_us.mean() / step_us.mean(),
        "99th percentile, speed-up": np.median(ipopt_us) / np.quantile(step_us, 0.99),
    }
    return figures, solved


def model_errors(case: Case, model: sigp.Model, every: int) -> Figures:
    theta, taylor = case.day[::every], rivals.taylor_step(sigp.label(case.opf, model.theta))
    optimal = np.array([case.opf.solve(it, jacobian=False).setpoints for it in theta])
    ours, theirs = error(model.predict(theta), optimal), error(np.array([*map(taylor, theta)]), optimal)
    return {"the model's reactive error (%)": ours, "Taylor's (%)": theirs, "their ratio": ours / theirs}


def jacobian_error(opf: sigp.OPF, theta: np.ndarray, rng: np.random.Generator) -> float:
    """Against a central difference along a random change of every load and all solar, relative to its size."""
    move = 1e-5 * theta * rng.standard_normal(len(theta))
    move[opf.feeder.solar.stop :] = 0
    move[opf.feeder.solar] *= (
        theta[opf.feeder.solar] != opf.feeder.supply.capability.p_max
    )  # the optimum has a kink there
    jacobian = opf.solve(theta).jacobian
    if jacobian is None:
        return np.nan
    ahead, behind = (opf.solve(theta + it, jacobian=False).setpoints for it in (move, -move))
    return float(np.linalg.norm(jacobian @ move - (ahead - behind) / 2) / np.linalg.norm(jacobian @ move))


def jacobian_errors(opf: sigp.OPF, day: np.ndarray) -> Figures:
    rng = np.random.default_rng(0)
    errors = np.array([jacobian_error(opf, theta, rng) for theta in day])
    return {
        "Jacobian from differences, median": np.nanmedian(errors),
        "and at worst": np.nanmax(errors),
        "instants with no Jacobian": f"{np.isnan(errors).sum()} of {len(errors)}",
    }


def distopf_answers(case: Case, rows: np.ndarray, python: str) -> dict[int, dict[str, Any]]:
    """Each instant goes through distopf's own importer, which takes a PV system's `pmpp` as its solar."""
    circuit, limits = case.circuit, case.opf.limits
    with tempfile.TemporaryDirectory() as folder:
        scripts = {t: Path(folder, f"{t}.dss") for t in rows}
        for t, path in scripts.items():
            solar = zip(circuit.inverters, case.day[t, circuit.solar], strict=True)
            lines = [f'redirect "{case.script.resolve()}"', *load_commands(circuit, case.day[t])]
            path.write_text("\n".join([*lines, *(f"edit pvsystem.{name} pmpp={kw}" for name, kw in solar), ""]))
        arguments = [distopf_run.__file__, limits.v_min, limits.v_max, *scripts.values()]
        subprocess.run([python, "-P", *map(str, arguments)], check=True)
        return {t: json.loads(path.with_suffix(".json").read_text()) for t, path in scripts.items()}


def shared_out(circuit: sigp.Circuit, by_node: dict[str, float], sizes: np.ndarray) -> np.ndarray:
    """distopf has one generator a node. Each inverter takes its part, in proportion to the size that it brought."""
    nodes = [[node for port in it.ports for node in port if node in by_node] for it in circuit.pv_systems]
    brought = np.array([[own.count(it) / len(own) for it in by_node] for own in nodes]) * sizes[:, None]
    return brought / brought.sum(axis=0).clip(1e-12) @ list(by_node.values())


def distopf_figures(case: Case, count: int, python: str, step_us: float) -> Figures:
    circuit, rows = case.circuit, case.best.index[((np.arange(count) + 0.5) * len(case.best) / count).astype(int)]
    answers = {t: it for t, it in distopf_answers(case, rows.unique(), python).items() if it["solved"]}
    figures, setpoints = {"solves": f"{len(answers)} of {rows.nunique()}"}, {}
    if not answers:
        return figures
    for t, answer in answers.items():
        kw = shared_out(circuit, answer["kw"], case.day[t, circuit.solar])
        kvar = shared_out(circuit, answer["kvar"], circuit.rating_kva)
        setpoints[t] = rivals.clipped(circuit, case.day[t], np.r_[kw, kvar])
    for name, key in (("run_opf", "seconds"), ("its solver alone", "solver_seconds")):
        seconds = np.median([it[key] for it in answers.values()])
        figures |= {f"{name}, median (ms)": 1e3 * seconds, f"{name}, in our steps": 1e6 * seconds / step_us}
    return figures | judged(case, setpoints)


def run_case(name: str, budget: int, quick: bool, distopf_python: str | None) -> Figures:
    case = read_case(name, 30 if quick else 1)
    model = sigp.train(case.opf, case.seen, min(budget, len(case.seen)), workers=sigp.Workers(jobs=1))
    controller, rows = sigp.Controller(model, prepare_solver=True), case.best.index.to_numpy()
    decisions = [controller.step(theta) for theta in case.day]
    speed, solved = race(controller, Ipopt(case.circuit, *LIMITS[name]), case.day, rows)

    idle = rivals.no_control(case.circuit)
    strategies = {
        "sigp": judged(case, {t: it.setpoints for t, it in enumerate(decisions)}),
        "IPOPT": judged(case, {t: it.setpoints for t, it in solved.items()}),
        "no control": judged(case, {t: idle(case.day[t]) for t in rows}),
    }
    show(f"In OpenDSS, {name}", strategies)
    if distopf_python:
        theirs = distopf_figures(case, 1 if quick else 9, distopf_python, speed["step, median (µs)"])
        show(f"distopf, {name}", {"LinDistFlow": theirs})

    beaten = sum(it.import_kw < decisions[t].import_kw - decisions[t].gap_kw - 1e-4 for t, it in solved.items())
    figures = statuses(decisions) | strategies["sigp"] | speed | {"bounds that IPOPT beats": beaten}
    return figures | model_errors(case, model, 1 if quick else 3) | jacobian_errors(case.opf, case.day[rows[::3]])


def main(
    cases: str = ",".join(LIMITS), budget: int = 27, quick: bool = False, distopf_python: str | None = None
) -> pd.DataFrame | None:
    """distopf is run by the interpreter `distopf_python`, or by this one if it has it."""
    if not (data_folder() / "cases").is_dir():
        print("The circuits are not under SIGP_DATA/cases.")
        return None
    distopf_python = distopf_python or (sys.executable if find_spec("distopf") else None)
    return show("The controller", {name: run_case(name, budget, quick, distopf_python) for name in cases.split(",")})


if __name__ == "__main__":
    typer.run(main)
