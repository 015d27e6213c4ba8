"""Time series with a row for each instant and a column `quantity:name` for each number."""

from collections.abc import Iterator, Sequence

import numpy as np

from sigp.errors import InputError
from sigp.formats.names import Naming, column_name
from sigp.formats.series.instants import FILL_ADVICE, BadRows, Instants
from sigp.formats.tables.table import Block, Plain, Table
from sigp.formats.tables.times import is_total, read_times, time_columns
from sigp.grid.grid import SOURCE_PU

MAX_INSTANTS = 5_000_000


class WideForm:
    """Reads a table as its blocks are asked for.

    Attributes:
        columns: The (quantity, name) of each column that is read.
        unread: The positions of the table's other columns, but for its times.
    """

    def __init__(self, table: Table, naming: Naming, quantities: Sequence[str]) -> None:
        self._table, self._time_columns = table, time_columns(table)
        if table.longer_than(MAX_INSTANTS):
            check_length(table, MAX_INSTANTS + 1)
        found = {}
        for column, (quantity, name, _) in enumerate(table.headings):
            if quantity in quantities and (name or quantity == SOURCE_PU):
                finder = naming.finders[quantity]
                if (known := "" if quantity == SOURCE_PU else finder.find(name)) is None:
                    raise InputError(f'{table.name}, column "{table.header[column]}": {finder.complaint(name)}')
                if (quantity, known) in found:
                    raise InputError(f'{table.name}: more than one column gives "{column_name(quantity, known)}".')
                found[quantity, known] = column
        self.columns, self._positions = list(found), list(found.values())
        self.unread = set(range(len(table.header))) - {*self._positions, *self._time_columns}

    def instants(self, *, gaps: bool) -> Iterator[Instants]:
        """Blocks with the values of `columns`. A gap is NaN if `gaps`, and otherwise an error."""
        rows = 0
        for block in self._table.series(self._time_columns, self._positions, gaps=gaps):
            check_length(self._table, rows := rows + len(block[0]))
            yield Instants(*block) if isinstance(block, Plain) else self._read(block, gaps)

    def _read(self, block: Block, gaps: bool) -> Instants:
        time = check_labels(self._table, block, read_times(block, self._time_columns), self._time_columns[0])
        return Instants(time, self._table.read_numbers(block, self._positions, gaps=gaps, advice=FILL_ADVICE))

    def instants_or_nan(self, *, gaps: bool) -> Iterator[Instants]:
        """As `instants`, but a bad row is all NaN. The first few get a warning that names the cause."""
        bad_rows = BadRows(lenient=True)
        for block in self._table.series(self._time_columns, self._positions, gaps=gaps, lenient=True):
            if isinstance(block, Plain):
                yield Instants(*block)
                continue
            try:
                yield self._read_strictly(block, gaps)
            except InputError:
                values = np.full((len(block.numbers), len(self.columns)), np.nan)
                for row in range(len(values)):
                    try:
                        values[row] = self._read_strictly(Block(*(part[row : row + 1] for part in block)), gaps).values
                    except InputError as error:
                        bad_rows.report(error)
                yield Instants(read_times(block, self._time_columns), values)

    def _read_strictly(self, block: Block, gaps: bool) -> Instants:
        if 0 < self._table.cut_off == block.numbers[-1]:
            raise InputError(f"{self._table.name}, row {block.numbers[-1]}: the line has no end, so it may be cut off.")
        if block.overlong.any():
            raise InputError(f"{self._table.name}, row {block.numbers[0]}: more cells than the header has.")
        return self._read(block, gaps)


def check_length(table: Table, rows: int) -> None:
    """Refuse a series past the limit."""
    if rows > MAX_INSTANTS:
        raise InputError(f"{table.name}: more rows than the limit of {MAX_INSTANTS:,} instants.")


def check_labels(table: Table, block: Block, labels: list[str], column: int) -> list[str]:
    """Refuse a row without a time, and a spreadsheet's row of totals."""
    for row, label in zip(block.numbers, labels, strict=True):
        if cause := label_fault(label):
            raise table.error(row, column, cause)
    return labels


def label_fault(label: str) -> str:
    """Why a label is no instant, if it is none."""
    if is_total(label):
        return f'"{label}" is a summary, not an instant. Delete the row.'
    return "" if label else "the cell is empty."
