"""A table of limits overrules the source's and the options', and OpenDSS finds them held."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.grid.limits import Limits
from tests.circuits import WIDE
from tests.formats.opendss.scripts import BASES, CODE, FEEDER, PV, SOURCE, both_models

dss = pytest.importorskip("opendssdirect")
pytestmark = pytest.mark.filterwarnings("ignore::sigp.SigpWarning")
DATA = Path(__file__).parents[1] / "data"
NOON = {"load_kw": 100.0, "load_kvar": 0.0, "pv_kw": 4000.0}


@pytest.fixture
def read(tmp_path):
    def grid(limits, phases, extra=""):
        (tmp_path / "c.dss").write_text(f"{SOURCE}{CODE}{FEEDER}{PV}{extra}\n{BASES}")
        (tmp_path / "limits.csv").write_text(limits)
        return sigp.read_feeder(tmp_path / "c.dss", phases=phases, limits=tmp_path / "limits.csv")

    return grid


def in_opendss(folder, grid, **options):
    """The highest voltage at "e", the current in line b, and the export, with the optimal setpoints of noon."""
    theta = [0.0 if name.endswith(":m") else NOON[name.partition(":")[0]] for name in grid.theta_names]
    solution = sigp.OPF(grid, **options).solve(np.array(theta), jacobian=False)
    p, q = np.asarray(solution.setpoints)
    engine = dss.NewContext()
    engine.Text.Commands(
        f"{(folder / 'c.dss').read_text()}\nedit load.l kw=100 kvar=0\nedit pvsystem.e enabled=no\n"
        f"new generator.g bus1=e kv=12.47 kw={p} kvar={q} {WIDE}\nset tolerance=1e-9\nsolve"
    )
    engine.Circuit.SetActiveBus("e")
    engine.Circuit.SetActiveElement("line.b")
    v_pu, amperes = max(engine.Bus.puVmagAngle()[::2]), max(engine.CktElement.CurrentsMagAng()[::2])
    return {"v_pu": v_pu, "amperes": amperes, "export_kw": engine.Circuit.TotalPower()[0], "p_kw": p, "q_kvar": q}


@both_models
@pytest.mark.parametrize(
    ("limits", "script", "options", "quantity", "value"),
    [
        ("place,v_max_pu\ne,1.03\nm,none", "set normvmaxpu=1.02", {"v_max": 1.01}, "v_pu", 1.03),
        ("place,v_max_pu\nE,1.02", "", {}, "v_pu", 1.02),
        ("place,v_min_pu,v_max_pu\ne,none,none\nm,none,None", "", {"v_max": 1.001}, "p_kw", 4000),
        ("place,max_a\n{line},120", "edit line.b normamps=60", {}, "amperes", 120),
        ("place,max_a\n{line},90", "", {}, "amperes", 90),
        ("place,max_to_a\n{line},90", "", {}, "amperes", 90),
        ("place,max_a\n{line},none", "edit line.b normamps=60", {}, "p_kw", 4000),
        ("place,max_export_kw\ns,900", "", {"max_export_kw": 100}, "export_kw", 900),
        ("place,p_max_kw\ne,3000", "edit pvsystem.e %pmpp=50", {}, "p_kw", 3000),
        ("place,q_min_kvar,p_max_kw\ne,-300,", "edit pvsystem.e kvarmaxabs=10", {"v_max": 1.02}, "q_kvar", -300),
    ],
)
def test_the_tables_limit_binds(read, tmp_path, phases, limits, script, options, quantity, value):
    grid = read(limits.format(line="Line.b" if phases else "e"), phases, script)
    assert in_opendss(tmp_path, grid, **options)[quantity] == pytest.approx(value, rel=2e-5)


def test_a_node_overrules_its_bus_and_a_blank_leaves_the_flag(read):
    circuit = read("place;v_min_pu;v_max_pu\ne.2;;1,08\ne;0,9;1,06", True)
    band = dict(zip(circuit.voltages.names, np.transpose(Limits(0.97, 1.03).band(circuit)).tolist(), strict=True))
    assert (band["e.1"], band["e.2"], band["m.1"]) == ([0.9, 1.06], [0.9, 1.08], [0.97, 1.03])


@both_models
def test_a_transformers_rating_moves_at_both_windings(read, phases):
    body = "new transformer.t buses=[e x] kvs=[12.47 .48] kvas=[500 500] normhkva=500\n"
    body += f"new load.x bus1=x kv=.48 kw=400 {WIDE}"
    name = "transformer.t" if phases else "x"
    before = sigp.power_flow(stated := read("place,max_a", phases, body)).loading_percent.max()
    doubled = read(f"place,max_a\n{name},{2 * stated.rated_a[stated.branches.index(name)]}", phases, body)
    assert sigp.power_flow(doubled).loading_percent.max() == pytest.approx(before / 2)


@both_models
def test_a_converted_grid_keeps_them_and_a_model_refuses_others(read, run, phases):
    grid, out = (
        read("place,v_max_pu,max_export_kw\ne,none,\nm,1.07,\ns,,none", phases),
        f"c.{'json' if phases else 'csv'}",
    )
    run("convert", "c.dss", *["--phases"] * phases, "--limits", "limits.csv", "--out", out)
    limits, again = Limits(max_export_kw=0), sigp.read_feeder(out)
    assert set(limits.band(again)[1]) == {1.07, np.inf}
    assert np.array_equal(limits.band(again), limits.band(grid))
    assert limits.export_limit_kw(again) == np.inf
    assert "its own limits" in run("control", DATA / "v2-auto.sigp", "-", "--limits", "limits.csv", status=2).err


@pytest.mark.parametrize(
    ("load", "name"),
    [(sigp.load, "v3-limits.sigp"), (sigp.load_dataset, "v3.dataset"), (sigp.read_feeder, "v2-circuit.json")],
)
def test_stored_files_keep_them(load, name):
    stored = load(DATA / name)
    grid = getattr(stored, "feeder", stored)
    low, high = (set(it[grid.voltages.limited]) for it in Limits().band(grid))
    assert (low, high, Limits(max_export_kw=0).export_limit_kw(grid)) == ({0.9, 0.95}, {1.05, np.inf}, 5000)


@both_models
@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ("place,v_max_pu\nnowhere,1.1", 'row 2, column "v_max_pu": unknown bus'),
        ("place,v_max_pu\ne,253", "253 must be in per unit"),
        ("place,v_max_pu\ne,n/a", "Write none"),
        ("place,v_max_pu\ne,high", "not a number"),
        ("place,v_max_pu\n,1.1", "the cell is empty"),
        ("place,v_max_pu\ns,1.1", "no limit"),
        ("place,v_max_pu\ne,1.1\nE,1.06", "row 2 gives"),
        ("place,v_min_pu,v_max_pu\ne,1.1,1", "v_min_pu must be below v_max_pu"),
        ("place,max_a\nb,100", "unknown branch"),
        ("place,p_max_kw\nm,100", "unknown inverter"),
        ("place,q_min_kvar,q_max_kvar\ne,5,-5", 'inverter "e": q_min_kvar'),
        ("place,max_export_kw\ne,100", 'belongs to "s"'),
        ("place,vmax\ne,1.1", "no column is a limit"),
    ],
)
def test_a_mistake_is_named(read, phases, limits, cause):
    with pytest.raises(sigp.InputError, match=f"limits.csv.*{cause}"):
        read(limits, phases)


def test_a_bus_without_limits_gets_only_the_one_given():
    table = "bus,parent,kv,r_ohm,x_ohm,load_kw,load_kvar,inverter_kva,v_limited\n0,,11\n1,0,11,1,1,5,0,0,0"
    feeder = sigp.read_feeder(pd.read_csv(io.StringIO(table)), limits=pd.DataFrame({"place": [1], "v_max_pu": [1.1]}))
    assert np.transpose(Limits().band(feeder))[1].tolist() == [0, 1.1]
