"""The gradient of a weighted sum of a flow's outputs and setpoints.

Let g be its gradient in the setpoints while no curve acts, and w a weight on the readings, which adds S' w to that.
The curves pass a change of the readings on, so w = D' g(w). Sweeps give g(w) exactly, and the factors correct w.
Then g is the gradient in what the curves give, and the chain rule leads to their points and the solar.
"""

from typing import Any

import numpy as np

from sigp.curves import equations
from sigp.curves.equilibrium import Flows
from sigp.curves.inverters import (
    OFFER_BY_SOLAR,
    OFFER_BY_WATT,
    P_BY_OFFER,
    P_BY_VAR,
    Q_BY_OFFER,
    Q_BY_VAR,
    Inverters,
    add_point_gradient,
    fill_slopes,
    respond,
)
from sigp.grid.curves import VOLT_VAR, VOLT_WATT
from sigp.numerics.vectors import add_multiple, clear, copy
from sigp.support.compiling import in_place
from sigp.support.structs import Struct

_MOST_CORRECTIONS = 8
_SWEEPS, _SOLVED = 0.1, 100  # times the flow's accuracy: the sweeps' tolerance, and a relative error of w that will do
_ROUNDING = 1e-5  # one that may have stopped falling


class Gradients(Struct):
    """A row for each instant.

    Attributes:
        of_outputs: The weights of the outputs, which are at most 1.
        of_setpoints: Those of the setpoints; then the gradient in them.
        scale: What the gradients in theta and the points are multiplied by; 0 skips the instant.
        theta: The gradient in it.
        points: That in the curves, summed over the instants of each table.
        failed: Where there is none.
    """

    of_outputs: np.ndarray
    of_setpoints: np.ndarray
    scale: np.ndarray
    theta: np.ndarray
    points: np.ndarray
    failed: np.ndarray


@in_place
def _close_loop(grid: Any, inverters: Inverters, sloped: bool, of_outputs: np.ndarray, own: np.ndarray) -> bool:
    """Turn the setpoints' own weights into g."""
    weights, residual, count = inverters.by_inverter[0], inverters.by_inverter[1], len(own) // 2
    slopes, gradient, passed = inverters.by_setpoint[1], inverters.by_setpoint[2], inverters.by_setpoint[3]
    clear(weights)
    last = np.inf
    for corrections in range(_MOST_CORRECTIONS):
        if not equations.solve_duals(
            grid, of_outputs, weights, corrections == 0, _SWEEPS * inverters.accuracy, gradient
        ):
            return False
        add_multiple(1.0, own, gradient)
        error = size = 0.0
        for i in range(count if sloped else 0):
            residual[i] = slopes[i] * gradient[i] + slopes[count + i] * gradient[count + i] - weights[i]
            error, size = error + abs(residual[i]), size + abs(weights[i])
        if error <= _SOLVED * inverters.accuracy * size or 0.5 * last < error <= _ROUNDING * size:
            copy(gradient, own)
            return True
        if corrections == 0:
            equations.factor(grid, slopes)
        equations.cotangent(grid, residual, passed)
        for i in range(count):
            weights[i] += residual[i] + slopes[i] * passed[i] + slopes[count + i] * passed[count + i]
        last = error
    return False


@in_place
def differentiate_many(
    grid: Any,
    inverters: Inverters,
    theta: np.ndarray,
    points: np.ndarray,
    table: np.ndarray,
    flows: Flows,
    gradients: Gradients,
) -> None:
    """At the flows of `follow_many`; or with no tables, of `hold_many`."""
    partials, count = inverters.partials, flows.readings.shape[1]
    for s in range(len(theta)):
        scale, g, of_theta, readings = (
            gradients.scale[s],
            gradients.of_setpoints[s],
            gradients.theta[s],
            flows.readings[s],
        )
        if scale == 0:
            continue
        equations.start(grid, theta[s], flows.state[s])
        sloped, sound = False, equations.solve_flow(grid, flows.setpoints[s], np.inf, False, inverters.by_inverter[0])
        if len(points):
            respond(inverters, theta[s], points[table[s]], readings, inverters.by_setpoint[0])
            sloped = fill_slopes(inverters, 1.0, np.inf, inverters.by_setpoint[1])
        gradients.failed[s] = not (sound and _close_loop(grid, inverters, sloped, gradients.of_outputs[s], g))
        if gradients.failed[s]:
            continue
        equations.add_theta_gradient(grid, gradients.of_outputs[s], theta[s], of_theta)
        for i in range(count if len(points) else 0):
            of_var = g[i] * partials[P_BY_VAR, i] + g[count + i] * partials[Q_BY_VAR, i]
            of_offer = g[i] * partials[P_BY_OFFER, i] + g[count + i] * partials[Q_BY_OFFER, i]
            of_theta[inverters.first_pv + i] = of_offer * partials[OFFER_BY_SOLAR, i] * inverters.per_kw
            for curve, weight in ((VOLT_VAR, of_var), (VOLT_WATT, of_offer * partials[OFFER_BY_WATT, i])):
                add_point_gradient(
                    points[table[s], i], curve, readings[i], scale * weight, gradients.points[table[s], i]
                )
        for m in range(len(of_theta)):
            of_theta[m] *= scale
