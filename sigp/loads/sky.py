"""The sun as a share of a clear sky's. Its log-odds are what the GP models, so it stays between night and the peak."""

import numpy as np

from sigp.grid.grid import Grid
from sigp.loads.prior import SLOTS, slot_of

_DULLEST = 0.2  # the least that a day's best moment is believed to give of a clear sky's
_DAYS_TO_CLEAR = 2.5  # in which one clear noon is expected
_EDGE = 0.02  # keeps the log-odds finite


def ceiling_of(feeder: Grid, pv_kw: np.ndarray) -> np.ndarray:
    """The most that each roof gives. Where the history passes the stated peak, only the inverter's size bounds it."""
    peak, seen = feeder.supply.peak_kw, np.nan_to_num(pv_kw).max(axis=0)
    return np.maximum(np.where(seen > 1.01 * peak, np.minimum(1.1 * seen, feeder.size_kw), peak), seen).clip(1e-12)


def clear_sky(minutes: np.ndarray, share: np.ndarray, days: float) -> np.ndarray:
    """For each slot of the day, the most sun as a share of the ceiling.

    It is the least concave arc over the brightest roof, raised towards 1 as far as the history may lack a clear noon.
    """
    best = np.zeros(SLOTS)
    np.maximum.at(best, slot_of(minutes), share.max(axis=1, initial=0.0))
    if not best.any():
        return best
    noon = np.angle(best @ np.exp(2j * np.pi * np.arange(SLOTS) / SLOTS)) / (2 * np.pi) * SLOTS
    from_midnight = (np.arange(SLOTS) + round(float(noon)) + SLOTS // 2) % SLOTS
    lit = np.flatnonzero(best[from_midnight] > _EDGE * best.max())
    day = from_midnight[lit[0] : lit[-1] + 1]
    arc, at = best[day], np.arange(len(day))
    for start in at:
        for stop in at[start + 2 :]:
            arc[start : stop + 1] = np.maximum(
                arc[start : stop + 1], np.linspace(arc[start], arc[stop], stop - start + 1)
            )
    best[day] = arc
    return best * (1 + (1 / max(best.max(), _DULLEST) - 1) * min(1.0, _DAYS_TO_CLEAR / days))


def log_odds(clearness: np.ndarray) -> np.ndarray:
    return np.log((clearness + _EDGE) / (1 - clearness + _EDGE))


def brightened(clearness: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """With its odds times exp(shift). None stays none."""
    gain = np.exp(shift)
    return clearness * gain / (1 + clearness * (gain - 1))
