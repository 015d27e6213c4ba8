"""Static generators, generators and external grids."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sigp.errors import import_extra
from sigp.formats.feeders.generators import Generator, excess_kva
from sigp.formats.feeders.graph import Graph
from sigp.formats.feeders.pandapower.tables import are_ours, labels, limit_kilo, numbers, serving
from sigp.formats.feeders.remarks import Remarks
from sigp.grid.capability import OVERSIZING

_NONE_CONTROLLABLE = (
    "static generators all taken as inverters, as none is controllable; set controllable=True on the inverters, "
    "and the others stay as they are"
)


def inverters_of(net: Any, kind: str = "sgen") -> dict[int, Generator]:
    """The static generators that are ours to set, by index. An asymmetric one is, unless it is not `controllable`."""
    table = serving(net, kind)
    ours = are_ours(net)[table.index] if kind == "sgen" else numbers(table, "controllable") != 0
    table = table[ours & (_powers(table).real >= 0).all(axis=1)]
    limits = [limit_kilo(table, it) for it in ("max_p_mw", "min_q_mvar", "max_q_mvar")]
    unreduced = abs(_powers(table.assign(scaling=table.scaling.clip(lower=1)))).sum(axis=1)
    largest = np.fmax(unreduced, limits[0].replace(np.inf, 0))
    kva = (1e3 * numbers(table, "sn_mva")).where(lambda it: it > 0, OVERSIZING * largest)
    rows = zip(table.index, labels(kind, table), kva, _powers(table).sum(axis=1).tolist(), *limits, strict=True)
    generators = {index: Generator(*fields) for index, *fields in rows}
    return {index: it for index, it in generators.items() if it.kva > 0}


def review_inverters(remarks: Remarks, net: Any, kind: str, inverters: Mapping[int, Generator]) -> None:
    """Remark on what `inverters_of` assumed."""
    unrated = [it.name for index, it in inverters.items() if not net[kind].sn_mva[index] > 0]
    past = [it.name for it in inverters.values() if excess_kva(it, it.power) > 1e-6 * it.kva]
    if kind == "sgen" and not (numbers(net.sgen, "controllable") > 0).any():
        remarks.add(_NONE_CONTROLLABLE, *(it.name for it in inverters.values()))
    remarks.add(f"static generators without sn_mva, rated at {OVERSIZING} times their power", *unrated)
    remarks.add("static generators now past their sn_mva or their limits, which setpoints will stay within", *past)


def add_static_generators(graph: Graph, net: Any, names: dict[int, str]) -> None:
    """Each as a part of an inverter, as fixed generation, or as a load."""
    sgens, inverters, ours = serving(net, "sgen"), inverters_of(net), are_ours(net)
    review_inverters(graph.remarks, net, "sgen", inverters)
    for name, it, (power,) in zip(labels("sgen", sgens), sgens.itertuples(), _powers(sgens), strict=True):
        bus = graph.buses[names[it.bus]]
        if inverter := inverters.get(it.Index):
            if bus.generators:
                graph.record("static generators merged with another at their bus", name)
            bus.generators.append(inverter)
        elif power.real >= 0 and not ours[it.Index]:
            bus.fixed += power
            graph.record("static generators that are not controllable, kept as they are", name)
        else:
            bus.load -= power
            graph.record("static generators that draw power or have no size, taken as part of the load", name)
    uneven = serving(net, "asymmetric_sgen")
    for name, index, powers in zip(labels("asymmetric_sgen", uneven), uneven.bus, _powers(uneven), strict=True):
        graph.buses[names[index]].load -= powers.sum()
        graph.record("asymmetric static generators, taken as part of the load, at their total power", name)


def add_sources(graph: Graph, net: Any, names: dict[int, str]) -> None:
    """External grids and slack generators hold the voltage. Any other generator is frozen."""
    gens = serving(net, "gen")
    for table in (serving(net, "ext_grid"), gens[gens.slack.astype(bool)]):
        for it, least_kw in zip(table.itertuples(), limit_kilo(table, "min_p_mw"), strict=True):
            name = names[it.bus]
            graph.sources[name] = it.vm_pu
            graph.max_export_kw[name] = graph.max_export_kw.get(name, 0.0) - least_kw
    if len(regulating := gens[~gens.slack.astype(bool)]):
        solved = copy.deepcopy(net)
        import_extra("pandapower", "grids").runpp(solved, numba=False)
        for it in solved.res_gen.loc[regulating.index].fillna(0).itertuples():
            graph.buses[names[net.gen.bus[it.Index]]].load -= 1e3 * complex(it.p_mw, it.q_mvar)
        graph.remarks.add_warning(
            "generators frozen at their solved power as part of the load, with no voltage control and no limits",
            *labels("gen", regulating),
            advice="In pandapower they go on holding their voltage against the setpoints, and may break a limit that "
            "sigp finds met. Make them static generators, as pandapower.toolbox.replace_gen_by_sgen does.",
        )


def _powers(table: pd.DataFrame) -> np.ndarray:
    """P + jQ in kVA, with a row for each generator: one column, or one for each phase of asymmetric ones."""
    phases = ("_a", "_b", "_c") if "p_a_mw" in table else ("",)
    p, q = (table[[column.format(it) for it in phases]].to_numpy(float) for column in ("p{}_mw", "q{}_mvar"))
    return 1e3 * (p + 1j * q) * table[["scaling"]].to_numpy(float)
