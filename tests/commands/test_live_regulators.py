import json

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.grid.curves import IS_POWER, STANDARDS
from sigp.opf.powerflow import uncontrolled
from sigp.tuning.trials import Trials
from tests.control.test_regulators import SWITCHED, in_opendss, moves, problem

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")


@pytest.mark.parametrize("regulators", ["live", "set"])
def test_the_own_flow_judges_as_opendss_does_even_with_its_controls_off(tmp_path, regulators):
    script, opf, day = problem(tmp_path, SWITCHED)
    circuit, day = opf.feeder, day[::3]
    (off := tmp_path / "off.dss").write_text(script.read_text() + "Set ControlMode=off\n")
    own, plant = (sigp.evaluate(opf, day, regulators=regulators, plant=it).metrics for it in (None, off))
    for name in ("controller", "late", "exact", "volt_var", "no_control"):
        ours, theirs = own["strategies"][name], plant["strategies"][name]
        assert (ours["tap_moves"], ours["capacitor_moves"]) == (theirs["tap_moves"], theirs["capacitor_moves"]), name
        assert ours["import_kwh"] == pytest.approx(theirs["import_kwh"], abs=1), name

    controller, idle, exact = (own["strategies"][it] for it in ("controller", "no_control", "exact"))
    free = in_opendss(script, circuit, day.to_numpy(), uncontrolled(circuit, day.to_numpy()))[-1]
    assert [idle["tap_moves"], idle["capacitor_moves"]] == moves(free).tolist() and idle["tap_moves"] > 0
    table = sigp.Controller(opf, regulators=regulators).run(day)
    assert controller["import_kwh"] == pytest.approx(table.import_kw.sum(), abs=1)
    assert exact["import_kwh"] - 1 < controller["import_kwh"] < idle["import_kwh"]
    assert exact["tap_moves"] == controller["tap_moves"] == moves(table[list(circuit.settings)])[0]


def test_a_plant_without_controls_takes_each_rows_taps(tmp_path):
    script, opf, day = problem(tmp_path, "Set ControlMode=off")
    day = day[:3].assign(**{"tap:reg": [1.0, 1.0125, 0.99375]})
    own, plant = (sigp.evaluate(opf, day, plant=it).metrics["strategies"]["no_control"] for it in (None, script))
    assert plant["tap_moves"] == 5 and plant["import_kwh"] == pytest.approx(own["import_kwh"], abs=0.1)


def test_live_curves_keep_the_import_of_no_control_where_the_least_losses_would_raise_it(tmp_path):
    script, opf, history = problem(tmp_path)
    circuit = opf.feeder
    days = np.vstack([sigp.synthetic_conditions(circuit, seed=it, step_minutes=20) for it in (2, 3, 4)])
    free_kw, _, _, free = in_opendss(script, circuit, days, uncontrolled(circuit, days))
    rise = {}
    for minimize in ("losses", "import"):
        curves = sigp.tune_curves(sigp.OPF(circuit, minimize=minimize), history, 0.2, regulators="live", jobs=1)
        setpoints = sigp.power_flow(circuit, days, curves=curves, regulators="live").setpoints
        import_kw, _, _, settings = in_opendss(script, circuit, days, setpoints)
        rise[minimize] = import_kw.sum() / free_kw.sum() - 1
    assert rise["import"] < 0.0015 < rise["losses"] and moves(settings).sum() <= moves(free).sum()


def test_a_trial_starts_from_the_scenarios_own_taps_and_ends_where_the_controls_rest(tmp_path):
    script, opf, day = problem(tmp_path)
    trials, rows = Trials(opf.feeder, opf.limits, 1, live=True), np.arange(len(day))
    scenarios, standard = trials.pose(day.to_numpy()), np.array([STANDARDS["ieee1547"]])
    absorbing = standard - 0.05 * ~IS_POWER * (np.arange(12) < 4)
    first, other, again = (trials.judge(it, scenarios, rows) for it in (standard, absorbing, standard))
    assert (first.theta == again.theta).all() and (first.theta != other.theta).any()
    for theta, setpoints in zip(other.theta[::24], other.setpoints[::24], strict=True):
        settings = in_opendss(script, opf.feeder, [theta], [setpoints])[-1][0]
        np.testing.assert_allclose(settings, theta[opf.feeder.setting_entries], atol=1e-9)


def test_a_model_remembers_live_regulators(tmp_path, run):
    script, opf, day = problem(tmp_path)
    day.drop(columns=list(opf.feeder.settings)).to_csv(path := tmp_path / "day.csv")
    model, out = tmp_path / "model.sigp", tmp_path / "out.csv"
    run("train", script, path, "--phases", "--regulators", "live", "--budget", "8", "--jobs", "1", "--out", model)
    theta = sigp.load(model).theta
    taps = [sigp.power_flow(opf.feeder, it, regulators="live").settings for it in theta]
    np.testing.assert_array_equal(theta[:, opf.feeder.setting_entries], taps)
    assert np.ptp(np.array(taps)[:, 0]) > 0

    run("control", model, path, "--out", out)
    assert pd.read_csv(out)["tap:reg"].nunique() > 1
    run("evaluate", model, path, "--instants", "6", "--jobs", "1", "--out", tmp_path)
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert metrics["regulators"] == "live" and any("are not counted" in it for it in metrics["notes"])
    assert "optimum at the controller's taps" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_fixed_regulators_get_a_note_and_only_the_controller_sets_them(tmp_path):
    _, opf, day = problem(tmp_path)
    assert any("--regulators live" in it for it in sigp.evaluate(opf, day[:2]).metrics["notes"])
    for function in (sigp.train, sigp.tune_curves):
        with pytest.raises(sigp.InputError, match="choose no taps"):
            function(opf, day, regulators="set")
    with pytest.raises(sigp.InputError, match="--max-moves"):
        sigp.evaluate(opf, day, regulators="live", max_moves=3)
