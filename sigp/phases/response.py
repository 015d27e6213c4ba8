"""How a step changes the derivatives of a circuit's Lagrangian in theta. See `solver.sensitivity`."""

import numpy as np

from sigp.numerics.blocks import dot_four, four
from sigp.phases.flow.network import Terms
from sigp.phases.flow.sparse import Rows, row_times
from sigp.phases.kkt import import_weight, step_across
from sigp.phases.state import State
from sigp.solver.problem import Problem
from sigp.support.compiling import in_place, inlined


def read_response(state: State, problem: Problem, theta: np.ndarray, slopes: np.ndarray) -> None:
    """See `equations.read_response`."""
    network, devices, per_kw = state.network, state.network.devices, 1 / state.network.base_kva
    for d in range(devices.first_inverter):
        across = step_across(state, devices.port[d])
        slopes[devices.owner[d]] += per_kw * dot_four(across, four(state.price_rows, 8 * d, 1))
        slopes[network.loads + np.int64(devices.owner[d])] += per_kw * dot_four(
            across, four(state.price_rows, 8 * d + 4, 1)
        )
    for n, d in enumerate(devices.given.place):
        price = four(state.price_rows, 8 * np.int64(d) + 4 * (devices.given.value[n].imag != 0), 1)
        slopes[devices.given.source[n]] -= per_kw * dot_four(step_across(state, devices.port[d]), price)
    _add_settings(state, theta, slopes)
    for j in range(problem.constraints.edges, problem.constraints.count[0]):
        _add_gauge(state, problem, j, theta, slopes)
    if network.source_entry >= 0:
        slopes[network.source_entry] += _of_source(state, problem) / network.source_pu


@inlined
def _rate(terms: Terms, n: int, theta: np.ndarray) -> complex:
    return terms.value[n] * (terms.power[n] * theta[terms.source[n]] ** (terms.power[n] - 1))


@inlined
def _moved(state: State, node: int, part: int) -> complex:
    """The change of a node's voltage, or with `part` at 2 of its m."""
    return complex(state.step[4 * np.int64(node) + part], state.step[4 * np.int64(node) + part + 1])


@in_place
def _row_change(state: State, rows: Rows, r: int) -> complex:
    total = 0j
    for entry in range(rows.start[r], rows.start[r + 1]):
        total += rows.value[entry] * _moved(state, rows.column[entry], 0)
    return total


@in_place
def _add_settings(state: State, theta: np.ndarray, slopes: np.ndarray) -> None:
    """Taps and capacitors, through the admittance matrix."""
    terms, pattern, nodes = state.network.terms, state.network.pattern, len(state.pinned)
    for n in range(len(terms.place)):
        a = b = np.int64(terms.place[n])
        if a >= nodes:
            above, link = divmod(a - nodes, len(pattern.later))
            a, b = np.int64(pattern.later[link]), np.int64(pattern.earlier[link])
            a, b = (b, a) if above else (a, b)
        both = _moved(state, a, 2).conjugate() * state.flow.voltage[b] - state.duals.at_node[a] * _moved(state, b, 0)
        slopes[terms.source[n]] += (_rate(terms, n, theta) * both).real


@in_place
def _add_gauge(state: State, problem: Problem, j: int, theta: np.ndarray, slopes: np.ndarray) -> None:
    """A limited current that a tap or the source's voltage changes directly."""
    constraints, network, rows, terms = problem.constraints, state.network, state.gauges.rows, state.gauges.terms
    r = constraints.row[j]
    if r == len(state.phasors) - 1 or rows.start[r] == rows.start[r + 1]:
        return
    dual, rise = 2 * constraints.sign[j] * constraints.dual[j], 2 * constraints.sign[j] * constraints.change[j]
    now, change = dual * state.phasors[r], rise * state.phasors[r] + dual * _row_change(state, rows, r)
    for n, entry in enumerate(terms.place):
        if rows.start[r] <= entry < rows.start[r + 1]:
            node = rows.column[entry]
            both = change.conjugate() * state.flow.voltage[node] + now.conjugate() * _moved(state, node, 0)
            slopes[terms.source[n]] += (_rate(terms, n, theta) * both).real
    if network.source_entry >= 0:
        slopes[network.source_entry] += (_constant(state, rows, r) * change.conjugate()).real / network.source_pu


@inlined
def _constant(state: State, rows: Rows, r: int) -> complex:
    """The part of a row that follows the source's voltage."""
    last = np.int64(rows.start[r + 1]) - 1
    return rows.value[last] if last >= rows.start[r] and rows.column[last] > len(state.pinned) else 0j


@in_place
def _of_source(state: State, problem: Problem) -> float:
    """Through the node equations and the import."""
    constraints, source, total, of_export = problem.constraints, state.network.source, 0.0, 0.0
    for n in range(len(state.pinned)):
        total -= (_moved(state, n, 2).conjugate() * state.network.norton[n]).real
    for j in range(constraints.edges, constraints.count[0]):
        of_export += constraints.change[j] * (constraints.row[j] == len(state.phasors) - 1)
    for r in range(len(source.start) - 1):
        other = import_weight(problem) * _row_change(state, source, r ^ 1)
        other -= of_export * row_times(source, r ^ 1, state.flow.voltage)
        total += (_constant(state, source, r) * other.conjugate()).real
    return total
