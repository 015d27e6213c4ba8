"""Flows of many instants and their gradients, in the user's units. The one place that asks which physics it is."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sigp.curves.adjoint import Gradients, differentiate_many
from sigp.curves.equations import EXPORT, IMPORT, LOSSES, TOTALS
from sigp.curves.equilibrium import EXACT, Flows, follow_many, hold_many
from sigp.curves.inverters import empty_inverters
from sigp.grid.circuit import Circuit
from sigp.grid.curves import COLUMNS, IS_POWER
from sigp.grid.feeder import Feeder
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits


class Solved(NamedTuple):
    """A row for each instant, with NaN where there is no flow, and then what the backward pass needs."""

    watched: np.ndarray
    import_kw: np.ndarray
    loss_kw: np.ndarray
    setpoints: np.ndarray
    export_kw: np.ndarray
    theta: np.ndarray
    points: np.ndarray
    table: np.ndarray
    flows: Flows


class Gradient(NamedTuple):
    """In theta, in the setpoints that were held, and in the curves' points. A `failed` instant adds nothing."""

    theta: np.ndarray
    setpoints: np.ndarray
    points: np.ndarray
    failed: np.ndarray


class Bounds(NamedTuple):
    """Of what is watched: voltages in per unit, and then currents in shares of their limits.

    Attributes:
        low: Or 0.
        high: Or infinity.
        group: A number for each. Those of one group tend to reach their limits together.
        voltages: How many come before the currents.
    """

    low: np.ndarray
    high: np.ndarray
    group: np.ndarray
    voltages: int


class BatchFlow:
    """Each thread needs its own. The passes release the GIL, and no instant depends on another.

    Args:
        feeder: A feeder or a circuit.
        watched: Positions among its voltages; or limits, to watch all that they and the feeder's own apply to.
        of_headroom: See `Curves`.
        accuracy: Of voltages, in per unit.

    Attributes:
        bounds: If it watches limits.
    """

    def __init__(
        self, feeder: Grid, watched: np.ndarray | Limits, of_headroom: Sequence[int] = (), accuracy: float = EXACT
    ) -> None:
        self._grid, self.bounds = _on_circuit(feeder, watched) if feeder.has_phases else _on_feeder(feeder, watched)
        self._base, self._outputs = self._grid.network.base_kva, TOTALS + len(self.bounds.low)
        capability = self._grid.network.capability
        self._inverters = empty_inverters(capability, of_headroom, feeder.solar.start, self._base, accuracy)
        self._count, self._units = len(feeder.inverters), np.where(IS_POWER, self._base, 1.0)

    def follow(
        self,
        theta: np.ndarray,
        points: np.ndarray,
        table: np.ndarray,
        *,
        start: np.ndarray | None = None,
        check: bool = False,
    ) -> Solved:
        """The flows under curves.

        Args:
            theta: Checked conditions, shape (S, M).
            points: Tables of curves, shape (K, G, 12).
            table: The one that each instant follows.
            start: Readings for the search to start from, shape (S, G).
            check: Whether to fill `flows.hunting`.
        """
        flows, points = self._empty(len(theta)), np.ascontiguousarray(points / self._units)
        if start is not None:
            flows.readings[:] = np.nan_to_num(start, nan=1.0)
        follow_many(self._grid, self._inverters, theta, points, table, check, flows)
        return self._solved(theta, points, table, flows)

    def hold(self, theta: np.ndarray, setpoints: np.ndarray) -> Solved:
        """The flows of given setpoints, shape (S, 2G)."""
        flows = self._empty(len(theta))
        flows.setpoints[:] = setpoints / self._base
        hold_many(self._grid, theta, self._inverters.accuracy, flows)
        return self._solved(theta, np.zeros((0, self._count, len(COLUMNS))), np.zeros(0, int), flows)

    def differentiate(
        self,
        solved: Solved,
        watched: np.ndarray,
        import_kw: np.ndarray | float,
        loss_kw: np.ndarray | float,
        setpoints: np.ndarray,
        export_kw: np.ndarray | float = 0.0,
    ) -> Gradient:
        """Of the sum of `solved`'s first five fields with these weights. An instant with no flow has none."""
        of_outputs = np.empty((len(watched), self._outputs))
        for total, weight in ((IMPORT, import_kw), (LOSSES, loss_kw), (EXPORT, export_kw)):
            of_outputs[:, total] = self._base * weight
        of_outputs[:, TOTALS:], of_setpoints = watched, np.ascontiguousarray(self._base * setpoints)
        # The sweeps' tolerances are for weights of about 1.
        scale = np.max([it for of in (of_outputs, of_setpoints) for it in _extremes(of)], axis=0)
        scale[np.isnan(solved.flows.outputs[:, LOSSES])] = 0.0
        for weights in (of_outputs, of_setpoints):
            weights *= np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)[:, None]
        room = np.zeros_like(solved.theta), np.zeros_like(solved.points), np.zeros(len(scale), bool)
        found = Gradients(of_outputs, of_setpoints, scale, *room)
        differentiate_many(self._grid, self._inverters, solved.theta, solved.points, solved.table, solved.flows, found)
        of_setpoints *= scale[:, None] / self._base
        of_setpoints[found.failed | (scale == 0)] = 0.0
        return Gradient(found.theta, of_setpoints, found.points / self._units, found.failed)

    def _empty(self, rows: int) -> Flows:
        return Flows(
            setpoints=np.empty((rows, 2 * self._count)),
            readings=np.ones((rows, self._count)),
            outputs=np.empty((rows, self._outputs)),
            state=np.full((rows, self._grid.state_size), np.nan),
            hunting=np.zeros((rows, self._count), bool),
        )

    def _solved(self, theta: np.ndarray, points: np.ndarray, table: np.ndarray, flows: Flows) -> Solved:
        import_kw, loss_kw, export_kw = (self._base * flows.outputs[:, it] for it in (IMPORT, LOSSES, EXPORT))
        watched, setpoints = flows.outputs[:, TOTALS:], self._base * flows.setpoints
        return Solved(watched, import_kw, loss_kw, setpoints, export_kw, theta, points, table, flows)


def _on_circuit(circuit: Grid, watched: np.ndarray | Limits) -> tuple[Any, Bounds]:
    from sigp.curves.circuit import build_phases
    from sigp.phases.flow.conversion import per_unit
    from sigp.phases.limits import Gauges, pose_limits

    assert isinstance(circuit, Circuit)
    if not isinstance(watched, Limits):
        return build_phases(circuit, Gauges.of(per_unit(circuit).gauges[watched])), _unbounded(len(watched))
    gauges, limited = pose_limits(circuit, per_unit(circuit), watched, full_current=1.0)
    return build_phases(circuit, gauges), _bounds(limited.low_pu, limited.high_pu, limited.group[:-1])


def _on_feeder(feeder: Grid, watched: np.ndarray | Limits) -> tuple[Any, Bounds]:
    from sigp.curves.tree import build_tree

    assert isinstance(feeder, Feeder)
    if not isinstance(watched, Limits):
        return build_tree(feeder, watched, currents=False)[0], _unbounded(len(watched))
    limited, (low, high) = np.flatnonzero(feeder.voltages.limited), watched.band(feeder)
    tree, lines = build_tree(feeder, limited, currents=True)
    zone = feeder.drawing.zones(feeder.kv)
    return tree, _bounds(low[limited], high[limited], np.r_[zone[limited], len(zone) + zone[lines]])


def _bounds(low_pu: np.ndarray, high_pu: np.ndarray, group: np.ndarray) -> Bounds:
    currents = len(group) - len(low_pu)
    return Bounds(np.r_[low_pu, np.zeros(currents)], np.r_[high_pu, np.ones(currents)], group, len(low_pu))


def _unbounded(count: int) -> Bounds:
    return _bounds(np.zeros(count), np.full(count, np.inf), np.zeros(count, int))


def _extremes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows.max(axis=1, initial=0.0), -rows.min(axis=1, initial=0.0)
