"""Errors, gaps and times."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import sigp

KINDS = {"active": "kW", "reactive": "kvar"}


def by_kind(*setpoints: np.ndarray) -> Iterable[tuple[str, ...]]:
    """The name of each half of the setpoints, followed by that half of each array."""
    return zip(KINDS, *(np.hsplit(it, 2) for it in setpoints), strict=True)


def rpe(predicted: np.ndarray, optimal: np.ndarray) -> np.ndarray:
    """The paper's relative percent error, over each instant's mean absolute optimum.

    Instants at which that mean is under a hundredth of its peak, as that of p is after sunset, are left out.
    """
    size = abs(optimal).mean(axis=1, keepdims=True)
    kept = size[:, 0] > 0.01 * size.max()
    return 100 * abs(predicted - optimal)[kept] / size[kept]


def error(predicted: np.ndarray, optimal: np.ndarray, kind: str = "reactive") -> float:
    """The sum of absolute errors over the sum of absolute optima, in percent."""
    ours, best = next(halves for name, *halves in by_kind(predicted, optimal) if name == kind)
    return float(100 * np.nansum(abs(ours - best)) / np.nansum(abs(best)))


def violation_pu(opf: sigp.OPF, theta: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
    """How far each instant's worst voltage lies outside the limits."""
    return opf.limits.violation_pu(sigp.power_flow(opf.feeder, theta, setpoints))


def gap_percent(opf: sigp.OPF, theta: np.ndarray, setpoints: np.ndarray, optimal: np.ndarray) -> np.ndarray:
    """The import above the optimum's, in percent of the optimum's losses. Infeasible setpoints can be below it."""
    ours, best = (sigp.power_flow(opf.feeder, theta, it) for it in (setpoints, optimal))
    return 100 * (ours.import_kw - best.import_kw) / best.loss_kw


def timed(function: Callable[[Any], Any], inputs: Any) -> tuple[list[Any], np.ndarray]:
    """Each call's result and its microseconds, on one thread, after one call to warm up."""
    results, seconds = [], []
    with threadpool_limits(1):
        function(inputs[0])
        for item in inputs:
            began = time.perf_counter()
            results.append(function(item))
            seconds.append(time.perf_counter() - began)
    return results, 1e6 * np.array(seconds)


def latency_us(function: Callable[[Any], Any], inputs: Any) -> float:
    return float(np.median(timed(function, inputs)[1]))


def bare_us(opf: sigp.OPF, theta: np.ndarray, solves: int = 60) -> float:
    """The median bare Clarabel re-solve, over instants from all of the day."""
    return 1e6 * float(np.median(sigp.time_bare_solver(opf, theta[:: max(len(theta) // solves, 1)])))
