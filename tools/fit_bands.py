"""Fit the regression behind the default model's bands, and write `sigp/surrogate/bands.json`.

Run it after a change to the blend or to the bands' features. It needs the cases and the measured traces under
SIGP_DATA, and uses no day of a reference case, nor any seed that `benchmarks.models` reports on.
"""

import json
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import typer

import sigp
from experiments.common import traces
from experiments.common.judging import read_case
from experiments.common.scenarios import Scenario, curtailment_case, random_feeder, scenario
from sigp.surrogate import bands

HIDDEN, STEPS, CELLS = 16, 1500, 3000  # cells are instants times inverters, of each trial
MOST_RATIO, MISSED, MISSED_BY_WORST = 2.4, 0.05, 0.11  # a little tighter than what the docs promise
WEIGHTS = Path(bands.__file__).with_suffix(".json")
DAYLIGHT = slice(7 * 60, 20 * 60 + 1)


class Trial(NamedTuple):
    """A model on a day that it has not seen. Powers are in units of its mean error."""

    evidence: bands.Evidence
    errors: torch.Tensor
    rating: torch.Tensor


def two_days(opf: sigp.OPF, seed: int, kind: str, hours: slice = DAYLIGHT) -> Scenario:
    make = {
        "synthetic": lambda it: sigp.synthetic_conditions(opf.feeder, seed=it).to_numpy(),
        "measured": lambda it: traces.day(opf.feeder, it),
        "homes": lambda it: np.array(list(traces.homes_day(opf.feeder, it))),
    }[kind]
    return Scenario(opf, *(make(2 * seed + it)[hours][::2] for it in (0, 1)))


def random_scenario(seed: int) -> Scenario:
    """Feeders of many sizes, some with uneven ratings, a cap on export, a free substation or limits out of reach."""
    rng = np.random.default_rng(seed)
    buses = int(rng.integers(10, 110))
    feeder = random_feeder(seed, buses, max(int(buses * rng.uniform(0.1, 0.7)), 2))
    ratings = feeder.rating_kva * rng.choice([0.6, 1, 1, 1.4]) * rng.lognormal(0, seed % 3 == 0, len(feeder.inverters))
    feeder, width = feeder.with_inverters(dict(zip(feeder.inverters, ratings, strict=True))), rng.choice([2, 3, 3, 5])
    options = {"max_export_kw": 0.25 * ratings.sum() if seed % 8 == 1 else None, "free_substation": seed % 20 == 2}
    opf = sigp.OPF(feeder, 1 - width / 100, 1 + width / 100, **options)
    return two_days(opf, seed, "measured" if seed % 4 == 3 else "synthetic", DAYLIGHT if seed % 5 else slice(None))


def scenarios(feeders: int, days: int) -> Iterator[Scenario]:
    yield from map(random_scenario, range(feeders))
    small = sigp.OPF(sigp.read_feeder("ieee13", phases=True), 0.95, 1.05)
    usual = [(it, "measured") for it in (small, scenario("small").opf, scenario("heavy").opf, curtailment_case().opf)]
    usual += [(read_case("ieee123-phases")[1], "measured"), (read_case("european-lv")[1], "homes")]
    for seed in range(1, days + 1):
        yield from (two_days(opf, seed, kind if seed % 5 else "synthetic") for opf, kind in usual)
    for seed, inverters in enumerate([1, 1, 2, 3] * 5 + [120, 160, 200], feeders):
        yield two_days(
            sigp.OPF(random_feeder(seed, 2 * inverters + 4 + seed % 7, inverters), 0.97, 1.03), seed, "synthetic"
        )


def trial(case: Scenario, seed: int) -> Trial:
    """Mostly with the default training. The least error that counts is 1e-5 of the mean rating."""
    opf, rng = case.opf, np.random.default_rng([seed, 1])
    budget, select = int(rng.choice([10, 27, 27, 27, 27, 27, 60])), rng.choice(["active", "even"], p=[0.8, 0.2])
    model, rating = sigp.train(opf, case.seen, budget, select=str(select)), opf.feeder.rating_kva
    optimum = sigp.label(opf, case.unseen[:: max(len(case.unseen) // max(CELLS // len(rating), 75), 1)]).with_relaxed()
    errors = np.hsplit(abs(model.predict(optimum.theta) - optimum.values), 2)[1]
    (features, scale, least), unit = model.bands.examine(optimum.theta)[1], errors.mean() + 1e-5 * rating.mean()
    kept = np.isfinite(features).all(axis=(1, 2))
    tensors = [
        torch.tensor(it[kept], dtype=torch.float32) for it in (features, scale / unit, least / unit, errors / unit)
    ]
    return Trial(bands.Evidence(*tensors[:3]), tensors[3], torch.tensor(rating / unit, dtype=torch.float32))


def loss(it: Trial, weights: dict[str, torch.Tensor]) -> torch.Tensor:
    """The interval score, and penalties on bands that are too wide, or cover too little of all or of one inverter."""
    std = bands.reactive_std(it.evidence, weights, torch).minimum(it.rating)
    missed = torch.sigmoid(6 * ((it.errors + 1e-9) / (1.96 * std)).log()).mean(0)
    score = 0.1 * std.mean() + 2 * (it.errors - 1.96 * std).relu().mean()
    too_wide = 10 * (std.mean() / MOST_RATIO).log().relu()
    return score + too_wide + 30 * (missed.mean() - MISSED).relu() + 40 * (missed.max() - MISSED_BY_WORST).relu()


def fit(trials: list[Trial], steps: int) -> dict[str, torch.Tensor]:
    generator, features = torch.Generator().manual_seed(0), trials[0].evidence.features.shape[-1]
    shapes = {"hidden": (features, HIDDEN), "hidden_bias": (HIDDEN,), "output": (HIDDEN,), "output_bias": ()}
    weights = {name: (0.1 * torch.randn(it, generator=generator)).requires_grad_() for name, it in shapes.items()}
    optimizer = torch.optim.AdamW(weights.values(), 0.03, weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        optimizer.zero_grad()
        batch = torch.randperm(len(trials), generator=generator)[:24]
        torch.stack([loss(trials[it], weights) for it in batch]).mean().backward()
        torch.nn.utils.clip_grad_norm_(weights.values(), 1.0)
        optimizer.step()
        schedule.step()
    return {name: it.detach() for name, it in weights.items()}


def write(weights: dict[str, torch.Tensor], out: Path) -> None:
    lines = (f'"{name}": {json.dumps(it.double().numpy().round(4).tolist())}' for name, it in weights.items())
    out.write_text("{\n" + ",\n".join(lines).replace("], ", "],\n") + "\n}\n", encoding="utf-8")


def main(feeders: int = 80, days: int = 10, steps: int = STEPS, out: Path = WEIGHTS) -> None:
    with warnings.catch_warnings(action="ignore", category=sigp.SigpWarning):
        trials = [trial(case, seed) for seed, case in enumerate(scenarios(feeders, days))]
    write(fit(trials, steps), out)


if __name__ == "__main__":
    typer.run(main)
