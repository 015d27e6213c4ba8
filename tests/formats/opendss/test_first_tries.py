"""Scripts as others write them: what OpenDSS takes is read, and what is refused comes with a remedy that works."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.formats.opendss.running.plant import open_plant
from tests.feeders import shared
from tests.formats.opendss.scripts import BASES, CODE, FEEDER, PV, SOURCE, both_models

pytest.importorskip("opendssdirect")
pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")

SOLAR = "new generator.roof bus1=e kv=12.47 kw=900 kva=1000 pf=1 daily=sun"
SUN = "new loadshape.sun npts=2 interval=12 mult=[1 0]\n"


def fault(name):
    return shared("faults", "feeders", name)


def voltages(grid):
    return pd.Series(sigp.power_flow(grid).v_pu, grid.voltages.names)


@pytest.mark.parametrize(("name", "node", "v_pu"), [("spare", "house.1", 0.99628), ("jumper", "end.1", 0.97739)])
def test_spare_conductors_and_jumpers_give_opendsss_voltage(name, node, v_pu):
    assert voltages(sigp.read_feeder(fault(f"{name}.dss"), phases=True))[node] == pytest.approx(v_pu, abs=2e-5)


def test_a_spare_conductor_is_neither_a_phase_nor_a_neutral(script):
    """Capacitance to the one live conductor lifts the others to most of its voltage."""
    body = """\
new line.feed bus1=s.1 bus2=m.1 phases=1
new line.cable bus1=m.1.2.4 bus2=e.1.2.4 cmatrix=[30 | -9 10 | -2 0 10]
new load.l bus1=e.1 phases=1 kv=7.2 kw=10"""
    circuit = sigp.read_feeder(script(body), phases=True)
    assert voltages(circuit)["e.2"] > 0.8
    assert [it.name for it in circuit.outlets] == ["m.1", "e.1"]


@both_models
@pytest.mark.parametrize(
    "jumper",
    ["line.j r1=1e-13 x1=0 r0=1e-13 x0=0 c1=0 c0=0", "line.j linecode=k length=1e-10 units=m", "reactor.j x=1e-13"],
)
def test_a_jumper_changes_nothing(script, phases, jumper):
    direct = voltages(sigp.read_feeder(script(FEEDER), phases=phases))
    jumped = sigp.read_feeder(script(f"{FEEDER}new {jumper} bus1=m bus2=bar\nline.b.bus1=bar"), phases=phases)
    assert abs(voltages(jumped)[direct.index] - direct).max() < 1e-6
    assert np.isinf(jumped.rated_a).all()


@both_models
@pytest.mark.filterwarnings("ignore:.*not on all three phases")
def test_default_bases_that_do_not_fit_are_refused_with_those_that_do(tmp_path, phases):
    with pytest.raises(sigp.InputError, match=r"bar: 0\.48 kV, at transformer\.t of 0\.415 kV") as refusal:
        sigp.read_feeder(fault("nobases.dss"), phases=phases)
    remedy = re.findall("`(.*?)`", str(refusal.value))
    (tmp_path / "c.dss").write_text("\n".join([fault("nobases.dss").read_text(), *remedy]))
    v_pu = voltages(sigp.read_feeder(tmp_path / "c.dss", phases=True))
    assert (v_pu.min(), v_pu.max()) == pytest.approx((0.991, 1.020), abs=1e-3)


@pytest.mark.parametrize(
    ("windings", "fits"),
    [
        ("buses=[e x] kvs=[12.47 .415]", False),
        ("phases=1 buses=[e.1 x.1] kvs=[7.2 .24]", False),
        ("phases=1 buses=[e.1 x.1] kvs=[7.2 .277]", True),
        ("buses=[e x] kvs=[12.47 .52]", True),
    ],
)
def test_a_stated_base_that_fits_no_winding_gets_a_warning(script, windings, fits):
    with warnings.catch_warnings(record=True, action="always") as told:
        sigp.read_feeder(script(f"{FEEDER}new transformer.t {windings}"), phases=True)
    assert any("x: 0.48 kV, at transformer.t" in str(it.message) for it in told) != fits


@both_models
def test_a_source_at_another_frequency_is_named(phases):
    with pytest.raises(sigp.InputError, match=r'"vsource\.source" is at 60 Hz.*DefaultBaseFrequency=50` before'):
        sigp.read_feeder(fault("fifty.dss"), phases=phases)


def test_a_flow_that_diverges_is_refused_with_the_place(script):
    with pytest.raises(sigp.InputError, match=r'does not converge, least of all at "e\.\d"'):
        sigp.read_feeder(script(f"{FEEDER}edit load.l kw=30000 vminpu=0 vlowpu=0"), phases=True)


@both_models
@pytest.mark.parametrize("name", ["Master.txt", "master", "model.json"])
@pytest.mark.parametrize(
    "content", [f"\ufeff{SOURCE}{CODE}{FEEDER}{BASES}", "! Run\r\nRedirect (circuit.dss)\r\n"], ids=["own", "run"]
)
def test_a_script_may_have_any_name(script, tmp_path, phases, name, content):
    (tmp_path / name).write_text(content, encoding="utf-8")
    expected = sigp.read_feeder(script(FEEDER), phases=phases)
    assert sigp.read_feeder(tmp_path / name, phases=phases) == expected


@pytest.mark.parametrize(
    "options",
    [["--generators-as-inverters"], ["--inverters", "i.csv"], ["--generators-as-inverters", "--inverters", "i.csv"]],
)
def test_a_solar_generator_counts_once(run, tmp_path, options):
    (tmp_path / "i.csv").write_text("name,bus,kva\nroof,end,30")
    path = fault("generator.dss")
    run("convert", path, "--phases", *options, "--out", "c.json")
    circuit = sigp.read_feeder("c.json")
    night, noon = sigp.read_conditions(fault("generator.csv"), circuit).to_numpy()
    assert sigp.power_flow(circuit, night).import_kw == pytest.approx(2.007, abs=1e-3)
    with open_plant(path, circuit) as plant:
        assert plant.solve(night, [0, 0])[0].import_kw == pytest.approx(2.007, abs=1e-3)
        assert plant.solve(noon, [28, -5])[0].import_kw == pytest.approx(
            sigp.power_flow(circuit, noon, [28, -5]).import_kw, abs=1e-3
        )


@both_models
@pytest.mark.filterwarnings("ignore:.*depends on the voltage")
def test_generators_become_inverters_of_their_size_and_power(script, phases):
    namesake = f"new line.c bus1=e bus2=far\n{PV}~ bus1=far\nnew generator.e bus1=m kv=12.47 kw=400 kvar=300"
    path = script(f"{FEEDER}{SUN}{SOLAR} minkvar=-200\n{namesake}\nset genmult=.5")
    held, ours = (sigp.read_feeder(path, phases=phases, generators_as_inverters=it) for it in (False, True))
    names = ("roof", "generator_e") if phases else ("e", "m")
    first, second = map(ours.inverters.index, names)
    assert ours.rating_kva[[first, second]] == pytest.approx([1000, 550])
    assert ours.supply.capability.q_min[first] == -200
    assert voltages(ours).to_numpy() == pytest.approx(voltages(held).to_numpy(), abs=1e-5)


@both_models
def test_a_generator_beside_given_inverters_gets_a_warning_with_a_remedy(script, phases):
    path, options = script(f"{FEEDER}{SUN}{SOLAR}"), {"phases": phases, "inverters": {"m": 1000}}
    with pytest.warns(sigp.SigpWarning, match=r"generator\.roof.*counts twice.*--generators-as-inverters"):
        sigp.read_feeder(path, **options)
    grid = sigp.read_feeder(path, generators_as_inverters=True, **options)
    assert sigp.power_flow(grid, setpoints=[0, 0]).import_kw > 1500


@pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
def test_a_generator_that_is_part_of_a_balanced_load_is_not_given_again(script, run):
    path = script(f"{FEEDER}{SUN}{SOLAR}")
    run("convert", path, "--out", "feeder.csv")
    for source in (path, "feeder.csv"):
        with pytest.raises(sigp.InputError, match=r'at "e" could count solar twice.*--generators-as-inverters'):
            sigp.read_feeder(source, inverters={"e": 1000})
        with pytest.raises(sigp.InputError, match='"gen_kw:e" could count a generator twice'):
            sigp.read_feeder(source).with_conditions(["gen_kw:e"])
    apart = sigp.read_feeder(pd.read_csv("feeder.csv").drop(columns="netted_kw"), inverters={"e": 1000})
    assert apart.with_conditions(["gen_kw:e"]).theta_names[-2:] == ("pv_kw:e", "gen_kw:e")


@pytest.mark.parametrize("shape", [SUN, SUN.replace("[1 0]", "[900 0] useactual=yes")], ids=["factors", "kw"])
def test_profiles_give_such_an_inverter_its_generators_shape(script, run, shape):
    path = script(f"{FEEDER}{shape}{SOLAR} model=3")
    path = path.rename(path.with_name("Master.txt"))
    run("profiles", path, "--phases", "--generators-as-inverters", "--step-minutes", 360, "--out", "day.csv")
    assert pd.read_csv("day.csv")["pv_kw:roof"].tolist() == [0, 450, 900, 450]


def test_only_a_script_has_generators_to_take():
    with pytest.raises(sigp.InputError, match="is for OpenDSS scripts"):
        sigp.read_feeder("ieee13", generators_as_inverters=True)
