"""What neither a feeder nor a circuit takes: unsound networks, and fields that are set and not followed."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from sigp.errors import InputError
from sigp.formats.feeders.pandapower.tables import are_ours, labels, limit_kilo, numbers, serving
from sigp.formats.feeders.remarks import Remarks

# The options of runpp that change its results, with their defaults. The others only steer its search.
_OPTIONS = {
    "ac": True,
    "consider_line_temperature": False,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "neglect_open_switch_branches": False,
    "run_control": False,
    "switch_rx_ratio": 2,
    "tdpf": False,
    "trafo3w_losses": "hv",
    "trafo_loading": "current",
    "trafo_model": "t",
}


@contextmanager
def modelling(source: str) -> Iterator[None]:
    """pandapower raises UserWarning, KeyError and more for an unsound network."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{source}: pandapower cannot model this network ({cause}).") from error


def review_fields(net: Any, remarks: Remarks, honoured: Collection[str] = (), followed: Collection[int] = ()) -> None:
    """Remark on each such field, but the `user_pf_options` that are `honoured` and the controllers `followed`."""

    def named(kind: str, which: pd.Series) -> list[str]:
        return labels(kind, net[kind].loc[serving(net, kind).index.intersection(which.index[which])])

    def stated(kind: str, *columns: str) -> pd.Series:
        return pd.concat([limit_kilo(net[kind], it).abs() < np.inf for it in columns], axis=1).any(axis=1)

    def marked(kind: str, column: str) -> list[str]:
        return named(kind, numbers(net[kind], column) > 0)

    options = {key: it for key, it in net.get("user_pf_options", {}).items() if it != _OPTIONS.get(key, it)}
    remarks.add_warning(
        "user_pf_options, not followed",
        *(f"{key}={it}" for key, it in options.items() if key not in honoured),
        advice="With them, pandapower may find a limit broken that sigp finds met.",
    )
    if "consider_line_temperature" not in options:
        warm = numbers(net.line, "temperature_degree_celsius").fillna(20) != 20
        remarks.add(
            "line temperatures, left out as pandapower does without consider_line_temperature", *named("line", warm)
        )
    imports = ("max_p_mw", "min_q_mvar", "max_q_mvar")
    slacks = named("gen", (numbers(net.gen, "slack") > 0) & stated("gen", *imports))
    capped = named("ext_grid", stated("ext_grid", *imports))
    remarks.add("limits on the import and on its reactive power, not enforced", *capped, *slacks)
    remarks.add("controllable external grids, held at their vm_pu", *marked("ext_grid", "controllable"))
    ours = are_ours(net)
    remarks.add("min_p_mw above 0, not enforced", *named("sgen", ours & (numbers(net.sgen, "min_p_mw") > 0)))
    remarks.add("min_p_mw above 0, not enforced", *marked("asymmetric_sgen", "min_p_mw"))
    curved = numbers(net.sgen, "reactive_capability_curve") > 0
    remarks.add("reactive capability curves, not enforced", *named("sgen", ours & curved))
    flexible = [it for kind in ("load", "storage", "shunt", "gen") for it in marked(kind, "controllable")]
    remarks.add("controllable elements that are not static generators, which sigp does not set", *flexible)
    for kind, tap in (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap")):
        position, low, high = (numbers(net[kind], f"{tap}_{it}") for it in ("pos", "min", "max"))
        outside = (position < np.minimum(low, high)) | (position > np.maximum(low, high))
        remarks.add("taps outside their range, kept there", *named(kind, outside))
    beyond = numbers(net.shunt, "step") > numbers(net.shunt, "max_step")
    remarks.add("shunts past their max_step, kept there", *named("shunt", beyond))
    costs = [it for kind in ("poly_cost", "pwl_cost") for it in labels(kind, net[kind])]
    remarks.add("costs, left out, as sigp minimises the import", *costs)
    remarks.add("controllers, frozen", *labels("controller", serving(net, "controller").drop(list(followed))))
