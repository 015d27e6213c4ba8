"""An OPF's feeder and limits in the header of a stored file."""

from dataclasses import asdict
from typing import Any

from sigp.grid.circuit import Circuit
from sigp.grid.feeder import Feeder
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits


def describe_problem(feeder: Grid, limits: Limits) -> dict[str, Any]:
    """The header's entries. JSON keeps every digit."""
    kind = "circuit" if isinstance(feeder, Circuit) else "feeder"
    return {kind: feeder.describe(), "limits": asdict(limits), "extra_conditions": feeder.extra_conditions}


def restore_problem(header: dict[str, Any], source: str) -> tuple[Grid, Limits]:
    """The inverse of `describe_problem`."""
    limits, extra = Limits(**header["limits"]), header.get("extra_conditions", ())
    if "circuit" in header:
        return Circuit.from_description(header["circuit"], source).with_conditions(extra), limits
    return Feeder.from_columns(header["feeder"], source).with_conditions(extra), limits
