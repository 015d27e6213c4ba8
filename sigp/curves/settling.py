"""Whether real inverters stay at an equilibrium.

Each samples its voltage, and moves toward each curve with a first-order lag. Where the curves are steep and the
feeder is weak, one sample's move overshoots, and they hunt. Phases are coupled, so no theorem tells: the linearized
motion is simulated, from a disturbance of every reading.
"""

from typing import Any

import numpy as np

from sigp.curves import equations
from sigp.curves.inverters import Inverters, fill_slopes, moved
from sigp.grid.curves import RESPONSE_SECONDS
from sigp.numerics.vectors import clear
from sigp.support.compiling import in_place

SAMPLE_S = 0.2  # the ten cycles or so of one rms value
_VAR_GAIN, _WATT_GAIN = (1 - 0.1 ** (SAMPLE_S / it) for it in RESPONSE_SECONDS)
_SAMPLES = round(120 / SAMPLE_S)
_GONE, _LEFT, _SATURATED = 0.03, 0.3, 3.0  # of the disturbance


@in_place
def find_hunting(grid: Any, inverters: Inverters, hunting: np.ndarray) -> None:
    """Mark those whose power still swings two minutes after the disturbance. `respond` has been called."""
    slopes = inverters.by_setpoint[1]
    if fill_slopes(inverters, 1.0, np.inf, slopes):
        clear(slopes)
        equations.factor(grid, slopes)
        # What dies out with moves that are several times larger dies out with the real ones, and shows it sooner.
        for haste, samples in ((7.0, 14), (2.5, 50), (1.0, _SAMPLES)):
            if _dies_out(grid, inverters, haste, samples, hunting):
                return


@in_place
def _dies_out(grid: Any, inverters: Inverters, haste: float, samples: int, hunting: np.ndarray) -> bool:
    room, count = inverters.by_inverter, len(hunting)
    var, watt, readings, setpoints = room[0], room[1], room[2], inverters.by_setpoint[1]
    for i in range(count):
        var[i] = watt[i] = 0.5 + (0.618034 * i) % 1.0  # uneven, to stir every mode
    for _ in range(samples):
        largest = 0.0
        for i in range(count):
            setpoints[i], setpoints[count + i] = moved(inverters, i, var[i], watt[i])
            on_var, on_watt = moved(inverters, i, 1.0, 0.0) != (0.0, 0.0), moved(inverters, i, 0.0, 1.0) != (0.0, 0.0)
            left = max(abs(var[i]) * on_var, abs(watt[i]) * on_watt)
            hunting[i], largest = left > _LEFT, max(largest, left)
        if largest < _GONE:
            return True
        equations.tangent(grid, setpoints, readings)
        for i in range(count):
            # The bound stands for the curves' flat ends, so that one street's swing does not drown another's.
            var[i] = min(max(var[i] + haste * _VAR_GAIN * (readings[i] - var[i]), -_SATURATED), _SATURATED)
            watt[i] = min(max(watt[i] + haste * _WATT_GAIN * (readings[i] - watt[i]), -_SATURATED), _SATURATED)
    return False
