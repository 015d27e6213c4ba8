"""The command that gives setpoints, for a file or line by line."""

from typing import Annotated

from typer import Argument, Option

from sigp.cli.messages import say
from sigp.cli.options import (
    BrokenLimits,
    ConditionsOptions,
    FeederOptions,
    Gap,
    MaxMoves,
    Out,
    ProblemOptions,
    ProblemPath,
    RegulatorsOption,
    Risk,
    WorkerOptions,
    risk_of,
)
from sigp.cli.signals import stopping_gently
from sigp.control.decision import GAP
from sigp.errors import InputError


def control(
    model: ProblemPath,
    conditions: Annotated[
        str,
        Argument(
            metavar="CONDITIONS", help="A table, or the sensors' readings; - answers each line of standard input."
        ),
    ],
    *,
    out: Out = "-",
    broken_limits: BrokenLimits = None,
    gap: Gap = GAP,
    risk: Risk = None,
    regulators: RegulatorsOption = None,
    max_moves: MaxMoves = None,
    out_of_service: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Hold this inverter (on a feeder, its bus) at zero; may be repeated."),
    ] = None,
    learn: Annotated[
        str | None, Option(metavar="FILE", help="At the end, write the model with the `solved` instants added.")
    ] = None,
    prepare_solver: Annotated[
        bool, Option("--prepare-solver", help="Compile the fallback solver at the start, not when first needed.")
    ] = False,
    band: ProblemOptions,
    source: FeederOptions,
    reading: ConditionsOptions,
    parallel: WorkerOptions,
) -> None:
    """Setpoints that are verified by the AC power flow, and near optimal; or with a model of --hold, curves."""
    from sigp.cli.answering import (
        answer,
        decide_conditions,
        decide_readings,
        gives_readings,
        open_conditions,
        open_input,
        open_problem,
    )
    from sigp.control.controller import Controller
    from sigp.grid.regulators import review_regulators
    from sigp.opf.opf import OPF

    problem, workers = open_problem(model, band, source, reading), parallel.workers("-")
    if learn and isinstance(problem, OPF):
        raise InputError("--learn adds to a model, and this is a feeder. `sigp train` makes one.")
    table = open_input(conditions, problem.feeder, reading)
    observing = gives_readings(table, problem)
    if not isinstance(problem, OPF) and problem.hold:
        from sigp.cli.renewing import renew_curves

        given = {"--risk": risk is not None, "--gap": gap != GAP, "--out-of-service": out_of_service, "--learn": learn}
        given |= {"--broken-limits": broken_limits, "--prepare-solver": prepare_solver, "--fill": reading.fill}
        given |= {"--scheduler": parallel.scheduler, "--max-moves": max_moves is not None}
        if regulators not in (None, problem.regulators):
            raise InputError(f"{model} renews curves as it was trained to, with --regulators {problem.regulators}.")
        if idle := [name for name, it in given.items() if it]:
            raise InputError(f"{model} renews curves, at the risk that it was trained for. {idle[0]} does not apply.")
        return renew_curves(problem, table, observing=observing, conditions=conditions, out=out, jobs=parallel.jobs)
    if observing and (learn or reading.fill):
        raise InputError(f"--learn and --fill apply to conditions, and {table.name} has the sensors' readings.")
    if observing and broken_limits:
        raise InputError("--broken-limits needs conditions: readings cannot tell. `sigp evaluate` lists them too.")
    regulators = regulators or ("fixed" if observing or isinstance(problem, OPF) else problem.regulators)
    if observing and regulators != "fixed":
        raise InputError(f"--regulators {regulators} needs conditions. From sensors, the taps are as they are read.")
    if regulators == "fixed" and not observing:
        review_regulators(problem.feeder, regulators)
    risk = risk_of(risk, from_sensors=observing)
    if not observing:
        problem, blocks = open_conditions(table, problem, reading, out)
    controller = Controller(
        problem, gap=gap, risk=risk, regulators=regulators, max_moves=max_moves,
        out_of_service=out_of_service or (), prepare_solver=prepare_solver,
    )  # fmt: skip
    blocks, decide = (
        decide_readings(table, controller, out) if observing else decide_conditions(table, blocks, controller, workers)
    )
    with stopping_gently() as stop:
        rows = answer(controller, stop.before_each(blocks), decide, conditions, out, broken_limits)
        if stop.signal:
            kept = "" if out == "-" else f" {out} has the answers so far."
            say(f"Stopped by {stop.signal.name} after {rows:,} row{'s' * (rows != 1)}.{kept}")
        if learn:
            controller.learn(workers=workers).save(learn)
            say(f"Wrote {learn}: {controller.model}.")
