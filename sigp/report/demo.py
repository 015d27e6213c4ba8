"""The demonstration: train and tune on one synthetic day of the unbalanced 123-bus feeder, and judge on another."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from threadpoolctl import threadpool_limits

from sigp.formats.tables.writing import write_results
from sigp.grid.bundled import bundled_circuit
from sigp.grid.profiles import synthetic_conditions
from sigp.opf.batch import Progress
from sigp.opf.opf import OPF
from sigp.opf.powerflow import volt_var
from sigp.report.evaluation import evaluate
from sigp.report.metrics import relative_error
from sigp.report.plots import plot_setpoints
from sigp.report.timing import timed
from sigp.support.storage import replacing
from sigp.surrogate.settings import Method
from sigp.surrogate.training import train
from sigp.tuning.tuner import tune_curves

_RIVALS: dict[str, Method] = {"Plain GP (paper)": "gp", "SI-GP (paper)": "si-gp"}


class Score(NamedTuple):
    """One line of the demonstration's table."""

    name: str
    reactive_error_percent: float
    latency_us: float


def run_demo(folder: Path, progress: Progress) -> tuple[list[Score], dict[str, Any]]:
    """Leave the model, its plot, the curves and the report in `folder`. Returns the scores and the report's metrics."""
    opf = OPF(bundled_circuit("ieee123"))
    seen, unseen = (
        synthetic_conditions(opf.feeder, seed=day, hours=(7, 20), step_minutes=4, start=f"2024-06-0{day}")
        for day in (1, 2)
    )
    with ProcessPoolExecutor(1) as other_core:
        other_core.submit(volt_var, opf.feeder, seen.to_numpy()[0])  # which leaves its code in the cache for this one
        progress("Compiling (first run only)", 0, 1)
        model = train(opf, seen, progress=progress)
        rivals = {name: train(opf, seen, method=it, select="even", progress=progress) for name, it in _RIVALS.items()}
    progress("Compiling (first run only)", 1, 1)
    model.save(folder / "model.sigp")
    curves = tune_curves(opf, seen, progress=progress)
    with write_results(folder / "curves.csv", list(curves.columns)) as writer:
        writer.write(curves.iloc[:, 1:].to_numpy(), curves.inverter)
    title = "an unseen synthetic day of the unbalanced IEEE 123-bus feeder"
    evaluation = evaluate(model, unseen, title=title, curves=curves, progress=progress)
    evaluation.save(folder)
    with replacing(folder / "setpoints.png") as scratch:
        plot_setpoints(evaluation._traces).savefig(scratch, dpi=150)

    theta, optimal = unseen.to_numpy(), np.hsplit(evaluation._traces.runs["exact"].setpoints, 2)[1]
    scores = []
    for name, rival in rivals.items():
        with threadpool_limits(1):
            setpoints, seconds = timed(rival.predict, theta)
        error = relative_error(np.hsplit(np.array(setpoints), 2)[1], optimal)
        scores.append(Score(name, error, 1e6 * float(np.median(seconds))))
    for name, strategy in (("sigp's default model", "model"), ("sigp's controller", "controller")):
        figures = evaluation.metrics["strategies"][strategy]
        scores.append(Score(name, figures["reactive_error_percent"], figures["median_latency_us"]))
    return scores, evaluation.metrics
