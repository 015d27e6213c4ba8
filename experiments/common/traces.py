"""Days of load and sun by the paper's protocol: from measured traces where they are at hand, else synthetic."""

import os
import tarfile
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import sigp

MINUTES = 24 * 60
OVERSIZING = 1.1
_HOME_KW = 10.0  # the most that a home on a single phase draws
_SUNNY_AND_CLOUDY = {"sunny": "pv_turin_20190330", "cloudy": "pv_turin_20190306"}


def data_folder() -> Path:
    return Path(os.environ.get("SIGP_DATA", Path(__file__).parents[3] / "shared"))


def _files() -> tuple[Path, Path]:
    return data_folder() / "data" / "microgrid.tar.gz", data_folder() / "data" / "solar_days_1min.csv"


def is_measured() -> bool:
    return all(path.is_file() for path in _files())


@cache
def _homes() -> np.ndarray:
    """The Smart* buildings that look like homes: complete, distinct, alive, and under 30 kW. A row for each."""
    with tarfile.open(_files()[0]) as archive:
        files = [archive.extractfile(member) for member in archive if member.name.endswith(".csv")]
        tables = [pd.read_csv(file, header=None).sort_values(0) for file in files]
    kw = np.unique([table[1] for table in tables if len(table) == MINUTES], axis=0)
    return kw[(kw.std(axis=1) > 0) & (kw.mean(axis=1) > 0.05) & (kw.max(axis=1) <= 30)]


@cache
def _solar() -> pd.DataFrame:
    days = pd.read_csv(_files()[1], index_col="minute").fillna(0).clip(lower=0)
    return days / days.max()


def kvar_per_kw(feeder: sigp.Feeder) -> np.ndarray:
    """Lagging power factors from 0.9 to 1, the same on every day."""
    return np.tan(np.arccos(np.random.default_rng(0).uniform(0.9, 1, len(feeder.bus) - 1)))


def day(feeder: sigp.Feeder | sigp.Circuit, seed: int) -> np.ndarray:
    """theta by the minute. A load is 20 homes, and an inverter's sun is 3 traces shifted by up to ten minutes.

    Days of even and of odd seeds share no home and no solar trace.
    """
    if not is_measured():
        return sigp.synthetic_conditions(feeder, seed=seed).to_numpy()
    rng, homes, suns = np.random.default_rng(seed), _homes()[seed % 2 :: 2], _solar().to_numpy().T[seed % 2 :: 2]
    loads = feeder.loads if isinstance(feeder, sigp.Circuit) else feeder.bus[1:]
    load = np.array([rng.choice(homes, 20, replace=False).sum(axis=0) for _ in loads]).T
    sun = np.array(
        [
            sum(np.roll(trace, rng.integers(-10, 11)) for trace in rng.choice(suns, 3, replace=False))
            for _ in feeder.inverters
        ]
    ).T
    load /= load.max(axis=0)
    if isinstance(feeder, sigp.Circuit):
        pv_kw, settings = sun / sun.max(axis=0) * feeder.supply.peak_kw, list(feeder.settings.values())
        return np.hstack([load * feeder.demand.kw, load * feeder.demand.kvar, pv_kw, np.tile(settings, (MINUTES, 1))])
    load_kw = load * feeder.load_kw[1:]
    return np.hstack([load_kw, load_kw * kvar_per_kw(feeder), sun / sun.max(axis=0) * feeder.rating_kva / OVERSIZING])


def homes_day(circuit: sigp.Circuit, seed: int, every: int = 1) -> Iterator[np.ndarray]:
    """theta every so many minutes. A load is one home in its own kW, and a roof's sun one trace. Seeds as in `day`."""
    rng, homes, suns = np.random.default_rng(seed), _homes()[seed % 2 :: 2], _solar().to_numpy().T[seed % 2 :: 2]
    homes = homes[homes.max(axis=1) <= _HOME_KW]
    home, roof = rng.integers(len(homes), size=len(circuit.loads)), rng.integers(len(suns), size=len(circuit.inverters))
    for minute in range(0, MINUTES, every):
        kw, pv_kw = homes[home, minute], suns[roof, minute] * circuit.supply.peak_kw
        yield np.r_[kw, kw * circuit.demand.kvar / circuit.demand.kw, pv_kw, list(circuit.settings.values())]


def sun(feeder: sigp.Feeder, weather: str) -> np.ndarray:
    """One plant's sunny or cloudy day by the minute, in any unit."""
    if is_measured():
        return _solar()[_SUNNY_AND_CLOUDY[weather]].to_numpy()
    return sigp.synthetic_conditions(feeder, weather=weather).filter(like="pv_kw").sum(axis=1).to_numpy()


def dated(circuit: sigp.Circuit, rows: Iterable[np.ndarray], every: int = 1) -> pd.DataFrame:
    """A day's theta from midnight as conditions. The date is a label."""
    rows = list(rows)
    times = pd.date_range("2024-06-01", periods=len(rows), freq=f"{every}min")
    return pd.DataFrame(rows, times, list(circuit.theta_names))
