"""Whether the dates of an export have the day, the month or the year first."""

from collections.abc import Iterable
from typing import get_args

from sigp.errors import InputError, note
from sigp.formats.tables.stamps import read_stamp
from sigp.support.choices import DateOrder

ORDERS = get_args(DateOrder)  # as in `Stamp.days`
_DMY, _MDY, _YMD = range(len(ORDERS))
_ENOUGH_DAYS = 40


def find_order(source: str, labels: Iterable[str]) -> str:
    """One of `ORDERS`. Labels are read only until they tell.

    The year first, in two digits, is rare. It is taken only where the dates would otherwise lie far wider apart.
    """
    dates: dict[tuple[int | None, ...], str] = {}
    fitting = [_DMY, _MDY, _YMD]
    for label in labels:
        if (stamp := read_stamp(label)) and stamp.dated and stamp.days not in dates:
            dates[stamp.days] = label
            fitting = [n for n in fitting if stamp.days[n] is not None] or fitting[:1]
            if len(fitting) == 1 or (fitting == [_DMY, _YMD] and len(dates) > _ENOUGH_DAYS):
                break
    runs = {n: [day for days in dates if (day := days[n]) is not None] for n in fitting}
    spans = {n: max(run, default=0) - min(run, default=0) for n, run in runs.items()}
    usual = [n for n in fitting if n != _YMD]
    if _YMD in fitting and all(spans[n] > 10 * spans[_YMD] for n in usual):
        note(f"{source}: dates are read with the year first, as they would otherwise lie years apart.")
        return "ymd"
    if all(runs[n] == runs[usual[0]] for n in usual):
        if _YMD in fitting and len(dates) == 1 and runs[_YMD] != runs[usual[0]]:
            note(f'{source}: "{next(iter(dates.values()))}" is read with the year last. See --date-order.')
        return ORDERS[usual[0]]
    for n in usual:
        if len(dates) > 2 and spans[n] == len(dates) - 1:
            cause = "as only then do the days follow each other"
            note(f"{source}: dates are read as {ORDERS[n]}, {cause}. See --date-order.")
            return ORDERS[n]
    example = next(label for days, label in dates.items() if days[_DMY] != days[_MDY])
    raise InputError(
        f'{source}: "{example}" may have the day or the month first. Pass --date-order dmy or --date-order mdy.'
    )
