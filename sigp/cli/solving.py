"""Commands that solve the OPF itself."""

from collections import Counter
from dataclasses import replace
from typing import Annotated

import numpy as np
from typer import Exit, Option

from sigp.cli.messages import infeasible_because, list_broken, say, summarize, tell
from sigp.cli.options import (
    BrokenLimits,
    ConditionsOptions,
    ConditionsPath,
    FeederOptions,
    FeederPath,
    LimitOptions,
    Out,
    WorkerOptions,
)
from sigp.cli.progress import progress_bars

_ROUTES = ("finite_differences", "cvxpylayers", "paper")


def solve(
    feeder: FeederPath,
    conditions: ConditionsPath,
    *,
    out: Out = "-",
    broken_limits: BrokenLimits = None,
    limits: LimitOptions,
    source: FeederOptions,
    reading: ConditionsOptions,
    parallel: WorkerOptions,
) -> None:
    """Solve the exact OPF at every instant. Run again after an interruption, it goes on where it was."""
    from sigp.formats.tables.writing import write_results
    from sigp.grid.grid import SOURCE_PU
    from sigp.grid.results import SUMMARY
    from sigp.opf.batch import STATUSES, shifted, solve_many
    from sigp.opf.harm import Causes

    opf, workers = limits.opf(source.read(feeder, reading)), parallel.workers(out)
    opf, blocks = reading.pose(conditions, opf, out=out)
    names = opf.feeder.setpoint_names + (f"v_pu:{opf.feeder.bus[0]}",) * limits.free_substation
    statuses: Counter[str] = Counter()
    # A free substation's voltage is one more condition, once it is chosen.
    free, size = limits.free_substation, len(opf.feeder.setpoint_names)
    causes = Causes(opf.feeder.with_conditions([SOURCE_PU] * free), replace(opf.limits, free_substation=False))
    with (
        write_results(out, ["time", "status", *names, *SUMMARY], times_of=conditions) as writer,
        progress_bars(shown=out != "-") as show,
    ):
        for block in blocks:
            progress = shifted(show, statuses.total(), statuses.total() + len(block.time))
            solved = solve_many(opf, block.values, names, jacobian=False, workers=workers, progress=progress)
            infeasible, numbers = solved.infeasible, np.hstack([solved.values, solved.summary])
            writer.write(np.where(infeasible[:, None], np.nan, numbers), block.time, STATUSES[solved.status])
            statuses.update(STATUSES[solved.status])
            theta = np.column_stack([block.values, *[np.nan_to_num(solved.source_pu, nan=1.0)] * free])
            causes.add(theta[infeasible], solved.values[infeasible, :size])
    workers.clear_checkpoint()
    summarize(statuses)
    tell(infeasible_because(opf.limits), causes.lines())
    list_broken(broken_limits, "exact", causes.tally)


def check(
    feeder: FeederPath,
    conditions: ConditionsPath,
    *,
    instants: Annotated[int, Option(min=1, help="How many evenly spaced rows to check.")] = 3,
    tolerance: Annotated[float, Option(min=0, help="The largest relative difference that passes.")] = 1e-4,
    out: Out = "-",
    limits: LimitOptions,
    source: FeederOptions,
    reading: ConditionsOptions,
) -> None:
    """Compare the Jacobian with finite differences, cvxpylayers and the paper's route. Exit status 1 if they differ."""
    from sigp.formats.series.instants import pick_rows
    from sigp.formats.tables.writing import write_results
    from sigp.grid.conditions import even_rows
    from sigp.opf.crosscheck import CrossCheck, cross_check

    opf, blocks = reading.pose(conditions, limits.opf(source.read(feeder, reading)))
    chosen, _ = pick_rows(blocks, lambda rows: even_rows(rows, instants))
    results: list[CrossCheck] = []
    with progress_bars() as show:
        for theta in chosen.values:
            show("Checking", len(results), len(chosen.time))
            results.append(cross_check(opf, theta))
    differences = np.array([[getattr(result, route) for route in _ROUTES] for result in results])
    with write_results(out, ["time", "status", "note", *_ROUTES], digits=2, times_of=conditions) as writer:
        writer.write(differences, chosen.time, [it.status for it in results], [it.note for it in results])
    if np.isnan(differences).all():
        say("None of these instants has a Jacobian to check.")
    elif (worst := np.nanmax(differences)) > tolerance:
        say(f"The Jacobians differ by {worst:.1e}, more than {tolerance:g}.")
        raise Exit(1)
    else:
        say(f"The Jacobians agree to {worst:.1e}.")
