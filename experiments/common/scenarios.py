"""The paper's feeders and days."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

import sigp
from experiments.common import traces

PEAK_SUN = 0.25  # on the 13-bus feeder, as a share of each bus's load


class Scenario(NamedTuple):
    """An OPF, a day to learn from and a day to be judged on, each from 07:00 to 20:00."""

    opf: sigp.OPF
    seen: np.ndarray
    unseen: np.ndarray


def scenario(name: str, seed: int = 0, step: int = 1) -> Scenario:
    """One of "light" (123 buses, 17 inverters), "heavy" (85 inverters) and "small" (13 buses), every `step` minutes."""
    feeder = sigp.read_feeder("ieee13" if name == "small" else "ieee123")
    if name == "light":
        loads = {bus: feeder.load_kw[feeder.index[bus]] for bus in feeder.inverters if int(bus) % 5 == 0}
        feeder = feeder.with_inverters({bus: 0.5 * traces.OVERSIZING * kw for bus, kw in loads.items()})
    opf = sigp.OPF(feeder, *{"light": (0.95, 1.05), "heavy": (0.97, 1.03), "small": (0.98, 1.02)}[name])
    return Scenario(opf, *(traces.day(feeder, 2 * seed + it)[7 * 60 : 20 * 60 + 1 : step] for it in (0, 1)))


def reference_case(name: str, step: int = 1) -> Scenario:
    """The measured days of `cases/ieee123-NAME` under SIGP_DATA, where they are; otherwise `scenario`."""
    ours, folder = scenario(name, step=step), traces.data_folder() / "cases" / f"ieee123-{name}"
    if not folder.is_dir():
        return ours
    feeder, limits = sigp.read_feeder(folder / "feeder.csv"), ours.opf.limits
    days = (sigp.read_conditions(folder / f"day{it}.csv", feeder).to_numpy()[::step] for it in (1, 2))
    return Scenario(sigp.OPF(feeder, limits.v_min, limits.v_max), *days)


def curtailment_case() -> Scenario:
    """`cases/curtailment` under SIGP_DATA: an 85-bus feeder with solar of five times its load."""
    folder = traces.data_folder() / "cases" / "curtailment"
    feeder = sigp.read_feeder(folder / "feeder.csv")
    days = (sigp.read_conditions(folder / f"day{it}.csv", feeder).to_numpy() for it in (1, 2))
    return Scenario(sigp.OPF(feeder, 0.92, 1.02), *days)


def two_parameter_opf() -> tuple[sigp.OPF, np.ndarray]:
    """The 13-bus OPF without capacitors, and the matrix that takes (demand, sun) to theta."""
    table = sigp.read_feeder("ieee13").to_frame().drop(columns="shunt_kvar")
    feeder = sigp.read_feeder(table.assign(inverter_kva=traces.OVERSIZING * PEAK_SUN * table.load_kw))
    load, solar = feeder.load_kw[1:], feeder.load_kw[feeder.inverter_kva > 0]
    spread = [np.r_[load, load * traces.kvar_per_kw(feeder), 0 * solar], np.r_[0 * load, 0 * load, solar]]
    return sigp.OPF(feeder), np.array(spread)


def two_parameter_day(feeder: sigp.Feeder, weather: str) -> np.ndarray:
    """(demand, sun) by the minute. The sunny day is smoothed, as in the paper."""
    demand = traces.day(feeder, 0)[:, : len(feeder.bus) - 1].sum(axis=1)
    path = np.column_stack([demand, traces.sun(feeder, weather)])
    if weather == "sunny":
        path = median_filter(path, size=(150, 1))
    return path / path.max(axis=0) * [1, PEAK_SUN]


def random_feeder(seed: int, buses: int, inverters: int) -> sigp.Feeder:
    """A synthetic 12.47 kV tree with 4 MW of load, which drops the voltage by 5 %, and twice as much sun."""
    rng = np.random.default_rng(seed)
    load, rating = np.r_[0, rng.dirichlet(np.full(buses - 1, 5.0))] * 4000, np.zeros(buses)
    rating[rng.choice(np.arange(1, buses), inverters, replace=False)] = 8000 * rng.dirichlet(np.full(inverters, 5.0))
    ohms = np.r_[0, rng.uniform(0.2, 1, buses - 1)] / buses
    parents = ["", *(str(rng.integers(max(0, n - 4), n)) for n in range(1, buses))]
    table = pd.DataFrame({"bus": np.arange(buses).astype(str), "parent": parents, "kv": 12.47, "inverter_kva": rating})
    table = table.assign(r_ohm=ohms, x_ohm=ohms * rng.uniform(1, 2), load_kw=load, load_kvar=0.35 * load)
    table[["r_ohm", "x_ohm"]] *= 0.05 / (1 - sigp.power_flow(sigp.read_feeder(table)).v_pu.min())
    return sigp.read_feeder(table)
