"""The long form's rows as instants: one for each time however it is spelled, and two where clocks go back."""

from collections.abc import Iterator, Sequence

import numpy as np

from sigp.errors import InputError, note, warn
from sigp.formats.tables.dates import date_readings, is_repeated_hour
from sigp.formats.tables.times import HOUR, as_seconds
from sigp.support.lazy import pd

_ADVICE = 'Delete the repeated rows or, to have several meters added up, name each in a column "meter".'


class Timeline:
    """Gives each row its instant. A series, which is a bus or a meter, has one value an instant for each quantity.

    Args:
        source: The table's name.
        labels: The different labels, in the order of their first rows.
        series: Each series, as a message names it.
        quantities: How many a row may give.

    Attributes:
        labels: Each instant's. The second passes through a repeated hour follow all the others.
        seen: By instant and series, 1 if it has a row, and a higher bit for each quantity that it has given.
    """

    def __init__(self, source: str, labels: Sequence[str], series: Sequence[str], quantities: int) -> None:
        self._source, self._series, self._readings = source, series, date_readings(labels)
        seconds = as_seconds(labels, self._readings)
        self._time_of = np.arange(len(labels)) if not self._readings else pd.factorize(seconds)[0]
        self._firsts = np.unique(self._time_of, return_index=True)[1]
        self.labels = [labels[n] for n in self._firsts]
        self._seconds = _as_numbers(self.labels) if seconds is None else seconds[self._firsts]
        self._again: dict[int, int] = {}  # a time's second instant
        self.seen = np.zeros((len(self.labels), len(series)), np.min_scalar_type(2**quantities))
        self._latest, self._rises, self._falls = np.full(len(series), np.nan), 0, 0

    def place(
        self, rows: np.ndarray, labels: np.ndarray, series: np.ndarray, filled: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Take entries: their row numbers, labels' positions and series, and which quantities each gives.

        Yields them in turns, none of which has a series twice at one time: the entries' positions, their instants,
        and which of them join an earlier row.
        """
        times, given = self._time_of[labels], (filled @ (2 << np.arange(filled.shape[1]))).astype(self.seen.dtype)
        self._count_steps(self._seconds[times], series)
        keys = pd.Series(times * len(self._series) + series)
        for turn in keys.groupby(keys.groupby(keys).cumcount()).indices.values():
            instants, owners, own = times[turn], series[turn], given[turn]
            had = self.seen[instants, owners]
            for n in np.flatnonzero((had > 0) & ((had & own > 0) | (own == 0) | (had == 1))):
                instants[n] = self._second_instant(int(instants[n]))
            if more := len(self.labels) - len(self.seen):
                self.seen = np.pad(self.seen, ((0, more), (0, 0)))
            had = self.seen[instants, owners]
            for n in np.flatnonzero(had & own):
                label = self.labels[instants[n]]
                rest = (
                    f"a third row at {label}"
                    if instants[n] != times[turn[n]]
                    else f"two rows at {label}, when no clocks go back"
                )
                raise InputError(
                    f"{self._source}, row {rows[turn[n]]}: {self._series[owners[n]]} has {rest}. {_ADVICE}"
                )
            self.seen[instants, owners] = had | own | 1
            yield turn, instants, had > 0

    def _second_instant(self, time: int) -> int:
        """The same one, unless clocks went back then."""
        if time not in self._again and is_repeated_hour(self.labels[time]):
            self._again[time] = len(self.labels)
            self.labels.append(self.labels[time])
        return self._again.get(time, time)

    def _count_steps(self, seconds: np.ndarray, series: np.ndarray) -> None:
        """Whether the table runs forwards in time."""
        before = pd.Series(seconds).groupby(series).shift().to_numpy()
        steps = seconds - np.where(np.isnan(before), self._latest[series], before)
        self._latest[series] = seconds
        self._rises, self._falls = self._rises + int((steps > 0).sum()), self._falls + int((steps < 0).sum())

    def order(self) -> np.ndarray:
        """The instants by their times. Without dates, that is so only if every series has them in that order."""
        self._check_repeats()
        times = np.array([*range(len(self._seconds)), *self._again])
        seconds, late = self._seconds[times], np.arange(len(times)) >= len(self._seconds)
        if np.isnan(seconds).any() or (not self._readings and self._falls > len(self._series) * bool(self._again)):
            return np.arange(len(times))
        hour_start, repeated = seconds.copy(), np.array(sorted(self._again, key=self._seconds.__getitem__), int)
        for hour in filter(len, np.split(repeated, np.flatnonzero(np.diff(self._seconds[repeated]) > HOUR) + 1)):
            inside = np.isin(times, hour)
            hour_start[inside] = seconds[inside].min()
        order = np.lexsort((seconds, late ^ (self._falls > self._rises), hour_start))
        if len({it[self._firsts].argsort().tobytes() for it in self._readings}) > 1:
            warn(
                f"{self._source}: the order of the instants depends on whether the day or the month comes first. "
                f"They run from {self.labels[order[0]]} to {self.labels[order[-1]]}, which is the shorter span. "
                "Write dates as 2024-06-01 to settle it."
            )
        return order

    def _check_repeats(self) -> None:
        for time, again in self._again.items():
            if (odd := (self.seen[time] > 0) != (self.seen[again] > 0)).any():
                raise InputError(
                    f"{self._source}: {self._series[self.seen[again].argmax()]} has two rows at {self.labels[time]}, "
                    f"and {self._series[odd.argmax()]} has one. If clocks went back, give the other too. "
                    f"Otherwise: {_ADVICE}"
                )
        if self._again:
            first = self.labels[next(iter(self._again))]
            (note if self._readings else warn)(
                f"{self._source}: {len(self._again)} times from {first} come twice, as at a clock change. "
                "They are kept as separate instants."
            )


def _as_numbers(labels: Sequence[str]) -> np.ndarray:
    """Seconds, as if the numbers were a spreadsheet's days. NaN for a label that is no number."""
    return 24 * HOUR * pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(dtype=float)
