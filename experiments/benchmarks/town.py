"""A town of 10, 100 and 300 streets: a controller's step beside one power flow in OpenDSS."""

import runpy
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import typer
from threadpoolctl import threadpool_limits

import sigp
from experiments.benchmarks.circuits import Figures, statuses
from experiments.benchmarks.tools import in_fresh_process, memory_mb, show
from experiments.common import traces
from experiments.common.measures import timed
from experiments.common.opendss import Judge

LIMITS = 0.94, 1.06
_STEP, _FLOW = "step, median (ms)", "OpenDSS's power flow, median (ms)"
_RUN = 10  # minutes in a row


def writer_path() -> Path:
    return traces.data_folder() / "cases" / "town.py"


def lightest_flow_ms(judge: Judge) -> float:
    """The least that OpenDSS takes: 5 % more load, at its default tolerance, on the factors that it has."""
    solution = judge.engine.Solution
    tolerance = solution.Convergence()
    solution.Convergence(1e-4)
    solution.LoadMult(1.05)
    began = time.perf_counter()
    solution.Solve()
    seconds = time.perf_counter() - began
    solution.LoadMult(1.0)
    solution.Convergence(tolerance)
    return 1e3 * seconds


def race(controller: sigp.Controller, judge: Judge, day: np.ndarray, runs: int) -> Figures:
    """In turns, on runs of minutes from all over the day. The first minute of each only gives both their start.

    OpenDSS's power flow is that of a new instant: it factors its matrix again, and iterates to 1e-10.
    """
    steps, flows, lightest, violations = [], [], [], []
    with threadpool_limits(1):
        for start in np.linspace(0, len(day), runs, endpoint=False).astype(int):
            decisions, microseconds = timed(controller.step, minutes := day[start : start + _RUN + 1])
            steps.append(microseconds[1:] / 1e3)
            verdicts = [judge(theta, it.setpoints) for theta, it in zip(minutes, decisions, strict=True)]
            flows.append([1e3 * it.seconds for it in verdicts[1:]])
            lightest.append(lightest_flow_ms(judge))
            violations += [it.violation_pu for it in verdicts]
    return {
        _STEP: np.median(steps),
        "step, mean (ms)": np.mean(steps),
        "step, slowest (ms)": np.max(steps),
        _FLOW: np.median(flows),
        "a step, in power flows": np.median(steps) / np.median(flows),
        "its lightest re-solve, median (ms)": np.median(lightest),
        "a step, in those": np.median(steps) / np.median(lightest),
        "instants judged in OpenDSS": len(violations),
        "largest violation there (pu)": max(violations),
    }


def town(streets: int, runs: int, every: int) -> Figures:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "town.dss")).write_text(runpy.run_path(str(writer_path()))["town"](streets))
        began, circuit = time.perf_counter(), sigp.read_feeder(script, phases=True)
        controller = sigp.Controller(sigp.OPF(circuit, *LIMITS))
        figures: Figures = {
            "inverters": len(circuit.inverters),
            "reading and setting up (s)": time.perf_counter() - began,
        }
        # A step's setpoints are dropped, and the day is made in full only later, so the peak is the controller's own.
        decisions = [controller.step(it)._replace(setpoints=None) for it in traces.homes_day(circuit, 0, every)]
        figures |= {"peak memory (MB)": memory_mb(), **statuses(decisions)}
        figures["on a voltage limit (%)"] = 100 * np.mean(
            [min(it.v_min_pu - LIMITS[0], LIMITS[1] - it.v_max_pu) < 1e-4 for it in decisions]
        )
        return figures | race(
            controller, Judge(script, circuit, *LIMITS), np.array([*traces.homes_day(circuit, 0)]), runs
        )


def main(streets: str = "10,100,300", runs: int = 12, every: int = 5) -> None:
    """Statuses and memory are of a day's instants `every` so many minutes."""
    if not (writer_path().is_file() and traces.is_measured()):
        print("The town's script and the measured days are not under SIGP_DATA.")
        return
    table = show("Streets", {it: in_fresh_process(town, it, runs, every) for it in map(int, streets.split(","))})
    if {10, 100} <= set(table):
        step, flow = (table[100] / table[10])[[_STEP, _FLOW]]
        print(f"\nFrom 10 to 100 streets, a step grows {step:.1f}-fold, and a power flow {flow:.1f}-fold.")


if __name__ == "__main__":
    typer.run(main)
