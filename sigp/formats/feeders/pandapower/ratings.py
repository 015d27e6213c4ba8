"""The currents by which pandapower judges branches and switches, and which ends its switches open."""

from collections import defaultdict
from typing import Any

import numpy as np

from sigp.formats.feeders.pandapower.tables import BRANCH_ENDS

End = tuple[str, int, int]  # a branch's kind and index, and a bus

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_NO_LIMIT_KA = 100  # test cases write 99999 for none


def branch_switches(net: Any) -> tuple[set[End], dict[End, float]]:
    """The ends of branches that are open, and the least rating of the closed switches that judge each end."""
    opened, amperes = set(), defaultdict[End, float](lambda: np.inf)
    for it in net.switch[net.switch.et != "b"].itertuples():
        kind = _SWITCHED[it.et]
        if not it.closed:
            opened.add((kind, it.element, it.bus))
        elif (rating := switch_amperes(it)) < np.inf:
            # pandapower gives a line's switch the larger current of the line's two ends.
            for bus in net.line.loc[it.element, list(BRANCH_ENDS[kind])] if kind == "line" else [it.bus]:
                amperes[kind, it.element, bus] = min(amperes[kind, it.element, bus], rating)
    return opened, amperes


def switch_amperes(switch: Any) -> float:
    """Infinite if it has no rating."""
    return _amperes(getattr(switch, "in_ka", np.nan))


def branch_amperes(kind: str, branch: Any) -> list[float]:
    """At each end, the current at which `loading_percent` reaches the largest that is allowed."""
    if kind == "line":
        return [_allowed(_amperes(branch.max_i_ka) * branch.df * branch.parallel, branch)] * 2
    if kind == "trafo":
        return [winding_amperes(branch, branch.sn_mva * branch.df * branch.parallel, side) for side in ("hv", "lv")]
    return [np.inf] * 2


def winding_amperes(transformer: Any, mva: float, side: str) -> float:
    """Likewise for one winding."""
    return _allowed(1e3 * mva / (np.sqrt(3) * getattr(transformer, f"vn_{side}_kv")), transformer)


def _amperes(limit_ka: float) -> float:
    return 1e3 * limit_ka if 0 < limit_ka < _NO_LIMIT_KA else np.inf


def _allowed(amperes: float, element: Any) -> float:
    percent = getattr(element, "max_loading_percent", 100)
    return (amperes if amperes > 0 else np.inf) * (percent / 100 if percent > 0 else 1)
