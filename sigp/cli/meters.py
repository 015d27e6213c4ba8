"""From meter data to conditions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from sigp.cli.options import ConditionsOptions, FeederOptions, FeederPath, Out
from sigp.support.choices import DateOrder, Stamps, Unmetered

if TYPE_CHECKING:
    from sigp.formats.meters.options import Options


@dataclass(frozen=True)
class MeterOptions:
    """What a file of readings may not tell."""

    as_: Annotated[
        list[str] | None,
        Option(
            "--as",
            metavar="NAME=WHAT",
            help="Take a heading, a channel's code or #3 as import, export, solar, net or ignore. May be repeated.",
        ),
    ] = None
    time_column: Annotated[str | None, Option(metavar="NAME", help="Where several columns hold times.")] = None
    unit: Annotated[str | None, Option(help="Of readings that state none: W, kW, MW, Wh, kWh or MWh.")] = None
    cumulative: Annotated[
        bool | None, Option(help="Whether energies are running totals.  [default: as their values tell]")
    ] = None
    stamps: Annotated[Stamps | None, Option(help="Which end of its interval a time is.  [default: start]")] = None
    time_zone: Annotated[
        str | None, Option(metavar="NAME", help="Of times without an offset, and of the result: Europe/Berlin.")
    ] = None
    date_order: Annotated[DateOrder | None, Option(help="Where the dates do not tell.")] = None
    reading_minutes: Annotated[float | None, Option(help="The readings' step, where their times do not tell.")] = None
    drop_spikes: Annotated[bool, Option("--drop-spikes", help="Make gaps of spikes.")] = False

    def options(self, reading: ConditionsOptions, **others: Any) -> "Options":
        from sigp.formats.meters.options import Options

        said: dict[str, Any] = {"as_": dict(it.rpartition("=")[::2] for it in self.as_ or ())}
        return Options(**vars(self) | said, fill=reading.fill, dialect=reading.dialect, **others)


def meters(
    feeder: FeederPath,
    readings: Annotated[list[str], Argument(metavar="READINGS...", help="Tables, NEM12 files or Green Button XML.")],
    *,
    map: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="A table meter,bus (on a circuit, meter,load), and kind: load, solar, net, generator or battery.",
        ),
    ] = None,
    out: Out = "-",
    column: Annotated[
        list[str] | None, Option(metavar="NAME", help="The column of readings, where several fit. May be repeated.")
    ] = None,
    step_minutes: Annotated[float | None, Option(help="Of the result.  [default: that of most meters]")] = None,
    start: Annotated[
        str | None, Option(metavar="DATE", help="The first day, or year, of files that give none.")
    ] = None,
    unmetered: Annotated[
        Unmetered | None, Option(help="What loads and inverters without a meter get.  [default: empty cells]")
    ] = None,
    metering: MeterOptions,
    source: FeederOptions,
    reading: ConditionsOptions,
) -> None:
    """Make conditions from meter data, and report missing meters, gaps, spikes and energy."""
    from sigp.formats.meters.conditions import open_meters
    from sigp.formats.tables.sheet_writer import room_in
    from sigp.formats.tables.writing import write_results

    options = metering.options(
        reading, columns=tuple(column or ()), step_minutes=step_minutes, start=start, unmetered=unmetered
    )
    grid = source.read(feeder, reading)
    with (
        open_meters(readings, grid, map, options, room_in(out)) as (clock, time, names, columns, _),
        write_results(out, ["time", *names]) as writer,
    ):
        for rows, values in columns.blocks(names):
            writer.write(values, clock.labels(time[rows]))
