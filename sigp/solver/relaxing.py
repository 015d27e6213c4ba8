"""Limits that cannot be met. The problem is then another, whose terms stand in this order:

1. A limit that holds with all inverters off stays. Any other moves out to where it is then, plus its allowance.
2. Curtailment.
3. What is still broken, by soft twins of the limits that moved; and the import.

Inverters that must run cannot be off. The first rule then counts from their whole solar, with no reactive power.
"""

from typing import Any

import numpy as np

from sigp.grid.capability import clip, region_of
from sigp.numerics.vectors import clear, copy
from sigp.solver.equations import flat_start, leave_branch, solve_duals, solve_flow
from sigp.solver.limits import drop_idle, excess_of, monitor
from sigp.solver.optimality import is_feasible, is_refuted
from sigp.solver.problem import CURTAILMENT, IMPORT, Problem
from sigp.support.compiling import in_place

_IMPORT_WEIGHT = 1 / 200  # beside curtailment's 1
# In import, per unit of the inverters' total rating: the price of the mean excess. Reactive power that moves a broken
# voltage by 0.001 pu is then worth losses of 2 % of that rating.
_EXCESS_PRICE = 10.0
_OVERWHELMING = 100.0  # a priced excess beside which the objective does not count
_RAMP = 2e-3  # a soft limit's price falls to zero over this much slack: 0.001 pu, or 1 % of a rating


@in_place
def enforce_limits(problem: Problem) -> None:
    """Pose the problem as it was asked."""
    quantities = problem.quantities
    copy(quantities.tightened, quantities.posed)
    copy(quantities.tightened, quantities.bound)
    if problem.objective[CURTAILMENT]:
        for limit in range(len(quantities.stated), len(quantities.bound)):
            quantities.bound[limit] = np.inf
    problem.objective[IMPORT], problem.objective[CURTAILMENT] = 1.0, 0.0
    drop_idle(problem)


@in_place
def relax_limits(grid: Any, problem: Problem) -> None:
    """Pose the other one."""
    inverters, quantities, constraints = problem.inverters, problem.quantities, problem.constraints
    rows, count, rating, moved = len(quantities.value), len(inverters.p), 0.0, 0
    for i in range(count):
        p, q = clip(region_of(inverters.shape, i, inverters.pv[i]), 0.0, 0.0)
        inverters.injection[i] = inverters.held[i] + p * inverters.unit[i]
        inverters.injection[count + i] = inverters.held[count + i] + q * inverters.unit[i]
        rating += inverters.unit[i]
    leave_branch(grid)
    sound = solve_flow(grid, problem, 1e-8)
    if not sound:
        flat_start(grid, problem)
    problem.objective[IMPORT], problem.objective[CURTAILMENT] = _IMPORT_WEIGHT, 1.0
    for limit in range(2 * rows):
        asked, soft = quantities.tightened[limit], 2 * rows + limit
        quantities.bound[limit], quantities.bound[soft] = asked, np.inf
        if asked < np.inf and (not sound or excess_of(quantities, limit, quantities.tightened) > 0):
            quantities.bound[limit] = _relaxed_bound(problem, limit) if sound else np.inf
            if limit != rows - 1 and quantities.eager[limit]:  # export is never lessened by burning power
                quantities.bound[soft], moved = asked - _RAMP, moved + 1
                if not quantities.monitored[soft]:
                    j = monitor(problem, soft)
                    constraints.softness[j] = constraints.ceiling[j] = constraints.dual[j] = 1.0
    copy(quantities.bound[: 2 * rows], quantities.posed)
    drop_idle(problem)
    ceiling = _IMPORT_WEIGHT * _EXCESS_PRICE * max(rating, 1e-9) / max(moved, count)
    for j in range(constraints.edges, constraints.count[0]):
        if constraints.softness[j]:
            share = constraints.dual[j] / constraints.ceiling[j]
            constraints.dual[j], constraints.ceiling[j], constraints.softness[j] = (
                share * ceiling,
                ceiling,
                _RAMP / ceiling,
            )


@in_place
def _relaxed_bound(problem: Problem, limit: int) -> float:
    """At the flow with all inverters off. A limit that breaks only its margin keeps the owner's bound."""
    quantities, rows = problem.quantities, len(problem.quantities.value)
    value, allowance, sign = quantities.value[limit % rows], quantities.allowance[limit % rows], 1 - 2 * (limit // rows)
    bound = value + allowance if limit == rows - 1 else sign * (np.sqrt(value) + sign * allowance) ** 2
    return bound if sign * value > quantities.stated[limit] else min(bound, quantities.stated[limit])


@in_place
def retreat(grid: Any, problem: Problem) -> None:
    """The last resort, which keeps the first rule: from the sun without control, as far toward off as it takes."""
    inverters, low, high = problem.inverters, 0.0, 2.0
    flat_start(grid, problem)
    for attempt in range(14):
        share = low if attempt == 13 or high == low else 0.5 * (low + high)
        for i in range(len(inverters.p)):
            inverters.p[i], inverters.q[i] = share * min(inverters.pv[i], 1.0), 0.0
        leave_branch(grid)
        copy(problem.quantities.posed, problem.quantities.bound)
        if is_feasible(grid, problem):
            low, high = share, min(high, 1.0)
        else:
            high = share


@in_place
def keep_witness(problem: Problem) -> None:
    """The duals that have refuted the limits may do so at the next instant too."""
    constraints, witness, total = problem.constraints, problem.quantities.witness, 0.0
    clear(witness)
    for j in range(constraints.edges, constraints.count[0]):
        total += constraints.dual[j]
    for j in range(constraints.edges, constraints.count[0]):
        witness[constraints.limit[j]] = constraints.dual[j] if constraints.dual[j] > 1e-4 * total else 0.0


@in_place
def is_hopeless(grid: Any, problem: Problem) -> bool:
    """At the relaxed optimum: whether its worst limit alone, or else the witness, refute the limits as asked."""
    quantities, constraints, kept = problem.quantities, problem.constraints, problem.barrier.slack
    worst, most, together = 0, 0.0, 0.0
    for limit in range(len(quantities.stated)):
        excess = excess_of(quantities, limit, quantities.tightened)
        if excess > most:
            worst, most = limit, excess
        if quantities.witness[limit]:
            together += quantities.witness[limit] * excess
            monitor(problem, limit)
    if most == 0:
        return False
    alone, dual, refuted = monitor(problem, worst), constraints.dual, False
    limits = range(constraints.edges, constraints.count[0])
    for j in limits:
        kept[j] = dual[j]
    for by_witness in range(1 + (together > 0)):
        for j in limits:
            share = 0.0 if constraints.softness[j] else quantities.witness[constraints.limit[j]] / together
            dual[j] = _OVERWHELMING * (share if by_witness else (j == alone) / most)
        refuted = is_refuted(grid, problem)
        if refuted:
            break
    for j in limits:
        dual[j] = kept[j]
    solve_duals(grid, problem, 1e-4)  # the next search starts from its own
    return refuted
