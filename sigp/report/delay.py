"""Setpoints that arrive late: which instant they were made for, and what an inverter makes of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sigp.errors import InputError
from sigp.formats.tables.times import elapsed
from sigp.grid.grid import Grid
from sigp.opf.powerflow import uncontrolled, within_capability


class Delay(NamedTuple):
    """For each row, the one whose setpoints are in force, or -1; and the usual time between them, if it is known."""

    rows: np.ndarray
    minutes: float | None


def find_delay(labels: Sequence[str], step_minutes: float | None, minutes: float | None) -> Delay:
    """By default, setpoints act at the next row. Otherwise at the first that is at least `minutes` later."""
    if minutes is not None and not 0 <= minutes < np.inf:
        raise InputError(f"The delay is in minutes, and 0 or more; not {minutes}.")
    rows = np.arange(len(labels))
    seconds = elapsed(labels) if step_minutes is None else 60 * step_minutes * rows
    if seconds is None or not (np.diff(seconds) > 0).all():
        if minutes is not None:
            raise InputError("A delay needs rows whose times rise. Sort them, or give their step with --step-minutes.")
        return Delay(rows - 1, None)
    made = rows - 1 if minutes is None else np.searchsorted(seconds, seconds - 60 * minutes + 1e-6) - 1
    waits = (seconds - seconds[made])[made >= 0]
    return Delay(made, float(np.median(waits)) / 60 if len(waits) else minutes)


def obeyed(feeder: Grid, theta: np.ndarray, setpoints: np.ndarray, *, curtailment: bool) -> np.ndarray:
    """Active power is a cap, and reactive power comes first on the rating. Without setpoints there is no control.

    Without curtailment, only the reactive power is sent, and the solar comes first.
    """
    p, q = np.split(setpoints, 2)
    p = np.minimum(p, np.sqrt((feeder.rating_kva**2 - q**2).clip(0))) if curtailment else theta[feeder.solar]
    return (
        within_capability(feeder, theta, np.r_[p, q]) if np.isfinite(setpoints).all() else uncontrolled(feeder, theta)
    )
