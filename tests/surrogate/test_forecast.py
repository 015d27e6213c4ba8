"""The forecast of the coming period, against days that it has not seen. All data are synthetic."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import sigp
from experiments.common.closed_loop import measure, uncontrolled
from sigp.grid.conditions import as_theta
from sigp.grid.sensors import Sensors
from sigp.loads import changes, gp
from sigp.loads.forecast import Forecaster, learn_forecast
from sigp.loads.outlook import Outlook
from sigp.loads.scenarios import learn_conditions
from sigp.loads.sensing import learn_history, learn_sensing
from sigp.loads.tracking import FEATURES, Kernels, Tracker
from tests.conditions.networks import EXTRA, instants, read_street, street

pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote", "error::RuntimeWarning")
FEEDER = sigp.read_feeder("ieee13")
KW, SUN, NAMES = slice(len(FEEDER.demand.names)), FEEDER.solar, FEEDER.theta_names
HOME = int(np.argmax(FEEDER.demand.kw))
HISTORY, DAY = (sigp.synthetic_conditions(FEEDER, seed=seed, hours=(7, 20)) for seed in (0, 1))
THETA, NOON = DAY.to_numpy(), 330
MINUTES = (DAY.index - pd.Timestamp(0)).total_seconds().to_numpy() / 60


@pytest.fixture(scope="module", autouse=True)
def hasty():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gp, "_ITERATIONS", 5)
        yield


def learned(history, feeder=FEEDER):
    return learn_forecast(feeder, learn_conditions(feeder, history, 0), 15, 0)


@pytest.fixture(scope="module")
def forecaster(hasty):
    return learned(HISTORY)


def at_noon(forecaster):
    outlook = Outlook(FEEDER, forecaster)
    assert not any(outlook.see(MINUTES[t], THETA[t]) for t in range(NOON - 60, NOON + 1))
    return outlook


def draw(outlook, minutes=MINUTES[NOON], count=1000):
    return outlook.draw(minutes, count, np.random.default_rng(0))


def scores(outlook, feed, part, rows):
    """A total's CRPS over that of persistence, and the share that its bands of 90 % hold."""
    total, found, rng = THETA[:, part].sum(axis=1), [], np.random.default_rng(0)
    for t in rows:
        feed(t)
        if t % 8 == 0:
            drawn, came = outlook.draw(MINUTES[t], 200, rng)[:, part].sum(axis=1), total[t + 1 : t + 16]
            crps = abs(drawn[:, None] - came).mean() - abs(drawn[:, None] - drawn).mean() / 2
            low, high = np.quantile(drawn, [0.05, 0.95])
            found.append([crps, abs(came - total[t]).mean(), np.mean((came >= low) & (came <= high))])
    crps, persistence, held = np.mean(found, axis=0)
    return crps / persistence, held


def test_the_filter_is_the_dense_gp():
    rng = np.random.default_rng(0)
    minutes, values = np.cumsum(rng.exponential(3, 40)), rng.normal(1, 1, (40, 2))
    values[rng.random(values.shape) < 0.3] = np.nan
    kernels = Kernels(np.full((2, 2), [[0.5], [2.0]]), np.full((2, 2), [[6.0], [90.0]]), np.full(2, 0.1), np.ones(2))
    tracker = Tracker(kernels, np.ones(2, dtype=int), 1.0, 7.0)  # not loads, whose mean moves too
    for at, row in zip(minutes, values, strict=True):
        tracker.see(at, row)
    rise, fall = (tracker.features()[:, FEATURES.index(it)] for it in ("rise", "fall"))
    for j, seen in enumerate(np.isfinite(values).T):
        apart = abs(np.r_[minutes[seen], minutes[seen][-1] + 7][:, None] - minutes[seen])
        covariance = 0.5 * np.exp(-apart / 6) + 2 * np.exp(-apart / 90)
        mean = 1 + covariance[-1] @ np.linalg.solve(covariance[:-1] + 0.1 * np.eye(seen.sum()), values[seen, j] - 1)
        assert tracker.last[j] + rise[j] - fall[j] == pytest.approx(mean, abs=1e-10)


def test_the_regression_finds_known_quantiles():
    rng = np.random.default_rng(0)
    features = np.column_stack([rng.normal(size=20_000), rng.uniform(0.5, 2, 20_000)])
    moved = 2 * features[:, 0] + features[:, 1] * rng.gumbel(size=20_000)
    found = changes.regress(features, moved, np.zeros((len(changes.SCORES), 2)), 0.0)
    assert found[:, 0] == pytest.approx(2, abs=0.2)
    assert found[:, 1] == pytest.approx(-np.log(-np.log(ndtr(changes.SCORES))), rel=0.06, abs=0.03)


@pytest.mark.parametrize("part", [SUN, KW])
def test_totals_beat_persistence_and_their_bands_hold(forecaster, part):
    outlook = Outlook(FEEDER, forecaster)
    ratio, held = scores(outlook, lambda t: outlook.see(MINUTES[t], THETA[t]), part, range(len(DAY) - 15))
    assert ratio < 0.75
    assert 0.85 <= held <= 0.95


def test_a_clear_history_serves_on_a_cloudy_day():
    outlook = Outlook(FEEDER, learned(sigp.synthetic_conditions(FEEDER, seed=0, weather="sunny", hours=(7, 20))))
    cloudy = sigp.synthetic_conditions(FEEDER, seed=1, weather="cloudy", hours=(7, 20)).to_numpy()
    passed = []
    for t in range(len(cloudy) - 15):
        outlook.see(MINUTES[t], cloudy[t])
        if t % 8 == 0:
            top = np.quantile(draw(outlook, MINUTES[t], 300)[:, SUN], 0.99, axis=0)
            passed.append(cloudy[t + 1 : t + 16, SUN] > top)
    assert np.mean(passed) < 0.035


def test_a_stored_forecaster_draws_the_same(forecaster):
    np.savez(file := io.BytesIO(), **forecaster.arrays())
    arrays = dict(np.load(io.BytesIO(file.getvalue()), allow_pickle=False))
    restored = Forecaster.restored(FEEDER, json.loads(json.dumps(forecaster.header())), arrays)
    for age in (0, 100):
        drawn = draw(at_noon(restored), MINUTES[NOON] + age)
        assert np.array_equal(as_theta(drawn, FEEDER), draw(at_noon(forecaster), MINUTES[NOON] + age))


def test_old_rows_give_way_to_the_prior(forecaster):
    outlook, blind, ages = at_noon(forecaster), Outlook(FEEDER, forecaster), np.array([0, 5, 30, 90, 180])
    ignorance = [outlook.ignorance(it) for it in MINUTES[NOON] + ages]
    assert (ignorance[0], ignorance[-1], blind.ignorance(0.0), outlook.ignorance(np.nan)) == (0, 1, 1, 1)
    assert (np.diff(ignorance) > 0).all()
    assert draw(outlook)[:, SUN].sum(axis=1).std() < draw(outlook, MINUTES[NOON] + 30)[:, SUN].sum(axis=1).std()
    assert np.array_equal(draw(outlook, MINUTES[NOON] + 180), draw(blind, MINUTES[NOON] + 180))
    noon, morning, night = (draw(blind, 60.0 * hour)[:, SUN].mean() for hour in (13, 7.5, 2))
    assert noon > 1.5 * morning > night == 0


def test_bad_values_count_as_missing(forecaster):
    bad, gappy, row = at_noon(forecaster), at_noon(forecaster), THETA[NOON + 1].copy()
    row[[HOME, SUN.start, SUN.start + 1]] = 1e9, -np.inf, np.nan
    reasons = {NAMES[HOME]: "wild", NAMES[SUN.start]: "wild", NAMES[SUN.start + 1]: "missing"}
    assert bad.see(MINUTES[NOON + 1], row) == reasons
    row[[HOME, SUN.start]] = np.nan
    gappy.see(MINUTES[NOON + 1], row)
    assert np.array_equal(draw(bad, MINUTES[NOON + 1]), draw(gappy, MINUTES[NOON + 1]))
    assert 0 < bad.ignorance(MINUTES[NOON + 1]) < 0.1


def test_a_frozen_feed_and_a_stuck_meter_are_left_out(forecaster):
    frozen, stuck = at_noon(forecaster), at_noon(forecaster)
    for t in range(NOON + 1, NOON + 60):
        whole = frozen.see(MINUTES[t], THETA[NOON])
        one = stuck.see(MINUTES[t], np.where(np.arange(len(NAMES)) == HOME, THETA[NOON], THETA[t]))
    assert (whole, one) == (dict.fromkeys(NAMES, "stuck"), {NAMES[HOME]: "stuck"})
    assert frozen.ignorance(MINUTES[t]) > 0.4
    assert frozen.see(MINUTES[t + 1], THETA[t + 1]) == {}


def test_untimely_rows_change_nothing_and_a_wrong_clock_is_outlived(forecaster):
    outlook = at_noon(forecaster)
    assert outlook.see(MINUTES[NOON - 3], THETA[0]) == {"time": "late"}
    assert outlook.see(outlook.minutes_of("soon"), THETA[0]) == {"time": "missing"}
    outlook.see(outlook.minutes_of(str(DAY.index[NOON])), THETA[NOON])
    assert np.array_equal(draw(outlook), draw(at_noon(forecaster)))
    outlook.see(MINUTES[NOON] + 1e6, THETA[0])
    assert outlook.ignorance(MINUTES[NOON]) == 1
    for t in (NOON + 1, NOON + 2):
        outlook.see(MINUTES[t], THETA[t])
    assert outlook.ignorance(MINUTES[t]) == 0


def test_a_silent_roof_has_the_others_sun(forecaster):
    outlook = Outlook(FEEDER, forecaster)
    for t in range(NOON - 60, NOON + 1):
        row = THETA[t].copy()
        row[SUN] *= 0.1
        row[SUN.start] = np.nan
        outlook.see(MINUTES[t], row)
    assert np.median(draw(outlook)[:, SUN.start]) < 0.3 * FEEDER.supply.peak_kw[0]


def test_sensors_forecast_the_total_load(forecaster):
    noise, history, opf = {"import_kw": 2.0, "import_kvar": 2.0}, learn_history(FEEDER, HISTORY, 0), sigp.OPF(FEEDER)
    solved = history.theta[::100].copy()
    sensing = learn_sensing(opf, Sensors.on(FEEDER, noise), history, (solved, uncontrolled(FEEDER, solved)), 0)
    outlook, last = Outlook(FEEDER, forecaster, sensing, opf.physics), {}

    def feed(t):
        flow = sigp.power_flow(FEEDER, THETA[t], output := uncontrolled(FEEDER, THETA[t]))
        last.update(zip((*NAMES[SUN.start :], *FEEDER.setpoint_names), [*THETA[t, SUN.start :], *output], strict=True))
        last.update({name: measure(flow, name) for name in noise})
        assert outlook.read(MINUTES[t], last) == {}

    ratio, held = scores(outlook, feed, KW, range(NOON + 1))
    assert ratio < 0.9
    assert held > 0.85
    assert draw(outlook)[:, HOME].std() > draw(at_noon(forecaster))[:, HOME].std()
    left_out = [outlook.read(minutes, last) for minutes in MINUTES[NOON + 1 : NOON + 9]]
    assert left_out[-1] == dict.fromkeys(last, "stuck")
    assert outlook.read(MINUTES[NOON + 9], {})["import_kw"] == "missing"


@pytest.mark.parametrize("rows", [slice(1), slice(None, None, 60)])
def test_a_poor_history_warns_and_works(rows):
    with pytest.warns(sigp.SigpWarning, match="cannot show what happens within a period of 15"):
        outlook = at_noon(learned(HISTORY.iloc[rows]))
    for part in (KW, SUN):
        low, median, high = np.quantile(as_theta(draw(outlook), FEEDER)[:, part].sum(axis=1), [0.01, 0.5, 0.99])
        assert low < THETA[NOON + 5, part].sum() < high
        assert median == pytest.approx(THETA[NOON, part].sum(), rel=0.25)


def test_the_source_and_generators_start_from_their_last_values(tmp_path):
    grid = read_street(street(tmp_path), phases=True).with_conditions(EXTRA)
    history = instants(grid).resample("5min").interpolate()
    outlook, row = Outlook(grid, learned(history, grid)), history.iloc[30].copy()
    row[["source_pu", "gen_kw:mid"]] = 1.06, 12.0  # both beyond the history's
    for minutes in range(0, 300, 5):
        outlook.see(minutes, row.to_numpy() * (1 + 1e-6 * minutes))
    drawn = pd.DataFrame(draw(outlook, minutes), columns=list(grid.theta_names))
    assert drawn["source_pu"].median() == pytest.approx(1.06, abs=0.005)
    assert drawn["gen_kw:mid"].median() == pytest.approx(12, abs=1)
    assert drawn["source_pu"].std() > 0
