"""A feeder's setpoints, put into the network that it came from."""

from collections import defaultdict
from typing import Any

import numpy as np

from sigp.errors import InputError, import_extra, name_some, warn
from sigp.formats.feeders.generators import Generator, excess_kva, split
from sigp.formats.feeders.pandapower.generation import inverters_of
from sigp.formats.feeders.pandapower.tables import bus_names, numbers
from sigp.grid.feeder import Feeder


def write_setpoints(net: Any, feeder: Feeder, values: np.ndarray) -> None:
    """`sigp.write_setpoints` for a feeder. Nothing is changed unless every inverter has a place."""
    names = bus_names(net)
    index_of = {name: index for index, name in names.items()}
    if unknown := [bus for bus in feeder.inverters if bus not in index_of]:
        raise InputError(f"The network has no bus {name_some(unknown)}: the feeder did not come from it.")
    at_bus: dict[str, dict[int, Generator]] = defaultdict(dict)
    for index, generator in inverters_of(net).items():
        at_bus[names[net.sgen.bus[index]]][index] = generator
    marked, strained = bool((numbers(net.sgen, "controllable") > 0).any()), []
    for bus, kva, p_kw, q_kvar in zip(feeder.inverters, feeder.rating_kva, *np.split(values, 2), strict=True):
        if not (generators := at_bus.pop(bus, {})):
            create = import_extra("pandapower", "grids").create_sgen
            create(net, index_of[bus], p_kw / 1e3, q_kvar / 1e3, sn_mva=kva / 1e3, controllable=marked)
            continue
        shares = split(list(generators.values()), complex(p_kw, q_kvar))
        for (index, generator), power in zip(generators.items(), shares, strict=True):
            # A rounding error below zero would make it a load when the network is read again.
            p_mw = max(power.real, 0.0) / 1e3 if power.real > -1e-9 * kva else power.real / 1e3
            written = {"p_mw": p_mw, "q_mvar": power.imag / 1e3, "scaling": 1.0}
            if not net.sgen.sn_mva[index] > 0:
                written["sn_mva"] = generator.kva / 1e3
            for column, value in written.items():
                net.sgen.at[index, column] = value
            if excess_kva(generator, power) > 1e-5 * kva:
                strained.append(generator.name)
    if strained:
        warn(f"These setpoints take {name_some(strained)} past the rating or the limits that the network states.")
    fed = [generators for bus, generators in at_bus.items() if feeder.index.get(bus)]
    if missed := [it.name for generators in fed for it in generators.values() if it.power]:
        warn(
            f"The feeder has no inverter for {name_some(missed)}, whose power stays as it is. "
            "pandapower's results will differ from sigp's unless you take those out of service."
        )
