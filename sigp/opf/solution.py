"""What one solve of the OPF gives."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from sigp.grid.powerflow import PowerFlow
from sigp.opf.kkt import Point

Status = Literal["optimal", "recovered", "infeasible"]
SUMMARY = ("import_kw", "loss_kw", "v_min_pu", "v_max_pu", "gap_kw")  # the figures beside a row of setpoints


@dataclass(frozen=True)
class Solution:
    """The optimum of one instant. Where it is infeasible, every number is NaN.

    Attributes:
        status: "optimal"; "recovered" if the relaxation was slack, and these setpoints are AC-feasible
            and locally optimal; or "infeasible".
        setpoints: Every `p_kw`, then every `q_kvar`.
        jacobian: Their derivative in theta, shape (2G, M), or None.
        note: Why there is no Jacobian or no solution, if that is so.
        flow: The AC power flow under these setpoints.
        gap_kw: How far the import may lie above the global optimum's.
        multipliers: For each kind of constraint, the kW of import that one more unit of room would save.
            The units are in docs/python.md.
        targets: The names of the quantities that `solve` was asked for; by default the setpoints'.
        values: Those quantities.
        sensitivities: Their derivative in theta, or None.
    """

    status: Status
    setpoints: np.ndarray
    jacobian: np.ndarray | None
    note: str
    flow: PowerFlow
    gap_kw: float
    multipliers: dict[str, np.ndarray]
    targets: tuple[str, ...]
    values: np.ndarray
    sensitivities: np.ndarray | None
    _point: Point | None = field(default=None, repr=False)

    @property
    def import_kw(self) -> float:
        """Power drawn from the substation."""
        return float(self.flow.import_kw)

    @property
    def loss_kw(self) -> float:
        """Losses in lines and shunts."""
        return float(self.flow.loss_kw)
