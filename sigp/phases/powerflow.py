"""A circuit's power flow, in the user's units."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array, vstack

from sigp.grid.circuit import Circuit
from sigp.grid.elements import on_phases
from sigp.grid.results import PowerFlow
from sigp.phases.flow.conversion import per_unit
from sigp.phases.flow.network import Reduced, Terms, as_terms
from sigp.phases.flow.sparse import Rows, row_times
from sigp.phases.flow.sweeps import empty_flow, solve_many, squared
from sigp.support.compiling import in_place
from sigp.support.structs import Struct

_BLOCK_CELLS = 2 * 10**5  # voltages at a time

Solve = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], None]


class Conductors(Struct):
    """Some of a circuit's conductors, as rows over the reduced network's voltages.

    Attributes:
        kv: Their voltages to ground.
        amperes: Their currents, and then a row for each of `varying`.
        varying: Which conductor's current gains that row, times a power of a setting.
    """

    kv: Rows
    amperes: Rows
    varying: Terms

    @classmethod
    def of(cls, reduced: Reduced, picked: np.ndarray) -> "Conductors":
        varying = {key: csr_array(it[picked]) for key, it in reduced.varying.items()}
        used = {key: np.flatnonzero(np.diff(it.indptr)) for key, it in varying.items()}
        amperes = vstack([reduced.amperes[picked], *(varying[key][it] for key, it in used.items())])
        terms = as_terms({key: (it, np.ones(len(it))) for key, it in used.items()})
        return cls(Rows.of(csr_array(reduced.volts[picked])), Rows.of(csr_array(amperes)), terms)


class _Meters(Struct):
    """What a power flow reports: all gauges, and the conductors that are of a first terminal or have a limit."""

    gauges: Rows
    conductors: Conductors
    branch: np.ndarray
    first: np.ndarray
    max_a: np.ndarray


_meters: WeakKeyDictionary[Reduced, _Meters] = WeakKeyDictionary()


def solve_flow(circuit: Circuit, theta: np.ndarray, setpoints: np.ndarray, solve: Solve | None = None) -> PowerFlow:
    """`power_flow` for inputs that are already checked.

    `solve` takes the place of the plain flow. Block by block, it is given theta, which it may change, and setpoints,
    and fills in the voltages and the losses in per unit.
    """
    reduced, (rows, injections) = per_unit(circuit), np.atleast_2d(theta, setpoints)
    network, meters, source = reduced.network, _meters_of(reduced), circuit.source.nodes
    v_pu, lost = np.empty((len(rows), len(circuit.gauges))), np.full(len(rows), np.nan)
    by_branch, kva = np.zeros((4, len(rows), len(circuit.branches))), np.zeros((len(rows), len(source)), complex)
    size, flow = max(_BLOCK_CELLS // len(network.norton), 1), empty_flow(network)
    currents = np.zeros(len(meters.branch), complex)
    for s in range(0, len(rows), size):
        block = slice(s, s + size)
        voltages = np.full((len(rows[block]), len(network.norton)), np.nan, dtype=complex)
        if solve is None:
            solve_many(network, flow, rows[block], injections[block] / network.base_kva, voltages, lost[block])
        else:
            solve(rows[block], injections[block], voltages, lost[block])
        _read(meters, rows[block], voltages, currents, v_pu[block], kva[block], *(it[block] for it in by_branch))
    by_branch[:2, :, 0] *= -1  # the source gives what flows out of it
    unsolved = np.isnan(lost) | np.isnan(injections).any(axis=1)
    v_pu[unsolved] = by_branch[:, unsolved] = lost[unsolved] = kva[unsolved] = np.nan
    parts = v_pu, *by_branch, lost * network.base_kva, -kva @ on_phases(source).T
    v_pu, kw, kvar, amperes, loading, loss_kw, by_phase = (it if theta.ndim == 2 else it[0] for it in parts)
    return PowerFlow(v_pu, kw, kvar, amperes, loss_kw, loading, circuit, by_phase)


def conductor_amperes(reduced: Reduced, theta: np.ndarray, voltages: np.ndarray) -> np.ndarray:
    """The complex current into every conductor. `voltages` and the result have a column for each row of theta."""
    amperes = reduced.amperes @ voltages
    for (m, power), rows in reduced.varying.items():
        used = np.flatnonzero(np.diff(rows.indptr))
        amperes[used] += rows[used] @ voltages * theta[:, m] ** float(power)
    return amperes


def _meters_of(reduced: Reduced) -> _Meters:
    if reduced not in _meters:
        read = np.flatnonzero(reduced.first | np.isfinite(reduced.max_a))
        columns = reduced.branch[read], reduced.first[read], reduced.max_a[read]
        _meters[reduced] = _Meters(Rows.of(reduced.gauges), Conductors.of(reduced, read), *columns)
    return _meters[reduced]


@in_place
def read_currents(conductors: Conductors, voltage: np.ndarray, theta: np.ndarray, currents: np.ndarray) -> None:
    """Fill in the complex amperes into each conductor."""
    terms = conductors.varying
    for n in range(len(currents)):
        currents[n] = row_times(conductors.amperes, n, voltage)
    for n in range(len(terms.place)):
        factor = theta[terms.source[n]] ** terms.power[n]
        currents[terms.place[n]] += factor * row_times(conductors.amperes, len(currents) + n, voltage)


@in_place
def _read(
    meters: _Meters,
    theta: np.ndarray,
    voltages: np.ndarray,
    currents: np.ndarray,
    v_pu: np.ndarray,
    source_kva: np.ndarray,
    kw: np.ndarray,
    kvar: np.ndarray,
    amperes: np.ndarray,
    loading: np.ndarray,
) -> None:
    for s in range(len(theta)):
        voltage = voltages[s]
        for r in range(v_pu.shape[1]):
            v_pu[s, r] = np.sqrt(squared(row_times(meters.gauges, r, voltage)))
        read_currents(meters.conductors, voltage, theta[s], currents)
        for n in range(len(currents)):
            branch, size = meters.branch[n], np.sqrt(squared(currents[n]))
            loading[s, branch] = max(loading[s, branch], 100 * size / meters.max_a[n])
            if meters.first[n]:
                kva = row_times(meters.conductors.kv, n, voltage) * currents[n].conjugate()
                kw[s, branch] += kva.real
                kvar[s, branch] += kva.imag
                amperes[s, branch] = max(amperes[s, branch], size)
                if branch == 0:
                    source_kva[s, n] = kva
