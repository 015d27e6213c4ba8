"""The loads' GP and the filter, against dense algebra and sampled loads."""

import numpy as np
import pytest

import sigp
from experiments.common.closed_loop import close_loop, judge, setpoints_of, uncontrolled
from sigp.grid.sensors import Sensors
from sigp.loads.posterior import Filter
from sigp.loads.prior import POWER_FACTOR_STD
from sigp.loads.sensing import learn_history
from sigp.loads.slopes import find_slopes
from tests.control.sensors.days import ONE, SUBSTATION, first, trained
from tests.feeders import random_feeder, random_instant, with_random_limits

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


def dense_prior(prior, level, level_std, minutes, steps):
    """The loads' covariance between instants that lie so many steps apart, from the formulas in `prior`'s docstring."""
    shared, own = prior.correlation(minutes) ** steps
    turned, zero = np.r_[0 * prior.mean_kw, prior.mean_kw], np.zeros((len(prior.mean_kw),) * 2)
    root = np.block([[np.diag(prior.own_kw), zero], [np.diag(prior.ratio * prior.own_kw), np.diag(prior.own_kvar)]])
    common = level_std**2 * np.outer(prior.mean, prior.mean) + (POWER_FACTOR_STD * level) ** 2 * np.outer(
        turned, turned
    )
    return shared * common + own * level * root @ root.T


@pytest.mark.parametrize("minutes", [np.inf, 3.0])
@pytest.mark.parametrize("used", [[1, 1, 1, 1, 1], [0, 1, 1, 0, 1]])
def test_the_filter_is_dense_gaussian_conditioning_on_all_readings_so_far(sensing, minutes, used, monkeypatch):
    monkeypatch.setattr("sigp.loads.posterior._SLOPE_DOUBT", 0.0)
    monkeypatch.setattr("sigp.loads.posterior._STEADY", 1e-9)
    prior, sensors, used, steps = sensing.sensing.prior, sensing.sensing.sensors, np.array(used, dtype=bool), 40
    slopes, count = find_slopes(sensing.feeder, sensors, prior, sensing.sensing.typical), len(prior.mean)
    state = Filter(prior, slopes, sensors.std, np.zeros(0, dtype=int), np.zeros(0))
    posterior = state.condition(used, 1.3, 0.2, minutes, np.zeros(0))

    lags = [dense_prior(prior, 1.3, 0.2, minutes, it) for it in range(steps)]
    joint = np.block([[lags[abs(s - t)] for s in range(steps)] for t in range(steps)])
    seen, noise = np.kron(np.eye(steps), slopes.sensed[used, :count]), np.tile(sensors.std[used], steps)
    total, cross = seen @ joint @ seen.T + np.diag(noise**2), joint[-count:] @ seen.T
    readings = np.linalg.cholesky(total) @ np.random.default_rng(0).standard_normal(len(total))
    mean, covariance = cross @ np.linalg.solve(total, readings), lags[0] - cross @ np.linalg.solve(total, cross.T)

    now, watched = np.zeros(len(posterior.carry)), slopes.watched[:, :count].dense()
    for row in readings.reshape(steps, -1):
        now = posterior.carry @ now + posterior.gain[:, used] @ row
    close = 1e-6 if minutes == np.inf else 2e-3  # the filter is steady from the start, and this history is finite
    np.testing.assert_allclose(state.loads @ now, mean, atol=close * abs(mean).max())
    ours = state.covariance_of(np.eye(count), posterior, np.eye(count))
    np.testing.assert_allclose(ours, covariance, atol=close * covariance.max())
    np.testing.assert_allclose(state.load_std(posterior), np.sqrt(covariance.diagonal()), close, 1e-6)
    np.testing.assert_allclose(posterior.watched_std, np.sqrt((watched @ covariance * watched).sum(1)), close, 1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_a_feeders_meters_read_its_power_flow(seed):
    opf, rng = with_random_limits(random_feeder(seed), seed), np.random.default_rng(seed)
    feeder = opf.feeder
    names = [*SUBSTATION, "v_pu:b0", "v_pu:b7", "flow_kw:b5", "flow_kvar:b5", "load_kw:b1"]
    sensors = Sensors.on(feeder, dict.fromkeys(names, 0.01))
    meter = opf.physics.reader(sensors)
    for _ in range(3):
        theta = random_instant(feeder, rng)
        setpoints = uncontrolled(feeder, theta) * 0.5 + 0.1 * np.tile(feeder.rating_kva, 2)
        flow = sigp.power_flow(feeder, theta, setpoints)
        expected = [flow.v_pu[0], flow.v_pu[7], flow.flow_kw[5], flow.flow_kvar[5], theta[0]]
        np.testing.assert_allclose(sensors.read(flow, theta)[2:], expected)
        np.testing.assert_allclose(meter(theta, setpoints), sensors.read(flow, theta), rtol=1e-4)
    assert np.isnan(meter(1e4 * theta, setpoints)).all()
    np.testing.assert_allclose(meter(theta, setpoints), sensors.read(flow, theta), rtol=1e-4)


def test_a_circuits_meters_read_its_power_flow_at_any_tap(on_circuit):
    circuit, theta = on_circuit[0].feeder, on_circuit[1].iloc[40].copy()
    names = ["import_kw", "import_kvar:2", "v_pu:675.2", "flow_kw:line.650632", "flow_kvar:transformer.reg1"]
    sensors = Sensors.on(circuit, dict.fromkeys([*names, "load_kw:671"], 0.01))
    meter, at = sigp.OPF(circuit).physics.reader(sensors), circuit.branches.index
    for tap in (1.0, 1.05):
        theta["tap:reg1"] = tap
        flow = sigp.power_flow(circuit, theta)
        expected = [flow.import_kw, flow.phase_kva[1].imag, flow.v_pu[circuit.voltage_names.index("v_pu:675.2")]]
        expected += [flow.flow_kw[at("line.650632")], flow.flow_kvar[at("transformer.reg1")], theta["load_kw:671"]]
        row = theta.to_numpy().copy()
        np.testing.assert_allclose(meter(row, uncontrolled(circuit, row)), expected, rtol=1e-4)


def test_the_estimates_errors_have_about_its_standard_deviations(case, recorded):
    theta, estimates = case.day.to_numpy(), [it.estimate for _, it in recorded]
    v_pu = sigp.power_flow(case.opf.feeder, theta, setpoints_of(recorded)).v_pu
    loaded = np.flatnonzero(case.opf.feeder.load_kw[1:])
    volts = [(true - it.v_pu)[1:] / it.v_std_pu[1:] for true, it in zip(v_pu, estimates, strict=True)]
    loads = [(true - it.theta)[loaded] / it.theta_std[loaded] for true, it in zip(theta, estimates, strict=True)]
    assert [np.sqrt(np.mean(np.square(it))) for it in (volts, loads)] == pytest.approx([1, 1], abs=0.35)


def test_the_setpoints_covariance_is_that_of_the_optima_of_sampled_loads(case, noon):
    opf = sigp.OPF(case.opf.feeder, 0.9, 1.1)
    estimate = first(sigp.train(opf, case.history, 20, sensors=SUBSTATION, workers=ONE), noon).estimate
    count = opf.feeder.solar.start
    loads = estimate._filter.covariance_of(np.eye(count), estimate._posterior, np.eye(count))
    draws = np.tile(estimate.theta, (3000, 1))
    draws[:, :count] += 0.1 * np.random.default_rng(0).multivariate_normal(np.zeros(count), loads, len(draws))
    optima = sigp.Controller(opf, gap=0).run(draws, workers=ONE)[list(opf.feeder.setpoint_names)]
    sampled = np.cov(optima.to_numpy().T) / 0.1**2
    assert np.linalg.norm(estimate.setpoint_covariance - sampled) < 0.15 * np.linalg.norm(sampled)
    assert np.linalg.norm(sampled - np.diag(sampled.diagonal())) > 0.3 * np.linalg.norm(sampled)


def test_gaps_and_customers_without_history_leave_the_means_and_widen_the_spread(case):
    feeder, history = case.opf.feeder, case.history.drop(columns=["load_kw:675", "load_kvar:675"])
    history = history.mask(np.random.default_rng(0).random(history.shape) < 0.3)
    history.iloc[250:310, 0] = np.nan  # the evening peak
    with pytest.warns(sigp.SigpWarning, match='nothing of the load "?675'):
        learned = learn_history(feeder, history, 0)
    whole, prior, n = learn_history(feeder, case.history, 0).fitted.prior, learned.fitted.prior, feeder.index["675"] - 1
    assert np.isfinite(learned.theta).all()
    np.testing.assert_allclose(prior.mean_kw, whole.mean_kw, rtol=0.12)
    assert prior.own_kw[n] > 2 * whole.own_kw[n]


def test_a_coarse_history_gives_the_days_profile_and_safe_setpoints(case, sensing):
    model = trained(case.opf, case.history.resample("60min").mean())
    assert np.corrcoef(model.sensing.prior.profile, sensing.sensing.prior.profile)[0, 1] > 0.9
    assert judge(case, setpoints_of(close_loop(model, case.day, 0.01)))["over (%)"] <= 2


def test_a_history_without_dates_has_no_time_of_day(case, noon):
    with pytest.warns(sigp.SigpWarning, match="no dates"):
        model = trained(case.opf, case.history.to_numpy()[::4])
    at_night = noon | {"time": "2024-06-02 03:00"}
    np.testing.assert_array_equal(first(model, noon).setpoints, first(model, at_night).setpoints)
    with pytest.raises(sigp.InputError, match="at least 4 instants"):
        trained(case.opf, case.history.iloc[:3])
