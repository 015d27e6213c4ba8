"""The feeders and circuits that ship with sigp. `data/README.md` has their sources."""

import gzip
import json
from importlib.resources import files

from sigp.grid.circuit import Circuit
from sigp.grid.feeder import Feeder
from sigp.support.lazy import pd

BUNDLED = ("ieee13", "ieee123")


def bundled_feeder(name: str) -> Feeder:
    """One of `BUNDLED`."""
    with (files("sigp.grid") / "data" / f"{name}.csv").open() as file:
        table = pd.read_csv(file, dtype={"bus": str, "parent": str}).fillna({"parent": ""})
    return Feeder.from_columns(dict(table), name)


def bundled_circuit(name: str) -> Circuit:
    """One of `BUNDLED`, with every conductor."""
    packed = (files("sigp.grid") / "data" / f"{name}.json.gz").read_bytes()
    return Circuit.from_description(json.loads(gzip.decompress(packed))["circuit"], name)
