"""The one reader of tables: CSV and its dialects, xlsx, Parquet, a DataFrame, or lines as they arrive."""

import csv
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, Union

import numpy as np

from sigp.errors import InputError, name_some, warn
from sigp.formats.tables.cells import Numbers, heading, is_empty, text
from sigp.formats.tables.decoding import has_more_lines, read_lines
from sigp.formats.tables.workbook import Head, choose_sheet, sheet_rows
from sigp.support.lazy import is_frame, pd
from sigp.support.storage import PathLike

if TYPE_CHECKING:
    from sigp.formats.tables.parquet import ParquetColumns

TableSource: TypeAlias = Union[PathLike, "pd.DataFrame"]
Row = tuple[int, Sequence[Any]]
Recognizer = Callable[[str], bool]
Report = Callable[[InputError], None]

BAD = np.inf  # stands for a cell that spoils its instant
MAX_INSTANTS = 5_000_000
MAX_FILE_BYTES = 20 * 10**9
MAX_CELLS_IN_MEMORY = 5 * 10**8
_HEADER_SEARCH_ROWS = 50
_BLOCK_CELLS = 200_000
_DELIMITERS = ",;\t|"


@dataclass(frozen=True)
class Dialect:
    """What a user can say of a file where it cannot be told from the file itself."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f'The decimal mark is "." or ",", not "{self.decimal}".')
        try:
            b"\0\0\0\0".decode(self.encoding or "ascii")
        except (LookupError, UnicodeError):
            raise InputError(f'Unknown encoding "{self.encoding}".') from None


class Block(NamedTuple):
    """Some rows: their numbers in the file, their cells, and which had more cells than the header."""

    numbers: np.ndarray
    cells: np.ndarray
    overlong: np.ndarray

    def rows(self, which: np.ndarray) -> "Block":
        return Block(*(part[which] for part in self))


class RowLimit(NamedTuple):
    """The most rows that a result may have, and what to say of more. The `min` of several is the tightest."""

    most: int
    complaint: str

    def check(self, rows: "int | Table") -> None:
        """Refuse more rows, or a table that is known to have more."""
        if rows.longer_than(self.most) if isinstance(rows, Table) else rows > self.most:
            raise InputError(self.complaint)


UNLIMITED = RowLimit(sys.maxsize, "")


class Table:
    """A header, and the rows under it, which can be read once.

    Attributes:
        live: Whether it is a stream, in which even an empty line is a row.
        longer_than: Whether it is known to have more rows than a number, far sooner than by reading them.
        cut_off: The number of a stream's last line, once that has come without its end.
        parquet: Its typed columns, if it has such.
    """

    def __init__(self, name: str, header: Sequence[Any], rows: Iterator[Row], numbers: Numbers) -> None:
        self.name, self.numbers, self._rows = name, numbers, rows
        self.header = [text(cell) for cell in header]
        self.headings = [heading(cell) for cell in header]
        self.estimated_rows, self.live, self.cut_off = 0, False, -1
        self.parquet: ParquetColumns | None = None
        self.longer_than: Callable[[int], bool] = lambda rows: self.estimated_rows > rows
        self.block_rows = max(_BLOCK_CELLS // len(header), 1)

    def blocks(self, source: Iterable[Row] | None = None, *, lenient: bool = False) -> Iterator[Block]:
        """Its rows that are not empty, or those of `source`. Unless `lenient`, one with too many cells is an error."""
        width = len(self.header)
        filled = (row for row in source or self._rows if self.live or not all(map(is_empty, row[1])))
        while rows := list(islice(filled, self.block_rows)):
            cells = np.full((len(rows), width), "", dtype=object)
            for n, (_, row) in enumerate(rows):
                cells[n, : len(row)] = row[:width]
            overlong = np.array([len(row) > width and not all(map(is_empty, row[width:])) for _, row in rows])
            if overlong.any() and not lenient:
                number, row = rows[overlong.argmax()]
                raise InputError(f"{self.name}, row {number}: {len(row)} cells, but the header has {width}.")
            yield Block(np.array([number for number, _ in rows]), cells, overlong)

    def whole(self, most: int) -> Block:
        """All its rows, of which there must be from 1 to `most`."""
        self.block_rows = most + 1
        if (block := next(self.blocks(), None)) is None:
            raise InputError(f"{self.name}: there are no rows under the header.")
        if len(block.numbers) > most:
            raise InputError(f"{self.name}: more rows than the limit of {most:,}.")
        return block

    def read_numbers(
        self, block: Block, columns: Sequence[int], *, gaps: bool, advice: str = "", report: Report | None = None
    ) -> np.ndarray:
        """These columns in sigp's units. A gap is NaN if `gaps`, and otherwise an error that ends in `advice`.

        With `report`, each row's first error goes there, and its cells are `BAD`.
        """
        values, garbled = self.numbers.read(block.cells[:, columns])
        bad = garbled if gaps else np.isnan(values)
        for row in np.flatnonzero(bad.any(axis=1)):
            word = text(block.cells[row, columns[k := bad[row].argmax()]])[:60]
            cause = f'"{word}" is not a number.' if word else "the cell is empty."
            error = self.error(block.numbers[row], columns[k], cause + ("" if garbled[row, k] else advice))
            if not report:
                raise error
            report(error)
        values[bad] = BAD
        return values * self.units(columns)

    def units(self, columns: Sequence[int]) -> list[float]:
        """The factors to sigp's."""
        return [self.headings[column][2] for column in columns]

    def error(self, row: int, column: int, cause: str) -> InputError:
        """An error that names a cell."""
        return InputError(f'{self.name}, row {row}, column "{self.header[column]}": {cause}')

    def columns(self, known: Iterable[str], required: Iterable[str]) -> dict[str, int]:
        """The positions of the known columns. Any other that has a name is left out with a warning."""
        known = set(known)
        names = [quantity if not bus else "" for quantity, bus, _ in self.headings]
        positions = {name: column for column, name in enumerate(names) if name in known}
        if missing := [name for name in required if name not in positions]:
            raise InputError(f"{self.name}: the column {name_some(missing)} is missing.")
        if twice := [name for name in positions if names.count(name) > 1]:
            raise InputError(f"{self.name}: more than one column gives {name_some(twice)}.")
        self.leave_out(set(range(len(names))) - set(positions.values()))
        return positions

    def leave_out(self, columns: Iterable[int]) -> None:
        """Say that these columns are not used."""
        if named := [
            self.header[column] for column in sorted(columns) if self.headings[column][0] not in ("", "unnamed")
        ]:
            warn(f"{self.name}: the column {name_some(named)} is not one that sigp reads, and is left out.")


def first_bytes(path: Path) -> bytes:
    """Of a file that may be a table. Any other is refused."""
    if not path.is_file():
        raise InputError(f"{path}: {'not a regular file' if path.exists() else 'no such file'}.")
    check_size(path, path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(4096)
    if start.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{path}: an old or encrypted Excel file, or a compressed one. Unpack it, or save it as xlsx.")
    return start


def check_size(path: Path, size: int) -> None:
    """Of a file, or of all that an archive holds."""
    if not size:
        raise InputError(f"{path}: the file is empty.")
    if size > MAX_FILE_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_FILE_BYTES // 10**9} GB.")


def is_parquet(path: PathLike) -> bool:
    """By its suffix."""
    return Path(path).suffix.lower() in (".parquet", ".pq")


def open_table(source: TableSource, dialect: Dialect, recognized: Recognizer, expected: str) -> Table:
    """Find the header: the early row in which the most quantities are `recognized`."""
    if is_frame(source):
        return _open_frame(source, dialect)
    path, name = Path(source), str(source)
    start = first_bytes(path)
    if is_parquet(path):
        return open_parquet(path, dialect.decimal)
    if start.startswith(b"PK\x03\x04"):
        return _open_workbook(path, dialect, recognized, expected)
    lines = read_lines(path, dialect.encoding)
    head = list(islice(lines, _HEADER_SEARCH_ROWS))
    delimiter = max(_DELIMITERS, key=lambda mark: _find_header([split_line(it, mark) for it in head], recognized)[0])
    score, at = _find_header([split_line(line, delimiter) for line in head], recognized)
    if not score:
        raise InputError(f"{name}: {f'no header row with {expected}' if head else 'the file is empty'}.")
    rows = text_rows(name, chain(head[at:], lines), delimiter, at)
    table = Table(name, next(rows)[1], rows, Numbers(name, dialect.decimal, point_is_usual=delimiter != ";"))
    table.estimated_rows = path.stat().st_size // (max(map(len, head[at + 1 :] or head)) * (1 + (b"\0" in start)))
    table.longer_than = lambda rows: (
        path.stat().st_size > rows * len(table.header) and has_more_lines(path, dialect.encoding, at + 1, rows)
    )
    return table


def open_parquet(path: Path, decimal: str | None = None) -> Table:
    """Its columns' names are the header."""
    from sigp.formats.tables.parquet import ParquetColumns

    columns = ParquetColumns(path)
    table = Table(str(path), columns.header, columns.rows(), Numbers(str(path), decimal))
    table.parquet, table.estimated_rows = columns, columns.length
    return table


def open_stream(name: str, lines: Iterable[str], dialect: Dialect, recognized: Recognizer, expected: str) -> Table:
    """A table whose first line is its header, and whose blocks are single lines, read no sooner than needed."""
    numbered = enumerate(lines, 1)
    first = next((line for _, line in numbered if line.strip()), "")
    delimiter = max(_DELIMITERS, key=lambda mark: _find_header([split_line(first, mark)], recognized)[0])
    header = split_line(first, delimiter)
    if not _find_header([header], recognized)[0]:
        raise InputError(f"{name}: the first line must be a header with {expected}.")

    def rows() -> Iterator[Row]:
        for number, line in numbered:
            if first.endswith("\n") and not line.endswith("\n"):
                table.cut_off = number
            yield number, split_line(line, delimiter)

    decimal = dialect.decimal or ("." if delimiter == "," else None)
    table = Table(name, header, rows(), Numbers(name, decimal, point_is_usual=delimiter != ";"))
    table.block_rows, table.live = 1, True
    return table


def split_line(line: str, delimiter: str) -> list[str]:
    """The cells of one line, whatever it holds."""
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line[:60]]


def _find_header(rows: Sequence[Sequence[Any]], recognized: Recognizer) -> tuple[int, int]:
    """The best count of recognized headings, and the first row that has it."""
    scores = [
        sum(isinstance(it, str) and not it[:1].isdigit() and recognized(heading(it)[0]) for it in row) for row in rows
    ]
    return (max(scores), scores.index(max(scores))) if scores else (0, 0)


def text_rows(name: str, lines: Iterable[str], delimiter: str, skipped: int) -> Iterator[Row]:
    """Of the lines that follow a file's first `skipped`."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield skipped + reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{name}, row {skipped + reader.line_num}: {error}. Is a quote left open?") from error


def _open_frame(frame: "pd.DataFrame", dialect: Dialect) -> Table:
    """The index is a column too, without a name unless it has one."""
    if frame.index.nlevels > 1:
        frame = frame.reset_index()
    header = [
        "" if frame.index.name is None or frame.index.name in frame else frame.index.name,
        *frame.columns,
    ]
    rows, name = enumerate(frame.itertuples(name=None)), "the DataFrame"
    return Table(name, header, rows, Numbers(name, dialect.decimal))


def _open_workbook(path: Path, dialect: Dialect, recognized: Recognizer, expected: str) -> Table:
    def fitting(heads: dict[str, Head]) -> list[str]:
        """Sheets of other tables share a heading or two with this one."""
        scores = {title: _find_header(head, recognized)[0] for title, head in heads.items()}
        return [title for title, score in scores.items() if score > max(scores.values()) / 2]

    lacking = InputError(f"{path}: no header row with {expected}.")
    title, head = choose_sheet(path, dialect.sheet, _HEADER_SEARCH_ROWS, fitting, lacking)
    at = _find_header(head, recognized)[1]
    rows = islice(enumerate(sheet_rows(path, title), 1), at + 1, None)
    return Table(str(path), head[at], rows, Numbers(str(path), dialect.decimal))
