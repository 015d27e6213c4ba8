"""Telling a script from a table, since published feeders also have names such as Master.txt."""

import os
import re
from pathlib import Path

_COMMAND = re.compile(  # the first line may have a byte order mark
    rb"""(?im)^[ \t\xef\xbb\xbf]*(new\s+(object\s*=\s*)?["']?circuit\.|(redirect|compile)[ \t]+[^,;\t\n]+\.\w)"""
)
_START_BYTES = 2**16


def is_script(source: object) -> bool:
    """Whether this is the path of a .dss file, or of any file that makes a circuit or runs another script."""
    if not isinstance(source, str | os.PathLike):
        return False
    if Path(source).suffix.lower() == ".dss":
        return True
    if not os.path.isfile(source):
        return False
    with open(source, "rb") as file:
        return bool(_COMMAND.search(file.read(_START_BYTES)))
