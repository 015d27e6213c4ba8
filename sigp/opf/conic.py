"""The optimum's derivative by cvxpylayers, which differentiates the relaxation's cone program."""

import numpy as np
import torch

from sigp.balanced.cone.reference import MAX_DENSE_BUSES
from sigp.balanced.physics import FeederPhysics
from sigp.balanced.ties import tie_break
from sigp.errors import InputError
from sigp.grid.results import Solution
from sigp.opf.opf import OPF

# cvxpylayers' defaults, SCS and LSQR, leave setpoints tens of kvar off. LSMR is faster than the dense
# mode, but on the 123-bus feeder it stops early and returns gradients 20 % off without a word.
_ACCURATE = {
    "solve_method": "Clarabel",
    "tol_gap_abs": 1e-12,
    "tol_gap_rel": 1e-12,
    "tol_feas": 1e-12,
    "mode": "dense",
    "n_jobs_forward": 1,
    "n_jobs_backward": 1,
}
_COST_SCALE = 100  # losses are about a hundredth of the flows; this brings their multipliers to about 1


class Conic:
    """One OPF's relaxation, as a cvxpylayers layer."""

    def __init__(self, opf: OPF) -> None:
        import cvxpy as cp
        from cvxpylayers.torch import CvxpyLayer

        from sigp.balanced.cone.statement import state_opf

        if not isinstance(opf.physics, FeederPhysics):
            raise InputError('A circuit has no cone program for cvxpylayers. Use backend="kkt".')
        if len(opf.feeder.bus) > MAX_DENSE_BUSES:
            raise InputError(f'cvxpylayers is too slow past {MAX_DENSE_BUSES} buses. Use backend="kkt".')
        solver = opf.physics.exact.cone()
        self._network, self._layout = network, layout = solver.network, solver.program.layout
        x, theta = cp.Variable(layout.size), cp.Parameter(len(opf.feeder.theta_names))
        floor = cp.Parameter(len(opf.feeder.inverters))
        problem, constraints = state_opf(network, solver.bounds, layout, solver.flow_size, x, theta)
        slope, curvature = layout.spread(*tie_break(network, solver.bounds))
        cost, tied = _COST_SCALE * (problem.objective.expr + slope @ x), np.flatnonzero(curvature)
        if len(tied):
            squares = cp.sum_squares(cp.multiply(np.sqrt(curvature[tied] / curvature.max()), x[tied]))
            cost += _COST_SCALE * curvature.max() / 2 * squares
        least = theta[network.solar] + floor if network.capability.must_run else floor
        constraints = constraints | {"p_min": x[layout.p] >= least}
        self._layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), list(constraints.values())), [theta, floor], [x])

    def products(self, theta: np.ndarray, solution: Solution, cotangents: np.ndarray) -> np.ndarray:
        """Each row of `cotangents` times the Jacobian at one instant, whose polished optimum is `solution`.

        With no sun the bounds of p meet, and in full sun the upper one touches the rating. diffcp's derivative is
        then arbitrary, so each bound of p that does not bind is moved far away.
        """
        network, rating = self._network, self._network.capability.rating
        lifted, idle = network.in_per_unit(theta), {it: solution.multipliers[it] <= 0 for it in ("p_min", "p_max")}
        lifted[network.solar] += rating * idle["p_max"]
        floor = -rating * (idle["p_min"] + network.capability.must_run * idle["p_max"])
        inputs, found = torch.tensor(lifted, requires_grad=True), []
        with torch.enable_grad():  # diffcp's `mode` also raises unless an input requires a gradient
            (x,) = self._layer(inputs, torch.tensor(floor), solver_args=dict(_ACCURATE))
            setpoints = x[self._layout.setpoints]
        for cotangent in cotangents:
            size = max(abs(cotangent).max(), 1e-300)  # diffcp turns cotangents under 1e-8 into zero
            (product,) = torch.autograd.grad(setpoints, inputs, torch.tensor(cotangent / size), retain_graph=True)
            found.append(size * product.numpy() * network.base_kva * network.per_unit_slopes(theta))
        return np.array(found)
