"""The AC power flow, in the user's units."""

import numpy as np

from sigp.errors import InputError
from sigp.grid.capability import clip_rows
from sigp.grid.conditions import Conditions, as_array, as_theta, nominal_theta, taking
from sigp.grid.grid import Grid
from sigp.grid.results import PowerFlow
from sigp.opf.physics import flow_solver


def power_flow(feeder: Grid, conditions: Conditions | None = None, setpoints: Conditions | None = None) -> PowerFlow:
    """Solve the AC power flow.

    Args:
        feeder: A feeder or a circuit.
        conditions: theta, of shape (M,) or (S, M). Default: the feeder's own loads and generation.
        setpoints: Shape (2G,) or (S, 2G). Default: all available solar within the rating, and no
            reactive power; without conditions, the feeder's own generation.
    """
    feeder = taking(feeder, conditions)
    theta = nominal_theta(feeder) if conditions is None else as_theta(conditions, feeder)
    if setpoints is not None:
        injections = as_array(setpoints, feeder.setpoint_names, "setpoints")
    elif conditions is None:
        injections = feeder.supply.own_setpoints
    else:
        injections = uncontrolled(feeder, theta)
    if injections.shape[:-1] != theta.shape[:-1]:
        raise InputError(f"Setpoints of shape {injections.shape} do not fit conditions of {theta.shape}.")
    return flow_solver(feeder)(theta, injections)


def uncontrolled(feeder: Grid, theta: np.ndarray) -> np.ndarray:
    """The setpoints of no control: all the solar that the inverters can take, and no reactive power."""
    pv_kw = theta[..., feeder.solar]
    return within_capability(feeder, theta, np.concatenate([pv_kw, np.zeros_like(pv_kw)], axis=-1))


def within_capability(feeder: Grid, theta: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
    """Clip the setpoints of one instant or many, in place."""
    clip_rows(np.atleast_2d(setpoints), np.atleast_2d(theta), feeder.solar.start, feeder.supply.capability)
    return setpoints
