"""Running totals: telling them from the energy of each interval, and taking their differences."""

from typing import Literal, NamedTuple

import numpy as np

from sigp.formats.tables.stamps import DAY

Look = Literal["totals", "intervals", "doubtful", "flat"]

REGISTER_KWH = 10  # an energy of this size that never changes is too likely a register to be guessed
_PLAUSIBLE = 3  # times the highest rate elsewhere


def look_of(values: np.ndarray, seconds: float) -> Look:
    """Totals rise by little beside their size, and fall only at a reset. `seconds` is the time that they span."""
    values = values[~np.isnan(values)]
    change = np.diff(values)
    rises, resets = change[change > 0], (change < 0) & (values[1:] <= values[:-1] / 2)
    slips = (change < 0).sum() - resets.sum()
    if not len(rises) and not slips:
        return "flat"
    size = max(values[0], np.median(values)) / np.median(rises if len(rises) else abs(change[change < 0]))
    if slips > 0.02 * len(rises) or resets.sum() > 1 + seconds / DAY:
        return "doubtful" if size >= 2000 else "intervals"  # as a meter that also runs backwards
    if size >= 200 or (len(rises) >= 100 and seconds >= DAY and not resets.any()):
        return "totals"
    idle = values[0] > 0 and change.min() == 0 == np.median(change) and (size >= 10 or len(values) >= 24)
    return "doubtful" if size >= 30 or len(rises) >= 8 or idle else "intervals"


def stray_readings(totals: np.ndarray) -> np.ndarray:
    """Where a total is out of line, and the register then goes on from where it was: a dropout or a wild value."""
    stray = np.zeros(len(totals), bool)
    before, here, after = totals[:-2], totals[1:-1], totals[2:]
    stray[1:-1] = (before > 0) & (after >= before) & ((here < before) | (here > after))
    shown, change = np.flatnonzero(totals), np.diff(totals)
    for n in np.flatnonzero(np.diff(shown) > 1):
        last, following = totals[shown[n]], totals[shown[n + 1]]
        if last <= following < 1.5 * last and last > 20 * np.quantile(change[change > 0], 0.25, method="lower"):
            stray[shown[n] + 1 : shown[n + 1]] = True
    return stray


class Differences(NamedTuple):
    """The energy between readings, and where the register rolled over, restarted from zero, or jumped back."""

    kwh: np.ndarray
    rolled: np.ndarray
    reset: np.ndarray
    lost: np.ndarray


def differences(time: np.ndarray, totals: np.ndarray) -> Differences:
    """A fall is a rollover at a power of ten, or else a reset, if the energy that this implies is plausible."""
    kwh, seconds = np.diff(totals), np.diff(time)
    fell = kwh < 0
    most = _PLAUSIBLE * (kwh / seconds).max(initial=0) * seconds
    dial = 10 ** np.ceil(np.log10(totals[:-1].clip(1)) + 1e-12)
    rolled = fell & (kwh + dial <= most) & (dial >= 1000) & (totals[:-1] > 0.9 * dial)
    reset = fell & ~rolled & (totals[1:] >= 0) & (totals[1:] <= np.minimum(most, totals[:-1] / 2))
    lost = fell & ~rolled & ~reset
    return Differences(np.select([rolled, reset, lost], [kwh + dial, totals[1:], np.nan], kwh), rolled, reset, lost)
