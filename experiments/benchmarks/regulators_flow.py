"""The flow with live regulators and capacitor controls against OpenDSS's own, through a synthetic day."""

import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import typer

import sigp
from experiments.benchmarks.circuits import Figures
from experiments.benchmarks.large_circuits import inverter_table, script_path
from experiments.benchmarks.tools import show
from experiments.common.opendss import Judge

SCRIPTS = (
    *("13Bus/IEEE13Nodeckt.dss", "34Bus/ieee34Mod1.dss", "123Bus/IEEE123Master.dss"),
    *("J1/Master_noPV.dss", "8500-Node/Master-unbal.dss"),
)


def solar_commands(script: Path, count: int = 200, kva_per_kw: float = 2.2) -> Iterator[str]:
    """A PV system beside each of up to so many loads, sized by it."""
    engine = Judge(script, sigp.read_feeder(script, phases=True)).engine
    for load, kva in inverter_table(script, count, kva_per_kw).itertuples(index=False):
        engine.Circuit.SetActiveElement(f"load.{load}")
        like = " ".join(f"{it}={engine.Properties.Value(it)}" for it in ("phases", "bus1", "conn", "kv"))
        power = f"kva={kva} pmpp={kva / 1.1} irradiance=0 %cutin=0 %cutout=0 vminpu=.7 vmaxpu=1.3"
        yield f"new pvsystem.{load} {like} {power}"


def in_opendss(
    script: Path, circuit: sigp.Circuit, day: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float, float]:
    """Each row's settings; and the seconds of the solves alone, and with putting loads in and reading voltages out."""
    judge = Judge(script, circuit)
    engine, settings, solving, handling = judge.engine, [], 0.0, 0.0
    judge.run(["batchedit load..* status=fixed", "set controlmode=static maxcontroliter=200 tolerance=1e-8", "solve"])
    engine.Solution.Convergence(tolerance)
    loads, peak_kw = len(circuit.loads), circuit.supply.peak_kw
    for row, theta in enumerate(day, 1):
        began = time.perf_counter()
        for name, kw, kvar in zip(circuit.demand.names, theta[:loads].tolist(), theta[loads:].tolist(), strict=False):
            engine.Loads.Name(name)
            engine.Loads.kW(kw)
            engine.Loads.kvar(kvar)
        for name, sun in zip(circuit.inverters, (theta[circuit.solar] / peak_kw).tolist(), strict=True):
            engine.PVsystems.Name(name)
            engine.PVsystems.Irradiance(sun)
        engine.Solution.Hour(row)  # so that a capacitor's dead time has passed
        solving -= time.perf_counter()
        engine.Solution.Solve()
        solving += time.perf_counter()
        engine.Circuit.AllBusMagPu()
        handling += time.perf_counter() - began
        settings.append([setting_of(engine, it) for it in circuit.settings])
    return np.array(settings), solving, handling


def setting_of(engine, setting: str) -> float:
    kind, _, name = setting.partition(":")
    if kind == "on":
        engine.Capacitors.Name(name)
        return float(np.mean(engine.Capacitors.States()))
    engine.Transformers.Name(name)
    engine.Transformers.Wdg(2)
    return engine.Transformers.Tap()


def compare(name: str, minutes: int) -> Figures:
    with tempfile.TemporaryDirectory() as folder:
        script, master = Path(folder, "solar.dss"), script_path(name).resolve()
        script.write_text("\n".join([f'redirect "{master}"', *solar_commands(master), ""]))
        circuit = sigp.read_feeder(script, phases=True)
        day = sigp.synthetic_conditions(circuit, seed=2, step_minutes=minutes).to_numpy()
        theirs, solving, handling = in_opendss(script, circuit, day, 1e-7)
        roughly, rough_solving, _ = in_opendss(script, circuit, day, 1e-4)
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        ours = sigp.power_flow(circuit, day, regulators="live").settings
        seconds.append(time.perf_counter() - began)
    return {
        "rows": len(day),
        "controls": len(circuit.controls),
        "moves": int(np.count_nonzero(np.diff(theirs, axis=0))),
        "rows on OpenDSS's taps (%)": 100 * np.mean(abs(ours - theirs).max(axis=1) < 1e-6),
        "OpenDSS's own at 1e-4 (%)": 100 * np.mean(abs(roughly - theirs).max(axis=1) < 1e-6),
        "sigp, a row (ms)": 1e3 * min(seconds) / len(day),
        "speed-up, with data in and out": handling / min(seconds),
        "on its solves alone": solving / min(seconds),
        "on those at 1e-4": rough_solving / min(seconds),
    }


def main(scripts: str = ",".join(SCRIPTS), minutes: int = 5) -> None:
    if not script_path("").is_dir():
        print("The scripts are not under SIGP_DATA/data/opendss.")
        return
    warnings.simplefilter("ignore")
    show("A day with live controls", {Path(it).parent.name: compare(it, minutes) for it in scripts.split(",")})


if __name__ == "__main__":
    typer.run(main)
