"""The solver's answer, for instants that the real-time loop cannot settle."""

from functools import cached_property

import numpy as np

from sigp.grid.breaches import find_breaches
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits
from sigp.opf.opf import OPF
from sigp.opf.powerflow import power_flow
from sigp.solver.search import INFEASIBLE, SOLVED


class Fallback:
    """The OPF of a feeder with only the inverters that are in service."""

    def __init__(self, feeder: Grid, limits: Limits, in_service: np.ndarray) -> None:
        self._feeder, self._limits, self._in_service = feeder, limits, in_service

    @cached_property
    def _opf(self) -> OPF:
        idle = {name for name, serving in zip(self._feeder.inverters, self._in_service, strict=True) if not serving}
        return OPF.within(self._feeder.without_inverters(idle) if idle else self._feeder, self._limits)

    def prepare(self) -> None:
        """Do now the work that the first instant would."""
        if self._in_service.any():
            self._opf.physics.prepare()

    def decide(self, theta: np.ndarray, setpoints: np.ndarray, figures: np.ndarray) -> None:
        """Fill one instant's setpoints and `Outcome`. Where nothing is feasible, those that do no harm."""
        theta, setpoints[:] = np.delete(theta, self._feeder.solar.start + np.flatnonzero(~self._in_service)), 0.0
        if self._in_service.any():
            solution = self._opf.solve(theta, jacobian=False)
            serving, flow = solution.nearest or (solution.setpoints, solution.flow)
            setpoints[np.tile(self._in_service, 2)], feasible, gap_kw = serving, not solution.nearest, solution.gap_kw
        else:
            flow = power_flow(self._opf.feeder, theta)
            feasible = not find_breaches(self._limits, flow).any()
            gap_kw = 0.0 if feasible else np.nan
        summary = flow.import_kw, flow.loss_kw, flow.v_min_pu, flow.v_max_pu
        figures[:] = SOLVED if feasible else INFEASIBLE, 0, gap_kw, *summary
