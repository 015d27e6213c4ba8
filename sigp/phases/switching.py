"""One round of a circuit's controls: all read a power flow, and those with the shortest delay move.

The rules are those of OpenDSS's static control mode.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array, vstack

from sigp.grid.circuit import Circuit
from sigp.grid.controls import CapacitorControl, Control, Regulator
from sigp.phases.flow.conversion import per_unit
from sigp.phases.flow.network import Reduced
from sigp.phases.flow.sparse import Rows, row_times
from sigp.phases.powerflow import Conductors, read_currents
from sigp.phases.relays import first_conductor, limit_rows, relay_rows
from sigp.support.compiling import in_place
from sigp.support.structs import Struct

_MEAN, _MAX, _MIN = range(3)
_VOLTAGE, _CURRENT, _KVAR, _PF = range(4)
_PHASES = {"mean": _MEAN, "max": _MAX, "min": _MIN, "sequence": _MEAN}  # a sequence is one row
_WORDS = {**_PHASES, "voltage": _VOLTAGE, "current": _CURRENT, "kvar": _KVAR, "pf": _PF}
_SAME = 1e-5  # settings that are nearer than this are one position; tables round them
_SHARE_OF_THE_WAY = 0.7  # that a regulator goes before it reads again
DUE, STEPS, OPENED = range(3)  # the rows of the controls' memory


class Regulators(Struct):
    """The numbers of each `Regulator`."""

    set_volts: np.ndarray
    band_volts: np.ndarray
    volts_per_tap: np.ndarray
    step: np.ndarray
    max_steps: np.ndarray
    r_volts: np.ndarray
    x_volts: np.ndarray
    z_volts: np.ndarray
    inverse_time: np.ndarray
    limit_volts: np.ndarray


class Banks(Struct):
    """The numbers of each `CapacitorControl`."""

    quantity: np.ndarray
    on: np.ndarray
    off: np.ndarray
    ct_phase: np.ndarray
    min_kvar: np.ndarray
    step_kvar: np.ndarray
    min_volts: np.ndarray
    max_volts: np.ndarray
    off_delay_s: np.ndarray
    dead_time_s: np.ndarray


class Controls(Struct):
    """The regulators, then the capacitor controls. Control c has the items `first_...[c]` to `first_...[c + 1]`.

    Attributes:
        entry: Where theta has each one's setting.
        positions: Of all, in turn.
        ports: The volts at their relays, and then each regulator's `limit_ports` as if of one more control.
        conductors: Those whose currents they read.
        currents: Room for those currents.
    """

    regulators: Regulators
    banks: Banks
    entry: np.ndarray
    pt_phase: np.ndarray
    ct_ratio: np.ndarray
    delay_s: np.ndarray
    first_position: np.ndarray
    positions: np.ndarray
    first_port: np.ndarray
    ports: Rows
    first_conductor: np.ndarray
    conductors: Conductors
    currents: np.ndarray


_tables: WeakKeyDictionary[Reduced, Controls] = WeakKeyDictionary()


def tabulate_controls(circuit: Circuit) -> Controls:
    """As arrays, for one thread."""
    if (reduced := per_unit(circuit)) not in _tables:
        _tables[reduced] = _tabulate(circuit)
    return replace(_tables[reduced], currents=_tables[reduced].currents.copy())


def _tabulate(circuit: Circuit) -> Controls:
    regulators = [it for it in circuit.controls if isinstance(it, Regulator)]
    banks = [it for it in circuit.controls if isinstance(it, CapacitorControl)]
    controls, reduced = [*regulators, *banks], per_unit(circuit)

    def columns(items: Sequence[Control], names: Iterable[str]) -> dict[str, np.ndarray]:
        values = {name: [getattr(it, name) for it in items] for name in names}
        return {name: np.array([_WORDS.get(it, it) for it in column], dtype=float) for name, column in values.items()}

    def starts(name: str) -> np.ndarray:
        return np.cumsum([0, *(len(getattr(it, name)) for it in controls)])

    ports = [*(relay_rows(circuit, it) for it in controls), *(limit_rows(circuit, it) for it in regulators)]
    first_port = np.cumsum([0, *(it.shape[0] for it in ports)])
    conductors = np.array([first_conductor(circuit, it.element) + n for it in controls for n in it.conductors], int)
    place = {name: m for m, name in enumerate(circuit.settings, circuit.solar.stop)}
    return Controls(
        regulators=Regulators(**columns(regulators, Regulators.__annotations__)),
        banks=Banks(**columns(banks, Banks.__annotations__)),
        entry=np.array([place[it.setting] for it in controls], dtype=np.int64),
        **columns(controls, ("pt_phase", "ct_ratio", "delay_s")),
        first_position=starts("positions"),
        positions=np.concatenate([[], *(it.positions for it in controls)]),
        first_port=first_port,
        ports=Rows.of(csr_array(vstack([reduced.gauges[:0], *ports]))),
        first_conductor=starts("conductors"),
        conductors=Conductors.of(reduced, conductors),
        currents=np.zeros(len(conductors), dtype=complex),
    )


@in_place
def act(controls: Controls, voltage: np.ndarray, theta: np.ndarray, memory: np.ndarray) -> bool:
    """Move the settings in theta by one round. False if no control wants to move.

    `memory` has a column for each control, and is 0 at the start of an instant: when the control is due, the steps
    that it then takes, and whether it has switched off.
    """
    read_currents(controls.conductors, voltage, theta, controls.currents)
    regulators, first = len(controls.regulators.step), np.inf
    for c in range(len(controls.entry)):
        setting = theta[controls.entry[c]]
        if c < regulators:
            steps, delay = _regulate(controls, c, voltage, setting)
        else:
            steps, delay = _switch(controls, c, voltage, setting, memory)
        if memory[STEPS, c] == 0 or steps == 0:
            memory[DUE, c] = delay if steps else 0.0
        memory[STEPS, c] = steps
        if steps:
            first = min(first, memory[DUE, c])
    for c in range(len(controls.entry)):
        if memory[STEPS, c] and memory[DUE, c] <= first:
            theta[controls.entry[c]] = _moved(controls, c, theta[controls.entry[c]], memory[STEPS, c])
            if (
                c >= regulators
                and memory[STEPS, c] < 0
                and controls.first_position[c + 1] - controls.first_position[c] == 2
            ):
                memory[OPENED, c] = 1.0
            memory[STEPS, c] = memory[DUE, c] = 0.0
    return first < np.inf


@in_place
def _ends(controls: Controls, c: int, setting: float) -> tuple[bool, bool]:
    """Whether the setting can go down, and whether up."""
    lowest, highest = (
        controls.positions[controls.first_position[c]],
        controls.positions[controls.first_position[c + 1] - 1],
    )
    return setting > lowest + _SAME, setting < highest - _SAME


@in_place
def _moved(controls: Controls, c: int, setting: float, steps: float) -> float:
    """A tap that stands between positions moves by whole steps from there. A bank goes to its next position."""
    positions = controls.positions[controls.first_position[c] : controls.first_position[c + 1]]
    if c < len(controls.regulators.step):
        wanted = min(max(setting + steps * controls.regulators.step[c], positions[0]), positions[-1])
        for it in positions:
            if abs(it - wanted) < _SAME:
                return it
        return wanted
    for n in range(len(positions)):
        it = positions[n if steps > 0 else len(positions) - 1 - n]
        if (it - setting) * steps > _SAME:
            return it
    return setting


@in_place
def _regulate(controls: Controls, c: int, voltage: np.ndarray, tap: float) -> tuple[float, float]:
    """The steps that a regulator wants to take, and its delay."""
    own, phase, volts = controls.regulators, 0, 0j
    for n in range(controls.first_port[c + 1] - controls.first_port[c]):
        read = row_times(controls.ports, controls.first_port[c] + n, voltage)
        if n == 0 or (abs(read) > abs(volts) if controls.pt_phase[c] == _MAX else abs(read) < abs(volts)):
            phase, volts = n, read
    local = held = abs(volts)
    for r in range(controls.first_port[len(controls.entry) + c], controls.first_port[len(controls.entry) + c + 1]):
        local = abs(row_times(controls.ports, r, voltage))
    if controls.first_conductor[c + 1] > controls.first_conductor[c]:
        current = controls.currents[controls.first_conductor[c] + phase] / controls.ct_ratio[c]
        held = abs(abs(volts + complex(own.r_volts[c], own.x_volts[c]) * current) - own.z_volts[c] * abs(current))
    boost, delay = own.set_volts[c] - held, controls.delay_s[c]
    if own.inverse_time[c]:
        delay /= min(10.0, max(2 * abs(boost) / own.band_volts[c], 1e-9))
    if local > own.limit_volts[c]:
        boost = own.limit_volts[c] - local
    elif not abs(boost) > own.band_volts[c] / 2:
        return 0.0, delay
    wanted, (can_fall, can_rise) = np.rint(boost / own.volts_per_tap[c] / own.step[c]), _ends(controls, c, tap)
    if wanted == 0 or not (can_rise if wanted > 0 else can_fall):
        return 0.0, delay
    steps = min(max(np.floor(_SHARE_OF_THE_WAY * abs(wanted) + 1e-9), 1.0), own.max_steps[c])
    return steps if wanted > 0 else -steps, delay


@in_place
def _switch(controls: Controls, c: int, voltage: np.ndarray, share: float, memory: np.ndarray) -> tuple[float, float]:
    """The step that a capacitor control wants to take, and its delay."""
    own, b = controls.banks, c - len(controls.regulators.step)
    is_on, has_more = _ends(controls, c, share)
    volts, amperes, kva = 0.0, 0.0, 0j
    for n in range(controls.first_port[c + 1] - controls.first_port[c]):
        read = abs(row_times(controls.ports, controls.first_port[c] + n, voltage))
        volts = _combined(controls.pt_phase[c], volts, read, n)
    for n in range(controls.first_conductor[c + 1] - controls.first_conductor[c]):
        k = controls.first_conductor[c] + n
        amperes = _combined(own.ct_phase[b], amperes, abs(controls.currents[k]) / controls.ct_ratio[c], n)
        kva += row_times(controls.conductors.kv, k, voltage) * controls.currents[k].conjugate()

    if own.quantity[b] == _VOLTAGE:
        more, less = volts < own.on[b], volts > own.off[b]
    elif own.quantity[b] == _PF:
        factor = abs(kva.real) / abs(kva) if kva != 0 else 1.0
        factor = 2 - factor if kva.imag < 0 else factor
        more = factor < own.on[b] and kva.imag > (own.step_kvar[b] / 2 if is_on else own.min_kvar[b])
        less = factor > own.off[b]
    else:
        read = amperes if own.quantity[b] == _CURRENT else kva.imag
        more, less = read > own.on[b], read < own.off[b]

    if is_on and (less or volts > own.max_volts[b]):
        return -1.0, own.off_delay_s[b]
    if (more and has_more) or (not is_on and volts < own.min_volts[b]):
        return 1.0, controls.delay_s[c] + memory[OPENED, c] * own.dead_time_s[b]
    partly_on = is_on and has_more and own.quantity[b] != _VOLTAGE  # such a bank does not take back what is due
    return memory[STEPS, c] if partly_on else 0.0, 0.0


@in_place
def _combined(phase: float, so_far: float, read: float, count: int) -> float:
    """The mean, the largest or the least, with one more reading than `count`."""
    if count == 0 or phase == _MEAN:
        return so_far + (read - so_far) / (count + 1)
    return max(so_far, read) if phase == _MAX else min(so_far, read)
