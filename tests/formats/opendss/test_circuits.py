"""OpenDSS scripts as circuits and as the plant, against OpenDSS itself."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.formats.opendss.circuit import read_circuit
from sigp.formats.opendss.running.plant import open_plant
from sigp.formats.opendss.running.shapes import script_days
from sigp.formats.opendss.script.engine import as_complex, run_script
from sigp.grid.conditions import nominal_theta
from sigp.grid.profiles import scale_shapes, synthetic_days
from sigp.opf.powerflow import uncontrolled, within_capability
from tests.circuits import write_script
from tests.feeders import shared

pytest.importorskip("opendssdirect")
pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")

HEAD = "new circuit.c basekv=12.47 bus1=s\nnew line.a bus1=s bus2=m length=5\n"
LOAD = "new load.l bus1=m kv=12.47 kw=900\n"
PV = "new pvsystem.p bus1=m kv=12.47 kva=1000 pmpp=800 "
REGULATED = """\
new transformer.t buses=[m r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=1
new regcontrol.t transformer=t winding=2 vreg=122 band=1 ptratio=60
new load.l bus1=r kv=12.47 kw=5000
"""
PUBLISHED = [
    *(f"4Bus/4Bus-{it}-Bal.DSS" for it in ("DY", "GrdYD", "YD", "YY")),
    *("4Bus/4bus-OYOD-UnBal.dss", "4Bus/YYD-Master.DSS", "13Bus/IEEE13Nodeckt.dss", "34Bus/ieee34Mod1.dss"),
    *("37Bus/ieee37.dss", "123Bus/IEEE123Master.dss", "NEVTestCase/NEVMASTER.DSS", "LVTestCase/Master.dss"),
    "8500-Node/Master-unbal.dss",
]


@pytest.fixture
def script(tmp_path):
    def write(body, name="circuit.dss"):
        (tmp_path / name).write_text(f"{HEAD}{body}\nset voltagebases=[12.47 4.16 0.48 0.208]\ncalcvoltagebases\n")
        return tmp_path / name

    return write


def read(path, **options):
    return sigp.read_feeder(path, phases=True, **options)


def solved_afresh(path, *commands):
    """Each node's per-unit voltage, and the import, with nothing of the plant's."""
    with run_script(path) as dss:
        for command in ("set mode=snapshot tolerance=1e-10 maxiterations=200", *commands, "solve"):
            dss.Text.Command(command)
        return pd.Series(dss.Circuit.AllBusMagPu(), dss.Circuit.AllNodeNames()), -dss.Circuit.TotalPower()[0]


def assert_same_flow(ours, theirs):
    assert theirs.converged
    np.testing.assert_allclose(ours.v_pu, theirs.v_pu, atol=1e-6, rtol=0, equal_nan=False)
    for name in ("flow_kw", "flow_kvar", "current_a", "loss_kw", "loading_percent"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-3, rtol=1e-6, err_msg=name)


def assert_agrees_at_light_and_peak_load(path):
    circuit, rng = read(path), np.random.default_rng(0)
    with open_plant(path, circuit, live_controls=False) as plant:
        for load, solar in ((0.2, 0.9), (1.0, 0.1)):
            theta = scale_shapes(circuit, rng.uniform(0.9, 1.1, len(circuit.loads)) * load, np.array([solar]))
            for m, name in enumerate(circuit.settings, circuit.solar.stop):
                theta[m] = theta[m] + rng.uniform(-0.02, 0.02) if name.startswith("tap") else rng.integers(2)
            wanted = np.r_[theta[circuit.solar], rng.uniform(-0.3, 0.3, len(circuit.inverters)) * circuit.rating_kva]
            setpoints = within_capability(circuit, theta, wanted)
            theirs, settled = plant.solve(theta, setpoints)
            np.testing.assert_allclose(settled, theta, rtol=1e-14)
            assert_same_flow(sigp.power_flow(circuit, theta, setpoints), theirs)


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_feeders_agree_with_opendss(name):
    assert_agrees_at_light_and_peak_load(shared("data", "opendss", name))


def test_the_faulty_networks_agree_with_opendss():
    for path in sorted(shared("faults", "networks").glob("*.dss")):
        assert_agrees_at_light_and_peak_load(path)


@pytest.mark.parametrize("seed", range(10))
def test_random_circuits_agree_with_opendss(tmp_path, seed):
    assert_agrees_at_light_and_peak_load(write_script(tmp_path, seed, bands=seed % 2, ratings=True, controls=seed < 4))


def test_conditions_mean_what_the_scripts_own_commands_do(tmp_path):
    path = write_script(tmp_path, 3, models=(1, 2, 3, 4, 5, 8), bands=True)
    circuit = read(path)
    theta = pd.Series(nominal_theta(circuit), circuit.theta_names)
    theta.iloc[: circuit.solar.start] *= 0.3
    theta[["tap:reg2", "on:c1"]] = 0.95, 0
    v_pu, import_kw = solved_afresh(
        path, "set loadmult=0.3", "transformer.reg2.taps=[1 0.95]", "capacitor.c1.states=[0]"
    )
    flow = sigp.power_flow(circuit, theta)
    ours = pd.Series(flow.v_pu, circuit.voltages.names)
    assert abs(ours[v_pu.index] - v_pu).max() < 1e-6
    assert flow.import_kw == pytest.approx(import_kw, abs=1e-3)


@pytest.mark.parametrize(
    "device",
    [
        *(f"load.x {{}} kw=90 model={n} cvrwatts=.8 cvrvars=3 zipv=[.2 .3 .5 .6 .1 .3 .6]" for n in range(1, 9)),
        *(f"generator.x {{}} kw=90 kvar=40 model={n}" for n in (1, 2, 4, 5, 7)),
        *(f"pvsystem.x {{}} pmpp=90 kvar=40 {it}" for it in ("", "model=2", "limitcurrent=yes")),
        "storage.x {} kwrated=90 kva=200 state=discharging kvar=40",
    ],
)
def test_a_device_follows_its_model_within_its_band_and_outside(script, device):
    places = ["m kv=12.47", "m.1.2 phases=1 conn=delta kv=12.47", "m.3 phases=1 kv=7.2", "m conn=delta kv=12.47"]
    path = script(
        "\n".join(f"new {device.format(f'bus1={it}').replace('.x', f'.x{n}')}" for n, it in enumerate(places))
    )
    circuit = read(path)
    with run_script(path) as dss:
        for pu in (0.4, 0.55, 0.8, 0.93, 1.02, 1.07, 1.2):
            dss.Text.Commands([f"vsource.source.pu={pu}", "set tolerance=1e-10 maxiterations=99", "solve"])
            flow = sigp.power_flow(replace(circuit, source=replace(circuit.source, emf=pu * circuit.source.emf)))
            theirs = -as_complex(dss.Circuit.TotalPower())[0]
            assert complex(flow.flow_kw[0], flow.flow_kvar[0]) == pytest.approx(theirs, abs=1e-4), pu


def test_multipliers_and_growth_are_in_the_nominal_power(script):
    loads = "".join(f"new load.{it} bus1=m kv=12.47 kw=100 status={it}\n" for it in ("variable", "fixed", "exempt"))
    path = script(f"{loads}new generator.g bus1=m kv=12.47 kw=100\nset %growth=10 year=3 loadmult=.5 genmult=.3")
    circuit = read(path)
    assert circuit.demand.kw == pytest.approx([60.5, 121, 121])
    assert circuit.generators[0].kw == pytest.approx(30)
    assert_agrees_at_light_and_peak_load(path)


@pytest.mark.parametrize(
    "body",
    [
        "new line.b bus1=m bus2=e\nnew load.l bus1=e kv=12.47 kw=900\nopen line.b 2 2",
        "new line.b bus1=m bus2=e\nnew load.k bus1=e kv=12.47\nopen line.b 1\n" + LOAD,
        "new load.l bus1=m.1.2.3.4 kv=12.47 kw=900 model=2\nnew load.k phases=1 bus1=m.1.4 kv=7.2 kw=50 model=2",
        "new capacitor.c bus1=m numsteps=3 kvar=[100 200 300] states=[1 1 0]\nnew load.l bus1=m kw=900",
        "new capacitor.c bus1=m bus2=m.4.4.4\nnew capacitor.d bus1=m\nopen capacitor.d 1\n" + LOAD,
        "new autotrans.t buses=[m x] conns=[s w] kvs=[12.47 4.16] normhkva=500\nnew load.l bus1=x kv=4.16 kw=300\n"
        "new regcontrol.r transformer=t winding=2 ptratio=20 vreg=124",
        "vsource.source.phases=1 bus1=s.1 basekv=7.2\n"
        "new vsource.b phases=1 bus1=s.2 basekv=7.2 angle=-120 pu=1.02\n"
        "new vsource.c phases=1 bus1=s.3 basekv=7.2 angle=120\n" + LOAD,
    ],
    ids=["open phase", "dead island", "floating star", "steps", "open capacitors", "autotransformer", "three sources"],
)
def test_unusual_connections_agree_with_opendss(script, body):
    assert_agrees_at_light_and_peak_load(script(body))


@pytest.mark.parametrize(
    ("body", "outlets", "volts"),
    [
        ("new transformer.t buses=[m x] conns=[delta wye] kvs=[12.47 .48]", ["x.1", "x.2", "x.3"], 277),
        ("new transformer.t buses=[m x] conns=[delta delta] kvs=[12.47 .48]", ["x.1.2", "x.2.3", "x.3.1"], 480),
        (
            "new transformer.t buses=[m w.1.2.3.4] conns=[delta wye] kvs=[12.47 .48]\n"
            "new line.b phases=4 bus1=w.1.2.3.4 bus2=x.1.2.3.4 length=.01\nnew load.n phases=1 bus1=x.1.4 kv=.277",
            ["x.1.4", "x.2.4", "x.3.4"],
            277,
        ),
        ("new transformer.t phases=1 windings=3 buses=[m.2 x.1.0 x.0.2] kvs=[7.2 .12 .12]", ["x.1", "x.2"], 120),
        ("new line.b bus1=m bus2=x\nnew capacitor.c bus1=x bus2=x.4.4.4", ["x.1", "x.2", "x.3"], 7200),
        ("new line.b bus1=m bus2=x\nnew load.x bus1=x kv=12.47\nopen line.b 2 2", ["x.1", "x.3"], 7200),
        ("new line.b bus1=m bus2=x\nopen line.b 1", [], 0),
        ("new line.b bus1=s bus2=x switch=yes", [], 0),
    ],
    ids=["wye", "delta", "neutral", "centre tap", "star point", "open phase", "dead", "the source itself"],
)
def test_limits_apply_to_what_a_customer_gets(script, body, outlets, volts):
    circuit = read(script(LOAD + body))
    found = [it for it in circuit.outlets if it.node.startswith("x.")]
    assert [it.name for it in found] == outlets
    assert all(it.base_volts == pytest.approx(volts, rel=1e-3) for it in found)
    assert [it.name for it in circuit.outlets if it.node[0] in "sm"] == ["m.1", "m.2", "m.3"]


def test_only_a_stated_rating_is_a_limit(script):
    body = """\
new linecode.plain r1=.1
new linecode.rated r1=.1 normamps=400
new line.plain bus1=m bus2=a linecode=plain
new line.copy like=plain bus1=m bus2=b
new line.own bus1=m bus2=c linecode=plain normamps=400
new line.coded bus1=m bus2=d linecode=rated
new transformer.plain buses=[m e] kvs=[12.47 .48]
new transformer.own buses=[m f] kvs=[12.47 .48] normhkva=600
"""
    limits = {it.name: it.max_a for it in read(script(LOAD + body)).elements if it.max_a is not None}
    assert list(limits) == ["line.own", "line.coded", "transformer.own"]
    assert limits["line.own"].tolist() == [400] * 6
    assert limits["transformer.own"] == pytest.approx([*[27.78] * 3, np.inf, *[721.7] * 3, np.inf], rel=1e-3)


def test_stated_voltage_limits_are_the_buses_own(script):
    bus = read(script(f"{LOAD}load.l.vminnorm=.97\nset normvmaxpu=1.04")).buses[1]
    assert (bus.v_min_pu, bus.v_max_pu) == pytest.approx((0.97, 1.04))


def test_opendss_delivers_setpoints_on_the_edge_of_a_pv_systems_limits(script):
    limits = "%pmpp=90 kvarmax=300 kvarmaxabs=200 %pminkvarmax=50 %cutin=0 %cutout=0 effcurve=e"
    path = script(f"{LOAD}new xycurve.e npts=2 xarray=[0 1] yarray=[.8 .9]\n{PV}{limits}")
    circuit = read(path)
    (system,) = circuit.pv_systems
    assert (system.peak_kw, system.p_max_kw, system.q_min_kvar, system.q_max_kvar) == (800, 720, -200, 300)
    with open_plant(path, circuit) as plant:
        for wanted in ([900, 900], [900, -900], [100, -900], [0, 900]):
            theta = np.array([900, 300, wanted[0]], dtype=float)
            setpoints = within_capability(circuit, theta, np.array(wanted, dtype=float))
            assert_same_flow(sigp.power_flow(circuit, theta, setpoints), plant.solve(theta, setpoints)[0])
        theta = np.array([900, 300, 700.0])
        assert_same_flow(sigp.power_flow(circuit, theta, [700, -200]), plant.solve(theta, [700, -600])[0])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("new generator.g bus1=m model=3", r'"generator\.g", which holds its voltage'),
        ("new isource.i bus1=m amps=5", r'no model of "isource\.i"'),
        ("new vsource.far bus1=m basekv=12.47", r'"vsource\.far" is not at its bus "s"'),
        (f"{PV}balanced=yes", r'"pvsystem\.p", which balances its currents'),
        ("new load.k bus1=m.1.2.3.4 rneut=0", r'"load\.k" has Rneut=0'),
        ("open load.l 1 2", r'"load\.l" has some of its conductors open'),
        ("set cktmodel=positive", "positive-sequence"),
        ("new transformer.t buses=[m x] kvs=[12.47 115]", 'bus "x" has no fitting base voltage'),
        ("new transformer.t buses=[m x] kvs=[12.47 .04]\nnew load.k bus1=x kv=.04", 'bus "x" has no fitting base'),
    ],
)
def test_what_cannot_be_modelled_is_refused_by_name(script, body, message):
    with pytest.raises(sigp.InputError, match=rf"circuit\.dss: .*{message}"):
        read(script(LOAD + body))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (f"{PV}\nnew invcontrol.i mode=voltvar vvc_curve1=v", r"inverter controls.*invcontrol\.i"),
        (f"{PV}%pminnovars=10", r"no reactive power in low sun.*pvsystem\.p"),
        ("new storage.b bus1=m", r"held at their solved power.*storage\.b"),
        ("new fault.f bus1=m.1 r=900", r"faults, which stay.*fault\.f"),
        ("line.a.emergamps=70", r"emergency ratings.*line\.a"),
        ("line.a.normamps=5", r"over their stated rating.*line\.a"),
        ("new load.k bus1=m.1.2.3.4 rneut=900", r"Rneut and Xneut have no effect.*load\.k"),
        ("load.l.model=4", "power jumps"),
        ("set loadmodel=admittance", "loadmodel=admittance"),
    ],
)
def test_what_is_left_out_is_named(script, body, message):
    with pytest.warns(sigp.SigpWarning, match=message):
        read(script(f"{LOAD}new xycurve.v npts=2 xarray=[.9 1.1] yarray=[.1 -.1]\n{body}"))


def test_a_plain_script_needs_no_remark(script):
    with warnings.catch_warnings(action="error"):
        read(script(f"{LOAD}{PV}%cutin=0 %cutout=0"))


def test_an_import_that_is_off_is_refused_with_the_place(script):
    def with_more_load(circuit):
        return sigp.power_flow(circuit, 1.01 * nominal_theta(circuit))

    with pytest.raises(sigp.InputError, match=r'circuit\.dss: at "m\.\d", sigp finds 0\.99\d+ pu and OpenDSS'):
        read_circuit(script(LOAD), with_more_load)
    with pytest.raises(sigp.InputError, match=r'at the source "vsource\.source"'):
        read_circuit(script("new load.l bus1=s kv=12.47 kw=100"), with_more_load)


def test_a_load_at_a_jump_may_be_on_either_side_of_it(script):
    """OpenDSS starts from the load's impedance, just over vminpu. sigp starts from no load, and passes under it."""
    path = script("new load.l bus1=m kv=12.47 kw=9000 pf=.9 model=4 cvrwatts=2 vminpu=.9639")
    assert solved_afresh(path)[0].min() - sigp.power_flow(read(path)).v_min_pu > 1e-3


def test_the_plants_regulators_settle_and_stay(script):
    circuit = read(path := script(REGULATED))
    peak, none = nominal_theta(circuit), np.zeros(0)
    light = peak * [0.1, 0.1, 1]
    with open_plant(path, circuit) as plant:
        assert plant.solve(light, none, settle=False)[1][-1] == peak[-1]
        flow, settled = plant.solve(light, none)
        assert settled[-1] < peak[-1] - 0.02
        assert flow.v_pu[-1] == pytest.approx(122 / 120, abs=0.005)
        assert_same_flow(sigp.power_flow(circuit, settled), flow)
        assert plant.solve(peak, none, settle=False)[1][-1] == settled[-1]


def test_the_plant_takes_the_circuits_inverters_and_outlives_a_bad_instant(script):
    path = script(f"{LOAD}{PV}\n{PV.replace('.p ', '.q ')}")
    table = pd.DataFrame({"name": ["p", "across", "one"], "bus": ["m", "m.1.2", "m.3"], "kva": [2000, 300, 200]})
    circuit = read(path, inverters=table)
    theta, setpoints = np.array([0, 200, 1500, 200, 100.0]), np.array([1500, 150, 100, -900, 50, -80.0])
    with open_plant(path, circuit) as plant:
        assert not plant.solve(theta, np.nan * setpoints)[0].converged
        plant.solve(theta * [1, 1e7, 1, 1, 1], setpoints)
        for _ in range(2):
            assert_same_flow(sigp.power_flow(circuit, theta, setpoints), plant.solve(theta, setpoints)[0])


@pytest.mark.parametrize("mode", ["mode=voltwatt", "combimode=vv_vw vvc_curve1=v"])
def test_the_plant_is_free_of_the_cap_that_a_volt_watt_control_left(script, mode):
    curves = "new xycurve.v npts=2 xarray=[.9 1.1] yarray=[.1 -.1]\nnew xycurve.w npts=2 xarray=[.9 1.1] yarray=[1 0]"
    circuit = read(path := script(f"{LOAD}{PV}\n{curves}\nnew invcontrol.i {mode} voltwatt_curve=w"))
    theta, setpoints = np.array([900, 300, 800.0]), np.array([790, -100.0])
    with open_plant(path, circuit) as plant:
        assert_same_flow(sigp.power_flow(circuit, theta, setpoints), plant.solve(theta, setpoints)[0])


def test_the_plant_may_be_a_variant_with_the_same_names(script):
    circuit, longer = read(script(LOAD)), script(f"{LOAD}line.a.length=9", "longer.dss")
    with open_plant(longer, circuit) as plant:
        assert plant.solve(nominal_theta(circuit), [])[0].v_min_pu == pytest.approx(solved_afresh(longer)[0].min())
    other = script(LOAD.replace(".l ", ".k "), "other.dss")
    with pytest.raises(sigp.InputError, match=r'other\.dss: the script lacks the load "l"'), open_plant(other, circuit):
        pass


def test_profiles_follow_the_scripts_shapes_and_regulators(script):
    shapes = """\
new loadshape.day npts=4 interval=6 mult=[.1 .5 1 .3]
new loadshape.year npts=48 interval=1 mult=[{}] useactual=yes
load.l.daily=day
new load.k bus1=r kv=12.47 kw=10 pf=.8 yearly=year
new load.plain bus1=r kv=12.47 kw=10
""".format(" ".join(map(str, range(1, 49))))
    circuit = read(path := script(f"{REGULATED}{shapes}{PV}irradiance=.5 daily=day %cutin=1 %cutout=1"))
    (synthetic,) = synthetic_days(circuit, step_minutes=180, start="2024-01-02")
    with pytest.warns(sigp.SigpWarning, match="2 of 3 loads and 1 of 1 PV systems"):
        (day,) = script_days(path, circuit, [synthetic])
    factors = np.array([0.3, 0.2, 0.1, 0.3, 0.5, 0.75, 1, 0.65])
    np.testing.assert_allclose(day[["load_kw:l", "pv_kw:p"]], np.outer(factors, [5000, 400]))
    np.testing.assert_allclose(day[["load_kw:k", "load_kvar:k"]], np.outer(np.arange(24, 48, 3), [1, 0.75]))
    assert day["load_kw:plain"].equals(synthetic["load_kw:plain"])
    flow = sigp.power_flow(circuit, day, uncontrolled(circuit, day.to_numpy()), regulators="live")
    assert len(np.unique(flow.settings)) > 2
    assert abs(flow.v_pu[:, -1] - 122 / 120).max() < 0.005


def test_profiles_have_no_solar_while_opendss_has_a_pv_system_off(script):
    path = script(f"{LOAD}new loadshape.sun npts=4 interval=6 mult=[.2 .9 .3 0]\n{PV}daily=sun")
    circuit = read(path)
    (day,) = script_days(path, circuit, synthetic_days(circuit, step_minutes=360))
    with run_script(path) as dss:
        dss.Text.Command("set mode=daily stepsize=6h number=1")
        for kw in np.roll(day["pv_kw:p"], -1):  # the engine's first step ends at 06:00
            dss.Text.Command("solve")
            dss.Circuit.SetActiveElement("pvsystem.p")
            assert kw == pytest.approx(-as_complex(dss.CktElement.Powers()).real.sum(), abs=0.5)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("new pvsystem.p phases=1 bus1=m.1 kv=7.2 irradiance=0", r'"pvsystem\.p" is not on all three phases'),
        ("new load.k phases=1 bus1=m.1 kv=7.2 kw=50", "is unbalanced"),
    ],
)
def test_without_phases_an_unbalanced_script_gets_a_warning(script, body, message):
    with pytest.warns(sigp.SigpWarning, match=f"{message}.*--phases"):
        sigp.read_feeder(script(LOAD + body))


@pytest.mark.parametrize(("name", "kw"), [("autotransformer", 902), ("load_exempt", 1541), ("fault_dropped", 3061)])
def test_without_phases_the_import_is_still_opendsss(name, kw):
    feeder = sigp.read_feeder(shared("faults", "networks", f"{name}.dss"))
    assert sigp.power_flow(feeder).import_kw == pytest.approx(kw, abs=1)


def test_a_balanced_source_has_no_phases():
    with pytest.raises(sigp.InputError, match="has no phases"):
        read(pd.DataFrame({"bus": ["a"]}))
