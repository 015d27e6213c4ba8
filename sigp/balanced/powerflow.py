"""A feeder's power flow, in the user's units."""

import numpy as np

from sigp.balanced.limits import Rows
from sigp.balanced.network import Network, base_amperes
from sigp.balanced.sweeps import Flow, empty_flow, solve_many
from sigp.grid.feeder import Feeder
from sigp.grid.results import PowerFlow


def solve_flow(
    feeder: Feeder, network: Network, rows: Rows, theta: np.ndarray, setpoints: np.ndarray, scratch: Flow | None = None
) -> PowerFlow:
    """`power_flow` for inputs that are already checked. `rows` are the current limits."""
    base = network.base_kva
    states = solve_many(network, scratch or empty_flow(network), np.atleast_2d(theta), np.atleast_2d(setpoints) / base)
    P, Q, v, l = states
    buses, loading = len(feeder.bus), np.zeros((len(v), len(feeder.bus))) + 0 * v[:, :1]
    if len(rows.line):
        lines, starts = np.unique(rows.line, return_index=True)
        shares = (rows.matrix(network) @ np.hstack([P, Q, l, v]).T).T / rows.most
        loading[:, lines] = 100 * np.sqrt(np.maximum.reduceat(shares.clip(0), starts, axis=1))
    source_pu = np.sqrt(v[:, 0] if theta.ndim == 2 else v[0, 0])
    loss_kw, v[:, 0] = (l @ network.r + v @ network.g) * base, v[:, network.substation]
    current_a = np.sqrt(l[:, :buses]) * base_amperes(feeder, base)
    parts = np.sqrt(v[:, :buses]), P[:, :buses] * base, Q[:, :buses] * base, current_a, loss_kw, loading
    v_pu, flow_kw, flow_kvar, current_a, loss_kw, loading = parts if theta.ndim == 2 else (it[0] for it in parts)
    return PowerFlow(v_pu, flow_kw, flow_kvar, current_a, loss_kw, loading, feeder, source_pu=source_pu)
