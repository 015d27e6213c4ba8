"""The rows of a time series, be it conditions in either form, setpoints or sensors' readings."""

from collections.abc import Sequence

import numpy as np

from sigp.errors import InputError
from sigp.formats.series.instants import FILL_ADVICE, BadRows, Instants
from sigp.formats.tables.cells import text
from sigp.formats.tables.stamps import is_total
from sigp.formats.tables.table import BAD, Block, Table
from sigp.formats.tables.times import read_times, time_columns


class Rows:
    """Reads labels and numbers. A fault is an error or, if `lenient`, a warning that leaves `BAD` in its row.

    Sensors' readings, which are `partial`, may lack the time, and one that is no number is missing.
    """

    def __init__(self, table: Table, *, lenient: bool, partial: bool = False) -> None:
        self._table, self._partial = table, partial
        self.times, self.report = time_columns(table, required=not partial), BadRows(lenient).report

    def read(self, block: Block, columns: Sequence[int], *, gaps: bool) -> Instants:
        """These columns in sigp's units. A gap is NaN if `gaps`, and otherwise a fault."""
        table, labels = self._table, read_times(block, self.times)
        timeless = set(filter(self.is_timeless, set(labels)))
        bad = block.overlong | (block.numbers == table.cut_off) | [it in timeless for it in labels]
        for n in (n for n, it in enumerate(labels) if self._partial and not it):
            bad[n] |= any(is_total(text(it)) for it in block.cells[n])
        for n in np.flatnonzero(bad).tolist():
            self.report(self._fault(block.numbers[n], labels[n], block.overlong[n]))
        values, sound = np.full((len(labels), len(columns)), BAD), block.rows(~bad) if bad.any() else block
        try:
            report = (lambda _: None) if self._partial else self.report
            numbers = table.read_numbers(sound, columns, gaps=gaps, advice=FILL_ADVICE, report=report)
            values[~bad] = np.where(np.isinf(numbers), np.nan, numbers) if self._partial else numbers
        except InputError as error:  # a stream goes on where the decimal mark is still unclear
            if not table.live:
                raise
            self.report(error)
        return Instants(labels, values)

    def is_timeless(self, label: str) -> bool:
        """Whether a row with this label belongs to no instant."""
        return is_total(label) if label else not self._partial

    def _fault(self, row: int, label: str, overlong: bool) -> InputError:
        if row == self._table.cut_off or overlong:
            cause = "more cells than the header has" if overlong else "the line has no end, so it may be cut off"
            return InputError(f"{self._table.name}, row {row}: {cause}.")
        if not label and not self._partial:
            return self._table.error(row, self.times[0], "the cell is empty.")
        return InputError(f"{self._table.name}, row {row}: it is a summary, not an instant. Delete the row.")
