"""OpenDSS circuits, through OpenDSS's own engine, as a balanced equivalent.

The engine solves the circuit, and the controls are frozen. Solved again at half load, the middle of a day's range,
it gives the patterns along which `reduction` makes each element a balanced branch. With the powers that the
engine's devices drew, the equivalent must then import what the engine did.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sigp.errors import InputError, name_some, note, warn
from sigp.formats.circuits.inverters import BESIDE, COUNTS_TWICE
from sigp.formats.feeders.generators import Generator
from sigp.formats.feeders.graph import Bus, Graph, search
from sigp.formats.feeders.radial import to_feeder
from sigp.formats.opendss.balanced.reduction import Patterns, add_elements, add_sources, join_phases
from sigp.formats.opendss.script import devices, laws
from sigp.formats.opendss.script.engine import Engine, Part, parts, restart, run_script, solve_script, volts_by_node
from sigp.formats.opendss.script.generators import producing
from sigp.formats.opendss.script.ratings import Ratings, is_closed_switch, voltage_limits
from sigp.formats.opendss.script.review import MULTIPHASE, USE_PHASES, review_and_solve
from sigp.grid.devices import Device
from sigp.grid.elements import bus_of, is_ground
from sigp.grid.feeder import Feeder
from sigp.grid.results import PowerFlow

Volts = Mapping[str, complex]

_LIVE = 0.3  # per unit; below it a conductor is a neutral, or dead
_BALANCED = 1e-4  # per unit between a bus's phases
_USUAL_PU = (0.9501, 1.0499)  # just inside the usual limits, over a device's rated voltage
_EXACT, _CLOSE = 1e-3, 0.02  # of all devices' power: how far the import may be from the engine's, balanced or not
_FIXED = ("generator", "storage", "isource", "indmach012", "windgen")
_HOLDS_VOLTAGE = 3  # a generator's model


def read_equivalent(
    path: Path,
    substation: str | None,
    power_flow: Callable[[Feeder], PowerFlow],
    *,
    generators_as_inverters: bool = False,
    with_inverters: bool = False,
) -> Feeder:
    """The equivalent, with each bus's distance from the three-phase solution as `v_error_pu`.

    `with_inverters` says that the user's own will be added, which may stand for the script's generators.
    """
    graph = Graph(str(path))
    with run_script(path) as dss:
        if one_phase := dss.Settings.CktModel() != MULTIPHASE:
            note(f"{path}: a positive-sequence model (CktModel=Positive); all powers are those of its one phase.")
            dss.Settings.CktModel(MULTIPHASE)  # or the engine would report three times its devices' powers
        review_and_solve(dss, path, graph.remarks, generators_as_inverters=generators_as_inverters, balanced=True)
        if with_inverters:
            graph.remarks.add_warning(BESIDE, *(it.name for it in producing(dss)), advice=COUNTS_TWICE)
        volts = volts_by_node(dss)
        home = _add_buses(graph, dss, volts)
        drawn = {it.name: it.drawn_kva() for it in parts(dss, "vsource", "load")}
        imported = {it.name: (_home(it, home), -drawn[it.name]) for it in parts(dss, "vsource")}
        on_few_phases, following = _add_generation(graph, dss, home, volts)
        frozen = {name: bus.load for name, bus in graph.buses.items()}
        restart(dss)
        loads, solved_loads = _add_loads(graph, dss, home, drawn)
        following += [f"load.{it.name}" for it in loads if _follows_voltage(it, volts)]
        _add_voltage_limits(graph, dss, home, loads)
        phases = _magnitudes(graph, home, volts, loads)
        dss.Text.Command(f"set controlmode=off loadmult={dss.Solution.LoadMult() / 2}")
        solve_script(dss, path)
        patterns = _patterns(graph, home, volts_by_node(dss))
        add_sources(graph, dss, patterns)
        add_elements(graph, dss, patterns, Ratings(graph.remarks))
    feeder = to_feeder(graph, substation)
    spread = max(float(np.ptp(phases[bus])) for bus in feeder.bus if bus in phases)
    lopsided = [name for name, bus in on_few_phases.items() if bus in feeder.index and not one_phase]
    is_balanced = spread <= _BALANCED and not lopsided
    flow = power_flow(feeder)
    if not flow.converged:
        raise InputError(f"{path}: the balanced equivalent has no power flow at the circuit's own loads.")
    as_solved = np.array([0, *(solved_loads[bus] + frozen.get(bus, 0) for bus in feeder.bus[1:])])
    checked = power_flow(replace(feeder, load_kw=as_solved.real, load_kvar=as_solved.imag))
    theirs = sum(power for bus, power in imported.values() if bus == feeder.bus[0])
    _check_import(path, feeder, checked, theirs, is_balanced=is_balanced)
    overloaded = [feeder.bus[n] for n in np.flatnonzero(flow.loading_percent > 100)]
    graph.record("buses whose line is over its stated rating at the script's own loads", *overloaded)
    _remark_on_following(graph, following, is_balanced=is_balanced)
    graph.remarks.tell()
    errors = _compare_voltages(path, feeder, flow, phases)
    feeder = Feeder.from_columns({**feeder.to_frame(), "v_error_pu": errors}, str(path))
    if is_balanced:
        return feeder
    _warn_of_phases(path, lopsided, errors.max())
    return feeder.as_warned()


def _check_import(path: Path, feeder: Feeder, flow: PowerFlow, theirs: complex, *, is_balanced: bool) -> None:
    """The engine gives the power at the source's terminal, and the feeder that behind its impedance."""
    behind = complex(flow.flow_kw[0], flow.flow_kvar[0])
    ohms, kv = complex(feeder.source_r_ohm[0], feeder.source_x_ohm[0]), feeder.v_pu[0] * feeder.kv[0]
    ours = behind - ohms * abs(behind / kv) ** 2 / 1e3
    powers = (feeder.load_kw, feeder.load_kvar), (feeder.pv_kw, feeder.pv_kvar), (feeder.fixed_kw, feeder.fixed_kvar)
    size = max(sum(np.hypot(*it).sum() for it in powers), abs(theirs), 10.0)
    found = (
        f"{path}: with the powers that OpenDSS's devices draw, the balanced equivalent takes {ours.real:.3f} kW and "
        f'{ours.imag:.3f} kvar at "{feeder.bus[0]}", and OpenDSS {theirs.real:.3f} kW and {theirs.imag:.3f} kvar.'
    )
    if is_balanced and not abs(ours - theirs) <= _EXACT * size:
        raise InputError(f"{found} {USE_PHASES}")
    if not is_balanced:
        (note if abs(ours - theirs) <= _CLOSE * size else warn)(found)
    if (lost := behind.real - ours.real) > 1e-4 * size:
        note(f"{path}: the import is measured behind the source's impedance, which loses {lost:.1f} kW at these loads.")


def _compare_voltages(path: Path, feeder: Feeder, flow: PowerFlow, phases: Mapping[str, np.ndarray]) -> np.ndarray:
    """Each bus's distance from the farthest of the engine's phases."""
    apart = [phases.get(bus, np.array([ours])) - ours for bus, ours in zip(feeder.bus, flow.v_pu, strict=True)]
    from_mean, from_phase = max(abs(it.mean()) for it in apart), np.array([abs(it).max() for it in apart])
    note(
        f"{path}: the balanced equivalent's voltages are within {from_mean:.4f} pu of the mean of OpenDSS's phases, "
        f'and within {from_phase.max():.4f} pu of each phase (at bus "{feeder.bus[from_phase.argmax()]}").'
    )
    return from_phase


def _remark_on_following(graph: Graph, names: Sequence[str], *, is_balanced: bool) -> None:
    """An unbalanced script gets a warning with the same advice anyway."""
    what = "devices whose power depends on the voltage in OpenDSS, taken as constant power"
    if is_balanced:
        advice = f"OpenDSS may find a limit broken that sigp finds met. {USE_PHASES}"
        graph.remarks.add_warning(what, *names, advice=advice)
    else:
        graph.record(what, *names)


def _warn_of_phases(path: Path, lopsided: Sequence[str], error_pu: float) -> None:
    cause = (
        f"{name_some(lopsided, 4)} is not on all three phases, but the balanced equivalent spreads its power over them"
        if lopsided
        else "the circuit is unbalanced"
    )
    warn(
        f"{path}: {cause}. Single phases lie up to {error_pu:.4f} pu from the equivalent at the script's own loads, "
        f"and may break a limit that sigp finds met. {USE_PHASES}"
    )


def _home(part: Part, home: Mapping[str, str]) -> str | None:
    return home.get(bus_of(part.terminals()[0][0]))


def _magnitudes(
    graph: Graph, home: Mapping[str, str], volts: Volts, loads: Sequence[Device] = ()
) -> dict[str, np.ndarray]:
    """By bus, in per unit: the live conductors' voltages to ground, or to the neutral that a load returns to."""

    def per_unit(node: str, reference: str = "") -> float:
        return abs(volts[node] - volts.get(reference, 0)) * np.sqrt(3) / (1e3 * graph.buses[home[bus_of(node)]].kv)

    neutrals = {
        bus_of(end): end for it in loads for _, end in it.ports if not is_ground(end) and per_unit(end) <= _LIVE
    }
    found = defaultdict(list)
    for node in volts:
        if (bus := bus_of(node)) in home and per_unit(node) > _LIVE:
            found[home[bus]].append(per_unit(node, neutrals.get(bus, "")))
    return {bus: np.array(it) for bus, it in found.items()}


def _patterns(graph: Graph, home: Mapping[str, str], volts: Volts) -> Patterns:
    mean_pu = {bus: it.mean() for bus, it in _magnitudes(graph, home, volts).items()}
    return Patterns({it: volts[it] / mean_pu[home[bus_of(it)]] for it in volts if bus_of(it) in home}, home)


def _add_buses(graph: Graph, dss: Engine, volts: Volts) -> dict[str, str]:
    """Returns the feeder's bus for each live one of the script's."""
    phases: dict[str, set[str]] = {}
    for name in dss.Circuit.AllBusNames():
        dss.Circuit.SetActiveBus(name)
        base, sizes = 1e3 * dss.Bus.kVBase(), {str(it): abs(volts[f"{name}.{it}"]) for it in dss.Bus.Nodes()}
        if (highest := max(sizes.values(), default=0.0)) <= 1:
            graph.record("dead buses, left out", name)
            continue
        if not 0.5 * base < highest < 1.5 * base:
            raise InputError(
                f'{graph.name}: bus "{name}" has no fitting base voltage. '
                "End the script with `Set VoltageBases=[...]` and `CalcVoltageBases`."
            )
        x, y = (dss.Bus.X(), dss.Bus.Y()) if dss.Bus.Coorddefined() else (np.nan, np.nan)
        graph.buses[name] = Bus(round(np.sqrt(3) * base / 1e3, 9), x=x, y=y)
        phases[name] = {number for number, size in sizes.items() if size > _LIVE * base}
    home = join_phases(dss, phases, {name: bus.kv for name, bus in graph.buses.items()})
    for name in (it for it in home if home[it] != it):
        del graph.buses[name]
        graph.record("buses on separate phases of one route, merged", f"{name} into {home[name]}")
    return home


def _connected(graph: Graph, dss: Engine, home: Mapping[str, str], *kinds: str) -> list[tuple[Part, str]]:
    """The devices of these kinds that have a voltage, each with its bus."""
    found = []
    for part in parts(dss, *kinds):
        if (bus := _home(part, home)) is None:
            graph.record("elements at dead buses, left out", part.name)
        elif all(part.open_phases()):
            graph.record("opened devices, left out", part.name)
        else:
            found.append((part, bus))
    return found


def _add_generation(
    graph: Graph, dss: Engine, home: Mapping[str, str], volts: Volts
) -> tuple[dict[str, str], list[str]]:
    """Returns the PV systems that are not on all three phases, each with its bus; and those that follow the voltage."""
    lopsided, following = {}, []
    for part, bus in _connected(graph, dss, home, "pvsystem", *_FIXED):
        given = -part.drawn_kva()
        if part.kind in _FIXED:
            graph.buses[bus].load -= given
            if part.kind == "generator":
                graph.buses[bus].netted_kw += round(given.real, 3)
            graph.record("generators and batteries, held at their solved power as part of the load", part.name)
            if part.kind == "generator" and part.number("model") == _HOLDS_VOLTAGE:
                what = "generators that hold their voltage in OpenDSS (model=3), and will act against the setpoints"
                graph.remarks.add_warning(what, part.name, advice="Give them model=1 and their kvar.")
            continue
        it = devices.read_pv_system(part)
        power, limits = complex(max(given.real, 0.0), given.imag), (it.p_max_kw, it.q_min_kvar, it.q_max_kvar)
        if graph.buses[bus].generators:
            graph.record("PV systems merged with another at their bus; --phases gives each its setpoints", part.name)
        graph.buses[bus].generators.append(Generator(part.name, it.kva, power, *limits, it.min_pf))
        if _follows_voltage(it, volts):
            following.append(part.name)
        if len(it.ports) < 3 or any(part.open_phases()):
            lopsided[part.name] = bus
    return lopsided, following


def _add_loads(
    graph: Graph, dss: Engine, home: Mapping[str, str], drawn: Mapping[str, complex]
) -> tuple[list[Device], dict[str, complex]]:
    """Returns the loads, and by bus what they drew in the engine."""
    loads, solved = [], defaultdict[str, complex](complex)
    at_sources = {_home(it, home) for it in parts(dss, "vsource")}
    for part, bus in _connected(graph, dss, home, "load"):
        solved[bus] += drawn[part.name]
        if any(part.open_phases()) or bus in at_sources:
            graph.buses[bus].load += drawn[part.name]
            graph.record("loads at the source or with some conductors open, taken at their solved power", part.name)
            continue
        loads.append(load := devices.read_load(part, graph.remarks))
        graph.buses[bus].load += complex(load.kw, load.kvar)
    return loads, solved


def _follows_voltage(device: Device, volts: Volts) -> bool:
    tried = *_USUAL_PU, *devices.across(device, volts)
    return any(laws.factors(device.law, m) != (1, 1) for m in tried)


def _add_voltage_limits(graph: Graph, dss: Engine, home: Mapping[str, str], loads: Sequence[Device]) -> None:
    """What the script states; and none at the buses that closed switches make the source itself."""
    kv = {name: graph.buses[bus].kv for name, bus in home.items()}
    ends = ((part, [bus_of(it[0]) for it in part.terminals()]) for part in parts(dss, "line"))
    switches = [(home[a], home[b]) for it, (a, b) in ends if a in home and b in home and is_closed_switch(it, kv[a])]
    at_source = search([bus for it in parts(dss, "vsource") if (bus := _home(it, home))], switches)
    for bus in (bus for bus, step in at_source.items() if step.depth):
        graph.buses[bus].limited = False
        graph.record("buses with no voltage limit, being the source itself", bus)
    for name, (low, high) in voltage_limits(dss, kv, loads).items():
        if home[name] not in at_source:
            limited = graph.buses[home[name]]
            limited.v_min_pu, limited.v_max_pu = max(limited.v_min_pu, low), high
