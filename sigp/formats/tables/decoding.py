"""From a file's bytes to lines of text."""

import codecs
import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from sigp.errors import InputError, warn

File = Path | zipfile.Path

MAX_LINE_CHARACTERS = 10**7
MAX_MODEL_BYTES = 500 * 10**6  # a network's file is read whole
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _find_encoding(path: File) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) // 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if 0 in start[:8]:
        raise InputError(f"{path}: not text in a known encoding. If it is text at all, pass --encoding.")
    return "utf-8-sig"


def read_lines(path: File, encoding: str | None = None) -> Iterator[str]:
    """A file's lines. What should be UTF-8 and is not is read as Windows-1252, with a warning."""
    encoding = encoding or _find_encoding(path)
    lenient, warned = encoding == "utf-8-sig", False
    try:
        with path.open(encoding=encoding, errors="surrogateescape" if lenient else "strict", newline="") as file:
            while line := file.readline(MAX_LINE_CHARACTERS):
                if len(line) == MAX_LINE_CHARACTERS:
                    raise InputError(f"{path}: a line is longer than the limit of {len(line):,} characters.")
                if lenient and not line.isascii() and _NOT_UTF8.search(line):
                    line = _NOT_UTF8.sub(lambda it: it[0].encode(errors="surrogateescape").decode("cp1252"), line)
                    if not warned:
                        warn(f"{path}: not UTF-8, so read as Windows-1252. If names look wrong, pass --encoding.")
                    warned = True
                yield line.rstrip("\x1a")
    except UnicodeError as error:
        raise InputError(f"{path}: not text in a known encoding. Pass --encoding, or save it as UTF-8.") from error


def has_more_lines(path: Path, encoding: str | None, skipped: int, most: int) -> bool:
    """Whether more than `most` lines hold anything, after the first `skipped`. Counting bytes mostly settles it."""
    with path.open("rb") as file:
        ends = sum(chunk.count(b"\n") or chunk.count(b"\r") for chunk in iter(lambda: file.read(2**22), b""))
    if ends < most + skipped:
        return False
    with path.open(encoding=encoding or _find_encoding(path), errors="replace") as text:
        filled = (line for line in islice(text, skipped, None) if line.strip(' ,;|"\t\n\x1a'))
        return next(islice(filled, most, None), None) is not None


def read_text(path: Path) -> str:
    """A whole network model. Only its comments are likely to be outside ASCII, so an odd code page passes."""
    try:
        return path.read_text(encoding=_find_encoding(path))
    except UnicodeError:
        return path.read_text(encoding="cp1252", errors="replace")
