"""Days of conditions with what a script knows: its load shapes, and where its regulators settle."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from sigp.errors import note
from sigp.formats.opendss.running.inverters import scripts_own
from sigp.formats.opendss.running.plant import open_plant
from sigp.formats.opendss.script.devices import cut_off_kw
from sigp.formats.opendss.script.engine import Engine, Part, parts, rebuild, run_script
from sigp.formats.opendss.script.generators import take_over_as
from sigp.grid.capability import clip_rows
from sigp.grid.circuit import Circuit


class _Shape(NamedTuple):
    """A LoadShape, which repeats after its last point. If it is `actual`, it holds kW and kvar and not factors."""

    hours: np.ndarray
    active: np.ndarray
    reactive: np.ndarray | None
    actual: bool


class _Follower(NamedTuple):
    """An entry of theta that is `scale` times a shape's values."""

    column: int
    hours: np.ndarray
    values: np.ndarray
    scale: float


def script_days(
    path: str | Path, circuit: Circuit, days: Iterable[pd.DataFrame], *, shapes: bool = True
) -> Iterator[pd.DataFrame]:
    """These days, as the circuit's script would have them.

    A load or PV system with a daily or a yearly shape follows it, on straight lines between its points. Shapes
    start at midnight of 1 January. A PV system has no solar under its `%CutIn` or `%CutOut`. Taps and capacitor states
    are those at which the script's controls settle, instant after instant, with all solar and no reactive power.

    Args:
        path: The circuit's script.
        circuit: As read from it, perhaps with other inverters.
        days: Indexed by time, with theta's columns.
        shapes: Without it, the script's shapes and the index are not used.
    """
    with run_script(Path(path)) as dss:
        generators = take_over_as(dss, circuit)
        rebuild(dss)  # or elements after the script's last solution have no nodes yet
        followers = _followers(dss, Path(path), circuit, generators) if shapes else []
        own = scripts_own(dss, circuit)
        least_kw = np.array([cut_off_kw(own[name]) if name in own else 0.0 for name in circuit.inverters])
    with open_plant(path, circuit) as plant:
        if plant.live:
            note(
                f"{path}: {len(plant.live)} taps and capacitor states are where its controls settle, "
                "with all solar and no reactive power from inverters."
            )
        for day in days:
            theta = day.to_numpy(dtype=float, copy=True)
            if followers:
                _follow(followers, pd.DatetimeIndex(day.index), theta)
            theta[:, circuit.solar] = np.where(theta[:, circuit.solar] < least_kw, 0.0, theta[:, circuit.solar])
            if plant.live:
                setpoints = np.hstack([theta[:, circuit.solar], np.zeros((len(theta), len(circuit.inverters)))])
                clip_rows(setpoints, theta, circuit.solar.start, circuit.supply.capability)
                theta = np.array([plant.settle(*instant) for instant in zip(theta, setpoints, strict=True)])
            yield pd.DataFrame(theta, day.index, day.columns)


def _follow(followers: Iterable[_Follower], time: pd.DatetimeIndex, theta: np.ndarray) -> None:
    hour = (24 * (time.dayofyear - 1) + time.hour + time.minute / 60 + time.second / 3600).to_numpy()
    sampled: dict[int, np.ndarray] = {}  # many loads share a shape
    for column, hours, values, scale in followers:
        if id(values) not in sampled:
            sampled[id(values)] = np.interp(hour, hours, values, period=hours[-1])
        theta[:, column] = scale * sampled[id(values)]


def _followers(dss: Engine, path: Path, circuit: Circuit, generators: set[str]) -> list[_Follower]:
    """`generators` names the PV systems that were generators, whose shapes may hold kW."""
    column, found = {name: m for m, name in enumerate(circuit.theta_names)}, []
    shapes = {name: shape for name in dss.LoadShape.AllNames() if (shape := _read_shape(dss, name))}

    def shape_of(part: Part) -> _Shape | None:
        return shapes.get(part.text("daily")) or shapes.get(part.text("yearly"))

    for load in circuit.loads:
        part = Part(dss, f"load.{load.name}")
        if (shape := shape_of(part)) and part.text("status") != "fixed":
            kw = 1.0 if shape.actual else load.kw
            own_kvar = 1.0 if shape.actual else load.kvar
            kvar = own_kvar if shape.reactive is not None or not shape.actual else load.kvar / (load.kw or np.inf)
            reactive = shape.active if shape.reactive is None else shape.reactive
            found.append(_Follower(column[f"load_kw:{load.name}"], shape.hours, shape.active, kw))
            found.append(_Follower(column[f"load_kvar:{load.name}"], shape.hours, reactive, kvar))
    loads, peak_kw = len(found) // 2, {it.name: it.peak_kw for it in circuit.pv_systems}
    for part in parts(dss, "pvsystem"):
        if part.own_name in peak_kw and (shape := shape_of(part)):
            in_kw = shape.actual and part.own_name in generators
            scale = 1.0 if in_kw else peak_kw[part.own_name] * part.number("irradiance")
            found.append(_Follower(column[f"pv_kw:{part.own_name}"], shape.hours, shape.active, scale))
    if found:
        note(
            f"{path}: {loads} of {len(circuit.loads)} loads and {len(found) - 2 * loads} of {len(peak_kw)} "
            "PV systems follow the script's own shapes."
        )
    return found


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
