"""What each strategy comes to over the whole time: energy, minutes over each kind of limit, and curtailment."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sigp.grid.breaches import KINDS, by_kind, find_breaches
from sigp.grid.limits import Limits
from sigp.report.metrics import Run, cost_kw


class Outcome(NamedTuple):
    """What a strategy does to the feeder at each instant. All is NaN where there is no power flow.

    `worst` is the largest excess of each of the KINDS. `harm` is whether it breaks a limit that holds with all
    inverters off, or any other further than the allowance.
    """

    p_kw: np.ndarray
    import_kw: np.ndarray
    loss_kw: np.ndarray
    cost_kw: np.ndarray
    worst: np.ndarray
    harm: np.ndarray


def outcomes(runs: Mapping[str, Run], limits: Limits, tolerance: float) -> dict[str, Outcome]:
    """Every strategy at every instant, so that their totals can be compared.

    Where a strategy gives no setpoints, the inverters run uncontrolled.
    """
    found = {name: _outcome(run, limits, tolerance) for name, run in runs.items()}
    for name, own in found.items():
        silent = np.isnan(runs[name].setpoints).any(axis=1)
        for mine, instead in zip(own, found["no_control"], strict=True):
            mine[silent] = instead[silent]
    return found


def _outcome(run: Run, limits: Limits, tolerance: float) -> Outcome:
    breaches, feeder = find_breaches(limits, run.flow, tolerance), run.flow.feeder
    worst = np.column_stack([it.max(axis=1) for it in by_kind(feeder, breaches)])
    p_kw, harm = run.setpoints[:, : len(feeder.inverters)], (breaches > run.harmless).any(axis=1)
    powers = p_kw.copy(), run.flow.import_kw.copy(), run.flow.loss_kw.copy(), cost_kw(run, limits)
    return Outcome(*powers, worst, np.asarray(harm))


def compared(found: Mapping[str, Outcome]) -> np.ndarray:
    """The instants over which energy is summed: those at which every strategy has a power flow."""
    return np.isfinite(np.sum([it.loss_kw for it in found.values()], axis=0))


def totals(name: str, found: Mapping[str, Outcome], minutes: np.ndarray, inverters: tuple[str, ...]) -> dict[str, Any]:
    """One strategy's. Solar above an inverter's capability is lost without control too, and is no curtailment."""
    own, rows = found[name], compared(found)
    hours, over = minutes[rows] / 60, own.worst > 0
    curtailed = hours @ (found["no_control"].p_kw - own.p_kw)[rows].clip(0)
    solar, extra = hours @ found["no_control"].p_kw[rows], hours @ (own.cost_kw - found["exact"].cost_kw)[rows]
    return {
        "loss_kwh": float(hours @ own.loss_kw[rows]),
        "curtailment_kwh": float(curtailed.sum()),
        "import_kwh": float(hours @ own.import_kw[rows]),
        "export_kwh": float(hours @ (-own.import_kw[rows]).clip(0)),
        "extra_import_kwh": float(extra),
        "extra_import_percent_of_solar": float(100 * extra / solar.sum()) if solar.sum() > 0 else None,
        "worst_curtailment_percent": float(100 * (curtailed[solar > 0] / solar[solar > 0]).max(initial=0.0)),
        "minutes_over": {
            **dict(zip(KINDS, (minutes @ over).tolist(), strict=True)),
            "voltage": float(minutes @ over[:, :2].any(axis=1)),
            "no_flow": float(minutes @ np.isnan(own.loss_kw)),
            "harm": float(minutes @ own.harm),
            "any": float(minutes @ (over.any(axis=1) | np.isnan(own.loss_kw))),
        },
        "harmful_instants": int(own.harm.sum()),
        "worst_excess": dict(zip(KINDS, np.nan_to_num(own.worst).max(axis=0).tolist(), strict=True)),
        "curtailment_kwh_by_inverter": dict(zip(inverters, curtailed.tolist(), strict=True)),
    }


def moves(run: Run) -> dict[str, int]:
    """The steps from each instant to the next, of all taps and of all capacitors."""
    feeder, made = run.flow.feeder, {"tap_moves": 0, "capacitor_moves": 0}
    for name, positions in feeder.positions.items():
        at = abs(run.theta[:, [feeder.theta_names.index(name)]] - positions).argmin(axis=1)
        made["capacitor_moves" if name.startswith("on:") else "tap_moves"] += int(abs(np.diff(at)).sum())
    return made
