"""Which instants to spend the budget of OPF solves on."""

from collections.abc import Callable
from typing import get_args

import numpy as np

from sigp.errors import InputError
from sigp.gp.blend.fitting import squared_distances
from sigp.grid.conditions import even_rows
from sigp.grid.grid import Grid
from sigp.opf.dataset import Dataset
from sigp.opf.powerflow import within_capability
from sigp.surrogate.auto import SetpointPart, fit_setpoints
from sigp.surrogate.probe import Probe
from sigp.surrogate.settings import Select

_POOL = 1500  # candidates that are weighed against each other; longer series are thinned at random
_MIXTURES = 500  # further candidates, each with the loads of one row and the solar of another
_REACH = 0.4  # how far apart those two may be, as a share of the rows in the order of their total load
_SWAPPED, _PATCHY, _SCALED = 0.5, 0.5, 0.8  # the shares of them that get each change of weather
_PATCHINESS, _DULLEST, _BRIGHTEST = 0.2, 0.7, 1.25
_PROBED_VOLTAGES, _LEAST_PROBED = 250_000, 50  # each round's power flows: on a large grid, only some candidates'
_REPAIR_WEIGHT = 10.0  # a broken limit is a certain error, and the bands that it is added to are not yet narrowed
_FIRST_SAMPLES = 3  # chosen by plain distance, as there is no model yet
_ROUND_SHARE = 16  # each round adds this fraction of the samples so far, so large budgets refit less often


def candidate_rows(rows: int, budget: int, select: Select, seed: int) -> np.ndarray:
    """The rows that a selection looks at. Given just those rows, it looks at all of them."""
    if budget > rows:
        raise InputError(f"The budget of {budget} OPF solves is above the {rows} rows of the conditions.")
    if select == "even":
        return even_rows(rows, budget)
    if select == "active":
        return np.sort(np.random.default_rng(seed).permutation(rows)[: max(_POOL, 2 * budget)])
    raise InputError(f'Unknown selection "{select}"; choose from {", ".join(get_args(Select))}.')


def label_actively(
    rows: np.ndarray, budget: int, label: Callable[[np.ndarray], Dataset], feeder: Grid, seed: int
) -> Dataset:
    """Label `budget` instants, each where it is expected to remove the most of the default model's doubt.

    The candidates are the rows, and mixtures of them. A candidate removes the doubt at each other one in proportion
    to how much nearer it is than the nearest labelled one. So it is a typical member of an unsure region, not the
    lone worst row.
    """
    rng = np.random.default_rng(seed)
    pool = np.vstack([rows, _mixtures(rows, feeder, rng)])
    probed = np.sort(rng.permutation(len(pool))[: max(_PROBED_VOLTAGES // len(feeder.voltage_names), _LEAST_PROBED)])
    plain = np.sqrt(squared_distances(pool, pool))
    chosen = [int(plain[: len(rows)].sum(axis=1).argmin())]
    labelled, probe = label(pool[chosen]), None
    while len(chosen) < budget:
        dataset = labelled.with_relaxed()
        # The model starts from real rows, and keeps to them once an instant has had no power flow.
        real_only = len(dataset) < _FIRST_SAMPLES or len(dataset.infeasible) > 0
        apart, doubt = plain, None
        if len(dataset) >= _FIRST_SAMPLES:
            probe = probe or Probe(
                feeder, dataset.limits, dataset.theta[0], dataset.values[0, : 2 * len(feeder.inverters)]
            )
            part = fit_setpoints(dataset)
            apart, doubt = np.sqrt(part.blend.distances(pool, plain**2)), _doubt(part, dataset, pool, probe, probed)
        count = min(max(len(chosen) // _ROUND_SHARE, 1), budget - len(chosen))
        added = _choose(apart, doubt, chosen, count, len(rows) if real_only else len(pool))
        chosen += added
        labelled += label(pool[added])
    return labelled


def _mixtures(rows: np.ndarray, feeder: Grid, rng: np.random.Generator) -> np.ndarray:
    """Rows with the solar of another, whose total load is of similar rank: other weather, but no sun at midnight."""
    by_load = np.argsort(rows[:, : len(feeder.demand.names)].sum(axis=1), kind="stable")
    ranks, last = np.resize(rng.permutation(len(rows)), _MIXTURES), len(rows) - 1
    others = ranks + np.round(_REACH * last * rng.uniform(-1, 1, len(ranks))).astype(int)
    mixed = rows[by_load[ranks]]
    sun = rows[by_load[last - abs(last - abs(others))], feeder.solar]  # reflected at both ends
    mixed[:, feeder.solar] = _other_weather(sun, feeder.supply.peak_kw, rng)
    seen = {row.tobytes() for row in rows}
    return mixed[[row.tobytes() not in seen for row in mixed]]


def _other_weather(sun: np.ndarray, peak_kw: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Other clouds than the rows had, which make other limits bind.

    Inverters swap their shares of their peak, or each gets a factor of its own, or all get one. None passes its peak.
    """
    swapped, patchy, scaled = (rng.random((len(sun), 1)) < share for share in (_SWAPPED, _PATCHY, _SCALED))
    shares = np.divide(sun, peak_kw, out=np.zeros_like(sun), where=peak_kw > 0).clip(max=1)
    sun = np.where(swapped, rng.permuted(shares, axis=1) * peak_kw, sun)
    factors = (
        rng.lognormal(0, _PATCHINESS, sun.shape) ** patchy * rng.uniform(_DULLEST, _BRIGHTEST, scaled.shape) ** scaled
    )
    return np.minimum(sun * factors, np.maximum(sun, peak_kw))


def _doubt(part: SetpointPart, dataset: Dataset, pool: np.ndarray, probe: Probe, probed: np.ndarray) -> np.ndarray:
    """At each candidate: its bands, and the limits that it breaks."""
    setpoints, std = part.predict(pool, True)
    doubt, theta = std.sum(axis=1), pool[probed]
    clipped, unmet = (
        within_capability(dataset.feeder, theta, setpoints[probed]),
        probe.unmet(dataset.theta, dataset.values),
    )
    repair = np.nan_to_num(probe(theta, clipped, unmet).repair.max(axis=1))
    if len(dataset.infeasible):  # near those, no sample would mend a broken limit
        repair *= squared_distances(theta, dataset.theta).min(1) < squared_distances(theta, dataset.infeasible).min(1)
    doubt[probed] += _REPAIR_WEIGHT * repair
    return doubt


def _choose(apart: np.ndarray, doubt: np.ndarray | None, chosen: list[int], count: int, allowed: int) -> list[int]:
    """`count` more of the first `allowed` candidates."""
    added: list[int] = []
    nearest = apart[chosen].min(axis=0) + 1e-100
    for _ in range(count):
        removed = 1 - np.minimum(apart, nearest) / nearest
        score = nearest.copy() if doubt is None else removed @ doubt
        score[chosen + added] = -np.inf
        added.append(int(score[:allowed].argmax()))
        nearest = np.minimum(nearest, apart[added[-1]] + 1e-100)
        doubt = None if doubt is None else doubt * (1 - removed[added[-1]])
    return added
