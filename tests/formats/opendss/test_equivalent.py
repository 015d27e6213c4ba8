"""What the import makes of a script, and what it tells."""

import warnings

import numpy as np
import pytest

import sigp
from sigp.formats.feeders.generators import Generator, split
from sigp.formats.opendss.balanced.equivalent import read_equivalent
from sigp.formats.opendss.script.engine import run_script, solve_script
from sigp.grid.conditions import nominal_theta
from sigp.grid.profiles import scale_shapes
from tests.circuits import WIDE
from tests.formats.opendss.judging import Judge, instant, with_limits
from tests.formats.opendss.scripts import AWAKE, FEEDER, LOAD, PV, balanced_script, both_models

pytest.importorskip("opendssdirect")
pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")


@pytest.mark.parametrize("seed", range(4))
def test_the_equivalent_of_a_balanced_script_is_exact(tmp_path, seed):
    (path := tmp_path / "circuit.dss").write_text(balanced_script(seed))
    with_limits(path, seed)
    assert sigp.read_feeder(path).v_error_pu.max() < 1e-7


@both_models
def test_synthetic_solar_peaks_at_pmpp(script, phases):
    grid = sigp.read_feeder(script(f"{FEEDER}{PV}~ pmpp=500"), phases=phases)
    assert scale_shapes(grid, np.ones(1), np.ones(1))[grid.solar] == pytest.approx([500])


SEPARATE = "".join(
    f"new line.u{n} phases=1 bus1=s.{n} bus2=r{n}.{n}\nnew line.v{n} phases=1 bus1=r{n}.{n} bus2=t{n}.{n}\n"
    f"new line.w{n} phases=1 bus1=t{n}.{n} bus2=e.{n}\n"
    for n in (1, 2, 3)
)


SCRIPTS = {
    "autotransformer": "new autotrans.t buses=[s e] conns=[s w] kvs=[12.47 4.16] kvas=[2000 2000] xhx=4\n"
    f"{LOAD}~ kv=4.16",
    "three windings": "new transformer.t windings=3 buses=[s e t] conns=[wye wye delta] kvs=[12.47 4.16 .48] "
    f"kvas=[5000 5000 900]\n{LOAD}~ kv=4.16",
    "separate phases": SEPARATE + LOAD,
    "exempt": f"{FEEDER}~ status=exempt\nset loadmult=.3",
    "growth": f"{FEEDER}set %growth=10 year=4",
    "fault": f"{FEEDER}new fault.f bus1=m phases=3 r=100",
    "generator": f"{FEEDER}new generator.g bus1=m kv=12.47 kw=700 pf=.9\nset genmult=.5",
    "load at a weak source": f"{FEEDER}new load.s bus1=s kv=12.47 kw=2000 {WIDE}\nvsource.source.z1=[0 1]",
}


@both_models
@pytest.mark.parametrize("body", SCRIPTS.values(), ids=SCRIPTS)
def test_the_import_and_the_voltage_are_opendsss(script, body, phases):
    flow = sigp.power_flow(sigp.read_feeder(path := script(body), phases=phases))
    with run_script(path) as dss:
        solve_script(dss, path)
        assert flow.import_kw == pytest.approx(-dss.Circuit.TotalPower()[0], abs=0.01)
        assert flow.v_min_pu == pytest.approx(min(dss.Circuit.AllBusMagPu()), abs=1e-5)


def test_a_generator_is_part_of_the_load_as_in_conditions_of_every_release(script):
    feeder = sigp.read_feeder(script(SCRIPTS["generator"]))
    assert (feeder.load_kw.sum(), feeder.inverters) == (pytest.approx(1500 - 350), ())


def test_a_star_point_and_the_sources_busbar_have_no_voltage_limit(script):
    feeder = sigp.read_feeder(script(f"{SCRIPTS['three windings']}\nnew line.x bus1=s bus2=bar switch=yes"))
    assert set(np.array(feeder.bus)[feeder.voltages.limited]) == {"e", "t"}


def test_each_pv_system_at_a_bus_can_keep_its_limits(script):
    second = f"new pvsystem.f bus1=e kv=12.47 kva=900 pmpp=500 kvarmax=50 kvarmaxabs=50 {AWAKE}"
    feeder = sigp.read_feeder(path := script(f"{FEEDER}{PV}~ kvarmaxabs=400\n{second}\nvsource.source.pu=1.03"))
    p, q = sigp.OPF(feeder).solve(instant(feeder, 0.2, 1)).setpoints
    shares = split([Generator("e", 4400, 0j, 4000, -400), Generator("f", 900, 0j, 500, -50, 50)], complex(p, q))
    with run_script(path) as dss:
        (judge := Judge(dss, path)).put(0.2, dict(zip("ef", shares, strict=True)))
        assert judge.v_pu(feeder).max() == pytest.approx(1.05, abs=1e-6)


def test_the_error_of_a_four_wire_script_is_its_customers(script):
    body = """\
new transformer.t buses=[s x.1.2.3.4] conns=[delta wye] kvs=[12.47 .48] kvas=[250 250] xhl=4
new reactor.g phases=1 bus1=x.4 bus2=x.0 r=.01 x=0
new line.a phases=4 bus1=x.1.2.3.4 bus2=y.1.2.3.4 r1=.1 r0=.1 x1=.02 x0=.02
new load.l phases=1 bus1=y.1.4 kv=.277 kw=20 pf=1 vminpu=.5"""
    lowest = sigp.power_flow(sigp.read_feeder(script(body), phases=True)).v_min_pu
    with pytest.warns(sigp.SigpWarning, match="--phases|and OpenDSS"):
        feeder = sigp.read_feeder(script(body))
    assert sigp.power_flow(feeder).v_pu[-1] - feeder.v_error_pu[-1] == pytest.approx(lowest, abs=1e-6)


@pytest.mark.parametrize("inverters", [None, {"m": 100}])
@pytest.mark.parametrize("kw", [0, 5, 500])
def test_the_warning_that_points_to_phases_comes_once(script, kw, inverters):
    body = f"new load.k phases=1 bus1=e.2 kv=7.2 kw={kw}\nnew pvsystem.p phases=1 bus1=e.1 kv=7.2 irradiance=0"
    with warnings.catch_warnings(record=True, action="always") as caught:
        sigp.OPF(sigp.read_feeder(script(FEEDER + body), inverters=inverters))
    assert sum("--phases" in str(it.message) for it in caught) == 1


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("load.l.model=2", r"depends on the voltage.*load\.l"),
        (f"{PV}~ vmaxpu=1.02", r"depends on the voltage.*pvsystem\.e"),
        (PV + PV.replace(".e ", ".f "), r"merged with another.*pvsystem\.f"),
        ("load.l.daily=default", r"shapes.*load\.l"),
        ("line.a.emergamps=70", r"emergency ratings.*line\.a"),
        ("new transformer.t buses=[m x] kvs=[12.47 .48]", r"whose kVA is no limit.*transformer\.t"),
        ("line.a.normamps=5", r'over its stated rating.*"m"'),
        ("new capacitor.c bus1=m normamps=70", r"not enforced.*Capacitor\.c"),
        ("new isource.i bus1=m amps=5", r"held at their solved power.*isource\.i"),
        ("vsource.source.z1=[1 3]", "behind the source's impedance"),
        ("set emergvminpu=.8", "emergvminpu"),
    ],
)
def test_what_the_equivalent_leaves_out_is_named(script, body, message):
    with pytest.warns(sigp.SigpWarning, match=message):
        sigp.read_feeder(script(FEEDER + body))


@pytest.mark.parametrize(
    "body", ["load.l.model=2", f"{PV}~ vmaxpu=1.02", "new generator.g bus1=m kv=12.47 kw=500 model=3 vpu=.99"]
)
def test_a_device_that_answers_the_setpoints_in_opendss_gets_more_than_a_note(script, body):
    with pytest.warns(sigp.SigpWarning) as told:
        sigp.read_feeder(script(FEEDER + body))
    assert [it.category for it in told].count(sigp.SigpWarning) == 1


def test_an_equivalent_whose_import_is_off_is_refused(script):
    def with_more_load(feeder):
        return sigp.power_flow(feeder, 1.01 * nominal_theta(feeder))

    with pytest.raises(sigp.InputError, match=r"circuit\.dss: .* takes 155\d\.\d+ kW.*OpenDSS 154\d\."):
        read_equivalent(script(FEEDER), None, with_more_load)
