"""Regulators and capacitor controls, against OpenDSS's own."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from experiments.common.opendss import CurveJudge
from sigp.formats.curves import as_curves
from sigp.formats.opendss.running.plant import open_plant
from sigp.grid.conditions import nominal_theta
from sigp.opf.live import LiveSeries
from sigp.opf.powerflow import uncontrolled
from sigp.phases.flow.conversion import per_unit
from sigp.phases.flow.sweeps import empty_flow, solve_many
from sigp.phases.regulating import LiveFlow, sensed
from tests.circuits import WIDE
from tests.feeders import shared

pytest.importorskip("opendssdirect")
pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")

STREET = f"""\
new line.a bus1=s bus2=m linecode=k length=3
new line.b bus1=r bus2=f linecode=k length=3
new line.c bus1=f bus2=e linecode=k length=3
new load.one bus1=e.1 phases=1 kv=7.2 kw=700 kvar=350 {WIDE}
new load.two bus1=e.2 phases=1 kv=7.2 kw=400 kvar=250 {WIDE}
new load.three bus1=f.3 phases=1 kv=7.2 kw=800 kvar=400 model=2 {WIDE}
new pvsystem.p bus1=e kv=12.47 kva=2500 pmpp=2400 irradiance=0 %cutin=0 %cutout=0 {WIDE}
"""
GANGED = "new transformer.t buses=[m r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=1 "
CONTROL = "\nnew regcontrol.t transformer=t winding=2 vreg=122 band=1.5 ptratio=60 ctprim=200 "
SINGLE = "".join(
    f"new transformer.t{n} phases=1 buses=[m.{n} r.{n}] kvs=[7.2 7.2] kvas=[3000 3000] xhl=1\n"
    f"new regcontrol.t{n} transformer=t{n} winding=2 vreg=121 band=2 ctprim=100 r=2 x=3 delay={40 - 10 * n}\n"
    for n in (1, 2, 3)
)
EARTH = "\nnew transformer.g buses=[r g] conns=[wye delta] kvs=[12.47 4.16] kvas=[9000 9000] xhl=2\n"
BANK = f"{GANGED}{CONTROL}delay=30\nnew capacitor.c bus1=f kv=12.47 "
SWITCH = "\nnew capcontrol.c capacitor=c element=line.b "
CASES = {
    "single phases": SINGLE,
    "compensated": f"{GANGED}{CONTROL}r=3 x=5 ptphase=2 maxtapchange=2",
    "highest phase": f"{GANGED}{CONTROL}r=3 x=5 ptphase=max",
    "lowest phase": f"{GANGED}{CONTROL}ldc_z=4 ptphase=min",
    "limited": f"{GANGED}{CONTROL}r=6 x=9 vlimit=125.5",
    "remote": f"{GANGED}{CONTROL}bus=e.2 vreg=61 band=1 remoteptratio=120 vlimit=124",
    "few steps": f"{GANGED}wdg=2 mintap=.98 maxtap=1.04 numtaps=7{CONTROL}r=3 x=5 band=2",
    "other winding": f"{GANGED}{CONTROL}tapwinding=1",
    "delta": f"{GANGED}conns=[delta delta]{CONTROL}ptratio=104 r=2 x=4 ptphase=3{EARTH}",
    "wye delta": f"{GANGED}conns=[wye delta]{CONTROL}ptratio=104 r=2 x=4{EARTH}",
    "leading": f"{GANGED}conns=[wye delta] leadlag=lead{CONTROL}ptratio=104 r=2 x=4{EARTH}",
    "by voltage": f"{BANK}kvar=600{SWITCH}terminal=2 type=voltage on=120 off=123 ptphase=avg",
    "in delta": f"{BANK}kvar=600 conn=delta{SWITCH}terminal=2 type=voltage ptratio=104 on=120.5 off=123 ptphase=3",
    "by current": f"{BANK}kvar=600{SWITCH}type=current ctratio=10 on=11 off=7 ctphase=max delay=45",
    "by kvar": f"{BANK}numsteps=3 kvar=[300 300 300]{SWITCH}type=kvar on=250 off=-200",
    "by pf": f"{BANK}kvar=900{SWITCH}type=pf on=.9 off=-.97 pctminkvar=80",
    "overridden": f"{BANK}kvar=450{SWITCH}terminal=2 type=kvar on=1e4 off=-1e4 voltoverride=y vmin=119.5 vmax=123",
    "elsewhere": f"{BANK}kvar=450{SWITCH}type=kvar on=1e4 off=-1e4\ncalcv\n"
    "edit capcontrol.c voltoverride=y vmin=117 vmax=123 vbus=e",
    "inverse time": f"{BANK}kvar=600{SWITCH}terminal=2 type=voltage on=120 off=123\nregcontrol.t.inversetime=y",
}


def read(path):
    return sigp.read_feeder(path, phases=True)


def restless(circuit, rows=40):
    """Loads and sun that leap from row to row, so that controls go far and in each other's way."""
    rng = np.random.default_rng(0)
    theta = np.tile(nominal_theta(circuit), (rows, 1))
    loads = rng.uniform(0.1, 1.5, (rows, 1)) * rng.uniform(0.7, 1.3, (rows, len(circuit.loads)))
    theta[:, : circuit.solar.start] *= np.tile(loads, 2)
    theta[:, circuit.solar] = circuit.supply.peak_kw * rng.uniform(-1, 1, (rows, 1)).clip(0)
    return pd.DataFrame(theta, pd.Index(range(rows), name="time"), list(circuit.theta_names))


def in_opendss(path, circuit, theta):
    with open_plant(path, circuit) as plant:
        flows, settled = zip(*map(plant.solve, theta, uncontrolled(circuit, theta)), strict=True)
    return np.array(settled)[:, circuit.setting_entries], np.array([it.import_kw for it in flows])


@pytest.mark.parametrize("case", CASES)
def test_controls_end_where_opendss_leaves_them(script, tmp_path, case):
    path = script(STREET + CASES[case])
    sigp.write_feeder(read(path), tmp_path / "circuit.json")
    circuit = sigp.read_feeder(tmp_path / "circuit.json")
    theta = restless(circuit).to_numpy()
    with warnings.catch_warnings(action="ignore" if case in ("limited", "remote", "by pf") else "error"):  # those hunt
        flow = sigp.power_flow(circuit, theta, regulators="live")
    settings, import_kw = in_opendss(path, circuit, theta)
    np.testing.assert_allclose(flow.settings, settings, rtol=0, atol=1e-6)
    np.testing.assert_allclose(flow.import_kw, import_kw, rtol=0, atol=0.01)
    for control in circuit.controls:
        taken = flow.settings[:, list(circuit.settings).index(control.setting)]
        assert np.count_nonzero(np.diff(taken)) > 3
        assert abs(taken[:, None] - circuit.positions[control.setting]).min(axis=1).max() < 1e-6


@pytest.mark.parametrize("name", ["34Bus/ieee34Mod1.dss", "37Bus/ieee37.dss"])
def test_published_regulators_end_where_opendss_leaves_them(name):
    circuit = read(path := shared("data", "opendss", name))
    theta = sigp.synthetic_conditions(circuit, step_minutes=60).to_numpy()
    flow = sigp.power_flow(circuit, theta, regulators="live")
    np.testing.assert_allclose(flow.settings, in_opendss(path, circuit, theta)[0], rtol=0, atol=1e-6)


@pytest.mark.parametrize("case", ["single phases", "delta", "other winding", "remote"])
def test_regulators_move_just_where_what_they_sense_is_out_of_its_band(script, case):
    circuit = read(script(STREET + CASES[case].replace("vlimit=124", "vlimit=126")))
    theta, found, network = restless(circuit, 200).to_numpy(), sensed(circuit), per_unit(circuit).network
    setpoints, voltages = uncontrolled(circuit, theta), np.zeros((len(theta), len(network.norton)), complex)
    solve_many(network, empty_flow(network), theta, setpoints / network.base_kva, voltages, np.zeros(len(theta)))
    read_pu = abs(
        found.rows @ voltages.T + sum(it @ voltages.T * theta[:, m] ** k for (m, k), it in found.varying.items())
    ).T
    stays = ((found.low <= read_pu) & (read_pu <= found.high)).all(axis=1)
    assert 0 < stays.sum() < len(stays)
    np.testing.assert_array_equal((LiveFlow(circuit).moves(theta, setpoints) == theta).all(axis=1), stays)


def test_controls_that_hunt_are_named(script):
    circuit = read(script(f"{STREET}{BANK}kvar=900{SWITCH}type=kvar on=100 off=50"))
    with pytest.warns(sigp.SigpWarning, match=r'hunt.* of 40 instants.*"capcontrol.c"'):
        assert sigp.power_flow(circuit, restless(circuit), regulators="live").converged.all()


def test_curves_and_regulators_settle_together_as_in_opendss(script):
    circuit = read(path := script(STREET + SINGLE))
    day, judge = restless(circuit, 12), CurveJudge(path, circuit)
    curves = sigp.read_curves("ieee1547", circuit).assign(v2_pu=0.999, v3_pu=1.001)
    flow = sigp.power_flow(circuit, day, curves=curves, regulators="live")
    assert len(np.unique(flow.settings, axis=0)) > 6
    assert abs(flow.setpoints[:, 1]).max() > 100
    # OpenDSS's inverters creep to their curves while its regulators already move, so it is started where ours end.
    judge.follow(curves)
    day[list(circuit.settings)] = flow.settings
    for theta, v_pu in zip(day.to_numpy(), flow.v_pu, strict=True):
        judge.run(["batchedit regcontrol..* enabled=no"])
        judge.settle(theta)
        judge.run(["batchedit regcontrol..* enabled=yes"])
        np.testing.assert_allclose(judge.settle(theta)[0], v_pu[circuit.voltages.limited], rtol=0, atol=1e-5)


@pytest.mark.parametrize("curves", [False, True])
def test_a_series_is_the_same_in_one_block_as_row_by_row(script, curves):
    circuit = read(script(STREET + CASES["by kvar"]))
    theta, points = restless(circuit, 8).to_numpy().repeat(5, axis=0), as_curves("as4777", circuit)

    def settled(blocks):
        live = LiveSeries(circuit)
        if curves:
            return np.vstack([live.under_curves(it, points, 0) for it in blocks])
        return np.vstack([live.under_setpoints(it, uncontrolled(circuit, it)) for it in blocks])

    np.testing.assert_array_equal(settled([theta]), settled(theta))
    if not curves:
        live = LiveSeries(circuit)
        settings = [live.flow(it, uncontrolled(circuit, it)).settings for it in theta]
        np.testing.assert_array_equal(settings, settled([theta])[:, circuit.setting_entries])


def test_flow_and_profiles_write_the_settings_and_flow_takes_them_back(script, run):
    circuit = read(path := script(STREET + CASES["by kvar"]))
    run("convert", path, "--phases", "--out", "circuit.json")
    run("profiles", "circuit.json", "--step-minutes", 60, "--out", "day.csv")
    day, names = pd.read_csv("day.csv", index_col="time"), list(circuit.settings)
    np.testing.assert_allclose(day[names], in_opendss(path, circuit, day.to_numpy())[0], atol=1e-6)

    restless(circuit).to_csv("leaps.csv")
    assert "--regulators live" in run("flow", "circuit.json", "leaps.csv").err
    run("flow", "circuit.json", "leaps.csv", "--curves", "ieee1547", "--regulators", "live", "--out", "live.csv")
    run("flow", "circuit.json", "leaps.csv", "--setpoints", "live.csv", "--out", "again.csv")
    live, again = pd.read_csv("live.csv"), pd.read_csv("again.csv")
    assert live["on:c"].nunique() > 2
    np.testing.assert_allclose(again, live[again.columns], atol=1e-5)
    live.assign(**{"on:c": 0.5}).to_csv("bad.csv", index=False)
    assert (
        '"on:c": 0.5 is none of its steps'
        in run("flow", "circuit.json", "leaps.csv", "--setpoints", "bad.csv", status=2).err
    )
    assert "--phases" in run("flow", "ieee13", "--regulators", "live", status=2).err
    assert "chooses nothing" in run("flow", "circuit.json", "--regulators", "set", status=2).err


def test_what_is_not_modelled_is_told_only_where_controls_act(script):
    path = script(
        f"{STREET}{BANK}kvar=300{SWITCH}type=time on=8 off=20\nregcontrol.t.reversible=y\nset controlmode=off"
    )
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        sigp.power_flow(circuit := read(path))
        assert all(it.category is sigp.errors.SigpNote for it in told)
        sigp.power_flow(circuit, regulators="live")
    text = " ".join(str(it.message) for it in told)
    assert '"regcontrol.t", sigp does not model Reversible=yes' in text
    assert '"capcontrol.c", sigp does not model Type=time' in text
    assert "ControlMode=off" in text


def test_a_circuit_file_of_version_3_keeps_its_controls(script, tmp_path):
    stored = Path(__file__).parents[2] / "data" / "v3-circuit.json"
    circuits = sigp.read_feeder(stored), read(script(STREET + CASES["by kvar"]))
    np.testing.assert_array_equal(*(sigp.power_flow(it, restless(it), regulators="live").settings for it in circuits))
    content = json.loads(stored.read_text())
    content["circuit"]["controls"][1]["conductors"] = [99]
    (tmp_path / "bad.json").write_text(json.dumps(content))
    with pytest.raises(sigp.InputError, match=r'bad\.json: the control "capcontrol\.c" reads'):
        sigp.read_feeder(tmp_path / "bad.json")
