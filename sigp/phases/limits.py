"""A circuit's limited quantities, as rows over the node voltages."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, vstack

from sigp.grid.circuit import Circuit
from sigp.grid.elements import bus_of
from sigp.grid.limits import Limits
from sigp.numerics.vectors import copy
from sigp.phases.flow.network import Reduced, Terms, as_terms
from sigp.phases.flow.sparse import Rows
from sigp.phases.flow.sweeps import add_terms
from sigp.phases.relays import Sensed
from sigp.solver.problem import FULL_CURRENT, Limited
from sigp.support.compiling import in_place
from sigp.support.structs import Struct

_STIFFEST = 1e6  # a larger weight would drown the network's own curvature in rounding error
_SAME = 11  # rows that agree to this many digits are one


class Gauges(Struct):
    """Voltages in per unit, and currents in proportion to their limits. A quantity is a row's squared magnitude.

    Attributes:
        rows: At this instant's settings. One more follows them: the export's change is the real part of its own.
        fixed: Their values without `terms`.
        terms: What settings add to them.
        of_device: For each port of each device, the row that is its voltage; -1 if there is none.
        per_row: The device's voltage over its rated one, per unit of that row.
    """

    rows: Rows
    fixed: np.ndarray
    terms: Terms
    of_device: np.ndarray
    per_row: np.ndarray

    @classmethod
    def of(cls, rows: csr_array) -> "Gauges":
        """Rows that no setting changes, and that no device is known by."""
        fixed = Rows.of(rows)
        return cls(fixed, fixed.value, as_terms({}), np.zeros(0, np.int64), np.zeros(0))


@in_place
def set_gauges(gauges: Gauges, theta: np.ndarray) -> None:
    """Take this instant's settings."""
    copy(gauges.fixed, gauges.rows.value)
    add_terms(gauges.terms, theta, gauges.rows.value)


class Posed(NamedTuple):
    """The rows, and their limits."""

    gauges: Gauges
    limited: Limited


def pose_limits(
    circuit: Circuit, reduced: Reduced, limits: Limits, full_current: float = FULL_CURRENT, bands: Sensed | None = None
) -> Posed:
    """Where voltages are the same by construction, as along a dead end, one row stands for them all.

    Any regulators' `bands` are the last of the voltages.
    """
    bands = bands or Sensed(csr_array(reduced.gauges[:0]), {}, np.zeros(0), np.zeros(0), ())
    (low, high), network = limits.band(circuit), reduced.network
    limited, rated = np.flatnonzero(circuit.voltages.limited), np.flatnonzero(np.isfinite(reduced.max_a))
    voltages, voltage_row = _distinct(reduced.gauges[limited])
    by_limit, count = diags_array(full_current**0.5 / reduced.max_a[rated]), voltages.shape[0]
    varying = {
        key: coo_array(vstack([bands.varying.get(key, 0 * bands.rows), by_limit @ it[rated]]))
        for key, it in reduced.varying.items()
    }
    export = csr_array(abs(network.source.matrix(len(network.norton))).sum(axis=0)[None])

    currents = csr_array(vstack([bands.rows, by_limit @ reduced.amperes[rated]]))
    whole, spread = csr_array(vstack([voltages, currents])), sum((abs(it) for it in varying.values()), abs(currents))
    pattern = csr_array(vstack([abs(voltages), spread, export])).sorted_indices()
    keys = pattern.tocoo().row.astype(np.int64) * whole.shape[1] + pattern.indices

    def places(matrix: coo_array, first_row: int) -> np.ndarray:
        return np.searchsorted(keys, (matrix.row.astype(np.int64) + first_row) * whole.shape[1] + matrix.col)

    whole.eliminate_zeros()
    fixed, row_of = np.zeros(len(keys), dtype=complex), np.full(len(low), -1)
    fixed[places(coo_array(whole), 0)], row_of[limited] = coo_array(whole).data, voltage_row
    terms = as_terms({key: (places(it, count), it.data) for key, it in varying.items()})
    gauges = Gauges(replace(Rows.of(pattern), value=fixed.copy()), fixed, terms, *_device_rows(circuit, row_of))

    tightest = np.zeros((2, count), dtype=int)
    for side, tightness in enumerate((-high, low)):
        tightest_last = np.argsort(tightness[limited], kind="stable")
        tightest[side, voltage_row[tightest_last]] = limited[tightest_last]
    kept = np.isin(circuit.voltages.bus, circuit.voltages.bus[np.diff(reduced.gauges.indptr) == 1])
    eager = np.arange(pattern.shape[0]) >= count
    eager[voltage_row[kept[limited]]] = True
    return Posed(
        gauges,
        Limited(
            low_pu=np.r_[low[tightest[1]], bands.low],
            high_pu=np.r_[high[tightest[0]], bands.high],
            voltage=np.c_[tightest, np.full((2, len(bands.low)), -1)],
            branch=reduced.branch[rated],
            max_a=reduced.max_a[rated],
            export_kw=limits.export_limit_kw(circuit),
            group=np.r_[np.insert(_groups(circuit, tightest[0], rated), count, -2 - np.arange(len(bands.low))), -1],
            eager=eager,
            stiffest=_STIFFEST,
            base_kva=network.base_kva,
        ),
    )


def _groups(circuit: Circuit, voltages: np.ndarray, conductors: np.ndarray) -> np.ndarray:
    """A number for each of these voltages and currents. It is the same along one phase, until a transformer."""
    zone = dict(zip(circuit.bus, circuit.drawing.zones([bus.kv for bus in circuit.buses]).tolist(), strict=True))
    ends = [node for it in (circuit.source, *circuit.elements) for node in it.nodes]
    nodes = [*(("voltage", circuit.gauges[n].node) for n in voltages), *(("current", ends[n]) for n in conductors)]
    number: dict[tuple[object, ...], int] = {}
    return np.array([number.setdefault((kind, zone.get(bus_of(it)), it[-1]), len(number)) for kind, it in nodes], int)


def _device_rows(circuit: Circuit, row_of: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def ends(one: str, other: str) -> frozenset[str]:
        return frozenset(node for node in (one, other) if not node.endswith(".0"))

    rows = {ends(*it[:2]): (row, it.base_volts) for it, row in zip(circuit.gauges, row_of, strict=True) if row >= 0}
    devices = (*circuit.loads, *circuit.pv_systems, *circuit.generators)
    found = [(*rows.get(ends(*port), (-1, 0.0)), it.rated_volts) for it in devices for port in it.ports]
    row, base_volts, rated_volts = np.array(found).reshape(-1, 3).T
    return row.astype(np.int64), base_volts / rated_volts


def _distinct(rows: csr_array) -> tuple[csr_array, np.ndarray]:
    """The rows without repeats, and each row's place among those."""
    rows = csr_array(rows.multiply(abs(rows) > 10.0**-_SAME)).sorted_indices()
    rounded, ends = rows.data.round(_SAME) + 0j, rows.indptr
    seen: dict[tuple[bytes, bytes], int] = {}
    keys = ((rows.indices[a:b].tobytes(), rounded[a:b].tobytes()) for a, b in pairwise(ends))
    place = np.array([seen.setdefault(key, len(seen)) for key in keys], dtype=int)
    first = np.unique(place, return_index=True)[1]
    order = np.argsort(np.diff(ends)[first], kind="stable")  # by length, so that the processor foresees each row's end
    return rows[first[order]], np.argsort(order)[place]
