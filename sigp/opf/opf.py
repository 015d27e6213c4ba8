"""The optimal power flow as users see it."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, get_args

import numpy as np

from sigp.errors import InputError
from sigp.grid.conditions import Conditions, as_instant, taking
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits
from sigp.grid.results import Solution
from sigp.grid.targets import expand_targets
from sigp.opf.harm import blame
from sigp.opf.physics import Physics, Solver, physics_of
from sigp.support.choices import Objective
from sigp.support.memory import require_memory


class OPF:
    """Minimize a feeder's import or losses by its inverters' setpoints, within voltage, current and inverter limits.

    Where the feeder states a limit too, the tighter holds. The problem is compiled at the first solve. Give each
    thread its own instance.

    Args:
        feeder: A feeder or a circuit.
        v_min: The lowest voltage allowed, in per unit.
        v_max: The highest.
        free_substation: Let the OPF choose the substation's voltage within the same limits.
        max_export_kw: The most power that the substation may take back.
        minimize: "losses" counts the losses and the curtailment. Unlike "import", it gives no credit for starving a
            load of voltage. On a balanced feeder, whose loads have a constant power, both have the same optimum.
        curtailment: False sets reactive power alone, within what the solar leaves of each rating.
        solver: "cone" solves the paper's cone program. "fast" finds the same optimum by Newton steps, and needs that
            program only where those fail. A circuit has no cone program.
    """

    def __init__(
        self,
        feeder: Grid,
        v_min: float = 0.95,
        v_max: float = 1.05,
        *,
        free_substation: bool = False,
        max_export_kw: float | None = None,
        minimize: Objective = "import",
        curtailment: bool = True,
        solver: Solver = "fast",
    ) -> None:
        if not feeder.inverters:
            raise InputError(
                "The feeder has no inverter, so there is nothing to set. "
                "Give inverter_kva for some buses, or pass --inverters FILE. "
                "If a script has its solar as generators, pass --generators-as-inverters."
            )
        if solver not in get_args(Solver) or (solver == "cone" and feeder.has_phases):
            raise InputError(f'The solver is "fast", or on a balanced feeder "cone"; not "{solver}".')
        cap_kw = np.inf if max_export_kw is None else max_export_kw
        self._pose(feeder, Limits(v_min, v_max, free_substation, cap_kw, minimize, curtailment), solver)
        self.limits.warn_of_imbalance(feeder)

    def _pose(self, feeder: Grid, limits: Limits, solver: Solver) -> None:
        if limits.free_substation and feeder.source_entry >= 0:
            raise InputError("source_pu gives the voltage that free_substation lets the OPF choose. Drop one of them.")
        self.feeder, self.limits, self.solver = feeder, limits, solver
        self._wider: dict[tuple[str, ...], OPF] = {}
        self._expanded: dict[tuple[str, ...], tuple[str, ...]] = {}

    @classmethod
    def within(cls, feeder: Grid, limits: Limits, solver: Solver = "fast") -> "OPF":
        """The OPF of a model or a dataset, given its `feeder` and `limits`."""
        opf = cls.__new__(cls)  # the checks and warnings were made when the problem was first posed
        opf._pose(feeder, limits, solver)
        return opf

    def taking(self, conditions: Conditions) -> "OPF":
        """For sigp's own use: the same problem, with all that these conditions give in its theta."""
        if (feeder := taking(self.feeder, conditions)) is self.feeder:
            return self
        if feeder.extra_conditions not in self._wider:
            self._wider[feeder.extra_conditions] = OPF.within(feeder, self.limits, self.solver)
        return self._wider[feeder.extra_conditions]

    @cached_property
    def physics(self) -> Physics:
        """For sigp's own use."""
        return physics_of(self.feeder, self.limits, self.solver)

    def __reduce__(self) -> tuple[Any, ...]:
        return OPF.within, (self.feeder, self.limits, self.solver)

    def solve(
        self, theta: Conditions, *, targets: str | Iterable[str] | None = None, jacobian: bool = True
    ) -> Solution:
        """Solve one instant.

        Args:
            theta: Loads and available solar, shape (M,). A Series may also have `source_pu` or a generator's power;
                derivatives then have a column for each of those too, at the end.
            targets: Quantities to read off and differentiate as well, such as `"v_pu"` or `["current_a:7"]`.
            jacobian: False skips all derivatives.
        """
        opf = self.taking(theta)
        instant, names = as_instant(theta, opf.feeder), self._expand(targets)
        if jacobian:
            numbers = 2 * (len(opf.feeder.setpoint_names) + len(names or ())) * len(instant)
            require_memory(numbers, "A solve with its Jacobian", "Pass jacobian=False.")
        solution = opf.physics.solve(instant, names, jacobian)
        if solution.nearest is None:
            return solution
        return replace(solution, note=f"{solution.note} {blame(self.limits, instant, solution.nearest[1])}".strip())

    def least_violating(self, theta: Conditions) -> np.ndarray:
        """For an infeasible instant: the setpoints, shape (2G,), that do no harm. For any other, the optimum.

        They meet every limit that holds with all inverters off, and break no other further than it is then, but for
        0.001 pu or 1 % of a rating. They curtail no more than that needs, and lessen the rest by reactive power.
        Without curtailment, read "with no control" for "with all inverters off".
        """
        solution = self.solve(theta, jacobian=False)
        return solution.nearest[0] if solution.nearest else solution.setpoints

    def _expand(self, targets: str | Iterable[str] | None) -> tuple[str, ...] | None:
        if targets is None:
            return None
        key = (targets,) if isinstance(targets, str) else tuple(targets)
        if key not in self._expanded:
            self._expanded[key] = expand_targets(self.feeder, key)
        return self._expanded[key]
