"""An OPF's feeder and limits in the header of a stored file."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from sigp.grid.feeder import Feeder
from sigp.grid.limits import Limits


def describe_problem(feeder: Feeder, limits: Limits) -> dict[str, Any]:
    """The header's entries. JSON keeps every digit."""
    columns = {field.name: getattr(feeder, field.name) for field in fields(feeder)}
    listed = {name: it.tolist() if isinstance(it, np.ndarray) else it for name, it in columns.items()}
    return {"feeder": listed, "limits": asdict(limits)}


def restore_problem(header: dict[str, Any], source: str) -> tuple[Feeder, Limits]:
    """The inverse of `describe_problem`."""
    return Feeder.from_columns(header["feeder"], source), Limits(**header["limits"])
