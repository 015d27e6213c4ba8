"""The command that hands curves on to OpenDSS and to inverters."""

from typing import Annotated, Any

from typer import Argument, Option

from sigp.cli.messages import say
from sigp.cli.options import FeederOptions, FeederPath, Reading, curves_of


def export(
    feeder: FeederPath,
    curves: Annotated[
        str, Argument(metavar="CURVES", help="A table, ieee1547, as4777, or source for the script's own InvControl.")
    ],
    *,
    out: Annotated[str, Option(metavar="DIR", help="The folder to write. An earlier export there is replaced.")],
    time: Annotated[str | None, Option(help="Of curves with several times, the one to export.")] = None,
    script: Annotated[
        str | None, Option(metavar="FILE", help="The OpenDSS script that the controls follow, if FEEDER is not that.")
    ] = None,
    on_rated_volts: Annotated[
        bool, Option("--on-rated-volts", help="Settings in per unit of each inverter's rated voltage, not its bus's.")
    ] = False,
    source: FeederOptions,
    reading: Reading,
) -> None:
    """Write curves as OpenDSS controls, and as a settings file for each inverter in EPRI's common file format."""
    from sigp.formats.export.curves import export_curves

    grid: Any = source.read(feeder, reading)
    points: Any = curves_of(curves, feeder, grid, reading)
    paths = export_curves(grid, points, out, time=time, script=script, on_rated_volts=on_rated_volts)
    controls = "".join(f", and {it.name}" for it in paths[len(grid.inverters) :])
    say(f"{out} has a settings file for each inverter ({len(grid.inverters):,}){controls}.")
