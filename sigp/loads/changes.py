"""How far series move from their last values, and which move together.

A home is still for long and then jumps, and a roof cannot pass the clear sky, so a GP's residuals are not Gaussian.
Each quantile of a change is therefore linear in the tracker's features, with coefficients that a kind shares. A
Gaussian copula joins the series. Leads are counted in the history's steps, in bands of 1, 2 to 3, 4 to 7 and so on.
"""

import numpy as np
from scipy.special import ndtr

from sigp.loads.tracking import FEATURES

SCORES = np.linspace(-2.6, 2.6, 14)  # the normal scores of the quantiles; beyond them, a change goes on in a line
TAIL = 2.33  # the score of 99 %
_ROUNDS, _SMOOTHING = 30, 0.02  # of the reweighted least squares
_RECENT = 0.85  # the weight of the recent rows' correlations, beside none
_ROWS_TO_LEARN, _UNKNOWN_CORRELATION = 4.0, 0.3


def band_of(steps: np.ndarray) -> np.ndarray:
    return np.frexp(np.ceil(steps - 1e-6).clip(1))[1] - 1


def assumed(growth: float) -> np.ndarray:
    """The coefficients without a history: the GP's mean, and `growth` times its spread, with heavier tails."""
    coefficients, width = np.zeros((len(SCORES), len(FEATURES))), growth * SCORES * (0.6 + 0.1 * SCORES**2)
    for name, it in (("std", 0.5 * width), ("volatility", 0.8 * width)):
        coefficients[:, FEATURES.index(name)] = it
    coefficients[:, [FEATURES.index("rise"), FEATURES.index("fall")]] = 1, -1
    return coefficients


def regress(features: np.ndarray, changes: np.ndarray, start: np.ndarray, ridge: float) -> np.ndarray:
    """Quantile regression at all `SCORES`, with a penalty on the distance from `start`; shape (scores, features)."""
    count, size = features.shape
    if not count:
        return start
    pairs = (features[:, :, None] * features[:, None]).reshape(count, -1)
    penalty = ridge * count * (np.mean(features**2, axis=0) + 0.01)
    levels = ndtr(SCORES)[:, None]
    weights, products = np.ones((len(SCORES), count)), features * changes[:, None]
    for _ in range(_ROUNDS):
        normal = (weights @ pairs).reshape(-1, size, size) + np.diag(penalty)
        coefficients = np.linalg.solve(normal, (weights @ products + penalty * start)[..., None])[..., 0]
        residuals = changes - coefficients @ features.T
        weights = 2 * abs(levels - (residuals < 0)) / (abs(residuals) + _SMOOTHING)
    return coefficients


def quantiles_of(features: np.ndarray, coefficients: np.ndarray, stretch: float) -> np.ndarray:
    """Shape (series, ..., scores). At 99 %, the distance from the median grows by the share `stretch`."""
    quantiles = np.sort(np.tensordot(features, coefficients, (-1, -1)))
    median = (quantiles[..., len(SCORES) // 2 - 1, None] + quantiles[..., len(SCORES) // 2, None]) / 2
    return median + (quantiles - median) * (1 + stretch * (SCORES / TAIL) ** 2)


def at_scores(quantiles: np.ndarray, bands: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """`quantiles` has shape (series, bands, scores), and the others (draws, series)."""
    place = (scores - SCORES[0]) / (SCORES[1] - SCORES[0])
    below = place.clip(0, len(SCORES) - 2).astype(int)
    first = (np.arange(len(quantiles)) * quantiles.shape[1] + bands) * len(SCORES) + below
    low, high = quantiles.take(first), quantiles.take(first + 1)
    return low + (high - low) * (place - below)


def scores_of(quantiles: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The inverse of `at_scores`, for one band and one draw."""
    below = (quantiles[:, 1:-1] < changes[:, None]).sum(axis=1)
    low, high = quantiles[np.arange(len(below)), [below, below + 1]]
    return SCORES[below] + (SCORES[1] - SCORES[0]) * (changes - low) / np.maximum(high - low, 1e-12)


def joint_scores(
    jolts: np.ndarray, kind: np.ndarray, correlation: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Standard normal, shape (count, series): correlated as recent jolts were, and by `correlation` in a kind."""
    shared = correlation[kind] + (1 - correlation[kind]) * _UNKNOWN_CORRELATION * np.exp(-len(jolts) / _ROWS_TO_LEARN)
    recent = jolts * np.sqrt(_RECENT * (1 - shared) / (np.square(jolts).sum(axis=0) + 0.1))
    factors = np.vstack([recent, np.sqrt(shared) * (kind == np.arange(len(correlation))[:, None])])
    own = np.sqrt(1 - np.square(factors).sum(axis=0))
    return rng.standard_normal((count, len(factors))) @ factors + own * rng.standard_normal((count, len(kind)))
