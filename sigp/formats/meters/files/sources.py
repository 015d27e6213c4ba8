"""Which reader a file needs."""

import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from sigp.errors import InputError
from sigp.formats.meters.files.green_button import is_xml, read_green_button
from sigp.formats.meters.files.nem12 import is_nem12, read_nem12
from sigp.formats.meters.files.records import Spool
from sigp.formats.meters.files.roster import Roster
from sigp.formats.meters.files.sheet import open_sheet
from sigp.formats.meters.files.tabular import read_table
from sigp.formats.meters.findings import Findings
from sigp.formats.meters.options import Options
from sigp.formats.tables.decoding import File
from sigp.formats.tables.table import TableSource, check_size, first_bytes


def read_source(source: TableSource, roster: Roster, options: Options, spool: Spool, findings: Findings) -> None:
    """Add all its readings to the spool."""

    def read_standard(file: File) -> bool:
        """False for a file that is neither NEM12 nor Green Button."""
        start = _start(file)
        if is_xml(start):
            read_green_button(file, roster, spool, findings)
        elif is_nem12(start):
            read_nem12(file, roster, options, spool, findings)
        else:
            return False
        return True

    if not isinstance(source, pd.DataFrame):
        first_bytes(path := Path(source))
        if path.suffix.lower() == ".zip":
            return _read_archive(path, read_standard)
        if read_standard(path):
            return None
    return read_table(open_sheet(source, options.dialect), roster, options, spool)


def _read_archive(path: Path, read_standard: Callable[[File], bool]) -> None:
    """Its files are read where they are, in the order of their names."""
    try:
        with zipfile.ZipFile(path) as archive:
            parts = [it for it in archive.infolist() if not it.is_dir() and not it.filename.startswith("__MACOSX/")]
            check_size(path, sum(it.file_size for it in parts))
            for name in sorted(it.filename for it in parts):
                if not read_standard(zipfile.Path(archive, name)):
                    raise InputError(f'{path}: "{name[:60]}" is neither NEM12 nor Green Button. Unpack the archive.')
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        RuntimeError,
    ) as error:  # the last is a password, or a rare method
        raise InputError(f"{path}: cannot be read as a zip archive. Unpack it.") from error


def _start(file: File) -> str:
    """Its first characters, in any encoding."""
    with file.open("rb") as stream:
        return stream.read(1024).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \r\n,;\t").decode("latin-1")
