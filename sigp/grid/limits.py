"""What setpoints must respect: the voltage band, current limits, and each inverter's capability."""

from dataclasses import dataclass, replace
from typing import NamedTuple, get_args

import numpy as np

from sigp.errors import InputError, warn
from sigp.grid.capability import Capability
from sigp.grid.feeder import Feeder
from sigp.grid.grid import Grid
from sigp.grid.results import PowerFlow
from sigp.support.choices import Objective

UNLIMITED_PU = (0.5, 1.5)  # a proof covers these voltages, where no limit applies
ALLOWANCE_PU, ALLOWANCE_SHARE = 0.001, 0.01  # how much further a limit that is broken anyway may be broken


@dataclass(frozen=True)
class Limits:
    """The voltage band of every bus but the substation, in per unit.

    With `free_substation`, the substation's voltage is a decision within the same band. `max_export_kw` caps the
    power that the substation takes back. `minimize` is "import", or "losses" for the losses plus the curtailment.
    Without `curtailment`, every inverter gives all the solar that it can, and only its reactive power is set.
    """

    v_min: float = 0.95
    v_max: float = 1.05
    free_substation: bool = False
    max_export_kw: float = np.inf
    minimize: Objective = "import"
    curtailment: bool = True

    def __post_init__(self) -> None:
        if not 0 < self.v_min < self.v_max <= 2:
            raise InputError(
                f"Voltage limits are in per unit and need 0 < v_min < v_max <= 2; "
                f"these are v_min = {self.v_min}, v_max = {self.v_max}."
            )
        if not self.max_export_kw >= 0:
            raise InputError(f"The cap on export is in kW, and 0 or more; not {self.max_export_kw}.")
        if self.minimize not in get_args(Objective):
            raise InputError(f'What to minimize is "import" or "losses"; not {self.minimize!r}.')
        if self.curtailment not in (True, False):
            raise InputError(f"curtailment is True or False; not {self.curtailment!r}.")
        for name in ("v_min", "v_max", "max_export_kw"):
            object.__setattr__(self, name, float(getattr(self, name)))
        object.__setattr__(self, "curtailment", bool(self.curtailment))

    def capability(self, own: Capability) -> Capability:
        """What setpoints may use of the inverters' own."""
        return own if self.curtailment else replace(own, must_run=1)

    def band(self, feeder: Grid) -> tuple[np.ndarray, np.ndarray]:
        """The limits on each of the feeder's voltages: the tighter of its own and ours, unless its own overrule."""
        voltages = feeder.voltages
        v_min, v_max = np.where(voltages.overrules, [[0.0], [np.inf]], [[self.v_min], [self.v_max]])
        low = np.where(voltages.limited, np.maximum(voltages.low_pu, v_min), 0.0)
        high = np.where(voltages.limited, np.minimum(voltages.high_pu, v_max), np.inf)
        if (crossed := low >= high).any():
            n = int(crossed.argmax())
            raise InputError(
                f'No voltage is allowed at "{voltages.names[n]}": with its own limits and v_min = {self.v_min:g}, '
                f"v_max = {self.v_max:g}, it must be at least {low[n]:g} and at most {high[n]:g} pu."
            )
        return low, high

    def warn_of_imbalance(self, feeder: Grid) -> None:
        """Warn if a balanced model's phases were found farther from it than a twentieth of the band."""
        if not isinstance(feeder, Feeder) or feeder.warned_of_imbalance:
            return
        if (error := feeder.v_error_pu.max()) > (self.v_max - self.v_min) / 20:
            warn(
                f"Single phases of this feeder lie up to {error:.4f} pu from its balanced equivalent, which matters "
                f"beside limits of {self.v_min:g} to {self.v_max:g} pu. They may break a limit that sigp finds met. "
                "Read its source with --phases (in Python, phases=True)."
            )

    def export_limit_kw(self, feeder: Grid) -> float:
        """The tighter of the feeder's own cap and ours, unless its own overrules."""
        return min(feeder.export_limit_kw, np.inf if feeder.overrules_export else self.max_export_kw)

    def violation_pu(self, flow: PowerFlow) -> np.ndarray:
        """How far the worst voltage lies outside its limits; 0 inside them."""
        low, high = self.band(flow.feeder)
        return np.maximum(np.maximum(low - flow.v_pu, flow.v_pu - high).max(axis=-1), 0.0)


class Margins(NamedTuple):
    """By how much to stay inside the limits.

    Attributes:
        above_low_pu: Above each voltage's lower limit.
        below_high_pu: Below its upper one.
        loading: Under each branch's, as a share of it.
        export_kw: Under the cap on export.
    """

    above_low_pu: np.ndarray
    below_high_pu: np.ndarray
    loading: np.ndarray
    export_kw: float


def overload(flow: PowerFlow) -> np.ndarray:
    """By what share the worst current exceeds its limit; 0 within the limits."""
    return np.maximum(flow.loading_percent.max(axis=-1) / 100 - 1, 0.0)
