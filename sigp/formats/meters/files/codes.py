"""The codes that set a table's channels apart, in any column or in the titles of stacked tables.

Finding them takes a pass over the file, so it is done only for `--as`, or to word a question.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sigp.formats.meters.files.headings import find_flow
from sigp.formats.meters.files.sheet import Batch, Sheet

_MOST_CODES = 30
_TITLE_ROWS = 4


def find_codes(sheet: Sheet, columns: Sequence[int]) -> dict[int, list[str]]:
    """The different cells of those columns that have few."""
    found: dict[int, dict[str, None]] = {n: {} for n in columns}
    for batch in sheet.batches():
        for n, cells in found.items():
            cells.update((it, None) for (it,) in batch.distinct([n])[1] if it and it != sheet.header[n])
        found = {n: cells for n, cells in found.items() if len(cells) <= _MOST_CODES}
    return {n: list(cells) for n, cells in found.items()}


def codes_between(sheet: Sheet, columns: Sequence[int], rows: Sequence[int]) -> list[str]:
    """All codes of the first column in which these rows differ."""
    sheet, columns = with_titles(sheet), [*columns, len(sheet.header)]
    cells = [
        {n: batch.cell(row, n) for n in columns}
        for batch in sheet.batches()
        for row in np.flatnonzero(np.isin(batch.rows, rows)).tolist()
    ]
    return next(iter(find_codes(sheet, [n for n in columns if len({it[n] for it in cells}) > 1]).values()), [])


def with_titles(sheet: Sheet) -> Sheet:
    """With one more column: the title of the table that a row is in, where the header is repeated."""

    def batches() -> Iterator[Batch]:
        title, count = _title(sheet.titles, 1), 1
        for batch in sheet.batches():
            titles, (codes, firsts) = np.full(len(batch.rows), title, object), batch.distinct([0])
            for row in np.flatnonzero(np.array([it == sheet.header[0] != "" for (it,) in firsts])[codes]).tolist():
                above = [[batch.cell(k, n) for n in range(len(batch.columns))] for k in range(row)[-_TITLE_ROWS:]]
                count += 1
                titles[row:] = title = _title([it[0] for it in above if it[0] and not any(it[1:])], count)
            yield Batch(batch.rows, [*batch.columns, pd.Series(titles, dtype=object)])

    return replace(sheet, header=[*sheet.header, ""], batches=batches)


def _title(lines: Sequence[str], count: int) -> str:
    return next(filter(find_flow, reversed(lines)), f"table {count}")
