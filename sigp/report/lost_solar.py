"""Whose solar a strategy curtails."""

from typing import Any, NamedTuple

import numpy as np

from sigp.formats.tables.writing import write_results
from sigp.support.storage import PathLike

_LEAST_KWH, _LEAST_SHARE = 0.005, 1e-4  # less curtailment than either is a solver's noise


class Loss(NamedTuple):
    """One inverter's, and that in percent of its own solar."""

    inverter: str
    kwh: float
    percent: float


def losses(metrics: dict[str, Any], strategy: str) -> list[Loss]:
    """Of every inverter, in the feeder's order. One without solar loses none."""
    lost, solar = metrics["strategies"][strategy]["curtailment_kwh_by_inverter"], metrics["solar_kwh_by_inverter"]
    return [Loss(name, kwh, 100 * kwh / solar[name] if solar[name] > 0 else 0.0) for name, kwh in lost.items()]


def curtailed(metrics: dict[str, Any], strategy: str) -> list[Loss]:
    """Those who lose any, with the largest share first."""
    found = [it for it in losses(metrics, strategy) if it.kwh > _LEAST_KWH and it.percent > 100 * _LEAST_SHARE]
    return sorted(found, key=lambda it: -it.percent)


def write_lost_solar(path: PathLike, metrics: dict[str, Any]) -> None:
    """A row for each inverter: its solar, and what each kind of curves and the controller leave unused."""
    solar = metrics["solar_kwh_by_inverter"]
    columns = {"solar_kwh": list(solar.values())}
    for name in (it for it in ("curves", "fixed_curves", "ieee1547", "controller") if it in metrics["strategies"]):
        columns[f"{name}_lost_kwh"] = [it.kwh for it in losses(metrics, name)]
        columns[f"{name}_lost_percent"] = [it.percent for it in losses(metrics, name)]
    with write_results(path, ["inverter", *columns], digits=8) as writer:
        writer.write(np.column_stack(list(columns.values())).round(6), solar)
