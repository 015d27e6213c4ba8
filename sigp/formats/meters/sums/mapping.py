"""The map from meters to a grid's loads and inverters."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import pandas as pd

from sigp.errors import InputError, name_some
from sigp.formats.meters.files.headings import find_role
from sigp.formats.meters.files.sheet import label
from sigp.formats.names import Naming
from sigp.formats.tables.table import Dialect, TableSource, open_table
from sigp.grid.circuit import Circuit
from sigp.grid.grid import Grid

MapSource: TypeAlias = "TableSource | Mapping[str, str]"

GENERATORS = ("generator", "battery")
_KINDS = {"": "load", "pv": "solar", **{it: it for it in ("load", "net", "solar", *GENERATORS)}}


class Site(NamedTuple):
    """Where a meter is.

    Attributes:
        kind: "load"; "solar"; "net", for a load less the solar that is metered at the same place; or one of GENERATORS.
        load: Its name in conditions, or the generator's; empty for a solar meter.
        inverter: The one at the same place; empty if there is none.
    """

    kind: str
    load: str
    inverter: str


def read_map(source: "MapSource | None", feeder: Grid, dialect: Dialect) -> dict[str, Site]:
    """Each meter's site. Without a map, meters have the names of their loads."""
    beside = _inverters_beside(feeder)
    if source is None:
        return {name: Site("load", name, beside.get(name, "")) for name in feeder.demand.names}
    naming = Naming(feeder)
    place = naming.headings[0]
    if isinstance(source, Mapping):
        source = pd.DataFrame(list(source.items()), columns=["meter", place])
    table = open_table(
        source, dialect, lambda it: it in (place, "kind") or find_role(it) == "meter", f"meter and {place}"
    )
    if not any(it[0] == "meter" for it in table.headings):
        table.headings = [
            ("meter", *it[1:]) if it[0] != "bus" and find_role(it[0]) == "meter" else it for it in table.headings
        ]
    columns = table.columns(("meter", place, "kind"), ("meter", place))
    inverters, loaded = naming.finders["pv_kw"], {*feeder.demand.names, *feeder.generation.names}
    sites: dict[str, Site] = {}
    for block in table.blocks():
        for row, cells in zip(block.numbers, block.cells, strict=True):
            meter, name, word = (label(cells[columns[it]]) if it in columns else "" for it in ("meter", place, "kind"))
            if not meter or not name:
                raise table.error(row, columns[place if meter else "meter"], "the cell is empty.")
            if not (kind := _KINDS.get(word.casefold())):
                raise table.error(row, columns["kind"], f'"{word[:60]}" is not load, solar, net, generator or battery.')
            loads = naming.finders["gen_kw" if kind in GENERATORS else "load_kw"]
            load, own = loads.find(name), inverters.find(name) if kind == "solar" else None
            if not load and not own:
                hint = f" Its inverters are {name_some(feeder.inverters, 4)}." * (kind == "solar")
                raise table.error(row, columns[place], loads.complaint(name) + hint)
            inverter = own if own in feeder.inverters else beside.get(load or "", "")
            if kind in ("solar", "net") and not inverter:
                cause = f'"{name}" has no inverter of its own for this {kind} meter. Give it one with --inverters.'
                raise table.error(row, columns[place], cause)
            if kind != "solar" and load not in loaded:
                raise table.error(row, columns[place], f'"{name}" is the substation, where load has no effect.')
            site = Site(kind, "" if kind == "solar" else load or "", "" if kind in GENERATORS else inverter)
            if sites.setdefault(meter, site) != site:
                raise table.error(row, columns["meter"], f'"{meter}" is given twice, in different ways.')
    if not sites:
        raise InputError(f"{table.name}: there are no rows under the header.")
    return sites


def _inverters_beside(feeder: Grid) -> dict[str, str]:
    """By load: the inverter at its bus; on a circuit, `pv_<load>` or the only one on the same conductors."""
    if not isinstance(feeder, Circuit):
        return {name: name for name in feeder.inverters}
    by_ports = defaultdict(list)
    for inverter in feeder.pv_systems:
        by_ports[frozenset(map(frozenset, inverter.ports))].append(inverter.name)
    beside = {}
    for load in feeder.loads:
        there = by_ports[frozenset(map(frozenset, load.ports))]
        if f"pv_{load.name}" in there or len(there) == 1:
            beside[load.name] = there[0] if len(there) == 1 else f"pv_{load.name}"
    return beside
