"""Commands about the feeder itself."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Argument, Option

from sigp.cli.messages import list_broken, say, summarize, tell
from sigp.cli.meters import MeterOptions
from sigp.cli.options import (
    BandOptions,
    BrokenLimits,
    ConditionsOptions,
    CurvesOption,
    FeederOptions,
    FeederPath,
    LiveOption,
    Out,
    Reading,
    curves_of,
)
from sigp.cli.progress import progress_bars
from sigp.errors import InputError, name_some, warn
from sigp.support.choices import Weather

if TYPE_CHECKING:
    from sigp.formats.series.instants import Instants
    from sigp.grid.circuit import Circuit
    from sigp.grid.grid import Grid


def convert(feeder: FeederPath, *, out: Out = "-", source: FeederOptions, reading: Reading) -> None:
    """Write any feeder as sigp's table, or a circuit as its .json file, and say what was merged, frozen or left out."""
    from sigp.formats.feeder_table import write_feeder
    from sigp.grid.limits import Limits

    grid = source.read(feeder, reading)
    Limits().warn_of_imbalance(grid)
    write_feeder(grid, out)
    say(f"{grid}, with {grid.demand.kw.sum():,.0f} kW of load and {grid.rating_kva.sum():,.0f} kVA of inverters.")


def profiles(
    feeder: FeederPath,
    *,
    out: Out = "-",
    days: Annotated[int | None, Option(help="How many synthetic days.  [default: 1]")] = None,
    weather: Annotated[Weather | None, Option(help="[default: mixed]")] = None,
    step_minutes: Annotated[int | None, Option(help="[default: 1, or the shapes' own]")] = None,
    start: Annotated[str | None, Option(metavar="DATE", help="The first day.  [default: 2024-06-01]")] = None,
    seed: Annotated[int | None, Option(help="The same seed gives the same days.  [default: 0]")] = None,
    load_shape: Annotated[str | None, Option(metavar="FILE", help="Your own table of time and load.")] = None,
    solar_shape: Annotated[str | None, Option(metavar="FILE", help="Your own table of time and solar.")] = None,
    load_column: Annotated[list[str] | None, Option(metavar="NAME", help="Where several columns fit.")] = None,
    solar_column: Annotated[list[str] | None, Option(metavar="NAME", help="Likewise.")] = None,
    metering: MeterOptions,
    source: FeederOptions,
    reading: ConditionsOptions,
) -> None:
    """Make conditions for a feeder: synthetic, or from a load shape, a solar shape or both."""
    from sigp.formats.opendss.script.recognizing import is_script
    from sigp.formats.series.instants import Instants
    from sigp.formats.series.shapes import conditions_from_shapes
    from sigp.formats.tables.cells import text
    from sigp.formats.tables.sheet_writer import room_in
    from sigp.formats.tables.writing import write_results
    from sigp.grid.circuit import Circuit
    from sigp.grid.profiles import scale_shapes, synthetic_days

    grid = source.read(feeder, reading)
    given = {"days": days, "weather": weather, "step_minutes": step_minutes, "start": start, "seed": seed}
    synthetic: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    blocks: Iterable[Instants]
    shapes = {"load": (load_shape, load_column), "solar": (solar_shape, solar_column)}
    if any(columns and not path for path, columns in shapes.values()):
        raise InputError("--load-column needs --load-shape, and --solar-column needs --solar-shape.")
    if load_shape or solar_shape:
        timing = {name: synthetic.pop(name, None) for name in ("step_minutes", "start")}
        if days is not None or (solar_shape and weather) or (load_shape and solar_shape and synthetic):
            raise InputError("With a shape, --days does not apply, and --weather and --seed only to what is synthetic.")
        sources = {
            kind: (path, metering.options(reading, columns=tuple(columns or ()), shape=kind, **timing))
            for kind, (path, columns) in shapes.items()
            if path
        }
        for kind in shapes.keys() - sources.keys():
            say(f"The {kind} is synthetic, as there is no --{kind}-shape.")
        blocks = conditions_from_shapes(grid, sources, room=room_in(out), **synthetic)
    elif metering != MeterOptions():
        raise InputError("The options for reading meter data need --load-shape or --solar-shape.")
    else:
        _check_days(days or 1, step_minutes or 1, out)
        say("These conditions are synthetic.")
        frames = synthetic_days(grid, **synthetic)
        blocks = (Instants([text(time) for time in day.index], day.to_numpy()) for day in frames)
    _tell_of_wind(feeder, grid)
    used = scale_shapes(grid, np.ones(1), np.ones(1)) != 0
    if isinstance(grid, Circuit) and is_script(feeder):
        grid, blocks = _as_scripted(feeder, grid, blocks, shapes=not (load_shape or solar_shape))
        used = np.ones(len(grid.theta_names), dtype=bool)
    if isinstance(grid, Circuit) and (grid.controls or grid.unmodelled) and not grid.controls_off:
        blocks = _regulated(grid, blocks)
    elif grid.settings:
        say("Taps and capacitors stay fixed, as the circuit has no controls that are on.")
    used[grid.solar.start :] = True  # only a load of nothing may be left out
    with write_results(out, ["time", *np.array(grid.theta_names)[used]], digits=7) as writer:
        for block in blocks:
            writer.write(block.values[:, used], block.time)


def _check_days(days: int, step_minutes: int, out: str) -> None:
    from sigp.formats.tables.sheet_writer import room_in
    from sigp.formats.tables.table import MAX_INSTANTS

    if (rows := days * len(range(0, 24 * 60, step_minutes))) > MAX_INSTANTS:
        raise InputError(
            f"{days:,} days are {rows:,} rows, past the limit of {MAX_INSTANTS:,} instants. "
            "Pass fewer --days, or a longer --step-minutes."
        )
    room_in(out).check(rows)


def _tell_of_wind(path: str, grid: "Grid") -> None:
    """Every inverter gets a solar curve. Only pandapower says which are turbines; elsewhere a name may."""
    from sigp.formats.feeders.pandapower.reader import load_net

    pattern = re.compile(r"(?i)(?<![a-z])(wind(?!ing|ow|sor)|turbine|(wka|wea|wtg|wt|wp)(?![a-z]))")
    turbines = [name for name in grid.inverters if pattern.search(name)]
    if Path(path).suffix.lower() == ".json" and b"pandapower" in Path(path).read_bytes()[:1000]:
        generators = load_net(Path(path)).sgen.query("in_service").itertuples()
        turbines += [str(it.name or f"sgen {it.Index}") for it in generators if pattern.search(f"{it.name} {it.type}")]
    if turbines and grid.inverters:
        warn(
            f"Wind turbines, by their name or type: {name_some(list(dict.fromkeys(turbines)))}. As inverters they get "
            "a solar curve, with no power at night. Put their own output in the pv_kw columns, or use `sigp meters`."
        )
    elif grid.inverters:
        say("Every inverter gets a solar curve, even one that is a wind turbine or another generator.")


def _as_scripted(
    script: str, circuit: "Circuit", blocks: Iterable["Instants"], *, shapes: bool
) -> tuple["Grid", Iterator["Instants"]]:
    """With the script's cut-in, and its own shapes if they are wanted."""
    import pandas as pd

    from sigp.formats.opendss.running.shapes import script_days
    from sigp.formats.series.instants import Instants
    from sigp.grid.conditions import taking

    days = (pd.DataFrame(block.values, block.time, list(circuit.theta_names)) for block in blocks)
    first = next(scripted := script_days(script, circuit, days, shapes=shapes))
    return taking(circuit, first), (Instants(list(it.index), it.to_numpy()) for it in chain([first], scripted))


def _regulated(circuit: "Circuit", blocks: Iterable["Instants"]) -> Iterator["Instants"]:
    from sigp.grid.regulators import review_regulators
    from sigp.opf.live import LiveSeries
    from sigp.opf.powerflow import uncontrolled

    review_regulators(circuit, "live")
    say("Taps and capacitors are where their controls settle, with all solar and no reactive power from inverters.")
    live = LiveSeries(circuit)
    for block in blocks:
        theta = np.ascontiguousarray(block.values)
        yield block._replace(values=live.under_setpoints(theta, uncontrolled(circuit, theta)))
    live.tell()


def flow(
    feeder: FeederPath,
    conditions: Annotated[
        str | None, Argument(metavar="[CONDITIONS]", help="Default: the feeder's own loads and generation.")
    ] = None,
    *,
    setpoints: Annotated[
        str | None, Option(metavar="FILE", help="Default: all available solar, and no reactive power.")
    ] = None,
    curves: CurvesOption = None,
    regulators: LiveOption = "fixed",
    out: Out = "-",
    broken_limits: BrokenLimits = None,
    band: BandOptions,
    source: FeederOptions,
    reading: ConditionsOptions,
) -> None:
    """Solve the AC power flow: voltages, currents, loading, import and losses, and which limits are broken."""
    from sigp.curves.following import describe_hunting, follow_curves
    from sigp.formats.curves import tables_at
    from sigp.formats.series.instants import Instants
    from sigp.formats.series.setpoints import pair_setpoints
    from sigp.formats.tables.writing import write_results
    from sigp.grid.breaches import Overreach, Tally, find_breaches
    from sigp.grid.conditions import nominal_theta
    from sigp.opf.harm import tolerated_at
    from sigp.opf.live import live_series
    from sigp.opf.powerflow import power_flow, uncontrolled, within_capability

    if setpoints and curves:
        raise InputError("Give --setpoints or --curves, not both.")
    grid, limits = source.read(feeder, reading), band.limits()
    points = curves_of(curves, feeder, grid, reading)
    limits.warn_of_imbalance(grid)
    rated, breaches, overreach = np.flatnonzero(np.isfinite(grid.rated_a)), Tally(grid, limits), Overreach(grid)
    currents = [
        *(f"current_a:{it}" for it in grid.branches[1:]),
        *(f"loading_percent:{grid.branches[n]}" for n in rated),
    ]
    blocks: Iterable[Instants] = [Instants(["nominal"], nominal_theta(grid)[None])]
    if conditions:
        grid, blocks = reading.stream(conditions, grid, out=out)
    pairs: Iterable[tuple[Instants, np.ndarray | None]]
    if setpoints:
        pairs = pair_setpoints(blocks, setpoints, grid, reading.dialect, same_times=bool(conditions))
    else:
        pairs = ((block, None if conditions else grid.supply.own_setpoints[None]) for block in blocks)
    live = live_series(grid, regulators)
    statuses: Counter[str] = Counter()
    hunts, hunting_rows = np.zeros(len(grid.inverters), int), 0
    header = ["time", *grid.voltage_names, *currents, "import_kw", "import_kvar", "loss_kw"]
    header += [*(grid.setpoint_names if points else ()), *(grid.settings if live else ())]
    with (
        write_results(out, header, times_of=conditions) as writer,
        progress_bars(shown=out != "-") as show,
    ):
        for block, injections in pairs:
            theta, followed = block.values, []
            if points:
                tables = tables_at(points, block.time)
                theta = live.under_curves(theta, points, tables) if live else theta
                injections, hunting = follow_curves(grid, theta, points, tables)
                followed, hunts = [injections], hunts + hunting.sum(axis=0)
                hunting_rows += int(hunting.any(axis=1).sum())
            if live and not points:
                result = live.flow(theta, uncontrolled(grid, theta) if injections is None else injections)
                theta[:, grid.setting_entries] = result.settings
            else:
                result = power_flow(grid, theta, injections)
            followed += [theta[:, grid.setting_entries]] if live else []
            totals = result.import_kw, result.flow_kvar[:, 0], result.loss_kw, *followed
            writer.write(
                np.column_stack([result.v_pu, result.current_a[:, 1:], result.loading_percent[:, rated], *totals]),
                block.time,
            )
            found = find_breaches(limits, result)
            if (rows := (found > 0).any(axis=1)).any():
                breaches.add(found[rows], tolerated_at(grid, limits, theta[rows]))
            if setpoints and injections is not None:
                overreach.add(injections, within_capability(grid, theta, injections.copy()))
            statuses.update(np.where(result.converged, "converged", "left empty (no setpoints, or no power flow)"))
            show("Power flows", statuses.total(), None)
    summarize(statuses)
    if live:
        live.tell()
    if hunting_rows:
        warn(describe_hunting(grid.inverters, hunts, hunting_rows, statuses.total()))
    tell("Limits are broken:", broken := [*overreach.lines(), *breaches.lines()])
    list_broken(broken_limits, "given" if setpoints else "curves" if points else "no_control", breaches)
    if not broken and statuses["converged"]:
        held = f"{limits.v_min:g} to {limits.v_max:g} pu{' where not overruled' * bool(grid.voltages.overrules.any())}"
        say(f"No limit is broken: neither the feeder's own, nor {held}.")
