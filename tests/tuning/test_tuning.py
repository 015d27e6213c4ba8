import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.grid.breaches import find_breaches
from sigp.grid.curves import outside_ranges
from tests.circuits import write_script
from tests.feeders import changed

RISK = 0.05


def street(homes=4, ohm=0.1, **columns):
    """A resistive 400 V street, whose far end passes 1.06 pu in the sun."""
    names = [f"h{n}" for n in range(homes + 1)]
    table = {"bus": names, "parent": ["", *names[:-1]], "kv": 0.4, "r_ohm": ohm, "x_ohm": 0.4 * ohm}
    table |= {"load_kw": 3.0, "load_kvar": 1.0, "inverter_kva": 16.0, "v_pu": 1.02} | columns
    frame = pd.DataFrame(table)
    frame.loc[0, ["r_ohm", "x_ohm", "load_kw", "load_kvar", "inverter_kva"]] = 0.0
    return sigp.Feeder.from_columns(frame)


def instants(feeder, sun=1.0):
    def draw(count, rng):
        loads = rng.uniform(0, 1, (count, len(feeder.demand.kw)))
        solar = sun * rng.uniform(0, 0.9, (count, 1)) * rng.uniform(0.8, 1, (count, len(feeder.inverters)))
        return np.hstack([loads * feeder.demand.kw, loads * feeder.demand.kvar, solar * feeder.rating_kva])

    return draw


def tune(opf, sun=1.0, **options):
    """The table, all that was said, and on new instants the share over a limit and each inverter's loss in percent."""
    draw = instants(opf.feeder, sun)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        table = sigp.tune_curves(opf, draw, RISK, **{"jobs": 1} | options)
    assert all(issubclass(it.category, sigp.SigpWarning) for it in said)
    return table, " ".join(str(it.message) for it in said), *judge(opf, table, draw(1500, np.random.default_rng(99)))


def judge(opf, curves, theta):
    flow, solar = sigp.power_flow(opf.feeder, theta, curves=curves), theta[:, opf.feeder.solar]
    assert not flow.hunting.any()
    lost = (solar - flow.setpoints[:, : solar.shape[1]]).sum(axis=0) / np.maximum(solar.sum(axis=0), 1e-9)
    return (find_breaches(opf.limits, flow) > 0).any(axis=1).mean(), 100 * lost


@pytest.fixture(scope="module")
def plain():
    opf = sigp.OPF(street(), 0.94, 1.06)
    return opf, *tune(opf)


def test_curves_hold_the_risk_that_the_defaults_do_not_and_use_it(plain):
    opf, table, said, over, lost = plain
    assert judge(opf, "ieee1547", instants(opf.feeder)(500, np.random.default_rng(1)))[0] > 3 * RISK
    assert RISK / 5 < over <= RISK
    assert not outside_ranges(table.iloc[:, 1:].to_numpy(), opf.feeder.rating_kva).any()
    np.testing.assert_allclose(list(table.attrs["lost_percent"].values()), lost, rtol=0.25, atol=0.1)
    assert "scenarios that tuning did not use" in said and 'lose most: "h4"' in said


def test_the_same_seed_gives_the_same_curves_on_any_number_of_threads(plain):
    pd.testing.assert_frame_equal(tune(plain[0], jobs=3)[0], plain[1], check_exact=True)


def test_the_last_house_does_not_pay_for_everyone(plain):
    most = 0.6 * plain[4].max()
    _, said, over, lost = tune(plain[0], max_curtailment=most)
    assert over <= RISK and lost.max() < 1.2 * most and "would lose more" not in said


def test_limits_come_before_fairness(plain):
    _, said, over, _ = tune(plain[0], max_curtailment=0)
    assert over <= RISK and "would lose more than 0 %" in said


def test_shared_curves_are_one_in_shares_and_within_every_capability():
    feeder = street(inverter_kva=[0, 10, 20, 16, 18], q_min_kvar=[np.nan, np.nan, -8, np.nan, np.nan])
    table, _, over, _ = tune(sigp.OPF(feeder, 0.94, 1.065), shared=True)
    assert over <= RISK
    assert (table.filter(like="_pu").nunique() == 1).all()
    shares = table.filter(like="_k").div(feeder.rating_kva, axis=0)
    assert np.ptp(shares.to_numpy(), axis=0).max() < 1e-12 and shares.q4_kvar[0] >= -0.4


@pytest.mark.parametrize(
    ("columns", "limits"),
    [
        ({"ohm": 0.02, "max_a": [np.nan, 40, np.nan, np.nan, np.nan]}, {}),
        ({"ohm": 0.02}, {"max_export_kw": 20}),
        ({"min_pf": [np.nan, 1, 1, 1, 1]}, {"v_max": 1.04}),
    ],
    ids=["cable", "export", "under volt-watt's range"],
)
def test_a_limit_that_the_curves_cannot_see_gets_a_cap_on_active_power(columns, limits):
    opf = sigp.OPF(street(**columns), **{"v_min": 0.9, "v_max": 1.1} | limits)
    table, said, over, lost = tune(opf)
    assert RISK / 10 < over <= RISK and lost.mean() < 50
    assert (table.p1_kw < 16).any() and "limit on their active power" in said


def test_a_limit_that_is_broken_anyway_is_named_and_costs_no_solar():
    feeder = street(ohm=0.03)
    _, said, over, lost = tune(sigp.OPF(changed(feeder, v_min_pu=np.array([0, 1.06, 0, 0, 0])), 0.9, 1.1))
    assert over > 0.9 and lost.max() < 0.5
    assert "No curves were found" in said and '"h1"' in said and "Broken anyway" in said


def test_reactive_power_holds_a_low_voltage_at_night():
    opf = sigp.OPF(street(load_kw=16.0, load_kvar=8.0), 0.95, 1.06)
    assert judge(opf, "ieee1547", instants(opf.feeder, 0)(500, np.random.default_rng(1)))[0] > RISK
    assert tune(opf, sun=0)[2] <= RISK


def test_inverters_settle_on_a_very_weak_feeder():
    assert tune(sigp.OPF(street(ohm=0.3, x_ohm=0.5, load_kw=1.0, load_kvar=0.2), 0.9, 1.06))[2] <= RISK


@pytest.mark.parametrize(
    ("options", "cause"), [({"risk": 1}, "1 % is 0.01"), ({"max_curtailment": -1}, "percent"), ({"jobs": 0}, "jobs")]
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(sigp.InputError, match=cause):
        sigp.tune_curves(sigp.OPF(street()), instants(street()), **options)


def test_the_command_writes_a_table_that_flow_takes(run):
    sigp.write_feeder(street(), "street.csv")
    run("profiles", "street.csv", "--step-minutes", 30, "--out", "day.csv")
    said = run("curves", "street.csv", "day.csv", "--v-max", 1.06, "--risk", RISK, "--out", "curves.csv").err
    assert "expected to curtail" in said and "warning" in said and "30" in said
    assert Path("curves.csv").read_text().startswith("inverter,v1_pu")
    flow = pd.read_csv(
        run("flow", "street.csv", "day.csv", "--curves", "curves.csv", "--out", "flow.csv") and "flow.csv"
    )
    assert (flow.filter(like="v_pu").max(axis=1) > 1.06).mean() <= RISK


@pytest.mark.parametrize("shared", [False, True])
def test_without_curtailment_curves_lose_no_solar_even_where_a_limit_then_breaks(shared, plain):
    opf = sigp.OPF(street(), 0.94, 1.06, curtailment=False)
    table, said, over, lost = tune(opf, shared=shared)
    assert lost.max() < 0.01 < 0.1 * plain[4].max()  # a new instant may have more sun than any scenario
    assert (table.p2_kw == opf.feeder.rating_kva).all()
    assert over > RISK
    assert "No curves were found" in said
    assert (table.q4_kvar < -0.4 * opf.feeder.rating_kva).all()


@pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
def test_curves_for_the_losses_starve_no_load(tmp_path):
    circuit = sigp.read_feeder(write_script(tmp_path, 3, 8, models=(2,), delta=False), phases=True)

    def draw(count, rng):
        theta = instants(circuit, 0.5)(count, rng)
        return np.hstack([theta, np.tile([*circuit.settings.values()], (count, 1))])

    theta, flows = draw(200, np.random.default_rng(9)), {}
    for minimize in ("import", "losses"):
        table = sigp.tune_curves(sigp.OPF(circuit, 0.9, 1.1, minimize=minimize), draw, 0.2, jobs=1)
        flows[minimize] = sigp.power_flow(circuit, theta, curves=table)
    assert flows["losses"].loss_kw.mean() < 0.9 * flows["import"].loss_kw.mean()
    assert flows["import"].import_kw.mean() < flows["losses"].import_kw.mean()
    assert flows["losses"].setpoints[:, : len(circuit.inverters)] == pytest.approx(theta[:, circuit.solar], rel=1e-3)
