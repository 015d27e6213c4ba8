"""Lost optimality and broken limits against time per instant, on unseen days, for every method and solver."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import sigp
from experiments.common import drawing, rivals
from experiments.common.labels import even_rows, optima, trained
from experiments.common.measures import bare_us, gap_percent, timed, violation_pu
from experiments.common.scenarios import scenario
from experiments.sample_efficiency import METHODS

_FLOOR = 1e-5  # the gap's axis starts here


def strategies(
    opf: sigp.OPF, seen: np.ndarray, budget: int, seed: int, features: int, epochs: int
) -> dict[str, rivals.Strategy]:
    models = {it: trained(opf, seen, budget, it, features=features, seed=seed) for it in METHODS}
    dataset, controller = sigp.label(opf, seen[even_rows(len(seen), budget)]), sigp.Controller(models["auto-active"])
    return {
        **{name: lambda row, it=it: it.predict(row, clip=it.method == "auto") for name, it in models.items()},
        "taylor": rivals.taylor_step(dataset),
        "network": rivals.neural_network(dataset, seed, epochs),
        "controller": lambda row: controller.step(row).setpoints,
        "linearized": sigp.LinearizedOPF(opf).solve,
        "exact": lambda row: opf.solve(row, jacobian=False).setpoints,
        "cvxpy": rivals.cvxpy_opf(opf),
        **({"pandapower": rivals.pandapower_opf(opf)} if find_spec("pandapower") else {}),
    }


def main(
    case: str = "heavy",
    budget: int = 27,
    seeds: int = 3,
    features: int = 1600,
    epochs: int = 1000,
    step: int = 1,
    test_every: int = 5,
    pandapower_every: int = 10,
    out: Path = drawing.FIGURES,
) -> None:
    rows = []
    for seed in range(seeds):
        opf, seen, unseen = scenario(case, seed, step)
        best = optima(opf, unseen[::test_every])
        for method, strategy in strategies(opf, seen, budget, seed, features, epochs).items():
            some = np.flatnonzero(np.isfinite(best[:, 0]))[:: pandapower_every if method == "pandapower" else 1]
            theta = unseen[::test_every][some]
            answers, times = timed(strategy, theta)
            gap = np.nanmean(abs(gap_percent(opf, theta, np.array(answers), best[some])))
            broken = 100 * np.mean(~(violation_pu(opf, theta, np.array(answers)) <= 1e-6))
            rows.append([method, seed, np.median(times), gap, broken, bare_us(opf, theta, 10)])
    names = ["latency_us", "mean_absolute_gap_percent", "violating_percent"]
    numbers = pd.DataFrame(rows, columns=["method", "seed", *names, "bare_clarabel_us"])

    figure, axes = drawing.panels(1, 2, (12, 5.5), sharex=True)
    for method, runs in numbers.groupby("method", sort=False):
        for it, column in zip(axes, names[1:], strict=True):
            x, y = runs["latency_us"], runs[column].clip(_FLOOR)
            reach = [[[values.median() - values.min()], [values.max() - values.median()]] for values in (y, x)]
            it.errorbar(x.median(), y.median(), *reach, **drawing.marked(method) | {"markersize": 8})
    for it in axes:
        it.axvline(numbers["bare_clarabel_us"].median(), color="black", ls=":", lw=1, label="Bare Clarabel re-solve")
        it.set(xscale="log", xlabel="Median time per instant (µs)", title=f"Median and range over {seeds} seeds")
    axes[0].set(yscale="log", ylabel="Mean absolute gap (% of the optimum's losses)")
    axes[1].set(ylabel="Instants over a voltage limit, or unanswered (%)")
    drawing.legend(figure)
    drawing.save(figure, numbers, out / "15-gap-and-latency")


if __name__ == "__main__":
    typer.run(main)
