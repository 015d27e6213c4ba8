"""The HTML report: one file, with its pictures inside and no script."""

import base64
import io
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from sigp.formats.tables.cells import text
from sigp.report import plots
from sigp.report.diagram import lay_out, plot_feeder, telling_instants
from sigp.report.plots import STRATEGIES, Traces
from sigp.report.verdict import in_practice, verdict
from sigp.report.wording import amount, duration, percent

_LEAST_KWH, _LEAST_SHARE = 0.005, 1e-4  # less curtailment than either is a solver's noise


def render_page(metrics: dict[str, Any], traces: Traces) -> str:
    """The page's text."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(percent=percent, duration=duration, amount=amount, count="{:,}".format)
    feeder, layout, rows = traces.feeder, lay_out(traces.feeder.drawing), telling_instants(traces)
    scenes = [
        {
            "side": side,
            "time": text(traces.time[row]),
            "views": [
                (name, _data_address(plot_feeder(traces, layout, name, row)), _extremes(traces, name, row))
                for name in ("no_control", "controller")
            ],
        }
        for side, row in rows.items()
    ]
    drawn: dict[str, Callable[..., Figure]] = {
        "over_time": partial(plots.plot_over_time, traces),
        "profile": partial(plots.plot_voltage_profile, traces, next(iter(rows.values()))),
    }
    ranks = plots.telling_inverters(traces) if "model" in traces.runs else {}
    if ranks:
        drawn["setpoints"] = partial(plots.plot_setpoints, traces)
    return environment.from_string((files("sigp.report") / "report.html").read_text(encoding="utf-8")).render(
        **metrics,
        verdict=verdict(metrics),
        in_practice=in_practice(metrics),
        styles={name: it for name, it in STRATEGIES.items() if name in metrics["strategies"]},
        rated=bool(np.isfinite(feeder.rated_a).any()),
        capped=bool(np.isfinite(traces.limits.export_limit_kw(feeder))),
        curtailed=_curtailed(metrics),
        surveyed=layout.surveyed,
        scenes=scenes,
        plotted={feeder.inverters[i]: rank for i, rank in ranks.items()},
        pictures={
            name: [_data_address(plot(width)) for width in (plots.WIDE, plots.NARROW)] for name, plot in drawn.items()
        },
    )


def _curtailed(metrics: dict[str, Any]) -> list[tuple[str, float, float]]:
    """The inverters that the controller curtails, most first: name, kWh, and percent of its own solar."""
    lost, solar = metrics["strategies"]["controller"]["curtailment_kwh_by_inverter"], metrics["solar_kwh_by_inverter"]
    names = [name for name in lost if lost[name] > max(_LEAST_KWH, _LEAST_SHARE * solar[name])]
    return [(name, lost[name], 100 * lost[name] / solar[name]) for name in sorted(names, key=lost.get, reverse=True)]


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
