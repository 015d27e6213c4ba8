"""The inverter table of a circuit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sigp.errors import InputError, name_some, naming, note, warn
from sigp.formats.circuits.connections import Connection, Places
from sigp.formats.tables.cells import text
from sigp.formats.tables.stamps import is_total
from sigp.formats.tables.table import Dialect, Table, TableSource, open_table
from sigp.grid.capability import LIMIT_COLUMNS, OVERSIZING, Capability
from sigp.grid.circuit import Circuit
from sigp.grid.devices import Device, PVSystem
from sigp.grid.elements import bus_of
from sigp.support.lazy import pd

BESIDE = "generators that go on producing beside the inverters given"
COUNTS_TWICE = (
    "If the inverters stand for them, that solar counts twice: read the script with --generators-as-inverters."
)

_MAX_ROWS = 10**6
_TEXTS = ("name", "bus", "load")
RATINGS = {"kva": 1.0, "mva": 1e3, "va": 1e-3, "inverter_kva": 1.0}


def with_inverters(circuit: Circuit, source: TableSource | Mapping[str, float], dialect: Dialect) -> Circuit:
    """The circuit with these inverters in place of its own. They have constant power.

    A table has `kva`, and in each row a `bus` or a `load`. A mapping gives ratings by bus or, where no bus has the
    name, by load. An inverter without a `name` is called as its bus is written, or "pv_<load>".
    """
    places = Places(circuit)
    rows = _as_frame(source, places) if isinstance(source, Mapping) else source
    recognized = {*_TEXTS, *RATINGS, *LIMIT_COLUMNS}.__contains__
    table = open_table(rows, dialect, recognized, "the columns name, bus and kva, or load and kva")
    if isinstance(source, Mapping):
        table.name = "the inverters"
    systems = tuple(_read_systems(table, places)) if not isinstance(source, Mapping) or source else ()
    if circuit.inverters:
        note(f"The circuit's own inverters {name_some(circuit.inverters, 4)} are replaced by those given.")
    return replace(circuit, pv_systems=systems, generators=_generators_beside(circuit.generators, systems))


def _generators_beside(generators: Sequence[Device], systems: Sequence[PVSystem]) -> tuple[Device, ...]:
    """Those that stay. A script's generator may be solar, and an inverter with its name and bus takes its place."""
    places = {(f"generator.{it.name}", bus_of(it.ports[0][0])) for it in systems}
    replaced = [it.name for it in generators if (it.name, bus_of(it.ports[0][0])) in places]
    kept = tuple(it for it in generators if it.name not in replaced)
    if replaced:
        note(f"The generators {name_some(replaced, 4)} are replaced by the inverters of their names.")
    if systems and (running := [it.name for it in kept if it.name.startswith("generator.") and it.kw > 0]):
        warn(f"The circuit has {BESIDE}: {name_some(running, 4)}. {COUNTS_TWICE}")
    return kept


def _as_frame(ratings: Mapping[str, float], places: Places) -> "pd.DataFrame":
    rows = [{"load" if places.is_load(text(it)) else "bus": text(it), "kva": kva} for it, kva in ratings.items()]
    return pd.DataFrame(rows, columns=["bus", "load", "kva"])


def _read_systems(table: Table, places: Places) -> list[PVSystem]:
    """Inverters without names or limits at one place add up, as on a feeder."""
    if not {"bus", "load"} & {name for name, _, _ in table.headings}:
        raise InputError(f'{table.name}: the column "bus" or "load" is missing.')
    systems: dict[str, PVSystem] = {}
    plain: set[str] = set()
    for row, (name, bus, load), kva, limits in inverter_rows(table, _TEXTS):
        with naming(f"{table.name}, row {row}"):
            connection, is_plain = _connect(places, name, bus, load), not (name or limits)
            if not kva:
                continue
            system = _system(name, connection, kva, limits)
            if (first := systems.get(system.name)) is None:
                plain.update([system.name] if is_plain else [])
            elif is_plain and system.name in plain and first.ports == system.ports:
                system = replace(first, kva=first.kva + system.kva, peak_kw=first.peak_kw + system.peak_kw)
            else:
                raise InputError(f'a second inverter "{system.name}". Give each its own name.')
        systems[system.name] = system
    return list(systems.values())


def inverter_rows(
    table: Table, texts: Sequence[str], required: Sequence[str] = ()
) -> Iterator[tuple[int, list[str], float, dict[str, float]]]:
    """Of a circuit's table or a feeder's: each row's number, its `texts`, its kVA, and the limits that it states."""
    unit = next((name for name, _, _ in table.headings if name in RATINGS), "kva")
    at = table.columns((*texts, unit, *LIMIT_COLUMNS), [*required, unit])
    stated, block = [name for name in LIMIT_COLUMNS if name in at], table.whole(_MAX_ROWS)
    sizes = table.read_numbers(block, [at[unit]], gaps=False)[:, 0] * RATINGS[unit]
    bounds = table.read_numbers(block, [at[name] for name in stated], gaps=True)
    for row, cells, kva, values in zip(block.numbers, block.cells, sizes.tolist(), bounds.tolist(), strict=True):
        if kva < 0:
            raise table.error(row, at[unit], f"the rating {kva:g} is negative.")
        limits = {it: value for it, value in zip(stated, values, strict=True) if not np.isnan(value)}
        yield row, [text(cells[at[it]]) if it in at else "" for it in texts], kva, limits


def _connect(places: Places, name: str, bus: str, load: str) -> Connection:
    if bus and load:
        raise InputError("it has both a bus and a load. Keep one of them.")
    if not bus and not load:
        raise InputError("it is a summary. Delete the row." if is_total(name) else "it needs a bus or a load.")
    return places.at_bus(bus) if bus else places.beside_load(load)


def _system(name: str, connection: Connection, kva: float, limits: dict[str, float]) -> PVSystem:
    if not name.isprintable():
        raise InputError(f"the name {name!r} has a line break or a hidden character, which a heading cannot hold.")
    name, limits = name.lower() or connection.name, LIMIT_COLUMNS | limits
    Capability.of([name], *np.array([kva, *limits.values()])[:, None])
    fields: dict[str, Any] = {"ports": connection.ports, "rated_volts": float(connection.rated_volts), **limits}
    return PVSystem(name=name, kva=kva, peak_kw=kva / OVERSIZING, **fields)
