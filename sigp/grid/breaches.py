"""Which limits a power flow breaks, where, by how much, and whether solar is the cause.

An array of L limits has each voltage's lower one, each voltage's upper one, each branch's, and the cap on export.
Its units are pu, pu, percent and kW.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sigp.grid.grid import Grid
from sigp.grid.limits import ALLOWANCE_PU, ALLOWANCE_SHARE, Limits
from sigp.grid.results import PowerFlow, Solution

KINDS = ("v_min", "v_max", "current", "export")
_NOUNS = ("low voltage", "high voltage", "overload", "export")
_TOLERANCES = np.array([1e-7, 1e-7, 1e-4, 1e-4])
_ROUNDED = 1e-3  # of a rating: what setpoints may be off in a file, most of all where p nears the rating
MOST_NAMED = 10
MET_PU = 1e-6  # a solver's setpoints meet a limit to this
NOT_MET = "No setpoints were found that meet the limits."


def excesses(limits: Limits, flow: PowerFlow) -> np.ndarray:
    """How far a flow is past each limit, along a last axis of L. Negative within it, and NaN without a power flow."""
    low, high = limits.band(flow.feeder)
    export = flow.export_kw[..., None] - limits.export_limit_kw(flow.feeder)
    return np.concatenate([low - flow.v_pu, flow.v_pu - high, flow.loading_percent - 100, export], axis=-1)


def by_kind(feeder: Grid, each: np.ndarray) -> list[np.ndarray]:
    """Split a last axis of L into the KINDS."""
    return np.split(each, np.cumsum(_counts(feeder))[:-1], axis=-1)


def find_breaches(limits: Limits, flow: PowerFlow, tolerance_pu: float | None = None) -> np.ndarray:
    """`excesses`, with 0 where a limit holds to rounding error, or to this tolerance."""
    feeder, excess = flow.feeder, excesses(limits, flow)
    per_unit = np.array([1, 1, 100, max(feeder.rating_kva.sum(), 1.0)])
    excess[excess <= np.repeat(_TOLERANCES if tolerance_pu is None else tolerance_pu * per_unit, _counts(feeder))] = 0.0
    return excess


def tolerated(limits: Limits, off: PowerFlow) -> np.ndarray:
    """How far each limit may be broken with no harm done, given the power flow with all inverters off.

    That is 0 if it holds there, and otherwise its excess there and an allowance. Without a flow it is infinite.
    """
    feeder, excess = off.feeder, excesses(limits, off)
    export_kw = max(limits.export_limit_kw(feeder), ALLOWANCE_SHARE * feeder.rating_kva.sum())  # a cap may be 0
    allowances = ALLOWANCE_PU, ALLOWANCE_PU, 100 * ALLOWANCE_SHARE, ALLOWANCE_SHARE * export_kw
    found = np.where(np.isnan(excess), np.inf, 0.0).astype(np.float32)  # the report keeps one for each instant
    broken = excess > -np.repeat(_TOLERANCES, _counts(feeder))
    return np.add(excess, np.repeat(allowances, _counts(feeder)), out=found, where=broken)


def explain(limits: Limits, nearest: PowerFlow) -> str:
    """Why an instant is infeasible, given the power flow of the setpoints that do no harm."""
    if not nearest.converged:
        return "No setpoints were found that have a power flow: the load is past what the feeder can carry."
    clauses = Tally(nearest.feeder, limits).add(find_breaches(limits, nearest)).clauses()
    best = "those that do no harm" if limits.curtailment else "reactive power alone, and no curtailment"
    cause = f"With {best}, {'; '.join(clauses)}" if clauses else "The best have no room to spare"
    return f"{NOT_MET} {cause}."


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
    """Every limit that is broken over many instants, in flat memory."""

    COLUMNS = ("limit", "place", "allowed", "worst", "instants", "instants_broken_anyway", "instants_by_solar")

    def __init__(self, feeder: Grid, limits: Limits) -> None:
        self._feeder, self._limits, self._collapsed = feeder, limits, 0
        self._kind = np.repeat(range(len(KINDS)), counts := _counts(feeder))
        self._place = np.concatenate([np.arange(it) for it in counts])
        self._worst = np.zeros(len(self._kind))
        self._instants, self._anyway, self._harmed = np.zeros((3, len(self._kind)), dtype=int)

    def __len__(self) -> int:
        return int(np.count_nonzero(self._instants))

    def add(self, breaches: np.ndarray, harmless: np.ndarray | None = None) -> "Tally":
        """Count what `find_breaches` found at some instants. `harmless`, from `tolerated`, tells the causes apart."""
        breaches = np.atleast_2d(breaches)
        self._collapsed += int(np.isnan(breaches[:, -1]).sum())
        self._worst = np.fmax(self._worst, np.fmax.reduce(breaches, initial=0.0))
        self._instants += (breaches > 0).sum(axis=0)
        if harmless is not None:
            self._anyway += ((breaches > 0) & (harmless > 0)).sum(axis=0)
            self._harmed += (breaches > harmless).sum(axis=0)
        return self

    def clauses(self) -> list[str]:
        """The first few limits at their worst, and a count of the rest."""
        named, rest = np.split(self._in_order(), [MOST_NAMED])
        return [*map(self._describe, named), *[f"and {self._count(rest)}"] * bool(len(rest))]

    def lines(self) -> list[str]:
        """The same as sentences, with how often each limit is broken, and why."""
        named, rest = np.split(self._in_order(), [MOST_NAMED])
        lines = [
            f"At {_instants(count)}, {self._describe(it)}{', at the worst of them' * (count > 1)}.{self._cause(it)}"
            for it, count in zip(named, self._instants[named].tolist(), strict=True)
        ]
        if len(rest):
            harmed = np.count_nonzero(self._harmed[rest])
            cause = f" Solar causes or worsens {harmed:,} of them." if harmed else " They are broken anyway."
            lines.append(f"And {self._count(rest)}.{cause * bool(harmed or self._anyway.any())}")
        return lines + [f"At {_instants(self._collapsed)}, there is no power flow."] * (self._collapsed > 0)

    def rows(self) -> list[tuple[object, ...]]:
        """All of them, with the COLUMNS."""
        counts = np.column_stack([self._instants, self._anyway, self._harmed])
        return [(KINDS[self._kind[it]], *self._at_worst(it), *counts[it].tolist()) for it in self._in_order()]

    def _in_order(self) -> np.ndarray:
        """Solar's come first, then the worst. The kinds take turns, so that many voltages hide no overload."""
        broken = np.flatnonzero(self._instants)
        broken = broken[np.lexsort((-self._worst[broken], self._harmed[broken] == 0, self._kind[broken]))]
        rank = np.arange(len(broken)) - np.searchsorted(self._kind[broken], self._kind[broken])
        return broken[rank.argsort(kind="stable")]

    @cached_property
    def _band(self) -> tuple[np.ndarray, np.ndarray]:
        return self._limits.band(self._feeder)

    def _at_worst(self, limit: int) -> tuple[str, float, float]:
        """The place, and in pu, amperes or kW, what is allowed there and what was reached."""
        feeder, kind, place, excess = self._feeder, self._kind[limit], self._place[limit], self._worst[limit]
        if KINDS[kind] == "export":
            return feeder.bus[0], (cap := self._limits.export_limit_kw(feeder)), cap + excess
        if KINDS[kind] == "current":
            return feeder.branches[place], (most := feeder.rated_a[place]), most * (1 + excess / 100)
        return feeder.voltages.names[place], (bound := self._band[kind][place]), bound + (excess if kind else -excess)

    def _describe(self, limit: int) -> str:
        kind, (place, allowed, worst) = KINDS[self._kind[limit]], self._at_worst(limit)
        if kind == "export":
            return f"the export is {worst:,.6g} kW, over its cap of {allowed:,.6g}"
        if kind == "current":
            branch = self._feeder.name_branch(self._place[limit])
            return f"{branch} carries {worst:,.4g} A, {100 * worst / allowed:.4g} % of its {allowed:,.4g} A"
        side, digits = "under" if kind == "v_min" else "over", 5 if abs(worst - allowed) > 1e-5 else 7
        return f'the voltage at "{place}" is {worst:.{digits}f} pu, {side} its limit of {allowed:g}'

    def _cause(self, limit: int) -> str:
        anyway, harmed = self._anyway[limit], self._harmed[limit]
        if anyway and harmed:
            return f" Broken anyway at {anyway:,}; solar causes or worsens it at {harmed:,}."
        return " Broken anyway." if anyway else " Solar causes it." if harmed else ""

    def _count(self, limits: np.ndarray) -> str:
        counts = zip(_NOUNS, np.bincount(self._kind[limits], minlength=len(KINDS)).tolist(), strict=True)
        return " and ".join(f"{count:,} more {noun}{'s' * (count > 1)}" for noun, count in counts if count)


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


def _counts(feeder: Grid) -> tuple[int, ...]:
    """How many limits there are of each kind."""
    return len(feeder.voltages.names), len(feeder.voltages.names), len(feeder.branches), 1


def _instants(count: int) -> str:
    return f"{count:,} instant{'s' * (count != 1)}"
