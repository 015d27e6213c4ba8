"""Commands about the feeder itself."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated

import numpy as np
from typer import Argument, Option

from sigp.cli.messages import progress_bars, summarize
from sigp.cli.options import ConditionsOptions, FeederOptions, FeederPath, Out
from sigp.formats.series import Instants
from sigp.formats.setpoints import pair_setpoints
from sigp.formats.writing import write_results
from sigp.grid.conditions import nominal_theta
from sigp.grid.powerflow import nominal_setpoints, power_flow


def flow(
    feeder: FeederPath,
    conditions: Annotated[
        str | None, Argument(metavar="[CONDITIONS]", help="Default: the feeder's own loads and generation.")
    ] = None,
    *,
    setpoints: Annotated[
        str | None, Option(metavar="FILE", help="Default: all available solar, and no reactive power.")
    ] = None,
    out: Out = "-",
    source: FeederOptions,
    reading: ConditionsOptions,
) -> None:
    """Solve the AC power flow, and write every bus's voltage."""
    grid = source.read(feeder, reading)
    blocks = reading.stream(conditions, grid) if conditions else [Instants(["nominal"], nominal_theta(grid)[None])]
    pairs: Iterable[tuple[Instants, np.ndarray | None]]
    if setpoints:
        pairs = pair_setpoints(blocks, setpoints, grid, reading.dialect, same_times=bool(conditions))
    else:
        pairs = ((block, None if conditions else nominal_setpoints(grid)[None]) for block in blocks)
    statuses: Counter[str] = Counter()
    with (
        write_results(out, ["time", *(f"v_pu:{bus}" for bus in grid.bus)]) as writer,
        progress_bars(shown=out != "-") as show,
    ):
        for block, injections in pairs:
            result = power_flow(grid, block.values, injections)
            writer.write(result.v_pu, block.time)
            statuses.update(np.where(result.converged, "converged", "left empty (no setpoints, or no power flow)"))
            show("Power flows", statuses.total(), None)
    summarize(statuses)
