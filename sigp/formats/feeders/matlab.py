"""The little of MATLAB that MATPOWER's case files use, read as data. Nothing is run.

Statements assign numbers, text and matrices, or arithmetic on them, to variables, to fields of the case, or to
rows and columns of its tables. Any other statement is refused.
"""

import operator
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from sigp.errors import InputError


def _numbered(names: str) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), 1)}


BUS = _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN")
BRANCH = _numbered(
    "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX PF QF PT QT MU_SF MU_ST"
)
GEN = _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX")
BUS_TYPES = _numbered("PQ PV REF NONE")
# What each of MATPOWER's index functions returns, in order.
_INDICES = {
    "idx_bus": [*BUS_TYPES.values(), *BUS.values()],
    "idx_brch": [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    "idx_gen": [*range(1, 11), *range(22, 26), *range(11, 22)],
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos, "abs": np.abs}
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, "^": operator.pow}
_MAX_CELLS = 10**7

_STRING = r"(?<![\w)\]}.'])'(?:[^'\n]|'')*'|\"[^\"\n]*\""
_COMMENT = r"(?ms:^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$)|%.*|\.\.\..*\n?"
_PIECES = re.compile(rf"{_COMMENT}|{_STRING}|[\[\](){{}};,\n]|(?:[^%'\"\[\](){{}};,\n.]|\.(?!\.\.))+|.")
_TOKENS = re.compile(
    rf"(\s*)({_STRING}|(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][+-]?\d+)?|[A-Za-z_][\w.]*(?<!\.)|\.[*/^]|\S)"
)


def read_fields(source: str, text: str) -> dict[str, Any]:
    """The fields of the case that a file defines."""
    variables: dict[str, Any] = {}
    case = "mpc"
    for line, statement in _statements(text):
        try:
            if header := re.fullmatch(r"function\s+\[?\s*(\w+)\s*\]?\s*=\s*\w+\s*(\(\s*\))?", statement):
                case = header[1]
            elif statement == "return":
                break
            elif statement not in ("end", "endfunction"):
                with np.errstate(all="ignore"):
                    _assign(statement, variables)
        except (ValueError, IndexError, TypeError, RecursionError) as error:
            shown = " ".join(statement.split())[:80]
            raise InputError(
                f"{source}, line {line}: cannot understand `{shown}` ({error}). sigp runs no code."
            ) from None
    return {name.removeprefix(f"{case}."): it for name, it in variables.items() if name.startswith(f"{case}.")}


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement with its first line, without comments. Inside brackets, a line's end is a semicolon."""
    depth, line, start, parts = 0, 1, 1, list[str]()
    for piece in _PIECES.findall(re.sub(r"\r\n?", "\n", text) + "\n"):
        depth += (piece in "[({") - (piece in "])}")
        if depth <= 0 and piece in ";,\n":
            if statement := "".join(parts).strip():
                yield start, statement
            parts, start = [], line + (piece == "\n")
        elif not piece.lstrip().startswith("%"):
            parts.append(" " if piece.startswith("...") else ";" if piece == "\n" else piece)
        line += piece.count("\n")
    if parts:
        yield start, "".join(parts).strip()


def _assign(statement: str, variables: dict[str, Any]) -> None:
    target, _, source = (part.strip() for part in statement.partition("="))
    if statement == "define_constants":
        variables.update({name: _matrix(it) for name, it in (BUS_TYPES | BUS | BRANCH | GEN).items()})
    elif source in _INDICES and re.fullmatch(r"\[[\w\s,~]*\]", target):
        variables.update(zip(re.findall(r"[\w~]+", target), map(_matrix, _INDICES[source]), strict=False))
    elif source and re.fullmatch(r"[A-Za-z][\w.]*", target):
        variables[target] = _value(source, variables)
    elif source and (indexed := re.fullmatch(r"([A-Za-z][\w.]*)\s*(\(.*\))", target, re.DOTALL)):
        parser = _Parser(indexed[2], variables)
        table, value = parser.variable(indexed[1]).copy(), _value(source, variables)
        place = parser.subscripts(table)
        if parser.peek() or (np.size(value) != 1 and table[place].shape != np.shape(value)):
            raise ValueError("the two sides have different shapes")
        table[place], variables[indexed[1]] = value, table
    else:
        raise ValueError("it is not an assignment")


def _value(source: str, variables: dict[str, Any]) -> Any:
    if re.fullmatch(_STRING, source):
        return source[1:-1]
    if re.fullmatch(r"\{[\s;,]*\}", re.sub(_STRING, "", source)):
        return [it[1:-1].replace("''", "'") for it in re.findall(_STRING, source)]
    if re.fullmatch(r"\[[-+\d\s.,;eE]*\]", source):  # the fast way, for a table of plain numbers
        try:
            return _matrix([row.replace(",", " ").split() for row in source[1:-1].split(";") if row.strip()])
        except ValueError:
            pass
    parser = _Parser(source, variables)
    value = parser.sum()
    if parser.peek():
        raise ValueError(f"`{parser.peek()}` is unexpected")
    return value


def _matrix(value: Any) -> np.ndarray:
    return np.atleast_2d(np.array(value, dtype=float))


class _Parser:
    """Arithmetic by recursive descent. Every value is a matrix."""

    def __init__(self, source: str, variables: dict[str, Any]) -> None:
        self._tokens, self._variables = [("", ""), ("", ""), *_TOKENS.findall(source)[::-1]], variables

    def peek(self) -> str:
        return self._tokens[-1][1]

    def _take(self, expected: str | None = None) -> str:
        if not self.peek() or expected not in (None, self.peek()):
            raise ValueError(f"`{expected or 'more'}` was expected")
        return self._tokens.pop()[1]

    def variable(self, name: str) -> np.ndarray:
        value = self._variables.get(name, _CONSTANTS.get(name))
        if value is None or isinstance(value, str | list):
            raise ValueError(f"`{name}` is not a known number or matrix")
        return _matrix(value)

    def sum(self, in_brackets: bool = False) -> np.ndarray:
        value = self._product(in_brackets)
        # In brackets, `1 -2` is two entries, while `1 - 2` and `1-2` are one.
        while self.peek() in ("+", "-") and not (in_brackets and self._tokens[-1][0] and not self._tokens[-2][0]):
            value = _apply(self._take(), value, self._product(in_brackets))
        return value

    def _product(self, in_brackets: bool) -> np.ndarray:
        value = self._signed(in_brackets)
        while self.peek() in ("*", "/", ".*", "./"):
            value = _apply(self._take(), value, self._signed(in_brackets))
        return value

    def _signed(self, in_brackets: bool) -> np.ndarray:
        if self.peek() in ("+", "-"):
            return (-1 if self._take() == "-" else 1) * self._signed(in_brackets)
        value = self._atom(in_brackets)
        while self.peek() in ("^", ".^"):
            symbol, sign = self._take(), -1 if self.peek() == "-" and self._take() else 1
            value = _apply(symbol, value, sign * self._atom(in_brackets))
        return value

    def _atom(self, in_brackets: bool) -> np.ndarray:
        token = self._take()
        if token == "(":
            value, _ = self.sum(), self._take(")")
            return value
        if token == "[":
            return self._table()
        if token[0].isdigit() or token[0] == ".":
            return _matrix(token)
        called = self.peek() == "(" and not (in_brackets and self._tokens[-1][0])
        if called and token in _FUNCTIONS and token not in self._variables:
            return _FUNCTIONS[token](self._atom(False))
        value = self.variable(token)
        return value[self.subscripts(value)] if called else value

    def _table(self) -> np.ndarray:
        rows: list[list[np.ndarray]] = [[]]
        cells = 0
        while self.peek() != "]":
            if self.peek() not in (",", ";"):
                rows[-1].append(self.sum(in_brackets=True))
                if (cells := cells + rows[-1][-1].size) > _MAX_CELLS:
                    raise ValueError("the matrix is too large")
            elif self._take() == ";":
                rows.append([])
        self._take("]")
        return np.vstack([np.hstack(row) for row in rows if row] or [_matrix([])])

    def subscripts(self, table: np.ndarray) -> tuple[np.ndarray, ...]:
        """Read `(rows, columns)`."""
        axes = []
        for size, opening in zip(table.shape, "(,", strict=True):
            self._take(opening)
            numbers = np.arange(1, size + 1) if self.peek() == ":" and self._take() else self.sum().ravel()
            if len(numbers) > size or not np.isin(numbers, np.arange(1, size + 1)).all():
                raise ValueError("an index is outside the table")
            axes.append(numbers.astype(int) - 1)
        self._take(")")
        return np.ix_(*axes)


def _apply(symbol: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Entry by entry. A true product, quotient or power of matrices is refused."""
    one, other = left.size == 1, right.size == 1
    if not {"*": one or other, "/": other, "^": one and other}.get(symbol, one or other or left.shape == right.shape):
        raise ValueError(f"`{symbol}` between these matrices is not supported")
    return _OPERATORS[symbol[-1]](left, right)
