"""MATPOWER cases, as .m or .mat files."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from sigp.errors import InputError, name_some
from sigp.formats.feeders.generators import Generator, excess_kva
from sigp.formats.feeders.graph import Branch, Bus, Graph
from sigp.formats.feeders.matlab import BRANCH, BUS, BUS_TYPES, GEN, read_fields
from sigp.formats.tables.cells import text
from sigp.formats.tables.decoding import read_text
from sigp.grid.capability import OVERSIZING

Row = dict[str, float]

_ASSUMED_KV = 1.0
_NO_LIMIT_MVA = 9900  # cases write this or more for none; a branch may also have 0
_NO_LIMIT_PU, _ASSUMED_HIGHEST_PU = 2.0, 1.1
_EXTENSIONS = ("gencost", "A", "N", "H", "Cw", "zl", "zu", "if", "reserves", "softlims", "bus3p", "line3p", "load3p")
_NEEDED = {"bus": (BUS, "BASE_KV"), "branch": (BRANCH, "BR_STATUS"), "gen": (GEN, "PMAX")}


def read_case(path: Path) -> Graph:
    """A case of format version 2. Buses are named by their numbers."""
    fields = _read_mat(path) if path.suffix.lower() == ".mat" else read_fields(str(path), read_text(path))
    if missing := [
        name for name in ("baseMVA", *_NEEDED) if not isinstance(fields.get(name), np.ndarray | float | int)
    ]:
        raise InputError(f"{path}: not a MATPOWER case: it does not set {name_some(missing)}.")
    if np.size(fields.get("dcline", [])):
        raise InputError(f"{path}: it has DC lines, which sigp cannot model.")
    base_mva = np.ravel(fields["baseMVA"])
    if base_mva.size != 1 or not 0 < base_mva[0] < np.inf:
        raise InputError(f"{path}: baseMVA must be one number above 0.")
    graph = Graph(str(path))
    buses, branches, generators = (_rows(path, name, fields[name]) for name in _NEEDED)
    types = {text(row["BUS_I"]): row["BUS_TYPE"] for row in buses}
    if len(types) < len(buses):
        raise InputError(f"{path}: two rows of the bus table have the same number.")
    ends = {text(row[it]) for row in (*branches, *generators) for it in ("F_BUS", "T_BUS", "GEN_BUS") if it in row}
    if unknown := sorted(ends - types.keys()):
        raise InputError(f"{path}: a branch or generator is at the unknown bus {name_some(unknown)}.")
    for row in buses:
        _add_bus(graph, row)
    for number, row in enumerate(generators, 1):
        _add_generator(graph, number, row, types[text(row["GEN_BUS"])])
    for number, row in enumerate(branches, 1):
        _add_branch(graph, number, row, 1e3 * float(base_mva[0]))
    extensions = {name.split(".")[0] for name, value in fields.items() if np.size(value)}
    graph.record("costs and extensions of the OPF, left out", *(it for it in _EXTENSIONS if it in extensions))
    return graph


def _read_mat(path: Path) -> dict[str, Any]:
    try:
        variables = loadmat(path, simplify_cells=True)
    except Exception as error:  # it raises whatever its parser does
        raise InputError(f"{path}: cannot be read as a MAT file of version 7 or earlier ({error}).") from error
    cases = [it for it in (variables, *variables.values()) if isinstance(it, dict) and "branch" in it]
    if len(cases) > 1:
        raise InputError(f"{path}: it holds {len(cases)} cases. Save one to a file of its own.")
    return cases[0] if cases else {}


def _rows(path: Path, name: str, table: Any) -> list[Row]:
    columns, last = _NEEDED[name]
    table = np.atleast_2d(table)
    if table.dtype.kind not in "fiu" or table.shape[1] < columns[last]:
        raise InputError(f"{path}: the {name} table needs numbers in {columns[last]} columns or more.")
    if (gaps := np.isnan(table[:, : columns[last]])).any():
        row, column = np.argwhere(gaps)[0]
        raise InputError(f"{path}: the {name} table has NaN in row {row + 1}, column {list(columns)[column]}.")
    return [dict(zip(columns, row, strict=False)) for row in table.astype(float).tolist()]


def _add_bus(graph: Graph, row: Row) -> None:
    name = text(row["BUS_I"])
    if row["BUS_TYPE"] == BUS_TYPES["NONE"]:
        graph.record("isolated buses, left out", name)
        return
    if not row["BASE_KV"]:
        graph.record(
            f"buses without a base voltage, given {_ASSUMED_KV:g} kV, which leaves per-unit results as they are", name
        )
    load, shunt = complex(row["PD"], row["QD"]), complex(row["GS"], -row["BS"])
    bus = graph.buses[name] = Bus(row["BASE_KV"] or _ASSUMED_KV, 1e3 * load, 1e3 * shunt)
    low, high = row.get("VMIN", 0.0), row.get("VMAX", 0.0)
    bus.v_min_pu, bus.v_max_pu = low if low > 0 else 0.0, high if 0 < high < _NO_LIMIT_PU else np.inf


def _add_branch(graph: Graph, number: int, row: Row, base_kva: float) -> None:
    start, end = text(row["F_BUS"]), text(row["T_BUS"])
    closed = row["BR_STATUS"] > 0 and start in graph.buses and end in graph.buses
    z, charging = complex(row["BR_R"], row["BR_X"]) / base_kva, 0.5j * row["BR_B"] * base_kva
    name = f"branch {number} ({start}-{end})"
    branch = Branch(name, start, end, z, 1 / (row["TAP"] or 1), shift_degrees=row["SHIFT"])
    if closed and 0 < row["RATE_A"] < _NO_LIMIT_MVA:
        max_from, max_to = (1e3 * row["RATE_A"] / _highest_pu(graph, bus) for bus in (start, end))
        branch = branch._replace(max_from_kva=max_from, max_to_kva=max_to)
        graph.record("ratings in MVA, taken as the currents that reach them at each end's VMAX", name)
    graph.add_line(branch, charging, charging, (closed, closed))
    low, high = row.get("ANGMIN", 0.0), row.get("ANGMAX", 0.0)
    remarks = {
        "phase shifts, which move no power in a radial network, left out": row["SHIFT"],
        "short-term and emergency ratings, left out": any(
            0 < row[it] < _NO_LIMIT_MVA and row[it] != row["RATE_A"] for it in ("RATE_B", "RATE_C")
        ),
        "limits on the angle difference, not enforced": (low or high) and (low > -360 or high < 360),
    }
    for what, applies in remarks.items():
        if closed and applies:
            graph.record(what, name)


def _highest_pu(graph: Graph, name: str) -> float:
    """RATE_A limits the apparent power at each end. A current limit keeps it up to this voltage."""
    if name in graph.sources:
        return graph.sources[name]
    bus = graph.buses[name]
    if bus.v_max_pu in (np.inf, bus.v_min_pu):  # equal limits are not enforced
        graph.record(f"buses without VMAX, whose branches keep their ratings up to {_ASSUMED_HIGHEST_PU} pu", name)
        return _ASSUMED_HIGHEST_PU
    return bus.v_max_pu


def _add_generator(graph: Graph, number: int, row: Row, bus_type: float) -> None:
    name, power = text(row["GEN_BUS"]), 1e3 * complex(row["PG"], row["QG"])
    p_min, p_max, q_min, q_max = (_limit_kilo(row, it) for it in ("PMIN", "PMAX", "QMIN", "QMAX"))
    if row["GEN_STATUS"] <= 0 or name not in graph.buses:
        graph.record("generators out of service, left out, at buses", name)
    elif bus_type == BUS_TYPES["REF"]:
        if graph.sources.setdefault(name, row["VG"]) != row["VG"]:
            graph.record("substations whose generators differ in VG, held at the first one's", name)
        graph.max_export_kw[name] = graph.max_export_kw.get(name, 0.0) - p_min
        if np.isfinite([p_max, q_min, q_max]).any():
            graph.record("limits on the import and on its reactive power, not enforced, at buses", name)
    elif bus_type == BUS_TYPES["PV"]:
        graph.regulating.append(name)
    elif power.real < 0 or p_max < 0 or not (power or 0 < p_max < np.inf):
        graph.buses[name].load -= power
        graph.record("generators that draw power or have no size, taken as part of the load, at buses", name)
    elif p_min == p_max and q_min == q_max:
        graph.buses[name].fixed += complex(p_max, q_max)
        graph.record("generators whose limits allow one output only, kept at that, at buses", name)
    else:
        kva = OVERSIZING * max(abs(power), p_max if p_max < np.inf else 0.0)
        generator = Generator(f"generator {number}", kva, power, p_max, q_min, q_max)
        graph.buses[name].generators.append(generator)
        graph.record(f"generators taken as inverters of {OVERSIZING} times their largest power, at buses", name)
        remarks = {
            "PMIN above 0, not enforced": p_min > 0,
            "capability curves, not enforced": row.get("PC1", 0.0) != row.get("PC2", 0.0),
            "generators now past their limits, which setpoints will stay within": excess_kva(generator, power) > 0,
        }
        for what in filter(remarks.get, remarks):
            graph.record(f"{what}, at buses", name)


def _limit_kilo(row: Row, column: str) -> float:
    """In kW or kvar; infinite where the case states none."""
    value = row.get(column, np.nan)
    return 1e3 * value if abs(value) < _NO_LIMIT_MVA else np.inf if column.endswith("MAX") else -np.inf
