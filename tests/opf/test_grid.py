import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sigp
from sigp.opf.powerflow import volt_var
from tests.feeders import changed, pandapower_voltages, random_feeder, random_instant


@pytest.mark.parametrize("seed", range(4))
def test_power_flow_is_pandapowers_with_shunts_taps_and_transformers(seed):
    rng, plain = np.random.default_rng(seed), random_feeder(seed, 15, odd=False)
    step = np.where(np.arange(15) > 9, 0.5, 1.0)
    feeder = changed(
        plain,
        kv=plain.kv * step,
        r_ohm=plain.r_ohm * step**2,
        x_ohm=plain.x_ohm * step**2,
        ratio=np.where(np.arange(15) % 4 == 3, 1.02, 1.0),
        shunt_kw=0.05 * plain.load_kw,
        shunt_kvar=-0.3 * plain.load_kw,
        v_pu=np.full(15, 1.03),
    )
    theta, setpoints = random_instant(feeder, rng), np.tile(feeder.rating_kva, 2) * 0.3
    flow = sigp.power_flow(feeder, theta, setpoints)
    np.testing.assert_allclose(flow.v_pu, pandapower_voltages(feeder, theta, setpoints)[0], atol=1e-9)


@given(st.integers(0, 10**6))
def test_import_is_load_plus_losses_less_generation(seed):
    feeder = random_feeder(seed)
    theta = random_instant(feeder, np.random.default_rng(seed), sun=0.5)
    flow = sigp.power_flow(feeder, theta)
    assert flow.import_kw == pytest.approx(theta[:11].sum() + flow.loss_kw - theta[22:].sum(), abs=1e-7)


def test_a_load_past_collapse_has_no_power_flow(opf, days):
    flow = sigp.power_flow(opf.feeder, days[0].to_numpy()[[0, 0]] * [[1], [100]])
    assert flow.converged.tolist() == [True, False]
    assert np.isnan(flow.v_pu[1]).all()


def test_row_order_changes_nothing_but_thetas_order():
    feeder = sigp.read_feeder("ieee123")
    reverse = sigp.read_feeder(feeder.to_frame()[::-1])
    assert reverse.theta_names[0] == f"load_kw:{feeder.bus[-1]}"
    np.testing.assert_allclose(sigp.power_flow(reverse).v_pu[:0:-1], sigp.power_flow(feeder).v_pu[1:], atol=1e-12)


def test_bundled_feeders_carry_the_published_loads():
    totals = [
        (it.load_kw.sum(), it.load_kvar.sum(), len(it.inverters)) for it in map(sigp.read_feeder, ("ieee13", "ieee123"))
    ]
    assert totals == [(3466, 2102, 9), (3490, 1920, 85)]


@pytest.mark.parametrize(
    ("bus", "column", "value", "cause"),
    [
        ("632", "parent", "671", "loop"),
        ("633", "parent", "", "island"),
        ("633", "parent", "999", 'unknown parent "999"'),
        ("646", "bus", "611", "more than one row"),
        ("675", "inverter_kva", -5, 'bus "675", column "inverter_kva": -5 must not be negative'),
        ("675", "r_ohm", np.nan, 'column "r_ohm": the cell is empty'),
        ("675", "kv", 0, "must be above 0"),
        ("650", "inverter_kva", 5, "substation"),
    ],
)
def test_a_bad_feeder_names_its_cause(bus, column, value, cause):
    table = sigp.read_feeder("ieee13").to_frame()
    table.loc[table.bus == bus, column] = value
    with pytest.raises(sigp.InputError, match=cause):
        sigp.read_feeder(table)


def test_profiles_are_seeded_and_clouds_make_solar_lower_and_rougher(opf):
    sunny, again, cloudy = (
        sigp.synthetic_conditions(opf.feeder, weather=it, seed=3) for it in ("sunny", "sunny", "cloudy")
    )
    assert sunny.equals(again)
    np.testing.assert_allclose(sunny.filter(like="load_kw").max(), opf.feeder.load_kw[1:])
    bright, dull = (it.filter(like="pv_kw").sum(axis=1) for it in (sunny, cloudy))
    assert bright.iloc[:240].max() == 0
    assert dull.sum() < 0.85 * bright.sum()
    assert dull.diff().std() > 3 * bright.diff().std()


def test_volt_var_settles_on_the_standards_curve(opf, days):
    feeder, theta = opf.feeder, days[0].to_numpy()
    setpoints = volt_var(feeder, theta)
    v_pu = sigp.power_flow(feeder, theta, setpoints).v_pu[:, feeder.inverter_kva > 0]
    share = setpoints[:, 9:] / feeder.rating_kva
    assert share.max() > 0.05
    np.testing.assert_allclose(share, 0.44 / 0.06 * ((0.98 - v_pu).clip(0) - (v_pu - 1.02).clip(0)), atol=1e-5)


def test_labelled_conditions_lose_nothing_in_silence():
    feeder, circuit = sigp.read_feeder("ieee13"), sigp.read_feeder("ieee13", phases=True)
    day = sigp.synthetic_conditions(feeder, step_minutes=360)
    with pytest.warns(sigp.SigpWarning, match='"pv_kw:680", which this feeder does not have'):
        sigp.power_flow(feeder, day.assign(**{"pv_kw:680": 5000.0, "pv_kw:632": 0.0, "weather": "fine"}))
    row, tap = sigp.synthetic_conditions(circuit, step_minutes=360).iloc[2].copy(), next(iter(circuit.settings))
    row[tap] = 1.0
    shouted = sigp.power_flow(circuit, row.rename(str.upper))
    np.testing.assert_array_equal(shouted.v_pu, sigp.power_flow(circuit, row).v_pu)


def test_the_export_is_measured_at_the_sources_terminal():
    table = sigp.read_feeder("ieee13").to_frame()
    feeder = sigp.read_feeder(table.assign(source_r_ohm=0.5 * (table.index == 0), max_export_kw=[50, *[None] * 12]))
    theta = np.r_[np.zeros(24), 0.2 * feeder.rating_kva]
    flow = sigp.power_flow(feeder, theta)
    assert flow.export_kw == pytest.approx(-flow.flow_kw[np.array(feeder.parent) == feeder.bus[0]].sum(), abs=1e-6)
    assert flow.export_kw > 5 - flow.import_kw
    assert sigp.OPF(feeder, 0.8, 1.2).solve(theta).flow.export_kw == pytest.approx(50, abs=1e-3)
