"""A radial feeder in the user's units and under the user's bus names."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from sigp.errors import InputError, name_some, naming
from sigp.grid.capability import LIMIT_COLUMNS, OVERSIZING, Capability
from sigp.grid.columns import OF_INVERTER, OPTIONAL_COLUMNS, checked
from sigp.grid.grid import Drawing, Grid, Inverters, Loads, Voltages
from sigp.support.lazy import pd

_UNSET: Any = None  # a column that is not given holds its default of OPTIONAL_COLUMNS
_UNNET = "run `sigp convert`, and empty netted_kw in its table"


@dataclass(frozen=True, eq=False, repr=False)
class Feeder(Grid):
    """A balanced radial feeder: one entry a bus, the substation first, then the table's order.

    Build one with `sigp.read_feeder`. A line's figures are those of the line from the bus's parent.

    Attributes:
        bus: Names.
        parent: The name of the bus that feeds each bus; empty at the substation.
        kv: Nominal voltage, line to line; above 0.
        r_ohm: Series resistance per phase, referred to the bus's own `kv`; 0 or more.
        x_ohm: Series reactance, likewise; any sign.
        load_kw: Nominal load, three-phase total.
        load_kvar: Nominal reactive load.
        inverter_kva: Inverter rating; 0 where there is none.
        max_a: Limit on the series current, at the bus's own `kv`; infinite where there is none.
        shunt_kw: Power drawn by a fixed admittance at 1 pu.
        shunt_kvar: Reactive power drawn at 1 pu; a capacitor's is negative.
        ratio: A fixed tap at the parent's end of the line; 1.05 raises the voltage by 5 %.
        v_pu: The voltage held by the substation, in its entry.
        pv_kw: The inverter's output in the source model, used by a power flow without conditions.
        pv_kvar: Its reactive output, likewise.
        x: A drawing coordinate, or NaN.
        y: The other one.
        v_error_pu: How far the voltage of any phase was from this balanced model's, in the source.
        v_min_pu: The bus's own lower voltage limit; 0 where there is none.
        v_max_pu: Its upper one; infinite where there is none.
        v_limited: 0 where no voltage limit applies, as at a transformer's star point; else 1.
        p_max_kw: The inverter's largest power; infinite where only its rating limits it.
        q_min_kvar: Its least reactive power, likewise.
        q_max_kvar: Its largest.
        min_pf: Its least power factor, leading or lagging; 0 where there is none.
        fixed_kw: Generation that is not ours to set, the same at every instant.
        fixed_kvar: Its reactive power.
        max_from_a: Limit on the current into the line's terminal at the parent, at the parent's `kv`.
        max_to_a: Limit on the current out of its terminal at the bus.
        from_shunt_kw: The part of the parent's `shunt_kw` that lies inside that terminal, and so counts in its current.
        from_shunt_kvar: Likewise, as half of a cable's charging.
        to_shunt_kw: The part of the bus's `shunt_kw` that lies inside the other terminal.
        to_shunt_kvar: Likewise.
        source_r_ohm: In the substation's entry, the resistance behind which `v_pu` is held.
        source_x_ohm: The reactance.
        max_export_kw: In the substation's entry, the cap on export; infinite if there is none.
        v_min_overrules: 1 where `v_min_pu` holds in place of the OPF's limit; 0 where the tighter of the two does.
        v_max_overrules: Likewise for `v_max_pu`.
        max_export_overrules: Likewise for `max_export_kw`.
        netted_kw: Generation that the import has taken off `load_kw`. It only keeps that from being given again.
        extra_conditions: No column: see `with_conditions`.
    """

    has_phases = False

    bus: tuple[str, ...]
    parent: tuple[str, ...]
    kv: np.ndarray
    r_ohm: np.ndarray
    x_ohm: np.ndarray
    load_kw: np.ndarray
    load_kvar: np.ndarray
    inverter_kva: np.ndarray
    max_a: np.ndarray
    shunt_kw: np.ndarray
    shunt_kvar: np.ndarray
    ratio: np.ndarray
    v_pu: np.ndarray
    pv_kw: np.ndarray
    pv_kvar: np.ndarray
    x: np.ndarray
    y: np.ndarray
    v_error_pu: np.ndarray
    v_min_pu: np.ndarray = _UNSET
    v_max_pu: np.ndarray = _UNSET
    v_limited: np.ndarray = _UNSET
    p_max_kw: np.ndarray = _UNSET
    q_min_kvar: np.ndarray = _UNSET
    q_max_kvar: np.ndarray = _UNSET
    min_pf: np.ndarray = _UNSET
    fixed_kw: np.ndarray = _UNSET
    fixed_kvar: np.ndarray = _UNSET
    max_from_a: np.ndarray = _UNSET
    max_to_a: np.ndarray = _UNSET
    from_shunt_kw: np.ndarray = _UNSET
    from_shunt_kvar: np.ndarray = _UNSET
    to_shunt_kw: np.ndarray = _UNSET
    to_shunt_kvar: np.ndarray = _UNSET
    source_r_ohm: np.ndarray = _UNSET
    source_x_ohm: np.ndarray = _UNSET
    max_export_kw: np.ndarray = _UNSET
    v_min_overrules: np.ndarray = _UNSET
    v_max_overrules: np.ndarray = _UNSET
    max_export_overrules: np.ndarray = _UNSET
    netted_kw: np.ndarray = _UNSET
    extra_conditions: tuple[str, ...] = ()

    warned_of_imbalance = False  # no column: whether the reader has said that single phases differ from this model

    def __post_init__(self) -> None:
        for name, default in OPTIONAL_COLUMNS.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(len(self.bus), default))

    @classmethod
    def from_columns(cls, columns: Mapping[str, Any], source: str = "the feeder") -> Feeder:
        """Check the columns of a feeder table and freeze them. Errors name `source`."""
        with naming(source):
            return cls(**checked(columns, source))

    def to_frame(self) -> pd.DataFrame:
        """The feeder table, without the optional columns that hold nothing but their default."""
        frame = pd.DataFrame(self._columns())
        unused = [
            name
            for name, default in OPTIONAL_COLUMNS.items()
            if np.array_equal(frame[name], np.full(len(frame), default), equal_nan=True)
        ]
        frame[list(OPTIONAL_COLUMNS)] = frame[list(OPTIONAL_COLUMNS)].replace([np.inf, -np.inf], np.nan)
        frame.loc[1:, "v_pu"] = np.nan
        return frame.drop(columns=unused)

    def _columns(self) -> dict[str, Any]:
        return {it.name: getattr(self, it.name) for it in fields(self) if it.name != "extra_conditions"}

    def _with_extra(self, names: tuple[str, ...]) -> Feeder:
        for kind, _, bus in (it.partition(":") for it in names):
            if kind == "gen_kw" and (kw := self.netted_kw[self.index[bus]]):
                raise InputError(
                    f'"{kind}:{bus}" could count a generator twice: the load at "{bus}" is already net of {kw:g} kW '
                    "of generation. Take the series off that load_kw, or read the script with --phases. "
                    f"If your load_kw is the load alone, {_UNNET}."
                )
        extended = replace(self, extra_conditions=names)
        return extended.as_warned() if self.warned_of_imbalance else extended

    def as_warned(self) -> Feeder:
        """This feeder, about whose imbalance an OPF need not warn a second time."""
        warned = replace(self)
        object.__setattr__(warned, "warned_of_imbalance", True)
        return warned

    def with_inverters(
        self, kva: Mapping[str, float], limits: Mapping[str, Mapping[str, float]] | None = None
    ) -> Feeder:
        """This feeder with inverters of these ratings at these buses, and no others.

        Args:
            kva: Ratings by bus.
            limits: By bus, any of `p_max_kw`, `q_min_kvar`, `q_max_kvar` and `min_pf`. Each inverter also keeps the
                limits that its bus has, and the tighter holds.
        """
        if unknown := [bus for bus in kva if bus not in self.index]:
            raise InputError(f"An inverter is placed at an unknown bus: {name_some(unknown)}.")
        if twice := [it for it in kva if kva[it] and it not in self.inverters and self.netted_kw[self.index[it]] > 0]:
            raise InputError(
                f"An inverter at {name_some(twice, 4)} could count solar twice: the load there is already net of a "
                "generator. If that is the same solar, read the script with --generators-as-inverters. "
                f"If it is not, {_UNNET}."
            )
        rating = np.array([kva.get(bus, 0.0) for bus in self.bus], dtype=float)
        output = {name: np.where(rating > 0, getattr(self, name), np.nan) for name in OF_INVERTER}
        for bus, stated in (limits or {}).items():
            if not kva.get(bus):
                raise InputError(f'Limits are given for bus "{bus}", which gets no inverter.')
            for name, value in stated.items():
                if name not in LIMIT_COLUMNS:
                    raise InputError(f'An inverter\'s limits are {name_some(list(LIMIT_COLUMNS))}; not "{name}".')
                tighter = np.fmin if LIMIT_COLUMNS[name] == np.inf else np.fmax
                output[name][self.index[bus]] = tighter(output[name][self.index[bus]], value)
        feeder = Feeder.from_columns({**self.to_frame(), **output, "inverter_kva": rating}, "the inverters")
        return feeder.with_conditions(self.extra_conditions)

    @cached_property
    def index(self) -> dict[str, int]:
        """Each bus's position."""
        return {bus: n for n, bus in enumerate(self.bus)}

    @cached_property
    def demand(self) -> Loads:
        return Loads(self.bus[1:], self.load_kw[1:], self.load_kvar[1:])

    @cached_property
    def generation(self) -> Loads:
        return Loads(self.bus[1:], self.fixed_kw[1:], self.fixed_kvar[1:])

    @property
    def source_pu(self) -> float:
        return float(self.v_pu[0])

    @cached_property
    def supply(self) -> Inverters:
        at = np.flatnonzero(self.inverter_kva)
        names, kva = tuple(self.bus[n] for n in at), self.inverter_kva[at]
        capability = Capability.of(names, kva, *(getattr(self, name)[at] for name in LIMIT_COLUMNS))
        peak_kw = np.minimum(kva / OVERSIZING, self.p_max_kw[at])
        return Inverters(names, capability, peak_kw, np.concatenate([self.pv_kw[at], self.pv_kvar[at]]))

    @cached_property
    def voltages(self) -> Voltages:
        buses, overrules = np.arange(len(self.bus)), np.array([self.v_min_overrules, self.v_max_overrules]) > 0
        return Voltages(self.bus, buses, (buses > 0) & (self.v_limited > 0), self.v_min_pu, self.v_max_pu, overrules)

    @property
    def terminals(self) -> tuple[tuple[int, ...], ...]:
        return tuple((self.index[bus],) for bus in self.inverters)

    @property
    def branches(self) -> tuple[str, ...]:
        return self.bus

    @property
    def export_limit_kw(self) -> float:
        return float(self.max_export_kw[0])

    @property
    def overrules_export(self) -> bool:
        return bool(self.max_export_overrules[0])

    @cached_property
    def rated_a(self) -> np.ndarray:
        own = np.minimum(self.max_a, self.max_to_a)
        return np.where(np.isfinite(own), own, self.max_from_a)

    def name_branch(self, branch: int) -> str:
        return f'the line into "{self.bus[branch]}"'

    def at_terminal(self, import_kva: np.ndarray, source_pu: np.ndarray | None = None) -> np.ndarray:
        """A feeder's import includes what the source's own impedance takes."""
        ohm = complex(self.source_r_ohm[0], self.source_x_ohm[0])
        kv = self.kv[0] * (self.source_pu if source_pu is None else source_pu)
        return import_kva - ohm / 1e3 * (abs(import_kva) / kv) ** 2

    @cached_property
    def drawing(self) -> Drawing:
        parent = np.array([0, *(self.index[name] for name in self.parent[1:])])
        distance, above = np.hypot(self.r_ohm, self.x_ohm) / self.kv**2, parent
        while above.any():  # each round doubles the length of the paths that are summed
            distance, above = distance + distance[above], above[above]
        return Drawing(self.bus, parent, distance, self.x, self.y)

    def without_inverters(self, names: Collection[str]) -> Feeder:
        kept = zip(self.inverters, self.rating_kva, strict=True)
        return self.with_inverters({bus: kva for bus, kva in kept if bus not in names})

    def describe(self) -> dict[str, Any]:
        return {name: it.tolist() if isinstance(it, np.ndarray) else it for name, it in self._columns().items()}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Feeder) or self.extra_conditions != other.extra_conditions:
            return False
        return self.to_frame().equals(other.to_frame())

    def __hash__(self) -> int:
        return hash((self.bus, self.parent))

    def __repr__(self) -> str:
        return f"Feeder({len(self.bus)} buses, {len(self.inverters)} inverters, substation {self.bus[0]!r})"
