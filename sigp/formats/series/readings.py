"""The table of sensors, and their readings over time."""

from collections.abc import Iterator, Sequence

import numpy as np

from sigp.errors import InputError
from sigp.formats.names import NameFinder, Naming
from sigp.formats.series.instants import Instants
from sigp.formats.series.long_form import name_heading
from sigp.formats.series.rows import Rows
from sigp.formats.tables.cells import heading, text
from sigp.formats.tables.table import BAD, Block, Dialect, Table, TableSource, open_table
from sigp.grid.grid import Grid
from sigp.grid.sensors import Sensors, check_count

_COLUMNS = ("quantity", "std")


def read_sensors(source: TableSource, feeder: Grid, dialect: Dialect) -> dict[str, float]:
    """Each quantity's noise."""
    table = open_table(source, dialect, _COLUMNS.__contains__, "the columns quantity and std")
    quantity, std = map(table.columns(_COLUMNS, _COLUMNS).__getitem__, _COLUMNS)
    noise: dict[str, float] = {}
    for block in table.blocks():
        sizes = table.read_numbers(block, [std], gaps=False)[:, 0].tolist()
        for row, cell, size in zip(block.numbers, block.cells[:, quantity], sizes, strict=True):
            kind, place, unit = heading(cell)
            try:
                (name,) = Sensors.on(feeder, {f"{kind}:{place}" if place else kind: size * unit}).names
            except InputError as error:
                raise table.error(row, quantity, str(error)) from None
            if name in noise:
                raise table.error(row, quantity, f'"{text(cell)}" is given twice.')
            noise[name] = size * unit
    check_count(len(noise))
    return noise


def has_loads(table: Table, feeder: Grid, sensors: Sensors) -> bool:
    """Whether a table gives conditions, and not readings: it has loads that no sensor reads."""
    measured = {name.casefold() for name in sensors.names}
    loads = {f"load_kw:{place}".casefold() for kind, place, _ in table.headings if kind == "load_kw"}
    return bool(name_heading(table, Naming(feeder)) or loads - measured)


def read_readings(table: Table, names: Sequence[str]) -> Iterator[Instants]:
    """Blocks with a column for each name. What is missing or no number is NaN, and a garbled line is `BAD`."""
    finder, found = NameFinder(names, "reading", "model"), {}
    for column, (kind, place, _) in enumerate(table.headings):
        if (name := finder.find(f"{kind}:{place}" if place else kind)) in found:
            raise InputError(f'{table.name}: more than one column gives "{name}".')
        if name is not None:
            found[name] = column
    if not found:
        raise InputError(f'{table.name}: no column is one that the model reads, such as "{names[0]}".')
    rows, columns, places = (
        Rows(table, lenient=True, partial=True),
        [*found.values()],
        [finder.index[it] for it in found],
    )
    table.leave_out(set(range(len(table.header))) - {*columns, *rows.times})

    def read(block: Block) -> Instants:
        labels, given = rows.read(block, columns, gaps=True)
        values = np.full((len(labels), len(names)), np.nan)
        values[:, places] = given
        senseless = np.isnan(values).all(axis=1) & [not any(map(str.isdigit, it)) for it in labels]
        values[np.isinf(given[:, 0]) | senseless] = BAD
        return Instants(labels, values)

    return map(read, table.blocks(lenient=True))
