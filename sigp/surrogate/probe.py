"""What a power flow tells about a prediction: which limits it breaks, and which it comes near. No OPF is solved."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from sigp.grid.breaches import MET_PU, by_kind, excesses, find_breaches, tolerated
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits
from sigp.grid.results import PowerFlow
from sigp.opf.physics import flow_solver, tangent_at
from sigp.opf.powerflow import switched_off, uncontrolled

_FOCUS = 6  # a repair falls on each setpoint by this power of its effect, so mostly on the inverters next to the limit
_BLOCK_CELLS = 500_000  # voltages times instants at a time, which bounds the scratch memory


class Findings(NamedTuple):
    """About the setpoints of S instants. Without a power flow, all but `shares` are NaN.

    Attributes:
        move: About how far a setpoint must move to be on the tightest limit, in kW or kvar; negative if that limit
            holds. Shape (S, 1).
        shares: Each setpoint's part in that move, from 0 to 1; shape (S, 2G).
        excess_pu: How far the worst voltage is past its limits; negative within. Shape (S, 1).
        own_excess_pu: The same for each inverter's own voltages, shape (S, G).
    """

    move: np.ndarray
    shares: np.ndarray
    excess_pu: np.ndarray
    own_excess_pu: np.ndarray

    @property
    def repair(self) -> np.ndarray:
        """How far each setpoint must move to meet the limit that is broken most; 0 within the limits."""
        return self.move.clip(0) * self.shares


@dataclass(frozen=True, eq=False)
class Probe:
    """Judges setpoints by their power flow. `theta` and `setpoints` are a solved instant, where it takes slopes."""

    feeder: Grid
    limits: Limits
    theta: np.ndarray
    setpoints: np.ndarray

    def __call__(self, theta: np.ndarray, setpoints: np.ndarray, unmet: np.ndarray) -> Findings:
        """The setpoints must be within the inverters' capability. Of the `unmet` limits, only harm counts."""
        (shares_of, largest), voltages = self._effects, len(self.feeder.voltage_names)
        move, worst = np.empty((2, len(theta), 1))
        shares, own = np.zeros(setpoints.shape), np.empty((len(theta), len(self.feeder.inverters)))
        for rows in self._blocks(len(theta)):
            excess = self._excess(theta[rows], setpoints[rows], unmet)
            moves = np.divide(excess, largest, out=np.full_like(excess, -np.inf), where=largest > 0)
            move[rows, 0] = np.where(np.isnan(excess[:, -1]), np.nan, moves.max(axis=1))
            for s in np.flatnonzero(np.isfinite(move[rows, 0])):
                shares[rows.start + s] = shares_of(moves[s].argmax())
            worst[rows, 0], own[rows] = excess[:, :voltages].max(axis=1), excess[:, self._terminals].max(axis=2)
        return Findings(move, shares, worst, own)

    def unmet(self, theta: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The limits that even the solver's setpoints break at some of these samples."""
        setpoints = np.ascontiguousarray(values[:, : len(self.setpoints)])
        flows = (self._flow(theta[rows], setpoints[rows]) for rows in self._blocks(len(theta)))
        return np.any([(find_breaches(self.limits, it, MET_PU) > 0).any(axis=0) for it in flows], axis=0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Probe, (self.feeder, self.limits, self.theta, self.setpoints)  # without the solver

    @cached_property
    def _flow(self) -> Callable[[np.ndarray, np.ndarray], PowerFlow]:
        return flow_solver(self.feeder)

    @cached_property
    def _terminals(self) -> np.ndarray:
        """Each inverter's voltages, repeated to one length."""
        return np.array([np.resize(it, max(map(len, self.feeder.terminals))) for it in self.feeder.terminals])

    def _excess(self, theta: np.ndarray, setpoints: np.ndarray, unmet: np.ndarray) -> np.ndarray:
        """How far the voltages, the rated branches' loading and the export are past what is asked; negative within."""
        excess = excesses(self.limits, self._flow(theta, setpoints))
        if unmet.any():
            idle = (switched_off if self.limits.curtailment else uncontrolled)(self.feeder, theta)
            excess[:, unmet] -= tolerated(self.limits, self._flow(theta, idle))[:, unmet]
        under, over, loading, export = by_kind(self.feeder, excess)
        # The setpoints do not say where a free substation's voltage is, so a power flow cannot judge the others.
        voltage = np.full_like(under, -1.0) if self.limits.free_substation else np.maximum(under, over)
        return np.hstack([voltage, loading[:, np.isfinite(self.feeder.rated_a)], export])

    @cached_property
    def _effects(self) -> tuple[Callable[[int], np.ndarray], np.ndarray]:
        """Each setpoint's share in a reading's repair, and the reading's largest slope."""
        from scipy.sparse import eye_array

        from sigp.numerics.tangent import Response

        voltages, count = len(self.feeder.voltage_names), len(self.feeder.inverters)
        largest = np.zeros(voltages + np.isfinite(self.feeder.rated_a).sum() + 1)
        if tangent := tangent_at(self.feeder, self.theta, self.setpoints):
            slopes = Response.of((tangent, [tangent.v_pu, 100 * tangent.loading, tangent.kva[:1].real]))
            # The optimum meets a voltage limit by q, while it can.
            for rows, columns in (
                (slice(voltages, None), slice(-2 * count, -count)),
                (slice(None), slice(-count, None)),
            ):
                for block in slopes[rows, columns].times(eye_array(count, format="csc")):
                    largest[rows] = np.maximum(largest[rows], abs(block).max(axis=1))

        @lru_cache(256)
        def shares(reading: int) -> np.ndarray:
            effects = abs(slopes[[reading], -2 * count :].dense()[0])
            effects[:count] *= reading >= voltages
            return (effects / effects.max()) ** _FOCUS

        return shares, largest

    def _blocks(self, rows: int) -> list[slice]:
        size = max(_BLOCK_CELLS // len(self.feeder.voltage_names), 1)
        return [slice(s, s + size) for s in range(0, rows, size)]
