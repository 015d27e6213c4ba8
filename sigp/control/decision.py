"""What the controller answers."""

from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

import numpy as np

if TYPE_CHECKING:
    from sigp.control.estimate import Estimate

# The first five are in the order of `solver.search`'s verdicts.
Status = Literal["certified", "verified", "solved", "infeasible", "invalid", "estimated", "at_risk"]
STATUSES: tuple[Status, ...] = get_args(Status)
GAP = 0.1  # the default allowance, in percent of the losses
RISK = 0.01  # the default chance, at one instant, that a limit is broken


class Decision(NamedTuple):
    """The setpoints of one instant, and what the AC power flow says of them. Read its fields by name.

    Attributes:
        status: "certified": feasible, and proven within the allowed gap. "verified": feasible, and within the
            gap of a local optimum, with no proof that this is the global one. "solved": feasible, and on a feeder
            the same with the best bound at hand; or from the fallback solver.
            "infeasible": nothing meets the limits, and these setpoints break them least. "invalid": the
            conditions hold NaN or negative solar, and so every number here is NaN. From `observe`, "estimated": the
            limits hold at the risk that was asked for; or "at_risk": no setpoints keep the margins for that, and
            these are the safest.
        setpoints: Every `p_kw`, then every `q_kvar`. From `observe`, NaN for an inverter that gets no command.
        corrections: How many corrections the answer took.
        gap_kw: The proven bound on how far the import lies above the optimum's; NaN if there is none.
        import_kw: Power drawn from the substation.
        loss_kw: Losses in lines and shunts.
        v_min_pu: The lowest of the voltages that limits apply to.
        v_max_pu: The highest.
        note: Where it is infeasible: which limits, where, and how near these setpoints come.
        estimate: From `observe`: the loads and voltages that it believes in. The figures above are then at those.
    """

    status: Status
    setpoints: np.ndarray
    corrections: int = 0
    gap_kw: float = np.nan
    import_kw: float = np.nan
    loss_kw: float = np.nan
    v_min_pu: float = np.nan
    v_max_pu: float = np.nan
    note: str = ""
    estimate: "Estimate | None" = None
