"""What strategies run on where taps and capacitors move: a script in OpenDSS, or sigp's own flow with live controls."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import numpy as np

from sigp.errors import InputError
from sigp.grid.circuit import Circuit
from sigp.grid.grid import Grid
from sigp.grid.results import PowerFlow
from sigp.opf.powerflow import power_flow
from sigp.support.choices import Regulators
from sigp.support.storage import PathLike


class Plant(Protocol):
    """As OpenDSS's `Plant`, which documents them."""

    live: tuple[str, ...]
    starts_as_given: bool

    def solve(
        self, theta: np.ndarray, setpoints: np.ndarray, *, settle: bool = True
    ) -> tuple[PowerFlow, np.ndarray]: ...


Opener = Callable[[], AbstractContextManager[Plant]]  # each run needs a plant of its own


class _OwnPlant:
    starts_as_given = True

    def __init__(self, circuit: Grid) -> None:
        from sigp.opf.live import live_flow

        self._circuit, self._controls = circuit, live_flow(circuit)
        self._standing: np.ndarray | None = None
        self.live = tuple(circuit.theta_names[m] for m in self._controls.entries)

    def solve(self, theta: np.ndarray, setpoints: np.ndarray, *, settle: bool = True) -> tuple[PowerFlow, np.ndarray]:
        theta, entries = theta.copy(), self._controls.entries
        if self._standing is not None:
            theta[entries] = self._standing
        if settle:
            theta = self._controls.settle(theta, setpoints)
            self._standing = theta[entries]
        return power_flow(self._circuit, theta, setpoints), theta


def plant_for(feeder: Grid, script: PathLike | None, regulators: Regulators) -> Opener | None:
    """One whose controls act; None if each instant stands alone. With "fixed", the script says whether they do."""
    if script is not None:
        return in_opendss(feeder, script, None if regulators == "fixed" else True)
    return None if regulators == "fixed" else lambda: nullcontext(_OwnPlant(feeder))


def in_opendss(feeder: Grid, script: PathLike, live_controls: bool | None) -> Opener:
    """See `open_plant`."""
    from sigp.formats.opendss.running.plant import open_plant

    if not isinstance(feeder, Circuit):
        raise InputError("A plant judges a circuit. Train the model with --phases (in Python, phases=True).")
    return lambda: open_plant(script, feeder, live_controls=live_controls)
