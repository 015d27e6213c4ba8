"""The folder of an export: what its files are called, and which of those already there may be replaced."""

import hashlib
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from sigp.errors import InputError, name_some, note
from sigp.support.storage import check_writable, replacing

_PLAIN = re.compile(r"(?i)(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))\w[\w.-]{0,55}")  # Windows keeps those for devices


def file_stems(names: Sequence[str]) -> list[str]:
    """Each name itself, if any file system takes it and tells it from the others; otherwise with a digest."""
    keys = [unicodedata.normalize("NFKC", it).casefold() for it in names]
    count = Counter(keys)
    return [
        it if count[key] == 1 and _PLAIN.fullmatch(it) else _escaped(it) for it, key in zip(names, keys, strict=True)
    ]


def _escaped(name: str) -> str:
    """No plain name has a plus sign."""
    return re.sub(r"\W", "_", name[:40]) + "+" + hashlib.sha256(name.encode()).hexdigest()[:10]


def signature(file_name: str) -> str:
    """The words near its start that mark a file as an export's. A copy under another name is the user's."""
    return f"Written by sigp export as {file_name} for"


def write_folder(folder: Path, texts: Mapping[str, str]) -> list[Path]:
    """Write these files in place of an earlier export's, and touch no other."""
    paths = [folder / name for name in texts]
    earlier = {it for kind in ("*.csv", "*.dss") for it in folder.glob(kind) if _is_exported(it)}
    for path in (it for it in paths if it.exists()):
        if path not in earlier and not _is_among(path, earlier):
            raise InputError(f"{path}: it is no file of an export, and would be overwritten. Choose a new folder.")
        check_writable(path)
    for path in paths:
        with replacing(path) as scratch:
            scratch.write_text(texts[path.name], encoding="utf-8")
    stale = sorted(it for it in earlier.difference(paths) if not _is_among(it, set(paths)))
    for path in stale:
        path.unlink()
    if stale:
        note(f"{folder}: files of an earlier export, now deleted: {name_some([it.name for it in stale], 4)}.")
    return paths


def _is_among(path: Path, others: set[Path]) -> bool:
    """Some file systems ignore case."""
    return any(it.name.casefold() == path.name.casefold() and it.samefile(path) for it in others)


def _is_exported(path: Path) -> bool:
    if not path.is_file() or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        return os.fsencode(signature(path.name)) in file.read(1024)
