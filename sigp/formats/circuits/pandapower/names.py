"""The names that a network's elements have in a circuit: in lower case, and safe in `kind:name` and `bus.node`."""

import re
from collections import Counter
from typing import Any

from sigp.formats.feeders.pandapower import tables
from sigp.formats.tables.cells import text

PHASES = "abc"
LOADS = ("load", "asymmetric_load")
SGENS = ("sgen", "asymmetric_sgen")


def bus_names(net: Any) -> dict[int, str]:
    """As on a feeder, but safe."""
    return tables.bus_names(net, _safe)


def element_names(net: Any, *kinds: str) -> dict[tuple[str, int], str]:
    """By kind and index, an element's own name if no other of these kinds may have it, and otherwise as "load_3"."""
    own = {(kind, index): _safe(name) for kind in kinds for index, name in net[kind].name.items()}
    plain = {(kind, index): f"{kind}_{index}" for kind, index in own}
    claims: Counter[str] = Counter()
    for key, name in own.items():
        suffixes = ("", *(f"_{phase}" for phase in PHASES)) if key[0].startswith("asymmetric") else ("",)
        claims.update({stem + suffix for stem in (name, plain[key]) for suffix in suffixes})
    return {key: name if name and claims[name] == 1 else plain[key] for key, name in own.items()}


def nodes_of(bus: str) -> tuple[str, ...]:
    """Phases a, b and c. pandapower has no neutral."""
    return tuple(f"{bus}.{number}" for number in (1, 2, 3))


def ports_of(bus: str, connection: str) -> tuple[tuple[str, str], ...]:
    """Those of phases a, b and c: to ground, or in "delta" to the next phase."""
    nodes = nodes_of(bus)
    return tuple(zip(nodes, (*nodes[1:], nodes[0]) if connection == "delta" else (f"{bus}.0",) * 3, strict=True))


def _safe(name: Any) -> str:
    return re.sub(r"[^\w-]+", "_", text(name).lower()).strip("_")
