"""How many standard deviations a margin needs. Single homes are not Gaussian, and several limits bind at once.

Each trial gives every load the held-out surprise of another customer at one instant, reads the sensors with noise,
and takes the errors of the estimate. It meets the limits as they stood at an optimum of the history.
"""

import numpy as np
from scipy.special import ndtri

from sigp.loads.fitting import Fitted
from sigp.loads.posterior import with_every_report
from sigp.loads.prior import POWER_FACTOR_STD
from sigp.loads.slopes import Slopes

RISKS = np.array([0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2])  # at which the width is measured

_TRIALS, _AT_ONCE = 4000, 250
_LEAST_WILD = 7.0  # standard deviations of surprise, past which a reading is not believed


def calibrate(
    fitted: Fitted, slopes: Slopes, noise: np.ndarray, room: tuple[np.ndarray, np.ndarray], seed: int
) -> tuple[np.ndarray, float]:
    """The width at each of the RISKS, and the surprise that makes a reading wild. `room` is that of `room_of`."""
    prior, rng, count = fitted.prior, np.random.default_rng(seed), len(fitted.prior.mean_kw)
    state, posterior = with_every_report(prior, slopes, noise)
    std = np.maximum(posterior.watched_std, 1e-12)
    above, below = (it / std for it in room)
    nearest = np.minimum(above, below).min(axis=1, keepdims=True)
    nearest[np.isinf(nearest)] = 0.0  # every limit is broken anyway
    # The tightest limit is taken to bind. Its margin takes the others back too, by about half as much.
    above, below = (0.5 * (it - nearest) for it in (above, below))
    worst, surprises = [], []
    for _ in range(_TRIALS // _AT_ONCE):
        own = rng.standard_normal((2 * count, _AT_ONCE))
        if customers := fitted.surprises.shape[1]:
            others = np.array([np.resize(rng.permutation(customers), count) for _ in range(_AT_ONCE)]).T
            drawn = fitted.surprises[rng.integers(len(fitted.surprises), size=_AT_ONCE), others]
            own[:count] = np.where(np.isfinite(drawn), drawn, own[:count])
        shared = rng.standard_normal((2, _AT_ONCE)) * [[prior.level_std[-1]], [POWER_FACTOR_STD]]
        loads = prior.root @ own + prior.shared @ shared
        readings = slopes.sensed[:, : 2 * count] @ loads + noise[:, None] * rng.standard_normal((len(noise), _AT_ONCE))
        errors = (slopes.watched[:, : 2 * count] @ loads - state.watched @ (posterior.gain @ readings)).T / std
        instants = rng.integers(len(above), size=_AT_ONCE)
        worst.append(np.maximum(errors - above[instants], -errors - below[instants]).max(axis=1))
        surprises.append(abs(posterior.surprise @ readings / posterior.surprise_std[:, None]).max(initial=0.0))
    return np.maximum(np.quantile(np.concatenate(worst).clip(0), 1 - RISKS), -ndtri(RISKS)), max(
        _LEAST_WILD, 1.2 * max(surprises)
    )


def width_at(widths: np.ndarray, risk: float) -> float:
    """Between the RISKS by interpolation, down to none at a half, and past the least along an exponential tail."""
    if risk < RISKS[0]:
        return float(widths[0] + (widths[0] - widths[3]) * np.log(RISKS[0] / risk) / np.log(RISKS[3] / RISKS[0]))
    return float(np.interp(np.log(risk), np.log([*RISKS, 0.5]), [*widths, 0.0]))
