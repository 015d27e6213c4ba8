"""Whether the bands widen at conditions whose K-means clusters were left out of training."""

from pathlib import Path

import numpy as np
import pandas as pd
import typer
from scipy.cluster.vq import kmeans2

from experiments.common import drawing
from experiments.common.labels import as_stated, optima, trained
from experiments.common.scenarios import scenario


def main(
    case: str = "light",
    clusters: int = 20,
    left_out: int = 5,
    tests_each: int = 8,
    samples_each: int = 3,
    inverter: int = 10,
    per_output: bool = True,
    step: int = 1,
    seed: int = 0,
    out: Path = drawing.FIGURES,
) -> None:
    opf, day, _ = scenario(case, seed, step)
    rng = np.random.default_rng(seed)
    cluster_of = kmeans2(day, clusters, iter=50, minit="++", seed=rng)[1]
    members = [rng.permutation(np.flatnonzero(cluster_of == it)) for it in rng.permutation(clusters)]
    members.sort(key=lambda rows: len(rows) < tests_each + samples_each)  # those that are tested need enough rows
    theta = day[np.concatenate([rows[samples_each:][:tests_each] for rows in members[:left_out]])]
    output = len(opf.feeder.inverters) + inverter - 1
    best = optima(opf, theta)[:, output]

    figure, axes = drawing.panels(2, 2, (11, 6.5), sharex=True, sharey=True)
    numbers = {}
    for row, used in zip(axes, (members[left_out:], members), strict=True):
        known = day[np.concatenate([rows[:samples_each] for rows in used])]
        for it, method in zip(row, ("gp", "auto"), strict=True):
            model = trained(opf, known, len(known), method, per_output=per_output)
            mean, std = (values[:, output] for values in as_stated(model, theta))
            order = mean.argsort()
            drawing.band(it, np.arange(len(mean)), mean[order], 2 * std[order], method)
            it.plot(best[order], ".", **drawing.line("exact"))
            it.set_title(f"Trained on {len(used)} of {clusters} clusters, with 2-sigma bands")
            it.set(xlabel="Test instant, sorted by prediction", ylabel=f"q of inverter {inverter} (kvar)")
            it.label_outer()
            numbers[method, len(used)] = pd.DataFrame({"optimal": best, "mean": mean, "std": std})
    drawing.legend(figure)
    drawing.save(figure, pd.concat(numbers, names=["method", "clusters", "instant"]), out / "12-clusters")


if __name__ == "__main__":
    typer.run(main)
