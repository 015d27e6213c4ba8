"""The report's pictures. They use no global state of matplotlib's.

Users' names go in the page's captions, since a browser has fonts for every script and matplotlib does not.
"""

import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.ticker import MaxNLocator

from sigp.grid.grid import Grid
from sigp.grid.limits import Limits
from sigp.grid.results import PowerFlow
from sigp.report.forecasts import TOTALS, totals_kw
from sigp.report.metrics import CurveRun, Run


class Style(NamedTuple):
    label: str
    colour: str


# The colours are Okabe and Ito's, and three dark ones; the colour-blind can tell them apart.
STRATEGIES = {
    "controller": Style("Controller", "#0072B2"),
    "no_margins": Style("Controller without margins", "#E69F00"),
    "full_knowledge": Style("Controller with every load known", "#56B4E9"),
    "late": Style("Controller, late", "#8C510A"),
    "curves": Style("Curves", "#7B3294"),
    "fixed_curves": Style("Fixed curves", "#DDAA33"),
    "ieee1547": Style("IEEE 1547 defaults", "#1B7837"),
    "model": Style("Model alone", "#D55E00"),
    "exact": Style("Exact OPF", "#000000"),
    "linearized": Style("Linearized OPF", "#CC79A7"),
    "volt_var": Style("IEEE 1547 volt-var", "#009E73"),
    "no_control": Style("No control", "#999999"),
}
WIDE, NARROW = 10.0, 4.2  # inches: for a desk, and for a phone
_FEW_INSTANTS = 12


@dataclass(frozen=True)
class Traces:
    """What the pictures are drawn from. `bands` are those of the forecasts, where curves are renewed."""

    feeder: Grid
    limits: Limits
    time: pd.Index
    runs: dict[str, Run]
    q_std: np.ndarray
    tolerance: float
    bands: np.ndarray | None = None

    @property
    def compared(self) -> tuple[str, ...]:
        """The strategies whose lines are drawn."""
        if self.followed:
            return "no_control", "late", "controller", *reversed(self.followed)
        return "no_control", "volt_var", "late", "controller"

    @property
    def followed(self) -> dict[str, CurveRun]:
        """The curves that are judged, and then any fixed and default ones."""
        return {name: it for name, it in self.runs.items() if isinstance(it, CurveRun)}


def plot_over_time(traces: Traces, width: float = WIDE) -> Figure:
    """A panel for each kind of limit that the feeder has: highest voltage, lowest voltage, loading and export."""
    feeder, limits = traces.feeder, traces.limits
    low, high = voltage_limits(traces)
    panels: list[tuple[str, Callable[[PowerFlow], np.ndarray], Iterable[float]]] = [
        ("Highest voltage (pu)", lambda flow: flow.v_max_pu, high),
        ("Lowest voltage (pu)", lambda flow: flow.v_min_pu, low),
    ]
    if np.isfinite(feeder.rated_a).any():
        panels.append(("Highest current (% of its limit)", lambda flow: flow.loading_percent.max(axis=-1), [100]))
    if np.isfinite(cap := limits.export_limit_kw(feeder)):
        panels.append(("Export (kW)", lambda flow: flow.export_kw, [cap]))
    figure = Figure((width, 1 + 1.9 * len(panels)), layout="constrained")
    for axes, (title, measure, bounds) in zip(figure.subplots(len(panels), sharex=True), panels, strict=True):
        place = _time_axis(axes, traces.time, width)
        for name in traces.compared:
            _trace(axes, place, measure(traces.runs[name].flow), name)
        _draw_limits(axes, bounds)
        finish(axes, title)
    add_legend(figure, width)
    return figure


def plot_forecasts(traces: Traces, bands: np.ndarray, width: float = WIDE) -> Figure:
    """The total sun and the total load, over the band that was forecast for each one's period."""
    figure, came = Figure((width, 5.2), layout="constrained"), totals_kw(traces.feeder, traces.runs["curves"].theta)
    for n, axes in enumerate(figure.subplots(len(TOTALS), sharex=True)):
        place, colour = _time_axis(axes, traces.time, width), STRATEGIES["curves"].colour
        axes.fill_between(place, *bands[..., n].T, step="mid", color=colour, alpha=0.3, lw=0, label="90 % forecast")
        axes.plot(
            place, came[:, n], "." * (len(place) <= _FEW_INSTANTS) + "-", color="black", lw=0.8, label="What came"
        )
        finish(axes, f"Total {TOTALS[n]} (kW)")
    add_legend(figure, width)
    return figure


def plot_voltage_profile(traces: Traces, row: int, width: float = WIDE) -> Figure:
    """Every phase's voltage along the feeder, at one instant."""
    feeder = traces.feeder
    shown, distance = np.flatnonzero(feeder.voltages.limited), feeder.line_distance[feeder.voltages.bus]
    distance = 100 * distance / max(np.nanmax(distance), 1e-300)

    figure = Figure((width, 3.8), layout="constrained")
    axes = figure.subplots()
    upstream = _upstream(feeder)[shown]
    for name in traces.compared:
        points = np.column_stack([distance, traces.runs[name].flow.v_pu[row]])
        lines = list(np.stack([points[upstream], points[shown]], axis=1))
        axes.add_collection(
            LineCollection(lines, linewidth=1, color=STRATEGIES[name].colour, label=STRATEGIES[name].label)
        )
    axes.autoscale()
    measure = "Line impedance" if feeder.has_phases else "Impedance"
    axes.set_xlabel(f"{measure} from the source (% of most)")
    for bounds in voltage_limits(traces):
        _draw_limits(axes, bounds)
    finish(axes, "Voltage (pu)")
    add_legend(figure, width)
    return figure


def voltage_limits(traces: Traces) -> list[list[float]]:
    """The lower and the upper limits: of each, the loosest and then the tightest that any bus has."""
    limits = traces.limits
    low, high = (it[traces.feeder.voltages.limited].tolist() for it in limits.band(traces.feeder))
    low, high = sorted(it for it in low if it > 0), sorted(it for it in high if it < np.inf)
    return [low[:1] + low[-1:], high[-1:] + high[:1]]


def _upstream(feeder: Grid) -> np.ndarray:
    """For each voltage, that of the same phase at the bus that feeds it; or else that bus's first limited one."""
    voltages, drawing = feeder.voltages, feeder.drawing
    keys = [
        (bus, name.removeprefix(drawing.names[bus])) for name, bus in zip(voltages.names, voltages.bus, strict=True)
    ]
    place = {key: n for n, key in enumerate(keys)}
    first = {voltages.bus[n]: n for n in np.argsort(~voltages.limited, kind="stable")[::-1]}
    return np.array(
        [
            place.get((drawing.parent[bus], phase), first.get(drawing.parent[bus], n))
            for n, (bus, phase) in enumerate(keys)
        ]
    )


def telling_inverters(traces: Traces) -> dict[int, str]:
    """The inverters whose reactive setpoints the model predicts worst and typically."""
    model, exact = (np.hsplit(traces.runs[it].setpoints, 2)[1] for it in ("model", "exact"))
    ranked = np.argsort(-np.nansum(abs(model - exact), axis=0)).tolist()
    return {ranked[0]: "largest error"} | ({ranked[len(ranked) // 2]: "median error"} if len(ranked) > 1 else {})


def plot_setpoints(traces: Traces, width: float = WIDE) -> Figure:
    """Reactive setpoints with their bands, for the `telling_inverters`."""
    shown = telling_inverters(traces)
    figure = Figure((width, 1 + 2.2 * len(shown)), layout="constrained")
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, (i, rank) in zip(panels, shown.items(), strict=True):
        q_kvar = {name: np.hsplit(traces.runs[name].setpoints, 2)[1][:, i] for name in ("model", "controller", "exact")}
        place, band = _time_axis(axes, traces.time, width), 1.96 * traces.q_std[:, i]
        edges, colour = (q_kvar["model"] - band, q_kvar["model"] + band), STRATEGIES["model"].colour
        axes.fill_between(place, *edges, color=colour, alpha=0.25, lw=0, label="Model's 95 % band")
        for name, values in q_kvar.items():
            _trace(axes, place, values, name)
        inverter = traces.feeder.inverters[i]
        named = f": {inverter}" if len(inverter) <= 6 * width - 10 and _can_draw(inverter) else ""
        finish(axes, f"{rank.capitalize()}{named} (kvar)")
    add_legend(figure, width)
    return figure


def _can_draw(name: str) -> bool:
    """Whether the font has every letter, in a script that runs from left to right."""
    letters = get_font(findfont("DejaVu Sans")).get_charmap()
    return all(ord(it) in letters and unicodedata.bidirectional(it) not in ("R", "AL") for it in name)


def _time_axis(axes: Axes, time: pd.Index, width: float) -> np.ndarray:
    """Where the instants go: at their dates if those are in order, and otherwise by row."""
    if not (isinstance(time, pd.DatetimeIndex) and time.is_monotonic_increasing and len(time) > 1):
        axes.set_xlabel("Instant")
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        return np.arange(len(time))
    axes.xaxis_date()
    axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=int(1.3 * width)))
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    axes.set_xlabel(f"Time{'' if time.tz is None else f' ({time.tz})'}, from {time[0]:%Y-%m-%d}")
    return time.tz_localize(None).to_numpy()


def _trace(axes: Axes, place: np.ndarray, values: np.ndarray, strategy: str) -> None:
    label, colour = STRATEGIES[strategy]
    line = "." * (len(place) <= _FEW_INSTANTS) + (":" if strategy == "exact" else "-")
    # Volt-var often does nothing, and would hide a line of no control that was as thin.
    axes.plot(place, values, line, color=colour, linewidth=2.8 if strategy == "no_control" else 1.2, label=label)


def _draw_limits(axes: Axes, bounds: Iterable[float]) -> None:
    for bound, (line, label) in zip(dict.fromkeys(bounds), (("--", "Limit"), (":", "Tightest limit")), strict=False):
        axes.axhline(bound, color="black", linestyle=line, linewidth=0.8, label=label)


def finish(axes: Axes, title: str) -> None:
    """Give a panel its title, and the look of all."""
    axes.set_title(title, loc="left", fontsize=10, fontweight="bold", parse_math=False)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.label_outer()


def add_legend(figure: Figure, width: float) -> None:
    """One for all panels, above them."""
    entries = {label: it for axes in figure.axes for it, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries, loc="outside upper right", ncols=int(width // 2), frameon=False)
