import io
from itertools import product

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.formats.opendss.running.plant import open_plant
from sigp.opf.powerflow import uncontrolled

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")

LINES = """Clear
New Circuit.c basekv=12.47 pu=1.0 bus1=grid mvasc3=150 mvasc1=120
New Line.a bus1=grid bus2=in r1=.2 x1=.5 r0=.6 x0=1.4 length=3 units=km
New Transformer.reg buses=[in out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=.01 %loadloss=.0001
New Line.b bus1=out bus2=mid r1=.2 x1=.4 r0=.6 x0=1.3 length=2 units=km
New Line.c bus1=mid bus2=end r1=.3 x1=.4 r0=.7 x0=1.3 length=3 units=km
New Load.town bus1=mid kv=12.47 kw=3000 kvar=900 model=2 vminpu=.8 vmaxpu=1.2
New Load.farm bus1=end kv=12.47 kw=900 kvar=300 model=2 vminpu=.8 vmaxpu=1.2
New PVSystem.p bus1=end kv=12.47 kva=2600 pmpp=2200 %cutin=0 %cutout=0 vminpu=.8 vmaxpu=1.3
New Capacitor.c bus1=mid kv=12.47 kvar=600 states=[0]
New RegControl.r transformer=reg winding=2 vreg=123 band=2 ptratio=60
{}
Set VoltageBases=[12.47]
CalcVoltageBases
"""
SWITCHED = "New CapControl.cc capacitor=c element=line.b type=kvar onsetting=900 offsetting=-100 ctratio=1 ptratio=1"


def problem(folder, more=""):
    (script := folder / "regulated.dss").write_text(LINES.format(more))
    circuit = sigp.read_feeder(script, phases=True)
    return script, sigp.OPF(circuit), sigp.synthetic_conditions(circuit, seed=1, step_minutes=20)


def in_opendss(script, circuit, theta, setpoints, live=True):
    """Each row's flow, and its settings."""
    with open_plant(script, circuit, live_controls=live) as plant:
        flows, settled = zip(*map(plant.solve, theta, setpoints), strict=True)
    figures = [(it.import_kw, it.v_min_pu, it.v_max_pu) for it in flows]
    return *np.transpose(figures), np.array(settled)[:, circuit.solar.stop :]


def moves(settings):
    return (abs(np.diff(settings, axis=0)) / [0.00625, 1]).round().sum(axis=0)


@pytest.mark.parametrize("more", ["", SWITCHED], ids=["regulator", "and capacitor"])
def test_live_setpoints_foresee_opendss_and_beat_no_control(tmp_path, more):
    script, opf, day = problem(tmp_path, more)
    circuit, theta, names = opf.feeder, day.to_numpy(), list(opf.feeder.setpoint_names)
    free_kw, _, _, free = in_opendss(script, circuit, theta, uncontrolled(circuit, theta))
    live = sigp.Controller(opf, regulators="live").run(day)
    import_kw, low, high, settings = in_opendss(script, circuit, theta, live[names].to_numpy())
    np.testing.assert_allclose(live[list(circuit.settings)], settings, atol=1e-9)
    np.testing.assert_allclose(live.import_kw, import_kw, atol=0.05)
    assert (
        set(live.status) <= {"certified", "verified", "solved"} and low.min() > 0.95 - 1e-5 and high.max() < 1.05 + 1e-5
    )
    assert import_kw.sum() < free_kw.sum() and 0 < moves(free).sum() >= moves(settings).sum()
    if not more:  # where setpoints for fixed taps do harm
        day[list(circuit.settings)] = free
        blind = sigp.Controller(opf).run(day)[names].to_numpy()
        assert in_opendss(script, circuit, theta, blind)[0].sum() > free_kw.sum()


def test_a_regulator_that_taps_the_other_winding_is_foreseen_at_its_last_tap(tmp_path):
    """Its lowest tap is its highest voltage. There it cannot undo a lower voltage, and nothing holds that back."""
    more = "Edit Transformer.reg wdg=1 mintap=.975 maxtap=1.025 numtaps=8\nEdit RegControl.r tapwinding=1"
    _, opf, day = problem(tmp_path, more)
    day = day.iloc[[60, 60, 60]] * np.where(day.columns.str.startswith("load"), [[1.0], [1.5], [0.05]], 1.0)
    day["tap:reg"], names = 0.975, list(opf.feeder.setpoint_names)
    live = sigp.Controller(sigp.OPF(opf.feeder, 0.9, 1.1), regulators="live")
    assert live.step(day.iloc[1]) and live.settings["tap:reg"] == pytest.approx(0.975)
    found = live.run(day)
    flow = sigp.power_flow(opf.feeder, day, found[names], regulators="live")
    np.testing.assert_allclose(found["tap:reg"], flow.settings[:, 0], atol=1e-9)
    assert found.v_min_pu.iloc[0] < 0.91


def test_steps_carry_the_taps_on_as_a_run_does(tmp_path):
    _, opf, day = problem(tmp_path, SWITCHED)
    table, controller = sigp.Controller(opf, regulators="live").run(day[::4]), sigp.Controller(opf, regulators="live")
    for time, row in day[::4].iterrows():
        assert controller.step(row * np.nan).status == "invalid"
        assert controller.step(row).import_kw == pytest.approx(table.import_kw[time])
        assert controller.settings == table.loc[time, list(opf.feeder.settings)].to_dict()


def test_chosen_taps_are_the_best_of_all_combinations(tmp_path):
    script, opf, day = problem(tmp_path)
    row, positions, plain = day.iloc[40].copy(), opf.feeder.positions, sigp.Controller(opf)
    chosen = sigp.Controller(opf, regulators="set", max_moves=60)
    decision, costs = chosen.step(row), []
    for settings in product(*positions.values()):
        row[list(positions)] = settings
        costs += [it.import_kw for it in [plain.step(row)] if it.status != "infeasible"]
    assert min(costs) - 0.05 <= decision.import_kw <= min(costs) + 1e-3 * opf.feeder.demand.kw.sum() < np.median(costs)
    row[list(chosen.settings)] = list(chosen.settings.values())
    import_kw, low, _, _ = in_opendss(script, opf.feeder, [row], [decision.setpoints], live=False)
    assert import_kw == pytest.approx(decision.import_kw, abs=0.05) and low > 0.95 - 1e-5


@pytest.mark.parametrize("most", [0, 4])
def test_the_command_writes_whole_steps_within_the_limit_on_moves(tmp_path, run, most):
    script, opf, day = problem(tmp_path)
    day[::3].to_csv("day.csv", index_label="time")
    printed = run("control", script, "day.csv", "--phases", "--regulators", "set", "--max-moves", most).out
    settings = np.vstack([[*opf.feeder.settings.values()], pd.read_csv(io.StringIO(printed))[["tap:reg", "on:c"]]])
    assert np.isin(settings[:, 0].round(8), opf.feeder.positions["tap:reg"].round(8)).all()
    assert most / 2 <= moves(settings).max() <= most


def test_choices_that_have_no_effect_are_refused_and_fixed_taps_get_a_note(tmp_path, run, opf):
    script, _, day = problem(tmp_path)
    day[:2].to_csv("day.csv", index_label="time")
    assert "--regulators live" in run("control", script, "day.csv", "--phases").err
    assert "--regulators set" in run("control", script, "day.csv", "--phases", "--max-moves", 3, status=2).err
    with pytest.raises(sigp.InputError, match="--phases"):
        sigp.Controller(opf, regulators="live")
