"""Whether conditions are unlike those that a model has seen."""

import numpy as np

from sigp.gp.blend.fitting import squared_distances
from sigp.grid.conditions import split_theta
from sigp.grid.grid import Grid

_TOTALS_MARGIN = 0.25  # of the largest total seen
_SOURCE_MARGIN_PU = 0.01


def is_unfamiliar(theta: np.ndarray, samples: np.ndarray, infeasible: np.ndarray, feeder: Grid) -> np.ndarray:
    """For each row of theta, whether any of these holds.

    - It is farther from every sample than the samples typically are from each other.
    - Its total load, reactive load or solar, or its source's voltage, lies well outside the samples' range.
    - It is nearer to an instant that was left out, as it had no power flow, than to any sample.
    """
    nearest = squared_distances(theta, samples).min(axis=1)
    typical = 2 * samples.var(axis=0).sum() + 1e-9 * (samples**2).sum(axis=1).max()
    seen, totals = (
        np.stack([part.sum(axis=1) for part in split_theta(it, feeder.solar)], 1) for it in (samples, theta)
    )
    margin = _TOTALS_MARGIN * abs(seen).max(axis=0)
    unfamiliar = ((totals < seen.min(axis=0) - margin) | (totals > seen.max(axis=0) + margin)).any(axis=1)
    if (m := feeder.source_entry) >= 0:  # beside kilowatts, no distance shows it
        unfamiliar |= abs(theta[:, m] - theta[:, m].clip(samples[:, m].min(), samples[:, m].max())) > _SOURCE_MARGIN_PU
    if len(infeasible):
        unfamiliar |= squared_distances(theta, infeasible).min(axis=1) < nearest
    return unfamiliar | ~(nearest <= typical)
