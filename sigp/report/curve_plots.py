"""Pictures of the curves that are judged: where on them the inverters work, and whose solar they cost."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sigp.grid.conditions import even_rows
from sigp.grid.curves import STANDARDS, VOLT_VAR, VOLT_WATT
from sigp.report.plots import STRATEGIES, WIDE, Traces, add_legend, finish, voltage_limits

MOST_CURVES = 200  # more would be a blot
_MOST_APART = 60
_MARGIN_PU = 0.005
_LEAST_SPAN_PU = 2e-4  # so that a curve that held for one instant shows


class Spans(NamedTuple):
    """For each curve that was in force: its table and its inverter, and the lowest and highest reading on it."""

    table: np.ndarray
    inverter: np.ndarray
    low: np.ndarray
    high: np.ndarray


def spans_in_use(readings: np.ndarray, tables: np.ndarray) -> Spans:
    """In order of their highest reading. An instant without a power flow has none."""
    low, high = np.full((2, tables.max() + 1, readings.shape[1]), np.nan)
    with np.errstate(invalid="ignore"):
        np.fmin.at(low, tables, readings)
        np.fmax.at(high, tables, readings)
    order = np.argsort(high, axis=None, kind="stable")[: np.isfinite(high).sum()]
    table, inverter = np.unravel_index(order, high.shape)
    return Spans(table, inverter, low[table, inverter], high[table, inverter])


def plot_curves(traces: Traces, spans: Spans, width: float = WIDE) -> Figure:
    """Volt-var and volt-watt curves in shares of the rating, above the voltages that each inverter reads."""
    runs = traces.followed
    seen = {name: (np.fmin.reduce(it.readings), np.fmax.reduce(it.readings)) for name, it in runs.items()}
    lower, upper = voltage_limits(traces)
    reached = np.r_[np.ravel(list(seen.values())), upper]
    ends = np.nanmin(reached) - _MARGIN_PU, np.nanmax(reached) + _MARGIN_PU
    figure = Figure((width, 7.4), layout="constrained")
    var, watt, voltages = figure.subplots(3, sharex=True, height_ratios=[5, 4, 4])

    table, inverter, low, high = (it[even_rows(len(it), MOST_CURVES)] for it in spans)
    points, rating = runs["curves"].curves.points[table, inverter], traces.feeder.rating_kva[inverter]
    renewed = bool(runs["curves"].curves.times)  # each curve is then bold over a short stretch alone
    opacity = float(np.clip(3 / np.sqrt(len(points)), 0.3, 1))
    for axes, curve, title in ((var, VOLT_VAR, "Reactive power"), (watt, VOLT_WATT, "Most active power")):
        v_pu, power = np.hsplit(points[:, curve[0] : curve[0] + 2 * curve[1]], 2)
        shapes = list(zip(v_pu, 100 * power / rating[:, None], strict=True))
        _draw(axes, [_cut(*it, *ends) for it in shapes], "curves", lw=0.6, alpha=0.4 * opacity)
        used = [_cut(*it, a, b + _LEAST_SPAN_PU) for it, a, b in zip(shapes, low, high, strict=True)]
        _draw(axes, used, "curves", lw=2.2, alpha=1.0 if renewed else opacity, capstyle="round")
        if "ieee1547" in runs:
            v_pu, share = np.split(np.array(STANDARDS["ieee1547"][curve[0] : curve[0] + 2 * curve[1]]), 2)
            _draw(axes, [_cut(v_pu, 100 * share, *ends)], "ieee1547", lw=1.8, linestyle="--")
        axes.update_datalim([(ends[0], 0)])
        axes.autoscale()
        finish(axes, f"{title} (% of the rating)")

    order = np.argsort(seen["curves"][1])
    _bars(voltages, seen["curves"][0][order], seen["curves"][1][order] + _LEAST_SPAN_PU, "horizontal")
    for it in seen.get("ieee1547", ()):
        _dots(voltages, it[order], np.arange(len(order)) + 1, room_pt=200)
    for axes in (var, watt, voltages):
        for bound in {*lower, *upper}:
            axes.axvline(bound, color="black", linestyle=":", linewidth=1, label="Limit")
    voltages.set(xlim=ends, xlabel="The inverter's voltage (pu)", ylabel="Inverter, by rank")
    voltages.set_ylim(_room_for(len(order)))
    voltages.yaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    voltages.ticklabel_format(axis="x", useOffset=False)
    finish(voltages, "The voltages that each inverter sees")
    add_legend(figure, width)
    return figure


def _cut(v_pu: np.ndarray, power: np.ndarray, low: float, high: float) -> np.ndarray:
    """A curve's corners between two voltages, with its ends there."""
    at = np.r_[low, v_pu.clip(low, high), high]
    return np.column_stack([at, np.interp(at, v_pu, power)])


def _draw(axes: Axes, lines: list[np.ndarray], strategy: str, **style: object) -> None:
    axes.add_collection(LineCollection(lines, color=STRATEGIES[strategy].colour, **style))  # type: ignore[arg-type]


def _room_for(inverters: int) -> tuple[float, float]:
    """The ends of an axis of ranks, so that the first and the last stand clear of the frame."""
    return 0.2 - 0.01 * inverters, 1.01 * inverters + 0.8


def _bars(axes: Axes, low: np.ndarray, high: np.ndarray, orientation: Literal["horizontal", "vertical"]) -> None:
    """One for each inverter under the curves, as a single shape. Thin ones have no gaps, which would flicker."""
    half = 0.4 if len(low) <= _MOST_APART else 0.5
    edges = (np.arange(len(low))[:, None] + [1 - half, 1 + half]).ravel()
    high, low = (np.column_stack([it, low]).ravel()[:-1] for it in (high, low))
    label, colour = STRATEGIES["curves"]
    axes.stairs(high, edges, baseline=low, orientation=orientation, fill=True, color=colour, alpha=0.55, label=label)


def _dots(axes: Axes, x: np.ndarray, y: np.ndarray, room_pt: float) -> None:
    """One for each inverter under the default curves."""
    label, colour = STRATEGIES["ieee1547"]
    axes.plot(x, y, "o", color=colour, ms=np.clip(room_pt / len(x), 1.2, 6), mew=0, clip_on=False)
    axes.plot([], [], "o", color=colour, mew=0, label=label)  # of a size that the legend can show


def plot_lost_solar(lost_percent: Mapping[str, np.ndarray], width: float = WIDE) -> Figure:
    """Each inverter's loss under the curves, worst first, and the same inverter's under any default curves."""
    order = np.lexsort([-it.round(3) for it in reversed(list(lost_percent.values()))])
    rank = np.arange(len(order)) + 1
    figure = Figure((width, 3.2), layout="constrained")
    axes = figure.subplots()
    _bars(axes, 0 * rank, lost_percent["curves"][order], "vertical")
    if "ieee1547" in lost_percent:
        _dots(axes, rank, lost_percent["ieee1547"][order], room_pt=50 * width)
    axes.set(xlabel="Inverter, by rank", xlim=_room_for(len(rank)), ylim=(0, max(axes.get_ylim()[1], 0.1)))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    finish(axes, "Lost solar (% of the inverter's own)")
    add_legend(figure, width)
    return figure
