"""One instant's readings as arrays, and the watch for sensors that are stuck."""

import struct
from collections.abc import Iterable, Mapping
from datetime import datetime
from operator import itemgetter
from typing import Any

import numpy as np

from sigp.errors import InputError, name_some, warn
from sigp.grid.grid import IMPOSSIBLE_SOLAR, Grid
from sigp.grid.profiles import NIGHT_DRAW
from sigp.grid.sensors import Sensors
from sigp.support.lazy import is_series

Readings = Any  # a dict, or a Series whose name may be the time

_FIRST_DAY = datetime(1970, 1, 1).toordinal()
_MOST_OUTPUT = 1.2  # times the rating
_REPEATS = 3  # after which a reading that should have moved is stuck
_SHOULD_HAVE_MOVED = 3.0  # times its noise


def reading_names(feeder: Grid, sensors: Iterable[str]) -> tuple[str, ...]:
    """The sensors; every inverter's solar, p and q; and the rest of theta: taps, capacitors, source and generators."""
    return *sensors, *feeder.theta_names[feeder.solar], *feeder.setpoint_names, *feeder.optional_conditions


class Telemetry:
    """Reads by name. What is missing, is no number or cannot be, is NaN."""

    def __init__(self, feeder: Grid, sensors: Sensors, zoned: bool) -> None:
        self.names, self._zoned, self._spelled = reading_names(feeder, sensors.names), zoned, feeder.spelled
        self._all, self._known = itemgetter(*self.names), {*self.names, *feeder.theta_names, "time"}
        self._pack = struct.Struct(f"{len(self.names)}d").pack_into  # twice as fast as NumPy's conversions
        rating, settings = feeder.rating_kva, feeder.theta_bounds[:, feeder.solar.stop :]
        anything, output = np.full(len(sensors.names), 1e12), _MOST_OUTPUT * rating
        self._least = np.r_[-anything, -NIGHT_DRAW * rating, -output, -output, settings[0]]
        self._most = np.r_[anything, IMPOSSIBLE_SOLAR * feeder.size_kw, output, output, settings[1]]

    def read(self, readings: Readings) -> tuple[np.ndarray, float, dict[str, str]]:
        """The values of `names`; the time in minutes; and if a time is given but of no use, why it is left out."""
        if not isinstance(readings, dict):
            readings = as_dict(readings)
        try:
            self._pack((values := np.empty(len(self.names))).data, 0, *self._all(readings))
        except (KeyError, struct.error):
            values = self._one_by_one(readings)
        minutes = minutes_of(time := readings.get("time"), zoned=self._zoned)
        if minutes == minutes or not isinstance(time, str | datetime) or time != time or not time:
            return values, minutes, {}
        return values, minutes, {"time": "lacking a zone" if as_moment(time) else "unreadable"}

    def impossible(self, values: np.ndarray) -> np.ndarray:
        """Which values are not within what they can be. NaN is not."""
        return ~((values >= self._least) & (values <= self._most))

    def _one_by_one(self, readings: dict[str, Any]) -> np.ndarray:
        readings = {self._spelled(str(name)): it for name, it in readings.items()}
        if unknown := [name for name in readings if name not in self._known]:
            self._known.update(readings)
            warn(f"The readings have {name_some(unknown)}, which the model does not know and leaves out.")
        return np.array([_number(readings.get(name)) for name in self.names])


def minutes_of(time: Any, *, zoned: bool) -> float:
    """Since 1970: in UTC if `zoned`, else by the wall clock. NaN if the time is of no use."""
    time = time if isinstance(time, datetime) else as_moment(time)
    if time is None or time != time or (zoned and time.tzinfo is None):
        return np.nan
    offset = time.utcoffset().total_seconds() / 60 if zoned else 0.0
    return (time.toordinal() - _FIRST_DAY) * 1440 + time.hour * 60 + time.minute + time.second / 60 - offset


def as_moment(time: Any) -> datetime | None:
    """None if it is no date and time."""
    if not isinstance(time, str | np.datetime64 | datetime):
        return None
    try:
        return datetime.fromisoformat(str(time))
    except ValueError:
        from sigp.formats.tables.dates import read_moments

        return next(iter(read_moments(str(time))), None)  # day and month may be swapped: the hour and short steps count


def as_dict(readings: Readings) -> dict[str, Any]:
    if isinstance(readings, Mapping):
        return dict(readings)
    if not is_series(readings):
        raise InputError(f"Readings are a dict or a Series, and not a {type(readings).__name__}.")
    return {"time": readings.name, **dict(zip(readings.index.tolist(), readings.tolist(), strict=True))}


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return np.nan


class Repeats:
    """A sensor is stuck if it repeats itself to the digit, while all else says that it should have moved."""

    def __init__(self, noise: np.ndarray) -> None:
        self._far, self.stuck = _SHOULD_HAVE_MOVED * noise, np.zeros(len(noise), dtype=bool)
        self._last, self._expected = np.full((2, len(noise)), np.nan)
        self._count, self._counting = np.zeros(len(noise), dtype=int), False

    def any(self, readings: np.ndarray) -> bool:
        """Take in the next readings. Whether some repeat the last ones, so that `judge` is needed."""
        same, self._last = readings == self._last, readings
        if (repeated := 1 in same.tobytes()) or self._counting:
            self._count, self.stuck, self._counting = (self._count + 1) * same, self.stuck & same, repeated
        return repeated

    def judge(self, expected: np.ndarray) -> bool:
        """Given what the other sensors lead one to expect of each. Whether one more is stuck."""
        self._expected = np.where(self._count == 1, expected, self._expected)
        found = (self._count >= _REPEATS) & (abs(expected - self._expected) > self._far) & ~self.stuck
        self.stuck = self.stuck | found
        return bool(found.any())
