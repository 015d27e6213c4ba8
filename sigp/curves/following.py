"""The setpoints of inverters that follow their curves, and what to tell the user about them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from sigp.curves.batch import BatchFlow
from sigp.errors import name_some
from sigp.grid.curves import Curves
from sigp.grid.grid import Grid
from sigp.grid.results import PowerFlow

_BLOCK_CELLS = 2 * 10**6  # entries of theta at a time


@dataclass(frozen=True, kw_only=True)
class FlowUnderCurves(PowerFlow):
    """A `PowerFlow` in which every inverter is on its curves.

    Attributes:
        setpoints: What the inverters give: every `p_kw`, then every `q_kvar`.
        hunting: By inverter, whether a real one would swing about this state and not settle.
    """

    setpoints: np.ndarray
    hunting: np.ndarray

    @classmethod
    def of(cls, flow: PowerFlow, setpoints: np.ndarray, hunting: np.ndarray) -> "FlowUnderCurves":
        return cls(**{it.name: getattr(flow, it.name) for it in fields(flow)}, setpoints=setpoints, hunting=hunting)


def follow_curves(
    feeder: Grid,
    theta: np.ndarray,
    curves: Curves,
    table: np.ndarray | int = 0,
    *,
    check: bool = True,
    readings: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The setpoints of one checked instant or many, and with `check`, who hunts. Each follows its `table`.

    Any `readings`, of shape (S, G), are filled with the voltages that the inverters read.
    """
    rows, batch = np.atleast_2d(theta), BatchFlow(feeder, np.zeros(0, int), curves.of_headroom)
    table, count, size = np.zeros(len(rows), int) + table, len(feeder.inverters), _BLOCK_CELLS // max(rows.shape[1], 1)
    setpoints, hunting = np.empty((len(rows), 2 * count)), np.empty((len(rows), count), bool)
    for block in (slice(s, s + size) for s in range(0, len(rows), size)):
        solved = batch.follow(rows[block], curves.points, table[block], check=check)
        setpoints[block], hunting[block] = solved.setpoints, solved.flows.hunting
        if readings is not None:
            readings[block] = np.where(np.isnan(solved.loss_kw)[:, None], np.nan, solved.flows.readings)
    return (setpoints, hunting) if theta.ndim == 2 else (setpoints[0], hunting[0])


def describe_hunting(inverters: Sequence[str], hunts: np.ndarray, instants: int, total: int) -> str:
    """A warning, from how often each inverter hunts, and at how many of all the instants any does."""
    names = [inverters[i] for i in np.argsort(-hunts, kind="stable") if hunts[i]]
    return (
        f"Real inverters would hunt, and not settle at this flow, at {instants:,} of {total:,} instants: "
        f"{name_some(names)}. Make their curves less steep, or their response slower."
    )
