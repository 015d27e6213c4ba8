"""From labelled instants to a predictor."""

from itertools import groupby

import numpy as np

from sigp.errors import InfeasibleError, note, warn
from sigp.grid.grid import Grid
from sigp.opf.batch import Progress
from sigp.opf.dataset import Dataset
from sigp.opf.opf import OPF
from sigp.support.memory import require_memory
from sigp.surrogate.auto import fit_auto
from sigp.surrogate.predictor import Part, Predictor
from sigp.surrogate.settings import Settings, check_sample_count

_LARGEST_JACOBIAN = 2 * 10**7  # entries. 27 of these take 4 GB, and each a minute to compute


def learns_jacobians(feeder: Grid, outputs: int, samples: int, method: str) -> bool:
    """False, with a note, if they are too large for the default method. Refuses those that memory cannot hold."""
    inputs = len(feeder.theta_names)
    if method == "auto" and outputs * inputs > _LARGEST_JACOBIAN:
        note(
            f"A Jacobian of {outputs:,} outputs by {inputs:,} inputs is too large to keep, so the model learns from "
            "values alone, and its predictions are rough. The controller does not use them."
        )
        return False
    remedy = "Lower the budget, or ask for fewer targets." if method == "auto" else 'Use the method "auto".'
    require_memory(2 * samples * outputs * inputs, f"Training on {samples:,} Jacobians", remedy)
    return True


def fit_predictor(dataset: Dataset, settings: Settings, progress: Progress | None) -> Predictor:
    """Fit one part for the setpoints, or for each kind of output."""
    kinds = groupby(range(len(dataset.outputs)), key=lambda o: dataset.outputs[o].partition(":")[0])
    groups = [np.array(list(outputs)) for _, outputs in kinds]
    parts: list[Part] = []
    if settings.method == "auto":
        parts += fit_auto(dataset, groups[2:])
    else:
        from sigp.surrogate.paper import fit_paper

        groups = list(np.arange(len(dataset.outputs))[:, None]) if settings.per_output else groups

        def report() -> None:
            if progress is not None:
                progress("Fitting GPs", len(parts), len(groups))

        for group in groups:
            parts.append(fit_paper(dataset, group, settings, report))
            report()
    return Predictor(dataset.feeder, tuple(parts), dataset.limits.capability(dataset.feeder.supply.capability))


def samples_of(dataset: Dataset) -> Dataset:
    """What a model learns from: infeasible instants too, with the setpoints that do no harm. Says what is amiss."""
    samples, solved = dataset.with_relaxed(), len(dataset) + len(dataset.infeasible)
    opf = OPF.within(dataset.feeder, dataset.limits)
    if len(samples) < 2:
        cause = "".join(f"At one of the others: {opf.solve(it, jacobian=False).note} " for it in samples.infeasible[:1])
        raise InfeasibleError(
            f"Only {len(samples)} of the {solved} instants solved have setpoints, and training needs 2. "
            f"{cause}Check the conditions' units."
        )
    check_sample_count(len(samples))
    if relaxed := len(samples) - len(dataset):
        warn(
            f"{relaxed} of the {solved} instants solved are infeasible, and there the model learns to do no harm. "
            f"At the first: {opf.solve(samples.theta[len(dataset)], jacobian=False).note}"
        )
    if lacking := len(samples.infeasible):
        warn(f"{lacking} of the {solved} instants solved are infeasible and have no setpoints, and are left out.")
    if samples.jacobians.size and (lacking := int((~samples.has_jacobian).sum())):
        warn(f"{lacking} of the {solved} instants solved have no derivative, and are kept without one.")
    return samples
