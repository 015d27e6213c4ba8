import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sigp
from sigp.grid.breaches import excesses
from sigp.grid.curves import IS_POWER, STANDARDS, misshapen, outside_ranges
from sigp.tuning.ranges import SCALE, Ranges
from sigp.tuning.trials import Prices, Trials
from tests.circuits import write_script
from tests.feeders import random_feeder, random_instant, with_random_limits

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
SLOPED = np.array([0.93, 0.99, 1.0, 1.06, 0.3, 0.05, -0.05, -0.3, 1.0, 1.1, 0.9, 0.1])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_points_are_rounded_into_the_standards_ranges(seed):
    rng = np.random.default_rng(seed)
    ranges = Ranges(-rng.choice([0, 0.2, 1], 30), rng.choice([0, 0.44, 1], 30), rng.uniform(20, 100, 30))
    shares = ranges.rounded(STANDARDS["ieee1547"] + rng.normal(0, 2, (30, 12)) * SCALE)
    assert not outside_ranges(shares, np.ones(30)).any()
    assert not any(broken.any() for broken, _, _ in misshapen(shares))
    assert (np.diff(shares[:, 4:8]) <= 0).all()
    assert (shares[:, 7] >= ranges.q_min).all() and (shares[:, 4] <= ranges.q_max).all()
    assert (-np.diff(shares[:, 4:8]) / np.diff(shares[:, :4]) < 1.06 * ranges.steepest[:, None]).all()


def test_the_nearest_curves_are_a_quadratic_programs():
    rng, ranges = np.random.default_rng(0), Ranges(np.array([-0.6]), np.array([0.4]), np.array([30.0]))
    wanted, freedom = STANDARDS["ieee1547"] + rng.normal(0, 1, 12) * SCALE, rng.uniform(0.3, 3, 12) * SCALE**2
    (rows,), (bounds,), x = *ranges._inequalities, cp.Variable(12)
    cp.Problem(cp.Minimize(cp.sum_squares((x - wanted) / np.sqrt(freedom))), [rows @ x <= bounds]).solve(cp.CLARABEL)
    np.testing.assert_allclose(ranges.nearest(wanted[None], freedom[None], 10_000)[0], x.value, atol=1e-5)


def problems(tmp_path):
    for seed in (3, 4, 11):
        opf = with_random_limits(random_feeder(seed), seed)
        opf = sigp.OPF(opf.feeder, 0.9, 1.035, max_export_kw=(0.2 if seed < 4 else 2) * opf.feeder.rating_kva.sum())
        yield opf, np.array([random_instant(opf.feeder, np.random.default_rng(it), 1.0) for it in range(3)])
    circuit = sigp.read_feeder(write_script(tmp_path, 2, ratings=True, controls=True), phases=True)
    loads, settings = 0.2 * np.r_[circuit.demand.kw, circuit.demand.kvar], np.array([*circuit.settings.values()])
    theta = np.array([np.r_[loads, it * circuit.supply.peak_kw, settings * (1 - 0.005 * it)] for it in (0.7, 1.0)])
    yield sigp.OPF(circuit, 0.8, 1.3, max_export_kw=0.2 * circuit.rating_kva.sum()), theta


def test_the_excess_is_the_power_flows_and_the_gradient_that_of_finite_differences(tmp_path):
    kinds = set()
    for opf, theta in problems(tmp_path):
        feeder, trials = opf.feeder, Trials(opf.feeder, opf.limits, 1)
        scenarios, shares = trials.pose(theta), np.tile(SLOPED, (len(feeder.inverters), 1))
        rows, rating, cap = np.arange(len(theta)), feeder.rating_kva.sum(), opf.limits.max_export_kw
        voltages, branches = len(feeder.voltage_names), len(feeder.branches)
        units = np.r_[np.ones(2 * voltages), np.full(branches, 1e-3), 0.1 / max(cap, 0.3 * rating)]

        def flow_of(shares, feeder=feeder, trials=trials, theta=theta):
            table = sigp.read_curves("ieee1547", feeder)
            table.iloc[:, 1:] = trials.points(shares)
            return sigp.power_flow(feeder, theta, curves=table)

        def cost(shares, flow_of=flow_of, opf=opf, units=units, rating=rating):
            """With one group, and a price that has reached its top."""
            flow = flow_of(shares)
            return (flow.import_kw / rating + 7 * (excesses(opf.limits, flow) * units).max(axis=1)).sum()

        trials._starts, trials._group = trials._starts[:1], 0 * trials._group
        prices = Prices(7.0, 0.0, 1.0, 1e-3, np.zeros(len(shares)))
        scenarios.anyway.data[:] = 0
        _, gradient = trials.differentiate(shares, scenarios, rows, np.ones((2, len(rows))), prices)
        found = excesses(opf.limits, flow_of(shares)) * units
        np.testing.assert_allclose(scenarios.worst, found.max(axis=1), atol=3e-5)
        kinds |= {
            (feeder.has_phases, int(np.searchsorted([2 * voltages, len(units) - 1], it, "right")))
            for it in found.argmax(1)
        }
        move = np.random.default_rng(0).normal(0, 1e-5, shares.shape) * np.where(IS_POWER, 1, 0.1)
        assert (gradient * move).sum() == pytest.approx((cost(shares + move) - cost(shares - move)) / 2, rel=5e-3)
    assert kinds >= {(False, 1), (False, 2), (True, 1)}
