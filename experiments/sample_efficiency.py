"""Error on an unseen day against the number of OPFs solved. A seed draws other homes, weather and features."""

from pathlib import Path

import numpy as np
import pandas as pd
import typer
from matplotlib.ticker import NullFormatter, ScalarFormatter

import sigp
from experiments.common import drawing
from experiments.common.labels import as_stated, even_rows, optima, trained
from experiments.common.measures import error
from experiments.common.rivals import neural_network, taylor_step
from experiments.common.scenarios import scenario

METHODS = ("gp", "si-gp", "rf-gp", "rf-si-gp", "auto", "auto-active")


def main(
    case: str = "heavy",
    budgets: str = "7,14,27,56,112",
    seeds: int = 3,
    features: int = 1600,
    epochs: int = 1000,
    step: int = 1,
    test_every: int = 5,
    out: Path = drawing.FIGURES,
) -> None:
    rows = []
    for seed in range(seeds):
        opf, seen, unseen = scenario(case, seed, step)
        theta = unseen[::test_every]
        best = optima(opf, theta)
        for budget in map(int, budgets.split(",")):
            models = {it: trained(opf, seen, budget, it, features=features, seed=seed) for it in METHODS}
            predicted = {method: as_stated(model, theta)[0] for method, model in models.items()}
            dataset = sigp.label(opf, seen[even_rows(len(seen), budget)])
            for method, predict in (
                ("taylor", taylor_step(dataset)),
                ("network", neural_network(dataset, seed, epochs)),
            ):
                predicted[method] = np.array([predict(row) for row in theta])
            rows += [[method, budget, seed, error(it, best)] for method, it in predicted.items()]
    numbers = pd.DataFrame(rows, columns=["method", "opfs", "seed", "reactive_error_percent"])

    figure, axes = drawing.panels(size=(9, 5.5))
    for method, runs in numbers.groupby("method", sort=False):
        errors = runs.groupby("opfs")["reactive_error_percent"].agg(["median", "min", "max"])
        axes.loglog(errors["median"], **drawing.marked(method))
        axes.fill_between(errors.index, errors["min"], errors["max"], color=drawing.colour(method), alpha=0.12, lw=0)
    axes.set(xlabel="OPFs solved", ylabel="Reactive error on an unseen day (%)", xticks=errors.index)
    axes.set(title=f"Median and range over {seeds} seeds", yticks=[1, 2, 5, 10, 20, 50])
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    drawing.legend(figure, 4)
    drawing.save(figure, numbers, out / "14-sample-efficiency")


if __name__ == "__main__":
    typer.run(main)
