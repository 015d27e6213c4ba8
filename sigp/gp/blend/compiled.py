"""The blend's prediction, in compiled code."""

import numpy as np

from sigp.gp.blend.fitting import NEIGHBOURS, TINY, Blend
from sigp.support.compiling import compiled, in_place

_NOBODY = -1


@compiled
def blend_rows(blend: Blend, x: np.ndarray, with_std: bool, leave_out: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation at each row. With `leave_out`, row t is predicted without sample t."""
    outputs = blend.values.shape[1]
    mean, std = np.empty((len(x), outputs)), np.empty((len(x), outputs * with_std))
    for s in range(len(x)):
        near, distance, taper = _neighbours(blend, x[s], s if leave_out else _NOBODY)
        steps = _taylor_steps(blend, x[s], near)
        variance = _expert_variances(blend, near, distance, taper, steps)
        _weigh(steps, variance, taper, blend.weighing[1], mean[s])
        if with_std:
            _spread(blend, steps, variance, taper, distance[0], mean[s], std[s])
    return mean, std


@compiled
def variance_parts(blend: Blend, x: np.ndarray) -> np.ndarray:
    """Four signs of each output's squared error at each row, shape (4, S, O).

    They are the experts' own variance, their scatter by precision, their scatter by their weight in the mean, and
    the drift.
    """
    parts, mean = np.empty((4, len(x), blend.values.shape[1])), np.empty(blend.values.shape[1])
    for s in range(len(x)):
        near, distance, taper = _neighbours(blend, x[s], _NOBODY)
        steps = _taylor_steps(blend, x[s], near)
        variance = _expert_variances(blend, near, distance, taper, steps)
        _weigh(steps, variance, taper, blend.weighing[1], mean)
        deviation = np.empty(steps.shape)
        for t in range(len(steps)):
            for o in range(len(mean)):
                steps[t, o], deviation[t, o] = (steps[t, o] - mean[o]) ** 2, np.sqrt(variance[t, o])
        _weigh(variance, variance, taper, 0.0, parts[0, s])
        _weigh(steps, deviation, taper, 0.0, parts[1, s])
        _weigh(steps, variance, taper, blend.weighing[1], parts[2, s])
        for o in range(len(mean)):
            parts[3, s, o] = blend.drift[o] * distance[0]
    return parts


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
    near, nearest, taper = np.empty(count, np.uint32), np.empty(count), np.empty(count)
    for k in range(count):
        near[k] = _least(distance)
        nearest[k], distance[near[k]] = distance[near[k]], np.inf
    edge = distance[_least(distance)]
    for k in range(count):
        taper[k] = 1 + 1e-12 - nearest[k] / edge
    return near, nearest, taper


@in_place
def _least(values: np.ndarray) -> int:
    least = 0
    for t in range(len(values)):
        least = t if values[t] < values[least] else least
    return least


@compiled
def _taylor_steps(blend: Blend, x: np.ndarray, near: np.ndarray) -> np.ndarray:
    samples, values = blend.x, blend.values
    slopes, output, start = blend.slopes, blend.slope_output, blend.slope_start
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
    share, misses, variance = blend.share, blend.misses, np.empty(steps.shape)
    for t in range(len(near)):
        own, step, total = variance[t], steps[t], 0.0
        for o in range(len(own)):
            own[o] = TINY + share[o] * distance[t]
        for u in range(len(near)):
            total += taper[u] / distance[u] if u != t else 0.0
        for u in range(len(near)):
            if u != t:
                here, there = misses[near[t], near[u]], misses[near[u], near[t]]
                _add_pair(own, taper[u] / distance[u] / total, blend.weighing[0], step, steps[u], here, there)
    return variance


@in_place
def _add_pair(
    variance: np.ndarray,
    closeness: float,
    kink: float,
    own: np.ndarray,
    other: np.ndarray,
    here: np.ndarray,
    there: np.ndarray,
) -> None:
    for o in range(len(variance)):
        gap, miss = other[o] - own[o], np.float64(here[o])
        crossed = (miss * there[o] > 0) & (miss * gap > 0)
        variance[o] += closeness * ((gap + miss) * (gap + miss) + kink * gap * gap * crossed)


@compiled
def _weigh(steps: np.ndarray, variance: np.ndarray, taper: np.ndarray, pooling: float, mean: np.ndarray) -> None:
    total, nearest_doubt = np.empty(len(mean)), 0.0
    for o in range(len(mean)):
        mean[o] = total[o] = 0.0
    for t in range(len(steps)):
        doubt = 0.0
        for o in range(len(mean)):
            doubt += variance[t, o]
        nearest_doubt = nearest_doubt if t else doubt
        fade = taper[t] * (nearest_doubt / doubt) ** pooling
        for o in range(len(mean)):
            weight = fade / (variance[t, o] * variance[t, o])
            total[o] += weight
            mean[o] += weight * steps[t, o]
    for o in range(len(mean)):
        mean[o] /= total[o]


@in_place
def _spread(
    blend: Blend,
    steps: np.ndarray,
    variance: np.ndarray,
    taper: np.ndarray,
    distance: float,
    mean: np.ndarray,
    std: np.ndarray,
) -> None:
    """The geometric mean of two guesses at the error, and a drift that grows with the distance from the samples.

    The experts' own variance overstates the error, and their disagreement can vanish by chance. Experts that agree
    still all miss the curvature.
    """
    inflation, drift = blend.inflation, blend.drift
    for o in range(len(mean)):
        precision = weight = scatter = 0.0
        for t in range(len(steps)):
            precision += taper[t] / variance[t, o]
            weight += taper[t] / variance[t, o] ** 2
            scatter += taper[t] / variance[t, o] * (steps[t, o] - mean[o]) ** 2
        own = precision / weight
        std[o] = np.sqrt(inflation[o] ** 2 * np.sqrt(own * (scatter / precision + 1e-5 * own)) + drift[o] * distance)
