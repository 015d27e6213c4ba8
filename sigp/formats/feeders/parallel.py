"""Parallel branches as one, with a limit at each terminal that keeps every one of them within its own."""

from itertools import combinations

import numpy as np

from sigp.errors import InputError, name_some
from sigp.formats.feeders.graph import Branch, Graph

_HIGHEST_PU = 1.2  # up to this voltage, the merged limit covers what circulates between the branches


def merge(graph: Graph, branches: list[Branch]) -> Branch:
    """One branch for parallel ones. Where their taps differ, what circulates goes into shunts, exactly."""
    first = branches[0]
    if len(branches) == 1:
        return first
    names = [branch.name for branch in branches]
    if any(it.z == 0 or abs((it.shift_degrees - first.shift_degrees + 180) % 360 - 180) > 1e-9 for it in branches):
        raise InputError(
            f"{graph.name}: the parallel branches {name_some(names)} form a loop with a phase shift or no impedance."
        )
    graph.record("parallel branches, merged", *names)
    admittance, ratio = np.array([1 / it.z for it in branches]), np.array([it.ratio for it in branches])
    common = float(np.average(ratio, weights=abs(admittance))) if np.ptp(ratio) > 0 else first.ratio
    series = admittance @ ratio / common
    if np.ptp(ratio) > 0:
        graph.buses[first.start].shunt += np.conj(admittance @ ratio**2 - series * common**2)
        graph.buses[first.end].shunt += np.conj(admittance.sum() - series)
    max_kva = min(it.max_kva * abs(series * it.z) for it in branches)
    merged = first._replace(z=1 / series, ratio=common, max_kva=max_kva)
    max_to, to_shunt, lost_to = _limit_at_end(merged, branches)
    max_from, from_shunt, lost_from = _limit_at_end(merged.reversed(), [it.reversed() for it in branches])
    if min(max_from, max_to) <= 0:
        raise InputError(
            f"{graph.name}: the current that circulates between the parallel branches {name_some(names)} takes up "
            "their whole rating. Bring their taps together, or open one."
        )
    if (lost := max(lost_from, lost_to)) > 0.005:
        graph.record(f"parallel branches that share unevenly, held up to {lost:.1%} below their limits", *names)
    return merged._replace(max_from_kva=max_from, max_to_kva=max_to, from_shunt=from_shunt, to_shunt=to_shunt)


def _limit_at_end(merged: Branch, branches: list[Branch]) -> tuple[float, complex, float]:
    """The limit and the shunt of the merged terminal, and the share of the tightest limit that it gives up.

    With the merged series current I and the voltage V there, a branch's terminal carries a (I - y V). So each
    limit is a disc of currents about y V, and the merged one is the largest disc found within them all.
    """
    rated = [it for it in branches if it.max_to_kva < np.inf]
    if not rated:
        return np.inf, sum(it.to_shunt for it in branches), 0.0
    turns = np.array([it.ratio / merged.ratio for it in rated])
    z, shunt = np.array([it.z for it in rated]), np.array([it.to_shunt for it in rated])
    share = turns * merged.z / z
    centre, radius = (shunt.conj() + (1 - turns) / z) / share, np.array([it.max_to_kva for it in rated]) / abs(share)
    tried = list(centre)
    for a, b in combinations(range(len(rated)), 2):
        if apart := _HIGHEST_PU * abs(centre[b] - centre[a]):
            tried.append(centre[a] + (centre[b] - centre[a]) * np.clip((1 + (radius[a] - radius[b]) / apart) / 2, 0, 1))
    room = (radius - _HIGHEST_PU * abs(np.subtract.outer(tried, centre))).min(axis=1)
    best = room.argmax()
    return room[best], np.conj(tried[best]), 1 - room[best] / radius.min()
