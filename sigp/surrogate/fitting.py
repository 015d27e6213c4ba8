"""From labelled instants to a predictor."""

from itertools import groupby

import numpy as np

from sigp.errors import InfeasibleError, warn
from sigp.opf.batch import Progress
from sigp.opf.dataset import Dataset
from sigp.opf.opf import OPF
from sigp.surrogate.auto import fit_auto
from sigp.surrogate.predictor import Part, Predictor
from sigp.surrogate.settings import Settings, check_sample_count


def fit_predictor(dataset: Dataset, settings: Settings, progress: Progress | None) -> Predictor:
    """Fit one part for the setpoints, or for each kind of output."""
    _check_samples(dataset)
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
    return Predictor(dataset.feeder, tuple(parts))


def _check_samples(dataset: Dataset) -> None:
    solved = len(dataset) + len(dataset.infeasible)
    if len(dataset) < 2:
        opf = OPF.within(dataset.feeder, dataset.limits)
        cause = "".join(f"At one of the others: {opf.solve(it, jacobian=False).note} " for it in dataset.infeasible[:1])
        raise InfeasibleError(
            f"Only {len(dataset)} of the {solved} instants solved are feasible within {dataset.limits.v_min} to "
            f"{dataset.limits.v_max} pu, and training needs 2. {cause}Check the limits, and the conditions' units."
        )
    check_sample_count(len(dataset))
    if len(dataset.infeasible):
        warn(f"{len(dataset.infeasible)} of the {solved} instants solved are infeasible, and left out of training.")
    if lacking := int((~dataset.has_jacobian).sum()):
        warn(f"{lacking} of the {solved} instants solved have no derivative, and are kept without one.")
