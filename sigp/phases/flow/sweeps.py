"""The power flow of a circuit: V = Y^-1 (norton - the ports' currents at V), repeated on one factorization."""

import numpy as np

from sigp.numerics.vectors import copy
from sigp.phases.flow.laws import ACTIVE, REACTIVE, factor, piece_at
from sigp.phases.flow.network import Network, Terms
from sigp.phases.flow.sparse import factorize, link_between, row_times, substitute
from sigp.support.compiling import in_place
from sigp.support.structs import Struct

TOLERANCE = 1e-13
MAX_SWEEPS = 500
JUMP_REACH = 0.01  # in per unit: the most that jumps of devices' power are taken to move a voltage
_HUNTING = 15  # sweeps after which a change that no longer shrinks is a device at its jump
DEAD = 1e-12  # a port with a smaller squared voltage draws nothing
# A pivot of the admittance matrix that is under both of these, in per unit and beside its entry, is a transformer's
# stray admittance or a line's charging.
_FLOATING, _CANCELLED = 1e-3, 1e-4


class Flow(Struct):
    """The electrical state, in per unit.

    Attributes:
        voltage: By node.
        across: Each port's voltage u, as of the start of the last sweep.
        power: What each port draws at that voltage.
        rated: What each device port takes at its rated voltage.
        piece: The row of each device port's law that holds now.
        folded: Each weak port's admittance in the matrix.
        matrix: The admittance matrix of this instant.
        lu: Its factors.
        norton: The network's, at this instant's voltage of the source.
        idle: The voltages with no current in any port.
        settings: The entry of theta that each term of the matrix was made with.
    """

    voltage: np.ndarray
    across: np.ndarray
    power: np.ndarray
    rated: np.ndarray
    piece: np.ndarray
    folded: np.ndarray
    matrix: np.ndarray
    lu: np.ndarray
    norton: np.ndarray
    idle: np.ndarray
    settings: np.ndarray


def empty_flow(network: Network) -> Flow:
    """Room for one power flow."""
    nodes, ports, size = len(network.norton), len(network.ports), network.pattern.size
    voltage, across, power, folded, matrix, lu, idle = (
        np.zeros(it, dtype=complex) for it in (nodes, ports, ports, ports, size, size, nodes)
    )
    settings = np.full(len(network.terms.source), np.nan)
    by_device = network.devices.fixed.copy(), network.devices.law.copy()
    return Flow(voltage, across, power, *by_device, folded, matrix, lu, network.norton.copy(), idle, settings)


@in_place
def add_terms(terms: Terms, theta: np.ndarray, values: np.ndarray) -> None:
    """Add what the entries of theta add."""
    for n in range(len(terms.place)):
        values[terms.place[n]] += terms.value[n] * theta[terms.source[n]] ** terms.power[n]


@in_place
def set_instant(network: Network, flow: Flow, theta: np.ndarray, idle: bool) -> bool:
    """Take all but the solar from theta, and if asked, the idle voltages. True if the matrix has changed."""
    devices, changed = network.devices, len(network.weak) > 0 or flow.idle[-1] == 0
    for d in range(devices.first_inverter):
        power = complex(theta[devices.owner[d]], theta[network.loads + np.int64(devices.owner[d])])
        flow.rated[d] = power * (devices.share[d] / network.base_kva)
    for d in devices.given.place:
        flow.rated[d] = devices.fixed[d]
    add_terms(devices.given, theta, flow.rated)
    scale = theta[network.source_entry] / network.source_pu if network.source_entry >= 0 else 1.0
    for n in range(len(flow.settings)):
        changed |= flow.settings[n] != theta[network.terms.source[n]]
        flow.settings[n] = theta[network.terms.source[n]]
    if changed:
        copy(network.admittance, flow.matrix)
        add_terms(network.terms, theta, flow.matrix)
        _fold_weak_ports(network, flow)
        factorize(network.pattern, flow.matrix, flow.lu)
    if changed or flow.norton[-1] != scale:
        for n in range(len(flow.norton)):
            flow.norton[n] = flow.idle[n] = network.norton[n] * scale
        substitute(network.pattern, flow.lu, flow.idle, False)
    if idle:
        copy(flow.idle, flow.voltage)
    return changed


@in_place
def find_floating(flow: Flow, pinned: np.ndarray) -> None:
    """Mark the nodes that stand for the common voltage of a part without a ground."""
    for k in range(len(pinned)):
        largest = min(_FLOATING**2, _CANCELLED**2 * squared(flow.matrix[k]))
        pinned[k] = flow.lu[k] == 0 or squared(flow.lu[k]) * largest > 1


@in_place
def _fold_weak_ports(network: Network, flow: Flow) -> None:
    devices, pattern, nodes = network.devices, network.pattern, len(network.norton) - 2
    for j in network.weak:
        flow.folded[j] = 0
        for d in range(devices.first_inverter):
            if devices.port[d] == j:
                flow.folded[j] += flow.rated[d].conjugate() * devices.per_rated[d] ** 2
        a, b = min(network.ports[j, 0], network.ports[j, 1]), max(network.ports[j, 0], network.ports[j, 1])
        flow.matrix[a] += flow.folded[j]
        if b < nodes:
            link = nodes + link_between(pattern, a, b)
            flow.matrix[b] += flow.folded[j]
            flow.matrix[link] -= flow.folded[j]
            flow.matrix[link + len(pattern.later)] -= flow.folded[j]


@in_place
def set_injections(network: Network, flow: Flow, setpoints: np.ndarray) -> None:
    """Take the inverters' power from setpoints in per unit."""
    devices, count = network.devices, len(network.capability.rating)
    for d in range(devices.first_inverter, devices.first_generator):
        i = np.int64(devices.owner[d])
        flow.rated[d] = -devices.share[d] * complex(setpoints[i], setpoints[count + i])


@in_place
def squared(z: complex) -> float:
    """|z|^2."""
    return z.real * z.real + z.imag * z.imag


@in_place
def sweep(network: Network, flow: Flow, bias: float) -> float:
    """Find the ports' currents, and from them new voltages. Returns the largest change at a port, or NaN.

    Each law's piece is that of the voltage plus `bias`; if that is NaN, the pieces stay as they are.
    """
    devices, ports, laws, voltage, across = network.devices, network.ports, network.laws, flow.voltage, flow.across
    for j in range(len(ports)):
        across[j], flow.power[j] = voltage[ports[j, 0]] - voltage[ports[j, 1]], 0
    for d in range(len(devices.port)):
        m = np.sqrt(squared(across[devices.port[d]])) * devices.per_rated[d]
        if bias == bias:
            flow.piece[d] = piece_at(laws, devices.law[d], m + bias)
        row, rated = flow.piece[d], flow.rated[d]
        active, reactive = factor(laws, row, ACTIVE, m), factor(laws, row, REACTIVE, m)
        flow.power[devices.port[d]] += complex(rated.real * active, rated.imag * reactive)
    copy(flow.norton, voltage)
    for j in range(len(ports)):
        size = squared(across[j])
        current = (flow.power[j].conjugate() * (1 / size if size > DEAD else 0.0) - flow.folded[j]) * across[j]
        voltage[ports[j, 0]] -= current
        voltage[ports[j, 1]] += current
    substitute(network.pattern, flow.lu, voltage, False)
    change, total = 0.0, 0.0
    for j in range(len(ports)):
        moved = squared(voltage[ports[j, 0]] - voltage[ports[j, 1]] - across[j])
        change, total = max(change, moved), total + moved
    return np.sqrt(change) if total < np.inf else np.nan


@in_place
def converge(network: Network, flow: Flow, tolerance: float, bias: float) -> bool:
    """Sweep from the present state until it stands still, or only rounding moves it. False if it does neither.

    A device whose power jumps may have no voltage to stay at, and go back and forth. It is left on one side.
    """
    last = np.inf
    for sweeps in range(MAX_SWEEPS):
        change = sweep(network, flow, bias)
        if sweeps >= _HUNTING and last <= change < JUMP_REACH:
            bias = np.nan
        if not change > tolerance or last <= change < 1e-9:
            return change >= 0
        last = change
    return False


@in_place
def keeps_its_pieces(network: Network, flow: Flow) -> bool:
    """Whether every law is on the piece that its voltage belongs to."""
    devices, kept = network.devices, True
    for d in range(len(devices.port)):
        m = np.sqrt(squared(flow.across[devices.port[d]])) * devices.per_rated[d]
        lowest, highest = (
            piece_at(network.laws, devices.law[d], m - 1e-9),
            piece_at(network.laws, devices.law[d], m + 1e-9),
        )
        kept &= lowest <= flow.piece[d] <= highest
    return kept


@in_place
def imported(network: Network, voltage: np.ndarray) -> float:
    """The active power that the source gives."""
    total = 0.0
    for r in range(0, len(network.source.start) - 1, 2):
        total += (row_times(network.source, r, voltage) * row_times(network.source, r + 1, voltage).conjugate()).real
    return total


@in_place
def losses(network: Network, flow: Flow) -> float:
    """The import less what the ports draw."""
    total = imported(network, flow.voltage)
    for j in range(len(flow.power)):
        total -= flow.power[j].real * (squared(flow.across[j]) > DEAD)
    return total


@in_place
def solve_many(
    network: Network, flow: Flow, theta: np.ndarray, setpoints: np.ndarray, voltages: np.ndarray, lost: np.ndarray
) -> None:
    """Fill in each instant's voltages and losses, but for those that have no power flow."""
    for s in range(len(theta)):
        set_instant(network, flow, theta[s], True)
        set_injections(network, flow, setpoints[s])
        if converge(network, flow, TOLERANCE, 0.0):
            copy(flow.voltage, voltages[s])
            lost[s] = losses(network, flow)
