"""Putting a table's limits in the place of a grid's own."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sigp.errors import InputError, naming, note
from sigp.formats.limits.table import CURRENTS, LIFTED, VOLTAGES, Ruling
from sigp.formats.names import NameFinder
from sigp.grid.capability import LIMIT_COLUMNS
from sigp.grid.circuit import Circuit
from sigp.grid.columns import OVERRULING
from sigp.grid.elements import Element, Outlet, bus_of, is_ground
from sigp.grid.feeder import Feeder
from sigp.grid.grid import Grid


def overrule(grid: Feeder | Circuit, rulings: Sequence[Ruling]) -> Feeder | Circuit:
    """The grid with these limits, which no OPF's band or cap on export tightens."""
    placed = _placed(grid, rulings)
    ruled = _on_feeder(grid, placed) if isinstance(grid, Feeder) else _on_circuit(grid, placed)
    lifted = sum(it.value == LIFTED[it.limit] for it in placed)
    note(f"{placed[0].table}: limits set ({len(placed) - lifted}) and lifted ({lifted}), overruling all others there.")
    return ruled


def _placed(grid: Grid, rulings: Iterable[Ruling]) -> list[Ruling]:
    """Under the grid's own names. The more particular come later: a node after its bus, a terminal after its branch."""
    owner = "circuit" if grid.has_phases else "feeder"
    voltages = NameFinder(
        [*dict.fromkeys((*grid.bus, *grid.voltages.names))], "bus or node" if grid.has_phases else "bus", owner
    )
    finders = {
        **dict.fromkeys(VOLTAGES, voltages),
        **dict.fromkeys(CURRENTS, NameFinder(grid.branches, "branch", owner)),
        **dict.fromkeys(LIMIT_COLUMNS, NameFinder(grid.inverters, "inverter", owner)),
        "max_export_kw": NameFinder([*dict.fromkeys((grid.bus[0], grid.branches[0]))], "substation", owner),
    }
    found: dict[tuple[str, str], Ruling] = {}
    for it in rulings:
        finder = finders[it.limit]
        # Messages call a feeder's branch 'the line into "7"', and decimal commas make a number of the node 34.1.
        spellings = it.place, it.place.removeprefix("the line into ").strip('"'), it.place.replace(",", ".")
        if (place := next(filter(None, map(finder.find, spellings)), None)) is None:
            raise it.error(finder.complaint(it.place) + _hint(grid, it))
        if it.limit in CURRENTS and place == grid.branches[0]:
            raise it.error(f'"{place}" is the source, which has no current limit. Name a branch that leaves it.')
        place = grid.bus[0] if it.limit == "max_export_kw" else place
        if (first := found.setdefault((place, it.limit), it._replace(place=place))).value != it.value:
            raise it.error(f'row {first.row} gives "{place}" another value. Keep one of them.')
    buses = set(grid.bus)
    return sorted(found.values(), key=lambda it: (it.limit in CURRENTS[1:], it.place not in buses))


def _hint(grid: Grid, ruling: Ruling) -> str:
    if ruling.limit == "max_export_kw":
        return f' The cap on export belongs to "{grid.bus[0]}".'
    if grid.has_phases and ruling.limit in CURRENTS:
        return f' A branch is named with its kind, as "{grid.branches[-1]}".'
    if not grid.has_phases and ruling.limit not in VOLTAGES:
        return " On a balanced feeder an inverter has the name of its bus, and a line that of the bus that it feeds."
    return ""


def _rerated(limits: np.ndarray, rated_a: float, amperes: float, unrated: Any) -> np.ndarray:
    """A branch's limits, in their old proportions, with `amperes` as its rating. If it had none, at `unrated`."""
    return limits / rated_a * amperes if rated_a < np.inf else np.where(unrated, amperes, np.inf)


def _on_feeder(feeder: Feeder, rulings: Sequence[Ruling]) -> Feeder:
    columns = {name: np.array(getattr(feeder, name)) for name in (*LIFTED, *OVERRULING.values(), "v_limited")}
    for it in rulings:
        n, values = feeder.index[it.place], {it.limit: it.value}
        if it.limit == "max_a":
            own = np.array([columns[name][n] for name in CURRENTS])
            values = dict(zip(CURRENTS, _rerated(own, feeder.rated_a[n], it.value, [True, False, False]), strict=True))
        elif it.limit in VOLTAGES and not (n and columns["v_limited"][n]):
            if it.value == LIFTED[it.limit]:
                continue
            if n == 0:
                raise it.error(f'"{it.place}" is the substation, whose voltage has no limit.')
            free = {name: LIFTED[name] for name in VOLTAGES} | {OVERRULING[name]: 1.0 for name in VOLTAGES}
            values = free | values | {"v_limited": 1.0}
        if it.limit in OVERRULING:
            values[OVERRULING[it.limit]] = 1.0
        for name, value in values.items():
            columns[name][n] = value
    ruled = Feeder.from_columns({**feeder.to_frame(), **columns}, rulings[0].table)
    return ruled.as_warned() if feeder.warned_of_imbalance else ruled


def _on_circuit(circuit: Circuit, rulings: Sequence[Ruling]) -> Circuit:
    outlets, elements = {it.name: it for it in circuit.outlets}, {it.name: it for it in circuit.elements}
    systems, outlets_at = {it.name: it for it in circuit.pv_systems}, _outlets_by_place(circuit.outlets)
    rated_a, export = dict(zip(circuit.branches, circuit.rated_a, strict=True)), dict[str, Any]()
    for it in rulings:
        change: dict[str, Any] = {it.limit: it.value}
        if it.limit in VOLTAGES:
            if not outlets_at[it.place] and it.value != LIFTED[it.limit]:
                beside = ", ".join(outlets_at[it.place.partition(".")[0]]) or "none"
                raise it.error(f'no limit applies to the voltage at "{it.place}". Those limited at its bus: {beside}.')
            outlets |= {name: outlets[name]._replace(**change) for name in outlets_at[it.place]}
        elif it.limit in CURRENTS:
            elements[it.place] = _with_current(circuit, elements[it.place], rated_a[it.place], it)
        elif it.limit in LIMIT_COLUMNS:
            systems[it.place] = replace(systems[it.place], **change)
        else:
            export = change | {"max_export_overrules": True}
    by_name: dict[str, Any] = {"outlets": outlets, "elements": elements, "pv_systems": systems}
    parts: dict[str, Any] = {name: tuple(it.values()) for name, it in by_name.items()}
    with naming(rulings[0].table):
        ruled = replace(circuit, **parts, **export)
        ruled.supply  # noqa: B018  (it checks each inverter's limits)
    if (crossed := ruled.voltages.low_pu >= ruled.voltages.high_pu).any():
        name = ruled.voltages.names[crossed.argmax()]
        raise InputError(f'{rulings[0].table}: at "{name}", v_min_pu must be below v_max_pu.')
    return ruled


def _outlets_by_place(outlets: Sequence[Outlet]) -> dict[str, list[str]]:
    """An outlet goes by its name and its bus's; one from a phase to the neutral also by that phase's."""
    found, phases = defaultdict(list), {it.node for it in outlets}
    for it in outlets:
        for place in {it.name, bus_of(it.node), it.name if it.reference in phases else it.node}:
            found[place].append(it.name)
    return found


def _with_current(circuit: Circuit, element: Element, rated_a: float, ruling: Ruling) -> Element:
    """An element that had no limit gets one on every conductor, but for those at a transformer's other voltages."""
    limits = np.full(len(element.nodes), np.inf) if element.max_a is None else element.max_a
    live = np.array([not is_ground(it) for it in element.nodes])
    if ruling.limit == "max_a":
        kv = np.array([circuit.buses[circuit.index[bus_of(it)]].kv if not is_ground(it) else 0 for it in element.nodes])
        limits = _rerated(limits, rated_a, ruling.value, kv == kv[live.argmax()])
    else:
        terminal = np.repeat(np.arange(len(element.terminals)), [len(it) for it in element.terminals])
        if not (chosen := live & (terminal == CURRENTS[1:].index(ruling.limit))).any():
            raise ruling.error(f'"{element.name}" has no such terminal. Give max_a.')
        limits = np.where(chosen, ruling.value, limits)
    return replace(element, max_a=limits if (limits < np.inf).any() else None)
