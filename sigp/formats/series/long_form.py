"""Conditions with a row for each time and name, turned to a row for each time. The table waits on disk."""

import tempfile
import weakref
from collections.abc import Iterator
from itertools import compress
from typing import IO

import numpy as np

from sigp.errors import InputError, name_some, note, warn
from sigp.formats.names import NameFinder, Naming
from sigp.formats.series import wide_form
from sigp.formats.series.instants import Instants
from sigp.formats.series.rows import Rows
from sigp.formats.series.timeline import Timeline
from sigp.formats.tables.cells import text
from sigp.formats.tables.table import BAD, MAX_INSTANTS, Block, Table
from sigp.formats.tables.times import TIME_HEADINGS
from sigp.grid.grid import EXTRA_KINDS, SOURCE_PU
from sigp.support.lazy import pd

MAX_PAIRS = 5 * 10**8  # instants times the table's names
_BLOCK_CELLS = 10**6
_METER_HEADINGS = ("meter", "meter_id", "meter_no", "meter_number", "nmi", "mpan", "customer", "customer_id")


def name_heading(table: Table, naming: Naming) -> str | None:
    """The heading of the column of names, if the table is in the long form."""
    bare = {quantity for quantity, name, _ in table.headings if not name} - {SOURCE_PU}
    if "bus" in bare or not bare.isdisjoint(naming.conditions):
        return next((heading for heading in naming.headings if heading in bare), None)
    return None


class LongForm:
    """Reads the whole table. Instants come in the order of their times, or else of their first rows.

    An item is a feeder's bus; or a circuit's device, transformer or capacitor. Items of different kinds may
    have one name, and then one row or a row each. A series is an item or, where a column names meters, one of its
    meters. Its quantities may have a row each, and the source's voltage may stand in any row.
    If `lenient`, the instant of a bad cell is all NaN.

    Attributes:
        columns: The (quantity, name) of each column that `instants` gives: those that have any value.
        meters: Each column's meter where its item has several, and otherwise "".
    """

    def __init__(self, table: Table, naming: Naming, heading: str, *, lenient: bool = False) -> None:
        self._table, self._rows = table, Rows(table, lenient=lenient)
        bare = {quantity for quantity, name, _ in table.headings if not name}
        meter = [it for it in _METER_HEADINGS if it in bare][:1]
        self._positions = table.columns((*TIME_HEADINGS, heading, *meter, *naming.conditions), [heading])
        self._name_column, self._meter_column = self._positions[heading], self._positions[meter[0]] if meter else None
        self._quantities = [name for name in naming.conditions if name in self._positions]
        self._is_source = np.array([it == SOURCE_PU for it in self._quantities], dtype=bool)
        self._kinds = list(dict.fromkeys(naming.finders.values()))
        self._kind_of = np.array([self._kinds.index(naming.finders[it]) for it in self._quantities], dtype=int)
        self._items = [(finder.kind, name) for finder in self._kinds for name in finder.names]
        self._labels: dict[str, int] = {}
        self._series: dict[tuple[int, str], int] = {}  # by item and meter
        most = MAX_PAIRS if meter else min(MAX_PAIRS, MAX_INSTANTS * len(self._items))
        if table.longer_than(most):
            raise InputError(f"{table.name}: more rows than the limit of {most:,}.")
        self._spool: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._spool.close)
        with tempfile.TemporaryFile() as entries:
            blocks = sum(self._store(block, entries) for block in table.blocks(lenient=lenient))
            if not self._series:
                raise InputError(f"{table.name}: there are no rows under the header.")
            series = list(self._series)
            self._arrange(entries, blocks, series, np.arange(len(series)))
            if len(fewer := list(dict.fromkeys(merged := self._without_swapped_meters(series)))) < len(series):
                series, place = fewer, {it: n for n, it in enumerate(fewer)}
                self._arrange(entries, blocks, series, np.array([place[it] for it in merged]))
        self._order, shared = self._timeline.order(), self._shared(series)
        self._sources = int(self._given[:, self._is_source].any())
        self._given[:, self._is_source] = False
        given = [(self._quantities[k], *series[n]) for n, k in np.argwhere(self._given)]
        self.columns = [(quantity, self._items[item][1]) for quantity, item, _ in given]
        self.columns += [(SOURCE_PU, "")] * self._sources
        self.meters = [meter if item in shared else "" for _, item, meter in given] + [""] * self._sources
        self._tell_of_sums(series, shared)

    def __len__(self) -> int:
        return len(self._order)

    def _store(self, block: Block, entries: IO[bytes]) -> bool:
        """Keep each entry's row, label, series and values: which instant is whose shows only at the end."""
        labels, values = self._rows.read(block, [self._positions[name] for name in self._quantities], gaps=True)
        if np.isinf(values).any():
            timed = np.array([not self._rows.is_timeless(it) for it in labels])
            block, labels, values = block.rows(timed), [*compress(labels, timed)], values[timed]
        if not labels:
            return False
        named = self._named_items(block)
        self._mark_strays(block, named, values)
        rows, items, values = self._by_item(named, values)
        meters = [""] * len(rows) if self._meter_column is None else map(text, block.cells[rows, self._meter_column])
        series = [self._series.setdefault(it, len(self._series)) for it in zip(items.tolist(), meters, strict=True)]
        times = np.array([self._labels.setdefault(it, len(self._labels)) for it in labels])
        wide_form.check_length(self._table, len(self._labels))
        if len(self._labels) * len(self._series) > MAX_PAIRS:
            raise InputError(f"{self._table.name}: instants times names is past the limit of {MAX_PAIRS:,}.")
        np.save(entries, np.array([block.numbers[rows], times[rows], series], dtype=np.int64))
        np.save(entries, values)
        return True

    def _arrange(self, entries: IO[bytes], blocks: int, series: list[tuple[int, str]], place: np.ndarray) -> None:
        """Lay the entries out by instant and series. `place` maps the stored series to these."""
        names = [self._spell(item) + (f', meter "{meter}",' if meter else "") for item, meter in series]
        self._timeline = Timeline(self._table.name, list(self._labels), names, (~self._is_source).sum())
        self._given = np.zeros((len(series), len(self._quantities)), dtype=bool)
        self._spoilt: set[int] = set()
        entries.seek(0)
        for _ in range(blocks):
            (rows, labels, stored), values = np.load(entries), np.load(entries)
            np.logical_or.at(self._given, owners := place[stored], np.isfinite(values))
            filled = ~np.isnan(values[:, ~self._is_source])
            for turn, instants, joining in self._timeline.place(rows, labels, owners, filled):
                disk, new = self._disk(), values[turn]
                old = disk[instants[joining], owners[turn][joining]]
                for n in np.flatnonzero((np.isfinite(old + new[joining]) & (old != new[joining])).any(axis=1)):
                    cause = "another row of this instant gives another value."
                    self._rows.report(self._table.error(rows[turn][joining][n], self._positions[SOURCE_PU], cause))
                    old[n] = BAD
                new[joining] = np.fmax(old, new[joining])
                disk[instants, owners[turn]] = new
                self._spoilt.update(instants[np.isinf(new).any(axis=1)].tolist())
        if len(self._spoilt) == len(self._timeline.labels):  # then no column is to be called missing
            self._given[:, [it not in EXTRA_KINDS for it in self._quantities]] = True

    def _without_swapped_meters(self, series: list[tuple[int, str]]) -> list[tuple[int, str]]:
        """Meters of an item that never have a row at the same instant follow each other, and are one series."""
        shared, seen = self._shared(series), self._timeline.seen
        swapped = {item for item, own in shared.items() if np.count_nonzero(seen[:, own], axis=1).max() == 1}
        return [(item, "" if item in swapped else meter) for item, meter in series]

    @staticmethod
    def _shared(series: list[tuple[int, str]]) -> dict[int, list[int]]:
        """The series of each item that has several."""
        of_item: dict[int, list[int]] = {}
        for n, (item, _) in enumerate(series):
            of_item.setdefault(item, []).append(n)
        return {item: own for item, own in of_item.items() if len(own) > 1}

    def _tell_of_sums(self, series: list[tuple[int, str]], shared: dict[int, list[int]]) -> None:
        if shared:
            names = name_some([self._items[item][1] for item in shared], 4)
            note(f"{self._table.name}: the meters at each of {names} are added up.")
        for k, quantity in enumerate(self._quantities):
            lacking = [n for own in shared.values() if self._given[own, k].any() for n in own if not self._given[n, k]]
            if lacking:
                apart = quantity != "load_kvar" and self._given[lacking].any(axis=1).all()  # as a meter for solar alone
                names = name_some(list(dict.fromkeys(series[n][1] for n in lacking)), 4)
                (note if apart else warn)(
                    f"{self._table.name}: meter {names} has no {quantity}, and adds 0 to the sum."
                )

    def _named_items(self, block: Block) -> np.ndarray:
        """By row and kind, the item that has the row's name, or -1."""
        codes, names = pd.factorize(np.array([text(it) for it in block.cells[:, self._name_column]], dtype=object))
        found, first = np.full((len(names), len(self._kinds)), -1), 0
        for k, finder in enumerate(self._kinds):
            for code, known in enumerate(map(finder.find, names)):
                if known is not None:
                    found[code, k] = first + finder.index[known]
            first += len(finder.names)
        if (unknown := (found[codes] < 0).all(axis=1)).any():
            row = unknown.argmax()
            complaint = self._meant_kind(block, row).complaint(names[codes[row]])
            raise self._table.error(block.numbers[row], self._name_column, complaint)
        return found[codes]

    def _meant_kind(self, block: Block, row: int) -> NameFinder:
        """That of the row's first value."""
        cells = block.cells[row, [self._positions[name] for name in self._quantities]]
        return self._kinds[
            next((k for k, it in zip(self._kind_of, cells, strict=True) if text(it) not in ("", "0")), 0)
        ]

    def _mark_strays(self, block: Block, named: np.ndarray, values: np.ndarray) -> None:
        """Solar in a load's row, for one, would be lost."""
        stray = (named[:, self._kind_of] < 0) & (abs(values) > 0) & ~self._is_source
        for row, k in np.argwhere(stray & np.isfinite(values)):
            kind = self._kinds[self._kind_of[k]].kind
            cause = f"this is the row of {self._spell(named[row].max())}, and no {kind} has that name."
            self._rows.report(self._table.error(block.numbers[row], self._positions[self._quantities[k]], cause))
        values[stray.any(axis=1)] = BAD

    def _by_item(self, named: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, the item and the values of each entry. A name of several items stands for those with a value."""
        own = self._kind_of == np.arange(len(self._kinds))[:, None]
        alone = (named >= 0).sum(axis=1, keepdims=True) == 1
        rows, kinds = np.nonzero((named >= 0) & (alone | (~np.isnan(values) @ own.T)))
        return rows, named[rows, kinds], np.where(own[kinds] | self._is_source, values[rows], np.nan)

    def _spell(self, item: int | np.integer) -> str:
        kind, name = self._items[item]
        return f'{kind} "{name}"'

    def _disk(self) -> np.ndarray:
        """A fresh map each time, so that its pages leave memory with it."""
        return np.memmap(self._spool, float, "r+", shape=(len(self._timeline.labels), *self._given.shape))

    def instants(self) -> Iterator[Instants]:
        """Blocks with the values of `columns`, NaN where a row or a cell is missing."""
        size = max(_BLOCK_CELLS // self._given.size, 1)
        for start in range(0, len(self._order), size):
            rows = self._order[start : start + size]
            sound = (self._timeline.seen[rows] > 0) & np.array([[it not in self._spoilt] for it in rows.tolist()])
            values = np.where(sound[..., None], self._disk()[rows], np.nan)
            time, given = [self._timeline.labels[row] for row in rows], values[:, self._given]
            if self._sources:
                given = np.column_stack([given, self._source_pu(time, values[..., self._is_source.argmax()])])
            yield Instants(time, given)

    def _source_pu(self, time: list[str], by_series: np.ndarray) -> np.ndarray:
        low, high = np.fmin.reduce(by_series, axis=1), np.fmax.reduce(by_series, axis=1)
        for n in np.flatnonzero(low < high):
            cause = f"source_pu is both {low[n]:g} and {high[n]:g}. An instant has one value."
            self._rows.report(InputError(f"{self._table.name}, time {time[n]}: {cause}"))
        return np.where(low < high, np.nan, low)
