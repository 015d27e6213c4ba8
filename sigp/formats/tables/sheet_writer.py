"""Result tables as xlsx workbooks."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sigp.errors import InputError, import_extra
from sigp.formats.tables.cells import as_text
from sigp.formats.tables.table import UNLIMITED, RowLimit
from sigp.support.storage import PathLike

MAX_ROWS, MAX_COLUMNS = 2**20, 2**14  # the format's own
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def is_sheet(path: PathLike) -> bool:
    """By its suffix."""
    return Path(path).suffix.lower() == ".xlsx"


def room_in(path: PathLike) -> RowLimit:
    """How many rows of results a file takes."""
    return RowLimit(MAX_ROWS - 1, _too_many(path, MAX_ROWS, "rows")) if is_sheet(path) else UNLIMITED


def _too_many(path: PathLike, most: int, what: str) -> str:
    return f"{path}: a sheet holds at most {most:,} {what}. Write CSV or .parquet."


class SheetWriter:
    """Writes rows of text cells followed by numbers. NaN is an empty cell. The file is whole once closed.

    Args:
        path: Where.
        header: The columns' names.
        name: What messages call the file.
    """

    def __init__(self, path: Path, header: Sequence[str], name: str) -> None:
        self._openpyxl, self._path, self._room, self._rows = import_extra("openpyxl", "grids"), path, room_in(name), 0
        if len(header) > MAX_COLUMNS:
            raise InputError(_too_many(name, MAX_COLUMNS, "columns"))
        self._book = self._openpyxl.Workbook(write_only=True)
        self._sheet = self._book.create_sheet("sigp")
        self._sheet.freeze_panes = "B2"
        self._sheet.column_dimensions["A"].width = 22
        self._sheet.append([self._text(str(it)) for it in header])

    def write(self, numbers: np.ndarray, *texts: Iterable[str]) -> None:
        """Add rows, given their numbers and each column of text."""
        self._rows += len(numbers)
        self._room.check(self._rows)
        for row, *cells in zip((numbers + 0.0).tolist(), *texts, strict=True):
            self._sheet.append([*map(self._text, cells), *(it if math.isfinite(it) else None for it in row)])

    def close(self) -> None:
        """Pack the rows into the file."""
        self._book.save(self._path)

    def _text(self, word: str) -> Any:
        """A cell typed as text is never a formula. Only a name that looks guarded needs the guard, to come back."""
        word = _NOT_IN_XML.sub(lambda it: repr(it[0])[1:-1], as_text(word) if word.startswith("'") else str(word))
        cell = self._openpyxl.cell.WriteOnlyCell(self._sheet, word or None)
        if word:
            cell.data_type, cell.quotePrefix = "s", word[0] in "=+-@"
        return cell
