"""Commands that make and use models."""

from collections import Counter
from pathlib import Path
from tempfile import TemporaryFile
from typing import Annotated

import numpy as np
from typer import Option

from sigp.cli.messages import infeasible_because, say, summarize, tell
from sigp.cli.options import (
    ConditionsOptions,
    ConditionsPath,
    CurvesOption,
    FeederOptions,
    FeederPath,
    Gap,
    LimitOptions,
    LiveOption,
    MaxCurtailment,
    MaxMoves,
    ModelPath,
    Out,
    ProblemOptions,
    ProblemPath,
    RegulatorsOption,
    Seed,
    SensorsPath,
    Shared,
    WorkerOptions,
    curves_of,
    risk_of,
)
from sigp.cli.progress import progress_bars
from sigp.control.decision import GAP, RISK
from sigp.surrogate.settings import BUDGET, FEATURES, Method, Select, Settings, check_budget


def demo(out: Annotated[Path, Option(metavar="DIR", help="Where to leave the results.")] = Path("demo")) -> None:
    """Train and tune curves on one synthetic day of the unbalanced 123-bus feeder, and judge them on another."""
    from sigp.report.demo import run_demo
    from sigp.report.wording import amount, duration, percent

    say("Training and tuning on one synthetic day, then running an unseen one. A first run also compiles.")
    with progress_bars() as show:
        scores, metrics = run_demo(out, show)
    bare = metrics["bare_solver_latency_us"]
    print(f"{'':22}{'Reactive error':>16}{'Time':>10}{'Speed-up':>10}\n{'Exact OPF':38}{duration(bare):>10}")
    for name, error, latency in scores:
        print(f"{name:22}{percent(error):>16}{duration(latency):>10}{bare / latency:>9.0f}x")
    print(f"The controller certified {metrics['statuses']['certified']} of {metrics['instants']} instants.")
    rivals = {
        "no_control": "No control",
        "late": f"Setpoints, {amount(metrics['delay_minutes'])} min late",
        "ieee1547": "IEEE 1547's defaults",
        "curves": "sigp's tuned curves",
    }
    columns = {
        "over_limit_percent": ("Instants", "over a limit"),
        "extra_import_percent": ("Extra import,", "of losses"),
        "extra_import_percent_of_solar": ("Extra import,", "of solar"),
        "worst_curtailment_percent": ("Worst hit's", "lost solar"),
    }
    lines = [("", heading) for heading in zip(*columns.values(), strict=True)]
    lines += [
        (label, tuple(percent(metrics["strategies"][it][key]) for key in columns)) for it, label in rivals.items()
    ]
    print("", *(f"{label:22}" + "".join(f"{it:>14}" for it in cells) for label, cells in lines), sep="\n", flush=True)
    say(f"Open {out / 'report.html'}. Beside it are curves.csv, model.sigp, setpoints.png and the report's figures.")


def train(
    feeder: FeederPath,
    conditions: ConditionsPath,
    *,
    out: Annotated[str, Option(metavar="FILE", help="The model file to write.")],
    budget: Annotated[int, Option(help="How many OPFs to solve.")] = BUDGET,
    method: Annotated[Method, Option(help="Ours, or one of the paper's four.")] = "auto",
    select: Annotated[Select, Option(help="Solve where the model is least sure, or at evenly spaced rows.")] = "active",
    seed: Seed = 0,
    targets: Annotated[
        list[str] | None, Option(help="More to predict, such as v_pu or current_a:7; repeated, or split by commas.")
    ] = None,
    features: Annotated[int, Option(help="The number of random features of rf-gp and rf-si-gp.")] = FEATURES,
    ard: Annotated[bool, Option("--ard", help="The paper's methods: a lengthscale for each input.")] = False,
    per_output: Annotated[
        bool, Option("--per-output", help="The paper's methods: hyperparameters for each output.")
    ] = False,
    sensors: SensorsPath = None,
    hold: Annotated[
        float | None, Option(metavar="MINUTES", help="Learn to renew curves, each table for this long.")
    ] = None,
    risk: Annotated[
        float | None,
        Option(help=f"With --hold: the share of instants at which a limit may be broken.  [default: {RISK}]"),
    ] = None,
    shared: Shared = False,
    max_curtailment: MaxCurtailment = None,
    regulators: LiveOption = "fixed",
    limits: LimitOptions,
    source: FeederOptions,
    reading: ConditionsOptions,
    parallel: WorkerOptions,
) -> None:
    """Solve the OPF at a few instants, and learn it from them."""
    from sigp.formats.series.instants import pick_rows
    from sigp.formats.series.readings import read_sensors
    from sigp.surrogate import training
    from sigp.surrogate.selection import candidate_rows

    Settings(method, seed, features, ard, per_output)  # which checks them
    check_budget(budget)
    opf, workers, noise = limits.opf(source.read(feeder, reading)), parallel.workers(out), None
    if sensors is None and hold is None:
        opf, blocks = reading.pose(conditions, opf)
        pool = pick_rows(blocks, lambda rows: candidate_rows(rows, budget, select, seed))[0].values
    else:
        noise = None if sensors is None else read_sensors(sensors, opf.feeder, reading.dialect)
        pool = reading.history(conditions, opf.feeder)
    names = [name.strip() for listed in targets or () for name in listed.split(",")]
    with progress_bars() as show:
        model = training.train(
            opf, pool, budget, method=method, select=select, seed=seed, targets=names, sensors=noise,
            hold=hold, risk=risk, shared=shared, max_curtailment=max_curtailment, regulators=regulators,
            features=features, ard=ard, per_output=per_output, workers=workers, progress=show,
        )  # fmt: skip
    model.save(out)
    workers.clear_checkpoint()
    say(f"Wrote {out}: {model}.")


def predict(model: ModelPath, conditions: ConditionsPath, *, out: Out = "-", reading: ConditionsOptions) -> None:
    """The model's setpoints and their standard deviations. No power flow checks them: see `control`."""
    from sigp.formats.tables.writing import write_results
    from sigp.surrogate.model import are_uncertain, load

    trained = load(model)
    blocks = reading.stream(conditions, trained.feeder, out=out, trained=True).blocks
    spreads = [name.replace("_", "_std_", 1) for name in trained.outputs]
    statuses: Counter[str] = Counter()
    with (
        write_results(out, ["time", "status", *trained.outputs, *spreads], times_of=conditions) as writer,
        progress_bars(shown=out != "-") as show,
    ):
        for block in blocks:
            mean, std = trained.predict(block.values, return_std=True)
            status = np.where(are_uncertain(trained, block.values, std), "uncertain", "predicted")
            writer.write(np.hstack([mean, std]), block.time, status)
            statuses.update(status)
            show("Predicting", statuses.total(), None)
    summarize(statuses)


def evaluate(
    model: ProblemPath,
    conditions: ConditionsPath,
    *,
    out: Annotated[str, Option(metavar="DIR", help="Where to write report.html, metrics.json and two tables.")],
    curves: CurvesOption = None,
    delay: Annotated[
        float | None, Option(metavar="MINUTES", help="When late setpoints act.  [default: at the next row]")
    ] = None,
    gap: Gap = GAP,
    risk: Annotated[
        float | None,
        Option(
            help=f"With curves or sensors: the share of instants allowed over a limit.  "
            f"[default: {RISK}; with a model of --hold, its own]"
        ),
    ] = None,
    plant: Annotated[
        str | None, Option(metavar="FILE", help="Judge in OpenDSS, on this script and with its regulators live.")
    ] = None,
    regulators: RegulatorsOption = None,
    max_moves: MaxMoves = None,
    instants: Annotated[
        int | None,
        Option(min=1, help="Judge at most this many evenly spaced rows.  [default: 1500; past 1,000 inverters, 100]"),
    ] = None,
    step_minutes: Annotated[
        float | None, Option(help="How long each row lasts.  [default: until the next; without times, 1]")
    ] = None,
    band: ProblemOptions,
    source: FeederOptions,
    reading: ConditionsOptions,
    parallel: WorkerOptions,
) -> None:
    """Judge the controller, its late setpoints, curves and a model against the exact OPF."""
    from sigp.cli.answering import open_problem
    from sigp.formats.series.instants import kept_rows, pick_rows
    from sigp.formats.tables.times import as_index
    from sigp.grid.conditions import even_rows
    from sigp.opf.opf import OPF
    from sigp.report.counting import count_time
    from sigp.report.delay import find_delay
    from sigp.report.evaluation import check_curves, evaluate_rows, regulators_of
    from sigp.report.remarks import Remarks
    from sigp.report.renewal_loop import Course
    from sigp.report.running import Rows, Study
    from sigp.report.verdict import beside_no_control, of_controller, verdict, when_late

    remarks, workers = Remarks(), parallel.workers(str(Path(out, "report")))
    labels: list[str] = []
    waited = find_delay([], 1.0, delay)

    def choose(rows: int) -> np.ndarray:
        """The rows to judge, and then those whose setpoints reach them."""
        nonlocal waited
        waited = find_delay(labels, step_minutes, delay)
        return np.r_[even_rows(rows, most), waited.rows[even_rows(rows, most)].clip(0)]

    with TemporaryFile() as kept:
        with remarks.listening():
            problem = open_problem(model, band, source, reading)
            check_curves(problem, curves)
            regulators = regulators_of(problem, regulators, max_moves)
            renews = not isinstance(problem, OPF) and bool(problem.hold)
            if curves is None and not renews:
                risk = risk_of(risk, from_sensors=not isinstance(problem, OPF) and bool(problem.sensors))
            if isinstance(problem, OPF):
                problem, blocks = reading.pose(conditions, problem)
            else:
                blocks = reading.stream(conditions, problem.feeder, trained=True).blocks
            points = curves_of(curves, model, problem.feeder, reading)
            most = instants or (1500 if len(problem.feeder.inverters) <= 1000 else 100)
            chosen, rows = pick_rows(blocks, choose, labels, kept)
            counting = count_time(labels, step_minutes).thinned(even_rows(rows, most))
        (theta, earlier), times = np.vsplit(chosen.values, 2), chosen.time[: len(chosen.time) // 2]
        earlier[waited.rows[even_rows(rows, most)] < 0] = np.nan
        title = Path(conditions).name
        if rows > most:
            title = f"{most:,} evenly spaced instants of the {rows:,} in {title}"
            say(f"Judging {title}. --instants sets how many.")
        course = Course(labels, kept_rows(kept, theta.shape[1]), even_rows(rows, most))
        judged = Rows(theta, earlier, times, as_index(times), counting, waited.minutes, course)
        with progress_bars() as show:
            study = Study(gap, plant, regulators, max_moves, workers, show)
            result = evaluate_rows(problem, judged, remarks, study, curves=points, risk=risk, title=title)
    result.save(out)
    workers.clear_checkpoint()
    summarize(+Counter(result.metrics["statuses"]))
    tell(infeasible_because(problem.limits), result.metrics["infeasible_causes"])
    for name in ("controller", "curves"):
        if compared := beside_no_control(result.metrics, name):
            say(compared)
    found, then = verdict(result.metrics), f"Open {Path(out, 'report.html')}."
    if curves is None and not renews:
        say(f"{found.headline} {when_late(result.metrics)} {then}")
    else:
        say(f"{of_controller(result.metrics).headline} {when_late(result.metrics)}")
        say(f"{found.headline} {found.detail} {then}")
