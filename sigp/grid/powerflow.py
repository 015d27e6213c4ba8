"""The AC power flow, in the user's units."""

from dataclasses import dataclass

import numpy as np

from sigp.errors import InputError
from sigp.grid.conditions import Conditions, as_array, as_theta, nominal_theta, split_theta
from sigp.grid.feeder import Feeder
from sigp.grid.network import Network, base_amperes, per_unit
from sigp.grid.sweeps import empty_flow, solve_many


@dataclass(frozen=True)
class PowerFlow:
    """The state of a feeder at one instant, or at many along a leading axis.

    Arrays by bus follow `feeder.bus`. Everything is NaN at an instant that is not `converged`.

    Attributes:
        v_pu: Voltage magnitudes.
        flow_kw: Power entering the line to each bus at its parent's end; at the substation, the import.
        flow_kvar: Reactive power, likewise.
        current_a: Series current of the line to each bus; 0 at the substation.
        loss_kw: Losses in lines and shunts.
    """

    v_pu: np.ndarray
    flow_kw: np.ndarray
    flow_kvar: np.ndarray
    current_a: np.ndarray
    loss_kw: np.ndarray

    @property
    def import_kw(self) -> np.ndarray:
        """Power drawn from the substation."""
        return self.flow_kw.take(0, axis=-1)

    @property
    def converged(self) -> np.ndarray:
        """False where the load is past what the feeder can carry, or a setpoint is NaN."""
        return np.isfinite(self.loss_kw)


def power_flow(feeder: Feeder, conditions: Conditions | None = None, setpoints: Conditions | None = None) -> PowerFlow:
    """Solve the AC power flow.

    Args:
        feeder: The feeder.
        conditions: theta, of shape (M,) or (S, M). Default: the feeder's own loads and generation.
        setpoints: Shape (2G,) or (S, 2G). Default: all available solar within the rating, and no
            reactive power; without conditions, the feeder's own generation.
    """
    theta = nominal_theta(feeder) if conditions is None else as_theta(conditions, feeder)
    if setpoints is not None:
        injections = as_array(setpoints, feeder.setpoint_names, "setpoints")
    elif conditions is None:
        injections = nominal_setpoints(feeder)
    else:
        injections = uncontrolled(feeder, theta)
    if injections.shape[:-1] != theta.shape[:-1]:
        raise InputError(f"Setpoints of shape {injections.shape} do not fit conditions of {theta.shape}.")
    return solve_flow(feeder, per_unit(feeder), theta, injections)


def nominal_setpoints(feeder: Feeder) -> np.ndarray:
    """The feeder's own generation."""
    has_inverter = feeder.inverter_kva > 0
    return np.concatenate([feeder.pv_kw[has_inverter], feeder.pv_kvar[has_inverter]])


def uncontrolled(feeder: Feeder, theta: np.ndarray) -> np.ndarray:
    """The setpoints of no control: all available solar within the rating, and no reactive power."""
    p_kw = np.minimum(split_theta(theta, len(feeder.bus) - 1)[2], feeder.rating_kva)
    return np.concatenate([p_kw, np.zeros_like(p_kw)], axis=-1)


def solve_flow(feeder: Feeder, network: Network, theta: np.ndarray, setpoints: np.ndarray) -> PowerFlow:
    """`power_flow` for inputs that are already checked."""
    base = network.base_kva
    states = solve_many(network, empty_flow(network), np.atleast_2d(theta), np.atleast_2d(setpoints) / base)
    P, Q, v, l = states if theta.ndim == 2 else states[:, 0]
    return PowerFlow(
        v_pu=np.sqrt(v),
        flow_kw=P * base,
        flow_kvar=Q * base,
        current_a=np.sqrt(l) * base_amperes(feeder, base),
        loss_kw=(l @ network.r + v @ network.g) * base,
    )
