import io
import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.formats.series.conditions import read_instants, series_header
from sigp.formats.tables.table import Dialect, open_stream

# A four-wire street to bus 7, with the loads "home" and "shop" and the inverter "roof"; and "saw" at "mill", in delta.
SMALL = Path(__file__).parents[1] / "data" / "v1-circuit.json"
WIDE = "time,load_kw:Home,load_kw:SHOP,load_kw:saw,pv_kw:Roof"
LONG = "time,name,load_kw,pv_kw\n1,Home,4,\n1,shop,6,0\n1,saw,10,\n1,ROOF,,5\n"

pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")


@pytest.fixture(scope="module")
def circuit():
    return sigp.read_feeder(SMALL)


@pytest.fixture
def table(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_text(content)
        return tmp_path / name

    return write


def test_wide_conditions_default_to_the_circuits_power_factors_and_settings(circuit, table):
    row = sigp.read_conditions(table(f"{WIDE},On:Bank\n1,4,6,10,5,0\n"), circuit).iloc[0]
    assert tuple(row.index) == circuit.theta_names
    assert row[:7].tolist() == pytest.approx([4, 6, 10, 1, 2, 5, 5])
    assert (row["tap:street"], row["on:bank"]) == (1.0125, 0)


@pytest.mark.parametrize("heading", ["name", "load", "bus"])
def test_the_long_form_gives_what_the_wide_form_does(circuit, table, heading):
    long = LONG.replace("name", heading).replace("pv_kw", "pv_kw,tap") + "1,street,,,1.05\n"
    wide = sigp.read_conditions(table(f"{WIDE},tap:street\n1,4,6,10,5,1.05\n"), circuit)
    assert sigp.read_conditions(table(long), circuit).equals(wide)


@pytest.mark.parametrize("rows", ["1,home,4,5\n", "1,home,4,\n1,home,,5\n"])
def test_a_load_and_an_inverter_may_share_a_name(circuit, table, rows):
    shared = replace(circuit, pv_systems=(replace(circuit.pv_systems[0], name="home"),))
    read = sigp.read_conditions(table(f"time,name,load_kw,pv_kw\n{rows}1,shop,6,\n1,saw,10,\n"), shared)
    assert read[["load_kw:home", "pv_kw:home"]].to_numpy().tolist() == [[4, 5]]


@pytest.mark.parametrize(("fill", "load"), [("interpolate", 5), ("previous", 4), ("zero", 0)])
def test_no_fill_moves_a_tap_or_a_switch(circuit, table, fill, load):
    path = table(f"{WIDE},tap:street,on:bank\n1,4,6,10,5,1.05,1\n2,,6,10,5,,\n3,6,6,10,5,0.95,0\n")
    with pytest.warns(sigp.SigpWarning, match="3 gaps"):
        row = sigp.read_conditions(path, circuit, fill=fill).iloc[1]
    assert row[["load_kw:home", "tap:street", "on:bank"]].tolist() == [load, 1.05, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{WIDE},tap:street\n1,4,6,10,5,8\n", 'time 1, "tap:street": 8 is not a tap from 0.5 to 1.5'),
        (f"{WIDE},on:bank\n1,4,6,10,5,0.5\n", '"on:bank": 0.5 is neither 0 nor 1'),
        (f"{WIDE},tap:nope\n1,4,6,10,5,1\n", 'unknown transformer with a tap "nope"'),
        (f"{WIDE},load_kw:7\n1,4,6,10,5,1\n", 'unknown load "7": the circuit has none'),
        (f"{WIDE},pv_kw:home\n1,4,6,10,5,1\n", 'unknown inverter "home"'),
        ("time,load_kw:home,load_kw:shop,pv_kw:roof\n1,4,6,5\n", '"load_kw:saw" is missing'),
        (LONG.replace("Home,4,", "Home,4,3"), 'row 2, column "pv_kw": this is the row of load "home"'),
        (LONG.replace("ROOF", "barn"), 'row 5, column "name": unknown inverter "barn"'),
        (LONG + "1,saw,10,\n", 'load "saw" has two rows at 1'),
    ],
)
def test_bad_conditions_are_named_in_a_circuits_terms(circuit, table, content, message):
    with pytest.raises(sigp.InputError, match=message):
        sigp.read_conditions(table(content), circuit)


def test_a_stream_goes_on_past_a_bad_setting(circuit):
    lines = [f"{WIDE},tap:street,on:bank", *(f"1,4,6,10,5,{it}" for it in ("1,1", "2,1", "1,0.3", "1,0"))]
    stream = open_stream("stdin", lines, Dialect(), *series_header(circuit))
    valid = [np.isfinite(block.values).all() for block in read_instants(stream, circuit, None, lenient=True).blocks]
    assert valid == [True, False, False, True]


@pytest.mark.parametrize(
    ("bus", "ports"),
    [
        ("7.2", ["7.2 7.4"]),
        ("7.2.0", ["7.2 7.0"]),
        ("7.1.2", ["7.1 7.2"]),
        ("7", ["7.1 7.4", "7.2 7.4", "7.3 7.4"]),
        ("7.1.2.3", ["7.1 7.4", "7.2 7.4", "7.3 7.4"]),
        ("7.1.3.4", ["7.1 7.4", "7.3 7.4"]),
        ("MILL", ["mill.1 mill.2", "mill.2 mill.3", "mill.3 mill.1"]),
        ("mill.3.2", ["mill.3 mill.2"]),
    ],
)
def test_an_inverter_is_connected_as_its_bus_says(table, bus, ports):
    with pytest.warns(sigp.SigpWarning, match='own inverters "roof" are replaced'):
        (system,) = sigp.read_feeder(SMALL, inverters=table(f"name,bus,kva\nNew,{bus},5\n")).pv_systems
    assert (system.name, system.kva) == ("new", 5)
    assert [" ".join(port) for port in system.ports] == ports


def test_inverters_beside_loads_add_up_and_keep_their_limits(circuit, table):
    content = "load,kva,p_max_kw,q_min_kvar,q_max_mvar,min_pf\nSaw,20,15,-3,0.004,0.9\nhome,2\nhome,3\nshop,0\n"
    saw, home = sigp.read_feeder(SMALL, inverters=table(content)).pv_systems
    assert (saw.name, saw.ports) == ("pv_saw", circuit.loads[2].ports)
    assert (saw.p_max_kw, saw.q_min_kvar, saw.q_max_kvar, saw.min_pf) == (15, -3, 4, 0.9)
    assert (home.kva, home.p_max_kw, home.min_pf) == (5, np.inf, 0)


def test_inverters_may_be_a_mapping_or_a_frame():
    mapped = sigp.read_feeder(SMALL, inverters={7.1: 5, "saw": 9})
    assert mapped.inverters == ("7.1", "pv_saw")
    frame = pd.DataFrame({"bus": [7.1, None], "load": [None, "saw"], "kva": [5, 9]})
    assert sigp.read_feeder(SMALL, inverters=frame) == mapped
    assert sigp.read_feeder(SMALL, inverters={}).inverters == ()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,8.1,5", 'unknown bus "8"'),
        ("a,home,5", 'head the column "load"'),
        ("a,7.5,5", 'bus "7" has no node "5"'),
        ("a,7.4,5", '"7.4" is not a phase'),
        ("a,7.1.1,5", "one node twice"),
        ("a,mill.1,5", 'bus "mill" has no ground'),
        ("a,grid,5", "is the substation"),
        ("a,7,-5", "is negative"),
        ("a,7,5,95", 'inverter "a": min_pf must be from 0 to 1'),
        ("FIRST,7,5", 'a second inverter "first"'),
        ("a\tb,7,5", "hidden character"),
        ("Total,,5", "is a summary"),
    ],
)
def test_a_bad_inverter_is_named_with_its_row(table, row, message):
    with pytest.raises(sigp.InputError, match=f"table.csv, row 3.*{message}"):
        sigp.read_feeder(SMALL, inverters=table(f"name,bus,kva,min_pf\nfirst,7.1,1\n{row}\n"))


def test_a_circuit_file_of_version_1_flows_as_it_did(circuit):
    assert sigp.power_flow(circuit).import_kw == pytest.approx(45.3082, abs=1e-3)  # by OpenDSS


def test_a_circuit_is_read_back_whole_without_opendss(circuit, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    sigp.write_feeder(circuit, tmp_path / "copy.JSON")
    assert sigp.read_feeder(tmp_path / "copy.JSON") == sigp.read_feeder(tmp_path / "copy.JSON", phases=True) == circuit
    with pytest.raises(sigp.InputError, match=r"End the name in \.json"):
        sigp.write_feeder(circuit, tmp_path / "copy.csv")
    assert [path.name for path in tmp_path.iterdir()] == ["copy.JSON"]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text.replace('"version":1', '"version":4'), "version 4 is newer"),
        (lambda text: text.replace('"version":1', '"version":"1"'), "no version number"),
        (lambda text: text.replace('"kw":8.0', '"kw":NaN'), "NaN is not a number"),
        (lambda text: text.replace('"peak_kw":10.0', '"peak_kw":null'), r"\['pv_systems'\]\[0\]\['peak_kw'\]"),
        (lambda text: text.replace('"loads"', '"lodes"'), "damaged"),
        (lambda text: json.dumps({**json.loads(text), "circuit": []}), "damaged"),
    ],
)
def test_a_damaged_or_newer_circuit_file_is_one_error(table, damage, message):
    with pytest.raises(sigp.InputError, match=f"bad.json: .*{message}"):
        sigp.read_feeder(table(damage(SMALL.read_text()), "bad.json"))


def test_the_commands_take_a_circuit(run):
    run("convert", "ieee13", "--phases", "--out", "circuit.json")
    run("profiles", "circuit.json", "--step-minutes", 360, "--out", "day.csv")
    run("solve", "circuit.json", "day.csv", "--jobs", 1, "--out", "best.csv")
    flows = pd.read_csv(io.StringIO(run("flow", "ieee13", "day.csv", "--phases", "--setpoints", "best.csv").out))
    circuit = sigp.read_feeder("ieee13", phases=True)
    assert tuple(flows.filter(like="v_pu")) == circuit.voltage_names
    highest = flows.filter(like="v_pu").loc[:, circuit.voltages.limited].max(axis=1)
    np.testing.assert_allclose(highest, pd.read_csv("best.csv").v_max_pu, atol=1e-7)


@pytest.mark.parametrize("name", ["ieee13", "ieee123"])
def test_a_bundled_circuit_needs_control_and_can_be_controlled(name):
    circuit = sigp.read_feeder(name, phases=True)
    assert [it.ports for it in circuit.pv_systems] == [it.ports for it in circuit.loads]
    np.testing.assert_allclose(circuit.rating_kva, 2.2 * circuit.demand.kw)
    day = sigp.synthetic_conditions(circuit, weather="sunny", step_minutes=390)
    assert sigp.power_flow(circuit, day).v_max_pu.max() > 1.055
    opf = sigp.OPF(circuit)
    assert all(opf.solve(theta).status != "infeasible" for theta in day.to_numpy())
