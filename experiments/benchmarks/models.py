"""The default model's accuracy, calibration and cost of training, beside its rivals."""

import time

import numpy as np
import pandas as pd
import typer

import sigp
from experiments.benchmarks.tools import CASES, in_fresh_process, memory_mb, show
from experiments.common import traces
from experiments.common.judging import LIMITS, read_case
from experiments.common.labels import optima
from experiments.common.measures import bare_us, error, latency_us
from experiments.common.rivals import taylor_step
from experiments.common.scenarios import Scenario, curtailment_case, random_feeder, reference_case, scenario
from experiments.stress import two_days

RUNS = "auto even 27,auto active 27,auto even 7,si-gp even 27,gp even 27,gp even 112"
FRESH = 200  # seeds from here up are for reporting: choose constants on lower ones


def judged(model: sigp.Model, theta: np.ndarray, best: np.ndarray) -> dict[str, float]:
    """The reactive setpoints' error and bands, at the feasible instants."""
    theta, best = theta[np.isfinite(best[:, 0])], best[np.isfinite(best[:, 0])]
    mean, std = model.predict(theta, return_std=True)
    miss, std = (np.hsplit(it, 2)[1] for it in (abs(mean - best), std))
    covered = 100 * np.mean(miss <= 1.96 * std, axis=0)
    return {
        "reactive error (%)": error(mean, best),
        "95 % intervals cover (%)": covered.mean(),
        "of the worst inverter (%)": covered.min(),
        "mean std over mean error": std.mean() / miss.mean(),
    }


def accuracy(name: str, run: str, step: int) -> dict[str, float]:
    (opf, *days), (method, select, budget) = reference_case(name, step), run.split()
    model, figures = sigp.train(opf, days[0], int(budget), method=method, select=select), {}
    for which, day in zip(("day 1", "day 2"), days, strict=True):
        new = ~(day[:, None] == model.theta).all(axis=2).any(axis=1)
        theta, best = day[new], optima(opf, day)[new]
        own = {"active error (%)": error(model.predict(theta), best, "active"), **judged(model, theta, best)}
        figures |= {f"{which}: {name}": it for name, it in own.items()}
    return figures


def training(name: str, budget: int, step: int) -> dict[str, float]:
    """On one thread, with the OPF compiled anew."""
    opf, day, _ = reference_case(name, step)
    took = latency_us(lambda _: sigp.train(sigp.OPF.within(opf.feeder, opf.limits), day, budget), range(3))
    return {"seconds": took / 1e6, "in bare re-solves": took / bare_us(opf, day)}


def against_taylor(seed: int, budget: int, step: int) -> dict[str, float]:
    """A random feeder with synthetic days, by the unseen day's reactive error."""
    opf = sigp.OPF(random_feeder(seed, 20 + 15 * (seed % 6), 12 + 4 * (seed % 6)), 0.97, 1.03)
    seen, unseen = (
        sigp.synthetic_conditions(opf.feeder, seed=2 * seed + it, hours=(7, 20), step_minutes=3 * step).to_numpy()
        for it in (0, 1)
    )
    best, models = optima(opf, unseen), {it: sigp.train(opf, seen, budget, select=it) for it in ("even", "active")}
    taylor = error(np.array(list(map(taylor_step(sigp.label(opf, models["even"].theta)), unseen))), best)
    shares = {f"{name}, over Taylor": error(it.predict(unseen), best) / taylor for name, it in models.items()}
    return {"buses": len(opf.feeder.bus), **judged(models["active"], unseen, best), "Taylor step (%)": taylor, **shares}


def other_days(seed: int, budget: int, step: int) -> dict[str, float]:
    """The 123-bus feeder with 85 inverters, and other homes and weather."""
    opf, seen, unseen = scenario("heavy", seed, step)
    return judged(sigp.train(opf, seen, budget), unseen[::3], optima(opf, unseen[::3]))


def bands(case: Scenario, budget: int) -> dict[str, float]:
    """On the unseen day, and whether `uncertain` and the bands' width pick out the instants with large errors."""
    model, optimum = sigp.train(case.opf, case.seen, budget), sigp.label(case.opf, case.unseen)
    theta, best = optimum.theta, optimum.values
    (mean, std), flagged = model.predict(theta, return_std=True), model.uncertain(theta)
    miss, width = (np.hsplit(it, 2)[1].sum(axis=1) for it in (abs(mean - best), std))
    miss, widest = pd.Series(100 * miss / model.feeder.rating_kva.sum()), width > np.quantile(width, 0.75)
    groups = {"uncertain": flagged, "not uncertain": ~flagged, "the widest quarter": widest, "the rest": ~widest}
    errors = {f"error, {name} (% of ratings)": miss[it].mean() for name, it in groups.items()}
    return {**judged(model, theta, best), "uncertain (%)": 100 * flagged.mean(), **errors}


def measured_cases(step: int) -> dict[str, Scenario]:
    """The cases under SIGP_DATA."""
    cases = {"curtailment": curtailment_case()}
    for name in LIMITS:
        _, opf, *days = read_case(name)
        cases[name] = Scenario(opf, *(it.to_numpy() for it in days))
    thinned = {name: Scenario(opf, seen[::step], unseen[::step]) for name, (opf, seen, unseen) in cases.items()}
    return {name: reference_case(name, step) for name in ("light", "heavy")} | thinned


def stress_size(method: str) -> dict[str, float]:
    opf, day, _ = scenario("heavy")
    theta, began = np.vstack(two_days(day, 0)[:, ::5]), time.perf_counter()
    sigp.train(opf, theta, len(theta), method=method, ard=method != "auto", workers=sigp.Workers(jobs=1))
    return {"T": len(theta), "M": theta.shape[1], "seconds": time.perf_counter() - began, "peak (MB)": memory_mb()}


def main(
    cases: str = CASES,
    runs: str = RUNS,
    budget: int = 27,
    feeders: int = 12,
    stress: str = "auto,si-gp,rf-si-gp",
    step: int = 1,
    days: int = 4,
) -> pd.DataFrame:
    for name in cases.split(","):
        show(f"Accuracy, {name}", {run: accuracy(name, run, step) for run in runs.split(",")})
    show("Training, labels included", {name: training(name, budget, step) for name in cases.split(",")})
    if (traces.data_folder() / "cases").is_dir():
        show("Bands on day 2", {name: bands(it, budget) for name, it in measured_cases(step).items()})
    if stress:
        show("The paper's stress size", {method: in_fresh_process(stress_size, method) for method in stress.split(",")})
    if days:
        show("Other days", {seed: other_days(seed, budget, step) for seed in range(FRESH, FRESH + days)})
    return show("Other feeders", {seed: against_taylor(seed, budget, step) for seed in range(FRESH, FRESH + feeders)})


if __name__ == "__main__":
    typer.run(main)
