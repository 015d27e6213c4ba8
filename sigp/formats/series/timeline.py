"""The long form's rows as instants: one for each time however it is spelled, and two where clocks go back."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from sigp.errors import InputError, note, warn
from sigp.formats.tables.dates import date_readings, is_repeated_hour
from sigp.formats.tables.times import HOUR, as_seconds
from sigp.support.lazy import pd

_ADVICE = 'Delete the repeated rows or, to have several meters added up, name each in a column "meter".'


class Timeline:
    """Gives each row of each series its instant. A series is what has one row an instant: a bus, or a meter.

    Args:
        source: The table's name.
        labels: The different labels, in the order of their first rows.
        series: Each series, as a message names it.

    Attributes:
        labels: Each instant's. The second passes through a repeated hour follow all the others.
        seen: By instant and series, whether it has a row.
    """

    def __init__(self, source: str, labels: Sequence[str], series: Sequence[str]) -> None:
        self._source, self._series, self._readings = source, series, date_readings(labels)
        seconds = as_seconds(labels, self._readings)
        self._time_of = np.arange(len(labels)) if not self._readings else pd.factorize(seconds)[0]
        self._firsts = np.unique(self._time_of, return_index=True)[1]
        self.labels = [labels[n] for n in self._firsts]
        self._seconds = _as_numbers(self.labels) if seconds is None else seconds[self._firsts]
        self._again: dict[int, int] = {}  # a time's second instant
        self.seen = np.zeros((len(self.labels), len(series)), dtype=bool)
        self._latest, self._rises, self._falls = np.full(len(series), np.nan), 0, 0

    def place(self, rows: np.ndarray, labels: np.ndarray, series: np.ndarray) -> np.ndarray:
        """The instants of the next entries, given each one's row number, label's position and series."""
        instants = self._time_of[labels]
        self._count_steps(self._seconds[instants], series)
        if (repeats := self._take(instants, series)).any():
            for n in np.flatnonzero(repeats):
                instants[n] = self._second_instant(int(instants[n]), rows[n], series[n])
            self.seen = np.pad(self.seen, ((0, len(self.labels) - len(self.seen)), (0, 0)))
            if (third := self._take(instants[repeats], series[repeats])).any():
                n = np.flatnonzero(repeats)[third.argmax()]
                which = f"{self._series[series[n]]} at {self.labels[instants[n]]}"
                raise InputError(f"{self._source}, row {rows[n]}: a third row for {which}. {_ADVICE}")
        return instants

    def _take(self, instants: np.ndarray, series: np.ndarray) -> np.ndarray:
        """Mark these as seen, and tell which were so before."""
        taken = self.seen[instants, series] | pd.Series(instants * len(self._series) + series).duplicated().to_numpy()
        self.seen[instants, series] = True
        return taken

    def _second_instant(self, time: int, row: int, series: int) -> int:
        if time not in self._again:
            if not is_repeated_hour(label := self.labels[time]):
                raise InputError(
                    f"{self._source}, row {row}: {self._series[series]} has two rows at {label}, "
                    f"when no clocks go back. {_ADVICE}"
                )
            self._again[time] = len(self.labels)
            self.labels.append(label)
        return self._again[time]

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
        hour_start = seconds.copy()
        for hour in _runs(sorted(self._again, key=self._seconds.__getitem__), self._seconds.__getitem__):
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
            if (odd := self.seen[time] != self.seen[again]).any():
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


def _runs(times: Iterable[int], seconds: Callable[[int], float]) -> Iterator[list[int]]:
    """Sorted times, in groups that lie within an hour."""
    run: list[int] = []
    for time in times:
        if run and seconds(time) - seconds(run[0]) > HOUR:
            yield run
            run = []
        run.append(time)
    if run:
        yield run


def _as_numbers(labels: Sequence[str]) -> np.ndarray:
    """Seconds, as if the numbers were a spreadsheet's days. NaN for a label that is no number."""
    return 24 * HOUR * pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(dtype=float)
