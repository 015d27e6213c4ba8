"""The objective and the limits as data, and all the memory that the search for their optimum needs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sigp.grid.capability import Capability
from sigp.grid.grid import Grid
from sigp.grid.limits import ALLOWANCE_PU, ALLOWANCE_SHARE, Margins
from sigp.grid.results import GAP_FLOOR_KW
from sigp.support.compiling import inlined
from sigp.support.structs import Struct

IMPORT, LOSSES, CURTAILMENT = range(3)  # the objective's terms
ARC, TOP, BOTTOM = range(3)  # an inverter's first edges: its rating, its largest p, and p >= 0

FULL_CURRENT = 0.1  # a squared current at its limit. An overload of 2 % then weighs as much as 0.002 pu
TIE_COST = 1e-5  # the extra cost that breaks ties, as a share of the losses
# While a cap on export binds, only the extra cost decides, and its size changes nothing. A larger one is then far
# better conditioned.
UNDER_CAP = 1e-2
NEAR_ENOUGH = 1e-3  # of the losses: a solve with a proven gap this small is optimal
_SPARE = 0.9  # of an allowance, so that rounded setpoints and another tool's flow stay within it too


class Limited(NamedTuple):
    """What a physics limits, in its order: voltages, then currents, and last the export.

    Attributes:
        low_pu: Each voltage's lower limit, or 0.
        high_pu: Its upper one, or infinity.
        voltage: Which of the grid's `voltages` its upper and its lower limit are, or -1; shape (2, voltages).
        branch: Which of the grid's `branches` each current is.
        max_a: Its limit.
        export_kw: The cap, or infinity.
        group: A number for each quantity. Those of one group tend to reach their limits together.
        eager: Whether each is to be monitored as it nears its limit. Any other lies between such, and rarely binds.
        stiffest: The largest weight that the physics' factors can take.
        base_kva: The base of power.
    """

    low_pu: np.ndarray
    high_pu: np.ndarray
    voltage: np.ndarray
    branch: np.ndarray
    max_a: np.ndarray
    export_kw: float
    group: np.ndarray
    eager: np.ndarray
    stiffest: float
    base_kva: float

    def bounds(self, margins: Margins | None = None) -> np.ndarray:
        """As `Quantities.stated`, or that far inside. Margins that would pass each other meet."""
        low, high, loading, export_kw = self.low_pu, self.high_pu, np.ones(len(self.branch)), self.export_kw
        if margins is not None:
            below, above = (
                np.r_[margins.below_high_pu, 0][self.voltage[0]],
                np.r_[margins.above_low_pu, 0][self.voltage[1]],
            )
            kept = 1 / np.maximum((below + above) / (high - low), 1.0)
            high, low = high - kept * below, low + kept * above
            loading, export_kw = 1 - margins.loading[self.branch], export_kw - margins.export_kw
        upper = np.r_[high**2, FULL_CURRENT * loading**2, export_kw / self.base_kva]
        return np.r_[upper, np.where(self.low_pu > 0, -(low**2), np.inf), np.full(len(loading) + 1, np.inf)]


class Quantities(Struct):
    """The R limited quantities: squared voltages, squared currents, and the export.

    Limit r is `value[r] <= bound[r]`, and limit R + r is `-value[r] <= bound[R + r]`. The next 2 R are their soft
    twins, which are priced but may be broken. A limit that is not in force has an infinite bound.

    Attributes:
        value: In the present flow.
        stated: The owner's bounds, shape (2 R,).
        tightened: Those, less any margins.
        posed: Those of this search: the same, or relaxed.
        bound: Those in force, shape (4 R,).
        witness: The duals that last showed the limits to be out of reach, shape (2 R,).
        allowance: By how much more the root of each value, or the export, may break a limit that is broken anyway.
        monitored: Whether each limit is among the constraints.
        group: As in `Limited`.
        eager: Likewise.
        stiffest: Likewise.
        worst: Scratch: a limit for each side of each group.
        outlets: The voltages that a summary reports.
    """

    value: np.ndarray
    stated: np.ndarray
    tightened: np.ndarray
    posed: np.ndarray
    bound: np.ndarray
    witness: np.ndarray
    allowance: np.ndarray
    monitored: np.ndarray
    group: np.ndarray
    eager: np.ndarray
    stiffest: float
    worst: np.ndarray
    outlets: np.ndarray


class Inverters(Struct):
    """Each in units of its own rating. An edge's excess is `normal . (p, q) - offset`.

    If they must run, p is no unknown, and what is left of the capability is a range of q. Its ends are then the TOP and
    the BOTTOM, and no other edge can bind. On the circle, the duals would grow without bound as p nears the rating.

    Attributes:
        unit: Its rating; 0 if it is out of service.
        shape: Its capability, on a rating of 1.
        pv: Its available solar at this instant.
        p: Its setpoint.
        q: The other one.
        price_p: What the Lagrangian gains through the network by one more unit of p.
        price_q: Likewise.
        cost_p: What that unit costs by its own terms and edges, before a step.
        cost_q: Likewise.
        step_p: Its change by the step.
        step_q: Likewise.
        compliance: The inverse of its own Hessian, as (pp, pq, qq).
        tie_cost: The curvature of the cost that breaks ties.
        first: Inverter i has the edges `first[i]` to `first[i + 1]`.
        along_p: Each edge's normal. The ARC is the circle's tangent, near the setpoints.
        along_q: Its other part.
        offset: Each edge's.
        rating_kva: In service or not.
        held: The output of inverters that are not ours to set: every p and then every q, in per unit.
        injection: What the network gets, likewise.
        best: The feasible setpoints with the least gap so far, likewise but in ratings.
    """

    unit: np.ndarray
    shape: Capability
    pv: np.ndarray
    p: np.ndarray
    q: np.ndarray
    price_p: np.ndarray
    price_q: np.ndarray
    cost_p: np.ndarray
    cost_q: np.ndarray
    step_p: np.ndarray
    step_q: np.ndarray
    compliance: np.ndarray
    tie_cost: np.ndarray
    first: np.ndarray
    along_p: np.ndarray
    along_q: np.ndarray
    offset: np.ndarray
    rating_kva: np.ndarray
    held: np.ndarray
    injection: np.ndarray
    best: np.ndarray


class Constraints(Struct):
    """The inequalities that a step sees, as excesses: the inverters' edges, and then the limits that are monitored.

    A step gives each the dual `intercept + weight * change`. An edge's dual is a price, per unit of power.

    Attributes:
        excess: At the present point.
        dual: From 0 to its `ceiling`, at which the constraint gives way.
        ceiling: See `dual`.
        softness: A soft limit's excess at its optimum, per unit of its dual; 0 for the others.
        weight: Its curvature in the step.
        intercept: Its dual before the step.
        change: Of the excess, by the step.
        sign: 1 for an upper limit, and -1 for a lower one.
        row: A limit's quantity.
        limit: Its number.
        count: How many there are now, shape (1,).
        edges: How many belong to inverters.
    """

    excess: np.ndarray
    dual: np.ndarray
    ceiling: np.ndarray
    softness: np.ndarray
    weight: np.ndarray
    intercept: np.ndarray
    change: np.ndarray
    sign: np.ndarray
    row: np.ndarray
    limit: np.ndarray
    count: np.ndarray
    edges: int


class Barrier(Struct):
    """The interior-point method's, by constraint. Its excess is `violation - slack`.

    Attributes:
        slack: Times the dual, it goes to zero.
        violation: So does this, times what the dual lacks of its ceiling.
        slack_aim: The first product after a step.
        violation_aim: The second.
        size: What both are proportional to; 0 for a soft limit.
        unit: What they are worth in the objective.
    """

    slack: np.ndarray
    violation: np.ndarray
    slack_aim: np.ndarray
    violation_aim: np.ndarray
    size: np.ndarray
    unit: np.ndarray


class Problem(Struct):
    """The state of the search. It is carried from one instant to the next.

    Attributes:
        objective: The weights of IMPORT, LOSSES and CURTAILMENT. The last counts only where the limits are relaxed.
        totals: The IMPORT and the LOSSES of the present flow.
        accuracy: About how near to the optimum's import the next step can come, shape (1,).
        least_gap: That of the inverters' `best`, shape (1,).
        steps: How many this instant has taken, shape (1,).
        converged: Whether an `exact` search has reached rounding error, shape (1,).
        effort: The steps of the last interior-point search, shape (1,).
        burning: Whether the last relaxed search had to price the losses like curtailment, shape (1,).
        share: The gap that is allowed, as a share of the losses.
        floor: A gap that is always allowed.
        exact: Whether to go on to rounding error, with the ties broken.
        loss_tie: The weight of the losses that does so. Only behind a limit on a flow is burning power free.
        base_kva: The base of power.
        first_solar: Where theta's solar starts.
        by_losses: Whether the weight of IMPORT is that of the losses plus the curtailment. They differ from the import
            by what devices draw, so only where that follows the voltage.
    """

    inverters: Inverters
    quantities: Quantities
    constraints: Constraints
    barrier: Barrier
    objective: np.ndarray
    totals: np.ndarray
    accuracy: np.ndarray
    least_gap: np.ndarray
    steps: np.ndarray
    converged: np.ndarray
    effort: np.ndarray
    burning: np.ndarray
    share: float
    floor: float
    exact: int
    loss_tie: float
    base_kva: float
    first_solar: int
    by_losses: int


def pose(
    grid: Grid,
    limited: Limited,
    tie_cost: np.ndarray,
    share: float,
    in_service: np.ndarray | float,
    *,
    exact: bool,
    must_run: int,
    by_losses: bool = False,
) -> Problem:
    """Inverters that are not in service are held at zero. `tie_cost` is a curvature in their power, in per unit."""
    base, capability = limited.base_kva, replace(grid.supply.capability, must_run=int(must_run))
    inverters, quantities = _inverters(capability, in_service / base, tie_cost), _quantities(limited)
    edges, most = len(inverters.offset), len(inverters.offset) + len(quantities.bound)
    row, limit, count = np.zeros(most, np.int64), np.zeros(most, np.int64), np.array([edges])
    constraints, barrier = Constraints.zeros(most, row=row, limit=limit, count=count, edges=edges), Barrier.zeros(most)
    constraints.ceiling[:edges] = 1e12
    barrier.unit[:edges], barrier.unit[edges:] = inverters.unit.repeat(np.diff(inverters.first)), 1.0
    return Problem.zeros(
        1,
        inverters=inverters,
        quantities=quantities,
        constraints=constraints,
        barrier=barrier,
        objective=np.array([1.0, 0.0, 0.0]),
        totals=np.zeros(2),
        steps=np.zeros(1, np.int64),
        converged=np.zeros(1, np.int64),
        share=float(share),
        floor=GAP_FLOOR_KW / base * (0.01 if exact else 1.0),
        exact=int(exact),
        loss_tie=TIE_COST * bool(exact and (len(limited.branch) or limited.export_kw < np.inf)),
        base_kva=base,
        first_solar=grid.solar.start,
        by_losses=int(by_losses),
    )


@inlined
def loss_weight(problem: Problem) -> float:
    """In the objective, where they are part of the import too. The problem's curvature is in proportion."""
    return problem.objective[IMPORT] + problem.objective[LOSSES]


def _quantities(limited: Limited) -> Quantities:
    stated, rows = limited.bounds(), len(limited.group)
    allowance = np.r_[
        np.full(len(limited.low_pu), ALLOWANCE_PU),
        np.full(len(limited.branch), ALLOWANCE_SHARE * FULL_CURRENT**0.5),
        max(ALLOWANCE_SHARE * stated[rows - 1], 1e-5),
    ]
    groups, group = np.unique(limited.group, return_inverse=True)
    return Quantities(
        value=np.zeros(rows),
        stated=stated,
        tightened=stated.copy(),
        posed=stated.copy(),
        witness=np.zeros(2 * rows),
        bound=np.r_[stated, np.full(2 * rows, np.inf)],
        allowance=_SPARE * allowance,
        monitored=np.zeros(4 * rows, dtype=bool),
        group=group.astype(np.uint32),
        eager=np.tile(limited.eager, 2),
        stiffest=limited.stiffest,
        worst=np.zeros(2 * len(groups), np.int64),
        outlets=np.flatnonzero(limited.voltage[0] >= 0).astype(np.uint32),
    )


def _inverters(capability: Capability, per_kva: np.ndarray | float, tie_cost: np.ndarray) -> Inverters:
    shape, unit, count = capability.scaled(1 / capability.rating), capability.rating * per_kva, len(capability.rating)
    shape.rating[:] = 1.0
    _, owner, along_p, along_q, offset = edges_of(shape)
    if shape.must_run:
        owner, along_q = np.arange(count).repeat(3), np.tile([0.0, 1.0, -1.0], count)
        along_p, offset = np.zeros(3 * count), np.ones(3 * count)
    first = np.searchsorted(owner, np.arange(count + 1)).astype(np.uint32)
    edges = {"first": first, "along_p": along_p, "along_q": along_q, "offset": offset}
    room = {"compliance": np.zeros((count, 3))} | {it: np.zeros(2 * count) for it in ("held", "injection", "best")}
    return Inverters.zeros(
        count, unit=unit, shape=shape, tie_cost=tie_cost * unit, rating_kva=capability.rating, **edges, **room
    )


def edges_of(shape: Capability) -> tuple[np.ndarray, ...]:
    """As `Capability.edges`, but inverter by inverter, and each with its ARC, TOP and BOTTOM first."""
    stated, count = shape.edges(), len(shape.rating)
    own = ["rating", "p_max", "p_min"], None, [0.0, 1.0, -1.0], [0.0] * 3, [0.0] * 3
    parts = [
        np.r_[np.tile(np.arange(count), 3) if first is None else np.repeat(first, count), more[stated.kind != "p_max"]]
        for first, more in zip(own, stated, strict=True)
    ]
    return tuple(it[np.argsort(parts[1], kind="stable")] for it in parts)
