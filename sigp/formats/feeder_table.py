"""The feeder table and the inverter table."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from sigp.errors import InputError, name_some, naming, note, warn
from sigp.formats.circuits.circuit_file import write_circuit_file
from sigp.formats.circuits.inverters import RATINGS, inverter_rows
from sigp.formats.feeders.generators import Generator, combine
from sigp.formats.names import NameFinder
from sigp.formats.tables.cells import text
from sigp.formats.tables.table import Dialect, TableSource, open_table
from sigp.formats.tables.writing import write_results
from sigp.grid.capability import LIMIT_COLUMNS, Capability
from sigp.grid.circuit import Circuit
from sigp.grid.columns import MAX_BUSES, OPTIONAL_COLUMNS, REQUIRED_COLUMNS
from sigp.grid.feeder import Feeder
from sigp.grid.grid import Grid
from sigp.support.storage import PathLike

_KNOWN = (*REQUIRED_COLUMNS, *OPTIONAL_COLUMNS)


def read_feeder_table(source: TableSource, dialect: Dialect) -> Feeder:
    """One row a bus. Cells of optional columns may be empty, and so may the substation's but for its kv."""
    table = open_table(source, dialect, _KNOWN.__contains__, f"the columns {', '.join(REQUIRED_COLUMNS)}")
    positions = table.columns(_KNOWN, REQUIRED_COLUMNS)
    block = table.whole(MAX_BUSES)
    columns: dict[str, Any] = {name: [text(it) for it in block.cells[:, positions.pop(name)]] for name in _KNOWN[:2]}
    if "" in columns["bus"]:
        raise InputError(f"{table.name}, row {block.numbers[columns['bus'].index('')]}: the bus has no name.")
    values = table.read_numbers(block, list(positions.values()), gaps=True)
    table.read_numbers(block, [positions["kv"]], gaps=False, advice=" Every bus needs its voltage.")
    fed = np.array(columns["parent"]) != ""
    needed = [positions[name] for name in REQUIRED_COLUMNS[2:]]
    table.read_numbers(block.rows(fed), needed, gaps=False, advice=" Write 0 for none.")
    columns.update(zip(positions, values.T, strict=True))
    for name in REQUIRED_COLUMNS[3:]:
        columns[name] = np.nan_to_num(columns[name])
    return Feeder.from_columns(columns, table.name)


def write_feeder(feeder: Grid, path: PathLike) -> None:
    """Write a feeder's table as CSV, or a circuit as a .json file. `read_feeder` reads either back, with no option."""
    if isinstance(feeder, Circuit):
        write_circuit_file(feeder, path)
        return
    assert isinstance(feeder, Feeder)
    frame = feeder.to_frame()
    with write_results(path, list(frame), digits=15) as writer:
        writer.write(frame.iloc[:, 2:].to_numpy(), feeder.bus, feeder.parent)


def place_inverters(feeder: Feeder, source: TableSource | Mapping[str, float] | None, dialect: Dialect) -> Feeder:
    """The feeder with these inverters in place of its own, if any are given. Says which limits are kept or idle."""
    limits: dict[str, dict[str, float]] = {}
    if source is None:
        ratings = dict(zip(feeder.inverters, feeder.rating_kva, strict=True))
    elif isinstance(source, Mapping):
        ratings = {str(bus): kva for bus, kva in source.items()}
    else:
        ratings, limits = read_inverters(source, feeder, dialect)
    stated = np.any([getattr(feeder, name) != none for name, none in LIMIT_COLUMNS.items()], axis=0)
    limited = [feeder.bus[n] for n in np.flatnonzero(stated)]
    if idle := [bus for bus in limited if not ratings.get(bus) and not feeder.inverter_kva[feeder.index[bus]]]:
        warn(
            f"Bus {name_some(idle, 4)} has an inverter's limits ({', '.join(LIMIT_COLUMNS)}) but no inverter, "
            "so they have no effect. Give its inverter_kva."
        )
    if source is None:
        return feeder
    if replaced := [bus for bus in feeder.inverters if not ratings.get(bus)]:
        note(f"The feeder's own inverters at {name_some(replaced, 4)} are not among those given, and are left out.")
    if kept := [bus for bus in limited if ratings.get(bus)]:
        note(f"The inverters given at {name_some(kept, 4)} also keep the limits that the feeder states there.")
    placed = feeder.with_inverters(ratings, limits)
    return placed.as_warned() if feeder.warned_of_imbalance else placed


def read_inverters(
    source: TableSource, feeder: Feeder, dialect: Dialect
) -> tuple[dict[str, float], dict[str, dict[str, float]]]:
    """Ratings and limits by bus, from a table `bus,kva` with any of `LIMIT_COLUMNS`. Inverters at one bus add up."""
    table = open_table(source, dialect, {"bus", *RATINGS, *LIMIT_COLUMNS}.__contains__, "the columns bus and kva")
    finder, rows = NameFinder(feeder.bus, "bus", "feeder"), defaultdict[str, list[Generator]](list)
    for row, (name,), kva, stated in inverter_rows(table, ["bus"], ["bus"]):
        with naming(f"{table.name}, row {row}"):
            if (bus := finder.find(name)) is None:
                raise InputError(finder.complaint(name))
            if bus == feeder.bus[0]:
                raise InputError(f'"{bus}" is the substation, where an inverter cannot act.')
            if kva > 0:
                Capability.of([bus], *np.array([kva, *(bounds := (LIMIT_COLUMNS | stated).values())])[:, None])
                rows[bus].append(Generator(f"row {row}", kva, 0j, *bounds))
    joint = {bus: combine(it) for bus, it in rows.items()}
    limits = {bus: {name: float(getattr(it, name)) for name in LIMIT_COLUMNS} for bus, it in joint.items()}
    if shared := [bus for bus, it in rows.items() if len(it) > 1 and limits[bus] != LIMIT_COLUMNS]:
        note(
            f"{table.name}: the inverters at {name_some(shared, 4)} become one, whose setpoints they can share with "
            "each within its own limits. For a setpoint each, give each a bus of its own."
        )
    return {bus: float(it.kva) for bus, it in joint.items()}, limits
