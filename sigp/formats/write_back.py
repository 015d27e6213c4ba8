"""Setpoints, put into the pandapower network that a feeder or a circuit came from."""

from typing import Any

import numpy as np

from sigp.errors import InputError
from sigp.formats.circuits.pandapower.write_back import write_circuit_setpoints
from sigp.formats.feeders import pandapower
from sigp.grid.circuit import Circuit
from sigp.grid.conditions import Conditions, as_array
from sigp.grid.feeder import Feeder


def write_setpoints(net: Any, feeder: Feeder | Circuit, setpoints: Conditions) -> None:
    """Put one instant's setpoints into the static generators of the pandapower network that `feeder` came from.

    Their `scaling` becomes 1, and a missing `sn_mva` is filled in. An inverter without a generator gets a new one.
    On a feeder, generators at one bus share its setpoint, each within its own limits; fixed ones stay as they are.
    On a circuit each has its own, a new one is an `asymmetric_sgen`, and its `type` becomes "wye" or "delta",
    as `runpp_3ph` skips any other.
    """
    values = as_array(setpoints, feeder.setpoint_names, "setpoints")
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError("A network takes the setpoints of one instant, and none may be NaN.")
    if isinstance(feeder, Circuit):
        write_circuit_setpoints(net, feeder, values)
    else:
        pandapower.write_setpoints(net, feeder, values)
