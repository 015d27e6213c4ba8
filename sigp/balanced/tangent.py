"""The equations of `sweeps`, linearized in P, Q, l and v of all buses."""

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

from sigp.balanced.limits import line_rows
from sigp.balanced.network import per_unit
from sigp.balanced.sweeps import empty_flow, solve_many
from sigp.grid.feeder import Feeder
from sigp.numerics.tangent import Tangent, largest_of_each


def tangent_at(feeder: Feeder, theta: np.ndarray, setpoints: np.ndarray) -> Tangent | None:
    """None where there is no power flow."""
    network = per_unit(feeder)
    P, Q, v, l = solve_many(network, empty_flow(network), theta[None], setpoints[None] / network.base_kva)[:, 0]
    if np.isnan(v[0]):
        return None
    count, diag, line = len(v), diags_array, np.arange(len(v)) > 0
    dP, dQ, dl, dv = (eye_array(count, 4 * count, k=k * count, format="csr") for k in range(4))
    up = csr_array((1.0 * line, (np.arange(count), network.parent.astype(int))), (count, count))
    r, x, u, du = diag(network.r), diag(network.x), network.tap * v[network.parent], diag(network.tap) @ up @ dv
    jacobian = [
        dP - up.T @ dP - diag(network.g) @ dv - r @ dl,
        dQ - up.T @ dQ - diag(network.b) @ dv - x @ dl,
        diag(u) @ dl + diag(l) @ du - diag(2 * P * line) @ dP - diag(2 * Q * line) @ dQ,
        dv - du + 2 * (r @ dP + x @ dQ) - (r @ r + x @ x) @ dl,
    ]
    loads, own = slice(1, network.loads + 1), network.inverter_bus.astype(int)
    inputs = vstack([dP[loads], dQ[loads], -dP[own], -dQ[own]]).T / network.base_kva

    buses = np.r_[network.substation, 1 : len(feeder.bus)]
    kva = dP + 1j * dQ - diag(1.0 * (np.arange(count) == network.substation)) @ (r + 1j * x) @ dl
    limits = line_rows(feeder, network)
    rows = diag(1 / limits.most) @ limits.matrix(network)
    squares = rows @ np.r_[P, Q, l, v]
    rows = csr_array(diag(0.5 / np.sqrt(squares.clip(1e-14))) @ rows)
    worst = largest_of_each(limits.line, squares)
    by_bus = csr_array((np.ones(len(worst)), (limits.line[worst].astype(int), worst)), (len(buses), len(squares)))
    return Tangent(
        csr_array(vstack(jacobian)),
        csr_array(inputs),
        csr_array(diag(0.5 / np.sqrt(v)) @ dv)[buses],
        network.base_kva * csr_array(kva)[buses],
        dP[:0],
        (by_bus @ rows)[np.flatnonzero(np.isfinite(feeder.rated_a))],
    )
