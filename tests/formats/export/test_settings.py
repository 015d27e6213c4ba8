"""Settings files, loaded into EPRI's model of an inverter."""

import logging

import numpy as np
import opender
import pandas as pd
import pytest

import sigp
from sigp.grid.conditions import nominal_theta
from tests.circuits import write_script
from tests.conditions.networks import street
from tests.curves.test_flow import NARROW, table_of
from tests.formats.export.test_controls import exported, volts_of

pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")

HIGH = (0.95, 1.025, 1.045, 1.08, 0.2, -0.1, -0.35, -0.8, 1.055, 1.085, 1, 0.1)
LOW = (0.9, 0.94, 0.97, 1.06, 0.9, 0.3, 0.1, -0.2, 1.07, 1.095, 1, 0)
RISING = (0.9, 0.97, 1.02, 1.07, 0, 0.6, -0.6, 0, 1.0, 1.06, 0.8, 0.3)


def output(path, volts, solar_kw, phases=3):
    """p and q at this voltage, which is line to line on three phases."""
    settings = opender.DERCommonFileFormat(path)
    settings.NP_PHASE = phases
    for it in zip(*np.broadcast_arrays(volts, solar_kw), strict=True):
        inverter = opender.DER_PV(settings)
        inverter.update_der_input(v=float(it[0]) / np.sqrt(phases), p_dc_kw=it[1], f=60)
        yield np.array(inverter.run()) / 1e3


def feeder_of(names=("home",), **limits):
    columns = {"bus": ["s", *names], "parent": ["", *["s"] * len(names)], "kv": 0.4, "load_kw": 0.0, "load_kvar": 0.0}
    rest = {"r_ohm": 1e-3, "x_ohm": 1e-3, "inverter_kva": 10} | limits
    return sigp.read_feeder(pd.DataFrame(columns | {key: [None, *[it] * len(names)] for key, it in rest.items()}))


@pytest.mark.parametrize(
    "limits",
    [{}, {"q_min_kvar": -3, "q_max_kvar": 1, "p_max_kw": 7}, {"min_pf": 0.9, "q_max_kvar": 0}, {"q_max_kvar": -1}],
)
@pytest.mark.parametrize("shares", [HIGH, LOW, RISING, (*LOW[:4], 0, 0, 0, 0, 1.06, 1.1, 1, 1)])
def test_opender_gives_the_same_powers_all_along_the_curves(shares, limits, tmp_path):
    if shares == RISING and limits == {"q_max_kvar": -1}:
        limits = {"min_pf": 1}  # no four points hold a forced reactive power on that curve
    feeder = feeder_of(**limits)
    day = pd.DataFrame({"source_pu": np.linspace(0.89, 1.098, 80), "pv_kw:home": np.tile([0, 0.9, 6, 11], 20)})
    day = day.reindex(columns=list(feeder.with_conditions(["source_pu"]).theta_names), fill_value=0.0)
    flow = sigp.power_flow(feeder, day, curves=(table := table_of(feeder, shares)))
    (path,) = sigp.export_curves(feeder, table, tmp_path)
    theirs = list(output(path, 400 * flow.v_pu[:, 1], day["pv_kw:home"]))
    np.testing.assert_allclose(theirs, flow.setpoints, rtol=0, atol=1e-4)


@pytest.mark.parametrize("shares", [HIGH, LOW])
def test_curves_within_the_ranges_draw_no_complaint(shares, tmp_path, caplog, recwarn):
    (path,) = sigp.export_curves(feeder := feeder_of(p_max_kw=8), table_of(feeder, shares), tmp_path)
    with caplog.at_level(logging.WARNING):
        assert opender.DERCommonFileFormat(path).QV_VREF != 1
    assert not caplog.records
    assert not [it for it in recwarn if "IEEE" in str(it.message)]


def test_curves_outside_them_are_named(tmp_path):
    with pytest.warns(sigp.SigpWarning, match='QV_CURVE_V2, QV_CURVE_V3, PV_CURVE_V1, PV_CURVE_V2 outside.*"home"'):
        sigp.export_curves(feeder_of(), "as4777", tmp_path)


@pytest.mark.parametrize("on_rated_volts", [False, True])
def test_the_same_volts_give_the_same_powers_on_every_connection(on_rated_volts, tmp_path):
    kinds = set()
    for seed in (1, 3):
        script = write_script(tmp_path, seed)
        script.write_text(script.read_text().replace("kv=0.12 kva", "kv=0.125 kva").replace("=0.48 kva", "=0.49 kva"))
        circuit = sigp.read_feeder(script, phases=True)
        table, theta = table_of(circuit, NARROW), nominal_theta(circuit)
        at = volts_of(exported(script, circuit, table, tmp_path, on_rated_volts=on_rated_volts))
        setpoints = np.split(sigp.power_flow(circuit, theta, curves=table).setpoints, 2)
        for system, solar, *ours in zip(circuit.pv_systems, theta[circuit.solar], *setpoints, strict=True):
            path = tmp_path / "out" / f"{system.name}.csv"
            phases = len(system.ports)
            span = np.sqrt(3) if phases == 3 and system.ports[0][1] == system.ports[1][1] else 1
            volts = span * np.mean([abs(at[start] - at.get(end, 0)) for start, end in system.ports])
            np.testing.assert_allclose(next(output(path, [volts], solar, phases)), ours, atol=1e-5 * system.kva)
            base = min(
                (208 / 3**0.5, 416 / 3**0.5, 480 / 3**0.5, 480, 12470 / 3**0.5, 12470),
                key=lambda it: abs(it - system.rated_volts),
            )
            nominal = float(pd.read_csv(path, index_col=0).VALUE["NP_AC_V_NOM"])
            assert nominal == pytest.approx(span * (system.rated_volts if on_rated_volts else base))
            kinds.add((phases, span > 1, round(system.rated_volts)))
    assert kinds >= {(1, False, 125), (1, False, 240), (3, True, 283), (3, False, 12470)}


def test_a_rated_voltage_that_is_not_the_base_is_told(tmp_path):
    circuit = sigp.read_feeder(street(tmp_path, "edit pvsystem.end kv=.38"), phases=True)
    with pytest.warns(sigp.SigpWarning, match='rated 380 V.*400 V.*"end"'):
        sigp.export_curves(circuit, "ieee1547", tmp_path)


def test_any_name_gets_a_file_of_its_own_inside_the_folder(tmp_path):
    names = ["plain-1.2", "Home", "home", "../up", "a/b", "a_b", "NUL", "=1+1", 'x, "y"', "é" * 300, ".hidden"]
    paths = sigp.export_curves(feeder := feeder_of(names), "ieee1547", tmp_path)
    assert sorted(paths) == sorted(tmp_path.iterdir())
    assert len({it.name.lower() for it in paths}) == len(names)
    assert {it.stem for it in paths} & set(names) == {"plain-1.2", "a_b"}
    for name, path in zip(feeder.inverters, paths, strict=True):
        assert repr(name) in pd.read_csv(path, index_col=0).VALUE["COMMENT"]
        assert opender.DERCommonFileFormat(path).QV_CURVE_Q1 == 0.44


def test_an_earlier_export_is_replaced_and_nothing_else(tmp_path):
    old, _ = sigp.export_curves(feeder_of(["a", "b"]), "ieee1547", tmp_path)
    (tmp_path / "mine.csv").write_text(old.read_text())
    with pytest.warns(sigp.SigpWarning, match='now deleted: "a.csv"'):
        sigp.export_curves(feeder_of(["b"]), "as4777", tmp_path)
    before = {it.name: it.read_text() for it in tmp_path.iterdir()}
    assert sorted(before) == ["b.csv", "mine.csv"]
    with pytest.raises(sigp.InputError, match=r"mine\.csv: it is no file of an export"):
        sigp.export_curves(feeder_of(["b", "mine"]), "ieee1547", tmp_path)
    assert before == {it.name: it.read_text() for it in tmp_path.iterdir()}


def test_one_time_of_several_is_chosen(run):
    sigp.write_feeder(feeder := feeder_of(), "feeder.csv")
    times = {"2024-06-01 12:00": HIGH, "2024-06-01 12:15": LOW}
    pd.concat([table_of(feeder, it).assign(time=time) for time, it in times.items()]).to_csv("curves.csv")
    command = ("export", "feeder.csv", "curves.csv", "--out", "out")
    assert "Choose it with --time" in run(*command, status=2).err
    assert "No curves hold" in run(*command, "--time", "2024-06-01 11:00", status=2).err
    assert "not of that kind" in run(*command, "--time", "noon", status=2).err
    for time, shares in (("2024-06-01 12:14", HIGH), ("2024-06-01 12:15:00", LOW)):
        run(*command, "--time", time)
        assert shares[4] == opender.DERCommonFileFormat("out/home.csv").QV_CURVE_Q1
