"""Flows of many instants and their gradients, in the user's units. The one place that asks which physics it is."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sigp.curves.adjoint import Gradients, differentiate_many
from sigp.curves.equations import IMPORT, LOSSES, TOTALS
from sigp.curves.equilibrium import Flows, follow_many, hold_many
from sigp.curves.inverters import empty_inverters
from sigp.grid.circuit import Circuit
from sigp.grid.curves import COLUMNS, IS_POWER
from sigp.grid.feeder import Feeder
from sigp.grid.grid import Grid


class Solved(NamedTuple):
    """A row for each instant, with NaN where there is no flow, and then what the backward pass needs."""

    v_pu: np.ndarray
    import_kw: np.ndarray
    loss_kw: np.ndarray
    setpoints: np.ndarray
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


class BatchFlow:
    """Each thread needs its own. The passes release the GIL, and no instant depends on another.

    Args:
        feeder: A feeder or a circuit.
        watched: The positions among its voltages of those that `v_pu` is to have.
        of_headroom: See `Curves`.
    """

    def __init__(self, feeder: Grid, watched: np.ndarray, of_headroom: Sequence[int] = ()) -> None:
        self._grid: Any
        if isinstance(feeder, Circuit):
            from sigp.curves.circuit import build_phases

            self._grid = build_phases(feeder, watched)
        else:
            from sigp.curves.tree import build_tree

            assert isinstance(feeder, Feeder)
            self._grid = build_tree(feeder, watched)
        self._base, self._outputs = self._grid.network.base_kva, TOTALS + len(watched)
        self._inverters = empty_inverters(self._grid.network.capability, of_headroom, feeder.solar.start, self._base)
        self._count, self._units = len(feeder.inverters), np.where(IS_POWER, self._base, 1.0)

    def follow(
        self,
        theta: np.ndarray,
        points: np.ndarray,
        table: np.ndarray,
        *,
        start: Solved | None = None,
        check: bool = False,
    ) -> Solved:
        """The flows under curves.

        Args:
            theta: Checked conditions, shape (S, M).
            points: Tables of curves, shape (K, G, 12).
            table: The one that each instant follows.
            start: Flows of as many instants, which the search starts from.
            check: Whether to fill `flows.hunting`.
        """
        flows, points = self._empty(len(theta)), np.ascontiguousarray(points / self._units)
        if start is not None:
            flows.readings[:], flows.state[:] = np.nan_to_num(start.flows.readings, nan=1.0), start.flows.state
        follow_many(self._grid, self._inverters, theta, points, table, check, flows)
        return self._solved(theta, points, table, flows)

    def hold(self, theta: np.ndarray, setpoints: np.ndarray) -> Solved:
        """The flows of given setpoints, shape (S, 2G)."""
        flows = self._empty(len(theta))
        flows.setpoints[:] = setpoints / self._base
        hold_many(self._grid, theta, flows)
        return self._solved(theta, np.zeros((0, self._count, len(COLUMNS))), np.zeros(0, int), flows)

    def differentiate(
        self, solved: Solved, v_pu: np.ndarray, import_kw: np.ndarray, loss_kw: np.ndarray, setpoints: np.ndarray
    ) -> Gradient:
        """Of the sum of `solved`'s first four fields with these weights. An instant with no flow has none."""
        of_outputs = np.empty((len(v_pu), self._outputs))
        of_outputs[:, IMPORT], of_outputs[:, LOSSES] = self._base * import_kw, self._base * loss_kw
        of_outputs[:, TOTALS:], of_setpoints = v_pu, np.ascontiguousarray(self._base * setpoints)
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
        import_kw, loss_kw = self._base * flows.outputs[:, IMPORT], self._base * flows.outputs[:, LOSSES]
        v_pu, setpoints = flows.outputs[:, TOTALS:], self._base * flows.setpoints
        return Solved(v_pu, import_kw, loss_kw, setpoints, theta, points, table, flows)


def _extremes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return rows.max(axis=1, initial=0.0), -rows.min(axis=1, initial=0.0)
