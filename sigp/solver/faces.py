"""Which edges of its capability each inverter is held on: those whose dual is positive."""

import numpy as np

from sigp.grid.capability import clip, reactive_range, region_of, rest_of
from sigp.solver.limits import JOINING
from sigp.solver.problem import ARC, BOTTOM, TOP, Problem
from sigp.support.compiling import in_place

TOUCHING = 1e-6  # of the rating
_RESISTANCE = 1e-3  # in per unit: no more than an inverter's line has


@in_place
def set_solar(problem: Problem, pv_kw: np.ndarray) -> None:
    """Take in the available solar."""
    inverters = problem.inverters
    for i in range(len(inverters.pv)):
        inverters.pv[i] = pv_kw[i] / inverters.rating_kva[i]
        if inverters.shape.must_run:
            region = region_of(inverters.shape, i, inverters.pv[i])
            low, high = reactive_range(region, region.top)
            inverters.offset[inverters.first[i] + TOP], inverters.offset[inverters.first[i] + BOTTOM] = high, -low
        else:
            top = min(inverters.pv[i], inverters.shape.p_max[i])
            inverters.offset[inverters.first[i] + TOP] = top if top < 1 else 2.0  # then the ARC holds it


@in_place
def measure_edges(problem: Problem) -> None:
    """Turn each ARC to the setpoints, and fill the edges' excess. The ARC's is (p^2 + q^2 - 1) / 2."""
    inverters, excess = problem.inverters, problem.constraints.excess
    for i in range(len(inverters.p)):
        p, q, arc = inverters.p[i], inverters.q[i], inverters.first[i] + ARC
        if not inverters.shape.must_run:
            inverters.along_p[arc], inverters.along_q[arc], inverters.offset[arc] = p, q, 0.5 * (1 + p * p + q * q)
        for j in range(inverters.first[i], inverters.first[i + 1]):
            excess[j] = inverters.along_p[j] * p + inverters.along_q[j] * q - inverters.offset[j]


@in_place
def guess_faces(problem: Problem) -> None:
    """With no duals yet, take it that each inverter presses on the edges that it touches."""
    inverters, constraints = problem.inverters, problem.constraints
    for i in range(len(inverters.p)):
        region = region_of(inverters.shape, i, inverters.pv[i])
        inverters.p[i], inverters.q[i] = clip(region, inverters.p[i], inverters.q[i])
    measure_edges(problem)
    for i in range(len(inverters.p)):
        for j in range(inverters.first[i], inverters.first[i + 1]):
            constraints.dual[j] = JOINING * (constraints.excess[j] > -TOUCHING)
        if inverters.shape.must_run:
            continue
        top, bottom = inverters.first[i] + TOP, inverters.first[i] + BOTTOM
        takes_all = inverters.p[i] > min(inverters.offset[top], 1.0) - TOUCHING
        constraints.dual[top], constraints.dual[bottom] = takes_all, 0.0  # power is worth about 1


@in_place
def follow_the_sun(problem: Problem) -> None:
    """Keep each inverter on its face of the capability, now that the available solar has moved that."""
    inverters, dual = problem.inverters, problem.constraints.dual
    for i in range(len(inverters.p)):
        region, p, q = region_of(inverters.shape, i, inverters.pv[i]), inverters.p[i], inverters.q[i]
        arc, top = inverters.first[i] + ARC, inverters.first[i] + TOP
        if inverters.shape.must_run:
            q = 1.0 if dual[top] > 0 else -1.0 if dual[inverters.first[i] + BOTTOM] > 0 else q
        elif dual[top] > 0:
            p = region.top
            if dual[arc] > 0:
                q = np.copysign(1.0, q)
            if inverters.offset[top] > 1 or (dual[arc] <= 0 and p * p + q * q > 1):
                dual[arc] = max(dual[arc], dual[top] if p >= 1 else JOINING)
        elif p > region.top:
            dual[top] = JOINING
        inverters.p[i], inverters.q[i] = clip(region, p, q)
    _release_edges(problem)


@in_place
def is_cornered(problem: Problem) -> bool:
    """Whether every inverter is in a corner of its capability, where it stays unless the prices turn."""
    inverters = problem.inverters
    for i in range(len(inverters.p)):
        held = inverters.shape.must_run
        for j in range(inverters.first[i], inverters.first[i + 1]):
            held += problem.constraints.dual[j] > 0
        if held < 2:
            return False
    return True


@in_place
def net_duals(dual: np.ndarray, first: int) -> None:
    """With no sun both bounds of an inverter's p touch, but only one pushes."""
    both = min(dual[first + TOP], dual[first + BOTTOM])
    dual[first + TOP], dual[first + BOTTOM] = dual[first + TOP] - both, dual[first + BOTTOM] - both


@in_place
def _release_edges(problem: Problem) -> None:
    measure_edges(problem)
    constraints = problem.constraints
    for j in range(constraints.edges):
        constraints.dual[j] = constraints.dual[j] if constraints.excess[j] > -TOUCHING else 0.0


@in_place
def land(problem: Problem) -> float:
    """Bring the inverters back within their capability, and revise their faces. Returns about what gap that leaves."""
    inverters, constraints, defect = problem.inverters, problem.constraints, 0.0
    dual = constraints.dual
    for i in range(len(inverters.p)):
        region, p, q = region_of(inverters.shape, i, inverters.pv[i]), inverters.p[i], inverters.q[i]
        arc, top, outside = inverters.first[i] + ARC, inverters.first[i] + TOP, p * p + q * q > 1
        for j in range(inverters.first[i], inverters.first[i + 1]):
            broken = outside if j == arc else inverters.along_p[j] * p + inverters.along_q[j] * q > inverters.offset[j]
            defect -= inverters.unit[i] * min(dual[j], 0.0)
            if dual[j] <= 0:
                dual[j] = JOINING if broken and constraints.weight[j] == 0 else 0.0
        net_duals(dual, inverters.first[i])
        if dual[top] > JOINING:
            p = region.top
        elif outside and region.q_min < q < region.q_max:
            length = np.sqrt(p * p + q * q)
            p, q = p / length, q / length
        elif outside:
            p = min(p, rest_of(1.0, min(max(q, region.q_min), region.q_max)))
        p, q = clip(region, p, q)
        if dual[arc] > JOINING and dual[top] > JOINING:
            q = reactive_range(region, p)[int(q > 0)]
        moved = abs(p - inverters.p[i]) + abs(q - inverters.q[i])
        defect += inverters.unit[i] * moved * _RESISTANCE
        inverters.p[i], inverters.q[i] = p, q
    _release_edges(problem)
    return defect
