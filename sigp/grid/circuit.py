"""An unbalanced circuit: every conductor, in the user's units and under the user's names."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from math import inf, nan
from typing import Any

import numpy as np

from sigp.errors import InputError, name_some
from sigp.grid.capability import LIMIT_COLUMNS, Capability
from sigp.grid.controls import CapacitorControl, Control, Regulator, is_sound
from sigp.grid.devices import Curve, Device, Piece, PVSystem
from sigp.grid.elements import Bus, Element, Outlet, Setting, bus_of, is_ground
from sigp.grid.grid import GENERATION, Drawing, Grid, Inverters, Loads, Voltages

MAX_NODES = 150_000
_BAND = ("v_min_pu", "v_max_pu")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Circuit(Grid):
    """An unbalanced feeder. Build one with `sigp.read_feeder(source, phases=True)`; it goes wherever a feeder goes.

    `theta_names`, `setpoint_names`, `voltage_names`, `inverters` and `rating_kva` are as on a `Feeder`.

    Attributes:
        buses: The source's bus first.
        nodes: Every conductor of every bus but ground, such as "34.1".
        outlets: The voltages that limits apply to.
        source: The substation.
        elements: Lines, transformers, capacitors and reactors.
        loads: The devices whose power conditions give.
        generators: Those whose power is not ours to set.
        pv_systems: The inverters.
        max_export_kw: The most that may flow back into the source.
        max_export_overrules: Whether that holds in place of the OPF's cap, and not beside it.
        controls: The regulators and capacitor controls, which act where they are asked to be live.
        controls_off: Whether the source has them all switched off.
        unmodelled: What the source says of its controls and `controls` do not follow, each as "name: what".
        extra_conditions: See `with_conditions`.
        script: The path of the OpenDSS script that it was read from, if any. Files do not keep it.
    """

    has_phases = True

    buses: tuple[Bus, ...]
    nodes: tuple[str, ...]
    outlets: tuple[Outlet, ...]
    source: Element
    elements: tuple[Element, ...]
    loads: tuple[Device, ...] = ()
    generators: tuple[Device, ...] = ()
    pv_systems: tuple[PVSystem, ...] = ()
    max_export_kw: float = inf
    max_export_overrules: bool = False
    controls: tuple[Control, ...] = ()
    controls_off: bool = False
    unmodelled: tuple[str, ...] = ()
    extra_conditions: tuple[str, ...] = ()
    script: str = ""

    def __post_init__(self) -> None:
        _check_names(self)
        _check_numbers(self)
        _check_controls(self)

    @cached_property
    def bus(self) -> tuple[str, ...]:  # type: ignore[override]
        """The buses' names."""
        return tuple(bus.name for bus in self.buses)

    @cached_property
    def index(self) -> dict[str, int]:
        """Each bus's position."""
        return {bus: n for n, bus in enumerate(self.bus)}

    @cached_property
    def demand(self) -> Loads:
        return Loads(tuple(it.name for it in self.loads), _column(self.loads, "kw"), _column(self.loads, "kvar"))

    @cached_property
    def generation(self) -> Loads:
        """Each is named without its kind, as a load is, unless another has that name too."""
        short = [it.name.split(".", 1)[-1] for it in self.generators]
        count = Counter(short)
        names = tuple(name if count[name] == 1 else it.name for name, it in zip(short, self.generators, strict=True))
        return Loads(names, _column(self.generators, "kw"), _column(self.generators, "kvar"))

    @cached_property
    def source_pu(self) -> float:
        """The mean of its phases'."""
        volts = abs(np.asarray(self.source.emf))
        return round(float(volts.sum() / max(np.count_nonzero(volts), 1) * np.sqrt(3) / (1e3 * self.buses[0].kv)), 10)

    @cached_property
    def supply(self) -> Inverters:
        systems = self.pv_systems
        names = tuple(it.name for it in systems)
        capability = Capability.of(names, *(_column(systems, name) for name in ("kva", *LIMIT_COLUMNS)))
        own = np.concatenate([_column(systems, "kw"), _column(systems, "kvar")])
        return Inverters(names, capability, _column(systems, "peak_kw"), own)

    @cached_property
    def gauges(self) -> tuple[Outlet, ...]:
        """What `voltages` measures: every node to ground, then the outlets that are not to ground."""
        base_volts = {bus.name: 1e3 * bus.kv / np.sqrt(3) for bus in self.buses}
        grounded = (Outlet(node, f"{bus_of(node)}.0", base_volts[bus_of(node)]) for node in self.nodes)
        return tuple({it.name: it for it in (*grounded, *self.outlets)}.values())

    @cached_property
    def voltages(self) -> Voltages:
        names, outlets = tuple(it.name for it in self.gauges), {it.name for it in self.outlets}
        bus = np.array([self.index[bus_of(it.node)] for it in self.gauges])
        own, of_buses = (np.array([_column(it, name) for name in _BAND]) for it in (self.gauges, self.buses))
        low, high = np.where(np.isnan(own), of_buses[:, bus], own)
        return Voltages(names, bus, np.array([name in outlets for name in names]), low, high, ~np.isnan(own))

    @cached_property
    def terminals(self) -> tuple[tuple[int, ...], ...]:
        """The outlets at its nodes, where it has any."""
        at_node = {it.node: n for n, it in enumerate(self.gauges)}
        seen = [[at_node[node] for port in it.ports for node in port if node in at_node] for it in self.pv_systems]
        return tuple(tuple([n for n in it if self.voltages.limited[n]] or it[:1]) for it in seen)

    @cached_property
    def branches(self) -> tuple[str, ...]:
        return tuple(it.name for it in (self.source, *self.elements))

    @property
    def export_limit_kw(self) -> float:
        return self.max_export_kw

    @property
    def overrules_export(self) -> bool:
        return bool(self.max_export_overrules)

    @cached_property
    def rated_a(self) -> np.ndarray:
        def rating(limits: np.ndarray | None) -> float:
            return np.inf if limits is None else next((it for it in limits if it < np.inf), np.inf)

        return np.array([np.inf, *(rating(it.max_a) for it in self.elements)])

    def name_branch(self, branch: int) -> str:
        return f'"{self.branches[branch]}"'

    @cached_property
    def settings(self) -> dict[str, float]:
        given = [it.setting for it in self.elements if it.setting is not None]
        return {it.name: it.value for it in sorted(given, key=lambda it: not it.name.startswith("tap"))}

    @cached_property
    def positions(self) -> dict[str, np.ndarray]:
        """Of regulators, on-load tap changers and capacitors."""
        found: dict[str, Any] = {name: (0.0, 1.0) for name in self.settings if name.startswith("on:")}
        found |= {it.setting.name: it.setting.positions for it in self.elements if it.setting and it.setting.positions}
        found |= {it.setting: it.positions for it in self.controls}
        return {name: np.array(found[name]) for name in self.settings if name in found}

    @property
    def source_phases(self) -> tuple[str, ...]:
        return tuple(it for it in "123" if any(node.endswith(f".{it}") for node in self.source.nodes))

    @property
    def line_distance(self) -> np.ndarray:
        """In ohms, and without the transformers: in per unit, one small transformer dwarfs the feeder."""
        drawing, kv = self.drawing, np.array([bus.kv for bus in self.buses])
        length = (drawing.distance - drawing.distance[drawing.parent]) * kv**2 * np.isclose(kv, kv[drawing.parent])
        distance = 0 * drawing.distance
        for n in np.argsort(drawing.distance, kind="stable"):
            distance[n] = distance[drawing.parent[n]] + length[n]
        return distance

    def spelled(self, name: str) -> str:
        return self._with_kind.get(name.lower(), name.lower())

    @cached_property
    def _with_kind(self) -> dict[str, str]:
        """From "gen_kw:storage.b1" to "gen_kw:b1"."""
        pairs = list(zip(self.generators, self.generation.names, strict=True))
        return {f"{kind}:{it.name}": f"{kind}:{name}" for kind in GENERATION for it, name in pairs}

    @cached_property
    def drawing(self) -> Drawing:
        near: dict[int, list[tuple[int, float]]] = defaultdict(list)
        for element in self.elements:
            first, *others = [self.index[bus] for bus in element.buses] or [0]
            siemens = abs(element.own_admittance[0, 0])
            for other in others if siemens > 1e-9 else ():
                length = 1 / (siemens * self.buses[first].kv ** 2)
                near[first].append((other, length))
                near[other].append((first, length))
        parent, distance, reached = np.arange(len(self.buses)), np.full(len(self.buses), nan), [0]
        distance[0] = 0.0
        for n in reached:
            for other, length in near[n]:
                if np.isnan(distance[other]):
                    parent[other], distance[other] = n, distance[n] + length
                    reached.append(other)
        return Drawing(self.bus, parent, distance, _column(self.buses, "x"), _column(self.buses, "y"))

    def without_inverters(self, names: Collection[str]) -> Circuit:
        return replace(self, pv_systems=tuple(it for it in self.pv_systems if it.name not in names))

    def without_controls(self) -> Circuit:
        elements = (
            replace(it, setting=it.setting._replace(positions=())) if it.setting else it for it in self.elements
        )
        return replace(self, elements=tuple(elements), controls=(), controls_off=False, unmodelled=())

    def describe(self) -> dict[str, Any]:
        """Everything, in JSON's types. A field at its default is left out, and an infinite number is None."""
        return self._description

    @cached_property
    def _description(self) -> dict[str, Any]:
        return {name: it for name, it in _plain(self).items() if name not in ("extra_conditions", "script")}

    @classmethod
    def from_description(cls, plain: dict[str, Any], source: str) -> Circuit:
        """The inverse of `describe`. Errors name `source`."""
        readers: dict[str, Any] = {
            "buses": lambda it: Bus(**it),
            "nodes": str,
            "outlets": _outlet,
            "elements": _element,
            "loads": lambda it: Device(**_device(it)),
            "generators": lambda it: Device(**_device(it)),
            "pv_systems": lambda it: PVSystem(**_device(it)),
            "controls": _control,
            "unmodelled": str,
        }
        try:
            parts: Any = {name: tuple(map(readers[name], it)) if name in readers else it for name, it in plain.items()}
            return cls(**{**parts, "source": _element(plain["source"])})
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
            raise InputError(f"{source}: the circuit is damaged ({type(error).__name__}: {error}).") from error

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Circuit) or self.extra_conditions != other.extra_conditions:
            return False
        return self is other or self.describe() == other.describe()

    def __hash__(self) -> int:
        return hash(self.nodes)

    def __repr__(self) -> str:
        counts = f"{len(self.buses)} buses, {len(self.nodes)} nodes, {len(self.pv_systems)} inverters"
        return f"Circuit({counts}, substation {self.bus[0]!r})"


def _column(things: Iterable[object], name: str) -> np.ndarray:
    return np.array([getattr(thing, name) for thing in things], dtype=float)


def _check_names(circuit: Circuit) -> None:
    if not 1 <= len(circuit.nodes) <= MAX_NODES:
        raise InputError(f"a circuit has 1 to {MAX_NODES:,} nodes, and this one has {len(circuit.nodes):,}.")
    named = {"bus": circuit.bus, "node": circuit.nodes, "load": circuit.demand.names, "inverter": circuit.inverters}
    for kind, names in named.items():
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"more than one {kind} is named {name_some(repeated)}.")
    if homeless := [node for node in circuit.nodes if bus_of(node) not in circuit.index or is_ground(node)]:
        raise InputError(f"the node {name_some(homeless)} is not a conductor of a known bus.")
    known, devices = set(circuit.nodes), (*circuit.loads, *circuit.generators, *circuit.pv_systems)
    uses = [(it.name, it.nodes) for it in (circuit.source, *circuit.elements)]
    uses += [(it.name, port) for it in devices for port in it.ports]
    for name, nodes in (*uses, *((it.name, it[:2]) for it in circuit.outlets)):
        if unknown := [node for node in nodes if node not in known and not is_ground(node)]:
            raise InputError(f'"{name}" is at the unknown node {name_some(unknown)}.')


def _check_numbers(circuit: Circuit) -> None:
    for bus in circuit.buses:
        if not (0 < bus.kv < inf and 0 <= bus.v_min_pu < bus.v_max_pu):
            raise InputError(f'bus "{bus.name}" needs a kv above 0, and v_min_pu under v_max_pu.')
    if circuit.source.emf is None or circuit.source.emf.shape != (len(circuit.source.nodes),):
        raise InputError(f'the source "{circuit.source.name}" needs a voltage for each conductor.')
    for element in (circuit.source, *circuit.elements):
        size, matrix, max_a = len(element.nodes), element.own_admittance, element.max_a
        if matrix.shape != (size, size) or not np.isfinite(matrix).all():
            raise InputError(f'"{element.name}" needs a finite admittance matrix with {size} rows and columns.')
        if max_a is not None and (max_a.shape != (size,) or not (max_a > 0).all()):
            raise InputError(f'"{element.name}" needs a current limit above 0 for each of its {size} conductors.')
    for device in (*circuit.loads, *circuit.generators, *circuit.pv_systems):
        ends = [piece.up_to_pu for piece in device.law]
        if not (device.ports and 0 < device.rated_volts < inf and np.isfinite([device.kw, device.kvar]).all()):
            raise InputError(f'"{device.name}" needs a connection, a rated voltage above 0, and a finite power.')
        if ends != sorted(ends) or ends[-1:] != [inf]:
            raise InputError(f'"{device.name}": the pieces of its voltage law must rise, and the last have no end.')


def _check_controls(circuit: Circuit) -> None:
    if not circuit.controls:
        return
    known, sizes = set(circuit.nodes), {it.name: len(it.nodes) for it in (circuit.source, *circuit.elements)}
    for it in circuit.controls:
        ports = (*it.ports, *(it.limit_ports if isinstance(it, Regulator) else ()))
        at_nodes = all(node in known or is_ground(node) for port in ports for node in port)
        at_conductors = all(0 <= n < sizes.get(it.element, 0) for n in it.conductors)
        if not (it.setting in circuit.settings and at_nodes and at_conductors):
            raise InputError(f'the control "{it.name}" reads or moves something that the circuit does not have.')
        if not is_sound(it):
            raise InputError(f'the control "{it.name}" needs rising positions, ratios above 0, and something to read.')


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if np.iscomplexobj(value):
            return {"real": value.real.tolist(), "imaginary": value.imag.tolist()}
        return _plain(value.tolist())
    if is_dataclass(value):
        return _without_defaults(value, {field.name: field.default for field in fields(value)})
    if hasattr(value, "_fields"):
        return _without_defaults(value, {name: value._field_defaults.get(name) for name in value._fields})
    if isinstance(value, dict):
        return {str(key): _plain(it) for key, it in value.items()}
    if isinstance(value, tuple | list):
        return [_plain(it) for it in value]
    return value if isinstance(value, str) else float(value) if np.isfinite(value) else None


def _without_defaults(record: Any, defaults: dict[str, Any]) -> dict[str, Any]:
    values = {name: getattr(record, name) for name in defaults}
    return {
        name: _plain(it)
        for name, it in values.items()
        if isinstance(it, np.ndarray) or not (it == defaults[name] or (isinstance(it, float) and np.isnan(it)))
    }


def _array(plain: Any) -> np.ndarray:
    if isinstance(plain, dict):
        return np.array(plain["real"], dtype=float) + 1j * np.array(plain["imaginary"], dtype=float)
    return np.nan_to_num(np.array(plain, dtype=float), nan=inf)


def _outlet(plain: dict[str, Any]) -> Outlet:
    parts: dict[str, Any] = {name: inf if it is None else it for name, it in plain.items()}
    return Outlet(**parts)


def _element(plain: dict[str, Any]) -> Element:
    parts: dict[str, Any] = {name: _array(plain[name]) for name in ("admittance", "max_a", "emf") if name in plain}
    if setting := plain.get("setting"):
        terms = {int(power): _array(term) for power, term in setting["terms"].items()}
        positions = tuple(map(float, setting.get("positions", ())))
        parts["setting"] = Setting(setting["name"], float(setting["value"]), terms, positions)
    return Element(**{**plain, **parts, "terminals": tuple(map(tuple, plain["terminals"]))})


def _control(plain: dict[str, Any]) -> Control:
    parts: dict[str, Any] = {"positions": _array(plain["positions"])}
    parts |= {name: tuple((a, b) for a, b in plain[name]) for name in ("ports", "limit_ports") if name in plain}
    parts["conductors"] = tuple(map(int, plain.get("conductors", ())))
    return (Regulator if plain["setting"].startswith("tap:") else CapacitorControl)(**{**plain, **parts})


def _device(plain: dict[str, Any]) -> dict[str, Any]:
    parts: dict[str, Any] = {"ports": tuple((start, end) for start, end in plain["ports"])}
    if "law" in plain:
        parts["law"] = tuple(
            Piece(inf if it["up_to_pu"] is None else it["up_to_pu"], Curve(**it["active"]), Curve(**it["reactive"]))
            for it in plain["law"]
        )
    return {**plain, **parts}
