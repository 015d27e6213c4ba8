"""A network's tables: which rows count, what they are called, and their optional columns."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sigp.formats.tables.cells import text

BRANCH_ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "impedance": ("from_bus", "to_bus")}
CONVERTERS = ("dcline", "svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar")
NO_LIMIT_MW = 1e6  # pandapower writes 1e9 for none


def bus_names(net: Any, spelled: Callable[[Any], str] = text) -> dict[int, str]:
    """The buses' own names if every bus has a different one, and otherwise their indices."""
    names = [spelled(name) for name in net.bus.name]
    distinct = "" not in names and len(set(names)) == len(names)
    return dict(zip(net.bus.index, names if distinct else map(str, net.bus.index), strict=True))


def coordinates(net: Any, bus: int) -> tuple[float, float]:
    """x and y; NaN for a bus that is not drawn as a point."""
    place = net.bus.geo[bus] if "geo" in net.bus else None
    x, y = json.loads(place)["coordinates"][:2] if isinstance(place, str) and "Point" in place else (np.nan, np.nan)
    return x, y


def serving(net: Any, kind: str) -> pd.DataFrame:
    """The elements that are in service, and whose bus is."""
    table = net.get(kind, pd.DataFrame())
    if "bus" in table:
        table = table[net.bus.in_service[table.bus].to_numpy(bool)]
    return table[table.in_service.astype(bool)] if len(table) and "in_service" in table else table


def labels(kind: str, table: pd.DataFrame) -> list[str]:
    """For messages: "line 3 (Main Street)"."""
    names = map(text, table.get("name", [None] * len(table)))
    return [f"{kind} {index}" + (f" ({name})" if name else "") for index, name in zip(table.index, names, strict=True)]


def numbers(table: pd.DataFrame, column: str) -> pd.Series:
    """An optional column; NaN where it is empty or absent."""
    return table.reindex(columns=[column])[column].astype("Float64").astype(float)


def limit_kilo(table: pd.DataFrame, column: str) -> pd.Series:
    """A column such as `max_p_mw` or `min_q_mvar` in kW or kvar; infinite where it states no limit."""
    values = numbers(table, column)
    return 1e3 * values.where(values.abs() < NO_LIMIT_MW, np.inf if column.startswith("max") else -np.inf)


def are_ours(net: Any) -> pd.Series:
    """Which static generators we may set: the `controllable` ones, or all if none is.

    pandapower fills the column with False, so it tells nothing until some generator has True.
    """
    marked = numbers(net.sgen, "controllable") > 0
    return marked | (not marked.any())
