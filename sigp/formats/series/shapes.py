"""Conditions from a load shape, a solar shape, or both."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sigp.errors import InputError, note, warn
from sigp.formats.meters.cleaning.clocks import Clock
from sigp.formats.meters.cleaning.registers import look_of
from sigp.formats.meters.cleaning.series import NEGATIVE_LOAD, SPIKES, find_spikes
from sigp.formats.meters.cleaning.traces import resample
from sigp.formats.meters.files.headings import find_unit
from sigp.formats.meters.files.layout import NoTimesError
from sigp.formats.meters.findings import Findings, minutes
from sigp.formats.meters.options import Options
from sigp.formats.meters.shapes import Shape, read_shape
from sigp.formats.series.instants import FILL_ADVICE, Instants, fill_gaps
from sigp.formats.tables.stamps import DAY, is_total
from sigp.formats.tables.table import MAX_INSTANTS, UNLIMITED, RowLimit, TableSource, open_table
from sigp.formats.tables.times import TIME_HEADINGS, read_times, same_time, time_columns
from sigp.grid.grid import Grid
from sigp.grid.profiles import NIGHT_DRAW, scale_shapes, synthetic_shapes
from sigp.support.choices import Weather

_BLOCK_CELLS = 10**6
_NAMES = {"load": ("load", "demand"), "solar": ("pv", "solar")}

Sources = Mapping[str, tuple[TableSource, Options]]


class _Rows(NamedTuple):
    """The rows' labels, each shape's values, and each row's start and end on the local clock, in seconds."""

    time: list[str]
    values: dict[str, np.ndarray]
    local: np.ndarray | None = None


def conditions_from_shapes(
    feeder: Grid, sources: Sources, weather: Weather = "mixed", seed: int = 0, room: RowLimit = UNLIMITED
) -> Iterator[Instants]:
    """A shape is in any unit, and its peak is the feeder's nominal value. One that is not given is synthetic.

    Args:
        feeder: The feeder.
        sources: By "load" and "solar", a table and how to read it.
        weather: Of synthetic solar.
        seed: Of the synthetic shape.
        room: For the result.
    """
    time, values, local = _read(sources)
    room.check(len(time))
    for kind, shape in values.items():
        if not (shape > 0).any():
            raise InputError(f"{sources[kind][0]}: the shape has no value above 0.")
        values[kind] = shape / shape.max()
    if "solar" in values:
        solar, sun = sources["solar"][0], values["solar"]
        if sun.min() < -NIGHT_DRAW:
            raise InputError(f"{solar}, time {time[sun.argmin()]}: the value is negative; solar counts as positive.")
        if sun.min() < 0:
            warn(f"{solar}: slightly negative solar is clipped to 0.")
        values["solar"] = sun.clip(0)
    return _scaled(feeder, _Rows(time, values, local), weather, seed)


def _scaled(feeder: Grid, shaped: _Rows, weather: Weather, seed: int) -> Iterator[Instants]:
    time, values, local = shaped
    size = max(_BLOCK_CELLS // len(feeder.theta_names), 1)
    for rows in (slice(start, start + size) for start in range(0, len(time), size)):
        shapes = {kind: shape[rows, None] for kind, shape in values.items()}
        for kind in {"load", "solar"} - set(shapes):
            assert local is not None
            shapes[kind] = synthetic_shapes(feeder, kind, local[rows], weather, seed)
        yield Instants(time[rows], scale_shapes(feeder, shapes["load"], shapes["solar"]))


def _read(sources: Sources) -> _Rows:
    """Two plain tables with the same times keep their rows, whatever those are called. Others are resampled."""
    refusal = None
    if len(sources) == 2 and all(
        it == Options(fill=it.fill, dialect=it.dialect, shape=it.shape) for _, it in sources.values()
    ):
        try:
            if rows := _as_written(sources):
                return rows
        except InputError as error:
            refusal = error
    try:
        return _resampled(sources)
    except NoTimesError as error:
        raise refusal or error from None


def _as_written(sources: Sources) -> _Rows | None:
    findings = Findings()
    load, solar = (_read_plain(*sources[kind], findings) for kind in ("load", "solar"))
    if load is None or solar is None:
        return None
    if len(load.time) != len(solar.time) or not all(map(same_time, load.time, solar.time)):
        raise InputError(f"{sources['load'][0]} and {sources['solar'][0]} need the same times, or dates to match by.")
    findings.tell()
    return _Rows(load.time, {"load": load.values[:, 0], "solar": solar.values[:, 0]})


def _read_plain(source: TableSource, options: Options, findings: Findings) -> Instants | None:
    """Of `time` and one column, or one named for the shape. None if the table needs more than that."""
    table = open_table(
        source, options.dialect, lambda it: it in TIME_HEADINGS or it in _NAMES, "time and one column of values"
    )
    times, names = time_columns(table), _NAMES[options.shape or "load"]
    others = [n for n, (name, _, _) in enumerate(table.headings) if n not in times and name not in ("", "unnamed")]
    if len(others) > 1:
        others = [n for n in others if table.headings[n][0].startswith(names) and "kvar" not in table.headings[n][0]]
    if len(others) != 1:
        return None
    blocks: list[Instants] = []
    numbers: list[int] = []
    for block in table.blocks():
        labels = read_times(block, times)
        if not all(labels) or any(map(is_total, labels)) or len(numbers) > MAX_INSTANTS:
            return None
        blocks.append(Instants(labels, table.read_numbers(block, others, gaps=bool(options.fill), advice=FILL_ADVICE)))
        numbers += block.numbers.tolist()
    if options.fill:
        blocks = list(fill_gaps(blocks, options.fill, table.name, [table.header[others[0]]]))
    if not blocks:
        return None
    shape, unit = Instants.joined(blocks), find_unit(table.header[others[0]])
    values = shape.values[:, 0]
    totals = ("totals", "doubtful") if unit else ("totals",)
    if (not unit or unit.energy) and look_of(values, len(values) * DAY / 20) in totals:
        return None
    if 2 * len(set(shape.time)) <= len(shape.time):  # several meters
        return None
    for (what, advice), odd in (
        (SPIKES, find_spikes(values)),
        (NEGATIVE_LOAD, (values < 0) & (options.shape == "load")),
    ):
        if odd.any():
            findings.add(what, f"{table.name}, row {numbers[odd.argmax()]}", int(odd.sum()), advice)
    return shape


def _resampled(sources: Sources) -> _Rows:
    shapes: dict[str, Shape] = {}
    for kind, (source, options) in sources.items():
        if shapes and not options.start:  # a solar tool's typical year takes the load's
            options = replace(options, start=shapes["load"].clock.label(shapes["load"].trace.edges[0])[:10])
        shapes[kind] = read_shape(source, options)
    names = " and ".join(dict.fromkeys(str(source) for source, _ in sources.values()))
    clock = next(iter(shapes.values())).clock
    if len({it.clock.zone is None for it in shapes.values()}) > 1:
        raise InputError(f"{names}: only one has times with a zone. Pass --time-zone NAME for the other.")
    edges, period = _common_rows(names, list(shapes.values()), options.step, clock)
    values = {kind: resample(it.trace, edges, period, None) for kind, it in shapes.items()}
    inside = np.diff(edges.clip(*period))
    known = ~np.isnan(list(values.values())).any(axis=0)
    if not known.any():
        raise InputError(f"{names}: every row has a gap. Pass --fill interpolate.")
    if not known.all():
        first = clock.label(edges[known.argmin()])
        warn(f"{names}: times with a gap are left out, the first from {first}. To keep them, pass --fill interpolate.")
    start = clock.local(edges[:-1][known])
    values = {kind: (it * np.diff(edges) / inside)[known] for kind, it in values.items()}
    return _Rows(clock.labels(edges[:-1][known]), values, np.column_stack([start, start + np.diff(edges)[known]]))


def _common_rows(names: str, shapes: list[Shape], step: int, clock: Clock) -> tuple[np.ndarray, tuple[int, int]]:
    """The rows' edges, and the period that all shapes cover."""
    spans = [(int(it.trace.edges[0]), int(it.trace.edges[-1])) for it in shapes]
    first, last = max(start for start, _ in spans), min(end for _, end in spans)
    if first >= last:
        periods = ", and ".join(f"{clock.label(start)} to {clock.label(end)}" for start, end in spans)
        raise InputError(f"{names} share no time: they run from {periods}.")
    if len(set(spans)) > 1:
        note(f"{names}: only the time that both cover is kept, {clock.label(first)} to {clock.label(last)}.")
    if not step and all(np.array_equal(it.trace.edges, shapes[0].trace.edges) for it in shapes):
        return shapes[0].trace.edges, (first, last)
    if not step and len({it.step for it in shapes}) > 1:
        note(f"{names}: both are resampled to {minutes(min(it.step for it in shapes))}. See --step-minutes.")
    step = step or min(it.step for it in shapes)
    if (count := -((first - last) // step)) > MAX_INSTANTS:
        raise InputError(
            f"{names}: {count:,} rows are past the limit of {MAX_INSTANTS:,}. Pass a longer --step-minutes."
        )
    return first + step * np.arange(count + 1), (first, last)
