"""The search's present point: moving it, measuring it, and its exact duality gap."""

import numpy as np

from sigp.balanced.limits import measure, price_limits
from sigp.balanced.prices import converge_prices, reset_prices
from sigp.balanced.search.workspace import ARC, KINDS, TOP, Workspace
from sigp.balanced.sweeps import converge, flat_start, follow_flows, losses, set_demand
from sigp.compiling import in_place
from sigp.grid.capability import best_value, clip, region_of
from sigp.numerics.constants import SWEEP_ERROR
from sigp.numerics.vectors import add_multiple, clear

STATIONARY, LEAST_VIOLATING, LOST = range(3)  # how a search ends

_FINE = 2e-8  # sweeps stop here for a verdict, unless a limit is nearer than their error
_FINEST = 1e-11


@in_place
def forget(work: Workspace) -> None:
    """No flow, and no multipliers."""
    flat_start(work.network, work.flow)
    reset_prices(work.network, work.prices)
    clear(work.constraints.multiplier)
    clear(work.violation)


@in_place
def set_solar(work: Workspace, theta: np.ndarray) -> None:
    """Take in the available solar of theta, which is in kW."""
    network, inverters, pv_kw = work.network, work.inverters, theta[2 * work.network.loads :]
    for i in range(len(inverters.pv)):
        inverters.pv[i] = pv_kw[i] / (network.capability.rating[i] * network.base_kva)
        top = min(inverters.pv[i], inverters.shape.p_max[i])
        inverters.offset[inverters.first[i] + TOP] = top if top < 1 else 2.0  # then the ARC holds it


@in_place
def inject(work: Workspace, theta: np.ndarray, setpoints: np.ndarray, clipped: bool) -> None:
    """Fill the setpoints, in per unit, and the flow's demand."""
    inverters, count = work.inverters, len(work.inverters.p)
    reactive = setpoints[count:]
    for i in range(count):
        p, q = inverters.p[i], inverters.q[i]
        if clipped:
            p, q = clip(region_of(inverters.shape, i, inverters.pv[i]), p, q)
        setpoints[i], reactive[i] = p * inverters.unit[i], q * inverters.unit[i]
    set_demand(work.network, work.flow, theta, setpoints)


@in_place
def advance(work: Workspace, reach: float, dual_reach: float) -> bool:
    """Take this much of the step. Voltages and currents follow from the flows; False if they collapse."""
    network, flow, prices, step, inverters = work.network, work.flow, work.prices, work.step, work.inverters
    add_multiple(reach, step.p, inverters.p)
    add_multiple(reach, step.q, inverters.q)
    add_multiple(reach, step.flow.P, flow.P)
    add_multiple(reach, step.flow.Q, flow.Q)
    for now, aimed in (
        (prices.alpha, step.prices.alpha),
        (prices.beta, step.prices.beta),
        (prices.eta, step.prices.eta),
        (prices.nu, step.prices.nu),
    ):
        for n in range(1, len(now)):
            now[n] += dual_reach * (aimed[n] - now[n])
    return follow_flows(network, flow)


@in_place
def measure_edges(work: Workspace) -> None:
    """Turn each ARC to the setpoints, and fill the edges' excess. The ARC's is (p^2 + q^2 - 1) / 2."""
    inverters, excess = work.inverters, work.constraints.excess
    for i in range(len(inverters.p)):
        p, q, arc = inverters.p[i], inverters.q[i], inverters.first[i] + ARC
        inverters.along_p[arc], inverters.along_q[arc], inverters.offset[arc] = p, q, 0.5 * (1 + p * p + q * q)
        for j in range(inverters.first[i], inverters.first[i + 1]):
            excess[j] = inverters.along_p[j] * p + inverters.along_q[j] * q - inverters.offset[j]


@in_place
def measure_limits(work: Workspace) -> float:
    """Fill the limits' excess, and return the worst."""
    return measure(work.network, work.bounds, work.flow, work.constraints.excess[work.constraints.edges :])


@in_place
def allowance(work: Workspace) -> float:
    """The gap that is allowed."""
    return max(work.share * losses(work.network, work.flow), work.floor)


@in_place
def margin(work: Workspace, allowed: float, largest: float) -> float:
    """From how far inside the limits are aimed at: as far as a fifth of the allowed gap pays for."""
    worth = 1e-12
    for multiplier in work.constraints.multiplier[work.constraints.edges : -KINDS]:
        worth += multiplier
    return min(0.2 * allowed / worth, largest)


@in_place
def exact_gap(work: Workspace, theta: np.ndarray, setpoints: np.ndarray, allowed: float) -> float:
    """Clip the setpoints, and find their power flow and prices. Returns the duality gap; NaN if a limit is broken."""
    inject(work, theta, setpoints, True)
    for tolerance in (min(_FINE, 2e-3 * allowed), _FINEST):
        worst = measure_limits(work) if converge(work.network, work.flow, tolerance) else np.nan
        if not worst <= 0:
            return np.nan
        if worst <= -SWEEP_ERROR * tolerance:
            break
    return duality_gap(work, setpoints, 1.0, allowed)


@in_place
def duality_gap(work: Workspace, setpoints: np.ndarray, share: float, allowed: float) -> float:
    """The worth of each priced limit's slack, and what each inverter could still earn at its prices.

    The limits are priced at this share of their multipliers, and the Lagrangian is made stationary in the state.
    If it is convex there, the result bounds how far the import lies above the optimum's.
    """
    network, prices, inverters, constraints = work.network, work.prices, work.inverters, work.constraints
    multiplier, excess = constraints.multiplier[constraints.edges : -KINDS], constraints.excess[constraints.edges :]
    price_limits(network, work.bounds, multiplier, share, prices)
    if work.exact or work.firmness[0] != 1:
        add_multiple(work.firmness[0], work.tie_cost, prices.on_current)
    tolerance, reactive = min(5 * _FINE, 6e-3 * allowed), setpoints[len(inverters.p) :]
    change = converge_prices(network, work.flow, prices, tolerance)
    gap = SWEEP_ERROR * (min(_FINE, 2e-3 * allowed) + change)  # of the flow, and of the prices
    for j in range(len(multiplier)):
        gap -= share * multiplier[j] * excess[j]
    for i, n in enumerate(network.inverter_bus):
        p, q, intercept = setpoints[i], reactive[i], work.exact * inverters.tie_cost[i]
        alpha, beta = prices.alpha[n] - intercept * inverters.p[i], prices.beta[n] - intercept * inverters.q[i]
        gap += (
            inverters.unit[i] * best_value(region_of(inverters.shape, i, inverters.pv[i]), alpha, beta)
            - alpha * p
            - beta * q
        )
    return gap
