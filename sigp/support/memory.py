"""Refusing work that cannot fit in memory, before it starts."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from sigp.errors import InputError


@cache
def machine_bytes() -> float:
    """The machine's memory, or its container's share. Infinite where the system does not tell."""
    found = [math.inf]
    with suppress(AttributeError, OSError, ValueError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            found.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(found)


def require_memory(numbers: int, work: str, remedy: str) -> None:
    """Raise if so many float64 do not fit."""
    if 8 * numbers > machine_bytes():
        raise InputError(
            f"{work} needs at least {8 * numbers / 1e9:,.1f} GB of memory, and this machine has "
            f"{machine_bytes() / 1e9:,.1f} GB. {remedy}"
        )
