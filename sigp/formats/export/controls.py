"""Curves as OpenDSS commands that follow a circuit's own script: an `InvControl` on each inverter."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sigp.errors import InputError, name_some, warn
from sigp.formats.export.folder import signature
from sigp.formats.feeders.remarks import Remarks
from sigp.formats.opendss.running.inverters import scripts_own
from sigp.formats.opendss.script.devices import read_pv_system
from sigp.formats.opendss.script.engine import (
    CONTROLS_OFF,
    Engine,
    Part,
    converge,
    frozen_controls,
    parts,
    run_script,
    take_snapshots,
)
from sigp.formats.opendss.script.generators import take_over_as
from sigp.formats.opendss.script.review import FROZEN, INVERTER_CONTROLS
from sigp.grid.capability import LIMIT_COLUMNS
from sigp.grid.circuit import Circuit
from sigp.grid.curves import nominal_volts
from sigp.grid.devices import PVSystem
from sigp.grid.elements import bus_of, is_ground

FILE_NAME = "controls.dss"

_OURS = "sigp_export_"
_OTHER_CONTROLS = [kind for kinds in FROZEN.values() for kind in kinds if kind not in INVERTER_CONTROLS]
_ITERATIONS = 40  # over the step; about 14 reach the tolerance
_ROUNDS = 25  # OpenDSS lets the inverters settle anew before each move of a tap or a capacitor


class _Pace(NamedTuple):
    """The share of the way to its curves that an inverter goes in one control iteration, and the tolerances."""

    step: float
    control_tolerance: float
    flow_tolerance: float

    def commands(self, rounds: int) -> list[str]:
        tolerances = (f"{it}ChangeTolerance={self.control_tolerance:g}" for it in ("Voltage", "Var", "ActiveP"))
        iterations = round(rounds * _ITERATIONS / self.step)
        return [
            "! If Solve exceeds its control iterations, take shorter steps and allow more of them.",
            f"BatchEdit InvControl.^{_OURS} DeltaQ_Factor={self.step} DeltaP_Factor={self.step} {' '.join(tolerances)}",
            f"Set MaxControlIter={iterations} Tolerance={self.flow_tolerance:g} MaxIterations=200",
        ]


# Steep curves on a weak feeder need short steps, and rounding in a stiff circuit needs wide tolerances.
_PACES = (_Pace(0.04, 1e-6, 1e-8), _Pace(0.01, 1e-5, 1e-7), _Pace(0.0025, 3e-5, 1e-6))


def controls_file(circuit: Circuit, points: np.ndarray, script: Path, remarks: Remarks) -> str:
    """The text, with the longest step at which OpenDSS settles, both in the script's own sun and in full sun."""
    with run_script(script) as dss:
        if any(it.own_name.startswith(_OURS) for it in parts(dss, "invcontrol")):
            raise InputError(f"{script}: it runs the controls of an earlier export. Export from a script without them.")
        generators = take_over_as(dss, circuit)
        take_snapshots(dss)
        nodes = _solved_nodes(dss)
        if missing := [it for it in circuit.nodes if it not in nodes[bus_of(it)]]:
            raise InputError(f"{script}: it lacks the node {name_some(missing, 4)} of the circuit.")
        own = scripts_own(dss, circuit)
        names = [it if it in own else f"{_OURS}{i + 1}" for i, it in enumerate(circuit.inverters)]
        edits = [*_other_controls(dss, remarks), *_pv_systems(dss, circuit, own, names, remarks)]
        _run(dss, edits)
        moving = [it.name for it in parts(dss, "regcontrol", "capcontrol")]
        lines = [
            f"! {signature(FILE_NAME)} {script.name!a}. After that script: Redirect {FILE_NAME}, and Solve.",
            *(command for commands in generators.values() for command in commands),
            *edits,
            *_controls(dss, circuit, names, points),
        ]
    remarks.add("controls that go on acting in OpenDSS, where sigp's flow holds taps and capacitors", *moving)
    rounds = _ROUNDS if moving else 1
    for pace in _PACES:
        if _settles(script, tried := [*lines, *pace.commands(rounds)]):
            return "\n".join([*tried, ""])
    warn(
        f"{script}: under {FILE_NAME}, OpenDSS's controls do not settle, even by steps of {pace.step}, so Solve may "
        "end in an error. Compare its voltages with those of `sigp flow --curves`."
    )
    return "\n".join([*lines, *_PACES[0].commands(rounds), ""])


def _run(dss: Engine, lines: list[str]) -> None:
    for line in lines:
        dss.Text.Command(line)


def _solved_nodes(dss: Engine) -> dict[str, list[str]]:
    """Each bus's, in the order that the engine gives them when it solves."""
    with frozen_controls(dss):
        converge(dss, [_PACES[-1].flow_tolerance])
    nodes = defaultdict(list)
    for node in dss.Circuit.AllNodeNames():
        nodes[bus_of(node)].append(node)
    return nodes


def _settles(script: Path, lines: list[str]) -> bool:
    with run_script(script) as dss:
        take_snapshots(dss)
        _run(dss, lines)
        try:
            dss.Text.Command("Solve")
            converged = dss.Solution.Converged()
            _run(dss, ["BatchEdit PVSystem..* irradiance=1", "Solve"])
        except dss.DSSException:
            return False
        return bool(converged and dss.Solution.Converged())


def _other_controls(dss: Engine, remarks: Remarks) -> Iterator[str]:
    """Curves take the place of the script's inverter controls. Its others stay on or off."""
    replaced = parts(dss, *INVERTER_CONTROLS)
    remarks.add(f"the script's inverter controls, which {FILE_NAME} disables", *(it.name for it in replaced))
    yield from map(_disable, replaced)
    if dss.Solution.ControlMode() == CONTROLS_OFF:
        yield "! The script has its controls off. The inverters' need them on, so any others are disabled."
        yield from map(_disable, parts(dss, *_OTHER_CONTROLS))
        yield "Set ControlMode=Static"


def _pv_systems(
    dss: Engine, circuit: Circuit, own: dict[str, Part], names: list[str], remarks: Remarks
) -> Iterator[str]:
    """Make the script's PV systems the circuit's."""
    others = [it for it in parts(dss, "pvsystem") if it.own_name not in own]
    remarks.add(f"PV systems that are not the circuit's, which {FILE_NAME} disables", *(it.name for it in others))
    yield from map(_disable, others)
    least, most = circuit.supply.capability.reactive_reach
    for system, name, reach in zip(circuit.pv_systems, names, np.maximum(-least, most), strict=True):
        if (part := own.get(system.name)) is None:
            remarks.add(f"inverters that {FILE_NAME} adds, whose irradiance is yours to set", system.name)
            yield f"New PVSystem.{name} {_connection(system)} {_limits(system, reach)} ! {system.name!a}"
            continue
        stated = read_pv_system(part)
        if any(getattr(stated, it) != getattr(system, it) for it in LIMIT_COLUMNS):
            yield f"Edit {_quoted(part.name)} {_limits(system, reach)}"
        if part.flag("wattpriority") or part.flag("pfpriority"):
            remarks.add(f"PV systems whose reactive power has priority in {FILE_NAME}, as in sigp", system.name)
            yield f"Edit {_quoted(part.name)} WattPriority=no PFPriority=no"


def _connection(system: PVSystem) -> str:
    """Of an inverter that has constant power at any voltage."""
    phases, nodes = len(system.ports), [*(start for start, _ in system.ports), system.ports[-1][1]]
    bus = ".".join([bus_of(nodes[0]), *(it.rpartition(".")[2] for it in nodes[: 3 if system.is_delta else None])])
    kv = system.rated_volts / 1e3 * (np.sqrt(3) if phases > 1 and not system.is_delta else 1)
    return (
        f"phases={phases} bus1={_quoted(bus)} conn={'delta' if system.is_delta else 'wye'} kV={kv:.10g} "
        f"kVA={system.kva:.10g} Pmpp={system.peak_kw:.10g} irradiance={system.kw / system.peak_kw:.10g} "
        "%CutIn=0 %CutOut=0 VMinpu=0.1 VMaxpu=10"
    )


def _limits(system: PVSystem, reach: float) -> str:
    """The curve keeps to each side's limit. Under the knee, OpenDSS shrinks `reach` as a least power factor does."""
    percent = 100 / (system.peak_kw or np.inf)
    knee = reach * system.min_pf / np.sqrt(1 - system.min_pf**2) if reach else 0.0
    return (
        f"%Pmpp={percent * min(system.p_max_kw, system.kva):.10g} kvarMax={reach or system.kva:.10g} "
        f"kvarMaxAbs={reach or system.kva:.10g} %PMinkvarMax={percent * knee:.10g}"
    )


def _controls(dss: Engine, circuit: Circuit, names: list[str], points: np.ndarray) -> Iterator[str]:
    """An uncontrolled inverter gets flat curves, which also undo its power factor and an earlier control's cap."""
    nodes, (least, most) = _solved_nodes(dss), circuit.supply.capability.reactive_reach
    for i, (system, base) in enumerate(zip(circuit.pv_systems, nominal_volts(circuit), strict=True)):
        name, bus, part = f"{_OURS}{i + 1}", bus_of(system.ports[0][0]), Part(dss, f"pvsystem.{names[i]}")
        takes, gives = part.number("kvarmaxabs"), part.number("kvarmax")
        volts, kvar = _clipped(points[i, :8], least[i], most[i])
        yield _curve(f"{name}_var", volts, kvar / np.where(kvar > 0, gives or 1, takes or 1))
        volts, kw = _clipped(points[i, 8:], 0.0, system.kva)
        yield _curve(f"{name}_watt", volts, kw / system.kva)
        # MonBus counts a bus's nodes by their position, not by their number.
        positions = ([str(nodes[bus].index(it) + 1) for it in port if not is_ground(it)] for port in system.ports)
        across = [_quoted(".".join([bus, *it])) for it in positions]
        yield (
            f"New InvControl.{name} DERList=[{_quoted(part.name)}] CombiMode=VV_VW "
            f"VVC_Curve1={name}_var RefReactivePower=VARMAX VoltWatt_Curve={name}_watt VoltWattYAxis=KVARatingPU "
            f"MonBus=[{' '.join(across)}] MonBusesVbase={_array([base] * len(across))} EventLog=no"
        )


def _clipped(curve: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """With a point at each limit, and at 0, where OpenDSS changes its scale; and flat ends, which OpenDSS extends."""
    x, y = np.split(curve, 2)
    crossed = [(k, level) for level in (low, 0, high) for k in np.flatnonzero(np.diff(y > level))]
    crossings = [x[k] + (level - y[k]) * (x[k + 1] - x[k]) / (y[k + 1] - y[k]) for k, level in crossed]
    volts = np.unique(np.round([x[0] - 0.1, *x, *crossings, x[-1] + 0.1], 12))
    return volts, np.interp(volts, x, y).clip(low, high)


def _curve(name: str, x: np.ndarray, y: np.ndarray) -> str:
    return f"New XYCurve.{name} npts={len(x)} Xarray={_array(x)} Yarray={_array(y.round(9) + 0.0)}"


def _array(numbers: Iterable[float]) -> str:
    return f"[{' '.join(f'{it:.13g}' for it in numbers)}]"


def _disable(part: Part) -> str:
    return f"Disable {_quoted(part.name)}"


def _quoted(name: str) -> str:
    return f"'{name}'" if '"' in name else f'"{name}"'
