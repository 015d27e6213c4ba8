"""Reading the table of limits, which needs no grid yet."""

from math import isnan
from typing import NamedTuple

import numpy as np

from sigp.errors import InputError, name_some
from sigp.formats.tables.cells import text
from sigp.formats.tables.table import Dialect, TableSource, open_table
from sigp.grid.capability import LIMIT_COLUMNS
from sigp.grid.columns import OPTIONAL_COLUMNS

VOLTAGES = ("v_min_pu", "v_max_pu")
CURRENTS = ("max_a", "max_from_a", "max_to_a")
LIFTED = {name: OPTIONAL_COLUMNS[name] for name in (*VOLTAGES, *CURRENTS, *LIMIT_COLUMNS, "max_export_kw")}

_RANGES = {
    "v_min_pu": (lambda it: 0 <= it < 2, "must be in per unit, from 0 to under 2"),
    "v_max_pu": (lambda it: 0 < it <= 2, "must be in per unit, above 0 and at most 2"),
    **dict.fromkeys(CURRENTS, (lambda it: it > 0, "must be above 0")),
    "p_max_kw": (lambda it: it >= 0, "must not be negative"),
    "min_pf": (lambda it: 0 <= it <= 1, "must be from 0 to 1"),
    "v_limited": (lambda it: it == 0, "must be 0 or empty. To limit a voltage, give v_min_pu and v_max_pu"),
}


class Ruling(NamedTuple):
    """One filled cell. A lifted limit has its value of `LIFTED`."""

    place: str
    limit: str
    value: float
    table: str
    row: int

    def error(self, cause: str) -> InputError:
        """An error that names the cell."""
        return InputError(f'{self.table}, row {self.row}, column "{self.limit}": {cause}')


def read_limits(source: TableSource, dialect: Dialect) -> list[Ruling]:
    """From a table with `place` and any of the feeder table's limits."""
    known = ("place", *LIFTED, "v_limited")
    table = open_table(source, dialect, known.__contains__, "the column place and limits such as v_max_pu or max_a")
    at = table.columns(known, ["place"])
    place_at = at.pop("place")
    if not at:
        raise InputError(f"{table.name}: no column is a limit. The limits are {name_some(known[1:], len(known))}.")
    rulings = []
    for block in table.blocks():
        is_none = np.vectorize(lambda cell: text(cell).casefold() in ("none", "inf", "-inf"))(block.cells)
        numbers = table.read_numbers(
            block._replace(cells=np.where(is_none, "", block.cells)), [*at.values()], gaps=True
        )
        for row, cells, lifted, values in zip(block.numbers, block.cells, is_none, numbers.tolist(), strict=True):
            for (limit, column), value in zip(at.items(), values, strict=True):
                if lifted[column]:
                    value = LIFTED.get(limit, 0.0)
                elif isnan(value):
                    if word := text(cells[column]):  # "n/a" or "-" may mean either
                        raise table.error(
                            row, column, f'"{word}" is unclear. Write none to lift the limit, or nothing.'
                        )
                    continue
                elif limit in _RANGES and not _RANGES[limit][0](value):
                    raise table.error(row, column, f"{value:g} {_RANGES[limit][1]}.")
                if not (place := text(cells[place_at])):
                    raise table.error(row, place_at, "the cell is empty.")
                meant = {name: LIFTED[name] for name in VOLTAGES} if limit == "v_limited" else {limit: value}
                rulings += [Ruling(place, name, it, table.name, row) for name, it in meant.items()]
    return rulings
