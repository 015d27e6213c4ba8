"""The paper's linearized OPF: a quadratic program on the lossless DistFlow equations."""

import numpy as np

from sigp.balanced.cone.program import clarabel_solver, compile_statement, solve_relaxed
from sigp.balanced.layout import Layout
from sigp.balanced.limits import Bounds
from sigp.balanced.network import Network


class LinearizedProgram:
    """Compiled once."""

    def __init__(self, network: Network, bounds: Bounds) -> None:
        import cvxpy as cp

        from sigp.balanced.cone.statement import state_linearized

        layout, self._network, self._base = Layout.of(network), network, network.base_kva
        both = cp.Variable(layout.size + network.inputs)
        statement = state_linearized(network, bounds, layout, both[: layout.size], both[layout.size :])
        self._program = compile_statement(*statement, layout)
        curvature = np.zeros(layout.size)  # the losses p'Rp + q'Rq are the sum of r (P^2 + Q^2)
        curvature[layout.P] = curvature[layout.Q] = 2 * network.r[1:]
        self._solver = clarabel_solver(self._program, curvature, tol_gap_abs=1e-10, tol_gap_rel=1e-10)

    def solve(self, theta: np.ndarray) -> np.ndarray:
        """The setpoints of one instant, in kW and kvar; NaN if the linear model has none that meet the limits."""
        answer = solve_relaxed(self._solver, self._program.right_side(self._network.in_per_unit(theta)))
        return answer.x[self._program.layout.setpoints] * (self._base if answer.solved else np.nan)
