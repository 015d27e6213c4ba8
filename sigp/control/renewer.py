"""Curves that are renewed: rows or readings in, and a table out for each period."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sigp.control.periods import Periods, Time
from sigp.errors import InputError, name_some, warn
from sigp.formats.curves import curves_frame
from sigp.formats.tables.cells import text
from sigp.grid.curves import COLUMNS
from sigp.opf.batch import Workers
from sigp.support.lazy import pd
from sigp.surrogate.model import Model
from sigp.tuning.renewal import Renewal
from sigp.tuning.trials import Trials


class Table(NamedTuple):
    """The curves that hold after a time, shape (G, 12), and how little was known of their period, from 0 to 1."""

    time: str
    points: np.ndarray
    ignorance: float


class Renewer:
    """Gives a table of curves at the first row, and then after every period that the model was trained to hold.

    A table is tuned for what its period may bring, by the rows up to its own time. The less those tell, the nearer it
    is to the fixed curves. The same rows give the same tables. Live regulators start from the rows' own taps.

    Args:
        model: One that was trained with `hold`.
        jobs: The number of threads; -1 for all cores.
    """

    def __init__(self, model: Model, *, jobs: int = -1) -> None:
        if not isinstance(model, Model):
            raise InputError(f"A renewer takes a Model that was trained with `hold`, and not a {type(model).__name__}.")
        self.model, self.outlook, renewing = model, model.new_outlook(), model.require_renewing()
        trials = Trials(model.feeder, model.limits, Workers(jobs).jobs, live=model.regulators == "live")
        self._renewal = Renewal(trials, renewing.fixed, renewing.risk)
        self._periods, self._rng = Periods(renewing.forecaster.hold_minutes), np.random.default_rng(0)
        self._told: set[tuple[str, str]] = set()

    def run(self, rows: "pd.DataFrame") -> "pd.DataFrame":
        """Take in the next rows, and give the tables that fall due, as one with `time`. It is empty if none does.

        Args:
            rows: Conditions or the sensors' readings, with their times as the index. Any value may be NaN.
        """
        tables = [it for time, row in self.model.as_rows(rows) for it in self.take(text(time), row)]
        points, names = np.reshape([it.points for it in tables], (-1, len(COLUMNS))), self.model.feeder.inverters
        table = curves_frame(points, names * len(tables), [it.time for it in tables for _ in names])
        return table if tables else table.reindex(columns=["time", *table.columns])

    def minutes_of(self, label: str) -> float:
        """For sigp's own use: a time on the forecaster's clock, or NaN."""
        minutes = self.outlook.minutes_of(label)
        return minutes if minutes == minutes else self._periods.of_day(label)

    def take(self, label: str, row: np.ndarray | dict[str, Any] | Callable[[], Any]) -> Iterator[Table]:
        """For sigp's own use: theta or readings by name; or what gives them, once the earlier tables are out."""
        now = Time(label, self.minutes_of(label))
        if now.minutes != now.minutes or (reached := self._periods.reach(now)) is None:
            cause = "over a day from the last one" if now.minutes == now.minutes else "no time, or lacks its zone"
            self._tell_once(
                ("time", cause), f'A row is left out, as "{label}" is {cause}. Later ones are too, in silence.'
            )
            return
        missed, starts = reached
        yield from map(self._table, missed)
        row = row() if callable(row) else row
        see: Callable[..., dict[str, str]] = self.outlook.read if isinstance(row, dict) else self.outlook.see
        new = [it for it in see(now.minutes, row).items() if it not in self._told]
        self._told.update(new)
        for reason in dict.fromkeys(why for _, why in new):
            warn(f"{name_some([name for name, why in new if why == reason])} left out as {reason}, first at {label}.")
        if starts:
            yield self._table(now)

    def _table(self, time: Time) -> Table:
        ignorance = self.outlook.ignorance(time.minutes)
        points = self._renewal.renew(lambda count: self.outlook.draw(time.minutes, count, self._rng), ignorance)
        return Table(time.label, points, ignorance)

    def _tell_once(self, kind: tuple[str, str], message: str) -> None:
        if kind not in self._told:
            self._told.add(kind)
            warn(message)
