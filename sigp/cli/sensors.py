"""The command that places sensors."""

from typing import Annotated

from typer import Option

from sigp.cli.messages import say
from sigp.cli.options import (
    ConditionsOptions,
    FeederOptions,
    FeederPath,
    HistoryPath,
    Out,
    ProblemOptions,
    Seed,
    SensorsPath,
)


def sensors(
    feeder: FeederPath,
    history: HistoryPath,
    *,
    count: Annotated[int, Option(min=0, help="How many voltage sensors to add.")] = 6,
    sensors: SensorsPath = None,
    std_pu: Annotated[float, Option(help="The noise of a new sensor.")] = 0.001,
    seed: Seed = 0,
    out: Out = "-",
    band: ProblemOptions,
    source: FeederOptions,
    reading: ConditionsOptions,
) -> None:
    """Say where the next voltage sensors would help most, beside --sensors or the substation's power."""
    from sigp.formats.series.readings import read_sensors
    from sigp.formats.tables.writing import write_results
    from sigp.loads.placement import place_sensors

    opf = band.opf(source.read(feeder, reading))
    present = None if sensors is None else read_sensors(sensors, opf.feeder, reading.dialect)
    table = place_sensors(opf, reading.history(history, opf.feeder), count, sensors=present, std_pu=std_pu, seed=seed)
    with write_results(out, ["quantity", "std"]) as writer:
        writer.write(table[["std"]].to_numpy(), list(table.index))
    for name, kw in table.saves_kw.dropna().items():
        say(f"{name} saves about {kw:.3g} kW of {opf.limits.minimize}, as a mean over the history.")
