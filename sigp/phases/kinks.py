"""Where a device's law passes from one piece to the next: its slope may jump there, and even its power.

An optimum often lies on a convex kink, where no slope is stationary. So |x| becomes r = sqrt(x^2 + width^2). Its slope
x / r is a dual s too, which takes its own Newton steps, and the curvature is (1 - s x / r) / r. That is exact once the
steps settle, and stops them from going back and forth (Chan, Golub and Mulet, 1999).
"""

import numpy as np

from sigp.numerics.vectors import copy
from sigp.phases.duals import add_derivatives
from sigp.phases.flow.laws import ACTIVE, REACTIVE, UP_TO, piece_at, slope
from sigp.phases.flow.sparse import row_times
from sigp.phases.flow.sweeps import JUMP_REACH, converge, squared, sweep
from sigp.phases.state import State
from sigp.solver.problem import CURTAILMENT, IMPORT, Problem
from sigp.support.compiling import in_place, inlined

_NARROWEST = 1e-6  # in per unit
_INSIDE = 1e-5  # a kink this near to a limit counts as on it
_MOST_FLIPS = 2
_REACH = 20  # in widths: further off, a kink is left as it is


@inlined
def _width(problem: Problem) -> float:
    return max(problem.accuracy[0], _NARROWEST)


@in_place
def follow_kinks(state: State, problem: Problem, dual_reach: float) -> None:
    """After a step, or with no reach at a new start: find each device port's nearest kink, and move its dual."""
    devices, laws, kinks, width = state.network.devices, state.network.laws, state.kinks, _width(problem)
    for d in range(len(devices.port)):
        m, piece = (
            np.sqrt(squared(state.flow.across[devices.port[d]])) * devices.per_rated[d],
            np.int64(state.flow.piece[d]),
        )
        below = piece - (piece > devices.law[d] and m - laws[piece - 1, UP_TO] < laws[piece, UP_TO] - m)
        here, before, dual = m - laws[below, UP_TO], kinks.distance[d], kinks.dual[d]
        if below != kinks.below[d] or not abs(here) < 0.1:
            dual = np.sign(here)
        elif dual_reach:
            per_radius = 1 / np.sqrt(before * before + width * width)
            dual += dual_reach * (before * per_radius - dual) + (1 - dual * before * per_radius) * per_radius * (
                here - before
            )
        kinks.below[d], kinks.distance[d], kinks.dual[d] = below, here, min(max(dual, -1.0), 1.0)


@in_place
def round_kinks(state: State, problem: Problem) -> None:
    """Add what the rounding changes to the ports' derivatives."""
    network, laws, flow, kinks, width = state.network, state.network.laws, state.flow, state.kinks, _width(problem)
    for d in range(len(kinks.below)):
        below, here, kinks.tilt[d] = kinks.below[d], kinks.distance[d], 0
        edge, side = laws[below, UP_TO], 1.0 if flow.piece[d] > below else -1.0
        if (side * here > _REACH * width and side * kinks.dual[d] > 0.99) or not _may_pass(state, problem, d, edge):
            continue
        active = slope(laws, below + 1, ACTIVE, edge) - slope(laws, below, ACTIVE, edge)
        reactive = slope(laws, below + 1, REACTIVE, edge) - slope(laws, below, REACTIVE, edge)
        half = 0.5 * complex(flow.rated[d].real * active, flow.rated[d].imag * reactive)
        price = state.duals.at_port[network.devices.port[d]] - problem.by_losses * problem.objective[IMPORT]
        if (price * half).real > 0:
            per_radius = 1 / np.sqrt(here * here + width * width)
            kinks.tilt[d], curvature = half * (here * per_radius - side), (1 - here * per_radius * kinks.dual[d])
            add_derivatives(network, state.duals, d, edge + here, kinks.tilt[d], half * (curvature * per_radius))


@in_place
def _may_pass(state: State, problem: Problem, d: int, m: float) -> bool:
    """Whether the limits let device port d pass this voltage."""
    r, bound = state.gauges.of_device[d], problem.quantities.bound
    if r < 0 or m == np.inf:
        return m < np.inf
    return 2 * _INSIDE - bound[len(state.phasors) + r] < (m / state.gauges.per_row[d]) ** 2 < bound[r] - 2 * _INSIDE


@in_place
def allow_flips(state: State) -> None:
    """At the start of a search."""
    for d in range(len(state.kinks.flips)):
        state.kinks.flips[d] = _MOST_FLIPS


@in_place
def choose_pieces(state: State, problem: Problem) -> bool:
    """Where laws jump, the search sees a smooth flow: no law follows its voltage past a limit, or goes on flipping.

    Returns whether any piece has changed.
    """
    devices, flow, flips, bound, changed = (
        state.network.devices,
        state.flow,
        state.kinks.flips,
        problem.quantities.bound,
        False,
    )
    for d in range(len(devices.port)):
        m, r = np.sqrt(squared(flow.across[devices.port[d]])) * devices.per_rated[d], state.gauges.of_device[d]
        if r >= 0:
            low, high = np.sqrt(max(-bound[len(state.phasors) + r], 0.0)), np.sqrt(bound[r])
            m = min(max(m, (low + _INSIDE) * state.gauges.per_row[d]), (high - _INSIDE) * state.gauges.per_row[d])
        piece = piece_at(state.network.laws, devices.law[d], m)
        if piece != flow.piece[d] and flips[d]:
            flow.piece[d], flips[d], changed = piece, flips[d] - 1, True
    return changed


def guard_other_flows(state: State, problem: Problem, tolerance: float) -> None:
    """See `equations.guard_other_flows`. They are the one from idle, and those in which every device near a jump is
    above it, or below it. Relaxed limits promise less, and count only the first."""
    quantities, trial, rows = problem.quantities, state.trial, len(state.phasors)
    for bias in range(state.jumps * (1 if problem.objective[CURTAILMENT] else 3)):
        copy(state.flow.voltage if bias else state.flow.idle, trial.voltage)
        copy(state.flow.rated, trial.rated)
        differs = sweep(state.network, trial, (0.0, JUMP_REACH, -JUMP_REACH)[bias]) > 2 * tolerance
        for r in range(rows - 1 if differs and converge(state.network, trial, tolerance, 0.0) else 0):
            rise = squared(row_times(state.gauges.rows, r, trial.voltage)) - quantities.value[r]
            if abs(rise) > 20 * tolerance:
                limit = r if rise > 0 else rows + r
                quantities.bound[limit] = min(quantities.bound[limit], quantities.posed[limit] - abs(rise))
