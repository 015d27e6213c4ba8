"""NEM12, the interval data of AEMO's Meter Data File Format.

A 200 record opens a data stream, each 300 record under it is a day, and 400 records give the quality of parts of
that day. Times are the market's all year: UTC+10, or UTC+8 in Western Australia. Suffixes name directions as the
market sees them, so E, its export, is what the customer imports. A day's revision is its UpdateDateTime, or else
the time at which its file was made.
"""

import re
from collections.abc import Iterator

import numpy as np

from sigp.errors import InputError, warn
from sigp.formats.meters.files.headings import find_unit
from sigp.formats.meters.files.records import Channel, Flow, Spool
from sigp.formats.meters.files.roster import Roster
from sigp.formats.meters.findings import ESTIMATES, Findings
from sigp.formats.meters.options import Options
from sigp.formats.tables.decoding import File, read_lines
from sigp.formats.tables.stamps import DAY, read_seconds
from sigp.formats.tables.table import split_line
from sigp.grid.grid import LARGEST

_MARKET_OFFSET, _WESTERN_OFFSET = 600, 480
_WESTERN_NMI = re.compile(r"(80(0[1-9]|1[0-9]|2[01])|WAAA)\w{6}")
_FLOWS: dict[str, Flow] = {"E": "import", "B": "export", "N": "net", "Q": "import", "K": "export"}
_HEADER = re.compile(r'^"?100"?[,;\t] *"?NEM1[23]', re.IGNORECASE | re.MULTILINE)
_DAY = re.compile(r'(^|[\r\n])"?200"?[,;\t][^\r\n]*[\s,;]+"?300"?[,;\t] *"?\d{8}')


def is_nem12(start: str) -> bool:
    """By a file's first lines. Customers' portals often leave the 100 record out."""
    return bool(_HEADER.search(start) or _DAY.search(start))


def read_nem12(path: File, roster: Roster, options: Options, spool: Spool, findings: Findings) -> None:
    """Add all its readings to the spool. A meter is named by its NMI."""
    meter, channel, factor, count, offset, made = -1, -1, 1.0, 0, _MARKET_OFFSET, 0
    for (row, cells), *events in _records(path, options):
        place = f"{path}, row {row}"
        if cells[0] == "100":
            made = read_seconds("".join(cells[2:3]))
        elif cells[0] == "200":
            if len(cells) < 9 or not re.fullmatch("[1-9][0-9]{0,3}", cells[8]) or 1440 % int(cells[8]):
                raise InputError(f"{place}: a 200 record's ninth field is the interval, in minutes that divide a day.")
            suffix, unit, count = cells[4].upper(), find_unit(cells[7]), 1440 // int(cells[8])
            meter, channel = roster.number(cells[1]), -1
            offset = _WESTERN_OFFSET if _WESTERN_NMI.match(cells[1]) else _MARKET_OFFSET
            flow = _FLOWS.get(suffix[:1]) if unit and unit.reactive == suffix.startswith(("Q", "K")) else None
            if unit and (flow or spool.meanings.find(str(path), suffix)):
                stream = Channel(
                    str(path), suffix, flow or "net", unit.energy, unit.reactive, suffix, cumulative=False, revised=True
                )
                channel, factor = spool.number(stream), unit.factor
            else:
                what = "NEM12 streams other than active E, B and N and reactive Q and K, left out"
                findings.add(what, f'{place}, "{suffix}" in {cells[7]}', advice="--as reads one of power or energy.")
                spool.meanings.leave(str(path), suffix, "its suffix or its unit")
        elif not count:
            raise InputError(f"{place}: a 300 record stands before any 200 record.")
        elif meter >= 0 and channel >= 0:
            start, values = _day(place, cells, count)
            quality = np.full(count, cells[2 + count][:1].upper())
            for event_row, event in events:
                first, last = (int(it) if re.fullmatch("[0-9]{1,4}", it) else 0 for it in [*event, "", ""][1:3])
                if len(event) < 4 or not 1 <= first <= last <= count:
                    raise InputError(
                        f"{path}, row {event_row}: a 400 record needs intervals in 1 to {count}, and a quality."
                    )
                quality[first - 1 : last] = event[3][:1].upper()
            values[quality == "N"] = np.nan
            if estimated := int(np.isin(quality, ("E", "F", "S")).sum()):
                findings.add(ESTIMATES, place, estimated)
            seconds = DAY // count
            time = start - 60 * offset + seconds * np.arange(count)
            spool.add(
                meter=meter,
                channel=channel,
                time=time,
                offset=offset,
                seconds=seconds,
                row=row,
                revision=read_seconds("".join(cells[count + 5 : count + 6])) or made,
                value=factor * values,
            )


def _records(path: File, options: Options) -> Iterator[list[tuple[int, list[str]]]]:
    """Each 100, 200 or 300 record with its row, followed by its 400 records."""
    held: list[tuple[int, list[str]]] = []
    mark, kind, opened = "", "", False
    for row, line in enumerate(read_lines(path, options.dialect.encoding), 1):
        if not line.strip(",;\t\r\n "):
            continue
        if not mark and not re.match(r"\W*[12]00", line):  # a title, or a spreadsheet's "sep=,"
            continue
        mark = mark or max(",;\t", key=line.count)
        cells = [it.strip() for it in split_line(line, mark)]
        kind, opened = cells[0], opened or cells[0] == "100"
        if kind == "250" or "NEM13" in cells[1:2]:
            raise InputError(f"{path}: NEM13 holds totals over months. Ask for NEM12, which holds intervals.")
        if kind not in ("100", "200", "300", "400", "500", "900"):
            raise InputError(f'{path}, row {row}: "{kind[:20]}" is not a record of NEM12.')
        if kind in ("100", "200", "300") and held:
            yield held
            held = []
        if kind in ("100", "200", "300") or (kind == "400" and held):
            held.append((row, cells))
    if held:
        yield held
    if opened and kind != "900":
        warn(f"{path}: it does not end in a 900 record, so it may be cut off.")


def _day(place: str, cells: list[str], count: int) -> tuple[int, np.ndarray]:
    """A 300 record's midnight on the market's clock, and its values."""
    if len(cells) < count + 3 or not cells[2 + count][:1].isalpha():
        raise InputError(f"{place}: a 300 record of this stream needs {count} values, followed by their quality.")
    if not (midnight := read_seconds(cells[1])) or len(cells[1]) != 8:
        raise InputError(f'{place}: "{cells[1][:20]}" is not a date such as 20240601.')
    values = np.empty(count)
    for n, cell in enumerate(cells[2 : 2 + count]):
        try:
            values[n] = value = float(cell.replace(",", ".") or "nan")
        except ValueError:
            value = LARGEST
        if abs(value) >= LARGEST:
            raise InputError(f'{place}, interval {n + 1}: "{cell[:60]}" is not a number in range.')
    return midnight, values
