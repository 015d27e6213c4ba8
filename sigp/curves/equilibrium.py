"""The readings u at which the curves c and the flow F agree: r(u) = F(c(u)) - u = 0.

Newton's method alone jumps between the flat ends of steep curves. So each step is an implicit one of u' = r(u), the
motion of slow inverters (pseudo-transient continuation). With h its length in time and t = h / (1 + h),

    step = t (I - t S D)^-1 r,    after which the residual should be step / h.

A step is kept if that forecast was good, and then the next is longer. At t = 1 it is Newton's. Two things
spare most of the steps that would fail. Each inverter's own step is cut short where it meets a steeper segment. And a
power that rises with the voltage, as p does while q frees the rating, stays out of D until the end: it can give the
feeder several equilibria, and Newton's method heads for the unstable ones too.
"""

from typing import Any

import numpy as np

from sigp.curves import equations
from sigp.curves.inverters import Inverters, fill_slopes, respond, respond_one
from sigp.curves.settling import find_hunting
from sigp.numerics.vectors import copy, dot
from sigp.support.compiling import in_place
from sigp.support.structs import Struct

EXACT = 1e-11  # the accuracy of a flow that a user gets
_SWEEPS = 0.01  # of the accuracy: the tolerance of the last sweeps
_ROUNDING = 1e-8  # a residual that may have stopped falling
_NEAR = 1e-3  # a residual from which rising slopes count
_MOST_STEPS, _BOLD_STEPS, _STEPS_AT_JUMPS = 2000, 20, 100
_NEWTON, _LONG = 1e12, 30.0  # lengths of time: the longest, and one past which that is taken
_STUCK = 1e-3  # one so short that a device's power may be jumping to and fro
_BOLD, _KEPT, _EASY = 2.0, 0.8, 0.3  # the forecast's error, over the residual before the step; under 1 it cannot cycle
_RISE = 0.05  # in per unit: about what an inverter and its neighbours do to its voltage, at their ratings


class Flows(Struct):
    """A row for each instant, in per unit. NaN where there is no flow.

    Attributes:
        setpoints: Shape (S, 2G).
        readings: Shape (S, G).
        outputs: See `equations`.
        state: The physics' own voltages, from which its sweeps go on.
        hunting: Shape (S, G); see `settling`.
    """

    setpoints: np.ndarray
    readings: np.ndarray
    outputs: np.ndarray
    state: np.ndarray
    hunting: np.ndarray


@in_place
def _find_residual(
    grid: Any,
    inverters: Inverters,
    theta: np.ndarray,
    points: np.ndarray,
    readings: np.ndarray,
    tolerance: float,
    hold_jumps: bool,
    residual: np.ndarray,
) -> bool:
    setpoints = inverters.by_setpoint[0]
    respond(inverters, theta, points, readings, setpoints)
    sound = equations.solve_flow(grid, setpoints, tolerance, hold_jumps, residual)
    for i in range(len(readings)):
        residual[i] -= readings[i]
    return sound


@in_place
def _find_step(grid: Any, inverters: Inverters, t: float, rising: bool, residual: np.ndarray, step: np.ndarray) -> None:
    slopes, pushed, count = inverters.by_setpoint[1], inverters.by_setpoint[2], len(step)
    sloped = fill_slopes(inverters, t, np.inf if rising else 0.0, slopes)
    if sloped:
        for i in range(count):
            pushed[i], pushed[count + i] = slopes[i] * residual[i], slopes[count + i] * residual[i]
        equations.factor(grid, slopes)
        equations.tangent(grid, pushed, step)
    for i in range(count):
        step[i] = t * (residual[i] + (step[i] if sloped else 0.0))


@in_place
def _cut_short(
    inverters: Inverters, theta: np.ndarray, points: np.ndarray, t: float, i: int, reading: float, step: float
) -> float:
    """The reading that is as far along inverter i's curves as the step is along their tangent, or a little further."""
    setpoints, slopes, count = inverters.by_setpoint[0], inverters.by_setpoint[1], len(points)
    per_power, low, high, share = _RISE / inverters.capability.rating[i], 0.0, 1.0, 1.0
    wanted = abs(step) * (1 + per_power * (abs(slopes[i]) + abs(slopes[count + i])) / t) + _SWEEPS * EXACT
    for _ in range(50):
        p, q = respond_one(inverters, theta, points, i, reading + share * step)
        arc = abs(share * step) + per_power * (abs(p - setpoints[i]) + abs(q - setpoints[count + i]))
        if arc <= 1.2 * wanted and (arc >= wanted or share == 1):
            break
        low, high = (share, high) if arc < wanted else (low, share)
        share = 0.5 * (low + high)
    return reading + share * step


@in_place
def _equilibrate(grid: Any, inverters: Inverters, theta: np.ndarray, points: np.ndarray, readings: np.ndarray) -> bool:
    """From the given readings; or if their flow does not exist, from the curves' high ends or their low ones."""
    room, count = inverters.by_inverter, len(readings)
    residual, step, trial, after = room[0], room[1], room[2], room[3]
    accuracy, finest = inverters.accuracy, _SWEEPS * inverters.accuracy
    sound = hold_jumps = False
    for attempt in range(3):
        for i in range(count if attempt else 0):
            readings[i] = 1.2 if attempt == 1 else 0.8
        sound = _find_residual(grid, inverters, theta, points, readings, 1e-6, False, residual)
        if sound:
            break
    size, length, near = max(np.sqrt(dot(residual, residual)), 1e-5), _NEWTON, _NEAR
    for steps in range(_MOST_STEPS if sound else 0):
        t, rising = length / (1 + length), length == _NEWTON and size < near
        _find_step(grid, inverters, t, rising, residual, step)
        for i in range(count):
            trial[i] = _cut_short(inverters, theta, points, t, i, readings[i], step[i])
        tolerance = max(min(1e-4 * size, 1e-3 * size * size), finest)
        sound = _find_residual(grid, inverters, theta, points, trial, tolerance, hold_jumps, after)
        error = largest = 0.0
        for i in range(count):
            error += (after[i] + (trial[i] - readings[i]) - step[i] / t) ** 2
            largest = max(largest, abs(after[i]))
        error = np.sqrt(error) / size if sound else np.nan
        if error < np.inf and tolerance == finest and largest < max(accuracy, 0.0 if error < _EASY else _ROUNDING):
            copy(trial, readings)
            return True
        if rising and not error < _EASY:  # it may have found no equilibrium, but a place where one almost is
            near = 0.3 * size
        if error <= (_BOLD if steps < _BOLD_STEPS else _KEPT):
            length *= 8.0 if error <= _EASY else 2.0
            length = _NEWTON if length > _LONG else length
            copy(trial, readings)
            copy(after, residual)
            size = max(np.sqrt(dot(residual, residual)), EXACT)
        else:
            length = min(length / 4, 1.0)
            hold_jumps |= length < _STUCK or steps >= _STEPS_AT_JUMPS
            sound = _find_residual(grid, inverters, theta, points, readings, tolerance, hold_jumps, residual)
            if not sound or length < EXACT:  # the curves lead past the end of the flow
                return False
    return False


@in_place
def _record(grid: Any, sound: bool, flows: Flows, s: int) -> None:
    if sound:
        equations.read_outputs(grid, flows.outputs[s], flows.state[s])
    else:
        for row in (flows.setpoints[s], flows.readings[s], flows.outputs[s], flows.state[s]):
            for n in range(len(row)):
                row[n] = np.nan


@in_place
def follow_many(
    grid: Any,
    inverters: Inverters,
    theta: np.ndarray,
    points: np.ndarray,
    table: np.ndarray,
    check: bool,
    flows: Flows,
) -> None:
    """Instant s follows `points[table[s]]`, from its row of `readings` and `state`. With `check`, fill `hunting`."""
    for s in range(len(theta)):
        equations.start(grid, theta[s], flows.state[s])
        sound = _equilibrate(grid, inverters, theta[s], points[table[s]], flows.readings[s])
        copy(inverters.by_setpoint[0], flows.setpoints[s])
        _record(grid, sound, flows, s)
        if sound and check:
            find_hunting(grid, inverters, flows.hunting[s])


@in_place
def hold_many(grid: Any, theta: np.ndarray, accuracy: float, flows: Flows) -> None:
    """The flows of the given `setpoints`."""
    for s in range(len(theta)):
        equations.start(grid, theta[s], flows.state[s])
        sound = equations.solve_flow(grid, flows.setpoints[s], _SWEEPS * accuracy, False, flows.readings[s])
        _record(grid, sound, flows, s)
