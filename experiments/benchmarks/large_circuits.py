"""The largest circuits, each with 200 inverters: training, control through a day, and how time grows with size."""

import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import sigp
from experiments.benchmarks.circuits import Figures, race, statuses
from experiments.benchmarks.tools import in_fresh_process, memory_mb, show
from experiments.common.ipopt import Ipopt
from experiments.common.measures import timed
from experiments.common.traces import data_folder

# Each script, with its voltage limits.
LARGE = {"J1": ("J1/Master_noPV.dss", 0.95, 1.05), "8500-node": ("8500-Node/Master-unbal.dss", 0.94, 1.065)}
BY_SIZE = (
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "123Bus/IEEE123Master.dss",
    "LVTestCase/Master.dss",
    "ckt5/Master_ckt5.dss",
    *(script for script, *_ in LARGE.values()),
)


def script_path(name: str) -> Path:
    return data_folder() / "data" / "opendss" / name


def inverter_table(script: Path, count: int, kva_per_kw: float) -> pd.DataFrame:
    """Beside randomly chosen loads, and sized by them."""
    demand = sigp.read_feeder(script, phases=True).demand
    chosen = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(demand.kw > 0))[:count])
    return pd.DataFrame({"load": np.array(demand.names)[chosen], "kva": kva_per_kw * demand.kw[chosen]})


def without_ratings(circuit: sigp.Circuit) -> sigp.Circuit:
    """The 8500-node feeder's own load overloads the ratings that its script states, whatever the inverters do."""
    elements = (replace(it, max_a=np.full(len(it.nodes), np.inf)) for it in circuit.elements)
    return replace(circuit, elements=tuple(elements))


def settled_day(script: Path, inverters: pd.DataFrame, circuit: sigp.Circuit, seed: int, minutes: int) -> np.ndarray:
    """From the command, which also writes the taps at which the regulators settle."""
    with tempfile.TemporaryDirectory() as folder:
        table, day = Path(folder, "inverters.csv"), Path(folder, "day.csv")
        inverters.to_csv(table, index=False)
        options = ["--phases", "--inverters", table, "--seed", seed, "--step-minutes", minutes, "--out", day]
        done = subprocess.run(
            [sys.executable, "-m", "sigp", "profiles", script, *map(str, options)], capture_output=True, text=True
        )
        if done.returncode:
            raise RuntimeError(done.stderr)
        return sigp.read_conditions(day, circuit).to_numpy()


def binding(opf: sigp.OPF, day: np.ndarray, decisions: list[sigp.Decision]) -> Figures:
    circuit, limits = opf.feeder, opf.limits
    idle = np.hstack([day[:, circuit.solar], 0 * day[:, circuit.solar]])
    without = limits.violation_pu(sigp.power_flow(circuit, day, idle))
    room = [min(it.v_min_pu - limits.v_min, limits.v_max - it.v_max_pu) for it in decisions]
    return {
        "violating without control (%)": 100 * np.mean(without > 1e-5),
        "on a voltage limit with control (%)": 100 * np.mean(np.abs(room) < 1e-4),
    }


def large(name: str, quick: bool) -> Figures:
    warnings.simplefilter("ignore")
    script, limits = script_path(LARGE[name][0]), LARGE[name][1:]
    inverters = inverter_table(script, 200, 4.0)
    circuit = without_ratings(sigp.read_feeder(script, phases=True, inverters=inverters))
    seen, day = (settled_day(script, inverters, circuit, seed, 180 if quick else 15) for seed in (1, 2))

    opf, began = sigp.OPF(circuit, *limits), time.perf_counter()
    model = sigp.train(opf, seen, 4 if quick else 27, workers=sigp.Workers(jobs=1))
    figures = {"nodes": len(circuit.nodes), "training (s)": time.perf_counter() - began, "its peak (MB)": memory_mb()}
    controller = sigp.Controller(model, prepare_solver=True)
    decisions = [controller.step(theta) for theta in day]
    rows = np.linspace(0, len(day), 2 if quick else 5, endpoint=False).astype(int)
    speed, solved = race(controller, Ipopt(circuit, *limits), day, rows, turns=1 if quick else 3)
    above = [100 * (decisions[t].import_kw - it.import_kw) / decisions[t].loss_kw for t, it in solved.items()]
    figures |= statuses(decisions) | binding(opf, day, decisions) | speed
    return figures | {"import above IPOPT's, at worst (% of losses)": max(above, default=np.nan)}


def step_time(name: str, quick: bool) -> Figures:
    """With ten inverters and wide limits on every circuit, so that only its size differs."""
    script = script_path(name)
    circuit = without_ratings(sigp.read_feeder(script, phases=True, inverters=inverter_table(script, 10, 1.0)))
    seen, day = (sigp.synthetic_conditions(circuit, seed=it, step_minutes=180 if quick else 30) for it in (1, 2))
    model = sigp.train(sigp.OPF(circuit, 0.7, 1.3), seen, 4, workers=sigp.Workers(jobs=1))
    decisions, microseconds = timed(sigp.Controller(model, prepare_solver=True).step, day.to_numpy())
    return {
        "nodes": len(circuit.nodes),
        "loads": len(circuit.loads),
        "mean corrections": np.mean([it.corrections for it in decisions]),
        "step, median (µs)": np.median(microseconds),
        "µs a node": np.median(microseconds) / len(circuit.nodes),
    }


def main(cases: str = ",".join(LARGE), quick: bool = False) -> None:
    if not script_path("").is_dir():
        print("The scripts are not under SIGP_DATA/data/opendss.")
        return
    warnings.simplefilter("ignore")
    for name in filter(None, cases.split(",")):
        show("With 200 inverters", {name: in_fresh_process(large, name, quick)})
    table = show("A step by size", {Path(it).parent.name: step_time(it, quick) for it in BY_SIZE})
    power = np.polyfit(*np.log(table.loc[["nodes", "step, median (µs)"]].to_numpy(float)), 1)[0]
    print(f"\nA step's time grows as the number of nodes to the power {power:.2f}.")


if __name__ == "__main__":
    typer.run(main)
