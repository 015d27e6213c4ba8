"""controls.dss, run in OpenDSS as a user would run it."""

import numpy as np
import opendssdirect
import pandas as pd
import pytest

import sigp
from sigp.grid.conditions import nominal_theta
from tests.circuits import write_script
from tests.conditions.networks import street
from tests.curves.test_flow import NARROW, STEEPEST, controlled, table_of
from tests.feeders import shared

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning", "error:.*do not settle")


def exported(script, circuit, curves, folder, **options):
    """An engine that has run the script and the controls. Any error of OpenDSS's is raised."""
    controls, dss = sigp.export_curves(circuit, curves, folder / "out", **options)[-1], opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    for command in (f'Redirect "{script}"', f'Redirect "{controls}"', "Solve"):
        dss.Text.Command(command)
    return dss


def volts_of(dss):
    return dict(zip(dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True))


def assert_same_flow(dss, circuit, curves, sun=None):
    theta = nominal_theta(circuit)
    if sun is not None:
        theta[circuit.solar] = sun * circuit.supply.peak_kw
        dss.Text.Command(f"BatchEdit PVSystem..* irradiance={sun}")
        dss.Text.Command("Solve")
    at = volts_of(dss)
    theirs = [abs(at[it.node] - at.get(it.reference, 0)) / it.base_volts for it in circuit.gauges]
    ours, limited = sigp.power_flow(circuit, theta, curves=curves).v_pu, circuit.voltages.limited
    assert dss.Solution.Converged()
    np.testing.assert_allclose(np.array(theirs)[limited], ours[limited], rtol=0, atol=1e-5)


@pytest.mark.parametrize("seed", [1, 3])
def test_every_connection_with_limits_and_with_regulators_that_are_off(seed, tmp_path):
    circuit = sigp.read_feeder(script := write_script(tmp_path, seed, ratings=True), phases=True)
    dss = exported(script, circuit, table := table_of(circuit, NARROW)[1:], tmp_path)
    for sun in (None, 1, 0):
        assert_same_flow(dss, circuit, table, sun)


@pytest.mark.parametrize(("seed", "min_pf"), [(0, 0), (1, 0.9)])
def test_inverters_that_the_script_lacks_are_added(seed, min_pf, tmp_path):
    loads = sigp.read_feeder(script := write_script(tmp_path, seed), phases=True).demand
    given = {"name": [f'"{it}" = [!]' for it in loads.names], "load": loads.names, "kva": 2 * loads.kw}
    given |= {"q_min_kvar": -0.3 * loads.kw, "p_max_kw": 1.5 * loads.kw, "min_pf": min_pf}
    circuit = sigp.read_feeder(script, phases=True, inverters=pd.DataFrame(given))
    dss = exported(script, circuit, table := table_of(circuit, NARROW), tmp_path)
    for sun in (None, 1, 0.05):
        assert_same_flow(dss, circuit, table, sun)


@pytest.mark.parametrize(
    ("more", "options"),
    [
        ("edit pvsystem.end pf=.9 wattpriority=yes irradiance=1 pmpp=36", {}),
        ("edit pvsystem.end kvarmax=0 kvarmaxabs=5", {}),
        ("edit pvsystem.end kvarmax=50 kvarmaxabs=70", {}),
        ("edit pvsystem.end %pminkvarmax=50", {}),
        ("edit pvsystem.end %cutin=20 %cutout=20 varfollowinverter=yes", {}),
        ('new "pvsystem.a+b#1" bus1=mid.2 phases=1 kv=.23 kva=5 pmpp=5 vminpu=.5 vmaxpu=1.5', {}),
        ("", {"generators_as_inverters": True}),
        ("edit pvsystem.end kvarmaxabs=1", {"limits": pd.DataFrame({"place": ["end"], "q_min_kvar": -4})}),
        ("", {"limits": pd.DataFrame({"place": ["end"], "p_max_kw": 9, "min_pf": 0.98})}),
    ],
)
def test_what_a_script_or_an_option_says_of_a_pv_system(more, options, tmp_path):
    circuit = sigp.read_feeder(script := street(tmp_path, more), phases=True, **options)
    dss = exported(script, circuit, table := table_of(circuit, NARROW), tmp_path)
    for sun in (None, 1, 0.3):
        assert_same_flow(dss, circuit, table, sun)


@pytest.mark.parametrize("shares", [NARROW, (*NARROW[:4], 0, 0, 0, 0, 1.06, 1.1, 1, 1)])
def test_a_scripts_own_controls_give_way_even_after_they_have_acted(shares, tmp_path):
    script = controlled(tmp_path, "combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw")
    script.write_text(f"{script.read_text()}\nsolve")
    circuit = sigp.read_feeder(script, phases=True)
    assert_same_flow(exported(script, circuit, table := table_of(circuit, shares), tmp_path), circuit, table, 0.9)


def test_a_buss_nodes_are_counted_as_they_are_once_the_scripts_pv_is_disabled(tmp_path):
    script = street(tmp_path, "new load.one bus1=end.1 phases=1 kv=.23 kw=9 vminpu=.5")
    script.write_text(
        script.read_text().replace("new line.a", "new pvsystem.old bus1=end.3 phases=1 kv=.23 kva=1 pmpp=1\nnew line.a")
    )
    circuit = sigp.read_feeder(script, phases=True, inverters={"end.1": 10})
    assert_same_flow(exported(script, circuit, table := table_of(circuit, NARROW), tmp_path), circuit, table, 1)


def test_regulators_that_were_on_stay_on(tmp_path):
    circuit = sigp.read_feeder(script := write_script(tmp_path, 0, controls=True), phases=True)
    with pytest.warns(sigp.SigpWarning, match="go on acting.*regcontrol.reg1"):
        dss = exported(script, circuit, "ieee1547", tmp_path)
    assert dss.RegControls.First()


def test_a_weak_feeder_gets_shorter_steps(tmp_path):
    circuit = sigp.read_feeder(script := street(tmp_path, "edit pvsystem.end kva=2000 pmpp=60"), phases=True)
    dss = exported(script, circuit, table := table_of(circuit, STEEPEST[1]), tmp_path)
    assert dss.Solution.MaxControlIterations() > 1000
    assert_same_flow(dss, circuit, table, 1)


def test_tuned_curves_on_the_weakest_circuit(tmp_path):
    circuit = sigp.read_feeder(script := shared("cases", "european-lv", "circuit.dss"), phases=True)
    assert_same_flow(exported(script, circuit, table := script.with_name("curves.csv"), tmp_path), circuit, table, 1)


def test_only_a_circuit_with_a_script_has_controls(run, tmp_path):
    script, controls = street(tmp_path), tmp_path / "out" / "controls.dss"
    assert "(1), and controls.dss" in run("export", script, "ieee1547", "--phases", "--out", "out").err
    assert "a folder's name" in run("export", script, "ieee1547", "--out", "-", status=2).err
    text = controls.read_text()
    run("convert", script, "--phases", "--out", "street.json")
    assert "pass --script" in run("export", "street.json", "ieee1547", "--out", "out").err
    assert not controls.exists()
    assert "pass --phases" in run("export", script, "ieee1547", "--out", "out").err
    run("export", "street.json", "ieee1547", "--script", script, "--out", "out")
    assert controls.read_text() == text
    assert (
        "lacks the node"
        in run("export", "ieee13", "ieee1547", "--phases", "--script", script, "--out", "o", status=2).err
    )
    script.write_text(f"{script.read_text()}\nRedirect out/controls.dss")
    assert "an earlier export" in run("export", script, "ieee1547", "--phases", "--out", "out", status=2).err
