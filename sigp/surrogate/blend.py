"""The blend of `gp.blend` in compiled code."""

import numpy as np

from sigp.gp.blend import KINK, NEIGHBOURS, TINY, Blend
from sigp.grid.sweeps import compiled

_NOBODY = -1


@compiled
def blend_instant(blend: Blend, x: np.ndarray, mean: np.ndarray, std: np.ndarray, left_out: int = _NOBODY) -> None:
    """Fill `mean`, and `std` unless it is empty."""
    near, distance, taper = _neighbours(blend, x, left_out)
    steps = _taylor_steps(blend, x, near)
    variance = _expert_variances(blend, near, distance, taper, steps)
    precision = 1 / variance
    squared = precision * precision
    _average(steps, squared, taper, mean)
    if len(std):
        # The experts' own variance overstates the error, and their disagreement can vanish by chance.
        # The geometric mean of the two follows the error best.
        own = _average(variance, squared, taper, np.empty(len(std)))
        disagreement = _average((steps - mean) ** 2, precision, taper, np.empty(len(std)))
        std[:] = blend.inflation * np.sqrt(np.sqrt(own * (disagreement + 1e-5 * own)))


@compiled
def _neighbours(blend: Blend, x: np.ndarray, left_out: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nearest samples, their squared distances, and a taper that lets one leave without a jump."""
    samples, axes, placed = blend.x, blend.axes, blend.placed
    distance = np.empty(len(samples))
    for t in range(len(distance)):
        plain = 0.0
        for m in range(len(x)):
            plain += (x[m] - samples[t, m]) * (x[m] - samples[t, m])
        distance[t] = TINY + blend.isotropic[0] * plain
    for r in range(len(axes)):
        place = 0.0
        for m in range(len(x)):
            place += axes[r, m] * x[m]
        for t in range(len(distance)):
            distance[t] += (place - placed[t, r]) ** 2
    if left_out != _NOBODY:
        distance[left_out] = np.inf

    count = min(NEIGHBOURS, len(distance) - (left_out != _NOBODY))
    near, nearest = np.empty(count, np.uint32), np.empty(count)
    for k in range(count):
        near[k] = distance.argmin()
        nearest[k], distance[near[k]] = distance[near[k]], np.inf
    return near, nearest, 1 + 1e-12 - nearest / distance.min()


@compiled
def _taylor_steps(blend: Blend, x: np.ndarray, near: np.ndarray) -> np.ndarray:
    samples, values, slopes, output, start = (
        blend.x,
        blend.values,
        blend.slopes,
        blend.slope_output,
        blend.slope_start,
    )
    steps, move = np.empty((len(near), values.shape[1])), np.empty(len(x), np.float32)
    for k in range(len(near)):
        t = near[k]
        for m in range(len(x)):
            move[m] = x[m] - samples[t, m]
        for o in range(steps.shape[1]):
            steps[k, o] = values[t, o]
        for row in range(start[t], start[t + 1]):
            rise = np.float32(0)
            for m in range(len(move)):
                rise += slopes[row, m] * move[m]
            steps[k, output[row]] += rise
    return steps


@compiled
def _expert_variances(
    blend: Blend, near: np.ndarray, distance: np.ndarray, taper: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    share, misses, nearness = blend.share, blend.misses, taper / distance
    variance = np.empty_like(steps)
    for t in range(len(near)):
        own, step, total = variance[t], steps[t], 0.0
        for o in range(len(own)):
            own[o] = TINY + share[o] * distance[t]
        for u in range(len(near)):
            total += nearness[u] if u != t else 0.0
        for u in range(len(near)):
            if u != t:
                here, there = misses[near[t], near[u]], misses[near[u], near[t]]
                _add_pair(own, nearness[u] / total, step, steps[u], here, there)
    return variance


@compiled
def _add_pair(
    variance: np.ndarray,
    closeness: float,
    own: np.ndarray,
    other: np.ndarray,
    here: np.ndarray,
    there: np.ndarray,
) -> None:
    for o in range(len(variance)):
        gap, miss = other[o] - own[o], np.float64(here[o])
        crossed = (miss * there[o] > 0) & (miss * gap > 0)
        variance[o] += closeness * ((gap + miss) * (gap + miss) + KINK * gap * gap * crossed)


@compiled
def _average(rows: np.ndarray, weights: np.ndarray, taper: np.ndarray, mean: np.ndarray) -> np.ndarray:
    total = np.zeros(len(mean))
    mean[:] = 0.0
    for t in range(len(rows)):
        fade = taper[t]
        for o in range(len(mean)):
            total[o] += fade * weights[t, o]
            mean[o] += fade * weights[t, o] * rows[t, o]
    for o in range(len(mean)):
        mean[o] /= total[o]
    return mean


@compiled
def blend_rows(blend: Blend, x: np.ndarray, with_std: bool, leave_out: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation at each row. With `leave_out`, row t is predicted without sample t."""
    outputs = blend.values.shape[1]
    mean, std = np.empty((len(x), outputs)), np.empty((len(x), outputs * with_std))
    for s in range(len(x)):
        blend_instant(blend, x[s], mean[s], std[s], s if leave_out else _NOBODY)
    return mean, std
