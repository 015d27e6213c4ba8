"""The rows of xlsx sheets, read as they are needed."""

import datetime as dt
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from sigp.errors import InputError, import_extra, name_some, warn
from sigp.formats.tables.stamps import DAY

Head = list[Sequence[Any]]

MAX_UNPACKED_BYTES = 2 * 10**9
_ONE_DAY = dt.datetime(1900, 1, 1)  # what 24:00 becomes in a cell that is formatted as a time of day


def choose_sheet(
    path: Path, wanted: str | None, count: int, fitting: Callable[[dict[str, Head]], list[str]], lacking: InputError
) -> tuple[str, Head]:
    """The title and the first `count` rows of the `wanted` sheet, or else of the one that is `fitting` by those."""
    with _workbook(path) as workbook:
        heads = {sheet.title: list(islice(_rows(sheet), count)) for sheet in workbook.worksheets}
    if not (titles := fitting({wanted: heads[wanted]} if wanted and wanted in heads else heads)):
        raise lacking
    if len(titles) > 1:
        raise InputError(f"{path}: the sheets {name_some(titles)} all fit. Pass --sheet NAME.")
    if wanted not in (None, titles[0]):
        warn(f'{path}: it has no sheet "{wanted}", so "{titles[0]}" is read.')
    return titles[0], heads[titles[0]]


def sheet_rows(path: Path, title: str) -> Iterator[Sequence[Any]]:
    """All rows of one sheet. A formula gives the value that was saved with it."""
    with _workbook(path) as workbook:
        yield from _rows(workbook[title])


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the table short
    for row in sheet.iter_rows(values_only=True):
        yield [_as_clock(it) if isinstance(it, dt.timedelta) or it == _ONE_DAY else it for it in row]


def _as_clock(cell: dt.timedelta | dt.datetime) -> str:
    """A time of day that may be 24:00, which Python's own times cannot."""
    minutes, seconds = divmod(round(cell.total_seconds()) if isinstance(cell, dt.timedelta) else DAY, 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    openpyxl = import_extra("openpyxl", "grids")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**9} GB")
        with (
            path.open("rb") as file,
            closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book,
        ):
            yield book
    except Exception as error:  # a damaged workbook raises whatever its zip, XML or cell parser does
        raise InputError(f"{path}: cannot be read as an xlsx workbook ({error}).") from error
