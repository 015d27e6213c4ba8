"""A script's shapes as conditions, and those conditions in the plant, beside OpenDSS's own daily run."""

import json

import numpy as np
import pandas as pd
import pytest

import sigp
from sigp.formats.opendss.running.plant import open_plant
from sigp.formats.opendss.script.engine import run_script
from tests.conditions.networks import EXTRA, instants, street

pytestmark = pytest.mark.filterwarnings("ignore::sigp.errors.SigpNote")

_SHAPE = "new loadshape.{} npts=6 interval=4 mult=[{}] {}\n".format
SHAPED = _SHAPE("flat", "1 1 1 1 1 1", "") + _SHAPE("sun", "0 .5 1 .5 0 0", "") + "edit load.end daily=flat\n"
SHAPED += "edit pvsystem.end irradiance=1 daily=sun\n"
UPSTREAM = _SHAPE("up", "1 1.02 1.04 1.03 .99 .98", "") + "edit vsource.source daily=up\n"
BATTERY = _SHAPE("b", "-1 -1 -1 1 .5 0", "") + "edit storage.end kwhrated=100 %stored=50 dispmode=follow"


def daily_run(script):
    """The voltage at the street's end and the import, every 4 hours from midnight."""
    with run_script(script) as dss:
        dss.Text.Command("set mode=daily stepsize=4h number=1 hour=20 tolerance=1e-10 maxiterations=200")
        for _ in range(6):
            dss.Text.Command("solve")
            dss.Circuit.SetActiveBus("end")
            yield dss.Bus.puVmagAngle()[0], -dss.Circuit.TotalPower()[0]


@pytest.mark.parametrize(
    "more",
    [
        UPSTREAM,
        _SHAPE("up", ".23 .235 .24 .24 .23 .225", "useactual=yes") + "edit vsource.source daily=up",
        _SHAPE("g", "0 .5 1 1.2 .3 .1", "") + "edit generator.mid daily=g\nset genmult=.8",
        _SHAPE("g", "0 2 4 6 3 1", "useactual=yes") + "edit generator.mid daily=g",
        _SHAPE("g", "0 2 4 6 3 1", "qmult=[0 1 -1 2 0 0] useactual=yes") + "edit generator.mid daily=g",
        f"{BATTERY} daily=b",
    ],
    ids=["source", "source in kV", "generator", "generator in kW", "generator in kvar", "battery that fills up"],
)
def test_profiles_give_the_daily_run_of_opendss(run, tmp_path, more):
    script = street(tmp_path, SHAPED + more)
    run("profiles", script, "--phases", "--step-minutes", 240, "--out", "day.csv")
    run("flow", script, "day.csv", "--phases", "--out", "flow.csv")
    flow, (v_pu, import_kw) = pd.read_csv("flow.csv"), np.array(list(daily_run(script))).T
    assert flow.import_kw.to_numpy() == pytest.approx(import_kw, abs=1e-3)
    assert flow["v_pu:end.1"].to_numpy() == pytest.approx(v_pu, abs=1e-5)


@pytest.mark.parametrize("more", ["", "set genmult=.5\nnew storagecontroller.c element=line.a kwtarget=1"])
def test_the_plant_follows_the_conditions(tmp_path, more):
    circuit = sigp.read_feeder(script := street(tmp_path, more), phases=True).with_conditions(EXTRA)
    with open_plant(script, circuit) as plant:
        for _, row in instants(circuit).iterrows():
            setpoints = np.array([0.9 * row["pv_kw:end"], -2])
            theirs, ours = plant.solve(row, setpoints)[0], sigp.power_flow(circuit, row, setpoints)
            assert theirs.v_pu == pytest.approx(ours.v_pu, abs=1e-6)
            assert theirs.import_kw == pytest.approx(ours.import_kw, abs=1e-3)


def test_control_holds_the_limit_under_a_source_that_moves(run, tmp_path):
    script = street(tmp_path, SHAPED + UPSTREAM)
    run("profiles", script, "--phases", "--step-minutes", 120, "--out", "day.csv")
    run("control", script, "day.csv", "--phases", "--out", "setpoints.csv")
    noon = pd.read_csv("setpoints.csv").iloc[6]
    assert noon.status == "certified"

    run("train", script, "day.csv", "--phases", "--budget", 6, "--out", "model.sigp")
    run("evaluate", "model.sigp", "day.csv", "--plant", script, "--out", ".")
    judged = json.loads((tmp_path / "metrics.json").read_text())["strategies"]
    assert judged["controller"]["violating_percent"] == 0

    (v_pu, _) = np.array(list(daily_run(script))).T
    assert judged["no_control"]["worst_excess"]["v_max"] == pytest.approx(v_pu.max() - 1.05, abs=1e-5)
    obeying = f"edit pvsystem.end irradiance={noon['p_kw:end'] / 28} kvar={noon['q_kvar:end']}"
    assert list(daily_run(street(tmp_path, SHAPED + UPSTREAM + obeying)))[3][0] == pytest.approx(1.05, abs=2e-4)
