"""A circuit's answers to `solver.equations`. Sweeps solve its flow and its duals again after every step.

So the factors need not be accurate, which with a switch of a micro-ohm they cannot be.
"""

import numpy as np

from sigp.numerics.vectors import clear, copy
from sigp.phases import kkt
from sigp.phases.duals import converge_duals, linearize_ports
from sigp.phases.flow.laws import ACTIVE, REACTIVE, factor
from sigp.phases.flow.sparse import add_row, row_times
from sigp.phases.flow.sweeps import converge, find_floating, imported, losses, set_injections, set_instant, squared
from sigp.phases.kinks import allow_flips, choose_pieces, follow_kinks, guard_other_flows, round_kinks
from sigp.phases.limits import set_gauges
from sigp.phases.proof import nonconvexity
from sigp.phases.response import read_response
from sigp.phases.state import State
from sigp.solver import equations
from sigp.solver.problem import IMPORT, LOSSES, Problem, loss_weight
from sigp.support.compiling import in_place

_SWEEPS = 0.03  # of the accuracy: where they stop between steps
_DAMPING = 0.05  # of what is asked for, as it is added everywhere, and not only where the Lagrangian is flat

equations.solve_step.answer(State)(kkt.solve_step)
equations.nonconvexity.answer(State)(nonconvexity)
equations.guard_other_flows.answer(State)(guard_other_flows)
equations.read_response.answer(State)(read_response)


@equations.set_conditions.answer(State)
def _set_conditions(state: State, theta: np.ndarray) -> None:
    flow = state.flow
    if set_instant(state.network, flow, theta, False):
        set_gauges(state.gauges, theta)
        find_floating(flow, state.pinned)
    flow.voltage[-1] = flow.idle[-1]


@equations.flat_start.answer(State)
def _flat_start(state: State, problem: Problem) -> None:
    copy(state.flow.idle, state.flow.voltage)
    allow_flips(state)
    state.damping[0], state.proof.failed[0] = 0.0, False
    for d in range(len(state.kinks.below)):
        state.kinks.below[d] = -1
    for j in range(len(state.duals.at_port)):
        state.duals.at_port[j] = loss_weight(problem)


@in_place
def _converge(state: State, problem: Problem, tolerance: float, whole: bool) -> bool:
    network, flow, value = state.network, state.flow, problem.quantities.value
    quantities = problem.quantities
    set_injections(network, flow, problem.inverters.injection)
    free, state.kinks.free[0] = state.kinks.free[0], not state.jumps
    sound = converge(network, flow, tolerance, 0.0 if free else np.nan)
    while sound and not free and choose_pieces(state, problem):
        sound = converge(network, flow, tolerance, np.nan)
    for r in range(len(value) - 1):
        wanted = whole or quantities.eager[r] or quantities.monitored[r] or quantities.monitored[len(value) + r]
        state.phasors[r] = row_times(state.gauges.rows, r, flow.voltage) if wanted else np.nan
        value[r] = squared(state.phasors[r])
    problem.totals[IMPORT], problem.totals[LOSSES] = imported(network, flow.voltage), losses(network, flow)
    value[-1] = -problem.totals[IMPORT]
    return sound


@equations.solve_flow.answer(State)
def _solve_flow(state: State, problem: Problem, tolerance: float) -> bool:
    sound = _converge(state, problem, tolerance, True)
    follow_kinks(state, problem, 0.0)
    return sound


@equations.leave_branch.answer(State)
def _leave_branch(state: State) -> bool:
    if state.jumps:
        state.kinks.free[0] = True
        allow_flips(state)
        copy(state.flow.idle, state.flow.voltage)
    return state.jumps != 0


@equations.advance.answer(State)
def _advance(state: State, problem: Problem, reach: float, dual_reach: float) -> bool:
    flow, duals, step = state.flow, state.duals, state.step
    for n in range(len(state.pinned) if reach else 0):
        flow.voltage[n] += reach * complex(step[4 * n], step[4 * n + 1])
    for j in range(len(flow.across) if reach else 0):
        across = kkt.step_across(state, j)
        change = complex(across[2], across[3]) - duals.at_port[j] * complex(across[0], across[1])
        duals.at_port[j] += dual_reach * change * duals.inverse[j]
    sound = _converge(state, problem, _SWEEPS * problem.accuracy[0], False)
    follow_kinks(state, problem, dual_reach)
    return sound


@in_place
def _seed_export(state: State) -> None:
    """Make the last gauge the export's derivative, and clear the seed."""
    source, rows, seed = state.network.source, state.gauges.rows, state.duals.seed
    clear(seed)
    for r in range(len(source.start) - 1):
        add_row(source, r, -row_times(source, r ^ 1, state.flow.voltage).conjugate(), seed)
    for entry in range(rows.start[-2], rows.start[-1]):
        rows.value[entry], seed[rows.column[entry]] = seed[rows.column[entry]], 0


@equations.solve_duals.answer(State)
def _solve_duals(state: State, problem: Problem, tolerance: float) -> float:
    network, flow, duals, devices = state.network, state.flow, state.duals, state.network.devices
    constraints, inverters, of_ports = problem.constraints, problem.inverters, kkt.port_weight(problem)
    linearize_ports(network, flow, duals)
    round_kinks(state, problem)
    _seed_export(state)
    add_row(state.gauges.rows, len(state.phasors) - 1, complex(-loss_weight(problem)), duals.seed)
    for j in range(constraints.edges, constraints.count[0]):
        r = constraints.row[j]
        add_row(state.gauges.rows, r, constraints.sign[j] * constraints.dual[j] * kkt.gauge_slope(state, r), duals.seed)
    change = converge_duals(network, flow, duals, of_ports, tolerance)
    for i in range(len(inverters.p)):
        inverters.price_p[i], inverters.price_q[i] = problem.by_losses * problem.objective[IMPORT], 0.0
        for d in range(state.first_port[i], state.first_port[i + 1]):
            m = np.sqrt(squared(flow.across[devices.port[d]])) * devices.per_rated[d]
            price = devices.share[d] * (duals.at_port[devices.port[d]] - of_ports)
            inverters.price_p[i] += price.real * factor(network.laws, flow.piece[d], ACTIVE, m)
            inverters.price_q[i] -= price.imag * factor(network.laws, flow.piece[d], REACTIVE, m)
    return change


@equations.factor.answer(State)
def _factor(state: State, problem: Problem, damping: float) -> None:
    equations.solve_duals(state, problem, 10 * _SWEEPS * problem.accuracy[0] * loss_weight(problem))
    kkt.factor_kkt(state, problem, _DAMPING * damping)
