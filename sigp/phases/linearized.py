"""A circuit's linearized OPF: one convex program about the power flow without control."""

import clarabel
import numpy as np
from scipy.sparse import block_array, block_diag, csc_matrix, csr_array, diags_array, eye_array, hstack, triu, vstack

from sigp.grid.capability import clip_to_capability
from sigp.grid.limits import Limits
from sigp.phases.duals import empty_duals, linearize_ports
from sigp.phases.flow.network import Network, incidence
from sigp.phases.flow.sweeps import add_terms
from sigp.phases.limits import Posed
from sigp.phases.tangent import as_real, linearize

_STRAY = 1e-7  # in per unit: an admittance to ground that holds a floating part in place


def solve_linearized(network: Network, posed: Posed, limits: Limits, theta: np.ndarray) -> np.ndarray:
    """The setpoints in kW and kvar; NaN if the linear model has none that meet the limits.

    The unknowns are the changes of the voltages and of the setpoints. The node equations and the limits are linear in
    them, and the objective is too, but for the curvature of the losses.
    """
    capability = limits.capability(network.capability)
    count, nodes = len(capability.rating), len(network.norton) - 2
    pv = theta[2 * network.loads :][:count] / network.base_kva
    clip_to_capability(start := np.r_[pv, 0 * pv], pv, capability)
    if (found := linearize(network, theta, start)) is None:
        return start * np.nan
    flow, jacobian, inputs = found
    admittance, injected = network.pattern.matrix(flow.matrix), inputs[:, 2 * network.loads :]

    source, gauges = network.source.matrix(nodes + 2), posed.gauges.rows.matrix(nodes + 2)
    gauges.data = posed.gauges.fixed.copy()
    add_terms(posed.gauges.terms, theta, gauges.data)
    at_source, phasors = (source @ flow.voltage).reshape(-1, 2), gauges[:-1] @ flow.voltage
    export = -at_source[:, ::-1].ravel().conj() @ source
    cost = -export[:nodes]
    if limits.minimize == "losses":  # the import, less what devices draw by their voltage
        linearize_ports(network, flow, ports := empty_duals(network))
        cost -= incidence(network) @ (2 * ports.slope.real * flow.across.conj())
    slopes = csr_array(vstack([diags_array(np.exp(-1j * np.angle(phasors))) @ gauges[:-1], export[None]]))[:, :nodes]
    slopes, values = (
        hstack([slopes.real, -slopes.imag]),
        np.r_[abs(phasors), -(at_source[:, 0] @ at_source[:, 1].conj()).real],
    )
    bounds = posed.limited.bounds().reshape(2, -1)
    bounds[:, :-1] = np.sign(bounds[:, :-1]) * np.sqrt(abs(bounds[:, :-1]))
    room = np.where(posed.limited.eager, bounds - [values, -values], np.inf).ravel()

    edges, each = capability.edges(), eye_array(2 * count, format="csr")
    p, q = each[:count], each[count:]
    straight = diags_array(edges.along_p) @ p[edges.owner] + diags_array(edges.along_q) @ q[edges.owner]
    circles = vstack([0 * p, -p, -q]).tocsr()[np.arange(3 * count).reshape(3, -1).T.ravel()]
    of_inverters, limited = vstack([straight, p, -p, circles]), vstack([slopes, -slopes]).tocsr()[room < np.inf]
    least = capability.must_run * start[:count]
    most = np.r_[edges.most, pv, -least, np.outer(capability.rating, [1, 0, 0]).ravel()] - of_inverters @ start

    matrix = block_array([[jacobian + _STRAY * eye_array(2 * nodes), -injected], [limited, None], [None, of_inverters]])
    curvature = block_diag([as_real(admittance + admittance.conj().T), 0 * each])
    cones = [clarabel.ZeroConeT(2 * nodes), clarabel.NonnegativeConeT(matrix.shape[0] - 2 * nodes - 3 * count)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, 50
    settings.iterative_refinement_enable, settings.direct_solve_method = False, "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-7
    answer = clarabel.DefaultSolver(
        csc_matrix(triu(curvature)),
        np.r_[cost.real, -cost.imag, 0 * start],
        csc_matrix(matrix),
        np.r_[np.zeros(2 * nodes), room[room < np.inf], most],
        cones + [clarabel.SecondOrderConeT(3)] * count,
        settings,
    ).solve()
    clip_to_capability(setpoints := start + answer.x[2 * nodes :], pv, capability)
    return setpoints * (network.base_kva if "Solved" in str(answer.status) else np.nan)
