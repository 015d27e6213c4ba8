"""The flow under curves: beside OpenDSS's `InvControl`, on towns of two sizes, and backward beside forward."""

import runpy
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import typer
from threadpoolctl import threadpool_limits

import sigp
from experiments.benchmarks.circuits import LIMITS, Figures
from experiments.benchmarks.tools import show
from experiments.benchmarks.town import writer_path
from experiments.common import drawing, traces
from experiments.common.opendss import CurveJudge

AGREEMENT_PU = 1e-5
_FLOW = "power_flow (ms an instant)"


def least_ms(function: Callable[[], Any], rows: int) -> float:
    """For each row, in the best of three calls after a first."""
    function()
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - began)
    return 1e3 * min(seconds) / rows


def passes(circuit: Any, day: np.ndarray, table: pd.DataFrame) -> Figures:
    """The gradient is that of the import and of every voltage over 1.05 pu, in the conditions and the curves."""
    theta, points = (torch.tensor(it, requires_grad=True) for it in (day, table.iloc[:, -12:].to_numpy()))
    layer = sigp.FlowLayer(circuit)
    outputs = layer(theta, curves=points)[:2]
    weights = (outputs[0] > 1.05).double(), torch.ones_like(outputs[1])
    forward = least_ms(lambda: layer(theta, curves=points), len(day))
    backward = least_ms(lambda: torch.autograd.grad(outputs, (theta, points), weights, retain_graph=True), len(day))
    return {
        "inverters": len(circuit.inverters),
        _FLOW: least_ms(lambda: sigp.power_flow(circuit, day, curves=table), len(day)),
        "layer, forward (ms an instant)": forward,
        "layer, backward (ms an instant)": backward,
        "backward / forward": backward / forward,
    }


def race(folder: Path, every: int) -> Figures:
    """OpenDSS gets the step with which it is fastest, on some minutes at noon, at that accuracy."""
    circuit = sigp.read_feeder(folder / "circuit.dss", phases=True)
    day = sigp.read_conditions(folder / "day2.csv", circuit).to_numpy()[::every]
    table = sigp.read_curves(folder / "curves.csv", circuit)
    outlets = [circuit.voltage_names.index(f"v_pu:{it.name}") for it in circuit.outlets]
    ours = sigp.power_flow(circuit, day, curves=table).v_pu[:, outlets]

    def opendss(rows: slice, step: float) -> tuple[float, float]:
        judge = CurveJudge(folder / "circuit.dss", circuit)
        judge.follow(table, step, AGREEMENT_PU)
        v_pu, seconds = zip(*map(judge.settle, day[rows]), strict=True)
        return 1e3 * np.mean(seconds), abs(v_pu - ours[rows]).max()

    noon = slice(len(day) // 2, len(day) // 2 + 3)
    tried = {it: opendss(noon, it) for it in (0.05, 0.1, 0.2, 0.5)}
    for step in sorted((it for it in tried if tried[it][1] < AGREEMENT_PU), key=tried.__getitem__):
        milliseconds, difference = opendss(slice(None), step)
        if difference < AGREEMENT_PU:
            break
    figures = passes(circuit, day, table)
    return figures | {
        "OpenDSS's step": step,
        "OpenDSS (ms an instant)": milliseconds,
        "OpenDSS / power_flow": milliseconds / figures[_FLOW],
        "largest difference (pu)": difference,
        "with steps of 0.05, OpenDSS / power_flow": opendss(slice(None, None, 4), 0.05)[0] / figures[_FLOW],
    }


def town(streets: int) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "town.dss")).write_text(runpy.run_path(str(writer_path()))["town"](streets))
        circuit = sigp.read_feeder(script, phases=True)
    return passes(circuit, np.array([*traces.homes_day(circuit, 0, 60)]), sigp.read_curves("ieee1547", circuit))


def draw(folder: Path) -> None:
    """The guide's picture: the highest voltage of a day."""
    circuit = sigp.read_feeder(folder / "circuit.dss", phases=True)
    day = sigp.read_conditions(folder / "day2.csv", circuit).iloc[::3]
    kinds = {"none": None, "ieee1547": "ieee1547", "tuned": folder / "curves.csv"}
    highest = {name: sigp.power_flow(circuit, day, curves=it).v_max_pu for name, it in kinds.items()}
    numbers = pd.DataFrame(highest, pd.Index(day.index.hour + day.index.minute / 60, name="hour"))
    figure, axes = drawing.panels(size=(8, 3.2))
    labels = "No control", "IEEE 1547's defaults", "A table of tuned curves"
    for name, label, style in zip(kinds, labels, ("none", "volt-var", "controller"), strict=True):
        axes.plot(numbers[name], **drawing.line(style) | {"label": label})
    axes.axhline(1.08, color="black", linestyle="dashed", linewidth=0.8, label="Limit")
    axes.set(xlabel="Hour", ylabel="Highest voltage (pu)")
    drawing.legend(figure)
    drawing.save(figure, numbers, drawing.FIGURES / "curves")


def in_practice(folder: Path) -> dict[str, float]:
    """Through day 2: the controller's setpoints one minute late, and IEEE 1547's default curves."""
    circuit = sigp.read_feeder(folder / "circuit.dss", phases=True)
    day = sigp.read_conditions(folder / "day2.csv", circuit)
    metrics = sigp.evaluate(sigp.OPF(circuit, *LIMITS[folder.name]), day, curves="ieee1547").metrics
    figures = {}
    for name in ("late", "curves"):
        it = metrics["strategies"][name]
        figures[f"{name}: over a limit (%)"] = it["violating_percent"]
        figures[f"{name}: extra import (% of losses)"] = it["extra_import_percent"]
        figures[f"{name}: extra import (% of solar)"] = 100 * it["extra_import_kwh"] / metrics["solar_kwh"]
    return figures


def main(every: int = 15, streets: str = "10,100", picture: bool = False) -> None:
    """The race is on a day's instants `every` so many minutes."""
    if not (writer_path().is_file() and traces.is_measured()):
        print("The circuits and the measured days are not under SIGP_DATA.")
        return
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    cases = traces.data_folder() / "cases"
    if picture:
        draw(cases / "european-lv")
    with threadpool_limits(1):
        show("A day", {name: race(cases / name, every) for name in ("ieee123-phases", "european-lv")})
        show("In practice", {name: in_practice(cases / name) for name in LIMITS})
        show("Streets", {it: town(it) for it in map(int, streets.split(","))})


if __name__ == "__main__":
    typer.run(main)
