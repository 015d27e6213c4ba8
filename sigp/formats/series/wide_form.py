"""Time series with a row for each instant and a column `quantity:name` for each number."""

from collections.abc import Iterator, Sequence

import numpy as np

from sigp.errors import InputError
from sigp.formats.names import Naming, column_name
from sigp.formats.series.instants import Instants
from sigp.formats.series.rows import Rows
from sigp.formats.tables.table import MAX_INSTANTS, Table
from sigp.grid.grid import SOURCE_PU


class WideForm:
    """Reads a table as its blocks are asked for. If `lenient`, a bad row is all NaN.

    Attributes:
        columns: The (quantity, name) of each column that is read.
        unread: The positions of the table's other columns, but for its times.
    """

    def __init__(self, table: Table, naming: Naming, quantities: Sequence[str], *, lenient: bool = False) -> None:
        self._table, self._rows, self._lenient = table, Rows(table, lenient=lenient), lenient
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
        self.unread = set(range(len(table.header))) - {*self._positions, *self._rows.times}

    def instants(self, *, gaps: bool) -> Iterator[Instants]:
        """Blocks with the values of `columns`. A gap is NaN if `gaps`, and otherwise an error."""
        rows = 0
        for block in self._blocks(gaps):
            if not self._table.live:
                check_length(self._table, rows := rows + len(block.time))
            block.values[np.isinf(block.values).any(axis=1)] = np.nan
            yield block

    def _blocks(self, gaps: bool) -> Iterator[Instants]:
        """Sound rows of typed columns need no reading cell by cell."""
        table, times, columns = self._table, self._rows.times, self._positions
        typed = table.parquet if table.parquet and len(times) == 1 and table.parquet.are_numbers(columns) else None
        for run in typed.runs(times[0], columns, gaps=gaps) if typed else [None]:
            if isinstance(run, tuple):
                yield Instants(run[0], run[1] * table.units(columns))
            else:
                yield from (self._rows.read(it, columns, gaps=gaps) for it in table.blocks(run, lenient=self._lenient))


def check_length(table: Table, rows: int) -> None:
    """Refuse a series past the limit."""
    if rows > MAX_INSTANTS:
        raise InputError(f"{table.name}: more rows than the limit of {MAX_INSTANTS:,} instants.")
