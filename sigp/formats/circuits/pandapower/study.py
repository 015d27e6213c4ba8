"""A copy of the part of a network that one external grid feeds, solved by `runpp_3ph`."""

import copy
import warnings
from contextlib import suppress
from typing import Any

import pandas as pd

from sigp.errors import InputError, import_extra, name_some
from sigp.formats.circuits.pandapower.names import LOADS, SGENS, bus_names
from sigp.formats.feeders.pandapower.tables import BRANCH_ENDS, CONVERTERS, labels
from sigp.formats.feeders.remarks import Remarks

_AT_BUSES = (*LOADS, *SGENS, "shunt", "ext_grid")
_UNSUPPORTED = ("gen", "storage", "motor", "ward", "xward", "trafo3w", *CONVERTERS)
_LEAST_BASE_MVA = 0.1
_VECTOR_GROUPS = ("dyn", "ynyn", "yzn")
_ZERO_SEQUENCE = {
    "ext_grid": ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max"),
    "line": ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"),
    "trafo": ("vector_group", "vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial"),
    "impedance": ("rft0_pu", "xft0_pu", "rtf0_pu", "xtf0_pu", "gf0_pu", "bf0_pu", "gt0_pu", "bt0_pu"),
}


class Study:
    """Errors do not name the source; the caller adds it.

    Attributes:
        original: The user's network, which is not changed. Names come from it.
        net: The copy. It holds no element that is out of service, and has results if it is `converged`.
        buses: The name of each live bus, by index; the external grid's first.
        remarks: What was frozen, left out or taken in one way of several.
        untyped: The labels of the devices that are neither "wye" nor "delta", and are wye in the copy.
    """

    def __init__(self, original: Any, source: str, substation: str | None) -> None:
        self.original, self.remarks = original, Remarks(source)
        self.net = copy.deepcopy(type(original)({key: it for key, it in original.items() if key != "profiles"}))
        names = bus_names(original)
        self.buses = {index: names[index] for index in self._live_buses(names, substation)}
        self._refuse_unsupported()
        self._drop_idle()
        self._check_zero_sequence()
        self.untyped = self._connect_untyped()
        self._shrink_base()
        self.converged = self._solve()
        self._refuse_shunts_at_source()

    def at_source(self, bus: int) -> bool:
        """Whether this is the external grid's bus, or a busbar that switches without impedance join to it."""
        fused = self.net._pd2ppc_lookups["bus"]
        return bool(fused[bus] == fused[next(iter(self.buses))])

    def _live_buses(self, names: dict[int, str], substation: str | None) -> list[int]:
        from pandapower.topology import connected_component, create_nxgraph

        net = self.net
        grids = net.ext_grid[net.ext_grid.in_service.astype(bool) & net.ext_grid.bus.map(net.bus.in_service)]
        if grids.empty:
            raise InputError("no external grid is in service.")
        chosen = [bus for bus in grids.bus.unique() if substation is None or _is_called(net, names, bus, substation)]
        if len(chosen) != 1:
            cause = "it has several substations" if chosen else f'"{substation}" is not a substation'
            raise InputError(f"{cause}. Pass --substation with one of {name_some([names[it] for it in grids.bus])}.")
        live = set(connected_component(create_nxgraph(net), chosen[0]))
        if len(feeding := grids[grids.bus.isin(live)]) > 1:
            raise InputError(
                f"{name_some(labels('ext_grid', feeding))} feed one network, and a circuit has one source."
            )
        dead = [name for index, name in names.items() if index not in live]
        self.remarks.add("buses that the substation does not feed, left out", *dead)
        return [chosen[0], *(index for index in names if index in live and index != chosen[0])]

    def _serving(self, kind: str) -> pd.Series:
        """Which elements are in service at a live bus."""
        table = self.net[kind]
        ends = table.filter(regex="^(bus|(from|to|hv|mv|lv)_bus)$")
        serving = table.in_service.astype(bool) & ends.isin(list(self.buses)).any(axis=1)
        if kind != "line":  # a line to a bus that is out of service still draws its charging current
            serving &= ends.isin(list(self.net.bus.index[self.net.bus.in_service.astype(bool)])).all(axis=1)
        return serving

    def _refuse_unsupported(self) -> None:
        kinds = [kind for kind in _UNSUPPORTED if kind in self.net]
        if found := [it for kind in kinds for it in labels(kind, self.net[kind][self._serving(kind)])]:
            raise InputError(
                f"pandapower's three-phase power flow has no model of {name_some(found)}. "
                "Take those out of service, or replace them with loads and static generators."
            )

    def _drop_idle(self) -> None:
        """`runpp_3ph` would ask for their zero-sequence data too."""
        net, idle = self.net, []
        for kind in (*_AT_BUSES, *BRANCH_ENDS, *(kind for kind in _UNSUPPORTED if kind in net)):
            idle += labels(kind, net[kind][~net[kind].in_service.astype(bool)])
            net[kind] = net[kind][self._serving(kind)].copy()
        self.remarks.add("elements out of service, left out", *idle)
        present = {"b": self.buses, "l": net.line.index, "t": net.trafo.index}
        kept = [it.Index for it in net.switch.itertuples() if it.element in present.get(it.et, ())]
        net.switch = net.switch.loc[kept].query("et != 'b' or closed").copy()

    def _check_zero_sequence(self) -> None:
        for kind, columns in _ZERO_SEQUENCE.items():
            table = self.net[kind]
            for column, gaps in table.reindex(columns=columns).isna().items():
                if gaps.any():
                    raise InputError(
                        f"{name_some(labels(kind, table[gaps]), 4)} has no {column}, which a three-phase model needs. "
                        "Add the zero-sequence data, or read the network without --phases."
                    )
        for label, it in zip(labels("trafo", self.net.trafo), self.net.trafo.itertuples(), strict=True):
            if str(it.vector_group).lower() not in _VECTOR_GROUPS:
                raise InputError(
                    f'{label} has the vector group "{it.vector_group}". pandapower\'s three-phase power flow models '
                    "Dyn, YNyn and Yzn, with the clock number in shift_degree."
                )

    def _connect_untyped(self) -> set[str]:
        """Returns the labels of the devices that `runpp_3ph` would skip for their type."""
        untyped = []
        for kind in (*LOADS, *SGENS):
            table = self.net[kind]
            known = table["type"].isin(["wye", "delta"])
            untyped += labels(kind, table[~known])
            table["type"] = table["type"].astype(object).where(known, "wye")
        return set(untyped)

    def _shrink_base(self) -> None:
        """`runpp_3ph` stops at a mismatch in per unit, which on a base of 100 MVA can leave 1e-5 pu on a street.

        Its model of a Yzn transformer depends on the base, so there the user's own stays.
        """
        net = self.net
        if not len(net.trafo) or "yzn" not in set(net.trafo.vector_group.str.lower()):
            powers = [net[kind].filter(regex="^[pq]_").abs().sum().sum() for kind in (*LOADS, *SGENS)]
            net.sn_mva = min(net.sn_mva, max(float(sum(powers)), _LEAST_BASE_MVA))

    def _solve(self) -> bool:
        """Even without a solution, it leaves its three sequence models in the network."""
        pandapower = import_extra("pandapower", "grids")
        with suppress(pandapower.LoadflowNotConverged), warnings.catch_warnings(action="ignore"):
            pandapower.runpp_3ph(self.net, numba=False, max_iteration=100)
            return bool(self.net.res_bus_3ph.vm_a_pu[list(self.buses)].notna().all())
        return False

    def _refuse_shunts_at_source(self) -> None:
        if found := labels("shunt", self.net.shunt[self.net.shunt.bus.map(self.at_source).astype(bool)]):
            raise InputError(
                f"{name_some(found)} is at the external grid's bus, where runpp_3ph puts it in the place of the "
                "grid's zero-sequence impedance. Take it out of service: the grid holds the voltage there."
            )


def _is_called(net: Any, names: dict[int, str], bus: int, name: str) -> bool:
    return name.lower() in (names[bus], str(net.bus.name[bus]).lower())
