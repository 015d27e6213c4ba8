"""Every command, on networks and days that lack something: each gives a result or one clear error."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sigp.cli import app, main

pytest.importorskip("opendssdirect")

SOURCE = "New Circuit.street basekv=.4 pu={} bus1=bar mvasc3=500 mvasc1=500"
LINE = "New Line.to_{1} bus1={0} bus2={1} r1=.1 x1=.05 r0=.2 x0=.1 c1=0 c0=0 length=1"
LOAD = "New Load.{0} bus1={0} kv=.4 kw={1} kvar=2 vminpu=.5 vmaxpu=1.5"
SOLAR = "New PVSystem.roof bus1={} kv=.4 kva=22 pmpp=20 %cutin=0 %cutout=0 vminpu=.5 vmaxpu=1.5"
STREET = [SOURCE.format(1), LINE.format("bar", "shop"), LINE.format("shop", "home")]
LOADS = [LOAD.format("shop", 8), LOAD.format("home", 5)]
NETWORKS = {
    "no inverters": [*STREET, *LOADS],
    "no loads": [*STREET, SOLAR.format("home")],
    "nothing but lines": STREET,
    "one line": [SOURCE.format(1), LINE.format("bar", "home"), LOAD.format("home", 5), SOLAR.format("home")],
    "night": [*STREET, *LOADS, SOLAR.format("home")],
    "always infeasible": [*STREET, LINE.format("bar", "mill"), LOAD.format("mill", 120), *LOADS, SOLAR.format("home")],
}
# In order, each on the files of those before it. A command whose model could not be trained is not run.
COMMANDS = [
    "convert {feeder} --out {converted}",
    "flow {converted} --out nominal.csv",
    "meters {feeder} meters.csv --unmetered zero --out metered.csv",
    "flow {feeder} day.csv --out bare.csv",
    "solve {feeder} day.csv --out solved.csv",
    "control {feeder} day.csv --out controlled.csv",
    "flow {feeder} day.csv --setpoints controlled.csv --out volts.csv",
    "check {feeder} day.csv --instants 2 --out checked.csv",
    "sensors {feeder} day.csv --count 1 --out sensors.csv",
    "train {feeder} day.csv --budget 4 --targets v_pu --out plain.sigp",
    "predict plain.sigp day.csv --out predicted.csv",
    "control plain.sigp day.csv --learn learned.sigp --out modelled.csv",
    "evaluate plain.sigp day.csv --instants 3 {plant} --out report",
    "train {feeder} day.csv --budget 4 --sensors import.csv --out sensing.sigp",
    "control sensing.sigp readings.csv --out estimated.csv",
    "evaluate sensing.sigp day.csv --instants 3 --out sensed",
    "curves {feeder} day.csv --risk 0.3 --jobs 1 --out curves.csv",
    "export {feeder} curves.csv --out settings",
]
# Which commands may refuse, and the cause that they must then name.
OPTIMIZING = ("solve", "control", "check", "sensors", "train", "curves")
REFUSALS = {
    "no inverters": dict.fromkeys(OPTIMIZING, "no inverter"),
    "no loads": {"meters": "home", "sensors": "no loads", "train": "no loads"},
    "nothing but lines": {"meters": "home", "flow": "load_kw", **dict.fromkeys(OPTIMIZING, "no inverter")},
}


def test_no_command_is_left_out():
    tried = {it.split()[0] for it in COMMANDS} | {"profiles", "demo"}  # the demo takes no network
    assert tried == {it.callback.__name__ for it in app.registered_commands}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("phases", ["", "--phases"], ids=["balanced", "phases"])
@pytest.mark.parametrize("network", NETWORKS)
def test_every_command_gives_a_result_or_one_clear_error(network, phases, run, capsys):
    Path("net.dss").write_text("\n".join([*NETWORKS[network], "Set VoltageBases=[.4]", "CalcVoltageBases"]))
    names = {
        "feeder": f"net.dss {phases}",
        "converted": "net.json" if phases else "net.csv",
        "plant": "--plant net.dss" if phases else "",
    }
    day = pd.read_csv(io.StringIO(run("profiles", *names["feeder"].split(), "--step-minutes", 20).out), index_col=0)
    day = day[:12] if network == "night" else day[::6]
    if network == "always infeasible":
        day = day.assign(**{"load_kw:mill": 120.0})  # far under the band, on a line that no inverter feeds
    day.to_csv("day.csv")
    pd.DataFrame({"meter": "home", "kW": np.linspace(1, 2, 12) ** 2}, day.index).to_csv("meters.csv")
    Path("import.csv").write_text("quantity,std\nimport_kw,0.1\n")
    solar = day.filter(like="pv_kw")
    solar.assign(import_kw=day.filter(like="load_kw").sum(axis=1) - solar.sum(axis=1))[5:7].to_csv("readings.csv")

    missing = set()
    for command in (it.format(**names).split() for it in COMMANDS):
        if missing & {*command}:
            missing.add(command[-1])
            continue
        with pytest.raises(SystemExit) as stop:
            main(command)
        said, out = capsys.readouterr().err, Path(command[-1])
        errors = [it for it in said.splitlines() if it.startswith("error: ")]
        assert "encountered in" not in said, command  # NumPy's warnings
        if stop.value.code:
            cause = REFUSALS.get(network, {}).get(command[0])
            assert (stop.value.code, len(errors), out.exists()) == (2, 1, False), (command, said)
            assert cause and cause in errors[0], (command, errors)
            missing.add(out.name)
        elif command[0] == "export":
            assert len(list(out.glob("*.csv"))) == 1
        elif out.is_dir():
            assert json.loads((out / "metrics.json").read_text())["instants"] == 3
        elif command[0] in ("flow", "control", "predict"):
            answers = pd.read_csv(out).filter(regex="^(v_pu|p_kw|q_kvar)")
            assert answers.size and np.isfinite(answers).all(axis=None), command
    if network == "night":
        assert (pd.read_csv("controlled.csv").filter(regex="^p_kw").abs() < 1e-9).all(axis=None)
    if network == "always infeasible":
        assert set(pd.read_csv("controlled.csv").status) == {"infeasible"}
