"""Curves that are tuned on one history, and judged on every instant of another."""

import runpy
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import typer

import sigp
from experiments.benchmarks.circuits import Figures
from experiments.benchmarks.tools import show
from experiments.benchmarks.town import LIMITS as TOWN_LIMITS
from experiments.benchmarks.town import writer_path
from experiments.common import drawing, simbench, traces
from experiments.common.judging import LIMITS, Day, read_case
from experiments.common.opendss import CurveJudge

Draw = Callable[[int, np.random.Generator], np.ndarray]


def tuned(day: Day, history: Any, **options: Any) -> tuple[pd.DataFrame, Figures]:
    began = time.perf_counter()
    table = sigp.tune_curves(day.opf, history, **options)
    seconds = time.perf_counter() - began
    return table, day.judge(table) | {"tuning (s)": seconds, "expected over (%)": table.attrs["over_limit_percent"]}


def own_rows(history: pd.DataFrame) -> Draw:
    return lambda count, rng: rng.choice(history.to_numpy(), count)


def shuffled(circuit: sigp.Circuit, history: pd.DataFrame) -> Draw:
    """Rows whose customers have changed places, each in proportion to its size, under 0.7 to 1.4 times the sun."""

    def draw(count: int, rng: np.random.Generator) -> np.ndarray:
        theta, loads, peak = own_rows(history)(count, rng), len(circuit.demand.kw), circuit.supply.peak_kw
        other = rng.permuted(np.tile(np.arange(loads), (count, 1)), axis=1)
        for power in (theta[:, :loads], theta[:, loads : 2 * loads]):
            power[:] = np.take_along_axis(power / circuit.demand.kw, other, 1) * circuit.demand.kw
        sun = rng.permuted(theta[:, circuit.solar] / peak, axis=1) * rng.uniform(0.7, 1.4, (count, 1))
        theta[:, circuit.solar] = sun.clip(max=1) * peak
        return theta

    return draw


def wandering(circuit: sigp.Circuit, day: pd.DataFrame, seed: int) -> pd.DataFrame:
    """With a synthetic source: waves of half an hour to six hours, whose sum reaches 1.5 % either way."""
    rng = np.random.default_rng(seed)
    periods = np.geomspace(30, 360, 8)
    waves = np.sin(2 * np.pi * (np.arange(len(day))[:, None] / periods + rng.random(8))) @ np.sqrt(periods)
    return day.assign(source_pu=circuit.source_pu * np.interp(waves, (waves.min(), waves.max()), (0.985, 1.015)))


def opendss_seconds(folder: Path, circuit: sigp.Circuit, history: pd.DataFrame, table: pd.DataFrame) -> Figures:
    """For the history under these curves, from runs of five minutes all over it: the solves alone."""
    figures, rows = {}, history.to_numpy()
    for step in (0.05, 0.2):
        judge = CurveJudge(folder / "circuit.dss", circuit)
        judge.follow(table, step, 1e-5)
        runs = [[judge.settle(it)[1] for it in rows[s : s + 6]][1:] for s in range(0, len(rows) - 6, len(rows) // 10)]
        figures[f"OpenDSS, steps of {step} (s)"] = np.mean(runs) * len(rows)
    return figures


def case(name: str, picture: bool) -> None:
    folder, opf, history, unseen = read_case(name)
    day, circuit = Day(opf, unseen), opf.feeder
    table, figures = tuned(day, history)
    columns = {
        "tuned": figures | opendss_seconds(folder, circuit, history, table),
        "ieee1547": day.judge("ieee1547"),
        "prototype": day.judge(folder / "curves.csv"),
        "own rows": tuned(day, own_rows(history))[1],
        "shuffled": tuned(day, shuffled(circuit, history))[1],
        "hindsight": tuned(day, own_rows(unseen), risk=0.02)[1],  # a floor: tuned on the very rows that judge it
        "shared": tuned(day, history, shared=True)[1],
    }
    if name == "european-lv":
        columns["at most 5 %"] = tuned(day, history, max_curtailment=5)[1]
        history, unseen = wandering(circuit, history, 1), wandering(circuit, unseen, 2)
        columns["wandering"] = tuned(Day(opf, unseen), history)[1]
        if picture:
            draw(day, table)
    show(name, columns)


def draw(day: Day, table: pd.DataFrame) -> None:
    """The guide's picture: the highest voltage of the unseen day, and the solar that is lost."""
    rows, circuit = day.conditions.iloc[::3], day.opf.feeder
    flows = {
        name: sigp.power_flow(circuit, rows, curves=it) for name, it in (("ieee1547", "ieee1547"), ("tuned", table))
    }
    numbers = pd.DataFrame(index=pd.Index(rows.index.hour + rows.index.minute / 60, name="hour"))
    figure, (left, right) = drawing.panels(1, 2, size=(9, 3.3))
    numbers["none_pu"] = sigp.power_flow(circuit, rows).v_max_pu
    left.plot(numbers.none_pu, **drawing.line("none") | {"label": "No control"})
    for name, label, style in (
        ("ieee1547", "IEEE 1547's defaults", "volt-var"),
        ("tuned", "Tuned on another day", "controller"),
    ):
        solar = rows.to_numpy()[:, circuit.solar]
        numbers[f"{name}_pu"] = flows[name].v_max_pu
        numbers[f"{name}_kw"] = (solar - flows[name].setpoints[:, : solar.shape[1]]).sum(axis=1)
        left.plot(numbers[f"{name}_pu"], **drawing.line(style) | {"label": label})
        right.plot(numbers[f"{name}_kw"], **drawing.line(style) | {"label": None})
    left.axhline(day.opf.limits.v_max, color="black", linestyle="dashed", linewidth=0.8, label="Limit")
    left.set(xlabel="Hour", ylabel="Highest voltage (pu)")
    right.set(xlabel="Hour", ylabel="Solar curtailed (kW)")
    drawing.legend(figure)
    drawing.save(figure, numbers, drawing.FIGURES / "curves")


def long_test() -> None:
    """SimBench's own source, and that of its study cases of low load."""
    for source_pu in (None, 1.055):
        feeder, year = simbench.simbench_year(source_pu=source_pu)
        history, unseen = simbench.alternate_weeks(year)
        day = Day(sigp.OPF(feeder, *simbench.LIMITS), unseen)
        columns = {"tuned": tuned(day, history)[1], "ieee1547": day.judge("ieee1547"), "none": day.judge(None)}
        show(f"{simbench.GRID}, with its source at {feeder.source_pu:g} pu", columns)


def town(streets: int) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "town.dss")).write_text(runpy.run_path(str(writer_path()))["town"](streets))
        circuit = sigp.read_feeder(script, phases=True)
    history, unseen = (traces.dated(circuit, traces.homes_day(circuit, seed, 5), 5) for seed in (0, 1))
    return tuned(Day(sigp.OPF(circuit, *TOWN_LIMITS), unseen), history)[1]


def main(cases: str = ",".join(LIMITS), year: bool = True, streets: str = "10,100", picture: bool = False) -> None:
    if not (writer_path().is_file() and traces.is_measured()):
        print("The circuits and the measured days are not under SIGP_DATA.")
        return
    warnings.simplefilter("ignore")
    for phases in (False, True):  # so that no compiling is timed
        small = sigp.read_feeder("ieee13", phases=phases)
        sigp.tune_curves(sigp.OPF(small), sigp.synthetic_conditions(small, step_minutes=60), 0.1)
    for name in filter(None, cases.split(",")):
        case(name, picture)
    if year:
        long_test()
    if streets:
        show("Streets", {it: town(it) for it in map(int, streets.split(","))})


if __name__ == "__main__":
    typer.run(main)
