"""The work of `sigp control`: open its problem and its input, and write each answer."""

import io
import os
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from sigp.cli.messages import infeasible_because, list_broken, say, summarize, tell
from sigp.cli.options import ConditionsOptions, FeederOptions, ProblemOptions
from sigp.cli.progress import progress_bars
from sigp.control.controller import Controller
from sigp.control.decision import Decision
from sigp.control.many import rows_at_once
from sigp.errors import InputError, name_some
from sigp.formats.series.conditions import read_instants, series_header
from sigp.formats.series.instants import Instants, regroup
from sigp.formats.series.readings import has_loads, read_readings
from sigp.formats.tables.sheet_writer import room_in
from sigp.formats.tables.table import Table, open_stream, open_table
from sigp.formats.tables.writing import write_results
from sigp.grid.grid import Grid
from sigp.grid.results import SUMMARY
from sigp.loads.telemetry import reading_names
from sigp.opf.batch import Workers
from sigp.opf.harm import Causes
from sigp.opf.opf import OPF
from sigp.support.storage import is_archive

if TYPE_CHECKING:
    from sigp.surrogate.model import Model

Decide = Callable[[Instants], tuple[np.ndarray, np.ndarray]]  # to each row's status and numbers

_READINGS = ("import_kw", "import_kvar", "v_pu", "flow_kw", "flow_kvar", "p_kw", "q_kvar")


def open_problem(path: str, band: ProblemOptions, source: FeederOptions, reading: ConditionsOptions) -> "Model | OPF":
    """A model file, or the OPF of any other."""
    if not (path.endswith(".sigp") or is_archive(path)):
        return band.opf(source.read(path, reading))
    from sigp.surrogate.model import load

    model = load(path)
    held, remedy = model.limits, "To change that, give the feeder in its place, or train again."
    if source.inverters or source.generators_as_inverters or source.substation:
        raise InputError(f"{path} holds its own feeder and inverters. {remedy}")
    if source.limits:
        raise InputError(f"{path} holds its own limits. {remedy}")
    if source.phases and not model.feeder.has_phases:
        raise InputError(f"{path} holds a balanced feeder, and knows nothing of single phases. {remedy}")
    if band.minimize not in (None, held.minimize):
        raise InputError(f"{path} holds its own objective, which is --minimize {held.minimize}. {remedy}")
    if band.no_curtailment and held.curtailment:
        raise InputError(f"{path} holds a model that curtails: it was trained without --no-curtailment. {remedy}")
    for name, limit in band.given.items():
        if limit != getattr(held, name):
            raise InputError(f"{path} holds its own limits, with {name} = {getattr(held, name):g}. {remedy}")
    return model


def open_input(conditions: str, feeder: Grid, reading: ConditionsOptions) -> Table:
    """A file or standard input, of conditions or of readings. The header is read now."""
    recognized, expected = series_header(feeder)
    header = (lambda name: recognized(name) or name in _READINGS), expected
    if conditions != "-":
        return open_table(conditions, reading.dialect, *header)
    if reading.fill:
        raise InputError("--fill needs a file. In a stream, a line with a gap is answered as invalid.")
    lines = io.TextIOWrapper(sys.stdin.buffer, reading.dialect.encoding or "utf-8-sig", errors="replace")
    return open_stream("standard input", lines, reading.dialect, *header)


def gives_readings(table: Table, problem: "Model | OPF") -> bool:
    """Whether the table is of the model's sensors, and not of conditions."""
    sensing = None if isinstance(problem, OPF) else problem.sensing
    return sensing is not None and not has_loads(table, problem.feeder, sensing.sensors)


def open_conditions(
    table: Table, problem: "Model | OPF", reading: ConditionsOptions, out: str
) -> tuple["Model | OPF", Iterator[Instants]]:
    """The problem whose theta has all that the table gives, and blocks of that."""
    trained = not isinstance(problem, OPF)
    grid, blocks = read_instants(table, problem.feeder, reading.fill, lenient=True, room=room_in(out), trained=trained)
    return problem if trained else OPF.within(grid, problem.limits), blocks


def decide_conditions(
    table: Table, blocks: Iterator[Instants], controller: Controller, workers: Workers
) -> tuple[Iterator[Instants], Decide]:
    """The blocks, and what answers them. A file's keep all workers busy, and standard input comes line by line."""
    blocks = blocks if table.live else regroup(blocks, rows_at_once(controller.feeder, workers))
    return blocks, lambda block: controller.run_rows(block.values, workers, block.time)


def decide_readings(table: Table, controller: Controller, out: str) -> tuple[Iterator[Instants], Decide]:
    """The same for readings. Each one that is left out is named once for each reason."""
    room_in(out).check(table)
    names, told = reading_names(controller.feeder, controller.model.sensors), set[tuple[str, str]]()
    invalid = Decision("invalid", np.full(len(controller.feeder.setpoint_names), np.nan))

    def observe(label: str, row: list[float]) -> Decision:
        if all(it == np.inf for it in row):
            return invalid
        decision = controller.observe({"time": label, **dict(zip(names, row, strict=True))})
        new = [it for it in decision.estimate.left_out.items() if it not in told] if decision.estimate else []
        told.update(new)
        for reason in dict.fromkeys(why for _, why in new):
            which = name_some([name for name, why in new if why == reason])
            say(f"warning: {which} left out as {reason}{f', first at {label}' if label else ''}.")
        return decision

    def decide(block: Instants) -> tuple[np.ndarray, np.ndarray]:
        decisions = list(map(observe, block.time, block.values.tolist()))
        numbers = [[*it.setpoints, *(getattr(it, name) for name in SUMMARY)] for it in decisions]
        return np.array([it.status for it in decisions]), np.array(numbers)

    return read_readings(table, names), decide


def answer(
    controller: Controller,
    blocks: Iterable[Instants],
    decide: Decide,
    conditions: str,
    out: str,
    broken_limits: str | None,
) -> int:
    """Write a row for each instant, and sum them up on standard error. Returns how many there were."""
    feeder, live = controller.feeder, conditions == "-"
    check_live_output(conditions, out)
    statuses: Counter[str] = Counter()
    causes = Causes(feeder, controller.limits, ~np.isin(feeder.inverters, [*controller.out_of_service]))
    header = ["time", "status", *controller.columns]
    with (
        write_results(out, header, times_of=conditions, live=live) as writer,
        progress_bars(shown=not live and out != "-") as show,
    ):
        for block in blocks:
            status, numbers = decide(block)
            writer.write(numbers, block.time, words := status.tolist())
            statuses.update(words)
            if (infeasible := status == "infeasible").any():
                theta, size = block.values[infeasible], len(feeder.setpoint_names)
                settings = numbers[infeasible, size + len(SUMMARY) :]
                theta[:, feeder.solar.stop :][:, : settings.shape[1]] = settings
                causes.add(theta, numbers[infeasible, :size])
            show("Controlling", statuses.total(), None)
    summarize(statuses)
    tell(infeasible_because(controller.limits), causes.lines())
    list_broken(broken_limits, "controller", causes.tally)
    return statuses.total()


def check_live_output(conditions: str, out: str) -> None:
    """A stream is written into its file while it is read."""
    with suppress(OSError):
        if conditions == "-" != out and os.path.samestat(os.fstat(sys.stdin.fileno()), os.stat(out)):
            raise InputError(f"--out {out} would overwrite the standard input of this command. Choose a new name.")
