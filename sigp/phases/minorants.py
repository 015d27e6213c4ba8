"""Bounds on a device's law over a range of voltages, for the proof. m is the voltage over the rated one."""

import numpy as np

from sigp.phases.flow.laws import ACTIVE, REACTIVE, UP_TO, bend, factor, piece_at, slope
from sigp.support.compiling import in_place

_ROUNDING = 1e-12  # of a law's value: a smaller jump between two pieces is none

Weights = tuple[float, float]  # on the active and the reactive curve


@in_place
def _weighted(table: np.ndarray, row: int, weights: Weights, m: float) -> tuple[float, float]:
    value = weights[0] * factor(table, row, ACTIVE, m) + weights[1] * factor(table, row, REACTIVE, m)
    return value, weights[0] * slope(table, row, ACTIVE, m) + weights[1] * slope(table, row, REACTIVE, m)


@in_place
def _least_bend(table: np.ndarray, row: int, weights: Weights, low: float, high: float) -> float:
    """Each curve's second derivative is monotone, so it is least at an end."""
    active = min(weights[0] * bend(table, row, ACTIVE, low), weights[0] * bend(table, row, ACTIVE, high))
    return active + min(weights[1] * bend(table, row, REACTIVE, low), weights[1] * bend(table, row, REACTIVE, high))


@in_place
def least_curvature(
    table: np.ndarray, first: int, weights: Weights, m: float, low: float, high: float, tilt: Weights
) -> float:
    """A number k such that f(|u'|) >= (f's tangent plane at u) + k |u' - u|^2, where |u| = m and low <= |u'| <= high.

    f is the weighted sum of the law's curves. Its square term at m is exact. The rest lies above its tangent in m
    by `least` (m' - m)^2, and |u'| lies above its own tangent plane by 0 to |u' - u|^2 / 2m. Beside a convex kink, the
    tangent may be turned about that kink: `tilt` is then what its value and its slope gain.
    """
    own = piece_at(table, first, m)
    square = weights[0] * table[own, ACTIVE + 2] + weights[1] * table[own, REACTIVE + 2]
    value, rise = _weighted(table, own, weights, m)
    value, rise = value + tilt[0], rise + tilt[1]
    least, row, start = 0.0, piece_at(table, first, low), low
    while True:
        end = min(table[row, UP_TO], high)
        bound = min(0.5 * _least_bend(table, row, weights, start, end) - square, 0.0)
        if row != own:
            edge, side = (start, 1.0) if row > own else (end, -1.0)
            distance, (there, rise_there) = abs(edge - m), _weighted(table, row, weights, edge)
            drop = there - value - rise * (edge - m) - square * distance**2
            fall = side * (rise_there - rise) - 2 * square * distance
            worst_at = min(end - start, distance)  # where t / (distance + t)^2 is largest
            if drop < -_ROUNDING * (abs(weights[0]) + abs(weights[1])):
                bound += drop / distance**2
            if fall < 0:
                bound += fall * worst_at / (distance + worst_at) ** 2 if distance > 0 else -np.inf
        least = min(least, bound)
        if end >= high:
            return square + least + min(rise - 2 * square * m, 0.0) / (2 * m)
        row, start = row + 1, end


@in_place
def largest_current(table: np.ndarray, first: int, low: float, high: float) -> float:
    """The most that either curve over m can be in this range."""
    largest, row, start = 0.0, piece_at(table, first, low), low
    while True:
        end = min(table[row, UP_TO], high)
        for curve in (ACTIVE, REACTIVE):
            most = abs(table[row, curve]) / start
            most += max(
                abs(table[row, curve + 1] + table[row, curve + 2] * start),
                abs(table[row, curve + 1] + table[row, curve + 2] * end),
            )
            if table[row, curve + 3] != 0:
                most += abs(table[row, curve + 3]) * max(
                    start ** (table[row, curve + 4] - 1), end ** (table[row, curve + 4] - 1)
                )
            largest = max(largest, most)
        if end >= high:
            return largest
        row, start = row + 1, end
