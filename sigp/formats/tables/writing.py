"""Result tables as CSV or, by their suffix, as Parquet or xlsx."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Protocol, TextIO

import numpy as np

from sigp.errors import InputError, import_extra
from sigp.formats.tables.cells import as_text
from sigp.formats.tables.sheet_writer import SheetWriter, is_sheet
from sigp.formats.tables.table import is_parquet, open_parquet
from sigp.formats.tables.times import time_columns
from sigp.support.storage import PathLike, check_writable, replacing

_NOT_WRITTEN = (".xls", ".xlsm", ".xlsb", ".ods", ".gz", ".zip")
_HARMLESS = re.compile(r"\w[\w :.+/-]*")  # needs no quotes, and is no formula


class ResultWriter(Protocol):
    def write(self, numbers: np.ndarray, *texts: Iterable[str]) -> None:
        """Add rows, given their numbers and each column of text, which comes first."""


class CsvWriter:
    """Writes rows of text cells followed by numbers. NaN is an empty cell."""

    def __init__(self, file: TextIO, header: Sequence[str], digits: int) -> None:
        self._file, self._digits = file, digits
        file.write(_line(header) + "\n")
        file.flush()

    def write(self, numbers: np.ndarray, *texts: Iterable[str]) -> None:
        """Write and flush rows, given their numbers and each column of text."""
        pattern = f",%.{self._digits}g" * numbers.shape[1] + "\n"
        for row, *cells in zip((numbers + 0.0).tolist(), *texts, strict=True):
            start = ",".join(cells) if all(map(_HARMLESS.fullmatch, cells)) else _line(cells)
            self._file.write(start + (pattern % tuple(row)).replace("nan", ""))
        self._file.flush()


@contextmanager
def write_results(
    path: PathLike, header: Sequence[str], digits: int = 12, *, times_of: PathLike | None = None, live: bool = False
) -> Iterator[ResultWriter]:
    """A writer to a file, or to standard output if the path is "-".

    Args:
        path: Where.
        header: The columns' names.
        digits: The significant digits in CSV. Parquet and xlsx keep all.
        times_of: The table that the times come from. From Parquet to Parquet, they keep their type.
        live: Write into the file itself, and keep its rows whatever happens. Otherwise it is whole or not there.
    """
    if str(path) == "-":
        yield CsvWriter(sys.stdout, header, digits)
        return
    check_table(path)
    if live:
        Path(path).resolve().parent.mkdir(parents=True, exist_ok=True)
    with nullcontext(Path(path)) if live else replacing(path) as target:
        if is_parquet(path):
            from sigp.formats.tables.parquet import ParquetWriter

            times = _time_type(Path(times_of)) if times_of and is_parquet(times_of) else None
            with closing(ParquetWriter(target, header, times)) as writer:
                yield writer
        elif is_sheet(path):
            with closing(SheetWriter(target, header, str(path))) as sheet:
                yield sheet
        else:
            with target.open("w", encoding="utf-8", newline="") as file:
                yield CsvWriter(file, header, digits)


def check_table(path: PathLike) -> None:
    """Fail now, not after the work, if no table can be written to `path`."""
    if (suffix := Path(path).suffix.lower()) in _NOT_WRITTEN:
        raise InputError(f"{path}: sigp writes no {suffix} files. End the name in .csv, .xlsx or .parquet.")
    if is_sheet(path):
        import_extra("openpyxl", "grids")
    check_writable(path)


def _time_type(path: Path) -> Any:
    times = time_columns(table := open_parquet(path), required=False)
    return table.parquet.time_type(times[0]) if table.parquet and len(times) == 1 else None


def _line(cells: Iterable[str]) -> str:
    """A spreadsheet may split at semicolons or tabs, so a cell that has one is quoted too."""
    texts, line = [as_text(cell) for cell in cells], io.StringIO()
    split_elsewhere = any(mark in cell for cell in texts for mark in ";\t")
    csv.writer(line, quoting=csv.QUOTE_ALL if split_elsewhere else csv.QUOTE_MINIMAL).writerow(texts)
    return line.getvalue().removesuffix("\r\n")
