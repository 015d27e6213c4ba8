"""Synthetic days of household load and solar, for a feeder that comes without meter data."""

from collections.abc import Iterator
from datetime import date
from typing import get_args

import numpy as np

from sigp.errors import InputError
from sigp.grid.conditions import join_theta, with_own_settings
from sigp.grid.grid import Grid
from sigp.support.choices import Weather
from sigp.support.lazy import pd

NIGHT_DRAW = 0.05  # of its size: solar that reads less than this below zero is an idling inverter
_MAX_DAYS = 3660
_MINUTES = 24 * 60
_HOUR = np.arange(_MINUTES) / 60
_HOMES_PER_BUS = 20


def synthetic_conditions(
    feeder: Grid,
    *,
    days: int = 1,
    weather: Weather = "mixed",
    seed: int = 0,
    step_minutes: int = 1,
    hours: tuple[float, float] = (0, 24),
    start: str = "2024-06-01",
) -> "pd.DataFrame":
    """Seeded synthetic conditions, indexed by time, with theta's columns.

    Each bus's load is that of twenty homes, with morning and evening peaks and appliances that switch on
    and off; its daily peak is the nominal load. Solar is a clear-sky arc under clouds that cross the feeder,
    and peaks at the panels' peak, which is the rating over 1.1 unless the source gives it.

    Args:
        feeder: The feeder.
        days: How many days, each with other homes and weather.
        weather: "sunny", "cloudy", or "mixed" for a random cloud cover each day.
        seed: The same seed gives the same days.
        step_minutes: Time between instants.
        hours: The part of each day to keep, both ends included.
        start: The first day's date, a label only.
    """
    return pd.concat(synthetic_days(feeder, days, weather, seed, step_minutes, hours, start))


def synthetic_days(
    feeder: Grid,
    days: int = 1,
    weather: Weather = "mixed",
    seed: int = 0,
    step_minutes: int = 1,
    hours: tuple[float, float] = (0, 24),
    start: str = "2024-06-01",
) -> "Iterator[pd.DataFrame]":
    """`synthetic_conditions`, a day at a time."""
    if weather not in get_args(Weather):
        raise InputError(f'Unknown weather "{weather}"; choose from {", ".join(get_args(Weather))}.')
    minutes = np.flatnonzero((hours[0] <= _HOUR) & (hours[1] >= _HOUR))
    if not 1 <= days <= _MAX_DAYS or step_minutes < 1 or seed < 0 or not len(minutes):
        raise InputError(
            f"Days must be 1 to {_MAX_DAYS}, the step 1 or more, the seed 0 or more, and hours in 0 to 24."
        )
    try:
        dates = pd.date_range(date.fromisoformat(start), periods=days)
    except ValueError:
        raise InputError(f'The start "{start}" is not a date such as 2024-06-01.') from None
    rng, minutes = np.random.default_rng(seed), minutes[::step_minutes]
    for midnight in dates:
        cover = _cover(rng, weather)
        load, solar = _household_shapes(rng, len(feeder.demand.names)), _solar_shapes(rng, len(feeder.inverters), cover)
        time = (midnight + pd.to_timedelta(minutes, unit="min")).rename("time")
        yield pd.DataFrame(scale_shapes(feeder, load[minutes], solar[minutes]), time, list(feeder.theta_names))


def synthetic_shapes(feeder: Grid, kind: str, spans: np.ndarray, weather: Weather, seed: int) -> np.ndarray:
    """Synthetic "load" or "solar" for `scale_shapes`, to go with a measured shape of the other.

    Args:
        feeder: The feeder.
        kind: Which of the two.
        spans: Each row's start and end on the local clock, in seconds since 1970. A row gets the mean between them.
        weather: As for `synthetic_conditions`.
        seed: With a date, it fixes that day.
    """
    if seed < 0:
        raise InputError("The seed must be 0 or more.")
    count = len(feeder.demand.names if kind == "load" else feeder.inverters)
    first, last = spans[:, 0] // 60, -(-spans[:, 1] // 60)
    sums = np.zeros((len(spans), count))
    for day in range(first.min() // _MINUTES, (last.max() - 1) // _MINUTES + 1):
        start, end = ((it - day * _MINUTES).clip(0, _MINUTES) for it in (first, last))
        if (rows := end > start).any():
            rng = np.random.default_rng([seed, abs(day)])
            shapes = (
                _household_shapes(rng, count) if kind == "load" else _solar_shapes(rng, count, _cover(rng, weather))
            )
            running = np.vstack([np.zeros(count), shapes.cumsum(axis=0)])
            sums[rows] += running[end[rows]] - running[start[rows]]
    return sums / (last - first)[:, None]


def scale_shapes(feeder: Grid, load: np.ndarray, solar: np.ndarray) -> np.ndarray:
    """theta from shapes in which 1 is the nominal load, or the panels' peak.

    A shape has one row an instant, and one column for each bus or inverter, or one for all.
    """
    demand = feeder.demand
    return with_own_settings(join_theta(load * demand.kw, load * demand.kvar, solar * feeder.supply.peak_kw), feeder)


def _cover(rng: np.random.Generator, weather: Weather) -> float:
    return {"sunny": 0.0, "cloudy": 0.6, "mixed": rng.uniform(0.1, 0.5)}[weather]


def _wander(rng: np.random.Generator, length: int, count: int, minutes: float) -> np.ndarray:
    """Standard normal series that forget their past in about `minutes`."""
    memory = np.exp(-1 / minutes)
    shocks = rng.standard_normal((length, count)) * np.sqrt(1 - memory**2)
    shocks[0] += memory * rng.standard_normal(count)
    for minute in range(1, length):
        shocks[minute] += memory * shocks[minute - 1]
    return shocks


def _household_shapes(rng: np.random.Generator, buses: int) -> np.ndarray:
    def peak(hour: float, width: float, height: float) -> np.ndarray:
        apart = (_HOUR[:, None] - rng.normal(hour, 0.5, buses) + 12) % 24 - 12
        return height * rng.uniform(0.7, 1.3, buses) * np.exp(-0.5 * (apart / width) ** 2)

    activity = 0.3 + peak(7.5, 1.2, 0.3) + peak(13, 3, 0.2) + peak(19, 2, 0.6)
    # Appliances start at random and run for a while: a moving sum of Poisson starts.
    run_minutes, running_per_home = 12, 0.8
    starts = rng.poisson(activity * _HOMES_PER_BUS * running_per_home / run_minutes)
    running = sum(np.roll(starts, lag, axis=0) for lag in range(run_minutes))
    steady = activity * np.exp(0.15 * _wander(rng, _MINUTES, buses, 90))
    shape = 0.6 * steady + 0.4 * running / (_HOMES_PER_BUS * running_per_home)
    return shape / shape.max(axis=0)


def _solar_shapes(rng: np.random.Generator, inverters: int, cover: float) -> np.ndarray:
    noon, half_day = rng.normal(13, 0.25, inverters), rng.uniform(6.3, 7.3)
    angle = np.clip((_HOUR[:, None] - noon) / half_day, -1, 1)
    clear = np.where(abs(angle) < 1, np.cos(angle * np.pi / 2) ** 1.4, 0.0)

    crossing_minutes = 20
    length = _MINUTES + crossing_minutes
    sky = (0.7 * _wander(rng, length, 1, 90) + 0.7 * _wander(rng, length, 1, 15))[:, 0]
    arrival = rng.integers(crossing_minutes, size=inverters)
    overhead = sky[np.arange(_MINUTES)[:, None] + arrival] + 0.25 * _wander(rng, _MINUTES, inverters, 5)
    cloud = (cover > 0) / (1 + np.exp(-3 * (overhead - np.quantile(sky, 1 - cover))))
    haze = 0.98 + 0.007 * _wander(rng, _MINUTES, inverters, 30)
    return np.clip(clear * haze * (1 - 0.75 * cloud), 0.0, 1.0)
