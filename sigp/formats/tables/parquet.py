"""Parquet files, read and written a few thousand rows at a time."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sigp.errors import InputError
from sigp.formats.tables.cells import text
from sigp.formats.tables.stamps import is_total

Rows = Iterator[tuple[int, Sequence[Any]]]

_BATCH_CELLS = 10**6
_GROUP_CELLS = 2 * 10**6
_MOST_WRITES_HELD = 10_000  # a stream writes single rows
_UNNAMED_INDEX = "__index_level_0__"  # as pandas stores it


class ParquetColumns:
    """A file's columns. As of a DataFrame, an index without a name comes first, and can serve as the times."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with open_file(path) as file:
            schema, self.length = file.schema_arrow, file.metadata.num_rows
            indexes = (schema.pandas_metadata or {}).get("index_columns", [])
        names, types = ["" if it == _UNNAMED_INDEX else it for it in schema.names], schema.types
        self._order = sorted(range(len(names)), key=lambda n: names[n] != "")
        self.header, self._types = [names[n] for n in self._order], [types[n] for n in self._order]
        # pandas stores an evenly spaced index as its start and step alone.
        self._range = next((it for it in indexes if isinstance(it, dict) and it.get("name") not in self.header), None)
        if self._range:
            self.header, self._types = [self._range["name"] or "", *self.header], [pa.int64(), *self._types]
        if not self.header:
            raise InputError(f"{path}: the file is empty.")

    def rows(self) -> Rows:
        """Each with its number, from 1."""
        return (row for first, columns in self._batches() for row in _rows(first, columns))

    def are_numbers(self, columns: Sequence[int]) -> bool:
        return all(pa.types.is_floating(self._types[n]) or pa.types.is_integer(self._types[n]) for n in columns)

    def time_type(self, column: int) -> Any:
        """The type in which results can give back these times: their own, or None for text."""
        kind = self._types[column]
        return kind if pa.types.is_timestamp(kind) or pa.types.is_date32(kind) or self.are_numbers([column]) else None

    def _batches(self) -> Iterator[tuple[int, list[Any]]]:
        """The number of a batch's first row, from 1, and its columns."""
        done = 0
        with open_file(self._path) as file:
            for batch in file.iter_batches(max(_BATCH_CELLS // len(self._types), 1), use_threads=False):
                columns = [batch.column(n) for n in self._order]
                if self._range:
                    rows = np.arange(done, done + len(batch))
                    columns.insert(0, pa.array(self._range["start"] + self._range["step"] * rows))
                yield done + 1, [_labels(it) if pa.types.is_timestamp(it.type) else it for it in columns]
                done += len(batch)

    def runs(self, time: int, columns: Sequence[int], *, gaps: bool) -> Iterator[tuple[list[str], np.ndarray] | Rows]:
        """Sound rows as their labels and numbers, and the others cell by cell. With `gaps`, NaN is sound."""
        for first, batch in self._batches():
            labels = [text(it) for it in batch[time].to_pylist()]
            by_column = np.array([batch[n].to_numpy(zero_copy_only=False) for n in columns], float, ndmin=2)
            sound = np.array([bool(it) and not is_total(it) for it in labels])
            sound &= (~np.isinf(by_column) if gaps else np.isfinite(by_column)).all(axis=0)
            for start, stop in pairwise([0, *(np.flatnonzero(np.diff(sound)) + 1).tolist(), len(labels)]):
                if sound[start]:
                    yield labels[start:stop], by_column[:, start:stop].T
                else:
                    yield _rows(first + start, [it[start:stop] for it in batch])


@contextmanager
def open_file(path: Path) -> Iterator[Any]:
    """For reading in bounded memory."""
    try:
        with pq.ParquetFile(path, buffer_size=2**16, pre_buffer=False) as file:
            yield file
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read as Parquet ({' '.join(str(error).split()).rstrip('.')}).") from error


def _rows(first: int, columns: Sequence[Any]) -> Rows:
    cells = ((it.cast(pa.int8()) if pa.types.is_boolean(it.type) else it).to_pylist() for it in columns)
    return enumerate(zip(*cells, strict=True), first)


def _labels(times: Any) -> Any:
    """Timestamps in ISO 8601, without seconds or fractions that are zero."""
    pattern = r"( \d\d:\d\d)(?::00(?:\.0+)?|(:\d\d)\.0+)(Z|[+-]\d+)?$"
    labels = pc.replace_substring_regex(times.cast(pa.string()), pattern, r"\1\2\3")
    return pc.replace_substring_regex(labels, r"([+-]\d\d)(\d\d)$", r"\1:\2") if times.type.tz else labels


class ParquetWriter:
    """Writes rows of text cells followed by numbers, in row groups. NaN is null. The file is whole once closed.

    Args:
        path: Where.
        header: The columns' names.
        times: The first column's type, if it is not text.
    """

    def __init__(self, path: Path, header: Sequence[str], times: Any = None) -> None:
        self._path, self._header, self._times = path, [str(it) for it in header], times
        self._file: Any = None
        self._numbers: list[np.ndarray] = []
        self._texts: list[list[str]] = [[] for name in header[:2] if name in ("time", "status")]

    def write(self, numbers: np.ndarray, *texts: Iterable[str]) -> None:
        """Add rows, given their numbers and each column of text."""
        if not self._numbers:
            self._texts = [[] for _ in texts]
        self._numbers.append(np.add(numbers.T, 0.0, dtype=float, order="C"))
        for held, column in zip(self._texts, texts, strict=True):
            held.extend(column)
        if len(self._texts[0]) * len(self._header) >= _GROUP_CELLS or len(self._numbers) >= _MOST_WRITES_HELD:
            self._write_group()

    def close(self) -> None:
        """Write the rows that are held, and the footer."""
        if self._numbers or self._file is None:
            self._write_group()
        self._file.close()

    def _write_group(self) -> None:
        numbers = np.hstack(self._numbers or [np.empty((len(self._header) - len(self._texts), 0))])
        columns = [pa.array(it, pa.string()) for it in self._texts] + [pa.array(it, from_pandas=True) for it in numbers]
        if self._times is not None:
            columns[0] = pa.array([it or None for it in self._texts[0]], pa.string()).cast(self._times)
        group, self._numbers = pa.table(columns, self._header), []
        if self._file is None:
            few = self._header[1 : len(self._texts)]  # a dictionary pays for statuses, and never for measurements
            self._file = pq.ParquetWriter(
                self._path, group.schema, use_dictionary=few, write_statistics=self._header[:1]
            )
        self._file.write_table(group)
