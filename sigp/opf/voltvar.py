"""Local control by the default volt-var curve of IEEE 1547-2018, category B."""

import numpy as np
from scipy.sparse import csr_array

from sigp.grid.conditions import Conditions, as_theta, taking
from sigp.grid.grid import Grid
from sigp.opf.physics import flow_solver
from sigp.opf.powerflow import within_capability

_VOLTAGE_PU = (0.92, 0.98, 1.02, 1.08)
_SHARE_OF_RATING = (0.44, 0.0, 0.0, -0.44)
_STEEPEST = _SHARE_OF_RATING[0] / (_VOLTAGE_PU[1] - _VOLTAGE_PU[0])
_PROBE = 0.01  # of the ratings
_MAX_ROUNDS = 500


def volt_var(feeder: Grid, conditions: Conditions) -> np.ndarray:
    """The setpoints at which the curves and the power flow agree, shape (2G,) or (S, 2G).

    Reactive power has priority over active power, as the standard asks.
    """
    feeder = taking(feeder, conditions)
    given, solve, rating = as_theta(conditions, feeder), flow_solver(feeder), feeder.rating_kva
    theta, terminals = np.atleast_2d(given), feeder.terminals
    entries = [(1 / len(seen), n, i) for i, seen in enumerate(terminals) for n in seen]
    weights, voltage, inverter = zip(*entries, strict=True)
    average = csr_array((weights, (voltage, inverter)), shape=(len(feeder.voltage_names), len(rating)))

    def setpoints_with(rows: np.ndarray, q: np.ndarray) -> np.ndarray:
        p = np.minimum(rows[:, feeder.solar], np.sqrt(rating**2 - q**2))
        return within_capability(feeder, rows, np.hstack([p, q]))

    def seen(rows: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
        return np.nan_to_num(solve(rows, setpoints).v_pu) @ average

    # Damping by the loop gain of every curve at its steepest makes the rounds converge.
    before, after = (seen(theta[:1], np.r_[0 * rating, it * rating][None]) for it in (0, _PROBE))
    gain = 2 * _STEEPEST * abs(after - before).max() / _PROBE
    q, moving = np.zeros((len(theta), len(rating))), np.arange(len(theta))
    for _ in range(_MAX_ROUNDS):
        v_pu = seen(theta[moving], setpoints_with(theta[moving], q[moving]))
        change = rating * np.interp(v_pu, _VOLTAGE_PU, _SHARE_OF_RATING) - q[moving]
        q[moving] += change / (1 + gain / 2)
        if not len(moving := moving[(abs(change) >= 1e-6 * rating).any(axis=1)]):
            break
    return setpoints_with(theta, q).reshape(*given.shape[:-1], -1)
