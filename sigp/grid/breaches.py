"""Which limits a power flow breaks, where, and by how much, in numbers and in words."""

from collections import Counter
from dataclasses import replace

import numpy as np

from sigp.grid.grid import Grid
from sigp.grid.limits import Limits
from sigp.grid.results import PowerFlow, Solution

KINDS = ("v_min", "v_max", "current", "export")
_TOLERANCES = np.array([1e-7, 1e-7, 1e-4, 1e-4])  # in pu, pu, percent and kW
_ROUNDED = 1e-3  # of a rating: what setpoints may be off in a file, most of all where p nears the rating
_MOST_TOLD = 5


def find_breaches(limits: Limits, flow: PowerFlow) -> np.ndarray:
    """The worst place of each of the KINDS, and the excess there, along two more axes of shape (4, 2).

    Excesses are in pu, pu, percent and kW. They are 0 where all limits of a kind hold, and NaN without a power flow.
    """
    low, high = limits.band(flow.feeder)
    export = flow.export_kw[..., None] - limits.export_limit_kw(flow.feeder)
    excesses = low - flow.v_pu, flow.v_pu - high, flow.loading_percent - 100, export
    place, worst = (np.stack([find(it, axis=-1) for it in excesses], axis=-1) for find in (np.argmax, np.max))
    return np.stack([place, np.where(worst <= _TOLERANCES, 0.0, worst)], axis=-1)


def describe(feeder: Grid, limits: Limits, kind: int, place: int, excess: float) -> str:
    """One breach, as a clause."""
    if KINDS[kind] == "export":
        cap = limits.export_limit_kw(feeder)
        return f"the export is {cap + excess:,.6g} kW, over its cap of {cap:,.6g}"
    if KINDS[kind] == "current":
        most, share = feeder.rated_a[place], 1 + excess / 100
        return f"{feeder.name_branch(place)} carries {share * most:,.4g} A, {100 * share:.4g} % of its {most:,.4g} A"
    limit, (sign, side) = limits.band(feeder)[kind][place], ((-1, "under"), (1, "over"))[kind]
    name = feeder.voltages.names[place]
    return f'the voltage at "{name}" is {limit + sign * excess:.5f} pu, {side} its limit of {limit:g}'


def explain(limits: Limits, nearest: PowerFlow) -> str:
    """Why an instant is infeasible, given the power flow of the setpoints that break the limits least."""
    if not nearest.converged:
        return "No setpoints were found that have a power flow: the load is past what the feeder can carry."
    found = enumerate(find_breaches(limits, nearest))
    clauses = [describe(nearest.feeder, limits, kind, int(place), excess) for kind, (place, excess) in found if excess]
    cause = f"At best, {'; and '.join(clauses)}" if clauses else "The best lie on a limit, with no room to spare"
    return f"No setpoints were found that meet the limits. {cause}."


def as_infeasible(relaxed: Solution, limits: Limits, note: str = "") -> Solution:
    """The solution of an infeasible instant, given the optimum under its relaxed limits."""
    flow = relaxed.flow
    unknown = {name: it * np.nan for name, it in vars(flow).items() if isinstance(it, np.ndarray | np.floating)}
    return Solution(
        status="infeasible",
        setpoints=relaxed.setpoints * np.nan,
        jacobian=None,
        note=f"{explain(limits, flow)} {note}".strip(),
        flow=replace(flow, **unknown),  # type: ignore[arg-type]
        gap_kw=np.nan,
        multipliers={name: it * np.nan for name, it in relaxed.multipliers.items()},
        targets=relaxed.targets,
        values=relaxed.values * np.nan,
        sensitivities=None,
        nearest=(relaxed.setpoints, flow),
        relaxed=relaxed,
    )


class Tally:
    """The breaches of many instants, in flat memory."""

    def __init__(self, feeder: Grid, limits: Limits) -> None:
        self._feeder, self._limits, self._collapsed = feeder, limits, 0
        self._instants: Counter[tuple[int, int]] = Counter()
        self._worst: dict[tuple[int, int], float] = {}

    def add(self, breaches: np.ndarray) -> "Tally":
        """Count what `find_breaches` found at some instants."""
        places, excesses = np.reshape(breaches, (-1, len(KINDS), 2)).transpose(2, 0, 1)
        self._collapsed += int(np.isnan(excesses[:, 0]).sum())
        for row, kind in zip(*np.nonzero(excesses > 0), strict=True):
            key = int(kind), int(places[row, kind])
            self._instants[key] += 1
            self._worst[key] = max(self._worst.get(key, 0.0), excesses[row, kind])
        return self

    def lines(self) -> list[str]:
        """A sentence for each of the limits that were most often the worst of their kind."""
        lines = [
            f"At {_instants(count)}, {describe(self._feeder, self._limits, *key, self._worst[key])}"
            + (", at the worst of them." if count > 1 else ".")
            for key, count in self._instants.most_common(_MOST_TOLD)
        ]
        if len(self._instants) > _MOST_TOLD:
            lines.append(f"At other instants the worst limit is one of {len(self._instants) - _MOST_TOLD:,} more.")
        return lines + [f"At {_instants(self._collapsed)}, there is no power flow."] * (self._collapsed > 0)


class Overreach:
    """Setpoints that ask an inverter for more than it can do, over many instants."""

    def __init__(self, feeder: Grid) -> None:
        self._feeder, self._count, self._worst = feeder, 0, (0.0, 0, 0.0, 0.0)

    def add(self, asked: np.ndarray, clipped: np.ndarray) -> None:
        """Take in rows of setpoints, and the same within the capability."""
        if not asked.size:
            return
        excess = np.nan_to_num(abs(asked - clipped)) / np.tile(self._feeder.rating_kva, 2)
        self._count += int((excess > _ROUNDED).any(axis=1).sum())
        row, column = np.unravel_index(excess.argmax(), excess.shape)
        share, given, most = (float(it[row, column]) for it in (excess, asked, clipped))
        self._worst = max(self._worst, (share, int(column), given, most))

    def lines(self) -> list[str]:
        """A sentence, if there were any."""
        if not self._count:
            return []
        _, column, asked, most = self._worst
        worst = f'"{self._feeder.setpoint_names[column]}" is {asked:,.6g}, where it can be {most:,.6g}'
        return [f"At {_instants(self._count)}, a setpoint is past an inverter's solar, rating or own limits: {worst}."]


def _instants(count: int) -> str:
    return f"{count:,} instant{'s' * (count != 1)}"
