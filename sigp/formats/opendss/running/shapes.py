"""Days of conditions that follow a script's own shapes."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from sigp.errors import name_some, note, warn
from sigp.formats.opendss.running.batteries import Batteries
from sigp.formats.opendss.running.inverters import scripts_own
from sigp.formats.opendss.script.devices import cut_off_kw
from sigp.formats.opendss.script.engine import Engine, Part, parts, rebuild, run_script
from sigp.formats.opendss.script.generators import take_over_as
from sigp.grid.circuit import Circuit
from sigp.grid.conditions import extra_names, with_own_settings
from sigp.grid.grid import GENERATION, SOURCE_PU


class _Shape(NamedTuple):
    """A LoadShape, which repeats after its last point. If it is `actual`, it holds kW and kvar and not factors."""

    hours: np.ndarray
    active: np.ndarray
    reactive: np.ndarray | None
    actual: bool


class _Follower(NamedTuple):
    """An entry of theta that is `scale` times a shape's values."""

    name: str
    hours: np.ndarray
    values: np.ndarray
    scale: float


def script_days(
    path: str | Path, circuit: Circuit, days: Iterable[pd.DataFrame], *, shapes: bool = True
) -> Iterator[pd.DataFrame]:
    """These days, as the circuit's script would have them.

    A load, PV system, generator or source with a daily or a yearly shape follows it, on straight lines between its
    points. A battery with one does as in the engine's own run. The last three get columns, after theta's. Shapes start
    at midnight of 1 January. A PV system has no solar under its `%CutIn` or `%CutOut`.

    Args:
        path: The circuit's script.
        circuit: As read from it, perhaps with other inverters.
        days: Indexed by time, with theta's columns.
        shapes: Without it, the script's shapes and the index are not used.
    """
    with run_script(Path(path)) as dss:
        generators = take_over_as(dss, circuit)
        rebuild(dss)  # or elements after the script's last solution have no nodes yet
        known = {name: shape for name in dss.LoadShape.AllNames() if shapes and (shape := _read_shape(dss, name))}
        followers = _followers(dss, Path(path), circuit, known, set(generators))
        followers += [*_source_follower(dss, Path(path), circuit, known), *_generator_followers(dss, circuit, known)]
        stored = [it.name for it in circuit.generators if it.name.startswith("storage.")]
        stored = [it for it in stored if _shape_of(Part(dss, it), known)]
        own = scripts_own(dss, circuit)
        least_kw = np.array([cut_off_kw(own[name]) if name in own else 0.0 for name in circuit.inverters])
    of_batteries = [circuit.spelled(f"{kind}:{it}") for it in stored for kind in GENERATION]
    extra = [*extra_names((it.name for it in followers), circuit), *of_batteries]
    circuit = circuit.with_conditions(extra)
    column = {name: m for m, name in enumerate(circuit.theta_names)}
    if extra:
        note(f"{path}: {name_some(extra)} follow{'s' * (len(extra) == 1)} the script's own shapes.")
    with ExitStack() as stack:
        batteries = Batteries(stack.enter_context(run_script(Path(path))), Path(path), stored) if stored else None
        for day in days:
            theta = with_own_settings(day.to_numpy(dtype=float), circuit)
            if followers:
                _follow(followers, _hours(day.index), theta, column)
            if batteries:
                theta[:, [column[it] for it in of_batteries]] = batteries.run(_hours(day.index))
            theta[:, circuit.solar] = np.where(theta[:, circuit.solar] < least_kw, 0.0, theta[:, circuit.solar])
            yield pd.DataFrame(theta, day.index, list(circuit.theta_names))


def _hours(labels: pd.Index) -> np.ndarray:
    """Since the year began."""
    time = pd.DatetimeIndex(labels)
    return (24 * (time.dayofyear - 1) + time.hour + time.minute / 60 + time.second / 3600).to_numpy()


def _follow(followers: Iterable[_Follower], hour: np.ndarray, theta: np.ndarray, column: dict[str, int]) -> None:
    sampled: dict[int, np.ndarray] = {}  # many loads share a shape
    for name, hours, values, scale in followers:
        if id(values) not in sampled:
            sampled[id(values)] = np.interp(hour, hours, values, period=hours[-1])
        theta[:, column[name]] = scale * sampled[id(values)]


def _shape_of(part: Part, shapes: dict[str, _Shape]) -> _Shape | None:
    return shapes.get(part.text("daily")) or shapes.get(part.text("yearly")) if shapes else None


def _followers(
    dss: Engine, path: Path, circuit: Circuit, shapes: dict[str, _Shape], generators: set[str]
) -> list[_Follower]:
    """Of loads and PV systems. `generators` names those that were generators, whose shapes may hold kW."""
    found = []
    for load in circuit.loads:
        part = Part(dss, f"load.{load.name}")
        if (shape := _shape_of(part, shapes)) and part.text("status") != "fixed":
            kw = 1.0 if shape.actual else load.kw
            own_kvar = 1.0 if shape.actual else load.kvar
            kvar = own_kvar if shape.reactive is not None or not shape.actual else load.kvar / (load.kw or np.inf)
            reactive = shape.active if shape.reactive is None else shape.reactive
            found.append(_Follower(f"load_kw:{load.name}", shape.hours, shape.active, kw))
            found.append(_Follower(f"load_kvar:{load.name}", shape.hours, reactive, kvar))
    loads, peak_kw = len(found) // 2, {it.name: it.peak_kw for it in circuit.pv_systems}
    for part in parts(dss, "pvsystem"):
        if part.own_name in peak_kw and (shape := _shape_of(part, shapes)):
            in_kw = shape.actual and part.own_name in generators
            scale = 1.0 if in_kw else peak_kw[part.own_name] * part.number("irradiance")
            found.append(_Follower(f"pv_kw:{part.own_name}", shape.hours, shape.active, scale))
    if found:
        note(
            f"{path}: {loads} of {len(circuit.loads)} loads and {len(found) - 2 * loads} of {len(peak_kw)} "
            "PV systems follow the script's own shapes."
        )
    return found


def _source_follower(dss: Engine, path: Path, circuit: Circuit, shapes: dict[str, _Shape]) -> list[_Follower]:
    """A source's shape takes the place of its `pu`. An actual one is in kV to neutral."""
    first, *others = parts(dss, "vsource")
    shape = _shape_of(first, shapes)
    if any(_shape_of(it, shapes) is not shape or (shape and it.number("pu") != first.number("pu")) for it in others):
        warn(f"{path}: the shapes of its sources are left out, as they differ, and source_pu moves all phases alike.")
    elif shape:
        scale = np.sqrt(3) / circuit.buses[0].kv if shape.actual else circuit.source_pu / first.number("pu")
        return [_Follower(SOURCE_PU, shape.hours, shape.active, scale)]
    return []


def _generator_followers(dss: Engine, circuit: Circuit, shapes: dict[str, _Shape]) -> Iterator[_Follower]:
    for device, name in zip(circuit.generators, circuit.generation.names, strict=True):
        part = Part(dss, device.name)
        if part.kind == "generator" and (shape := _shape_of(part, shapes)) and part.text("status") != "fixed":
            kw, kvar = (1.0, float(shape.reactive is not None)) if shape.actual else (device.kw, device.kvar)
            reactive = shape.active if shape.reactive is None else shape.reactive
            yield _Follower(f"gen_kw:{name}", shape.hours, shape.active, kw)
            yield _Follower(f"gen_kvar:{name}", shape.hours, reactive, kvar)


def _read_shape(dss: Engine, name: str) -> _Shape | None:
    """None for a shape of one point, which only holds the place of data that the script came without."""
    shape = dss.LoadShape
    shape.Name(name)
    if (points := shape.Npts()) < 2:
        return None
    hours = shape.HrInterval() * np.arange(1, points + 1) if shape.HrInterval() else np.array(shape.TimeArray())
    active, reactive = np.array(shape.PMult()), np.array(shape.QMult())
    if len(active) != points or not hours[-1] > 0:
        return None
    return _Shape(hours, active, reactive if len(reactive) == points else None, bool(shape.UseActual()))
