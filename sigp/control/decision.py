"""What the controller answers."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import numpy as np

if TYPE_CHECKING:
    from sigp.control.estimate import Estimate

# The first five are in the order of `solver.search`'s verdicts.
Status = Literal["certified", "verified", "solved", "infeasible", "invalid", "estimated", "at_risk"]
STATUSES: tuple[Status, ...] = get_args(Status)
GAP = 0.1  # the default allowance, in percent of the losses
MOST_MOVES = 20  # the default steps of one tap or capacitor in 24 hours
RISK = 0.01  # the default chance, at one instant, that a limit is broken


class Decision(NamedTuple):
    """The setpoints of one instant, and what the AC power flow says of them. Read its fields by name.

    Attributes:
        status: "certified": feasible, and proven within the allowed gap. "verified": feasible, and within the
            gap of a local optimum, with no proof that this is the global one. "solved": feasible, and on a feeder
            the same with the best bound at hand; or from the fallback solver.
            "infeasible": some limit cannot be met, and these setpoints do no harm. "invalid": the
            conditions hold NaN or negative solar, and so every number here is NaN. From `observe`, "estimated": the
            limits hold at the risk that was asked for; or "at_risk": no setpoints keep the margins for that, and
            these do no harm at the estimate.
        setpoints: Every `p_kw`, then every `q_kvar`. From `observe`, NaN for an inverter that gets no command.
        corrections: How many corrections the answer took.
        gap_kw: The proven bound on how far the objective lies above the optimum's; NaN if there is none.
        import_kw: Power drawn from the substation.
        loss_kw: Losses in lines and shunts.
        v_min_pu: The lowest of the voltages that limits apply to.
        v_max_pu: The highest.
        note: Where it is infeasible: which limits these setpoints still break, where, and by how much.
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


class Unexplained(Decision):
    """A decision whose `note` costs more than its setpoints did, and so is worked out when it is first read.

    Only compiled code that reads the bare tuple sees the short note that it was made with.
    """

    explain: Callable[[], str]
    _make = Decision._make  # type: ignore[assignment]

    @cached_property
    def note(self) -> str:
        return self.explain()

    def __iter__(self) -> Iterator[Any]:
        return (getattr(self, name) for name in self._fields)

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index] if isinstance(index, slice) else getattr(self, self._fields[index])

    def __repr__(self) -> str:
        return repr(Decision(*self))

    def __reduce__(self) -> tuple[Any, ...]:
        return Decision, tuple(self)


def explained_later(fields: tuple[Any, ...], explain: Callable[[], str]) -> Decision:
    """A decision with these fields, and the note that `explain` will give."""
    decision = tuple.__new__(Unexplained, fields)
    decision.explain = explain
    return decision
