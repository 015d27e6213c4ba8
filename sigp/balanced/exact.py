"""The optimum to rounding error: by the search alone, or where that leaves a doubt, with the cone program."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from sigp.balanced.equations import tree_solver
from sigp.balanced.limits import Bounds
from sigp.balanced.network import Network
from sigp.balanced.optimum import Optimum, Point
from sigp.grid.feeder import Feeder
from sigp.grid.results import Status
from sigp.solver.problem import ARC, BOTTOM, LOSSES, TIE_COST, TOP, UNDER_CAP, edges_of
from sigp.solver.search import CERTIFIED, INFEASIBLE, SOLVED
from sigp.solver.sensitivity import active_limits, duals_by_edge
from sigp.solver.stepping import Solver

if TYPE_CHECKING:  # the search needs neither scipy nor cvxpy
    from sigp.balanced.cone.solver import ConeSolver

_SEARCH_GAP = 1e-5  # of the losses: so near that the active set is the optimum's
_PROVEN = 1e-8  # in per unit: a gap that counts as none
_TOUCHING = 1e-10  # a slack, or a dual, that counts as none
_PINNED = "Without curtailment, an inverter has no reactive power left here, so the cone program has no derivative."


class Exact:
    """One feeder's OPF. With `cone`, the cone program comes first, and the search only where that is slack."""

    def __init__(self, feeder: Feeder, network: Network, bounds: Bounds, *, cone: bool) -> None:
        self._feeder, self._network, self._bounds, self._cone = feeder, network, bounds, cone
        self._cones: dict[float, ConeSolver] = {}

    @cached_property
    def search(self) -> Solver:
        return self._search_at(self._network.v0)

    def _search_at(self, v0: float) -> Solver:
        network = self._bounds.at_source(self._network, v0)
        return tree_solver(self._feeder, network, self._bounds, _SEARCH_GAP, 1.0, exact=True)

    def cone(self, tie_cost: float = TIE_COST) -> "ConeSolver":
        """The cone program, compiled, with ties broken by a cost of this weight."""
        from sigp.balanced.cone.solver import ConeSolver

        if tie_cost not in self._cones:
            self._cones[tie_cost] = ConeSolver(self._feeder, self._network, self._bounds, tie_cost)
        return self._cones[tie_cost]

    def prepare(self) -> None:
        self.cone() if self._cone else self.search

    def solve(self, theta: np.ndarray, *, doubted: bool = False) -> Optimum:
        """theta is in kW and kvar. If the search is `doubted`, the cone program polishes its optimum."""
        network, fixed_source = self._network, self._bounds.low[0] == self._bounds.high[0]
        pinned = network.is_pinned(theta)
        if fixed_source and (pinned or (network.capability.must_run and not self._cone and not doubted)):
            verdict, _, gap_kw, *_ = self.search.afresh(theta)[1]
            if verdict == INFEASIBLE:
                return self._infeasible("")
            if verdict <= SOLVED and self.search.problem.converged and gap_kw >= 0:
                status: Status = "optimal" if verdict == CERTIFIED else "recovered"
                return Optimum(status, point_of(self.search), gap_kw / network.base_kva, searched=True)
        found = self._solve(theta, doubted)
        return found._replace(factor=None, note=found.note or _PINNED) if pinned and found.factor else found

    def _solve(self, theta: np.ndarray, doubted: bool) -> Optimum:
        network, per_unit = self._network, self._network.in_per_unit(theta)
        if not self._cone:
            verdict, _, gap_kw, *_ = self.search.afresh(theta)[1]
            if verdict == INFEASIBLE:
                return self._infeasible("")
            if verdict == CERTIFIED and gap_kw < _PROVEN * network.base_kva and not doubted and self._is_regular():
                return Optimum("optimal", point_of(self.search), gap_kw / network.base_kva, searched=True)
            if verdict <= SOLVED:
                cone = self.cone(self.search.problem.objective[LOSSES] or TIE_COST)
                # An interior point shares a dual among limits that repeat each other, which can give it a derivative.
                if (found := cone.solve_from(per_unit, point_of(self.search))) and found.factor:
                    return (cone.on_cap(found) if self._bounds.capped else None) or found

        def searched(v0: float) -> Iterator[Point]:
            low, high = self._bounds.low[0], self._bounds.high[0]
            for search in map(self._search_at, np.r_[v0, np.linspace(low, high, 9)]) if low < high else [self.search]:
                if search.afresh(theta)[1][0] != INFEASIBLE:
                    yield point_of(search)

        surplus = per_unit[network.solar].sum() + network.fixed_p.sum() + per_unit[network.given_p.entry].sum()
        if self._bounds.capped and surplus - per_unit[: network.loads].sum() > self._bounds.rows.most[-1]:
            cone = self.cone(UNDER_CAP)
            if not isinstance(capped := cone.solve(per_unit, searched), str) and (found := cone.on_cap(capped)):
                return found
        if isinstance(optimum := self.cone().solve(per_unit, searched), str):
            self.search.afresh(theta)
            return self._infeasible(optimum)
        return optimum

    def _infeasible(self, note: str) -> Optimum:
        return Optimum("infeasible", point_of(self.search), note=note, searched=bool(self.search.problem.converged))

    def _is_regular(self) -> bool:
        """Whether the search is at rounding error, and every constraint that touches binds. With no sun, p's two do."""
        problem = self.search.problem
        inverters, quantities, edges = problem.inverters, problem.quantities, problem.constraints.edges
        excess, dual = problem.constraints.excess[:edges], problem.constraints.dual[:edges]
        idle, (limits, duals) = (excess > -_TOUCHING) & (dual < _TOUCHING), active_limits(problem)
        idle[(inverters.first[:-1] + BOTTOM)[dual[inverters.first[:-1] + TOP] > _TOUCHING]] = False
        touching = np.count_nonzero(np.r_[quantities.value, -quantities.value] > quantities.stated - _TOUCHING)
        return bool(problem.converged) and not idle.any() and touching == len(limits) == sum(duals > _TOUCHING)


def point_of(search: Solver) -> Point:
    """The search's state, in the cone program's terms."""
    problem, tree, inverters = search.problem, search.grid, search.problem.inverters
    network, flow, first = tree.network, tree.flow, inverters.first[:-1]
    if inverters.shape.must_run:
        first = np.flatnonzero(edges_of(inverters.shape)[0] == "rating")
    x = np.concatenate([inverters.injection, flow.P[1:], flow.Q[1:], flow.l[1:], flow.v])

    edge, limit = duals_by_edge(problem), np.zeros(len(problem.quantities.stated))
    np.put(limit, *active_limits(problem))
    (upper, lower), buses, by_solar = limit.reshape(2, -1), len(flow.v), inverters.pv <= inverters.shape.p_max
    top, stated = edge[first + TOP], np.ones(len(edge), dtype=bool)
    stated[first + ARC] = stated[first + TOP] = stated[first + BOTTOM] = False
    banded = slice(int(tree.bounds.low[0] == tree.bounds.high[0]), buses)
    duals = {
        "balance_p": tree.duals.alpha[1:] - 1,
        "balance_q": tree.duals.beta[1:].copy(),
        "voltage_drop": -tree.duals.eta[1:],
        "substation": -tree.duals.eta[: banded.start],
        "v_min": lower[banded],
        "v_max": upper[banded],
        "current": upper[buses:-1] * tree.bounds.rows.scale[: len(upper) - buses - 1],
        "export": upper[-1:],
        "p_min": edge[first + BOTTOM],
        "p_max": top * by_solar,
        "edges": np.r_[(top * ~by_solar)[inverters.shape.p_max < np.inf], edge[stated]],
        "line": tree.duals.nu[1:] / (2 * network.tap[1:] * flow.v[network.parent[1:]]),
        "rating": edge[first + ARC] / inverters.unit,
    }
    return Point(x, duals)
