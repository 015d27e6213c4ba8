"""Volt-var and volt-watt curves: their twelve numbers, the standards' defaults and ranges, and impossible shapes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sigp.grid.circuit import Circuit
from sigp.grid.elements import bus_of, is_ground

COLUMNS = (
    *("v1_pu", "v2_pu", "v3_pu", "v4_pu", "q1_kvar", "q2_kvar", "q3_kvar", "q4_kvar"),
    *("vw1_pu", "vw2_pu", "p1_kw", "p2_kw"),
)
# Each curve's first column and its number of points. Their voltages come first, and then their powers.
VOLT_VAR, VOLT_WATT = (0, 4), (8, 2)
IS_POWER = np.array([not name.endswith("_pu") for name in COLUMNS])

# Powers are in shares of the rating.
NO_CONTROL = (0.92, 0.98, 1.02, 1.08, 0.0, 0.0, 0.0, 0.0, 1.06, 1.10, 1.0, 1.0)
STANDARDS = {
    "ieee1547": (0.92, 0.98, 1.02, 1.08, 0.44, 0.0, 0.0, -0.44, 1.06, 1.10, 1.0, 0.0),
    "as4777": (207 / 230, 220 / 230, 240 / 230, 258 / 230, 0.44, 0.0, 0.0, -0.6, 253 / 230, 260 / 230, 1.0, 0.2),
}
VOLT_VAR_ALONE = (*STANDARDS["ieee1547"][:8], *NO_CONTROL[8:])
RESPONSE_SECONDS = (5.0, 10.0)  # to 90 % of a step, of volt-var and volt-watt: IEEE 1547's defaults

# IEEE 1547-2018's ranges for category B, in per unit.
REFERENCE_RANGE = (0.95, 1.05)
FROM_REFERENCE = ((-0.18, -0.03, 0.0, 0.0), (0.0, 0.0, 0.03, 0.18))  # the least and the most of V1 to V4, less VRef
LEAST_VAR_RAMP, LEAST_WATT_RAMP = 0.02, 0.01  # from V1 to V2 and from V3 to V4; from volt-watt's V1 to its V2
WATT_START_RANGE, LATEST_WATT_END = (1.05, 1.09), 1.10
POWER_RANGES = ((0, -1, -1, -1, 1, 0), (1, 1, 1, 0, 1, 1))  # the least and the most of Q1 to Q4, P1 and P2
_ROUNDING = 1e-6

_CONNECTIONS = np.array([1, np.sqrt(3), 2])  # over the voltage to ground: to a neutral, between phases, split-phase


class Curves(NamedTuple):
    """Every inverter's curves, in the grid's order.

    Attributes:
        points: The `COLUMNS`, shape (tables, G, 12).
        times: The label after which each table holds; empty where one table always does.
        of_headroom: The inverters whose reactive power shrinks with what their active power leaves of the rating,
            as by default in OpenDSS.
    """

    points: np.ndarray
    times: tuple[str, ...] = ()
    of_headroom: tuple[int, ...] = ()


def on_ratings(shares: tuple[float, ...], rating_kva: np.ndarray) -> np.ndarray:
    """The same curves for inverters of these ratings, shape (G, 12)."""
    return np.where(IS_POWER, rating_kva[:, None], 1.0) * shares


def nominal_volts(circuit: Circuit) -> np.ndarray:
    """What each inverter reads as 1 pu: its bus's base for its connection, which need not be its own rated voltage."""
    found = []
    for system in circuit.pv_systems:
        live = [node for node in system.ports[0] if not is_ground(node)]
        choices = _CONNECTIONS * 1e3 * circuit.buses[circuit.index[bus_of(system.ports[0][0])]].kv / np.sqrt(3)
        found.append(choices[abs(choices - system.rated_volts).argmin() if len(live) == 2 else 0])
    return np.array(found)


def misshapen(points: np.ndarray) -> Iterator[tuple[np.ndarray, int, str]]:
    """For each rule that makes the points a function of the voltage: where it is broken, the column, and the cause."""
    for first, count in (VOLT_VAR, VOLT_WATT):
        for k in range(first + 1, first + count):
            width, rise = (points[..., it] - points[..., it - 1] for it in (k, k + count))
            yield width < 0, k, f"is under {COLUMNS[k - 1]}. The points must be in order of rising voltage"
            yield (width == 0) & (rise != 0), k, f"equals {COLUMNS[k - 1]}, at another power. A curve cannot jump"


def reference_pu(points: np.ndarray) -> np.ndarray:
    """A VRef that puts V1 to V4 within their ranges: 1 if that does. Where none does, the nearest to the dead band."""
    voltages, (least, most) = points[..., :4], FROM_REFERENCE
    low = (voltages - most).max(axis=-1, initial=REFERENCE_RANGE[0])
    high = (voltages - least).min(axis=-1, initial=REFERENCE_RANGE[1])
    middle = np.where(low <= high + _ROUNDING, low + high, points[..., 1] + points[..., 2]) / 2
    return np.where((low - _ROUNDING <= 1) & (high + _ROUNDING >= 1), 1.0, middle.clip(*REFERENCE_RANGE))


def outside_ranges(points: np.ndarray, rating_kva: np.ndarray) -> np.ndarray:
    """Which of the points, shape (..., G, 12), IEEE 1547 does not require an inverter to accept. The same shape."""
    values = points / np.where(IS_POWER, rating_kva[:, None], 1.0)
    low, high = np.empty((2, *values.shape))
    low[..., IS_POWER], high[..., IS_POWER] = POWER_RANGES
    low[..., :4], high[..., :4] = (reference_pu(points)[..., None] + it for it in FROM_REFERENCE)
    high[..., 0], low[..., 3] = values[..., 1] - LEAST_VAR_RAMP, values[..., 2] + LEAST_VAR_RAMP
    low[..., 8], high[..., 8] = WATT_START_RANGE
    low[..., 9], high[..., 9] = values[..., 8] + LEAST_WATT_RAMP, LATEST_WATT_END
    return ~((values >= low - _ROUNDING) & (values <= high + _ROUNDING))
