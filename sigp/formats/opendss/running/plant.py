"""OpenDSS as the real feeder: it takes an instant's loads and setpoints, and its own power flow is the result."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import numpy as np

from sigp.errors import InputError, name_some, warn
from sigp.formats.opendss.running.given import Given, given_generators
from sigp.formats.opendss.running.inverters import Inverters
from sigp.formats.opendss.running.results import Results
from sigp.formats.opendss.script.engine import (
    CONTROLS_OFF,
    CONTROLS_STATIC,
    Engine,
    Part,
    converge,
    frozen_controls,
    parts,
    restart,
    run_script,
    solve_script,
)
from sigp.formats.opendss.script.generators import take_over_as
from sigp.formats.opendss.script.review import BRANCHES
from sigp.formats.opendss.script.settings import controlled_names, find_adjustables
from sigp.grid.circuit import Circuit
from sigp.grid.conditions import Conditions, as_array, as_instant, split_theta
from sigp.grid.results import PowerFlow

_SETTLING_TOLERANCES = (1e-6,)  # far finer than any control's dead band


class Plant:
    """A script that runs, from `open_plant`. Its taps and capacitors stay between calls, as on a real feeder.

    Attributes:
        live: The names of the settings that the script's controls move. theta gives the others.
        starts_as_given: Whether the first instant gives those too.
    """

    def __init__(self, dss: Engine, circuit: Circuit, live_controls: bool | None) -> None:
        self._dss, self._circuit = dss, circuit
        if live_controls is False:
            dss.Solution.ControlMode(CONTROLS_OFF)
        elif live_controls and dss.Solution.ControlMode() == CONTROLS_OFF:
            dss.Solution.ControlMode(CONTROLS_STATIC)
        moved = set() if dss.Solution.ControlMode() == CONTROLS_OFF else controlled_names(dss)
        self.live = tuple(name for name in circuit.settings if name in moved)
        adjustables = {it.name: it for it in find_adjustables(dss, every_tap=True)}
        self._adjustables = {m: adjustables[name] for m, name in enumerate(circuit.settings, circuit.solar.stop)}
        self.starts_as_given = bool(live_controls)
        self._to_start = [it for it in self._adjustables.items() if live_controls and it[1].name in self.live]
        self._imposed: dict[int, tuple[float, float]] = {}  # what theta asked for, and what the engine made of it

        dss.Solution.Year(0)  # conditions have growth and LoadMult in them already
        self._loads = []
        for name in circuit.demand.names:
            Part(dss, f"load.{name}").edit("status=fixed")
            dss.Loads.Name(name)
            self._loads.append(dss.Loads.Idx())
        self._given = Given(dss, circuit)
        self._inverters = Inverters(dss, circuit)
        with frozen_controls(dss):
            converge(dss)  # the engine numbers its nodes anew when it solves
        self._results = Results(dss, circuit)

    def solve(self, theta: Conditions, setpoints: Conditions, *, settle: bool = True) -> tuple[PowerFlow, np.ndarray]:
        """One instant's power flow, and theta with the taps and capacitor states that it was solved at.

        The flow is NaN where a setpoint is, or where OpenDSS does not converge.

        Args:
            theta: Shape (M,). Its entries for `live` settings are not used.
            setpoints: Shape (2G,).
            settle: Let the controls act. Otherwise they stay where the last call left them.
        """
        theta = as_instant(theta, self._circuit)
        solved = self._put(theta, setpoints)
        if solved and settle:
            self._run_controls()
        with frozen_controls(self._dss):
            solved = solved and self._converge()
        return self._results.read() if solved else self._results.missing(), self._as_settled(theta)

    def _put(self, theta: np.ndarray, setpoints: Conditions) -> bool:
        """False if there are no setpoints."""
        injections = as_array(setpoints, self._circuit.setpoint_names, "setpoints")
        if injections.ndim != 1:
            raise InputError(f"The plant takes one instant's setpoints; these have shape {injections.shape}.")
        for m, adjustable in self._adjustables.items():
            if adjustable.name not in self.live and (m not in self._imposed or self._imposed[m][0] != theta[m]):
                adjustable.set(theta[m])
                self._imposed[m] = theta[m], adjustable.get()
        while self._to_start:
            m, adjustable = self._to_start.pop()
            adjustable.set(theta[m])
        if not np.isfinite(injections).all():
            return False
        loads, (load_kw, load_kvar, pv_kw) = self._dss.Loads, split_theta(theta, self._circuit.solar)
        for position, kw, kvar in zip(self._loads, load_kw.tolist(), load_kvar.tolist(), strict=True):
            loads.Idx(position)
            loads.kW(kw)
            loads.kvar(kvar)
        self._inverters.set(pv_kw, injections)
        self._given.set(theta)
        return True

    def _run_controls(self) -> None:
        # A capacitor's dead time ends before the next instant. A whole day leaves the time of day as it is.
        self._dss.Solution.Hour(self._dss.Solution.Hour() + 24)
        if self._dss.Solution.ControlMode() != CONTROLS_OFF and not converge(self._dss, _SETTLING_TOLERANCES):
            restart(self._dss)
            converge(self._dss, _SETTLING_TOLERANCES)

    def _converge(self) -> bool:
        if converge(self._dss):
            return True
        restart(self._dss)
        return converge(self._dss)

    def _as_settled(self, theta: np.ndarray) -> np.ndarray:
        settled = theta.copy()
        for m, adjustable in self._adjustables.items():
            settled[m] = self._imposed[m][1] if m in self._imposed else adjustable.get()
        return settled


@contextmanager
def open_plant(path: str | PathLike[str], circuit: Circuit, *, live_controls: bool | None = None) -> Iterator[Plant]:
    """Run a script as the plant of a circuit.

    The circuit's inverters that the script lacks are added. The script's other PV systems, its inverter
    controls, and the generators that inverters have replaced are disabled.

    Args:
        path: The circuit's script, or a variant of it with the same names.
        circuit: Gives the order of theta, setpoints and results, the outlets and the current limits.
        live_controls: Whether its regulators and capacitor controls act, from the first instant's settings.
            By default they act from the script's own, unless it has ControlMode off.
    """
    with run_script(Path(path)) as dss:
        take_over_as(dss, circuit)
        solve_script(dss, Path(path))
        _check_names(dss, circuit, Path(path))
        yield Plant(dss, circuit, live_controls)


def _check_names(dss: Engine, circuit: Circuit, path: Path) -> None:
    loads = [it.own_name for it in parts(dss, "load") if not all(it.open_phases())]
    branches = {it.name: it.terminals() for it in parts(dss, *BRANCHES)}
    wanted = {
        "load": (circuit.demand.names, set(loads)),
        "generator": (given_generators(circuit), {it.name for it in parts(dss, "generator", "storage")}),
        "node": (circuit.nodes, set(dss.Circuit.AllNodeNames())),
        "element": (circuit.branches[1:], branches),
        "setting": (circuit.settings, {it.name for it in find_adjustables(dss, every_tap=True)}),
    }
    faults = {f"lacks the {kind}": [it for it in ours if it not in its] for kind, (ours, its) in wanted.items()}
    faults["has other nodes for"] = [it.name for it in circuit.elements if branches.get(it.name) != it.terminals]
    faults["has a load that conditions do not give,"] = sorted(set(loads) - set(circuit.demand.names))
    held = {it.name for it in circuit.generators}
    if extra := [it.name for it in parts(dss, "generator") if it.name not in held and not all(it.open_phases())]:
        warn(
            f"{path}: the plant runs {name_some(extra, 4)}, which the circuit lacks. If that is not meant, disable it."
        )
    for fault, names in faults.items():
        if names:
            raise InputError(f"{path}: the script {fault} {name_some(names, 4)}. A plant needs the circuit's names.")
