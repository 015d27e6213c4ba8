"""Room in the default model's bands for the errors that its samples cannot show."""

import numpy as np

from sigp.gp.blend.fitting import squared_distances
from sigp.surrogate.probe import Findings

# The terms, which are added in squares.
_OF_REPAIR = 0.5  # of the move that would mend a broken limit
_OF_WIDEST = 0.4  # of the widest band, for an inverter at its voltage limit: the work may pass to it
_OF_TYPICAL = 0.3  # of all inverters' mean band: they serve the same flows, so none is much surer than the rest
_OF_DISTANCE = 1e-3  # of the way from the nearest sample, for an inverter that sat on its rating in all of them


def widen(
    std: np.ndarray, theta: np.ndarray, findings: Findings, samples: np.ndarray, rating: np.ndarray
) -> np.ndarray:
    """The standard deviations of the setpoints that were probed, shape (S, 2G). None exceeds its inverter's rating."""
    repair, nearness = findings
    variance, reactive = std**2 + (_OF_REPAIR * repair) ** 2, std[:, len(rating) :]
    shares_of_rating = (
        _OF_WIDEST * nearness * reactive.max(axis=1, keepdims=True) / rating,
        _OF_TYPICAL * reactive.sum(axis=1, keepdims=True) / rating.sum(),
        _OF_DISTANCE * np.sqrt(squared_distances(theta, samples).min(axis=1, keepdims=True) / (rating @ rating)),
    )
    variance[:, len(rating) :] += rating**2 * sum(it**2 for it in shares_of_rating)
    return np.fmin(np.sqrt(variance), np.tile(rating, 2))  # without a power flow, the rating
