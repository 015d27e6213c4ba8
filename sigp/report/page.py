"""The HTML report: one file, with its pictures inside and no script."""

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from sigp.formats.tables.cells import text
from sigp.report import plots
from sigp.report.curve_plots import MOST_CURVES, plot_curves, plot_lost_solar, spans_in_use
from sigp.report.diagram import lay_out, plot_feeder, telling_instants
from sigp.report.lost_solar import curtailed, losses
from sigp.report.plots import STRATEGIES, Traces
from sigp.report.verdict import COMPARED, EXTRA, beside_no_control, of_controller, verdict, when_late
from sigp.report.wording import amount, duration, percent

Plot = Callable[[float], Figure]  # at a width


def render_page(metrics: dict[str, Any], traces: Traces) -> str:
    """The page's text."""
    loader = jinja2.PackageLoader("sigp", "report")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(percent=percent, duration=duration, amount=amount, count="{:,}".format)
    feeder, layout, rows = traces.feeder, lay_out(traces.feeder.drawing), telling_instants(traces)
    leading = "curves" if traces.followed else "controller"
    scenes = [
        {
            "side": side,
            "time": text(traces.time[row]),
            "views": [
                (name, _data_address(plot_feeder(traces, layout, name, row)), _extremes(traces, name, row))
                for name in ("no_control", leading)
            ],
        }
        for side, row in rows.items()
    ]
    drawn, captions = _of_curves(metrics, traces)
    drawn |= {
        "over_time": partial(plots.plot_over_time, traces),
        "profile": partial(plots.plot_voltage_profile, traces, next(iter(rows.values()))),
    }
    if traces.bands is not None:
        drawn["forecasts"] = partial(plots.plot_forecasts, traces, traces.bands)
    ranks = plots.telling_inverters(traces) if "model" in traces.runs else {}
    if ranks:
        drawn["setpoints"] = partial(plots.plot_setpoints, traces)
    return environment.get_template("report.html").render(
        **metrics,
        **captions,
        verdict=verdict(metrics),
        of_controller=of_controller(metrics),
        when_late=when_late(metrics),
        beside_no_control=partial(beside_no_control, metrics),
        moving=bool(feeder.positions and beside_no_control(metrics, "controller")),
        leading=leading,
        extra=EXTRA[metrics["minimize"]],
        compared=[it for it in COMPARED if it in traces.runs],
        styles={name: it for name, it in STRATEGIES.items() if name in metrics["strategies"]},
        rated=bool(np.isfinite(feeder.rated_a).any()),
        capped=bool(np.isfinite(traces.limits.export_limit_kw(feeder))),
        curtailed={name: curtailed(metrics, name) if name in traces.runs else [] for name in COMPARED},
        surveyed=layout.surveyed,
        scenes=scenes,
        plotted={feeder.inverters[i]: rank for i, rank in ranks.items()},
        pictures={
            name: [_data_address(plot(width)) for width in (plots.WIDE, plots.NARROW)] for name, plot in drawn.items()
        },
    )


def _of_curves(metrics: dict[str, Any], traces: Traces) -> tuple[dict[str, Plot], dict[str, Any]]:
    """Their pictures, and what the captions need. There are none without curves, inverters or a power flow."""
    run = traces.followed.get("curves")
    if run is None or not np.isfinite(run.readings).any():
        return {}, {}
    spans = spans_in_use(run.readings, run.tables)
    lost = {
        name: np.array([it.percent for it in losses(metrics, name)])
        for name in traces.followed
        if name != "fixed_curves"
    }
    drawn: dict[str, Plot] = {"curves": partial(plot_curves, traces, spans)}
    if any(curtailed(metrics, name) for name in lost):
        drawn["lost_solar"] = partial(plot_lost_solar, lost)
    return drawn, {"renewed": bool(run.curves.times), "curves_in_use": len(spans.low), "most_curves": MOST_CURVES}


def _extremes(traces: Traces, strategy: str, row: int) -> list[tuple[str, float]]:
    """The place and the value of the highest and the lowest voltage; none without a power flow."""
    voltages, v_pu = traces.feeder.voltages, traces.runs[strategy].flow.v_pu[row]
    shown = np.flatnonzero(voltages.limited & np.isfinite(v_pu))
    places = [shown[find(v_pu[shown])] for find in (np.argmax, np.argmin)] if len(shown) else []
    return [(voltages.names[n], float(v_pu[n])) for n in places]


def _data_address(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(
        picture, format="png", dpi=150 if figure.get_figwidth() >= plots.WIDE else 200, metadata={"Software": None}
    )
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
