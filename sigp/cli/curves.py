"""The command that designs curves."""

from typing import Annotated

from typer import Option

from sigp.cli.messages import say
from sigp.cli.options import (
    ConditionsOptions,
    FeederOptions,
    FeederPath,
    HistoryPath,
    LiveOption,
    MaxCurtailment,
    Out,
    ProblemOptions,
    Seed,
    Shared,
)
from sigp.cli.progress import progress_bars
from sigp.control.decision import RISK


def curves(
    feeder: FeederPath,
    history: HistoryPath,
    *,
    risk: Annotated[float, Option(help="The share of instants at which any limit may be broken.")] = RISK,
    shared: Shared = False,
    max_curtailment: MaxCurtailment = None,
    regulators: LiveOption = "fixed",
    seed: Seed = 0,
    jobs: Annotated[int, Option(help="The number of threads; -1 for all cores.")] = -1,
    out: Out = "-",
    band: ProblemOptions,
    source: FeederOptions,
    reading: ConditionsOptions,
) -> None:
    """Design each inverter's volt-var and volt-watt curves from the feeder's history."""
    from sigp.formats.tables.writing import write_results
    from sigp.tuning.design import Goal
    from sigp.tuning.tuner import tune_curves

    goal, opf = Goal(risk, shared, max_curtailment), band.opf(source.read(feeder, reading))
    with progress_bars() as show:
        rows = reading.history(history, opf.feeder)
        table = tune_curves(opf, rows, **vars(goal), regulators=regulators, seed=seed, jobs=jobs, progress=show)
    with write_results(out, list(table.columns)) as writer:
        writer.write(table.iloc[:, 1:].to_numpy(), table.inverter)
    if out != "-":
        judge = f"sigp evaluate {'--regulators live ' * (regulators == 'live')}--curves"
        say(f"Wrote {out}. Judge it on other days with `{judge}`, and deploy it with `sigp export`.")
