import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from sigp.balanced.sweeps import converge, flat_start, set_demand
from sigp.solver.limits import monitor
from sigp.solver.newton import factor, solve
from tests.feeders import random_feeder, random_instant, with_random_limits

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


@given(st.integers(0, 10**6))
def test_a_feeders_step_solves_its_quadratic_program_as_dense_algebra_does(seed):
    opf, rng = with_random_limits(random_feeder(seed, 8), seed), np.random.default_rng(seed)
    theta, solver = random_instant(opf.feeder, rng, sun=0.5), opf.physics.solver(1e-3, 1.0)
    tree, problem = solver.grid, solver.problem
    network, flow, inverters, constraints = tree.network, tree.flow, problem.inverters, problem.constraints
    count, lines, edges = len(inverters.p), tree.bounds.rows, constraints.edges
    inverters.p[:], inverters.q[:] = rng.uniform(0, 0.3, (2, count))

    def state(setpoints):
        set_demand(network, flow, theta, setpoints * np.tile(inverters.unit, 2))
        flat_start(network, flow)
        assume(converge(network, flow, 1e-14))
        return np.array([flow.P, flow.Q, flow.l, flow.v])

    here = np.r_[inverters.p, inverters.q]
    # Differences of the fourth order: the Hessian's condition, up to 1e7, magnifies the error of plain ones.
    near, far = (
        np.stack([state(here + it) - state(here - it) for it in h * np.eye(2 * count)], -1) / (2 * h)
        for h in (3e-3, 6e-3)
    )
    dP, dQ, _, dv = moves = (4 * near - far) / 3
    (P, Q, _, v), above = state(here), network.parent
    for limit in np.flatnonzero(problem.quantities.stated < np.inf):
        monitor(problem, limit)
    used = constraints.count[0]
    tree.duals.nu[:], constraints.weight[:], constraints.intercept[:] = (
        network.r,
        *rng.random((2, len(constraints.dual))),
    )

    owner = np.eye(count)[np.repeat(range(count), np.diff(inverters.first))]
    of_edges = np.hstack([owner * inverters.along_p[:, None], owner * inverters.along_q[:, None]])
    quantities = np.vstack([dv, lines.scale[:, None] * (lines.matrix(network) @ np.vstack(moves))])
    rows = np.vstack([of_edges, constraints.sign[edges:used, None] * quantities[constraints.row[edges:used]]])
    size, own = np.r_[owner @ inverters.unit, np.ones(used - edges)], np.tile(inverters.unit * inverters.tie_cost, 2)
    bends = [it - flows[:, None] * dv[above] / v[above, None] for it, flows in ((dP, P), (dQ, Q))]
    hessian = sum(it.T * (2 * network.r / network.tap / v[above]) @ it for it in bends) + np.diag(own)
    hessian += rows.T * (size * constraints.weight[:used]) @ rows + 1e-7 * np.diag(np.tile(inverters.unit, 2))
    expected = -np.linalg.solve(hessian, dP[0] + own * here + (size * constraints.intercept[:used]) @ rows)

    factor(tree, problem, 1e-7, 0.0)
    solve(tree, problem)
    tolerance = 1e-5 * abs(expected).max()
    np.testing.assert_allclose(np.r_[inverters.step_p, inverters.step_q], expected, atol=tolerance)
    np.testing.assert_allclose(constraints.change[edges:used], rows[edges:] @ expected, atol=tolerance)
