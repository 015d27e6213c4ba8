"""A script's `InvControl`s as curves. Whatever would make an inverter act otherwise than its curves is refused."""

import re
from pathlib import Path

import numpy as np

from sigp.errors import InputError, naming
from sigp.formats.feeders.remarks import Remarks
from sigp.formats.opendss.script.engine import Part, parts, run_script
from sigp.formats.opendss.script.review import INVERTER_CONTROLS, USE_PHASES
from sigp.grid.circuit import Circuit
from sigp.grid.curves import NO_CONTROL, VOLT_VAR, VOLT_WATT, Curves, nominal_volts, on_ratings
from sigp.grid.devices import PVSystem
from sigp.grid.elements import is_ground
from sigp.grid.grid import Grid

_MODES = {"voltvar": (VOLT_VAR,), "voltwatt": (VOLT_WATT,), "vv_vw": (VOLT_VAR, VOLT_WATT)}
_WIDEST = (0.5, 1.5)  # per unit


def read_controls(path: Path, circuit: Grid) -> Curves:
    """The curves of the circuit's inverters. One that no control names is uncontrolled."""
    if not isinstance(circuit, Circuit):
        raise InputError(f"{path}: its inverter controls act on single phases and PV systems. {USE_PHASES}")
    points, nominal, remarks = on_ratings(NO_CONTROL, circuit.rating_kva), nominal_volts(circuit), Remarks(str(path))
    index = {f"pvsystem.{name}": i for i, name in enumerate(circuit.inverters)}
    taken: dict[tuple[int, tuple[int, int]], str] = {}
    of_headroom = []
    with run_script(path) as dss, naming(path):
        if not (controls := parts(dss, *INVERTER_CONTROLS)):
            raise InputError("it has no enabled InvControl, so no curves of its own.")
        for control in controls:
            curves = _curves_of(control)
            for system in _controlled(control):
                if (i := index.get(system.name)) is None:
                    raise InputError(f'"{control.name}" controls "{system.name}", which is not one of the inverters.')
                per_unit = _base_volts(control, system, circuit.pv_systems[i], nominal[i], remarks) / nominal[i]
                for curve in curves:
                    if (other := taken.setdefault((i, curve), control.name)) != control.name:
                        raise InputError(f'"{other}" and "{control.name}" both control "{system.name}".')
                    (first, count), (voltages, powers) = curve, _points(control, system, curve)
                    points[i, first : first + 2 * count] = np.r_[per_unit * voltages, powers]
                if VOLT_VAR in curves and control.text("refreactivepower") == "varaval":
                    of_headroom.append(i)
    idle = [it.name for i, it in enumerate(circuit.pv_systems) if (i, VOLT_VAR) not in taken and abs(it.kvar) > 1e-9]
    what = "PV systems with no volt-var curve, whose own reactive power is left out"
    remarks.add_warning(what, *idle, advice="Give them a curve.")
    remarks.tell()
    return Curves(points[None], of_headroom=tuple(of_headroom))


def _curves_of(control: Part) -> tuple[tuple[int, int], ...]:
    mode = control.text("combimode") or control.text("mode") if control.kind == "invcontrol" else ""
    if mode not in _MODES:
        raise InputError(f'"{control.name}" is no InvControl with Mode=VOLTVAR or VOLTWATT, or CombiMode=VV_VW.')
    causes = {
        "has hysteresis. Set Hysteresis_Offset=0": control.number("hysteresis_offset") != 0,
        "follows a moving mean. Set Voltage_CurveX_Ref=rated": control.text("voltage_curvex_ref") != "rated",
        "caps a share of the available power. Set another VoltWattYAxis": (
            VOLT_WATT in _MODES[mode] and control.text("voltwattyaxis") == "pavailablepu"
        ),
    }
    for cause, applies in causes.items():
        if applies:
            raise InputError(f'sigp cannot follow "{control.name}", which {cause}.')
    return _MODES[mode]


def _listed(part: Part, name: str) -> list[str]:
    return re.findall(r"[^\s,\[\]()\"']+", part.text(name))


def _controlled(control: Part) -> list[Part]:
    names = [it if "." in it else f"pvsystem.{it}" for it in _listed(control, "derlist")]
    listed = [Part(control.dss, it) for it in names] or parts(control.dss, "pvsystem", "storage")
    return [it for it in listed if it.active.Enabled()]


def _base_volts(control: Part, system: Part, inverter: PVSystem, nominal: float, remarks: Remarks) -> float:
    """The voltage across the inverter's ports that the control takes as 1."""
    monitored = _listed(control, "monbus")
    if max(len(monitored), len(inverter.ports)) > 1 and control.text("monvoltagecalc") != "avg":
        raise InputError(f'sigp reads the mean of an inverter\'s phases. Set MonVoltageCalc=AVG in "{control.name}".')
    if monitored:
        bases = {float(it) for it in _listed(control, "monbusesvbase")}
        ports = sorted(sorted(node for node in port if not is_ground(node)) for port in inverter.ports)
        if len(bases) != 1 or sorted(_monitored_nodes(control, it) for it in monitored) != ports:
            raise InputError(
                f'"{control.name}" must read the voltages across the phases of "{system.name}", on one base. '
                "MonBus counts a bus's nodes by their position, not by their number."
            )
        return bases.pop()
    if all(is_ground(port[1]) for port in inverter.ports):
        return inverter.rated_volts
    control.dss.Circuit.SetActiveBus(system.active.BusNames()[0])
    if len(inverter.ports) == 1 and nominal > 1.5e3 * control.dss.Bus.kVBase():
        raise InputError(
            f'"{control.name}" reads "{system.name}" to ground, though its kV is between phases. '
            "Give the control MonBus and MonBusesVbase."
        )
    what = "PV systems whose voltage sigp reads across their phases, where OpenDSS reads it to ground"
    remarks.add_warning(what, system.name, advice="With MonBus and MonBusesVbase, OpenDSS does the same.")
    return inverter.rated_volts


def _monitored_nodes(control: Part, entry: str) -> list[str]:
    bus, *positions = entry.split(".")
    nodes = [it for it in control.dss.Circuit.AllNodeNames() if it.startswith(f"{bus}.")]
    return sorted(nodes[int(it) - 1] if 0 < int(it) <= len(nodes) else "" for it in positions)


def _points(control: Part, system: Part, curve: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """A curve's voltages on the control's base, and its powers in kvar or kW."""
    kva, pmpp = system.number("kva"), system.number("pmpp")
    if curve == VOLT_WATT:
        base = {"pmpppu": pmpp, "pctpmpppu": pmpp * system.number("%pmpp") / 100, "kvaratingpu": kva}
        name, least, most = control.text("voltwatt_curve"), 0.0, base[control.text("voltwattyaxis")]
    elif control.text("refreactivepower") == "varaval":
        name, least, most = control.text("vvc_curve1"), -kva, kva
    elif system.flag("wattpriority") or system.flag("pfpriority"):
        raise InputError(f'sigp gives reactive power priority. Set WattPriority=no PFPriority=no in "{system.name}".')
    else:
        name, least, most = control.text("vvc_curve1"), -system.number("kvarmaxabs"), system.number("kvarmax")
    table = Part(control.dss, f"xycurve.{name}")
    x, y = (np.array(table.numbers(it) if name else []) for it in ("xarray", "yarray"))
    if len(x) < 2 or (np.diff(x) <= 0).any():
        raise InputError(f'"{control.name}" needs a curve of two or more points, in order of rising voltage.')
    voltages, powers = _corners(x, y, least, most)
    if len(voltages) > curve[1]:
        raise InputError(f'"{table.name}" has {len(voltages)} corners for "{system.name}", and sigp takes {curve[1]}.')
    spare = np.arange(1, curve[1] - len(voltages) + 1)
    return np.r_[voltages, voltages[-1] + 0.01 * spare], np.r_[powers, powers[-1] + 0 * spare]


def _corners(x: np.ndarray, y: np.ndarray, least: float, most: float) -> tuple[np.ndarray, np.ndarray]:
    """OpenDSS extends a curve's last segments, and takes -1 to 1 as `least` to `most`, each side by its own scale."""
    slopes, ends = np.diff(y) / np.diff(x), np.array([min(_WIDEST[0], x[0] - 0.01), max(_WIDEST[1], x[-1] + 0.01)])
    x, y = np.r_[ends[0], x[1:-1], ends[1]], np.insert(y[[0, -1]] + slopes[[0, -1]] * (ends - x[[0, -1]]), 1, y[1:-1])
    crossings = [x[k] + (it - y[k]) / slopes[k] for it in (-1, 0, 1) for k in np.flatnonzero(np.diff(y > it))]
    voltages = np.unique(np.round([*x, *crossings], 10))
    powers = np.interp(np.interp(voltages, x, y).round(8), (-1, 0, 1), (least, 0, most))
    bends = abs(np.diff(np.diff(powers) / np.diff(voltages), prepend=0, append=0)) > 1e-4 * (most - least)
    return (voltages[bends], powers[bends]) if bends.any() else (np.ones(1), powers[:1])
