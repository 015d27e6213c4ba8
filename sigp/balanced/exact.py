"""The optimum to rounding error: by the fast solver and a polish, and where that fails, by the cone program."""

import numpy as np

from sigp.balanced.certify import certify
from sigp.balanced.cone.solver import Optimum, Solver
from sigp.balanced.cone.start import point_of
from sigp.balanced.limits import Bounds
from sigp.balanced.network import Network
from sigp.balanced.search.workspace import build_workspace
from sigp.grid.feeder import Feeder
from sigp.numerics.stepping import INFEASIBLE, UNSOLVED, Corrector

_SEARCH_GAP = 1e-5  # of the losses: so near that the active set is the optimum's


class Exact:
    """One feeder's OPF, with ties broken by a cost of this weight. With `cone`, by the cone program alone."""

    def __init__(self, feeder: Feeder, network: Network, bounds: Bounds, tie_cost: float, *, cone: bool) -> None:
        self.solver = Solver(feeder, network, bounds, tie_cost)
        self._search = (
            None
            if cone
            else Corrector(
                certify, build_workspace(network, bounds, _SEARCH_GAP, 1.0, exact=True, tie_cost=tie_cost), feeder
            )
        )

    def solve(self, theta: np.ndarray) -> tuple[Optimum, np.ndarray | None]:
        """theta is in kW and kvar. If the fast solver finds nothing feasible, its least violating setpoints follow."""
        solver, per_unit, found = self.solver, self.solver.network.in_per_unit(theta), None
        if self._search is not None:
            setpoints, (verdict, *_) = self._search.afresh(theta)
            if verdict == INFEASIBLE:
                return Optimum("infeasible"), setpoints
            if verdict != UNSOLVED:
                found = solver.solve_from(per_unit, *point_of(self._search.solver, solver.kkt))
        # An interior point shares a multiplier among limits that repeat each other, which can give it a derivative.
        return found if found and found.factor else solver.solve(per_unit), None
