"""Files that are written whole or not at all, and the container of models and datasets."""

import hashlib
import json
import os
import shutil
import stat
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from sigp.errors import InputError

PathLike = str | os.PathLike[str]

_ABANDONED_SECONDS = 7 * 24 * 3600


def check_writable(path: PathLike) -> None:
    """Fail now, not after the work, if `path` cannot be written. Nothing is left behind, not even a new folder."""
    with _scratch_for(path):
        pass


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has run to its end."""
    with _scratch_for(path) as (scratch, target):
        mode = (target if target.exists() else scratch).stat().st_mode
        yield scratch
        with _writing(path):
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            scratch.chmod(mode)
            target.parent.mkdir(parents=True, exist_ok=True)
            scratch.replace(target)


@contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from error


@contextmanager
def _scratch_for(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """An empty file, and the real path that it is meant for.

    It lies in a hidden folder, in the nearest one that exists. That is locked for as long as this process needs it.
    """
    target = Path(os.path.realpath(path))
    with ExitStack() as stack:
        with _writing(path):
            if os.path.lexists(target):
                _check_replaceable(target, path)
            nearest = next((it for it in target.parents if os.path.lexists(it)), target.parent)
            _clear_abandoned(nearest)
            while True:  # another run may clear a new folder before it is locked
                folder = nearest / f".sigp-{uuid.uuid4().hex[:12]}"
                folder.mkdir()
                stack.callback(shutil.rmtree, folder, ignore_errors=True)
                if stack.enter_context(_locked(folder)) is not False and folder.exists():
                    break
            scratch = folder / target.relative_to(nearest)
            scratch.parent.mkdir(parents=True, exist_ok=True)
            scratch.touch()
        yield scratch, target


def _check_replaceable(target: Path, path: PathLike) -> None:
    """A file may be read-only, open in a program that locks it, or another user's in a folder such as /tmp."""
    found, folder = target.stat(), target.parent.stat()
    if not stat.S_ISREG(found.st_mode):
        raise InputError(f"{path}: cannot be written, as it is a folder or a device.")
    os.close(os.open(target, os.O_WRONLY))
    if folder.st_mode & stat.S_ISVTX and os.geteuid() not in (0, found.st_uid, folder.st_uid):
        raise InputError(f"{path}: cannot be written, as it is another user's file in a shared folder.")


@cache
def _clear_abandoned(parent: Path) -> None:
    """Delete the scratch folders of killed runs, whose locks have gone with them. Once a run is enough."""
    for folder in parent.glob(".sigp-" + 12 * "[0-9a-f]"):
        with suppress(OSError), _locked(folder) as free:
            if free is None:
                free = time.time() - max(it.stat().st_mtime for it in (folder, *folder.rglob("*"))) > _ABANDONED_SECONDS
            if free:
                shutil.rmtree(folder)


@contextmanager
def _locked(folder: Path) -> Iterator[bool | None]:
    """Whether the lock was got; None where there are no such locks, as on Windows and some network drives."""
    got = None
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW))
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                got = True
            except BlockingIOError:
                got = False
        yield got


def write_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write arrays and a JSON header as one safetensors file, with a checksum of both."""
    arrays = {name: np.ascontiguousarray(array) for name, array in arrays.items()}
    text = json.dumps(header)
    metadata = {"kind": kind, "version": str(version), "header": text, "sha256": _checksum(text, arrays)}
    with replacing(path) as scratch:
        save_file(arrays, scratch, metadata)


def is_archive(path: PathLike) -> bool:
    """Whether a file starts as those of `write_archive` do."""
    if not Path(path).is_file():
        return False
    with Path(path).open("rb") as file:
        return file.read(10)[5:] == b'\0\0\0{"'


def read_archive(path: PathLike, kind: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Read what `write_archive` wrote, in a format no newer than `version`."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file.")
    try:
        with safe_open(path, framework="numpy") as file:
            metadata, names = file.metadata() or {}, file.keys()
            arrays = {name: file.get_tensor(name) for name in names}
    except (SafetensorError, OSError, TypeError) as error:
        raise InputError(f"{path}: not a {kind} file, or truncated or damaged ({error}).") from error
    if metadata.get("kind") != kind or not metadata.get("version", "").isdecimal():
        raise InputError(f"{path}: not a {kind} file.")
    if int(metadata["version"]) > version:
        raise InputError(
            f"{path}: format version {metadata['version']} is newer than this sigp, "
            f"which reads up to {version}. Upgrade sigp."
        )
    if metadata.get("sha256") != _checksum(metadata.get("header", ""), arrays):
        raise InputError(f"{path}: the file is damaged: its contents do not match its checksum.")
    return json.loads(metadata["header"]), arrays


def _checksum(header: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(header.encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode())
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()
