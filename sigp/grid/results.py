"""What a power flow and a solve of the OPF give, in the user's units."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from sigp.grid.grid import Grid

Status = Literal["optimal", "recovered", "infeasible"]
SUMMARY = ("import_kw", "loss_kw", "v_min_pu", "v_max_pu", "gap_kw")  # the figures beside a row of setpoints

GAP_FLOOR_KW = 1e-3  # a gap of one watt is always allowed


@dataclass(frozen=True)
class PowerFlow:
    """The state of a feeder at one instant, or at many along a leading axis.

    On a feeder, arrays follow `feeder.bus`. On a circuit, `v_pu` follows `circuit.voltage_names`, and the others
    `circuit.branches`: an element's power is that into its first terminal, and its current the largest there.
    Everything is NaN at an instant that is not `converged`.

    Attributes:
        v_pu: Voltage magnitudes.
        flow_kw: Power entering the line to each bus at its parent's end; at the substation, the import.
        flow_kvar: Reactive power, likewise.
        current_a: Series current of the line to each bus; 0 at the substation.
        loss_kw: Losses in lines and shunts.
        loading_percent: Each branch's worst current over its limit; 0 where it has none.
        phase_kva: On a circuit, the import on phases 1, 2 and 3, as kW + j kvar. On a feeder it is empty.
        source_pu: On a feeder, the voltage behind the source's impedance.
        settings: With live regulators, where they leave each of `circuit.settings`.
    """

    v_pu: np.ndarray
    flow_kw: np.ndarray
    flow_kvar: np.ndarray
    current_a: np.ndarray
    loss_kw: np.ndarray
    loading_percent: np.ndarray
    feeder: Grid = field(repr=False)
    phase_kva: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=complex), repr=False)
    source_pu: np.ndarray | None = field(default=None, repr=False)
    settings: np.ndarray | None = field(default=None, repr=False)

    @property
    def import_kw(self) -> np.ndarray:
        """Power drawn from the substation."""
        return self.flow_kw.take(0, axis=-1)

    @property
    def export_kw(self) -> np.ndarray:
        """Power that flows back at the source's terminal, which is what a cap on export limits."""
        return -self.feeder.at_terminal(self.import_kw + 1j * self.flow_kvar.take(0, axis=-1), self.source_pu).real

    @property
    def v_min_pu(self) -> np.ndarray:
        """The lowest of the voltages that limits apply to."""
        return self.v_pu[..., self.feeder.voltages.limited].min(axis=-1, initial=np.inf)

    @property
    def v_max_pu(self) -> np.ndarray:
        """The highest."""
        return self.v_pu[..., self.feeder.voltages.limited].max(axis=-1, initial=0.0)

    @property
    def converged(self) -> np.ndarray:
        """False where the load is past what the feeder can carry, or a setpoint is NaN."""
        return np.isfinite(self.loss_kw)


@dataclass(frozen=True)
class Solution:
    """The optimum of one instant. Where it is infeasible, every number is NaN, and `note` names the limits.

    Attributes:
        status: "optimal"; "recovered" if these setpoints are AC-feasible and locally optimal, with no
            proof that they are the best of all; or "infeasible".
        setpoints: Every `p_kw`, then every `q_kvar`.
        jacobian: Their derivative in theta, shape (2G, M), or None.
        note: Why there is no solution, no Jacobian, or only an approximate one.
        flow: The AC power flow under these setpoints.
        gap_kw: How far the objective may lie above the global optimum's; NaN if no bound is proven.
        multipliers: For each kind of constraint, the kW of the objective that one more unit of room would save.
            The units are in docs/python.md.
        targets: The names of the quantities that `solve` was asked for; by default the setpoints'.
        values: Those quantities.
        sensitivities: Their derivative in theta, or None.
        nearest: Where it is infeasible, the setpoints that do no harm, and their power flow.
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
    point: Any = field(default=None, repr=False)  # the solver's own state, for sigp's use
    nearest: tuple[np.ndarray, PowerFlow] | None = field(default=None, repr=False)
    relaxed: "Solution | None" = field(default=None, repr=False)  # all that goes with `nearest`, for sigp's use

    @property
    def import_kw(self) -> float:
        """Power drawn from the substation."""
        return float(self.flow.import_kw)

    @property
    def loss_kw(self) -> float:
        """Losses in lines and shunts."""
        return float(self.flow.loss_kw)
