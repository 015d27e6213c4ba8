"""Error and prediction time of RF-SI-GP against the number of random features, beside the exact SI-GP."""

from pathlib import Path

import numpy as np
import pandas as pd
import typer
from scipy.linalg import solve_triangular

from experiments.common import drawing
from experiments.common.labels import as_stated, held_out, trained
from experiments.common.measures import KINDS, by_kind, latency_us, rpe
from experiments.common.scenarios import scenario


def dense_us(samples: np.ndarray, theta: np.ndarray, outputs: int) -> list[float]:
    """The time of an SI-GP's mean, and with its variance, by dense algebra in T (M + 1) rows of stand-in weights."""
    rows = samples.size + len(samples)
    weights, root = np.ones((rows, outputs)), np.tri(rows) + rows * np.eye(rows)

    def cross(row: np.ndarray) -> np.ndarray:
        moves = (row - samples) / samples.std()
        k = np.exp(-0.5 * (moves**2).mean(axis=1, keepdims=True))
        return np.hstack([k, k * moves]).ravel()

    mean = latency_us(lambda row: cross(row) @ weights, theta)
    variance = latency_us(lambda row: solve_triangular(root, cross(row), lower=True, check_finite=False), theta[::20])
    return [mean, mean + variance]


def main(
    case: str = "light",
    samples: int = 27,
    features: str = "600,800,1000,1200,1400,1600,1800,2000",
    per_output: bool = False,
    step: int = 1,
    seed: int = 0,
    out: Path = drawing.FIGURES,
) -> None:
    opf, day, _ = scenario(case, seed, step)
    theta, best = held_out(opf, day, samples)
    rows = []
    for count in [*map(int, features.split(",")), 0]:
        method = "rf-si-gp" if count else "si-gp"
        model = trained(opf, day, samples, method, features=count, per_output=per_output)
        errors = [rpe(mean, optimal).mean() for _, mean, optimal in by_kind(as_stated(model, theta)[0], best)]
        with_std = latency_us(lambda row, model=model: model.predict(row, True), theta[::10])
        rows.append([method, count or np.nan, latency_us(model.predict, theta), with_std, *errors])
    rows.append(["si-gp, dense", np.nan, *dense_us(model.theta, theta, best.shape[1])])
    numbers = pd.DataFrame(
        rows, columns=["method", "features", "mean_us", "mean_and_std_us", *(f"{it}_rpe" for it in KINDS)]
    )

    figure, axes = drawing.panels(2, 2, (10, 6.5), sharex=True)
    names = ["Time of the mean (µs)", "Time of mean and std (µs)", *(f"Mean RPE, {it} (%)" for it in KINDS)]
    for it, column, name in zip(axes.flat, numbers.columns[2:], names, strict=True):
        it.plot(numbers["features"], numbers[column], **drawing.marked("rf-si-gp"))
        it.axhline(numbers[column].iloc[-2], **drawing.line("si-gp"))
        it.axhline(numbers[column].iloc[-1], linestyle="--", **drawing.line("si-gp") | {"label": "SI-GP, dense"})
        it.set(xlabel="Random features D", ylabel=name, ylim=(0, 1.1 * numbers[column].max()))
    drawing.legend(figure)
    drawing.save(figure, numbers, out / "11-random-features")


if __name__ == "__main__":
    typer.run(main)
