"""A circuit's linearized OPF: one convex program about the power flow without control."""

import clarabel
import numpy as np
from scipy.sparse import block_array, block_diag, csc_matrix, csr_array, diags_array, eye_array, hstack, triu, vstack

from sigp.grid.capability import clip_to_capability
from sigp.phases.duals import empty_duals, linearize_ports
from sigp.phases.flow.network import Network, incidence
from sigp.phases.flow.sweeps import TOLERANCE, add_terms, converge, empty_flow, set_injections, set_instant
from sigp.phases.limits import Posed

_STRAY = 1e-7  # in per unit: an admittance to ground that holds a floating part in place


def _as_real(h: csr_array, k: csr_array | int = 0) -> csr_array:
    """The matrix of x -> h x + k conj(x), on real parts followed by imaginary parts."""
    plus, minus = h + k, h - k
    return csr_array(block_array([[plus.real, -minus.imag], [plus.imag, minus.real]]))


def solve_linearized(network: Network, posed: Posed, theta: np.ndarray) -> np.ndarray:
    """The setpoints in kW and kvar; NaN if the linear model has none that meet the limits.

    The unknowns are the changes of the voltages and of the setpoints. The node equations and the limits are linear in
    them, and the import is too, but for the curvature of the losses.
    """
    capability, devices, nodes = network.capability, network.devices, len(network.norton) - 2
    count, flow, ports = len(capability.rating), empty_flow(network), empty_duals(network)
    pv = theta[2 * network.loads :][:count] / network.base_kva
    clip_to_capability(start := np.r_[pv, 0 * pv], pv, capability)
    set_instant(network, flow, theta, True)
    set_injections(network, flow, start)
    if not converge(network, flow, TOLERANCE, 0.0):
        return start * np.nan
    linearize_ports(network, flow, ports)

    ends, admittance, per_u = incidence(network), network.pattern.matrix(flow.matrix), ports.inverse
    h, k = ports.slope.conj() - flow.folded, (ports.slope * flow.across.conj() * per_u - flow.power * per_u**2).conj()
    jacobian = _as_real(admittance + ends @ diags_array(h) @ ends.T, ends @ diags_array(k) @ ends.T)
    own = slice(devices.first_inverter, devices.first_generator)
    currents = (devices.share * per_u.conj()[devices.port])[own], (devices.port[own], devices.owner[own])
    injected = _as_real(csr_array((nodes, count)), ends @ csr_array(currents, (len(per_u), count)))

    source, gauges = network.source.matrix(nodes + 2), posed.gauges.rows.matrix(nodes + 2)
    gauges.data = posed.gauges.fixed.copy()
    add_terms(posed.gauges.terms, theta, gauges.data)
    at_source, phasors = (source @ flow.voltage).reshape(-1, 2), gauges[:-1] @ flow.voltage
    export = -at_source[:, ::-1].ravel().conj() @ source
    slopes = csr_array(vstack([diags_array(np.exp(-1j * np.angle(phasors))) @ gauges[:-1], export[None]]))[:, :nodes]
    slopes, values = (
        hstack([slopes.real, -slopes.imag]),
        np.r_[abs(phasors), -(at_source[:, 0] @ at_source[:, 1].conj()).real],
    )
    bounds = posed.limited.bounds().reshape(2, -1)
    bounds[:, :-1] = np.sign(bounds[:, :-1]) * np.sqrt(abs(bounds[:, :-1]))
    room = (bounds - [values, -values]).ravel()

    edges, each = capability.edges(), eye_array(2 * count, format="csr")
    p, q = each[:count], each[count:]
    straight = diags_array(edges.along_p) @ p[edges.owner] + diags_array(edges.along_q) @ q[edges.owner]
    circles = vstack([0 * p, -p, -q]).tocsr()[np.arange(3 * count).reshape(3, -1).T.ravel()]
    of_inverters, limits = vstack([straight, p, -p, circles]), vstack([slopes, -slopes]).tocsr()[room < np.inf]
    most = np.r_[edges.most, pv, 0 * pv, np.outer(capability.rating, [1, 0, 0]).ravel()] - of_inverters @ start

    matrix = block_array([[jacobian + _STRAY * eye_array(2 * nodes), -injected], [limits, None], [None, of_inverters]])
    curvature = block_diag([_as_real(admittance + admittance.conj().T), 0 * each])
    cones = [clarabel.ZeroConeT(2 * nodes), clarabel.NonnegativeConeT(matrix.shape[0] - 2 * nodes - 3 * count)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    answer = clarabel.DefaultSolver(
        csc_matrix(triu(curvature)),
        np.r_[-export[:nodes].real, export[:nodes].imag, 0 * start],
        csc_matrix(matrix),
        np.r_[np.zeros(2 * nodes), room[room < np.inf], most],
        cones + [clarabel.SecondOrderConeT(3)] * count,
        settings,
    ).solve()
    clip_to_capability(setpoints := start + answer.x[2 * nodes :], pv, capability)
    return setpoints * (network.base_kva if "Solved" in str(answer.status) else np.nan)
