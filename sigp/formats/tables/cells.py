"""What the cells of a table mean: numbers in either convention, names, and headings with units."""

import datetime as dt
import math
import re
import unicodedata
from typing import Any

import numpy as np

from sigp.errors import InputError, warn

_GAPS = {"", "-", "--", "?", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "nat", "<na>", "null", "none"}
_FORMULA = re.compile(r"'*[=+\-@\t\r\n]")
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{mark}'\u2019\s][0-9]{{3}})+(?![0-9])") for mark in ".,"}
_OTHER = {".": ",", ",": "."}
_POWER = re.compile(r"(.+)_([km]?)(w|var|va)")


def text(cell: Any) -> str:
    """A cell as a name or a label. A spreadsheet's 7.0 is "7", and `as_text`'s guard is taken off."""
    if isinstance(cell, str):
        cell = cell.strip()
        if not cell.isascii():  # what looks the same is the same
            cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ")
        return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
    if is_empty(cell):
        return ""
    if isinstance(cell, dt.datetime):
        rounded = cell + dt.timedelta(microseconds=500)  # spreadsheets keep times as fractions of a day
        finest = "milliseconds" if rounded.microsecond >= 1000 else "seconds" if rounded.second else "minutes"
        return rounded.isoformat(" ", finest)
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def as_text(name: str) -> str:
    """A name as a CSV cell that no spreadsheet runs as a formula."""
    return f"'{name}" if _FORMULA.match(name) and not _PLAIN.fullmatch(name) else name


def is_empty(cell: Any) -> bool:
    """Whether a cell holds nothing at all."""
    return not cell.strip() if isinstance(cell, str) else cell is None or str(cell) in ("nan", "NaT", "<NA>")


def heading(cell: Any) -> tuple[str, str, float]:
    """A heading's quantity in sigp's spelling, the bus after its colon, and the factor to sigp's unit.

    "Load (MW): 47" gives ("load_kw", "47", 1000).
    """
    quantity, _, bus = text(cell).lstrip("\ufeff#").partition(":")
    quantity = re.sub(r"[\s\-_()\[\]/]+", "_", quantity.casefold()).strip("_")
    if power := _POWER.fullmatch(quantity):
        return f"{power[1]}_k{power[3]}", bus.strip(), {"": 1e-3, "k": 1.0, "m": 1e3}[power[2]]
    return quantity, bus.strip(), 1.0


class Numbers:
    """Reads one file's numbers, and learns from them whether its decimal mark is a point or a comma.

    Args:
        name: The file's, for messages.
        decimal: The mark, if the user gave it.
        point_is_usual: Whether "1.234" may be read with a point where nothing else tells.
    """

    def __init__(self, name: str, decimal: str | None, *, point_is_usual: bool = True) -> None:
        self._name, self._decimal, self._point_is_usual = name, decimal, point_is_usual
        self._warned = decimal is not None

    def read(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers, NaN where there are none; and where a cell is neither a number nor a gap."""
        self._decimal = self._decimal or self._find_decimal(cells)
        values = self._read_plain(cells)
        if values is None:
            values = np.array([self._read_cell(cell) for cell in cells.flat]).reshape(cells.shape)
        garbled = np.isinf(values)
        values[garbled] = np.nan
        return values, garbled

    def _read_plain(self, cells: np.ndarray) -> np.ndarray | None:
        """The fast way, for a block that holds nothing but plain numbers."""
        try:
            try:
                joined = "\n".join(cells.flat)
            except TypeError:
                return cells.astype(float) if set(map(type, cells.flat)) <= {int, float} else None
            if "_" in joined or _OTHER[self._decimal or "."] in joined:
                return None
            return np.array(joined.replace(",", ".").split("\n"), dtype=float).reshape(cells.shape)
        except (ValueError, OverflowError):
            return None

    def _read_cell(self, cell: Any) -> float:
        """NaN for a gap, and infinity for what is not a number."""
        if isinstance(cell, int | float | np.number) and not isinstance(cell, bool):
            return float(cell)
        word, decimal = text(cell).replace("\u2212", "-"), self._decimal or "."
        if word.casefold() in _GAPS:
            return math.nan
        if grouped := _GROUPED[_OTHER[decimal]].match(word):
            plain = re.sub(r"[^0-9+-]", "", grouped[0]) + word[grouped.end() :]
            if not self._warned and _is_ambiguous(word):
                self._warned = True
                warn(f'{self._name}: "{word}" is read as {plain}, since the decimal mark elsewhere is "{decimal}".')
            word = plain
        if _OTHER[decimal] in word or not _PLAIN.fullmatch(word := word.replace(",", ".")):
            return math.inf
        return float(word)

    def _find_decimal(self, cells: np.ndarray) -> str | None:
        votes, unclear = dict.fromkeys(".,", 0), {}
        for cell in cells.flat:
            if isinstance(cell, str) and (marks := re.findall(r"[.,](?=[0-9])", cell)):
                if _is_ambiguous(cell.strip()):
                    unclear[marks[0]] = cell.strip()
                else:
                    votes[marks[-1] if marks.count(marks[-1]) == 1 else _OTHER[marks[-1]]] += 1
                    if max(votes.values()) > 20:
                        break
        if any(votes.values()):
            return max(votes, key=votes.__getitem__)
        if unclear and not (self._point_is_usual and "," not in unclear):
            example = unclear.get(",") or unclear["."]
            raise InputError(
                f'{self._name}: "{example}" is ambiguous: its mark may set off decimals or thousands. '
                'Pass --decimal "," or --decimal ".".'
            )
        return "." if unclear else None


def _is_ambiguous(word: str) -> bool:
    return re.fullmatch(r"[+\-\u2212]?[1-9][0-9]{0,2}[.,][0-9]{3}", word) is not None
