"""A circuit's answers to `equations`.

The Jacobian J of its node equations, with the curves' slopes in it, has the pattern of the admittance matrix, which
links all of an inverter's nodes. `numerics.blocks` factors [[0, J'], [J, 0]], which solves with J and with J'. A node
has the change of its voltage and then of its dual, and a real 2 by 2 block is the map x -> h x + k conj(x).
"""

import numpy as np

from sigp.curves import equations
from sigp.curves.equations import EXPORT, IMPORT, LOSSES, TOTALS
from sigp.grid.circuit import Circuit
from sigp.grid.curves import nominal_volts
from sigp.numerics.blocks import BLOCK, add_map, factorize, substitute
from sigp.numerics.vectors import clear, copy
from sigp.phases.duals import Duals, converge_duals, empty_duals, linearize_ports
from sigp.phases.flow.conversion import per_unit
from sigp.phases.flow.laws import ACTIVE, REACTIVE, factor, has_jumps
from sigp.phases.flow.network import Network
from sigp.phases.flow.sparse import add_row, link_between, row_times
from sigp.phases.flow.sweeps import (
    DEAD,
    Flow,
    converge,
    empty_flow,
    find_floating,
    imported,
    losses,
    set_injections,
    set_instant,
    squared,
)
from sigp.phases.limits import Gauges, set_gauges
from sigp.support.compiling import in_place, inlined
from sigp.support.structs import Struct


class Phases(Struct):
    """A circuit, with room to work.

    Attributes:
        network: Its nodes and devices.
        flow: The present one.
        duals: Its duals.
        watched: The voltages and currents that are outputs.
        first_port: Inverter i has the device ports `first_port[i]` to `first_port[i + 1]`.
        weight: By device port, what the size of its voltage adds to its inverter's reading.
        rise: By device port, the reading changes by Re(rise du).
        current: By device port, what it draws for a unit of its inverter's p, and of q.
        blocks: The matrix, and then its factors.
        pinned: The nodes that stand for the common voltage of a part without a ground.
        step: Four entries for each node.
        scratch: Two blocks.
        jumps: Whether any device's power jumps with its voltage.
        state_size: The real and imaginary parts of the voltages.
    """

    network: Network
    flow: Flow
    duals: Duals
    watched: Gauges
    first_port: np.ndarray
    weight: np.ndarray
    rise: np.ndarray
    current: np.ndarray
    blocks: np.ndarray
    pinned: np.ndarray
    step: np.ndarray
    scratch: np.ndarray
    jumps: int
    state_size: int


def build_phases(circuit: Circuit, watched: Gauges) -> Phases:
    """One for each thread."""
    reduced = per_unit(circuit)
    network, devices, nodes = reduced.network, reduced.network.devices, len(reduced.network.norton) - 2
    own = slice(devices.first_inverter, devices.first_generator)
    per_nominal = np.array([it.rated_volts for it in circuit.pv_systems]) / nominal_volts(circuit)
    weight = devices.share * devices.per_rated
    weight[own] *= per_nominal[devices.owner[own]]
    return Phases(
        network=network,
        flow=empty_flow(network),
        duals=empty_duals(network),
        watched=watched,
        first_port=own.start + np.searchsorted(devices.owner[own], np.arange(len(per_nominal) + 1)),
        weight=weight,
        rise=np.zeros(len(weight), complex),
        current=np.zeros((len(weight), 2), complex),
        blocks=np.zeros(BLOCK * (nodes + len(network.pattern.later))),
        pinned=np.zeros(nodes, bool),
        step=np.zeros(4 * (nodes + 2)),
        scratch=np.zeros(2 * BLOCK),
        jumps=has_jumps(network.laws),
        state_size=2 * nodes,
    )


@equations.start.answer(Phases)
def _start(grid: Phases, theta: np.ndarray, state: np.ndarray) -> None:
    flow = grid.flow
    if set_instant(grid.network, flow, theta, True):
        set_gauges(grid.watched, theta)
        find_floating(flow, grid.pinned)
    for n in range(len(grid.pinned) if state[0] == state[0] else 0):
        flow.voltage[n] = complex(state[2 * n], state[2 * n + 1])


@inlined
def _across(grid: Phases, d: int) -> complex:
    ports, j = grid.network.ports, grid.network.devices.port[d]
    return grid.flow.voltage[ports[j, 0]] - grid.flow.voltage[ports[j, 1]]


@equations.solve_flow.answer(Phases)
def _solve_flow(grid: Phases, setpoints: np.ndarray, tolerance: float, hold_jumps: bool, readings: np.ndarray) -> bool:
    set_injections(grid.network, grid.flow, setpoints)
    sound = converge(grid.network, grid.flow, tolerance, np.nan if hold_jumps and grid.jumps else 0.0)
    if not sound:
        copy(grid.flow.idle, grid.flow.voltage)
    for i in range(len(readings)):
        readings[i] = 0.0
        for d in range(grid.first_port[i], grid.first_port[i + 1]):
            readings[i] += grid.weight[d] * np.sqrt(squared(_across(grid, d)))
    return sound


@equations.read_outputs.answer(Phases)
def _read_outputs(grid: Phases, outputs: np.ndarray, state: np.ndarray) -> None:
    voltage = grid.flow.voltage
    outputs[IMPORT], outputs[LOSSES] = imported(grid.network, voltage), losses(grid.network, grid.flow)
    outputs[EXPORT] = -outputs[IMPORT]
    for r in range(len(outputs) - TOTALS):
        outputs[TOTALS + r] = np.sqrt(squared(row_times(grid.watched.rows, r, voltage)))
    for n in range(len(grid.pinned)):
        state[2 * n], state[2 * n + 1] = voltage[n].real, voltage[n].imag


@inlined
def _law(grid: Phases, d: int) -> tuple[float, float]:
    """The factors on device port d's rated kW and kvar."""
    devices, laws, piece = grid.network.devices, grid.network.laws, grid.flow.piece[d]
    m = np.sqrt(squared(grid.flow.across[devices.port[d]])) * devices.per_rated[d]
    return factor(laws, piece, ACTIVE, m), factor(laws, piece, REACTIVE, m)


@in_place
def _linearize(grid: Phases) -> None:
    devices = grid.network.devices
    linearize_ports(grid.network, grid.flow, grid.duals)
    for d in range(devices.first_inverter, devices.first_generator):
        u, (active, reactive) = grid.flow.across[devices.port[d]], _law(grid, d)
        drawn = -devices.share[d] * grid.duals.inverse[devices.port[d]].conjugate()
        grid.rise[d] = u.conjugate() * (grid.weight[d] / np.sqrt(max(squared(u), DEAD)))
        grid.current[d, 0], grid.current[d, 1] = drawn * active, drawn * (-1j * reactive)


@inlined
def _couple(grid: Phases, one: int, other: int, h: complex, k: complex) -> None:
    """Add to J that the current of one port changes by h du + k conj(du), with the voltage u of the other."""
    ports, nodes = grid.network.ports, len(grid.pinned)
    for ends in range(4):
        a, b, sign = np.int64(ports[one, ends // 2]), np.int64(ports[other, ends % 2]), 1.0 - 2.0 * (0 < ends < 3)
        if max(a, b) < nodes:
            at = BLOCK * (a if a == b else nodes + link_between(grid.network.pattern, min(a, b), max(a, b)))
            if a <= b:
                add_map(grid.blocks, at + 8, sign * h, sign * k)
            if a >= b:
                add_map(grid.blocks, at + 2, sign * h.conjugate(), sign * k)


@equations.factor.answer(Phases)
def _factor(grid: Phases, slopes: np.ndarray) -> None:
    network, flow, duals, port = grid.network, grid.flow, grid.duals, grid.network.devices.port
    nodes, links, count = len(grid.pinned), len(network.pattern.later), len(slopes) // 2
    _linearize(grid)
    clear(grid.blocks)
    for n in range(nodes + links):
        add_map(grid.blocks, BLOCK * n + 8, flow.matrix[n + links * (n >= nodes)], 0j)
        add_map(grid.blocks, BLOCK * n + 2, flow.matrix[n].conjugate(), 0j)
    for j in range(len(network.ports)):
        per_u = duals.inverse[j]
        turned = (duals.slope[j] * flow.across[j].conjugate() - flow.power[j] * per_u) * per_u
        _couple(grid, j, j, duals.slope[j].conjugate() - flow.folded[j], turned.conjugate())
    for i in range(count):
        for d in range(grid.first_port[i], grid.first_port[i + 1]):
            half = 0.5 * (slopes[i] * grid.current[d, 0] + slopes[count + i] * grid.current[d, 1])
            for read in range(grid.first_port[i], grid.first_port[i + 1]):
                _couple(grid, port[d], port[read], half * grid.rise[read], half * grid.rise[read].conjugate())
    factorize(network.pattern, grid.blocks, grid.pinned, grid.scratch)


@inlined
def _ends(grid: Phases, d: int, half: int) -> tuple[np.int64, np.int64]:
    """Where `step` has the voltages of device port d's nodes, or with `half` at 2, their duals."""
    ports, j = grid.network.ports, grid.network.devices.port[d]
    return 4 * np.int64(ports[j, 0]) + half, 4 * np.int64(ports[j, 1]) + half


@inlined
def _put(grid: Phases, d: int, half: int, value: complex) -> None:
    step, (a, b) = grid.step, _ends(grid, d, half)
    step[a], step[a + 1] = step[a] + value.real, step[a + 1] + value.imag
    step[b], step[b + 1] = step[b] - value.real, step[b + 1] - value.imag


@inlined
def _take(grid: Phases, d: int, half: int) -> complex:
    step, (a, b) = grid.step, _ends(grid, d, half)
    return complex(step[a] - step[b], step[a + 1] - step[b + 1])


@in_place
def _substitute(grid: Phases) -> None:
    substitute(grid.network.pattern, grid.blocks, grid.step)
    clear(grid.step[4 * len(grid.pinned) :])


@equations.tangent.answer(Phases)
def _tangent(grid: Phases, setpoints: np.ndarray, readings: np.ndarray) -> None:
    devices, count = grid.network.devices, len(readings)
    clear(grid.step)
    for d in range(devices.first_inverter, devices.first_generator):
        i = np.int64(devices.owner[d])
        _put(grid, d, 2, -setpoints[i] * grid.current[d, 0] - setpoints[count + i] * grid.current[d, 1])
    _substitute(grid)
    clear(readings)
    for d in range(devices.first_inverter, devices.first_generator):
        readings[devices.owner[d]] += (grid.rise[d] * _take(grid, d, 0)).real


@equations.cotangent.answer(Phases)
def _cotangent(grid: Phases, readings: np.ndarray, setpoints: np.ndarray) -> None:
    devices, count = grid.network.devices, len(readings)
    clear(grid.step)
    for d in range(devices.first_inverter, devices.first_generator):
        _put(grid, d, 0, readings[devices.owner[d]] * grid.rise[d].conjugate())
    _substitute(grid)
    clear(setpoints)
    for d in range(devices.first_inverter, devices.first_generator):
        i, dual = np.int64(devices.owner[d]), _take(grid, d, 2).conjugate()
        setpoints[i] -= (dual * grid.current[d, 0]).real
        setpoints[count + i] -= (dual * grid.current[d, 1]).real


@inlined
def _price(grid: Phases, d: int, of_outputs: np.ndarray) -> complex:
    """The gradient in device port d's rated power, as P + jQ."""
    price, (active, reactive) = grid.duals.at_port[grid.network.devices.port[d]] - of_outputs[LOSSES], _law(grid, d)
    return complex(price.real * active, -price.imag * reactive)


@equations.solve_duals.answer(Phases)
def _solve_duals(
    grid: Phases, of_outputs: np.ndarray, of_readings: np.ndarray, afresh: bool, tolerance: float, gradient: np.ndarray
) -> bool:
    network, devices, seed, voltage = grid.network, grid.network.devices, grid.duals.seed, grid.flow.voltage
    of_import = of_outputs[IMPORT] + of_outputs[LOSSES] - of_outputs[EXPORT]
    if afresh:
        _linearize(grid)
        for j in range(len(network.ports)):
            grid.duals.at_port[j] = of_import
    clear(seed)
    for r in range(len(network.source.start) - 1):
        add_row(network.source, r, of_import * row_times(network.source, r ^ 1, voltage).conjugate(), seed)
    for r in range(len(of_outputs) - TOTALS):
        if of_outputs[TOTALS + r] != 0:
            phasor = row_times(grid.watched.rows, r, voltage)
            weight = of_outputs[TOTALS + r] / np.sqrt(max(squared(phasor), DEAD))
            add_row(grid.watched.rows, r, weight * phasor.conjugate(), seed)
    for d in range(devices.first_inverter, devices.first_generator):
        seed[network.ports[devices.port[d], 0]] += of_readings[devices.owner[d]] * grid.rise[d]
        seed[network.ports[devices.port[d], 1]] -= of_readings[devices.owner[d]] * grid.rise[d]
    change = converge_duals(network, grid.flow, grid.duals, of_outputs[LOSSES], tolerance)
    clear(gradient)
    for d in range(devices.first_inverter, devices.first_generator):
        i, price = np.int64(devices.owner[d]), devices.share[d] * _price(grid, d, of_outputs)
        gradient[i] -= price.real
        gradient[len(of_readings) + i] -= price.imag
    return change == change


@equations.add_theta_gradient.answer(Phases)
def _add_theta_gradient(grid: Phases, of_outputs: np.ndarray, theta: np.ndarray, gradient: np.ndarray) -> None:
    network, devices, dual, nodes = grid.network, grid.network.devices, grid.duals.at_node, len(grid.pinned)
    terms, pattern = network.terms, network.pattern
    for d in range(devices.first_inverter):
        price = _price(grid, d, of_outputs) * (devices.share[d] / network.base_kva)
        gradient[devices.owner[d]] += price.real
        gradient[network.loads + np.int64(devices.owner[d])] += price.imag
    for n, d in enumerate(devices.given.place):
        gradient[devices.given.source[n]] += (_price(grid, d, of_outputs).conjugate() * devices.given.value[n]).real
    for n in range(len(terms.place)):
        a = b = np.int64(terms.place[n])
        if a >= nodes:
            above, link = divmod(a - nodes, len(pattern.later))
            a, b = np.int64(pattern.later[link]), np.int64(pattern.earlier[link])
            a, b = (b, a) if above else (a, b)
        rate = terms.value[n] * (terms.power[n] * theta[terms.source[n]] ** (terms.power[n] - 1))
        gradient[terms.source[n]] -= (dual[a] * rate * grid.flow.voltage[b]).real
    for n in range(len(dual) if network.source_entry >= 0 else 0):  # the last is the constant of the outputs' rows
        gradient[network.source_entry] += (dual[n] * network.norton[n]).real / network.source_pu
