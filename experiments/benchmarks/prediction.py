"""`model.predict` against the bare Clarabel re-solve, for one instant and for a whole day at once."""

import numpy as np
import pandas as pd
import typer

import sigp
from experiments.benchmarks.tools import CASES, in_turns, show
from experiments.common.scenarios import reference_case


def speed(name: str, method: str, budget: int, step: int) -> dict[str, float]:
    opf, seen, unseen = reference_case(name, step)
    model = sigp.train(opf, seen, budget, method=method, select="active" if method == "auto" else "even")
    times = in_turns(opf, unseen, {"one": (model.predict, unseen), "day": (model.predict, [unseen] * 3)})
    bare, one, day = np.median(times["bare"]), np.median(times["one"]), np.median(times["day"]) / len(unseen)
    return {
        "bare re-solve (µs)": bare,
        "one instant (µs)": one,
        "one instant, speed-up": bare / one,
        "a day at once (µs an instant)": day,
        "a day at once, speed-up": bare / day,
    }


def main(cases: str = CASES, methods: str = "auto,gp,si-gp,rf-si-gp", budget: int = 27, step: int = 1) -> pd.DataFrame:
    runs = [(name, method) for name in cases.split(",") for method in methods.split(",")]
    return show("Prediction", {run: speed(*run, budget, step) for run in runs})


if __name__ == "__main__":
    typer.run(main)
