"""The node equations, linearized in the voltages' real parts followed by their imaginary parts."""

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, hstack, vstack

from sigp.grid.circuit import Circuit
from sigp.grid.elements import on_phases
from sigp.numerics.tangent import Tangent, largest_of_each
from sigp.phases.duals import empty_duals, linearize_ports
from sigp.phases.flow.conversion import per_unit
from sigp.phases.flow.laws import ACTIVE, REACTIVE, values_at
from sigp.phases.flow.network import Network, incidence
from sigp.phases.flow.sweeps import Flow, empty_flow, solve_many
from sigp.phases.powerflow import conductor_amperes


def as_real(h: csr_array, k: csr_array | int = 0) -> csr_array:
    """The matrix of x -> h x + k conj(x)."""
    plus, minus = h + k, h - k
    return csr_array(block_array([[plus.real, -minus.imag], [plus.imag, minus.real]]))


def linearize(network: Network, theta: np.ndarray, setpoints: np.ndarray) -> tuple[Flow, csr_array, csr_array] | None:
    """The power flow, and `Tangent`'s `jacobian` and `inputs` in per unit. None where there is no flow."""
    flow, ports, lost, devices = empty_flow(network), empty_duals(network), np.full(1, np.nan), network.devices
    solve_many(network, flow, theta[None], setpoints[None], np.empty((1, len(network.norton)), complex), lost)
    if np.isnan(lost[0]):
        return None
    linearize_ports(network, flow, ports)
    ends, admittance, per_u = incidence(network), network.pattern.matrix(flow.matrix), ports.inverse
    h, k = ports.slope.conj() - flow.folded, (ports.slope * flow.across.conj() * per_u - flow.power * per_u**2).conj()
    jacobian = as_real(admittance + ends @ diags_array(h) @ ends.T, ends @ diags_array(k) @ ends.T)

    m, columns = abs(flow.across[devices.port]) * devices.per_rated, []
    loads, inverters = slice(devices.first_inverter), slice(devices.first_inverter, devices.first_generator)
    for own, count, sign in ((loads, network.loads, -1), (inverters, len(setpoints) // 2, 1)):
        for curve, unit in ((ACTIVE, sign), (REACTIVE, -1j * sign)):
            currents = unit * devices.share * values_at(network.laws, flow.piece, curve, m) * per_u.conj()[devices.port]
            columns.append(csr_array((currents[own], (devices.port[own], devices.owner[own])), (len(per_u), count)))
    injected = ends @ hstack(columns)
    return flow, jacobian, csr_array(vstack([injected.real, injected.imag]))


def tangent_at(circuit: Circuit, theta: np.ndarray, setpoints: np.ndarray) -> Tangent | None:
    """None where there is no power flow."""
    reduced = per_unit(circuit)
    base_kva, source, branch = reduced.network.base_kva, circuit.source.nodes, reduced.branch
    if (found := linearize(reduced.network, theta, setpoints / base_kva)) is None:
        return None
    flow, jacobian, inputs = found

    def change(weights: np.ndarray, rows: csr_array) -> csr_array:
        weighted = csr_array(diags_array(weights) @ rows)[:, :-2]
        return csr_array(hstack([weighted, 1j * weighted]))

    def of_size(phasors: np.ndarray, rows: csr_array) -> csr_array:
        return change(phasors.conj() / abs(phasors).clip(1e-7), rows).real

    currents = sum((theta[m] ** float(power) * it for (m, power), it in reduced.varying.items()), reduced.amperes)
    volts, amperes = reduced.volts @ flow.voltage, conductor_amperes(reduced, theta[None], flow.voltage[:, None])[:, 0]
    kva = change(amperes.conj(), reduced.volts) + change(volts.conj(), currents).conj()
    into = csr_array((reduced.first * np.where(branch, 1.0, -1.0), (branch, np.arange(len(branch)))))
    worst = largest_of_each(branch, abs(amperes) / reduced.max_a)[np.isfinite(circuit.rated_a)]
    floating = np.tile(flow.lu[: len(flow.voltage) - 2] == 0, 2)  # the sweeps hold one node of such a part at zero
    free = diags_array(1.0 * ~floating)
    return Tangent(
        csr_array(free @ jacobian + diags_array(1.0 * floating)),
        csr_array(free @ inputs / base_kva),
        of_size(reduced.gauges @ flow.voltage, reduced.gauges),
        into @ kva,
        csr_array(-on_phases(source) * reduced.first[: len(source)]) @ kva[: len(source)],
        of_size(amperes, csr_array(diags_array(1 / reduced.max_a) @ currents))[worst],
    )
