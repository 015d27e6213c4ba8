"""The GP of the conditions, against days that it has not seen. All data are synthetic."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sigp
from sigp.grid.conditions import as_theta, split_theta
from sigp.loads import gp
from sigp.loads.scenarios import learn_conditions
from tests.conditions.networks import EXTRA, instants, read_street, street

pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote", "error::RuntimeWarning")
FEEDER = sigp.read_feeder("ieee13")
LOADS = len(FEEDER.demand.names)
LOADED = np.flatnonzero(FEEDER.demand.kw)


def day(seed=0, step_minutes=20, **options):
    return sigp.synthetic_conditions(FEEDER, seed=seed, step_minutes=step_minutes, **options)


def draws(history, feeder=FEEDER, count=4000):
    return learn_conditions(feeder, history, 0).draw(count, np.random.default_rng(0))


@pytest.fixture
def hasty(monkeypatch):
    """For what must hold whatever the GPs' parameters are."""
    monkeypatch.setattr(gp, "_ITERATIONS", 1)


def test_a_day_foresees_the_tails_of_other_days_better_than_its_rows():
    def extremes(theta):
        flow = sigp.power_flow(FEEDER, np.asarray(theta))
        return np.column_stack([flow.v_max_pu, -flow.v_min_pu, flow.export_kw])

    histories = [day(seed, 15, weather=it) for seed, it in enumerate(("cloudy", "mixed", "sunny"), 3)]
    unseen = extremes(day(1, 10, days=12))
    ours, rows = (
        np.vstack([unseen - np.quantile(extremes(scenarios(it)), 0.98, axis=0) for it in histories])
        for scenarios in (draws, np.asarray)
    )
    pinball = [np.maximum(0.98 * it, -0.02 * it).mean(axis=0) for it in (ours, rows)]
    assert (pinball[0] < pinball[1])[[0, 2]].all()
    assert (ours > 0).mean(axis=0).max() < 2 * 0.02 < (rows > 0).mean(axis=0).max()


def test_a_year_keeps_each_customer_and_the_seasons(hasty):
    rng, time = np.random.default_rng(0), pd.date_range("2023-01-01", periods=365 * 12, freq="2h")
    summer = -np.cos(2 * np.pi * time.dayofyear.to_numpy() / 365)[:, None]
    sun = np.sin((time.hour.to_numpy()[:, None] - 6) * np.pi / 12).clip(0) * (0.6 + 0.3 * summer)
    kw = FEEDER.demand.kw * rng.uniform(0.3, 2, LOADS) * (1 - 0.4 * summer) * rng.lognormal(0, 0.3, (len(time), LOADS))
    feeder = FEEDER.with_conditions("source_pu")
    year = np.hstack([kw, 0.3 * kw, sun * FEEDER.supply.peak_kw, 1 + 0.02 * summer])
    drawn = draws(pd.DataFrame(year, time, list(feeder.theta_names)), feeder, 40_000)
    columns = [*LOADED, FEEDER.solar.start, -1]
    assert np.quantile(drawn[:, columns], [0.7, 0.99], axis=0) == pytest.approx(
        np.quantile(year[:, columns], [0.7, 0.99], axis=0), rel=0.05
    )
    assert np.corrcoef(drawn[:, columns].T) == pytest.approx(np.corrcoef(year[:, columns].T), abs=0.04)


def test_a_kettle_visits_the_homes_of_its_class_and_no_others(hasty):
    table = FEEDER.to_frame()
    feeder = sigp.read_feeder(table.assign(load_kw=[0, 1, 1, 1, 1, 20, 20, 1, *[0] * (LOADS - 7)]))
    history = day().to_numpy().copy()
    history[:, :LOADS] = 0.2 * feeder.demand.kw
    history[::9, 0], history[:, 6] = 3.0, 90.0  # a kettle, and a factory whose nominal power is a placeholder
    kw = draws(history, feeder)[:, :LOADS]
    assert ((kw[:, :4] > 2).mean(axis=0) > 0.005).all() and kw[:, :4].max() < 8
    assert np.median(kw[:, :7], axis=0) == pytest.approx([0.2, 0.2, 0.2, 0.2, 4, 4, 90], rel=0.1)
    assert kw[:, 4:6].max() < 10 and not kw[:, 7:].any()


def test_the_sun_is_dark_at_night_and_can_clear_up_to_the_panels_peak(hasty):
    history = day(weather="sunny")
    history.iloc[:, FEEDER.solar] *= 0.4
    sun = draws(history)[:, FEEDER.solar] / FEEDER.supply.peak_kw
    assert (sun == 0).all(axis=1).mean() == pytest.approx(
        (history.iloc[:, FEEDER.solar] == 0).all(axis=1).mean(), abs=0.03
    )
    assert np.quantile(sun.mean(axis=1), 0.99) > 0.8 and sun.max() <= 1
    assert 0.9 < np.corrcoef(sun.T).min() < 1


def test_the_source_wanders_a_little_further():
    feeder, history = FEEDER.with_conditions("source_pu"), day()
    source = draws(history.assign(source_pu=1 + 0.015 * np.sin(np.arange(len(history)) / 3)), feeder)[:, -1]
    low, high = np.quantile(source, [0.01, 0.99])
    assert 0.975 < low < 0.985 and 1.015 < high < 1.025


def test_net_loads_that_cancel_stay_near_their_range():
    history = day(weather="sunny")
    sun = history.iloc[:, FEEDER.solar.start].to_numpy()
    history.iloc[:, :LOADS] -= np.outer(sun / sun.mean(), history.iloc[:, :LOADS].mean())
    prior, seen = learn_conditions(FEEDER, history, 0), history.iloc[:, :LOADS].sum(axis=1)
    total = prior.draw(4000, np.random.default_rng(0))[:, :LOADS].sum(axis=1)
    assert np.quantile(total, [0.01, 0.99]) / [seen.min(), seen.max()] == pytest.approx(1.2, abs=0.25)
    assert "behind the meter" in prior.doubts(0.1)[-1]


def test_gaps_and_unmetered_loads_are_drawn_like_the_rest(hasty):
    whole = day(days=3)
    holed = whole.mask(np.random.default_rng(0).random(whole.shape) < 0.3).drop(columns=whole.columns[LOADED[0]])
    holed.iloc[30:42] = np.nan
    columns = [*LOADED, *(LOADS + LOADED), FEEDER.solar.start]
    ours, theirs = (np.quantile(draws(it)[:, columns], 0.95, axis=0) for it in (holed, whole))
    assert ours == pytest.approx(theirs, rel=0.15)


@pytest.mark.parametrize("phases", [False, True])
def test_generators_stay_within_what_was_shown(tmp_path, phases, hasty):
    grid = read_street(street(tmp_path), phases).with_conditions(EXTRA)
    drawn = pd.DataFrame(draws(instants(grid), grid), columns=grid.theta_names)
    assert drawn["gen_kw:mid"].agg(["min", "max"]).tolist() == [0, 9] and drawn["gen_kw:mid"].nunique() > 100
    assert drawn["gen_kw:end"].agg(["min", "max"]).tolist() == [-3, 6]


def test_a_circuit_without_loads_keeps_its_taps(tmp_path, hasty):
    script = street(tmp_path, "new capacitor.c bus1=mid kv=.4 kvar=5\ndisable load.end")
    circuit = sigp.read_feeder(script, phases=True)
    history = sigp.synthetic_conditions(circuit, step_minutes=60).assign(**{"on:c": [0.0, 1.0] * 12})
    drawn = draws(history, circuit)
    assert not circuit.demand.names and set(drawn[:, -1]) == {0, 1} and drawn[:, 0].max() > 25


@settings(max_examples=25)
@given(
    rows=st.integers(1, 30),
    step=st.sampled_from(["1s", "7min", "1h", "25h", None]),
    gaps=st.sampled_from([0, 0.3, 0.9]),
    scales=st.tuples(*[st.sampled_from([0, 1e-6, 1, 30])] * 2),
    seed=st.integers(0, 99),
)
def test_any_history_gives_valid_draws_and_the_same_for_a_seed(rows, step, gaps, scales, seed):
    rng = np.random.default_rng(seed)
    theta = day(seed).to_numpy()[rng.integers(72, size=rows)]
    theta[:, : 2 * LOADS] *= scales[0]
    theta[:, FEEDER.solar] *= scales[1]
    missing = rng.random(theta.shape) < gaps
    missing[0, 0] = False
    history = np.where(missing, np.nan, theta)
    if step:
        time = pd.date_range("2024-03-30 11:00", periods=rows, freq=step, tz="Europe/Rome")
        history = pd.DataFrame(history, rng.permutation(time), list(FEEDER.theta_names))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(gp, "_ITERATIONS", 1)
        prior = learn_conditions(FEEDER, history, seed)
    drawn, again = (prior.draw(200, np.random.default_rng(1)) for _ in range(2))
    assert drawn.flags.c_contiguous and np.array_equal(as_theta(drawn, FEEDER), again)
    assert np.array_equal(as_theta(prior.theta, FEEDER)[~missing], theta[~missing])
    kw, _, pv_kw = split_theta(drawn, FEEDER.solar)
    assert kw.min() >= 0 and (pv_kw <= 1.001 * np.maximum(FEEDER.size_kw, theta[:, FEEDER.solar].max(axis=0))).all()
    assert all(it.endswith(".") for it in prior.doubts(0.01))


def _with_sun(history, factor):
    history.iloc[:, FEEDER.solar] = history.iloc[:, FEEDER.solar].mul(factor, axis=0)
    return history


@pytest.mark.parametrize(
    ("change", "risk", "doubt"),
    [
        (lambda it: it, 0.01, None),
        (lambda it: it, 0.001, "one instant in 1,000"),
        (lambda it: it[::3], 0.1, "30 minutes apart"),
        (lambda it: _with_sun(it, 0.0), 0.01, "no sun"),
        (lambda it: _with_sun(it, 0.3), 0.01, "never passes 30 %"),
        (lambda it: _with_sun(it, abs(it.index.hour - 12) < 4), 0.01, "only 7 hours"),
        (lambda it: it.between_time("14:00", "23:00"), 0.1, "midday"),
        (lambda it: it.between_time("9:00", "15:00").tz_localize("UTC"), 0.1, "only 7 of the day's hours"),
    ],
)
def test_doubts_name_their_cause_and_no_other(change, risk, doubt, hasty):
    doubts = learn_conditions(FEEDER, change(day(0, 10, weather="sunny")), 0).doubts(risk)
    assert [doubt in it for it in doubts] == [True] if doubt else not doubts


def test_an_empty_history_is_refused():
    for history in (day()[:0], day() * np.nan):
        with pytest.raises(sigp.InputError, match="no instant"):
            learn_conditions(FEEDER, history, 0)
