"""OpenDSS as the judge: conditions and setpoints go into its own power flow, with nothing of sigp's between."""

import tempfile
import time
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import sigp


class Verdict(NamedTuple):
    """`v_pu` follows the circuit's `outlets`, and `violation_pu` is how far the worst lies outside its limits."""

    v_pu: np.ndarray
    violation_pu: float
    import_kw: float
    loss_kw: float
    seconds: float  # of the power flow alone


class Judge:
    """A script in an engine of its own, with its controls off. The circuit gives only names and limits."""

    def __init__(self, script: Path, circuit: sigp.Circuit, v_min: float = 0.95, v_max: float = 1.05) -> None:
        import opendssdirect

        self.script, self.circuit, self.engine = script, circuit, opendssdirect.NewContext()
        self.engine.Basic.AllowChangeDir(False)
        self.engine.Basic.AllowEditor(False)
        self.run([f'redirect "{Path(script).resolve()}"', "set mode=snapshot controlmode=off loadmult=1"])
        self.run(["set tolerance=1e-10 maxiterations=500", "solve"])

        buses = [circuit.buses[circuit.index[it.node.rpartition(".")[0]]] for it in circuit.outlets]
        self.low = np.maximum([it.v_min_pu for it in buses], v_min)
        self.high = np.minimum([it.v_max_pu for it in buses], v_max)

    def run(self, commands: Iterable[str]) -> None:
        for command in commands:
            self.engine.Text.Command(command)

    def __call__(self, theta: np.ndarray, setpoints: np.ndarray) -> Verdict:
        self.run(load_commands(self.circuit, theta))
        self.run(setting_commands(self.circuit, theta))
        self.run(self.inverter_commands(setpoints))
        began = time.perf_counter()
        self.engine.Solution.Solve()
        seconds = time.perf_counter() - began
        if not self.engine.Solution.Converged():
            raise RuntimeError("OpenDSS's power flow did not converge.")
        v_pu, totals = self.outlet_voltages(), self.engine.Circuit
        violation = np.maximum(self.low - v_pu, v_pu - self.high).max(initial=0.0)
        return Verdict(v_pu, float(violation), -totals.TotalPower()[0], totals.Losses()[0] / 1e3, seconds)

    def inverter_commands(self, setpoints: np.ndarray) -> Iterable[str]:
        """A PV system has no setpoint for its power, so it is given just that much sun, and no cut-in."""
        for name, kw, kvar in zip(self.circuit.inverters, *np.split(setpoints, 2), strict=True):
            self.engine.PVsystems.Name(name)
            sun = kw / self.engine.PVsystems.Pmpp()
            yield f"edit pvsystem.{name} %cutin=0 %cutout=0 irradiance={sun} kvar={kvar}"

    def outlet_voltages(self) -> np.ndarray:
        volts = np.array(self.engine.Circuit.AllBusVolts()).view(complex)
        at = dict(zip(self.engine.Circuit.AllNodeNames(), volts, strict=True))
        return np.array([abs(at[it.node] - at.get(it.reference, 0)) / it.base_volts for it in self.circuit.outlets])


class CurveJudge(Judge):
    """With the `InvControl`s that sigp exports, which go `step` of the way to their curves in each iteration."""

    def follow(self, table: pd.DataFrame, step: float = 0.05, tolerance: float = 1e-6) -> None:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("ignore", sigp.SigpWarning)
            self.run([f'redirect "{sigp.export_curves(self.circuit, table, folder, script=self.script)[-1]}"'])
        tolerances = " ".join(f"{it}changetolerance={tolerance}" for it in ("voltage", "var", "activep"))
        self.run([f"batchedit invcontrol..* deltaq_factor={step} deltap_factor={step} {tolerances}"])
        self.run(["batchedit regcontrol..* enabled=no", "batchedit capcontrol..* enabled=no"])
        self.run(["set controlmode=static maxcontroliter=500 tolerance=1e-10 maxiterations=500"])

    def settle(self, theta: np.ndarray) -> tuple[np.ndarray, float]:
        """The outlets' voltages, from where the last instant left the controls; and the seconds of the solve alone."""
        self.run([*load_commands(self.circuit, theta), *setting_commands(self.circuit, theta)])
        for system, kw in zip(self.circuit.pv_systems, theta[self.circuit.solar], strict=True):
            self.run([f"edit pvsystem.{system.name} irradiance={kw / system.peak_kw}"])
        began = time.perf_counter()
        try:
            self.engine.Text.Command("solve")
        except self.engine.DSSException as error:  # it may hunt in the last digits, with the right voltages in hand
            if "Max Control Iterations" not in str(error):
                raise
        seconds = time.perf_counter() - began
        return self.outlet_voltages(), seconds


def load_commands(circuit: sigp.Circuit, theta: np.ndarray) -> Iterable[str]:
    for name, kw, kvar in zip(circuit.demand.names, *np.split(theta[: circuit.solar.start], 2), strict=True):
        yield f"edit load.{name} kw={kw} kvar={kvar}"


def setting_commands(circuit: sigp.Circuit, theta: np.ndarray) -> Iterable[str]:
    for setting, value in zip(circuit.settings, theta[circuit.solar.stop :], strict=True):
        kind, _, name = setting.partition(":")
        if kind == "tap":
            yield f"edit transformer.{name} wdg=2 tap={value}"
        else:
            yield f"edit capacitor.{name} states=[{round(value)}]"
