"""Curves tried on scenarios, on all cores: how near each comes to a limit, what it costs, and the gradient of both.

An excess is in per unit of voltage; an overload of 1 % counts as 0.001. A limit that a scenario breaks with all
inverters off is moved to where that leaves it, and the allowance. Costs are in shares of the inverters' total rating.

Where a circuit's controls are live, each trial settles them from the scenario's own taps. The gradient holds them
still, and would claim a saving from lower voltage that they undo. So the cost is then the losses and the curtailment,
and what loads draw has a price of its own, which follows what the trials really show.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import joblib
import numpy as np
from scipy.sparse import csr_array, vstack

from sigp.curves.batch import BatchFlow, Solved
from sigp.errors import InputError
from sigp.grid.grid import Grid
from sigp.grid.limits import ALLOWANCE_PU, ALLOWANCE_SHARE, Limits
from sigp.opf.powerflow import switched_off, uncontrolled
from sigp.tuning.ranges import units_of

if TYPE_CHECKING:
    from sigp.phases.regulating import LiveFlow

Result = TypeVar("Result")

_ACCURACY = 1e-5
_PER_SHARE = ALLOWANCE_PU / ALLOWANCE_SHARE
_SPARE = 0.9  # of an allowance, so that another tool's flow stays within it too
_LEAST_CAP = 0.3  # of the total rating: what the excess over a smaller cap on export is a share of
_SOLAR_FIRST = 10.0  # how much more a unit of solar is worth than the relief that it could buy


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Instants, and what the last trial of each has shown.

    Attributes:
        theta: Shape (S, M).
        anyway: How far each limit is moved.
        readings: The inverters', which the next trial starts from.
        worst: The largest excess; infinite if the curves lose the flow, and NaN if there is none without them either.
        beyond: Whether a limit is broken as its owner states it.
        idle_kw: Where what loads draw is priced: that and the losses without control, shape (S, 2). Otherwise 0.
    """

    theta: np.ndarray
    anyway: csr_array
    readings: np.ndarray
    worst: np.ndarray
    beyond: np.ndarray
    idle_kw: np.ndarray

    def __len__(self) -> int:
        return len(self.theta)

    def relaxed(self, rows: np.ndarray) -> np.ndarray:
        """Some rows of `anyway`; one column of zeros if they have nothing."""
        return self.anyway[rows].toarray() if np.diff(self.anyway.indptr)[rows].any() else np.zeros((len(rows), 1))

    def __add__(self, others: "Scenarios") -> "Scenarios":
        names = "theta", "readings", "worst", "beyond", "idle_kw"
        theta, *found = (np.concatenate([getattr(self, it), getattr(others, it)]) for it in names)
        return Scenarios(theta, vstack([self.anyway, others.anyway], "csr"), *found)


class Prices(NamedTuple):
    """What is added to the objective.

    Attributes:
        excess: The price of the largest excess in each group of limits.
        relief: That of what is broken anyway, which only reactive power answers.
        margin: How far under a limit that starts.
        rounding: Over how much of an excess, either way, the price rises from 0.
        curtailment: A further one on each inverter's.
        load: With live controls, that of what loads draw, from 0 to 1.
    """

    excess: float
    relief: float
    margin: float
    rounding: float
    curtailment: np.ndarray
    load: float = 0.0


class Outcome(NamedTuple):
    """By scenario and inverter; then theta, with the taps that the trial ended at, and the rise from `idle_kw`."""

    solar_kw: np.ndarray
    curtailed_kw: np.ndarray
    setpoints: np.ndarray
    hunting: np.ndarray
    theta: np.ndarray
    rise_kw: np.ndarray


class _Flows(NamedTuple):
    """One thread's, with any live controls."""

    batch: BatchFlow
    live: "LiveFlow | None"

    def hold(self, theta: np.ndarray, setpoints: np.ndarray) -> Solved:
        return self.batch.hold(self.live.settle(theta, setpoints) if self.live else theta, setpoints)

    def follow(self, theta: np.ndarray, points: np.ndarray, start: np.ndarray, check: bool) -> Solved:
        table = np.zeros(len(theta), int)
        if self.live is None:
            return self.batch.follow(theta, points[None], table, start=start, check=check)
        from sigp.curves.regulated import settle_under_curves

        return settle_under_curves(self.batch, self.live, theta, points[None], table, start=start, check=check).solved


class Trials:
    """Of one feeder. Results do not depend on the number of threads."""

    def __init__(self, feeder: Grid, limits: Limits, jobs: int, *, live: bool = False) -> None:
        if limits.free_substation:
            raise InputError("Curves cannot set the substation's voltage. Drop free_substation.")
        self.feeder, self.limits, self._threads = feeder, limits, ThreadPoolExecutor(joblib.effective_n_jobs(jobs))
        self._model = BatchFlow(feeder, limits, accuracy=_ACCURACY)
        self._idle: list[_Flows] = []
        self.live, self.prices_load = live, live and limits.minimize == "import"
        self._rating, self._units = feeder.rating_kva.sum(), units_of(feeder)
        self._chunk = 40 if (size := len(feeder.theta_names)) < 50 else 10 if size < 1000 else 5  # a few ms of work

        # Each limit is slope * value[column] <= bound, of what is watched and then the export. Groups lie together.
        low, high, group, voltages = self._model.bounds
        cap, watched = limits.export_limit_kw(feeder), np.arange(len(low))
        per_kw = _PER_SHARE / max(cap, _LEAST_CAP * self._rating) if cap < np.inf else 1.0
        slope = np.r_[-np.ones(len(low)), np.where(watched < voltages, 1.0, _PER_SHARE), per_kw]
        bound, group = slope * np.r_[np.where(low > 0, low, -np.inf), high, cap], np.r_[2 * group, 2 * group + 1, -1]
        kept = np.flatnonzero(np.isfinite(bound))
        kept = kept[np.argsort(group[kept], kind="stable")]
        self._column, self._slope, self._bound = np.r_[watched, watched, len(low)][kept], slope[kept], bound[kept]
        _, self._starts, self._group = np.unique(group[kept], return_index=True, return_inverse=True)
        self.is_voltage = self._column[self._starts] < voltages  # by group
        of_export = per_kw * ALLOWANCE_SHARE * max(cap, ALLOWANCE_SHARE * self._rating)
        self._allowance = _SPARE * np.where(self._column < len(low), ALLOWANCE_PU, of_export)

    def points(self, shares: np.ndarray) -> np.ndarray:
        """In kW and kvar, for each inverter, given its own curves or those of all."""
        return shares * self._units

    def pose(self, theta: np.ndarray) -> Scenarios:
        """Find what these instants break with all inverters off."""

        def off(flow: _Flows, rows: np.ndarray) -> tuple[csr_array, np.ndarray]:
            excess = self._excess(solved := flow.hold(theta[rows], switched_off(self.feeder, theta[rows])))
            return csr_array(np.where(excess > 0, excess + self._allowance, 0).astype(np.float32)), solved.import_kw

        def idle(flow: _Flows, rows: np.ndarray) -> np.ndarray:
            return _drawn_and_lost(flow.hold(theta[rows], uncontrolled(self.feeder, theta[rows])))

        rows, size = np.arange(len(theta)), 8 * self._chunk
        anyway, import_kw = zip(*self._each(off, rows, size), strict=True)
        idle_kw = np.vstack([*self._each(idle, rows, size)]) if self.prices_load else np.zeros((len(theta), 2))
        worst = np.where(np.isnan(np.concatenate(import_kw)), np.nan, -np.inf)
        readings = np.ones((len(theta), len(self._units)), np.float32)
        return Scenarios(theta, vstack(anyway, "csr"), readings, worst, np.zeros(len(theta), bool), idle_kw)

    def with_inverters_off(self, theta: np.ndarray) -> np.ndarray:
        """The same instants, at the taps where that leaves them."""
        live = self._live_flow()
        return live.settle(theta, switched_off(self.feeder, theta)) if live else theta

    def sensitivity(self, theta: np.ndarray) -> np.ndarray:
        """How far each inverter's voltage moves, for a rating's worth of either power from all of them."""
        steps = -0.05 * np.kron([[0, 0], [1, 0], [0, 1]], self.feeder.rating_kva)
        readings = self._model.hold(np.tile(theta, (3, 1)), steps).flows.readings
        return np.nan_to_num(abs(readings[1:] - readings[0]).max(axis=0) / 0.05, nan=1.0)

    def sunniest(self, scenarios: Scenarios, share: float) -> np.ndarray:
        """The solar that each inverter passes in this share of the scenarios, over its rating."""
        return np.quantile(scenarios.theta[:, self.feeder.solar], 1 - share, axis=0) / self.feeder.rating_kva

    def without_control(self, scenarios: Scenarios) -> np.ndarray:
        """The largest excess in each group of limits, shape (S, groups)."""

        def worst(flow: _Flows, rows: np.ndarray) -> np.ndarray:
            solved = flow.hold(theta := scenarios.theta[rows], uncontrolled(self.feeder, theta))
            return np.maximum.reduceat(self._excess(solved) - scenarios.relaxed(rows), self._starts, axis=1)

        return np.vstack([*self._each(worst, np.arange(len(scenarios)), 8 * self._chunk)])

    def judge(
        self,
        shares: np.ndarray,
        scenarios: Scenarios,
        rows: np.ndarray,
        progress: Callable[[int, int], None] | None = None,
    ) -> Outcome:
        """Try curves, shape (G, 12) or (1, 12), on some rows, and find who hunts."""
        outcomes, size = [], 2 * self._chunk
        for outcome in self._each(lambda flow, rows: self._try(flow, shares, scenarios, rows, True)[0], rows, size):
            outcomes.append(outcome)
            if progress:
                progress(min(size * len(outcomes), len(rows)), len(rows))
        return Outcome(*map(np.concatenate, zip(*outcomes, strict=True)))

    def differentiate(
        self, shares: np.ndarray, scenarios: Scenarios, rows: np.ndarray, weights: np.ndarray, prices: Prices
    ) -> tuple[Outcome, np.ndarray]:
        """The outcome at some rows, and the gradient. `weights` has a row for their costs, and one for excesses."""

        def differentiate(flow: _Flows, at: np.ndarray) -> tuple[Outcome, np.ndarray]:
            outcome, solved, excess, anyway = self._try(flow, shares, scenarios, rows[at], False)
            of_cost, of_excess = weights[:, at, None]
            watched = prices.excess * of_excess * self._pressure(excess - anyway + prices.margin, prices.rounding)
            by_losses = 1 - prices.load if self.prices_load else float(self.limits.minimize == "losses")
            cost = of_cost[:, 0] / self._rating
            setpoints = of_cost * np.r_[-prices.curtailment - by_losses, 0 * prices.curtailment] / self._rating
            if (broken := (anyway > 0) & (of_cost > 0)).any():
                relief = self._pressure(np.where(broken, excess + prices.margin, -np.inf), prices.rounding)
                setpoints += self._by_reactive_power(flow.batch, solved, prices.relief * of_cost * relief)
            found = flow.batch.differentiate(
                solved, watched[:, :-1], (1 - by_losses) * cost, by_losses * cost, setpoints, watched[:, -1]
            )
            return outcome, found.points[0] * self._units

        outcomes, gradients = zip(*self._each(differentiate, np.arange(len(rows)), self._chunk), strict=True)
        gradient = np.sum(gradients, axis=0).reshape(-1, *shares.shape).sum(axis=0)
        return Outcome(*map(np.concatenate, zip(*outcomes, strict=True))), gradient

    def _try(
        self, flow: _Flows, shares: np.ndarray, scenarios: Scenarios, rows: np.ndarray, check: bool
    ) -> tuple[Outcome, Solved, np.ndarray, np.ndarray]:
        theta, count = scenarios.theta[rows], len(self._units)
        solved = flow.follow(theta, self.points(shares), scenarios.readings[rows], check)
        excess = self._excess(solved)
        anyway = scenarios.relaxed(rows)
        worst = np.where(np.isnan(solved.import_kw), np.inf, (excess - anyway).max(axis=1, initial=-1.0))
        scenarios.worst[rows] = np.where(np.isnan(scenarios.worst[rows]), np.nan, worst)
        scenarios.readings[rows] = solved.flows.readings
        scenarios.beyond[rows] = ~(excess.max(axis=1, initial=-1.0) <= 0)
        solar = np.minimum(theta[:, self.feeder.solar], self.feeder.supply.capability.top)
        powers = solar, np.nan_to_num(solar - solved.setpoints[:, :count]), solved.setpoints
        rise_kw = np.nan_to_num(_drawn_and_lost(solved) - scenarios.idle_kw[rows])
        outcome = Outcome(*powers, solved.flows.hunting, solved.theta, rise_kw)
        return outcome, solved, excess, anyway

    def _excess(self, solved: Solved) -> np.ndarray:
        return np.column_stack([solved.watched, solved.export_kw])[:, self._column] * self._slope - self._bound

    def _pressure(self, excess: np.ndarray, rounding: float) -> np.ndarray:
        """The gradient of the rounded excess of each group's worst limit, in what is watched and the export."""
        pressure = np.zeros((len(excess), len(self._model.bounds.low) + 1))
        if excess.size:
            worst = np.maximum.reduceat(excess, self._starts, axis=1)
            row, limit = np.nonzero(excess == np.where(worst > -rounding, worst, np.nan)[:, self._group])
            first = np.unique(row * len(self._starts) + self._group[limit], return_index=True)[1]
            row, limit = row[first], limit[first]
            ramp = np.minimum(0.5 + 0.5 * excess[row, limit] / rounding, 1.0)
            np.add.at(pressure, (row, self._column[limit]), ramp * self._slope[limit])
        return pressure

    def _by_reactive_power(self, flow: BatchFlow, solved: Solved, pressure: np.ndarray) -> np.ndarray:
        """Weights on the setpoints that yield to this pressure with reactive power, and never with solar."""
        held = solved._replace(points=solved.points[:0], table=solved.table[:0])
        gradient = flow.differentiate(held, pressure[:, :-1], 0, 0, 0 * solved.setpoints, pressure[:, -1]).setpoints
        of_q = np.split(gradient, 2, axis=1)[1]
        return np.hstack([-_SOLAR_FIRST * abs(of_q), of_q])

    def _live_flow(self) -> "LiveFlow | None":
        if not self.live:
            return None
        from sigp.opf.live import live_flow

        return live_flow(self.feeder)

    def _each(self, work: Callable[[_Flows, np.ndarray], Result], rows: np.ndarray, size: int) -> Iterator[Result]:
        """Chunk by chunk, each with a flow that no other thread is using."""

        def run(start: int) -> Result:
            try:
                flow = self._idle.pop()
            except IndexError:
                flow = _Flows(deepcopy(self._model), self._live_flow())
            if flow.live:
                flow.live.forget()
            result = work(flow, rows[start : start + size])
            self._idle.append(flow)
            return result

        return self._threads.map(run, range(0, len(rows), size))


def _drawn_and_lost(solved: Solved) -> np.ndarray:
    """What loads draw, less any generators' power, and the losses; shape (S, 2)."""
    solar_kw = np.split(solved.setpoints, 2, axis=1)[0].sum(axis=1)
    return np.column_stack([solved.import_kw + solar_kw - solved.loss_kw, solved.loss_kw])
