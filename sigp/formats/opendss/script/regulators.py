"""A script's `RegControl`s and `CapControl`s. Each reads the very conductors that it reads in the engine."""

from collections.abc import Collection, Sequence
from math import inf, sqrt
from typing import Any, cast

from sigp.formats.opendss.script.engine import CONTROLS_OFF, Engine, Part, parts
from sigp.formats.opendss.script.settings import Bank, Tap, tapped_windings
from sigp.grid.controls import CapacitorControl, Control, Phase, Port, Quantity, Regulator, is_sound
from sigp.grid.elements import Element, is_ground

_PHASES: dict[str, Phase] = {"avg": "mean", "max": "max", "min": "min"}
_QUANTITIES = {"voltage": "voltage", "current": "current", "kvar": "kvar", "powerfactor": "pf", "pf": "pf"}
_STAYS = "so it moves nothing"


def read_regulation(dss: Engine, elements: Sequence[Element], nodes: Collection[str]) -> dict[str, Any]:
    """A circuit's `controls`, `controls_off` and `unmodelled`, given its elements and nodes."""
    controls: list[Control] = []
    unmodelled: list[str] = []
    windings, names = tapped_windings(dss), {it.name for it in elements} | {""}
    settings = {it.setting.name for it in elements if it.setting}
    for part in parts(dss, "regcontrol", "capcontrol"):
        causes: list[str] = []
        control = _regulator(part, windings, causes) if part.kind == "regcontrol" else _capacitor_control(part, causes)
        if control is not None:
            faults = {
                "a tap or a capacitor that conditions cannot set": control.setting not in settings,
                f'the current in "{control.element}"': control.element not in names,
                "a node that nothing else is at": any(
                    node not in nodes and not is_ground(node) for port in control.ports for node in port
                ),
                "its ratios or its steps": not is_sound(control),
            }
            causes += [f"{fault}, {_STAYS}" for fault, applies in faults.items() if applies]
            controls += [] if any(faults.values()) else [control]
        unmodelled += [f"{part.name}: {it}" for it in causes]
    off = bool(controls) and dss.Solution.ControlMode() == CONTROLS_OFF
    return {"controls": tuple(controls), "controls_off": off, "unmodelled": tuple(unmodelled)}


def _regulator(part: Part, windings: dict[str, int], causes: list[str]) -> Regulator | None:
    name, winding, tapped = part.text("transformer"), int(part.number("winding")), int(part.number("tapwinding"))
    name = name.rpartition(".")[2]
    known = part.dss.Circuit.SetActiveElement(f"transformer.{name}") >= 0
    transformer = Part(part.dss, f"{'transformer' if known else 'autotrans'}.{name}")
    if not transformer.active.Enabled() or part.number("maxtapchange") == 0:
        return None
    remote, pt_ratio = part.text("bus"), part.number("ptratio")
    r, x, z = (0.0 if remote else part.number(it) for it in ("r", "x", "ldc_z"))
    if tapped != windings[name]:
        causes.append(f"a second tapped winding, {_STAYS}")
        return None
    if not known and (winding == 1 or r or x or z):
        causes.append(f"an autotransformer's series winding or line-drop compensation, {_STAYS}")
        return None
    if not remote:
        causes += [f"{it}=yes, so it always looks forward" for it in ("Reversible", "Cogen") if part.flag(it)]

    nodes, phases = transformer.terminals()[winding - 1], transformer.active.NumPhases()
    delta = _connections(transformer)[winding - 1] == "delta"
    ends = [_next_phase(transformer, n) if delta else phases for n in range(phases)]
    local = [(nodes[n], nodes[end]) for n, end in enumerate(ends)]
    ports = local
    if remote:
        far = _nodes_at(remote, len(nodes), phases)
        ports = [(far[n], far[end] if delta else _ground(far[n])) for n, end in enumerate(ends)]
    read, pt_phase = _chosen(part.text("ptphase"), phases)
    base_volts = 1e3 * transformer.numbers("kvs")[winding - 1] / (1 if delta or phases == 1 else sqrt(3))
    limit_volts = part.number("vlimit") if part.number("vlimit") > 0 else inf
    return Regulator(
        name=part.name,
        setting=f"tap:{name}",
        positions=Tap(transformer, tapped).positions(),
        ports=tuple(ports[n] for n in read),
        pt_ratio=part.number("remoteptratio") if remote else pt_ratio,
        pt_phase=pt_phase,
        element=transformer.name,
        conductors=tuple((winding - 1) * len(nodes) + n for n in read if r or x or z),
        ct_ratio=part.number("ctprim"),
        delay_s=part.number("delay"),
        set_volts=part.number("vreg"),
        band_volts=part.number("band"),
        volts_per_tap=base_volts / (pt_ratio or inf) * (1 if tapped == winding else -1),
        max_steps=int(part.number("maxtapchange")),
        r_volts=0.0 if z else r,
        x_volts=0.0 if z else x,
        z_volts=z,
        inverse_time=part.flag("inversetime"),
        limit_volts=limit_volts,
        limit_ports=(local[0],) if remote and limit_volts < inf else (),
        limit_pt_ratio=pt_ratio,
    )


def _connections(transformer: Part) -> list[str]:
    return transformer.text("conns").strip("[]").replace(",", " ").split()


def _next_phase(transformer: Part, phase: int) -> int:
    """Where a delta winding ends. Beside a wye winding, the shift that is asked for decides which way it turns."""
    first, second, *_ = _connections(transformer)
    turn, phases, kv = 1, transformer.active.NumPhases(), transformer.numbers("kvs")
    if first != second:
        high_is_delta = (first if kv[0] >= kv[1] else second) == "delta"
        turn = 1 if high_is_delta == (transformer.text("leadlag") in ("lead", "euro")) else -1
    return (phase + turn) % phases if phases > 2 else (phase + turn) % (phases + 1)


def _nodes_at(bus: str, count: int, phases: int) -> list[str]:
    name, *numbers = bus.split(".")
    usual = [str(n + 1) if n < phases else "0" for n in range(count)]
    return [f"{name}.{it}" for it in (*numbers, *usual[len(numbers) :])]


def _ground(node: str) -> str:
    return f"{node.rpartition('.')[0]}.0"


def _chosen(word: str, phases: int) -> tuple[list[int], Phase]:
    """The phases that a PTPhase or a CTPhase reads, and which of them counts."""
    if word in _PHASES:
        return list(range(phases)), _PHASES[word]
    return [int(word) - 1 if 0 < int(word) <= phases else 0], "mean"


def _capacitor_control(part: Part, causes: list[str]) -> CapacitorControl | None:
    capacitor = Part(part.dss, f"capacitor.{part.text('capacitor').rpartition('.')[2]}")
    if not capacitor.active.Enabled():
        return None
    if (quantity := _QUANTITIES.get(part.text("type"))) is None or part.text("usermodel"):
        causes.append(f"{'UserModel' if quantity else 'Type=' + part.text('type')}, {_STAYS}")
        return None
    element, terminal = Part(part.dss, part.text("element")), int(part.number("terminal")) - 1
    if not element.active.Enabled():
        causes.append(f'the disabled "{element.name}" as its element, {_STAYS}')
        return None
    nodes, phases = element.terminals()[terminal], capacitor.active.NumPhases()
    overrides = quantity != "voltage" and part.flag("voltoverride")
    ports, pt_phase = _capacitor_ports(part, capacitor, element, nodes) if overrides or quantity == "voltage" else _NONE
    read, ct_phase = _chosen(part.text("ctphase"), phases)
    first = terminal * len(nodes)
    conductors = {
        "voltage": [],
        # Of a single phase, the engine reads the current at the first terminal, whichever is named.
        "current": [n + first * (part.text("ctphase") in _PHASES) for n in read],
    }.get(quantity, range(first, first + len(nodes)))
    on, off, kvar = part.number("onsetting"), part.number("offsetting"), capacitor.numbers("kvar")
    if quantity == "pf":
        on, off = (usual if abs(it) > 1 else it + 2 * (it < 0) for it, usual in ((on, 0.95), (off, 1.05)))
    return CapacitorControl(
        name=part.name,
        setting=f"on:{capacitor.own_name}",
        positions=Bank(capacitor).positions(),
        ports=ports,
        pt_ratio=part.number("ptratio"),
        pt_phase=pt_phase,
        element=element.name if conductors else "",
        conductors=tuple(conductors),
        ct_ratio=part.number("ctratio"),
        delay_s=part.number("delay"),
        quantity=cast(Quantity, quantity),
        on=on,
        off=off,
        ct_phase=ct_phase,
        min_kvar=sum(kvar) * part.number("pctminkvar") / 100,
        step_kvar=sum(kvar) / len(kvar),
        min_volts=part.number("vmin") if overrides else 0.0,
        max_volts=part.number("vmax") if overrides else inf,
        off_delay_s=part.number("delayoff"),
        dead_time_s=part.number("deadtime"),
    )


_NONE: tuple[tuple[Port, ...], Phase] = (), "mean"


def _capacitor_ports(
    part: Part, capacitor: Part, element: Part, nodes: tuple[str, ...]
) -> tuple[tuple[Port, ...], Phase]:
    if (bus := part.text("vbus")) and part.text("type") != "voltage":
        nodes = tuple(it for it in part.dss.Circuit.AllNodeNames() if it.startswith(f"{bus}.")) or nodes
    read, pt_phase = _chosen(part.text("ptphase"), min(element.active.NumPhases(), len(nodes)))
    if part.text("ptphase") not in _PHASES and capacitor.text("conn") == "delta":
        following = read[0] + 1 if read[0] + 1 < min(capacitor.active.NumPhases(), len(nodes)) else 0
        return ((nodes[read[0]], nodes[following]),), pt_phase
    return tuple((nodes[n], _ground(nodes[n])) for n in read), pt_phase
