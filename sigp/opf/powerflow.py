"""The AC power flow, in the user's units."""

from dataclasses import replace
from typing import TYPE_CHECKING, overload

import numpy as np

from sigp.errors import InputError, warn
from sigp.grid.capability import clip_rows
from sigp.grid.conditions import Conditions, as_array, as_theta, nominal_theta, taking
from sigp.grid.grid import Grid
from sigp.grid.results import PowerFlow
from sigp.opf.physics import flow_solver
from sigp.support.choices import Regulators
from sigp.support.lazy import is_frame, is_series

if TYPE_CHECKING:
    from sigp.curves.following import FlowUnderCurves
    from sigp.formats.curves import CurveSource
    from sigp.opf.live import LiveSeries


@overload
def power_flow(
    feeder: Grid,
    conditions: Conditions | None = None,
    setpoints: Conditions | None = None,
    *,
    curves: None = None,
    regulators: Regulators = "fixed",
) -> PowerFlow: ...
@overload
def power_flow(
    feeder: Grid, conditions: Conditions | None = None, *, curves: "CurveSource", regulators: Regulators = "fixed"
) -> "FlowUnderCurves": ...
def power_flow(
    feeder: Grid,
    conditions: Conditions | None = None,
    setpoints: Conditions | None = None,
    *,
    curves: "CurveSource | None" = None,
    regulators: Regulators = "fixed",
) -> PowerFlow:
    """Solve the AC power flow.

    Args:
        feeder: A feeder or a circuit.
        conditions: theta, of shape (M,) or (S, M). Default: the feeder's own loads and generation.
        setpoints: Shape (2G,) or (S, 2G). Default: all available solar within the rating, and no
            reactive power; without conditions, the feeder's own generation.
        curves: In place of setpoints, what the inverters follow: anything that `read_curves` takes. A table with
            `time` needs labelled conditions. The result then has `setpoints` and `hunting` too, and a warning names
            any inverters that would not settle.
        regulators: With "live", a circuit's regulator and capacitor controls act, from the first instant's taps and
            then from where the last instant left them. The result's `settings` say where that is.
    """
    feeder = taking(feeder, conditions)
    theta = nominal_theta(feeder) if conditions is None else as_theta(conditions, feeder)
    live = None
    if regulators != "fixed":
        from sigp.opf.live import live_series

        live = live_series(feeder, regulators)
    if curves is not None:
        if setpoints is not None:
            raise InputError("Give setpoints or curves, not both.")
        return _under_curves(feeder, theta, conditions, curves, live)
    if setpoints is not None:
        injections = as_array(setpoints, feeder.setpoint_names, "setpoints")
    elif conditions is None:
        injections = feeder.supply.own_setpoints
    else:
        injections = uncontrolled(feeder, theta)
    if injections.shape[:-1] != theta.shape[:-1]:
        raise InputError(f"Setpoints of shape {injections.shape} do not fit conditions of {theta.shape}.")
    if live is None:
        return flow_solver(feeder)(theta, injections)
    flow = live.flow(theta, injections)
    live.tell()
    return flow


def _under_curves(
    feeder: Grid, theta: np.ndarray, conditions: Conditions | None, source: "CurveSource", live: "LiveSeries | None"
) -> PowerFlow:
    from sigp.curves.following import FlowUnderCurves, describe_hunting, follow_curves
    from sigp.formats.curves import as_curves, tables_at
    from sigp.formats.tables.cells import text

    curves, table = as_curves(source, feeder), np.zeros(1, int)
    if curves.times:
        if not (is_frame(conditions) or is_series(conditions)):
            raise InputError(
                "The curves have times, so the conditions must be a DataFrame with its times as the index."
            )
        table = tables_at(curves, [text(it) for it in (conditions.index if theta.ndim == 2 else [conditions.name])])
    theta = live.under_curves(theta, curves, table) if live else theta
    setpoints, hunting = follow_curves(feeder, theta, curves, table)
    if (rows := np.atleast_2d(hunting)).any():
        warn(describe_hunting(feeder.inverters, rows.sum(axis=0), rows.any(axis=1).sum(), len(rows)))
    flow = flow_solver(feeder)(theta, setpoints)
    if live:
        flow = replace(flow, settings=theta[..., feeder.setting_entries].copy())
        live.tell()
    return FlowUnderCurves.of(flow, setpoints, hunting)


def volt_var(feeder: Grid, theta: np.ndarray) -> np.ndarray:
    """The setpoints under IEEE 1547's default volt-var curve, without its volt-watt curve."""
    from sigp.curves.following import follow_curves
    from sigp.grid.curves import VOLT_VAR_ALONE, Curves, on_ratings

    return follow_curves(feeder, theta, Curves(on_ratings(VOLT_VAR_ALONE, feeder.rating_kva)[None]), check=False)[0]


def uncontrolled(feeder: Grid, theta: np.ndarray) -> np.ndarray:
    """The setpoints of no control: all the solar that the inverters can take, and no reactive power."""
    pv_kw = theta[..., feeder.solar]
    return within_capability(feeder, theta, np.concatenate([pv_kw, np.zeros_like(pv_kw)], axis=-1))


def switched_off(feeder: Grid, theta: np.ndarray) -> np.ndarray:
    """The setpoints of all inverters off: no power of either kind, as far as their own limits allow that."""
    return within_capability(feeder, theta, np.zeros((*theta.shape[:-1], len(feeder.setpoint_names))))


def within_capability(feeder: Grid, theta: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
    """Clip the setpoints of one instant or many, in place."""
    clip_rows(np.atleast_2d(setpoints), np.atleast_2d(theta), feeder.solar.start, feeder.supply.capability)
    return setpoints
