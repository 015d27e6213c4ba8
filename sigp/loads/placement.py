"""Where voltage sensors would help most."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from sigp.errors import InputError, note
from sigp.grid.breaches import MET_PU
from sigp.grid.conditions import Conditions, even_rows
from sigp.grid.grid import Grid
from sigp.grid.sensors import Sensors, check_count
from sigp.loads.posterior import with_every_report
from sigp.loads.sensing import learn_history
from sigp.loads.slopes import find_slopes
from sigp.opf.opf import OPF

_INSTANTS = 60
_WIDTH = 2.6  # standard deviations in a margin, about those of a risk of 1 %
_IMPORT_NOISE = 0.01  # of the mean load
_MOST_WEIGHED = 300  # voltages
_NEARLY = 0.02  # the worth of a limit that is near and never binds, over the mean of those that do


def place_sensors(
    opf: OPF,
    history: Conditions,
    count: int,
    *,
    sensors: Mapping[str, float] | None = None,
    std_pu: float = 0.001,
    seed: int = 0,
) -> pd.DataFrame:
    """Choose voltage sensors one by one, each where it takes most off the cost of the margins.

    Args:
        opf: The problem.
        history: As for `train`.
        count: How many to add.
        sensors: Those that are there already. Default: the substation's power, read to 1 % of the mean load.
        std_pu: The noise of a new one.
        seed: Of the fit of the loads.

    Returns:
        A row for each sensor, the new ones last, by `quantity`. `std` is its noise, and so `table["std"].to_dict()` is
        what `train` takes. `saves_kw` estimates what it saves of the OPF's objective, as a mean over the history.
    """
    opf = opf.taking(history)
    feeder = opf.feeder
    candidates = np.flatnonzero(feeder.voltages.limited)
    if not (0 <= count <= len(candidates) and 0 < std_pu < 0.1):
        raise InputError(
            f"The count is from 0 to {len(candidates):,}, and the noise in per unit; not {count}, {std_pu}."
        )
    check_count(count + (len(_at_substation(feeder, 1.0)) if sensors is None else len(sensors)))
    learned = learn_history(feeder, history, seed)
    prior = learned.fitted.prior
    present = Sensors.on(feeder, _at_substation(feeder, abs(prior.mean_kw).sum()) if sensors is None else dict(sensors))
    slopes = find_slopes(feeder, present, prior, learned.typical)
    state, posterior = with_every_report(prior, slopes, present.std)
    voltages, loads = len(feeder.voltage_names), len(prior.mean)
    variance = posterior.watched_std[:voltages] ** 2

    worth = _worth(opf, learned.theta[even_rows(len(learned.theta), _INSTANTS)], _WIDTH * np.sqrt(variance))
    weighed = np.argsort(-worth)[:_MOST_WEIGHED]
    rows, updates, chosen = slopes.watched[:voltages, :loads], np.zeros((0, voltages)), {}
    covariance = state.covariance_of(rows[weighed, :].dense(), posterior, rows)
    free = feeder.voltages.limited & ~np.isin(feeder.voltage_names, present.names)
    for _ in range(min(count, free.sum())):
        left = variance[weighed, None] - covariance**2 / (variance + std_pu**2)
        saved = _WIDTH * worth[weighed] @ (np.sqrt(variance[weighed, None]) - np.sqrt(left.clip(0)))
        best = int(np.where(free, saved, -np.inf).argmax())
        row = state.covariance_of(rows[[best], :].dense(), posterior, rows)[0] - updates[:, best] @ updates
        update = row / np.sqrt(variance[best] + std_pu**2)
        covariance, variance = covariance - np.outer(update[weighed], update), (variance - update**2).clip(0)
        updates, free[best], chosen[feeder.voltage_names[best]] = np.vstack([updates, update]), False, saved[best]
    table = pd.DataFrame({"std": present.as_dict() | dict.fromkeys(chosen, std_pu)}).rename_axis("quantity")
    return table.assign(saves_kw=pd.Series(chosen, dtype=float))


def _at_substation(feeder: Grid, mean_kw: float) -> dict[str, float]:
    phases = [f":{it}" for it in feeder.source_phases] or [""]
    noise = float(f"{max(_IMPORT_NOISE * mean_kw / len(phases), 1e-3):.2g}")
    return {f"import_{unit}{phase}": noise for unit in ("kw", "kvar") for phase in phases}


def _worth(opf: OPF, theta: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """For each voltage, the mean kW that a pu of its margin costs, about halfway to the present margins."""
    feeder, limits = opf.feeder, opf.limits
    inside = min(0.5 * margins[feeder.voltages.limited].max(), 0.2 * (limits.v_max - limits.v_min))
    narrowed = OPF.within(feeder, replace(limits, v_min=limits.v_min + inside, v_max=limits.v_max - inside))
    worth, nearness, (low, high) = np.zeros(len(margins)), np.zeros(len(margins)), limits.band(feeder)
    for row in theta:
        solution = narrowed.solve(row, jacobian=False)
        solution = solution.relaxed or solution
        room = np.minimum(solution.flow.v_pu - low, high - solution.flow.v_pu)
        met = feeder.voltages.limited & (room > -MET_PU)  # no sensor helps a limit that is broken anyway
        priced = np.nan_to_num(solution.multipliers["v_min"] + solution.multipliers["v_max"])
        worth[-len(priced) :] += met[-len(priced) :] * priced / len(theta)
        nearness += np.where(met, margins / (room.clip(0) + margins + 1e-12), 0.0) ** 4
    if not worth.any():
        note("No voltage limit binds in this history, so sensors save nothing there. These are nearest to the limits.")
    return worth + _NEARLY * max(worth.sum(), 1e-9) * nearness / max(nearness.sum(), 1e-300)
