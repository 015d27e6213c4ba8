"""theta, the loads and available solar of one instant: its order and its checks."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar, Union

import numpy as np
from numpy.typing import ArrayLike

from sigp.errors import InputError, name_some, warn
from sigp.grid.grid import EXTRA_KINDS, LARGEST, SETTING_RANGES, AnyGrid, Grid
from sigp.support.compiling import compiled
from sigp.support.lazy import is_frame, is_series, pd

Conditions: TypeAlias = Union[ArrayLike, "pd.DataFrame", "pd.Series"]
Sliceable = TypeVar("Sliceable", bound=Any)

_POWERS = ("load_kw", "load_kvar", "pv_kw")


def split_theta(theta: Sliceable, solar: slice) -> tuple[Sliceable, Sliceable, Sliceable]:
    """Views of `load_kw`, `load_kvar` and `pv_kw` along the last axis, given a grid's `solar`."""
    loads = solar.start // 2
    return theta[..., :loads], theta[..., loads : 2 * loads], theta[..., solar]


def join_theta(load_kw: np.ndarray, load_kvar: np.ndarray, pv_kw: np.ndarray) -> np.ndarray:
    """The inverse of `split_theta`. The grid's `optional_conditions` follow."""
    return np.concatenate([load_kw, load_kvar, pv_kw], axis=-1)


def with_own_settings(theta: np.ndarray, feeder: Grid) -> np.ndarray:
    """Loads, solar and any further entries of theta, followed by the grid's own values of the rest."""
    own = np.array(list(feeder.optional_conditions.values()))[theta.shape[-1] - feeder.solar.stop :]
    return np.concatenate([theta, np.broadcast_to(own, (*theta.shape[:-1], len(own)))], axis=-1)


def nominal_theta(feeder: Grid) -> np.ndarray:
    """The feeder's own loads and generation."""
    pv_kw = feeder.supply.own_setpoints[: len(feeder.inverters)]
    return with_own_settings(join_theta(feeder.demand.kw, feeder.demand.kvar, pv_kw), feeder)


def as_array(values: Conditions, names: tuple[str, ...], what: str) -> np.ndarray:
    """One instant or many as a contiguous float array in the order of `names`.

    Labelled data are matched by label, never by position.
    """
    if is_frame(values) or is_series(values):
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
    return array if array.flags.writeable else array.copy()  # a read-only array would be compiled anew


def extra_names(labels: Iterable[object], feeder: Grid) -> list[str]:
    """Those of these labels that give the source's voltage or a generator's power, as the grid spells them."""
    return [feeder.spelled(str(it)) for it in labels if str(it).partition(":")[0].lower() in EXTRA_KINDS]


def taking(feeder: AnyGrid, conditions: Conditions | None) -> AnyGrid:
    """The grid whose theta has all that these conditions give, if they are labelled."""
    if is_frame(conditions) or is_series(conditions):
        return feeder.with_conditions(extra_names(conditions.axes[-1], feeder))
    return feeder


def in_order(conditions: Conditions, feeder: Grid) -> np.ndarray:
    """`as_array` for theta. Optional conditions that are not given are the grid's own."""
    if is_frame(conditions) or is_series(conditions):
        return _by_label(conditions, feeder)
    try:
        return as_array(conditions, feeder.theta_names, "conditions")
    except InputError as error:
        for width in (feeder.solar.stop, feeder.solar.stop + len(feeder.settings)):
            with suppress(InputError):
                return with_own_settings(as_array(conditions, feeder.theta_names[:width], ""), feeder)
        raise error


def _by_label(conditions: Any, feeder: Grid) -> np.ndarray:
    names, labels = feeder.theta_names, tuple(conditions.axes[-1])
    if labels == names:
        return as_array(conditions, names, "conditions")
    labels = tuple(feeder.spelled(str(it)) for it in labels)
    conditions, known = conditions.set_axis(labels, axis=conditions.ndim - 1), set(names)
    if extra := taking(feeder, conditions).extra_conditions[len(feeder.extra_conditions) :]:
        raise InputError(
            f"The conditions give {name_some(extra)}, which this was built without. "
            "Train a model on conditions that have it; build anything else on `feeder.with_conditions(names)`."
        )
    unknown = [(it.partition(":")[0], it) for it in labels if it not in known and ":" in it]
    if feeder.has_phases and (unsettable := [it for kind, it in unknown if kind in SETTING_RANGES]):
        raise InputError(f"The conditions give {name_some(unsettable)}, which this circuit cannot set.")
    theta = with_own_settings(as_array(conditions, names[: feeder.solar.stop], "conditions"), feeder)
    if given := {m: name for m, name in enumerate(feeder.optional_conditions, feeder.solar.stop) if name in labels}:
        theta[..., list(given)] = as_array(conditions, tuple(given.values()), "conditions")
    if lost := [it for kind, it in unknown if kind in (*_POWERS, *SETTING_RANGES) and np.any(conditions[it])]:
        warn(f"The conditions give {name_some(lost)}, which this feeder does not have. That is left out.")
    return theta


def as_theta(conditions: Conditions, feeder: Grid) -> np.ndarray:
    """Conditions as an array of shape (M,) or (S, M), finite and with no negative solar."""
    theta = in_order(conditions, feeder)
    bad = first_bad_entry(np.atleast_2d(theta), feeder.theta_bounds)
    if bad >= 0:
        (row, column), value = divmod(bad, theta.shape[-1]), theta.flat[bad]
        too_large = "is out of range" if np.isfinite(value) else "is not a finite number"
        cause = "is negative" if -LARGEST < value < 0 else too_large
        place = f"instant {row}, " if theta.ndim == 2 else ""
        raise InputError(f'Conditions, {place}"{feeder.theta_names[column]}": {value} {cause}.')
    return theta


@compiled
def first_bad_entry(theta: np.ndarray, bounds: np.ndarray) -> int:
    """The flat position of the first entry that is not within its bounds, or -1."""
    width = theta.shape[1]
    for s in range(len(theta)):
        first = width
        for m in range(width):
            sound = (theta[s, m] >= bounds[0, m]) & (theta[s, m] <= bounds[1, m])
            first = min(first, width if sound else m)
        if first < width:
            return s * width + first
    return -1


def even_rows(rows: int, budget: int) -> np.ndarray:
    """Evenly spaced, with the first and the last; all rows if there are no more than the budget."""
    return np.linspace(0, rows - 1, min(rows, budget)).round().astype(int)


def as_instant(conditions: Conditions, feeder: Grid) -> np.ndarray:
    """As `as_theta`, where exactly one instant is wanted."""
    theta = as_theta(conditions, feeder)
    if theta.ndim != 1:
        raise InputError(f"One instant, of shape ({theta.shape[1]},), is needed; these have {theta.shape}.")
    return theta
