"""The work of `sigp control` with a model that renews curves."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sigp.cli.answering import check_live_output
from sigp.cli.messages import say
from sigp.cli.progress import progress_bars
from sigp.cli.signals import stopping_gently
from sigp.control.renewer import Renewer
from sigp.errors import InputError
from sigp.formats.series.conditions import read_instants
from sigp.formats.series.readings import read_readings
from sigp.formats.tables.table import Table
from sigp.formats.tables.writing import write_results
from sigp.grid.curves import COLUMNS
from sigp.loads.telemetry import reading_names
from sigp.surrogate.model import Model

_FALLEN_BACK = 0.5  # of ignorance


def renew_curves(model: Model, table: Table, *, observing: bool, conditions: str, out: str, jobs: int) -> None:
    """Write each period's table as soon as it is due."""
    live, renewer, feeder = conditions == "-", Renewer(model, jobs=jobs), model.feeder
    check_live_output(conditions, out)
    rows, tables, fallen_back = _rows(model, table, observing), 0, 0
    with stopping_gently() as stop:
        with (
            write_results(out, ["time", "inverter", *COLUMNS], times_of=conditions, live=live) as writer,
            progress_bars(shown=not live and out != "-") as show,
        ):
            for label, row in stop.before_each(rows):
                for time, points, ignorance in renewer.take(label, row):
                    writer.write(points, [time] * len(points), feeder.inverters)
                    tables, fallen_back = tables + 1, fallen_back + (ignorance > _FALLEN_BACK)
                    show("Renewing curves", tables, None)
            if not (tables or live or stop.signal):
                raise InputError(f"{table.name}: no row has a time that can be read, such as 2024-06-01 12:00.")
        near = f"; {fallen_back:,} near the fixed curves, for lack of readings" * bool(fallen_back)
        say(f"{tables:,} table{'s' * (tables != 1)}, one every {model.hold:g} minutes{near}.")


def _rows(model: Model, table: Table, observing: bool) -> Iterator[tuple[str, Any]]:
    """The header is checked now. A garbled line is one that tells nothing."""
    if not observing:
        blocks = read_instants(table, model.feeder, None, lenient=True, keep_gaps=True, trained=True).blocks
        return (it for block in blocks for it in zip(*block, strict=True))
    names = reading_names(model.feeder, model.sensors)
    return (
        (label, dict(zip(names, row, strict=True)))
        for block in read_readings(table, names)
        for label, row in zip(block.time, np.where(np.isinf(block.values), np.nan, block.values).tolist(), strict=True)
    )
