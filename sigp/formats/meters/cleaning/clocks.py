"""Time zones: from a meter's clock to UTC, and from UTC to the times of the result."""

from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from sigp.errors import InputError, note
from sigp.formats.tables.stamps import DAY, NO_OFFSET


@dataclass(frozen=True)
class Clock:
    """The result's time zone. Without one, times stay as the meters give them."""

    zone: tzinfo | None

    @classmethod
    def choose(cls, name: str | None, offsets: dict[int, str]) -> "Clock":
        """The zone of this name, or else the least of the files' offsets, which is their standard time."""
        stated = sorted(set(offsets) - {NO_OFFSET})
        if name or not stated:
            return cls(ZoneInfo(name) if name else None)
        if NO_OFFSET in offsets:
            raise InputError(
                f"{offsets[stated[0]]} has times with a zone, and {offsets[NO_OFFSET]} has times without one. "
                "Pass --time-zone NAME for those."
            )
        zone = timezone(timedelta(minutes=stated[0]))
        if len(stated) > 1:
            note(
                f"The readings have several offsets, and times are written in {zone}. Pass --time-zone for local time."
            )
        return cls(zone)

    def index(self, time: np.ndarray) -> pd.DatetimeIndex:
        index = pd.DatetimeIndex(time.astype("datetime64[s]"), name="time").as_unit("ns")
        return index.tz_localize("UTC").tz_convert(self.zone) if self.zone else index

    def local(self, time: np.ndarray) -> np.ndarray:
        """What this clock shows, in seconds."""
        return self.index(time).tz_localize(None).to_numpy("datetime64[s]").astype(int)

    def labels(self, time: np.ndarray) -> list[str]:
        """In ISO 8601, with the offset if there is a zone."""
        finest = "seconds" if (time % 60).any() else "minutes"
        return [it.isoformat(" ", finest) for it in self.index(time).to_pydatetime()]

    def label(self, time: int) -> str:
        return self.labels(np.array([time]))[0]

    def may_change(self, shown: np.ndarray) -> bool:
        """Whether, for want of a zone, one zone's clock changes could explain what is odd at all of these times."""
        times = [datetime(1970, 1, 1) + timedelta(seconds=it) for it in np.unique(shown)[:200].tolist()]
        margin = timedelta(minutes=61)
        return self.zone is None and any(
            all(zone.utcoffset(it - margin) != zone.utcoffset(it + margin) for it in times)
            for zone in map(ZoneInfo, available_timezones())
        )

    def to_utc(self, shown: np.ndarray, *, ends: bool) -> tuple[np.ndarray, np.ndarray]:
        """One series' times, in the file's order; and which of them the clock never showed.

        In the hour that repeats, a time is the later one if the series has already been that far.
        """
        if not isinstance(self.zone, ZoneInfo):
            return shown, np.zeros(len(shown), bool)
        way = -1 if np.sign(np.diff(shown)).sum() < 0 else 1
        utc, skipped = _to_utc(shown[::way].tobytes(), self.zone)
        if ends and (skipped.any() or len(np.unique(utc)) < len(utc)):  # an end may be written in the old offset
            before, missing = _to_utc((shown[::way] - 1).tobytes(), self.zone)
            if missing.sum() - len(np.unique(before)) < skipped.sum() - len(np.unique(utc)):
                utc, skipped = before + 1, missing
        return utc[::way], skipped[::way]


@lru_cache(4)  # most meters of a file have the same times
def _to_utc(times: bytes, zone: ZoneInfo) -> tuple[np.ndarray, np.ndarray]:
    shown, clock = np.frombuffer(times, np.int64), Clock(zone)
    one, other = (shown - (clock.local(shown + it) - (shown + it)) for it in (-DAY, DAY))
    fits, other_fits = clock.local(one) == shown, clock.local(other) == shown
    utc, twice = np.where(fits | ~other_fits, one, other), np.flatnonzero(fits & other_fits & (one != other))
    for day in np.unique(one[twice] // (7 * DAY)):
        rows = twice[one[twice] // (7 * DAY) == day]
        again = rows[1:][shown[rows[1:]] <= np.maximum.accumulate(shown[rows])[:-1]]
        utc[again] = other[again]
    return utc, ~fits & ~other_fits
