"""Conditions beside the feeder's own size: what cannot be, and what looks like other units."""

from collections.abc import Iterable, Iterator

import numpy as np

from sigp.errors import InputError, name_some, warn
from sigp.formats.series.instants import REPORTED, BadRows, Instants
from sigp.formats.tables.dates import split_label
from sigp.grid.conditions import split_theta
from sigp.grid.grid import GENERATION, IMPOSSIBLE_SOLAR, LARGEST, RANGES, Grid
from sigp.grid.profiles import NIGHT_DRAW

_WRONG_UNITS = 100  # times the feeder's own load
_TOO_LITTLE = 0.005  # of the feeder's own load, or of an inverter's size
_ODD_SOLAR = 2  # times an inverter's size; panels are seldom oversized by more than half
_ROUNDED = 1e-5  # the share of a bank that a table may be off by
_MIDDAY = (10 * 3600, 14 * 3600)


def checked(blocks: Iterable[Instants], source: str, feeder: Grid, lenient: bool, live: bool) -> Iterator[Instants]:
    """Clip idling inverters to zero, refuse what cannot be, and warn of what looks like other units."""
    nominal, solar = np.hypot(feeder.demand.kw, feeder.demand.kvar).sum(), _Solar(source, feeder)
    low, high = feeder.theta_bounds.copy()
    low[feeder.solar], high[feeder.solar] = -NIGHT_DRAW * feeder.rating_kva, IMPOSSIBLE_SOLAR * feeder.size_kw
    rows, bad_rows, peaks = 0, BadRows(lenient), dict.fromkeys(("load_kw", "load_kvar", *GENERATION), 0.0)
    any_power = nominal + np.hypot(feeder.generation.kw, feeder.generation.kvar).sum() + feeder.rating_kva.sum()
    sizes, generators = (nominal, nominal, any_power, any_power), [it[it >= 0] for it in feeder.generation_entries]
    for block in blocks:
        theta = block.values
        bad = (theta < low) | (theta > high)
        bad[:, feeder.setting_entries] |= _between_steps(theta[:, feeder.setting_entries], feeder)
        for row, column in np.argwhere(bad)[:REPORTED].tolist():
            place, value = f'{source}, time {block.time[row]}, "{feeder.theta_names[column]}"', theta[row, column]
            bad_rows.report(InputError(f"{place}: {value:g} {_cause(feeder, column, value)}."))
        theta[bad.any(axis=1)] = np.nan
        *loads, pv = split_theta(theta, feeder.solar)
        solar.add(block.time, pv, live)
        for quantity, size, part in zip(peaks, sizes, [*loads, *(theta[:, it] for it in generators)], strict=True):
            peak = np.nansum(abs(part), axis=1).max()
            if size and peaks[quantity] <= _WRONG_UNITS * size < peak:
                warn(f"{source}: {quantity} reaches {peak / size:,.0f} times the feeder's own. Check the units.")
            peaks[quantity] = max(peaks[quantity], peak)
        rows += len(theta)
        yield block
    if not rows and not live:
        raise InputError(f"{source}: there are no rows under the header.")
    if 0 < peaks["load_kw"] < _TOO_LITTLE * nominal:
        warn(f"{source}: load_kw stays under {_TOO_LITTLE:.1%} of the feeder's own. Check the units.")
    solar.warn_of_too_little()


def check_settings(block: Instants, source: str, feeder: Grid) -> None:
    """Refuse a tap or a capacitor's state that cannot be."""
    settings, (low, high) = block.values[:, feeder.setting_entries], feeder.theta_bounds[:, feeder.setting_entries]
    for row, n in np.argwhere((settings < low) | (settings > high) | _between_steps(settings, feeder))[:1].tolist():
        column, value = feeder.solar.stop + n, settings[row, n]
        place = f'{source}, time {block.time[row]}, "{feeder.theta_names[column]}"'
        raise InputError(f"{place}: {value:g} {_cause(feeder, column, value)}.")


def _between_steps(settings: np.ndarray, feeder: Grid) -> np.ndarray:
    between = np.zeros(settings.shape, bool)
    for n, name in enumerate(feeder.settings):
        if name.startswith("on:"):
            between[:, n] = abs(settings[:, n, None] - feeder.positions[name]).min(axis=1) > _ROUNDED
    return between


class _Solar:
    """Each inverter's solar beside its size."""

    def __init__(self, source: str, feeder: Grid) -> None:
        self._source, self._names, self._rating = source, np.array(feeder.inverters), feeder.rating_kva
        self._size = feeder.size_kw
        self._peak = np.zeros(len(self._size))
        self._told_high, self._told_low, self._clipped = self._peak > 0, False, False

    def add(self, time: list[str], pv: np.ndarray, live: bool) -> None:
        """Clips `pv` in place. A stream has no end to wait for, so it is judged at midday."""
        if (negative := pv < 0).any():
            if not self._clipped:
                first = time[negative.any(axis=1).argmax()]
                warn(f"{self._source}: slightly negative solar, first at {first}, is clipped to 0.")
            pv[negative], self._clipped = 0.0, True
        self._peak = np.fmax(self._peak, np.fmax.reduce(pv, axis=0))
        if (high := (self._peak > _ODD_SOLAR * self._size) & ~self._told_high).any():
            self._told_high |= high
            self._warn(high, f"passes {_ODD_SOLAR} times the rating", "Check the units, and the rating.")
        if live and _MIDDAY[0] <= split_label(time[-1])[1] <= _MIDDAY[1]:
            self.warn_of_too_little()

    def warn_of_too_little(self) -> None:
        if not self._told_low and (low := (self._peak > 0) & (self._peak < _TOO_LITTLE * self._size)).any():
            self._told_low = True
            self._warn(low, f"stays under {_TOO_LITTLE:.1%} of the rating", "Unless it is dark, check the units.")

    def _warn(self, which: np.ndarray, what: str, advice: str) -> None:
        n = which.argmax()
        warn(
            f"{self._source}: the solar of inverter {name_some(self._names[which].tolist(), 4)} {what}: "
            f'"{self._names[n]}" peaks at {self._peak[n]:,.6g} kW on {self._rating[n]:,.6g} kVA. {advice}'
        )


def _cause(feeder: Grid, column: int, value: float) -> str:
    match feeder.theta_names[column].partition(":")[0]:
        case "tap":
            return "is not a tap from {:g} to {:g}; give the ratio in per unit".format(*RANGES["tap"])
        case "source_pu":
            return "is not from {:g} to {:g}; give the voltage in per unit".format(*RANGES["source_pu"])
        case "on":
            steps = [f"{it:.6g}" for it in feeder.positions[feeder.theta_names[column]]]
            return "is neither 0 nor 1" if len(steps) == 2 else f"is none of its steps, {', '.join(steps)}"
        case "pv_kw" if 0 < value < LARGEST:
            n = column - feeder.solar.start
            return (
                f"kW is {value / feeder.rating_kva[n]:,.0f} times the {feeder.rating_kva[n]:,.6g} kVA of inverter "
                f'"{feeder.inverters[n]}". Check the rating, and that this is neither W nor a running total'
            )
    return "is out of range" if abs(value) >= LARGEST else "is negative; solar counts as positive"
