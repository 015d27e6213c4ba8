import numpy as np
import pytest
import torch

import sigp
from tests.feeders import changed, random_feeder, random_instant

BACKENDS = ["cvxpylayers", "kkt"]


def binding(kind):
    """An OPF and an instant at which this kind of constraint binds."""
    feeder = random_feeder(0, 8, odd=False, drop=0.07)
    theta = random_instant(
        feeder,
        np.random.default_rng(0),
        sun={"v_min": 0.05, "current": 0.05, "rating": 1.05, "curtailment": 1.3}.get(kind, 0.9),
    )
    if kind in ("v_min", "current"):
        theta[:14] = np.r_[feeder.load_kw[1:], feeder.load_kvar[1:]]
    if kind == "current":
        # The last bus must send reactive power up its line to hold the voltage, and the limit stops it.
        amperes = sigp.OPF(feeder, 0.97, 1.03).solve(theta).flow.current_a[-1]
        feeder = changed(feeder, max_a=[np.inf] * 7 + [0.95 * amperes])
    return sigp.OPF(feeder, 0.97, 1.03), theta


@pytest.mark.parametrize("kind", ["v_min", "v_max", "rating", "curtailment", "current"])
def test_the_routes_agree_where_each_kind_of_constraint_binds(kind):
    opf, theta = binding(kind)
    solution, count = opf.solve(theta), len(opf.feeder.inverters)
    if kind == "curtailment":
        assert (solution.setpoints[:count] < 0.999 * np.minimum(theta[-count:], opf.feeder.rating_kva)).any()
    else:
        assert solution.multipliers[kind].max() > 0
    check = sigp.cross_check(opf, theta, probes=6)
    assert check.cvxpylayers < 1e-4
    assert check.finite_differences < 1e-6
    assert check.paper < 1e-6


def test_the_routes_agree_on_the_heavy_case(cases):
    case = cases("ieee123-heavy")
    check = sigp.cross_check(case.opf, case.days[0][400], probes=1)
    assert np.max([check.cvxpylayers, check.finite_differences, check.paper]) < 1e-4


@pytest.mark.parametrize("backend", BACKENDS)
def test_gradcheck(backend):
    opf, theta = binding("v_max")
    live, layer = torch.tensor(theta != 0), sigp.OPFLayer(opf, backend=backend)
    batch = torch.tensor(np.array([theta, 0.5 * theta]), requires_grad=True)
    assert torch.autograd.gradcheck(lambda it: layer(it * live), batch, eps=1e-2, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_tiny_cotangents_no_sun_and_no_gradient(opf, days, backend):
    layer, theta = sigp.OPFLayer(opf, backend=backend), torch.tensor(days[0].to_numpy()[0], requires_grad=True)
    solution = opf.solve(theta.detach().numpy())
    np.testing.assert_allclose(layer(theta.detach().float()), solution.setpoints, atol=0.01)
    (1e-12 * layer(theta)[:9].sum()).backward()
    np.testing.assert_allclose(1e12 * theta.grad, solution.jacobian[:9].sum(axis=0), atol=1e-3)


@pytest.mark.parametrize("backend", BACKENDS)
def test_infeasibility_is_raised(opf, days, backend):
    with pytest.raises(sigp.InfeasibleError, match="Instant 1"):
        sigp.OPFLayer(opf, backend=backend)(torch.tensor(days[0].to_numpy()[[0, 0]] * [[1], [8]]))


def test_cvxpylayers_refuses_a_slack_relaxation(cases):
    case = cases("reverse-flow")
    with pytest.raises(sigp.SigpError, match="slack"):
        sigp.OPFLayer(case.opf)(torch.tensor(case.days[0][4]))
