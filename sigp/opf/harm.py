"""Which broken limits solar causes, which are broken anyway, and what the latter cost in curtailment."""

from functools import cached_property

import numpy as np

from sigp.grid.breaches import Tally, by_kind, explain, find_breaches, tolerated
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits, Margins
from sigp.grid.results import PowerFlow
from sigp.opf.physics import physics_of
from sigp.opf.powerflow import power_flow, switched_off, uncontrolled
from sigp.solver.search import INFEASIBLE
from sigp.solver.stepping import FIGURES, Solver

_LIFTS = (0.4, 0.4, 100.0, np.inf)  # margins this far outside a limit of each kind lift it
_GAP_SHARE = 1e-3
_NOISE = 1e-4  # of the solar: less curtailment than this is a solver's rounding


def tolerated_at(feeder: Grid, limits: Limits, theta: np.ndarray) -> np.ndarray:
    """`breaches.tolerated`, at one instant or many."""
    return tolerated(limits, power_flow(feeder, theta, switched_off(feeder, theta)))


def blame(limits: Limits, theta: np.ndarray, flow: PowerFlow) -> str:
    """A sentence to follow `breaches.explain`: whether solar is the cause of the limits that it names."""
    breaches = find_breaches(limits, flow)
    if limits.free_substation or not (count := int((breaches > 0).sum())):
        return ""
    if harmed := int((breaches > tolerated_at(flow.feeder, limits, theta)).sum()):
        return f"Solar causes or worsens {harmed:,} of {count:,}."
    return f"{'Those limits are' if count > 1 else 'That limit is'} broken anyway, with all inverters off."


def explain_setpoints(feeder: Grid, limits: Limits, theta: np.ndarray, setpoints: np.ndarray) -> str:
    """The note of an infeasible instant."""
    flow = power_flow(feeder, theta, setpoints)
    return f"{explain(limits, flow)} {blame(limits, theta, flow)}".strip()


class Causes:
    """Why some instants are infeasible, in flat memory. `in_service` marks the inverters that may be set."""

    def __init__(self, feeder: Grid, limits: Limits, in_service: np.ndarray | None = None) -> None:
        self._feeder, self._limits, self.tally = feeder, limits, Tally(feeder, limits)
        self._in_service = np.ones(len(feeder.inverters), dtype=bool) if in_service is None else in_service
        self._solar_kw = self._cost_kw = self._most_kw = 0.0

    def add(self, theta: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
        """Take in infeasible instants. Returns the kW of each that would not be curtailed but for its broken limits."""
        feeder, cost_kw = self._feeder, np.zeros(len(theta))
        if not len(theta):
            return cost_kw
        harmless = tolerated_at(feeder, self._limits, theta)
        self.tally.add(find_breaches(self._limits, power_flow(feeder, theta, setpoints)), harmless)
        solar_kw, given_kw = self._total_kw(uncontrolled(feeder, theta)), self._total_kw(setpoints)
        for row in np.flatnonzero((solar_kw - given_kw > _NOISE * solar_kw) & np.isfinite(harmless[:, 0])):
            freed_kw = self._lifted_kw(theta[row], harmless[row] > 0, solar_kw[row]) - given_kw[row]
            cost_kw[row] = freed_kw * (freed_kw > _NOISE * solar_kw[row])
        self._solar_kw, self._cost_kw = self._solar_kw + solar_kw.sum(), self._cost_kw + cost_kw.sum()
        self._most_kw = max(self._most_kw, cost_kw.max())
        return cost_kw

    def lines(self) -> list[str]:
        """The limits, and their cost."""
        if not self._limits.curtailment:
            return self.tally.lines()
        cost = "no solar"
        if self._cost_kw:
            share = 100 * self._cost_kw / self._solar_kw
            cost = f"{share:.3g} % of the solar of these instants, and up to {self._most_kw:,.4g} kW"
        return self.tally.lines() + [f"Not to worsen what is broken anyway costs {cost}."] * (len(self.tally) > 0)

    def _total_kw(self, setpoints: np.ndarray) -> np.ndarray:
        return setpoints[..., : len(self._in_service)] @ self._in_service

    @cached_property
    def _solver(self) -> Solver:
        return physics_of(self._feeder, self._limits, "fast").solver(_GAP_SHARE, self._in_service)

    def _lifted_kw(self, theta: np.ndarray, broken: np.ndarray, solar_kw: float) -> float:
        """The solar that the optimum delivers without these limits; all of it, if the search for that fails."""
        parts = zip(by_kind(self._feeder, broken), _LIFTS, strict=True)
        low, high, loading, export = (np.where(part, -lift, 0.0) for part, lift in parts)
        self._solver.tighten(Margins(low, high, loading, export.item()))
        setpoints, figures = np.empty(2 * len(self._in_service)), np.empty(FIGURES)
        self._solver.run(theta.copy(), setpoints, figures, False)
        return float(self._total_kw(setpoints)) if figures[0] < INFEASIBLE else solar_kw
