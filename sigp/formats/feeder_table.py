"""The feeder table and the inverter table."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from sigp.errors import InputError, name_some, note, warn
from sigp.formats.circuits.circuit_file import write_circuit_file
from sigp.formats.feeders.generators import Generator, combine
from sigp.formats.names import NameFinder
from sigp.formats.tables.cells import text
from sigp.formats.tables.table import Block, Dialect, Table, TableSource, open_table
from sigp.formats.tables.writing import write_results
from sigp.grid.capability import LIMIT_COLUMNS, Capability
from sigp.grid.circuit import Circuit
from sigp.grid.columns import MAX_BUSES, OPTIONAL_COLUMNS, REQUIRED_COLUMNS
from sigp.grid.feeder import Feeder
from sigp.grid.grid import Grid
from sigp.support.storage import PathLike

_KNOWN = (*REQUIRED_COLUMNS, *OPTIONAL_COLUMNS)
_RATINGS = {"kva": 1.0, "mva": 1e3, "va": 1e-3, "inverter_kva": 1.0}


def read_feeder_table(source: TableSource, dialect: Dialect) -> Feeder:
    """One row a bus. Cells of optional columns may be empty, and so may the substation's but for its kv."""
    table = open_table(source, dialect, _KNOWN.__contains__, f"the columns {', '.join(REQUIRED_COLUMNS)}")
    positions = table.columns(_KNOWN, REQUIRED_COLUMNS)
    block = _whole(table)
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
    table = open_table(source, dialect, {"bus", *_RATINGS, *LIMIT_COLUMNS}.__contains__, "the columns bus and kva")
    unit = next((name for name, _, _ in table.headings if name in _RATINGS), "kva")
    positions = table.columns(("bus", unit, *LIMIT_COLUMNS), ("bus", unit))
    block, finder = _whole(table), NameFinder(feeder.bus, "bus", "feeder")
    sizes = table.read_numbers(block, [positions[unit]], gaps=False)[:, 0] * _RATINGS[unit]
    bounds = np.tile(list(LIMIT_COLUMNS.values()), (len(sizes), 1))
    for name, column in zip(LIMIT_COLUMNS, bounds.T, strict=True):
        if name in positions:
            given = table.read_numbers(block, [positions[name]], gaps=True)[:, 0]
            np.copyto(column, given, where=~np.isnan(given))
    rows: dict[str, list[Generator]] = defaultdict(list)
    for n, (row, cell, kva) in enumerate(zip(block.numbers, block.cells[:, positions["bus"]], sizes, strict=True)):
        if (bus := finder.find(text(cell))) is None:
            raise table.error(row, positions["bus"], finder.complaint(text(cell)))
        if bus == feeder.bus[0]:
            raise table.error(row, positions["bus"], f'"{bus}" is the substation, where an inverter cannot act.')
        if kva < 0:
            raise table.error(row, positions[unit], f"the rating {kva:g} is negative.")
        if kva > 0:
            try:
                Capability.of([bus], sizes[n : n + 1], *bounds[n, :, None])
            except InputError as error:
                raise InputError(f"{table.name}, row {row}: {error}") from None
            rows[bus].append(Generator(f"row {row}", kva, 0j, *bounds[n]))
    joint = {bus: combine(it) for bus, it in rows.items()}
    limits = {bus: {name: float(getattr(it, name)) for name in LIMIT_COLUMNS} for bus, it in joint.items()}
    if shared := [bus for bus, it in rows.items() if len(it) > 1 and limits[bus] != LIMIT_COLUMNS]:
        note(
            f"{table.name}: the inverters at {name_some(shared, 4)} become one, whose setpoints they can share with "
            "each within its own limits. For a setpoint each, give each a bus of its own."
        )
    return {bus: float(it.kva) for bus, it in joint.items()}, limits


def _whole(table: Table) -> Block:
    table.block_rows = MAX_BUSES + 1
    block = next(table.blocks(), None)
    if block is None:
        raise InputError(f"{table.name}: there are no rows under the header.")
    if len(block.numbers) > MAX_BUSES:
        raise InputError(f"{table.name}: more rows than the limit of {MAX_BUSES:,} buses.")
    return block
