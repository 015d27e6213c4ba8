"""Control beside live regulators, and with the taps as decisions: through a synthetic day, judged in OpenDSS."""

import tempfile
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import typer

import sigp
from experiments.benchmarks.circuits import Figures
from experiments.benchmarks.large_circuits import LARGE, script_path, without_ratings
from experiments.benchmarks.regulators_flow import setting_of, solar_commands
from experiments.benchmarks.tools import show
from experiments.common import traces
from experiments.common.opendss import Judge, load_commands, setting_commands

# Each script, its voltage limits, its number of inverters, and the minutes between its rows.
CASES = {
    "IEEE 13": ("13Bus/IEEE13Nodeckt.dss", 0.95, 1.05, 8, 2),
    "IEEE 34": ("34Bus/ieee34Mod1.dss", 0.95, 1.05, 20, 5),
    "IEEE 123": ("123Bus/IEEE123Master.dss", 0.95, 1.05, 45, 2),
    **{name: (*it, 200, 30) for name, it in LARGE.items()},
}


class RegulatedJudge(Judge):
    """Its taps carry on from row to row."""

    def day(self, theta: np.ndarray, setpoints: np.ndarray, *, live: bool) -> pd.DataFrame:
        self.run(["batchedit load..* status=fixed", *setting_commands(self.circuit, theta[0])])
        self.run([f"set controlmode={'static' if live else 'off'} maxcontroliter=200 tolerance=1e-8 maxiterations=500"])
        rows = []
        for hour, (row, injections) in enumerate(zip(theta, setpoints, strict=True), 1):
            self.engine.Solution.Hour(hour)  # so that a capacitor's dead time has passed
            self.run([*load_commands(self.circuit, row), *self.inverter_commands(injections)])
            self.run([*(() if live else setting_commands(self.circuit, row)), "solve"])
            v_pu = self.outlet_voltages()
            violation = np.maximum(self.low - v_pu, v_pu - self.high).max()
            rows.append((-self.engine.Circuit.TotalPower()[0], violation > 1e-4, self.steps()))
        import_kw, over, steps = zip(*rows, strict=True)
        return pd.DataFrame(
            {"import_kw": import_kw, "over": over, "moves": np.r_[0, abs(np.diff(steps, axis=0)).sum(1)]}
        )

    def steps(self) -> list[int]:
        return [abs(it - setting_of(self.engine, name)).argmin() for name, it in self.circuit.positions.items()]


def all_combinations(opf: sigp.OPF, row: pd.Series) -> Figures:
    """Every tap within six steps of the middle of those chosen, and every capacitor state."""
    chosen, plain, row = sigp.Controller(opf, regulators="set", max_moves=40), sigp.Controller(opf), row.copy()
    found, positions, best = chosen.step(row).import_kw, opf.feeder.positions, np.inf
    entries, theta = row.index.get_indexer(list(positions)), row.to_numpy().copy()
    for settings in product(
        *(it[abs(it - chosen.settings[name]) < 0.04] if len(it) > 2 else it for name, it in positions.items())
    ):
        theta[entries] = settings
        if (decision := plain.step(theta)).status != "infeasible":
            best = min(best, decision.import_kw)
    return {
        f"set, over the best combination at {row.name:%H:%M} (% of load)": 100
        * (found - best)
        / row.filter(like="load_kw").sum()
    }


def case(name: str, modes: list[str], folder: Path) -> Figures:
    script, v_min, v_max, count, minutes = CASES[name]
    master, script = script_path(script).resolve(), folder / "solar.dss"
    script.write_text("\n".join([f'redirect "{master}"', *solar_commands(master, count, 1.5), ""]))
    circuit = without_ratings(sigp.read_feeder(script, phases=True))
    opf, day = sigp.OPF(circuit, v_min, v_max), sigp.synthetic_conditions(circuit, seed=2, step_minutes=minutes)
    day[list(circuit.settings)] = sigp.power_flow(circuit, day, regulators="live").settings
    theta, load = day.to_numpy(), day.filter(like="load_kw").to_numpy().sum()
    solar = theta[:, circuit.solar].clip(max=circuit.rating_kva)
    free = RegulatedJudge(script, circuit, v_min, v_max).day(theta, np.c_[solar, 0 * solar], live=True)
    figures = {"no control: moves": free.moves.sum(), "no control: over a limit (%)": 100 * free.over.mean()}
    for mode in modes:
        sigp.Controller(opf, regulators=mode).step(theta[0])
        controller, began = sigp.Controller(opf, regulators=mode), time.process_time()
        if mode == "fixed":
            answers = [controller.step(it) for it in theta]
            table = pd.DataFrame([it.setpoints for it in answers], columns=circuit.setpoint_names)
        else:
            table = controller.run(day)
        figures[f"{mode}: a step, mean (ms)"] = 1e3 * (time.process_time() - began) / len(day)
        rows = day.assign(**table[list(circuit.settings)]) if mode == "set" else day
        judge = RegulatedJudge(script, circuit, v_min, v_max)
        found = judge.day(rows.to_numpy(), table[list(circuit.setpoint_names)].to_numpy(), live=mode != "set")
        figures[f"{mode}: saved (% of load)"] = 100 * (free.import_kw - found.import_kw).sum() / load
        figures[f"{mode}: moves"], figures[f"{mode}: over a limit (%)"] = found.moves.sum(), 100 * found.over.mean()
        if mode != "fixed":
            figures[f"{mode}: import off OpenDSS's (% of load)"] = (
                100 * abs(table.import_kw.to_numpy() - found.import_kw).sum() / load
            )
            figures[f"{mode}: over, though not infeasible"] = (
                found.over & (table.status != "infeasible").to_numpy()
            ).sum()
    if name == "IEEE 13" and "set" in modes:
        figures |= all_combinations(opf, day.iloc[len(day) // 2]) | all_combinations(opf, day.iloc[len(day) * 4 // 5])
    return figures


def main(cases: str = ",".join(CASES), modes: str = "fixed,live,set") -> None:
    if not traces.is_measured():
        print("The circuits are not under SIGP_DATA.")
        return
    warnings.simplefilter("ignore")
    for name in cases.split(","):
        with tempfile.TemporaryDirectory() as folder:
            show("A day", {name: case(name, modes.split(","), Path(folder))})


if __name__ == "__main__":
    typer.run(main)
