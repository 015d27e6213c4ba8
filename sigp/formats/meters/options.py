"""What a user can say of meter data where the files do not."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import get_args
from zoneinfo import ZoneInfo

from sigp.errors import InputError
from sigp.formats.meters.files.headings import UNITS, find_unit
from sigp.formats.tables.table import Dialect
from sigp.support.choices import DateOrder, Fill, Meaning, Stamps, Unmetered

_MOST_MINUTES = 366 * 24 * 60


@dataclass(frozen=True)
class Options:
    """See `read_meters`. A `shape` needs no unit, and of several columns it takes those of its own kind."""

    columns: tuple[str, ...] = ()
    as_: Mapping[str, Meaning] = field(default_factory=dict)
    time_column: str | None = None
    unit: str | None = None
    cumulative: bool | None = None
    stamps: Stamps | None = None
    time_zone: str | None = None
    date_order: DateOrder | None = None
    start: str | None = None
    step_minutes: float | None = None
    reading_minutes: float | None = None
    drop_spikes: bool = False
    fill: Fill | None = None
    unmetered: Unmetered | None = None
    dialect: Dialect = field(default_factory=Dialect)
    shape: str | None = None

    def __post_init__(self) -> None:
        for name, words in (("stamps", Stamps), ("date_order", DateOrder), ("fill", Fill), ("unmetered", Unmetered)):
            if (word := getattr(self, name)) not in (None, *get_args(words)):
                raise InputError(f'Unknown {name} "{word}"; choose from {", ".join(get_args(words))}.')
        for name, word in self.as_.items():
            if not name or word not in get_args(Meaning):
                raise InputError(f'--as "{name}={word}" needs a name, "=" and one of {", ".join(get_args(Meaning))}.')
        if self.unit is not None and not find_unit(self.unit):
            raise InputError(f'Unknown unit "{self.unit}"; choose from {UNITS}.')
        for minutes in (self.step_minutes, self.reading_minutes):
            if minutes is not None and not 1 / 60 <= minutes <= _MOST_MINUTES:
                raise InputError(f"A step of {minutes:g} minutes is not between a second and a year.")
        try:
            date.fromisoformat(self.start or "2024-06-01")
        except ValueError:
            raise InputError(f'The start "{self.start}" is not a date such as 2024-06-01.') from None
        try:
            ZoneInfo("UTC" if self.time_zone is None else self.time_zone)
        except (KeyError, ValueError, OSError):
            raise InputError(f'Unknown time zone "{self.time_zone}"; give a name such as Europe/Berlin.') from None

    @property
    def column_option(self) -> str:
        """What the command calls `columns`."""
        return f"--{self.shape}-column" if self.shape else "--column"

    @property
    def step(self) -> int:
        """The result's, in seconds; 0 if it is not given."""
        return round(60 * (self.step_minutes or 0))

    @property
    def reading_step(self) -> int:
        """The readings', likewise."""
        return round(60 * (self.reading_minutes or 0))
