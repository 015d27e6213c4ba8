"""A feeder's OPF under a moving source and generators, beside a feeder that has each instant's values as its own."""

import numpy as np
import pytest

import sigp
from sigp.balanced.certificate import concavity
from sigp.balanced.limits import pose_limits
from sigp.balanced.network import per_unit
from sigp.grid.conditions import nominal_theta
from sigp.grid.limits import Limits
from tests.feeders import changed, random_feeder


def moving(seed, count=6):
    """A feeder with generation of its own, the same with that in theta, and some sunny instants."""
    rng, feeder = np.random.default_rng(seed), random_feeder(seed, odd=False)
    size, at = feeder.load_kw.sum(), np.arange(len(feeder.bus))
    ohm = 0.3 * feeder.r_ohm[1] * (at == 0)
    feeder = changed(feeder, fixed_kw=0.1 * size * (at == 3), fixed_kvar=0.02 * size * (at == 3), source_r_ohm=ohm)
    wide = feeder.with_conditions(
        [f"gen_kvar:{feeder.bus[7]}", "source_pu", *(f"gen_kw:{feeder.bus[n]}" for n in (3, 7))]
    )
    theta = np.tile(nominal_theta(wide), (count, 1)) * rng.uniform(0.2, 0.5, (count, 1))
    theta[:, wide.solar] = wide.rating_kva * rng.uniform(0.6, 0.9, (count, 1))
    theta[:, -4:] = rng.uniform(-0.1, 0.2, (count, 4)) * size
    theta[:, -3] = rng.uniform(1.0, 1.035, count)
    return feeder, wide, theta


def frozen(feeder, row):
    kw, kvar = feeder.fixed_kw.copy(), feeder.fixed_kvar.copy()
    kvar[7], v_pu, kw[3], kw[7] = row[-4:]
    return changed(feeder, fixed_kw=kw, fixed_kvar=kvar, v_pu=v_pu + 0 * kw)


@pytest.mark.parametrize(("seed", "solver", "capped"), [(0, "fast", False), (1, "cone", False), (2, "fast", True)])
def test_the_optimum_and_the_controller_follow_them(seed, solver, capped):
    feeder, wide, theta = moving(seed)
    limits = {"v_max": 1.04, "max_export_kw": 0.2 * feeder.load_kw.sum() if capped else None}
    opf, controller = sigp.OPF(wide, solver=solver, **limits), sigp.Controller(sigp.OPF(wide, **limits))
    binds = 0
    for row in theta:
        own = sigp.OPF(frozen(feeder, row), **limits)
        best, ours, step = own.solve(row[:-4]), opf.solve(row), controller.step(row)
        assert ours.status == best.status != "infeasible"
        assert step.status == sigp.Controller(own).step(row[:-4]).status
        assert ours.setpoints == pytest.approx(best.setpoints, abs=1e-6 * wide.rating_kva.max())
        assert ours.flow.export_kw == pytest.approx(best.flow.export_kw)
        flow = sigp.power_flow(own.feeder, row[:-4], step.setpoints)
        assert flow.v_max_pu <= 1.04 and flow.import_kw - best.import_kw <= step.gap_kw + 1e-9
        binds += best.multipliers["export" if capped else "v_max"].max() > 0
    assert binds
    linearized = sigp.LinearizedOPF(own).solve(row[:-4])
    assert sigp.LinearizedOPF(opf).solve(row) == pytest.approx(linearized, abs=1e-3 * wide.rating_kva.max())


def test_every_route_to_the_jacobian_agrees():
    _, wide, theta = moving(0)
    opf, row = sigp.OPF(wide, v_max=1.04), theta[theta[:, -3].argmax()]
    found = sigp.cross_check(opf, row)
    assert max(found.finite_differences, found.cvxpylayers, found.paper) < 1e-4
    for m, step in zip(range(-4, 0), [1e-3, 1e-7, 1e-3, 1e-3], strict=True):
        ahead, behind = (opf.solve(row + it * np.eye(len(row))[m], targets="v_pu") for it in (step, -step))
        slopes = opf.solve(row, targets="v_pu").sensitivities[:, m]
        assert slopes == pytest.approx((ahead.values - behind.values) / (2 * step), abs=1e-4 * abs(slopes).max())


def test_the_certificate_counts_a_generators_current():
    feeder, wide, theta = moving(0)
    row, ones = np.r_[0 * theta[0, :-4], 0, 1, 0, 50 * feeder.load_kw.sum()], np.ones(len(feeder.bus) + 1)
    bounds = [
        concavity(network := per_unit(it), pose_limits(it, network, Limits()), given, ones, -ones, 0 * ones)
        for it, given in ((wide, row), (frozen(feeder, row), row[:-4]))
    ]
    assert bounds[0] == pytest.approx(bounds[1])


def test_a_free_substation_takes_no_source_voltage():
    with pytest.raises(sigp.InputError, match="Drop one of them"):
        sigp.OPF(moving(0)[1], free_substation=True)
