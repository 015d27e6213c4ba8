"""Random feeders and instants, and the shared reference cases."""

import os
from pathlib import Path

import numpy as np
import pytest

from sigp.grid.conditions import join_theta
from sigp.grid.feeder import Feeder
from sigp.grid.network import per_unit, sum_above, sum_below

SHARED = Path(os.environ.get("SIGP_DATA", Path(__file__).parents[2] / "shared"))
LIMITS = {"ieee123-light": (0.95, 1.05), "ieee123-heavy": (0.97, 1.03), "reverse-flow": (0.97, 1.03)}


def shared(*parts):
    path = SHARED.joinpath(*parts)
    if not path.exists():
        pytest.skip(f"{'/'.join(parts)} is not under SIGP_DATA")
    return path


def random_feeder(seed, buses=12, *, odd=True, drop=0.06):
    """A tree, from a 400 V street to a 20 kV feeder, whose nominal load drops the voltage by about `drop`.

    With `odd`, it may have zero and tiny impedances, unloaded leaves, shunts, taps and current limits.
    """
    rng = np.random.default_rng(seed)
    kv, kw = [(0.4, 5), (4.16, 60), (12.47, 150), (20, 400)][rng.integers(4)]
    load = kw * rng.uniform(0.3, 1.5, buses) * (rng.random(buses) > 0.25)
    rating = kw * rng.uniform(1, 4, buses) * (rng.random(buses) > 0.5)
    load[0] = rating[0] = 0
    load[1], rating[-1] = kw, 2 * kw
    r = rng.uniform(0.2, 1, buses)
    r[0] = 0
    columns = {
        "bus": [f"b{n}" for n in range(buses)],
        "parent": ["", *(f"b{rng.integers(max(0, n - 4), n)}" for n in range(1, buses))],
        "kv": np.full(buses, kv),
        "r_ohm": r,
        "x_ohm": r * rng.uniform(0.4, 2, buses),
        "load_kw": load,
        "load_kvar": load * rng.uniform(0.1, 0.5, buses),
        "inverter_kva": rating,
    }
    network = per_unit(Feeder.from_columns(columns))
    carried = sum_below(network, load) / network.base_kva
    shrink = drop / sum_above(network, (network.r + 0.3 * network.x) * carried).max()
    if odd:
        some = lambda share: (rng.random(buses) < share) & (np.arange(buses) > 0)  # noqa: E731
        shrink = shrink * np.where(some(0.1), 0, np.where(some(0.1), 1e-5, 1))
        columns["shunt_kw"] = some(0.2) * kw * 0.02
        columns["shunt_kvar"] = some(0.2) * kw * rng.uniform(-0.4, 0.2, buses)
        columns["ratio"] = np.where(some(0.1), rng.uniform(0.985, 1.015, buses), 1)
        amperes = (sum_below(network, np.maximum(load, 0.5 * rating)) + 0.3 * kw) / (np.sqrt(3) * kv)
        columns["max_a"] = np.where(some(0.2), amperes, np.inf)
        columns["v_pu"] = np.full(buses, rng.uniform(0.995, 1.015))
    columns["r_ohm"], columns["x_ohm"] = columns["r_ohm"] * shrink, columns["x_ohm"] * shrink
    return Feeder.from_columns(columns)


def random_instant(feeder, rng, sun=None):
    """Loads up to the nominal ones, and no sun, some, or more than the ratings."""
    sun = rng.choice([0.0, 0.3, 0.7, 1.2]) if sun is None else sun
    load = rng.uniform(0.1, 1) * rng.uniform(0.6, 1, len(feeder.bus) - 1)
    rating = feeder.rating_kva
    pv = sun * rating * rng.uniform(0.7, 1, len(rating))
    return join_theta(load * feeder.load_kw[1:], load * feeder.load_kvar[1:], pv)
