"""Where compiled code is kept for later runs, and under which names.

numba's own cache watches only the file of the function that Python calls, though the machine code also holds every
callee and every constant. Here a file's name is a digest of all the source that can have gone into it.
"""

import hashlib
import os
import pickle
import re
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|(?:\\\n|.)*)", re.MULTILINE)


def fingerprint(modules: Iterable[str]) -> str:
    """A digest of the source of these modules, and of all of sigp's that they import, directly or not."""
    found, waiting = set(), [*modules]
    while waiting:
        if (module := waiting.pop()) not in found:
            found.add(module)
            waiting += _read(module)[1]
    return digest(*(f"{module} {_read(module)[0]}" for module in sorted(found)))


def digest(*parts: object) -> str:
    """A short name for these values."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _read(module: str) -> tuple[str, list[str]]:
    """A module's digest, and its imports of sigp's. It is read once, so later edits are not taken for what runs."""
    if (path := _path_of(module)) is None:  # without source, nothing shows that code on disk is this module's
        return uuid.uuid4().hex, []
    source = path.read_bytes()
    package = module if path.stem == "__init__" else module.rpartition(".")[0]
    named = imports_of(source.decode(errors="replace"), package)
    return hashlib.sha256(source).hexdigest(), [it for it in named if it.split(".")[0] == "sigp" and _path_of(it)]


def imports_of(source: str, package: str) -> set[str]:
    """The full names of all that some source may import. A pattern finds them far sooner than a parser would."""
    found: set[str] = set()
    for origin, listed in _IMPORT.findall(re.sub("#.*", "", source)):
        names = re.findall(r"[\w.]+", re.sub(r"\bas\s+\w+", "", listed))
        if dots := len(origin) - len(origin.lstrip(".")):
            origin = f"{package.rsplit('.', dots - 1)[0]}.{origin[dots:]}".rstrip(".")
        found.update([origin, *(f"{origin}.{name}" for name in names)] if origin else names)
    return found


@cache
def _path_of(module: str) -> Path | None:
    top, *below = module.split(".")
    if top == "sigp":
        paths = [_PACKAGE.joinpath(*below).with_suffix(".py"), _PACKAGE.joinpath(*below, "__init__.py")]
    else:
        paths = [Path(getattr(sys.modules.get(module), "__file__", None) or "")]
    return next((path for path in paths if path.is_file()), None)


def load(name: str, version: str, variant: str) -> object | None:
    """What `keep` was given under these names, from any folder, also a read-only one. A damaged file is passed over."""
    for folder in _folders(create=False):
        with suppress(Exception):  # unpickling may raise anything
            checksum, _, content = (folder / f"{name}-{version}-{variant}.code").read_bytes().partition(b"\n")
            if checksum.decode() == hashlib.sha256(content).hexdigest():
                return pickle.loads(content)
    return None


def keep(name: str, version: str, variant: str, pickled: bytes) -> None:
    """Write to the first folder that takes it, if any does, and delete this name's other versions there."""
    for folder in _folders(create=True):
        scratch = folder / f".{uuid.uuid4().hex}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(hashlib.sha256(pickled).hexdigest().encode() + b"\n" + pickled)
            scratch.replace(folder / f"{name}-{version}-{variant}.code")
        except OSError:
            with suppress(OSError):
                scratch.unlink()
            continue
        with suppress(OSError):
            for old in set(folder.glob(f"{name}-*.code")) - set(folder.glob(f"{name}-{version}-*.code")):
                old.unlink()
        return


def _folders(*, create: bool) -> Iterator[Path]:
    """NUMBA_CACHE_DIR or else the install's own, then the user's cache, then a private temporary one."""
    install = digest(str(_PACKAGE))
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    yield Path(chosen, f"sigp-{install}") if chosen else _PACKAGE / "__pycache__"
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield Path(home, "sigp", install)
    if private := _private_folder(create):
        yield private / install


def _private_folder(create: bool) -> Path | None:
    """Its files are run as code, so it must be no link, belong to this user, and be closed to others."""
    if not hasattr(os, "geteuid"):
        return None
    with suppress(OSError):
        folder = Path(tempfile.gettempdir(), f"sigp-{os.geteuid()}")
        if create:
            folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not found.st_mode & 0o077:
            return folder
    return None
