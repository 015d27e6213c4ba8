"""The controls that move a circuit's taps and capacitors by themselves.

Volts and amperes are those at the relay, behind its transformers, as on a utility's setting sheet.
"""

from dataclasses import dataclass
from math import inf
from typing import Literal

import numpy as np

Port = tuple[str, str]
Phase = Literal["mean", "max", "min", "sequence"]
Quantity = Literal["voltage", "current", "kvar", "pf"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Control:
    """What all controls have. Of those that want to move, the ones with the shortest delay move first.

    Attributes:
        name: With its kind: "regcontrol.reg1".
        setting: The entry of theta that it moves.
        positions: The values that it gives that entry, rising.
        ports: The voltages that it reads, each from a node to another.
        pt_ratio: Their volts for one at the relay.
        pt_phase: Which of several counts. A regulator may also read the positive "sequence" of three.
        element: The one whose currents it reads, if any.
        conductors: Their positions among that element's nodes.
        ct_ratio: Their amperes for one at the relay.
        delay_s: How long it waits.
    """

    name: str
    setting: str
    positions: np.ndarray
    ports: tuple[Port, ...] = ()
    pt_ratio: float = 1.0
    pt_phase: Phase = "mean"
    element: str = ""
    conductors: tuple[int, ...] = ()
    ct_ratio: float = 1.0
    delay_s: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Regulator(Control):
    """It holds |V + (r + jx) I| - z |I| in a band, where I flows into the conductor of the port that counts.

    Attributes:
        set_volts: The middle of the band.
        band_volts: Its whole width.
        volts_per_tap: What it expects of 1 pu more tap; negative if that lowers the voltage.
        max_steps: The most that it moves before it reads again.
        r_volts: The line-drop compensation, at 1 A. `ct_ratio` is thus the current transformer's primary rating.
        x_volts: Likewise.
        z_volts: Likewise.
        inverse_time: Whether it waits less, the further it is from the band.
        limit_volts: It steps down over this voltage, before compensation, whatever the band says.
        limit_ports: Where that is read, if not at `ports`: none, or one.
        limit_pt_ratio: The ratio there.
    """

    set_volts: float
    band_volts: float
    volts_per_tap: float
    max_steps: int = 1
    r_volts: float = 0.0
    x_volts: float = 0.0
    z_volts: float = 0.0
    inverse_time: bool = False
    limit_volts: float = inf
    limit_ports: tuple[Port, ...] = ()
    limit_pt_ratio: float = 1.0

    @property
    def step(self) -> float:
        """Of the tap, in per unit."""
        return float(self.positions[-1] - self.positions[0]) / (len(self.positions) - 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class CapacitorControl(Control):
    """It switches one step at a time. `delay_s` is for switching on.

    Attributes:
        quantity: What it follows. The kvar and the power factor are of all `conductors` together.
        on: It switches on under this voltage or power factor, or over this current or kvar. A power factor runs from
            0 to 2, and is 2 less its magnitude where it leads.
        off: It switches off past this, on the other side.
        ct_phase: Which of several currents counts.
        min_kvar: By power factor, the first step needs more reactive power than this.
        step_kvar: And any further one, more than half of this.
        min_volts: Under this, a bank that is off comes on, whatever the quantity says.
        max_volts: Over this, it goes off.
        off_delay_s: How long it waits to switch off.
        dead_time_s: How much longer a bank of one step waits to come on again within the same instant.
    """

    quantity: Quantity
    on: float
    off: float
    ct_phase: Phase = "mean"
    min_kvar: float = 0.0
    step_kvar: float = 0.0
    min_volts: float = 0.0
    max_volts: float = inf
    off_delay_s: float = 0.0
    dead_time_s: float = 0.0


def is_sound(control: Control) -> bool:
    """Whether its own numbers can be acted on."""
    positions, phases = control.positions, ("mean", "max", "min")
    rising = positions.ndim == 1 and len(positions) > 1 and np.isfinite(positions).all() and min(np.diff(positions)) > 0
    if not (rising and control.pt_ratio > 0 and control.ct_ratio > 0):
        return False
    if isinstance(control, Regulator):
        counts = {"mean": (1,), "sequence": () if control.conductors else (3,), "max": (1, 2, 3), "min": (1, 2, 3)}
        one_counts = len(control.ports) in counts.get(control.pt_phase, ())
        paired = len(control.conductors) in (0, len(control.ports)) and len(control.limit_ports) <= 1
        sizes = control.set_volts, abs(control.volts_per_tap), control.max_steps, control.limit_pt_ratio
        return one_counts and paired and min(sizes) > 0 and control.band_volts >= 0
    assert isinstance(control, CapacitorControl)
    needs_volts = control.quantity == "voltage" or control.min_volts > 0 or control.max_volts < inf
    needs_amperes = control.quantity in ("current", "kvar", "pf")
    reads = (control.ports or not needs_volts) and (
        control.conductors if needs_amperes else control.quantity == "voltage"
    )
    return bool(reads) and control.ct_phase in phases and control.pt_phase in phases
