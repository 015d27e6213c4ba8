"""An export's header, and its rows in large batches of columns."""

import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from sigp.errors import InputError
from sigp.formats.meters.files.headings import find_role, find_unit, names_time
from sigp.formats.tables.cells import Numbers, is_empty, text
from sigp.formats.tables.decoding import read_lines
from sigp.formats.tables.parquet import open_file
from sigp.formats.tables.stamps import read_stamp
from sigp.formats.tables.table import Dialect, TableSource, first_bytes, is_parquet, split_line, text_rows
from sigp.formats.tables.workbook import Head, choose_sheet, sheet_rows

HEAD_ROWS = 100
_BATCH_CELLS = 600_000
_LONGEST_CELL_LINES = 100
_NUMBER = re.compile(r"[+\-\u2212]?[.,]?[0-9][0-9.,'\u2019\s]*([eE][+-]?[0-9]+)?")
_BROKEN_NUMBER = re.compile(r"(?i)nan|n/?a|null|none|-+|-?inf|#[\w/]+[!?]?|\D{0,8}\d+[.,]\d+")


class Batch(NamedTuple):
    """Some rows: their numbers in the file, and their columns, as Arrow's text or as pandas' Series."""

    rows: np.ndarray
    columns: list[Any]

    def distinct(self, columns: Sequence[int]) -> tuple[np.ndarray, list[tuple[str, ...]]]:
        """The different combinations of these columns' cells, and which of them each row has."""
        codes = np.zeros(len(self.rows), int)
        labels: list[tuple[str, ...]] = [()]
        for column in columns:
            own, cells = _factorize([self.columns[column]])
            names = [label(cell) for cell in cells]
            codes, pairs = pd.factorize(codes * len(names) + own)
            labels = [(*labels[pair // len(names)], names[pair % len(names)]) for pair in pairs.tolist()]
        return codes, labels

    def numbers(self, columns: Sequence[int], reader: Numbers, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Numbers.read`, for the chosen `rows`; the others are NaN. Each different cell is read once."""
        parts = [self.columns[n] for n in columns]
        if all(isinstance(it, pd.Series) and it.dtype.kind in "fiu" for it in parts):
            values = np.column_stack([it.to_numpy(float, na_value=np.nan) for it in parts])
            return np.where(rows[:, None] & np.isfinite(values), values, np.nan), np.isinf(values) & rows[:, None]
        codes, cells = _factorize(parts)
        codes = np.where(rows[:, None], codes.reshape(len(parts), -1).T, len(cells))
        wanted = np.flatnonzero((np.bincount(codes.ravel(), minlength=len(cells))[: len(cells)] > 0) & (cells != ""))
        values, garbled = np.full(len(cells) + 1, np.nan), np.zeros(len(cells) + 1, bool)
        if len(wanted):
            values[wanted], garbled[wanted] = reader.read(cells[wanted])
        return values[codes], garbled[codes]

    def cell(self, row: int, column: int) -> str:
        """By position."""
        cells = self.columns[column]
        return label(cells.iloc[row] if isinstance(cells, pd.Series) else cells[int(row)].as_py())


@dataclass(frozen=True)
class Sheet:
    """A table that can be read more than once.

    Attributes:
        name: For messages.
        header: Empty texts if there is none.
        sample: The first rows under it.
        titles: What stands above the header.
        remarks: What stands above the header and at the end, where exports name the meter and the units.
        numbers: Reads its numbers.
        batches: Gives all rows under the header.
    """

    name: str
    header: list[str]
    sample: list[list[str]]
    titles: list[str]
    remarks: list[str]
    numbers: Numbers
    batches: Callable[[], Iterator[Batch]]

    def key(self, column: int) -> str:
        """Its name for `--as`: its heading, or its number where that would not do."""
        heading = self.header[column]
        usable = heading and heading.isprintable() and not heading.startswith("#") and self._counts[heading] == 1
        return heading if usable else f"#{column + 1}"

    @cached_property
    def _counts(self) -> Counter[str]:
        return Counter(self.header)

    def legend(self, column: int) -> str:
        """The heading, or the footnote that gives its unit, such as "P: PV system power (W)"."""
        heading = self.header[column]
        if not heading or find_unit(heading):
            return heading
        notes = (it for it in self.remarks if re.match(rf"(?i){re.escape(heading)} ?:", it) and find_unit(it))
        return next(notes, heading).rstrip(",;\t")

    def has_numbers(self, column: int) -> bool:
        """In the sample, as for what follows."""
        return any(is_number(row[column]) for row in self.sample)

    def is_constant(self, column: int) -> bool:
        """At one number other than 0."""
        cells = [row[column] for row in self.sample if is_number(row[column])]
        return len(cells) > 2 and len(set(cells)) == 1 and bool(cells[0].strip("0.,"))

    def codes(self, column: int) -> list[str]:
        """Its texts, if a few of them take turns."""
        counts = Counter(row[column] for row in self.sample if row[column])
        return list(counts) if 1 < len(counts) <= 6 and not self.has_numbers(column) else []


def label(cell: Any) -> str:
    """A cell as text. Exports write ="007" so that a spreadsheet keeps the zeros."""
    word = text(cell)
    return word[2:-1] if word.startswith('="') and word.endswith('"') else word


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def open_sheet(source: TableSource, dialect: Dialect) -> Sheet:
    """Of a text file, a workbook, a Parquet file or a DataFrame."""
    if isinstance(source, pd.DataFrame):
        return _of_frames("the DataFrame", lambda: _slices(source), 0, dialect)
    path = Path(source)
    if is_parquet(path):
        return _of_frames(str(path), lambda: _parquet_frames(path), 1, dialect)
    return _of_workbook(path, dialect) if first_bytes(path).startswith(b"PK\x03\x04") else _of_text(path, dialect)


class _Top(NamedTuple):
    """How well a header fits, its cells, its row, and how many rows precede the data."""

    score: int
    header: list[str]
    at: int
    skipped: int


def _find_top(head: Sequence[Sequence[Any]]) -> _Top | None:
    """The header is the fullest row without a date that names a time or has one under it."""
    rows = [(n, cells) for n, row in enumerate(head) if any(cells := [label(it) for it in row])]
    best = None
    for k, (n, cells) in enumerate(rows):
        below = rows[k + 1][1] if k + 1 < len(rows) else []
        if any(_is_date(it) for it in _outer(cells)) or is_number(cells[0]) or cells[0].startswith("sep="):
            continue
        named = any(names_time(it) or find_role(it) == "hour" for it in _outer(cells))
        timed = any(read_stamp(it) and not is_number(it) for it in _outer(below))
        score = sum(map(bool, cells)) + named + (timed and not all(cells))
        fits = len(cells) > 1 and (named or timed) and (named or not read_stamp(cells[0]))
        plain = fits and named and timed and not any(map(is_number, cells))
        if plain and best and k > 1 and rows[k - 2][0] == best.at and len(cells) < len(best.header):
            best = None  # that was a table of one row, which describes the file
        if not fits or score <= (best.score if best else 1):
            continue
        best = _Top(score, _under(rows[k - 1][1], cells) if k and rows[k - 1][0] == n - 1 else cells, n, n + 1)
        if any(map(find_unit, below)) and not any(it[:1].isdigit() or names_time(it) for it in below):  # their units
            units = zip(cells, below + [""] * len(cells), strict=False)
            header = [f"{it} ({unit})" if find_unit(unit) else it for it, unit in units]
            best = _Top(score + 2, header, n, rows[k + 1][0] + 1)
    if best is None and rows and any(_is_date(it) for it in rows[0][1]) and len(rows[0][1]) > 1:
        return _Top(1, [""] * len(rows[0][1]), rows[0][0], rows[0][0])
    return best


def _under(above: list[str], cells: list[str]) -> list[str]:
    """A header of bare units, with the names that stand over them."""
    names = dict(enumerate(above))
    bare = [n for n, it in enumerate(cells) if re.fullmatch(r"(?i)\W?[km]?(w|var)h?\W?", it)]
    if not all(map(names.get, bare)) or (len(bare) < 2 and (above[0] or not bare)):
        return cells
    return [f"{names[n]} ({it.strip('([])')})" if n in bare else it for n, it in enumerate(cells)]


def _outer(cells: list[str]) -> list[str]:
    """Times stand at either end of a row, which may have thousands of cells."""
    return cells[:12] + cells[-12:]


def _find_bare_top(head: Sequence[Sequence[Any]]) -> _Top | None:
    """Of one column of numbers, with or without a heading."""
    rows = [[label(it) for it in row] or [""] for row in head]
    first = next((n for n, row in enumerate(rows) if is_number(normalize("NFKC", row[0]))), None)
    if first is None or any(any(row[1:]) for row in rows[first:]):
        return None
    while first and _BROKEN_NUMBER.fullmatch(rows[first - 1][0]):  # as a heading, it would shift every time by a step
        first -= 1
    at = max((n for n in range(first) if rows[n][0]), default=None)
    return _Top(1, [""], first, first) if at is None else _Top(1, rows[at][:1], at, first)


def _is_date(cell: str) -> bool:
    """A plain number is none, as meters' numbers may be headings."""
    plain = is_number(cell) and cell.count(".") < 2
    return not plain and bool((stamp := read_stamp(cell)) and stamp.dated)


def _sheet(name: str, head: Sequence[Sequence[Any]], top: _Top, tail: list[str], *rest: Any) -> Sheet:
    width = len(top.header)
    sample = [[*map(label, row[:width]), *[""] * (width - len(row))] for row in head[top.skipped :]]
    remarks = [word for row in head[: top.at] for cell in row if (word := label(cell))]
    tail = [*tail, *("".join(row) for row in sample if sum(map(bool, row)) == 1)]
    return Sheet(name, top.header, [row for row in sample if any(row)], remarks, remarks + tail, *rest)


def _no_header(name: object) -> InputError:
    return InputError(f"{name}: no readings were found: neither a header above times, nor one column of numbers.")


def _of_text(path: Path, dialect: Dialect) -> Sheet:
    lines = list(islice(read_lines(path, dialect.encoding), HEAD_ROWS))
    heads = {mark: [split_line(line, mark) for line in lines] for mark in ",;\t|"}
    tops = {mark: top for mark, head in heads.items() if (top := _find_top(head))}
    tops = tops or {mark: top for mark in ",;\t" if (top := _find_bare_top(heads[mark]))}
    if not tops:
        raise _no_header(path)
    mark = max(tops, key=lambda it: tops[it].score)
    top = tops[mark]
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2000, 0))
        tail = [it.strip(',;\t"') for it in file.read().decode(errors="replace").splitlines()]

    def batches() -> Iterator[Batch]:
        lines = islice(read_lines(path, dialect.encoding), top.skipped, None)
        return _text_batches(str(path), lines, mark, top.skipped + 1, len(top.header))

    numbers = Numbers(str(path), dialect.decimal, point_is_usual=mark != ";")
    return _sheet(str(path), heads[mark], top, tail, numbers, batches)


def _text_batches(name: str, lines: Iterator[str], mark: str, first: int, width: int) -> Iterator[Batch]:
    """Arrow splits the lines. Where they are not one full row each, Python's reader does."""
    names = [str(n) for n in range(width)]
    options = (
        arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=2**28),
        arrow_csv.ParseOptions(delimiter=mark),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    while chunk := list(islice(lines, max(_BATCH_CELLS // width, 1))):
        quotes = (joined := "".join(chunk)).count('"')
        for line in islice(lines, _LONGEST_CELL_LINES * (quotes % 2)):
            chunk.append(line)
            joined += line
            if (quotes := quotes + line.count('"')) % 2 == 0:
                break
        try:
            table = None if f'{mark} "' in joined else arrow_csv.read_csv(io.BytesIO(joined.encode()), *options)
        except (pa.ArrowInvalid, UnicodeError):
            table = None
        if table is not None and len(table) == len(chunk):
            yield Batch(first + np.arange(len(chunk)), [it.combine_chunks() for it in table.columns])
        else:
            yield from _row_batches(name, text_rows(name, chunk, mark, first - 1), width)
        first += len(chunk)


def _row_batches(name: str, rows: Iterable[tuple[int, Sequence[Any]]], width: int) -> Iterator[Batch]:
    rows = iter(rows)
    while some := list(islice(rows, max(_BATCH_CELLS // width, 1))):
        cells = np.full((len(some), width), "", dtype=object)
        for into, (number, row) in zip(cells, some, strict=True):
            into[: len(row)] = row[:width]
            if len(row) > width and not all(map(is_empty, row[width:])) and any(is_number(label(it)) for it in row):
                raise InputError(f"{name}, row {number}: {len(row)} cells, but the header has {width}.")
        yield Batch(np.array([number for number, _ in some]), [pd.Series(it, dtype=object) for it in cells.T])


def _of_workbook(path: Path, dialect: Dialect) -> Sheet:
    def fitting(heads: dict[str, Head]) -> list[str]:
        return [it for it in heads if _find_top(heads[it])] or [it for it in heads if _find_bare_top(heads[it])]

    title, head = choose_sheet(path, dialect.sheet, HEAD_ROWS, fitting, _no_header(path))
    top = _find_top(head) or _find_bare_top(head)
    assert top

    def batches() -> Iterator[Batch]:
        rows = islice(enumerate(sheet_rows(path, title), 1), top.skipped, None)
        return _row_batches(str(path), rows, len(top.header))

    return _sheet(str(path), head, top, [], Numbers(str(path), dialect.decimal), batches)


def _slices(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True, names=[it or "" for it in frame.index.names])
    size = _BATCH_CELLS // max(frame.shape[1], 1) + 1
    return (frame.iloc[start : start + size] for start in range(0, len(frame), size))


def _parquet_frames(path: Path) -> Iterator[pd.DataFrame]:
    with open_file(path) as file:
        for batch in file.iter_batches(_BATCH_CELLS // max(len(file.schema_arrow), 1) + 1, use_threads=False):
            yield batch.to_pandas(ignore_metadata=True, use_threads=False)


def _of_frames(name: str, frames: Callable[[], Iterator[pd.DataFrame]], first: int, dialect: Dialect) -> Sheet:
    if (frame := next(frames(), None)) is None:
        raise InputError(f"{name}: there are no rows under the header.")

    def batches() -> Iterator[Batch]:
        row = first
        for frame in frames():
            yield Batch(row + np.arange(len(frame)), [column for _, column in frame.items()])
            row += len(frame)

    head = frame.iloc[:HEAD_ROWS].to_numpy(object).tolist()
    top = _Top(1, [label(it) for it in frame.columns], 0, 0)
    return _sheet(name, head, top, [], Numbers(name, dialect.decimal, point_is_usual=True), batches)


def _factorize(columns: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The columns end to end, as positions in an array of their different cells."""
    if isinstance(columns[0], pd.Series):
        codes, cells = pd.factorize(pd.concat(columns) if len(columns) > 1 else columns[0])
        return np.where(codes < 0, len(cells), codes), np.fromiter(chain(cells, [""]), object)
    encoded = pa.concat_arrays(columns).dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_numpy(zero_copy_only=False)
