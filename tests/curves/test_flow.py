import numpy as np
import pandas as pd
import pytest

import sigp
from experiments.common.opendss import CurveJudge
from sigp.grid.curves import COLUMNS, on_ratings
from tests.circuits import write_script
from tests.conditions.networks import street
from tests.feeders import changed, random_feeder, random_instant, shared

pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")

NARROW = (0.96, 0.995, 1.005, 1.05, 0.3, 0.02, -0.05, -0.4, 1.01, 1.07, 0.9, 0.2)
STEEPEST = [(v - 0.02, v, v, v + 0.02, 1, 0, 0, -1, 1.05, 1.06, 1, 0) for v in (0.95, 1.0, 1.05)]


def table_of(grid, shares):
    return pd.DataFrame(on_ratings(shares, grid.rating_kva), pd.Index(grid.inverters, name="inverter"), COLUMNS)


def on_curves(grid, table, readings, theta):
    """The slow twin, for inverters with no limit but their rating."""
    rows = list(zip(table[list(COLUMNS)].to_numpy(), readings.T, strict=True))
    q = np.column_stack([np.interp(u, it[:4], it[4:8]) for it, u in rows])
    cap = np.column_stack([np.interp(u, it[8:10], it[10:]) for it, u in rows])
    return np.hstack([np.minimum(np.minimum(theta[:, grid.solar], cap), np.sqrt(grid.rating_kva**2 - q**2)), q])


def sunny(circuit, *suns):
    loads, settings = np.r_[circuit.demand.kw, circuit.demand.kvar], list(circuit.settings.values())
    return np.array([np.r_[(1.1 - it) * loads, it * circuit.supply.peak_kw, settings] for it in suns])


def at_outlets(flow):
    return flow.v_pu[..., [flow.feeder.voltage_names.index(f"v_pu:{it.name}") for it in flow.feeder.outlets]]


def test_opendss_settles_at_the_same_voltages_on_every_connection(tmp_path):
    kinds = set()
    for seed in range(6):
        circuit = sigp.read_feeder(script := write_script(tmp_path, seed), phases=True)
        table, theta, judge = table_of(circuit, NARROW), sunny(circuit, 0.1, 0.9), CurveJudge(script, circuit)
        flow = sigp.power_flow(circuit, theta, curves=table)
        judge.follow(table, 0.1)
        np.testing.assert_allclose(at_outlets(flow), [judge.settle(it)[0] for it in theta], rtol=0, atol=1e-5)
        assert abs(flow.v_pu - sigp.power_flow(circuit, theta).v_pu).max() > 0.005
        for it in circuit.pv_systems:
            kind = {"0": "wye", "4": "four-wire"}.get(it.ports[0][1][-1], "split" if it.rated_volts == 240 else "delta")
            kinds.add((kind, len(it.ports)))
    assert kinds >= {("wye", 1), ("wye", 3), ("delta", 1), ("delta", 3), ("split", 1), ("four-wire", 1)}


@pytest.mark.parametrize("name", ["european-lv", "ieee123-phases"])
def test_the_reference_flows(name):
    folder = shared("cases", name)
    circuit, wanted = sigp.read_feeder(folder / "circuit.dss", phases=True), pd.read_csv(folder / "followed2.csv")
    day, setpoints = sigp.read_conditions(folder / "day2.csv", circuit).iloc[::15], wanted[list(circuit.setpoint_names)]
    flow = sigp.power_flow(circuit, day, curves=folder / "curves.csv")
    np.testing.assert_allclose(flow.setpoints, setpoints, rtol=0, atol=6e-4)
    np.testing.assert_allclose(flow.import_kw, wanted.import_kw, rtol=0, atol=1e-3)
    np.testing.assert_allclose(flow.v_pu, sigp.power_flow(circuit, day, setpoints).v_pu, rtol=0, atol=2e-5)
    assert not flow.hunting.any()


@pytest.mark.filterwarnings("ignore:Real inverters would hunt")
@pytest.mark.parametrize("shares", STEEPEST)
def test_the_steepest_curves_converge_on_weak_feeders(shares):
    for seed in range(20):
        feeder, rng = random_feeder(seed, 30, drop=0.12), np.random.default_rng(seed)
        theta, table = np.array([random_instant(feeder, rng) for _ in range(10)]), table_of(feeder, shares)
        flow = sigp.power_flow(feeder, theta, curves=table)
        wanted = on_curves(feeder, table, flow.v_pu[:, feeder.inverter_kva > 0], theta)
        assert flow.converged.all()
        assert (abs(flow.setpoints - wanted) < np.r_[6e-4 * feeder.rating_kva, 1e-6 * feeder.rating_kva]).all()


@pytest.mark.filterwarnings("ignore:Real inverters would hunt")
def test_and_on_the_weakest_circuit():
    folder = shared("cases", "european-lv")
    circuit = sigp.read_feeder(folder / "circuit.dss", phases=True)
    theta = sigp.read_conditions(folder / "day2.csv", circuit).to_numpy()[::10]
    for table in (table_of(circuit, it) for it in STEEPEST):
        flow = sigp.power_flow(circuit, theta, curves=table)
        wanted = on_curves(circuit, table, flow.v_pu[:, [it[0] for it in circuit.terminals]], theta)
        assert abs(flow.setpoints - wanted).max() < 4e-3


def test_and_where_the_power_of_loads_jumps(tmp_path):
    for seed in range(4):
        script = write_script(tmp_path, seed, models=(3, 4, 6))
        script.write_text(f"{script.read_text()}\nbatchedit load..* vminpu=0.99 vmaxpu=1.02")
        circuit = sigp.read_feeder(script, phases=True)
        theta = sunny(circuit, *np.linspace(0, 1, 60))
        assert sigp.power_flow(circuit, theta, curves=table_of(circuit, NARROW)).converged.all()


def line(x_ohm, **more):
    """An inverter behind a reactance, and one that is next to the substation."""
    columns = {"bus": ["s", "far", "near"], "parent": ["", "s", "s"], "kv": 0.4, "r_ohm": [0, 0.01, 0.01]}
    columns |= {"x_ohm": [0, x_ohm, 0.01], "load_kw": 0.0, "load_kvar": [0, 1, 1], "inverter_kva": [0, 100, 100]}
    return sigp.read_feeder(pd.DataFrame(columns | more))


@pytest.mark.parametrize(("x_ohm", "hunts"), [(0.62, False), (0.78, True)])
def test_inverters_that_would_hunt_are_named(x_ohm, hunts, recwarn):
    feeder, theta = line(x_ohm), np.array([[0, 0, 1, 1, 0, 0.0]])
    table = table_of(feeder, (0.98, 1.0, 1.0, 1.02, 1, 0, 0, -1, 1.05, 1.06, 1, 0))
    flow = sigp.power_flow(feeder, theta, curves=table)
    setpoints, swings = flow.setpoints + np.array([0, 0, 0.01, 0.01]), []
    for _ in range(100):  # the real motion: a sample every 0.2 s, and 5 s to 90 %
        readings = sigp.power_flow(feeder, theta, setpoints).v_pu[:, 1:]
        setpoints = setpoints + (1 - 0.1 ** (0.2 / 5)) * (on_curves(feeder, table, readings, theta) - setpoints)
        swings.append(abs(setpoints - flow.setpoints)[0, 2:])
    assert flow.hunting[0].tolist() == (np.max(swings[-10:], axis=0) > 0.01).tolist() == [hunts, False]
    assert [str(it.message).partition(": ")[2][:6] for it in recwarn if "hunt" in str(it.message)] == ['"far".'] * hunts


@pytest.mark.parametrize(
    ("limits", "pv_kw", "wanted"),
    [
        ({}, 100, (60, -80)),
        ({"q_min_kvar": -28}, 100, (96, -28)),
        ({"p_max_kw": 50}, 100, (50, -80)),
        ({"min_pf": 0.8}, 100, (80, -60)),
        ({"min_pf": 0.8}, 20, (20, -15)),
        ({"min_pf": 0.8}, 0, (0, 0)),
    ],
)
def test_reactive_power_comes_first_within_every_limit(limits, pv_kw, wanted):
    feeder = line(0.01, **{name: [np.nan, it, it] for name, it in limits.items()})
    table = table_of(feeder, (0.9, 0.95, 1.05, 1.1, -0.8, -0.8, -0.8, -0.8, 1.1, 1.2, 1, 1))
    np.testing.assert_allclose(sigp.power_flow(feeder, [0, 0, 0, 0, pv_kw, 0], curves=table).setpoints[::2], wanted)


def test_curves_find_a_flow_that_no_control_lacks_and_say_where_there_is_none():
    feeder = changed(line(1.0), inverter_kva=[0, 200, 100])
    theta = np.array([[0, 0, 55, 0, 0, 0], [0, 0, 5000, 0, 0, 0.0]])
    flow = sigp.power_flow(feeder, theta, curves="ieee1547")
    assert not sigp.power_flow(feeder, theta).converged.any()
    assert flow.converged.tolist() == [True, False]
    assert np.isnan(flow.setpoints[1]).all()


TIGHT = (
    "deltaq_factor=.1 deltap_factor=.1 voltagechangetolerance=1e-7 varchangetolerance=1e-7 activepchangetolerance=1e-7"
)
CURVES = """new xycurve.vv npts=6 xarray=[.5 .95 .99 1.01 1.06 1.5] yarray=[1 1 0 0 -1 -1]
new xycurve.sloped npts=2 xarray=[1 1.01] yarray=[0 -.1]
new xycurve.vw npts=3 xarray=[1 1.02 1.06] yarray=[1 1 .4]
edit pvsystem.end irradiance=.9 kv=.39 {system}
new invcontrol.i derlist=[pvsystem.end] {control} {tight}
set maxcontroliter=3000"""


def controlled(folder, control, system=""):
    return street(folder, CURVES.format(control=control, system=system, tight=TIGHT))


@pytest.mark.parametrize(
    ("control", "system"),
    [
        ("mode=voltvar vvc_curve1=vv", ""),
        ("mode=voltvar vvc_curve1=sloped refreactivepower=varmax", "kvarmax=20 kvarmaxabs=12"),
        ("mode=voltwatt voltwatt_curve=vw", ""),
        ("mode=voltwatt voltwatt_curve=vw voltwattyaxis=pctpmpppu", "%pmpp=80"),
        ("combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw", ""),
        ("combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax voltwattyaxis=kvaratingpu", ""),
    ],
)
def test_a_scripts_own_controls(control, system, tmp_path):
    circuit = sigp.read_feeder(script := controlled(tmp_path, control, system), phases=True)
    judge, theta = CurveJudge(script, circuit), sunny(circuit, 0.9)[0]
    judge.run(["set controlmode=static"])
    flow = sigp.power_flow(circuit, theta, curves=script)
    np.testing.assert_allclose(at_outlets(flow), judge.settle(theta)[0], rtol=0, atol=1e-5)
    assert abs(flow.setpoints - [0.9 * 28, 0]).max() > 2


def test_controls_that_monitor_their_own_phases_are_read_back(tmp_path):
    circuit = sigp.read_feeder(script := write_script(tmp_path, 1), phases=True)
    table = table_of(circuit, NARROW)
    with pytest.warns(sigp.SigpWarning, match="outside IEEE 1547's ranges"):
        script.write_text(script.read_text() + sigp.export_curves(circuit, table, tmp_path)[-1].read_text())
    np.testing.assert_allclose(sigp.read_curves(script, circuit)[list(COLUMNS)], table, rtol=1e-6)


@pytest.mark.parametrize(
    ("control", "system", "cause"),
    [
        ("mode=dynamicreaccurr", "", "is no InvControl with Mode=VOLTVAR"),
        ("mode=voltvar vvc_curve1=vv hysteresis_offset=-.02", "", "has hysteresis"),
        ("mode=voltvar vvc_curve1=vv monvoltagecalc=max", "", "MonVoltageCalc=AVG"),
        ("mode=voltvar vvc_curve1=vv monbus=[mid.1] monbusesvbase=[230]", "", "must read the voltages across"),
        ("mode=voltvar vvc_curve1=vv refreactivepower=varmax", "wattpriority=yes", "WattPriority=no"),
        ("mode=voltvar vvc_curve1=vv", "", "no table holds"),
        ("mode=voltvar vvc_curve1=vv enabled=no", "", "no enabled InvControl"),
    ],
)
def test_controls_that_are_no_such_curves_are_refused(control, system, cause, tmp_path):
    circuit = sigp.read_feeder(street(tmp_path), phases=True)
    with pytest.raises(sigp.InputError, match=cause):
        sigp.read_curves(controlled(tmp_path, control, system), circuit)


def test_the_command(run, tmp_path):
    script = controlled(tmp_path, "mode=voltvar vvc_curve1=vv")
    run("flow", script, "--phases", "--curves", "source", "--out", "flow.csv")
    circuit, written = sigp.read_feeder(script, phases=True), pd.read_csv("flow.csv")
    np.testing.assert_allclose(written[["p_kw:end", "q_kvar:end"]].iloc[0], circuit.supply.own_setpoints, atol=2e-3)
    assert "needs an OpenDSS script" in run("flow", "ieee13", "--curves", "source", status=2).err
    sigp.write_feeder(feeder := line(0.78), "line.csv")
    table_of(feeder, STEEPEST[1]).to_csv("steep.csv")
    assert 'at 1 of 1 instants: "far"' in run("flow", "line.csv", "--curves", "steep.csv").err
    assert "overwrite" in run("flow", "line.csv", "--curves", "steep.csv", "--out", "steep.csv", status=2).err
