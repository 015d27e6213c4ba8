"""The columns of a feeder table: their defaults, and what they must satisfy."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sigp.errors import InputError, name_some, warn
from sigp.grid.capability import LIMIT_COLUMNS, Capability

MAX_BUSES = 50_000

REQUIRED_COLUMNS = ("bus", "parent", "kv", "r_ohm", "x_ohm", "load_kw", "load_kvar", "inverter_kva")
OVERRULING = {"v_min_pu": "v_min_overrules", "v_max_pu": "v_max_overrules", "max_export_kw": "max_export_overrules"}
OPTIONAL_COLUMNS = {
    "max_a": np.inf,
    "shunt_kw": 0.0,
    "shunt_kvar": 0.0,
    "ratio": 1.0,
    "v_pu": 1.0,
    "pv_kw": 0.0,
    "pv_kvar": 0.0,
    "x": np.nan,
    "y": np.nan,
    "v_error_pu": 0.0,
    "v_min_pu": 0.0,
    "v_max_pu": np.inf,
    "v_limited": 1.0,
    **LIMIT_COLUMNS,
    "fixed_kw": 0.0,
    "fixed_kvar": 0.0,
    "max_from_a": np.inf,
    "max_to_a": np.inf,
    "from_shunt_kw": 0.0,
    "from_shunt_kvar": 0.0,
    "to_shunt_kw": 0.0,
    "to_shunt_kvar": 0.0,
    "source_r_ohm": 0.0,
    "source_x_ohm": 0.0,
    "max_export_kw": np.inf,
    **dict.fromkeys(OVERRULING.values(), 0.0),
    "netted_kw": 0.0,
}
_POSITIVE = ("kv", "max_a", "max_from_a", "max_to_a", "ratio", "v_pu", "v_max_pu")
_NOT_NEGATIVE = ("r_ohm", "source_r_ohm", "inverter_kva", "pv_kw", "v_error_pu", "v_min_pu")
OF_INVERTER = ("pv_kw", "pv_kvar", *LIMIT_COLUMNS)
_OF_SUBSTATION = ("source_r_ohm", "source_x_ohm", "max_export_kw", "max_export_overrules")
_IDLE_AT_SUBSTATION = {
    **dict.fromkeys(("r_ohm", "x_ohm", "load_kw", "load_kvar", "fixed_kw", "fixed_kvar"), 0.0),
    **dict.fromkeys(("max_a", "max_from_a", "max_to_a"), np.inf),
    "ratio": 1.0,
}


def checked(columns: Mapping[str, Any], source: str) -> dict[str, Any]:
    """Every column, with the substation first."""
    if missing := [name for name in REQUIRED_COLUMNS if name not in columns]:
        raise InputError(f"a feeder table needs the missing column {name_some(missing)}.")
    bus, parent = [str(name) for name in columns["bus"]], [str(name) for name in columns["parent"]]
    if not 2 <= len(bus) <= MAX_BUSES:
        raise InputError(f"a feeder has 2 to {MAX_BUSES:,} buses, and this one has {len(bus):,}.")
    root = _check_tree(bus, parent)
    rows = [root, *range(root), *range(root + 1, len(bus))]
    bus, parent = [bus[n] for n in rows], [parent[n] for n in rows]

    numbers = {name: np.array(columns[name], dtype=float)[rows] for name in REQUIRED_COLUMNS[2:]}
    for name, default in OPTIONAL_COLUMNS.items():
        given = np.array(columns[name], dtype=float)[rows] if name in columns else np.full(len(bus), default)
        numbers[name] = np.where(np.isnan(given), default, given)
    numbers["v_pu"][1:] = 1.0
    _clear_substation(bus[0], numbers, source)
    for name, values in numbers.items():
        _check_range(name, values, bus)
        values.flags.writeable = False
    _check_placing(bus, numbers)
    return {"bus": tuple(bus), "parent": tuple(parent), **numbers}


def _check_placing(bus: Sequence[str], numbers: dict[str, np.ndarray]) -> None:
    """That the inverters' and the substation's columns are filled for them alone, and that limits leave room."""
    has_inverter = numbers["inverter_kva"] > 0
    if (stray := ((numbers["pv_kw"] != 0) | (numbers["pv_kvar"] != 0)) & ~has_inverter).any():
        raise InputError(f'bus "{bus[stray.argmax()]}" has pv_kw or pv_kvar but no inverter_kva.')
    for name in _OF_SUBSTATION:
        if (stray := np.flatnonzero(numbers[name][1:] != OPTIONAL_COLUMNS[name])).size:
            raise InputError(f'bus "{bus[stray[0] + 1]}", column "{name}": only the substation "{bus[0]}" has one.')
    if (crossed := numbers["v_min_pu"] >= numbers["v_max_pu"]).any():
        raise InputError(f'bus "{bus[int(crossed.argmax())]}": v_min_pu must be below v_max_pu.')
    names = [bus[n] for n in np.flatnonzero(has_inverter).tolist()]
    Capability.of(names, *(numbers[name][has_inverter] for name in ("inverter_kva", *LIMIT_COLUMNS)))


def _clear_substation(name: str, numbers: dict[str, np.ndarray], source: str) -> None:
    if numbers["inverter_kva"][0] > 0:
        raise InputError(f'the substation "{name}" has an inverter, which cannot act on the feeder.')
    for column, idle in _IDLE_AT_SUBSTATION.items():
        value = numbers[column][0]
        if value not in (idle, 0) and not np.isnan(value):
            warn(f'{source}: {column} = {value:g} at the substation "{name}" has no effect and is left out.')
        numbers[column][0] = idle


def _check_range(name: str, values: np.ndarray, bus: Sequence[str]) -> None:
    rules = [
        (
            name not in ("x", "y"),
            ~np.isfinite(values) & (values != OPTIONAL_COLUMNS.get(name)),
            "must be a finite number",
        ),
        (name in ("v_limited", *OVERRULING.values()), ~np.isin(values, (0, 1)), "must be 0 or 1"),
        (name in ("v_min_pu", "v_max_pu"), (values > 2) & (values < np.inf), "must be in per unit, and at most 2"),
        (name in _POSITIVE, values <= 0, "must be above 0"),
        (name in _NOT_NEGATIVE, values < 0, "must not be negative"),
    ]
    for applies, broken, rule in rules:
        if applies and broken.any():
            n = int(broken.argmax())
            raise InputError(f'bus "{bus[n]}", column "{name}": {values[n]:g} {rule}.')


def _check_tree(bus: Sequence[str], parent: Sequence[str]) -> int:
    """Check that the rows form one tree, and return the substation's row."""
    if "" in bus:
        raise InputError(f"entry {bus.index('') + 1} of the bus column has no name.")
    if repeated := [name for name, count in Counter(bus).items() if count > 1]:
        raise InputError(
            f"bus {name_some(repeated)} has more than one row: a duplicate, or a second line that closes a loop."
        )
    parent_of = dict(zip(bus, parent, strict=True))
    for name, above in parent_of.items():
        if above and above not in parent_of:
            raise InputError(f'bus "{name}" has the unknown parent "{above}", so it is on an island.')
    roots = [name for name, above in parent_of.items() if not above]
    if len(roots) > 1:
        raise InputError(
            f"the buses {name_some(roots)} have no parent. One substation feeds a feeder; the rest are islands."
        )
    fed = {""}
    for name in bus:
        path: dict[str, None] = {}
        while name not in fed:
            if name in path:
                loop = list(path)[list(path).index(name) :]
                raise InputError(f"the buses {name_some(loop)} form a loop that no substation feeds.")
            path[name] = None
            name = parent_of[name]
        fed.update(path)
    return parent.index("")
