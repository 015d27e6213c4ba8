"""Optima and models, kept in `.cache` between scripts. Delete that folder after a change to sigp."""

from pathlib import Path
from typing import Any

import joblib
import numpy as np

import sigp


def _cached(opf: sigp.OPF, suffix: str, *key: Any) -> Path:
    Path(".cache").mkdir(exist_ok=True)
    return Path(".cache", joblib.hash((opf.feeder.to_frame().to_csv(), str(opf.limits), *key)) + suffix)


def optima(opf: sigp.OPF, theta: np.ndarray, targets: tuple[str, ...] = ()) -> np.ndarray:
    """The optimal setpoints, then the targets, of each instant; NaN where it is infeasible."""
    path = _cached(opf, ".npy", theta.tobytes(), targets)
    if not path.exists():
        dataset = sigp.label(opf, theta, targets=targets)
        found = {row.tobytes(): values for row, values in zip(dataset.theta, dataset.values, strict=True)}
        np.save(path, [found.get(row.tobytes(), np.full(len(dataset.outputs), np.nan)) for row in theta])
    return np.load(path)


def even_rows(rows: int, count: int) -> np.ndarray:
    return np.linspace(0, rows - 1, count).round().astype(int)


def trained(opf: sigp.OPF, theta: np.ndarray, budget: int, method: str, **options: Any) -> sigp.Model:
    """A model on evenly spaced rows, or "auto-active". Options that a method does not take are not passed on."""
    own = {"features": method.startswith("rf"), "ard": "gp" in method, "per_output": "gp" in method}
    options = {name: value for name, value in sorted(options.items()) if own.get(name, True)}
    path = _cached(opf, ".sigp", theta.tobytes(), budget, method, str(options))
    if not path.exists():
        select = "active" if method.endswith("-active") else "even"
        sigp.train(opf, theta, budget, method=method.removesuffix("-active"), select=select, **options).save(path)
    return sigp.load(path)


def as_stated(model: sigp.Model, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation. The paper's methods are not clipped, as the paper does not clip."""
    return model.predict(theta, return_std=True, clip=model.method == "auto")


def held_out(opf: sigp.OPF, theta: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """The feasible instants of a day that are not among its evenly spaced samples, and their optima."""
    best = optima(opf, theta)
    kept = np.isfinite(best[:, 0])
    kept[even_rows(len(theta), samples)] = False
    return theta[kept], best[kept]
