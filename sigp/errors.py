"""The errors and the warning that sigp raises on purpose."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from types import ModuleType


class SigpError(Exception):
    """The root of every error that a user can put right. Its message names the cause."""


class InputError(SigpError, ValueError):
    """A file, table, array or argument that cannot be used as it is."""


class InfeasibleError(SigpError):
    """No setpoints keep the feeder within its limits."""


class SigpWarning(UserWarning):
    """Something was changed, assumed or left out, and the work went on."""


class SigpNote(SigpWarning):
    """How a source was read: for the record, and no cause for alarm."""


def note(message: str) -> None:
    """Tell the user what was merged, frozen or left out."""
    warnings.warn(message, SigpNote, stacklevel=3)


def warn(message: str) -> None:
    """Tell the user of something that did not stop the work."""
    warnings.warn(message, SigpWarning, stacklevel=3)


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put a file or a row before the errors raised within."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def name_some(names: Sequence[str], most: int = 8) -> str:
    """Quote the first few names for a message, and count the rest."""
    quoted = ", ".join(f'"{name}"' for name in names[:most])
    return quoted if len(names) <= most else f"{quoted} and {len(names) - most} more"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise SigpError(f"This needs {module}, which comes with the extra: install sigp[{extra}].") from error
