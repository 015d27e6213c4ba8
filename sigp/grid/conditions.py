"""theta, the loads and available solar of one instant: its order and its checks."""

from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sigp.errors import InputError, name_some
from sigp.grid.feeder import Feeder

Conditions = ArrayLike | pd.DataFrame | pd.Series
Sliceable = TypeVar("Sliceable", bound=Any)


def split_theta(theta: Sliceable, lines: int) -> tuple[Sliceable, Sliceable, Sliceable]:
    """Views of `load_kw`, `load_kvar` and `pv_kw` along the last axis."""
    return theta[..., :lines], theta[..., lines : 2 * lines], theta[..., 2 * lines :]


def join_theta(load_kw: np.ndarray, load_kvar: np.ndarray, pv_kw: np.ndarray) -> np.ndarray:
    """The inverse of `split_theta`."""
    return np.concatenate([load_kw, load_kvar, pv_kw], axis=-1)


def nominal_theta(feeder: Feeder) -> np.ndarray:
    """The feeder's own loads and generation."""
    return join_theta(feeder.load_kw[1:], feeder.load_kvar[1:], feeder.pv_kw[feeder.inverter_kva > 0])


def as_array(values: Conditions, names: tuple[str, ...], what: str) -> np.ndarray:
    """One instant or many as a contiguous float array in the order of `names`.

    Labelled data are matched by label, never by position.
    """
    if isinstance(values, pd.DataFrame | pd.Series):
        labels = values.axes[-1]
        if tuple(labels) != names:
            if missing := [name for name in names if name not in labels]:
                raise InputError(f"The {what} lack the column {name_some(missing)}.")
            values = values[list(names)]
    try:
        array = np.asarray(values, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} are not numbers: {error}.") from None
    if array.ndim not in (1, 2) or array.shape[-1] != len(names):
        raise InputError(
            f"The {what} have shape {array.shape}; this feeder needs ({len(names)},) or (instants, {len(names)})."
        )
    return array


def as_theta(conditions: Conditions, feeder: Feeder) -> np.ndarray:
    """Conditions as an array of shape (M,) or (S, M), finite and with no negative solar."""
    theta = as_array(conditions, feeder.theta_names, "conditions")
    rows = np.atleast_2d(theta)
    bad = ~np.isfinite(rows)
    lines = len(feeder.bus) - 1
    split_theta(bad, lines)[2][:] |= split_theta(rows, lines)[2] < 0
    if bad.any():
        row, column = np.argwhere(bad)[0]
        cause = "is negative" if np.isfinite(rows[row, column]) else "is not a finite number"
        place = f"instant {row}, " if theta.ndim == 2 else ""
        raise InputError(f'Conditions, {place}"{feeder.theta_names[column]}": {rows[row, column]} {cause}.')
    return theta


def as_instant(conditions: Conditions, feeder: Feeder) -> np.ndarray:
    """As `as_theta`, where exactly one instant is wanted."""
    theta = as_theta(conditions, feeder)
    if theta.ndim != 1:
        raise InputError(f"One instant, of shape ({theta.shape[1]},), is needed; these have {theta.shape}.")
    return theta
