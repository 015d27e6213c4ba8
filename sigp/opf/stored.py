"""An OPF's feeder and limits in the header of a stored file."""

from dataclasses import asdict
from typing import Any

from sigp.grid.circuit import Circuit
from sigp.grid.feeder import Feeder
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits

_LATER = "minimize", "curtailment"  # left out where they are the defaults, so that older releases open the file


def has_own_objective(limits: Limits) -> bool:
    """Whether they ask for anything but the least import, with curtailment."""
    return any(getattr(limits, name) != getattr(Limits, name) for name in _LATER)


def describe_problem(feeder: Grid, limits: Limits) -> dict[str, Any]:
    """The header's entries. JSON keeps every digit."""
    kind = "circuit" if isinstance(feeder, Circuit) else "feeder"
    stated = {name: it for name, it in asdict(limits).items() if name not in _LATER or has_own_objective(limits)}
    return {kind: feeder.describe(), "limits": stated, "extra_conditions": feeder.extra_conditions}


def restore_problem(header: dict[str, Any], source: str) -> tuple[Grid, Limits]:
    """The inverse of `describe_problem`."""
    limits, extra = Limits(**header["limits"]), header.get("extra_conditions", ())
    if "circuit" in header:
        return Circuit.from_description(header["circuit"], source).with_conditions(extra), limits
    return Feeder.from_columns(header["feeder"], source).with_conditions(extra), limits
