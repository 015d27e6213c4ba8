"""What is imported at first use: torch and cvxpy take seconds to load, and a stream needs not even pandas."""

import sys
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeGuard

if TYPE_CHECKING:
    import pandas as pd
else:

    class _Pandas:
        def __getattr__(self, name: str) -> Any:
            return getattr(import_module("pandas"), name)

    pd = _Pandas()


def is_frame(value: object) -> "TypeGuard[pd.DataFrame]":
    """Whether it is a DataFrame. Before pandas is imported, nothing is."""
    return "pandas" in sys.modules and isinstance(value, pd.DataFrame)


def is_series(value: object) -> "TypeGuard[pd.Series]":
    """Likewise, a Series."""
    return "pandas" in sys.modules and isinstance(value, pd.Series)


def lazy_names(package: str, modules: Mapping[str, Sequence[str]]) -> Callable[[str], Any]:
    """A module-level `__getattr__` that finds each name in the module that lists it."""
    homes = {name: module for module, names in modules.items() for name in names}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(f"{package}.{homes[name]}"), name)

    return find
