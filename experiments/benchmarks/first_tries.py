"""Each published feeder as a new user would try it: from the script, with solar added, to a report from OpenDSS."""

import warnings

import numpy as np
import typer

import sigp
from experiments.benchmarks.circuits import Figures
from experiments.benchmarks.large_circuits import inverter_table, script_path, settled_day, without_ratings
from experiments.benchmarks.tools import show
from experiments.common.measures import timed

SCRIPTS = (
    *("4Bus/4Bus-YY-Bal.DSS", "13Bus/IEEE13Nodeckt.dss", "34Bus/ieee34Mod1.dss", "37Bus/ieee37.dss"),
    *("123Bus/IEEE123Master.dss", "NEVTestCase/NEVMASTER.DSS", "LVTestCase/Master.dss", "ckt5/Master_ckt5.dss"),
    *("J1/Master_noPV.dss", "8500-Node/Master.dss"),
)
SHARES = (0.3, 1.0)
_LARGE = 500  # loads, past which a day has fewer instants


def step_ms(opf: sigp.OPF, day: np.ndarray) -> dict[bool, float]:
    """The median step, by whether it is infeasible. The first pass over the day warms up."""
    controller = sigp.Controller(opf)
    decisions, microseconds = [timed(controller.step, day) for _ in range(2)][1]
    infeasible = np.array([it.status == "infeasible" for it in decisions])
    return {it: float(np.median(microseconds[infeasible == it])) / 1e3 for it in set(infeasible.tolist())}


def first_try(name: str, share: float) -> Figures:
    """Solar stands beside this share of the loads, each with a peak of that load's own power."""
    script = script_path(name)
    loads = int((sigp.read_feeder(script, phases=True).demand.kw > 0).sum())
    inverters, minutes = inverter_table(script, max(round(share * loads), 1), 1.1), 360 if loads > _LARGE else 60
    circuit = sigp.read_feeder(script, phases=True, inverters=inverters)
    seen, day = (settled_day(script, inverters, circuit, seed, minutes) for seed in (1, 2))
    model = sigp.train(opf := sigp.OPF(circuit), seen, 4, workers=sigp.Workers(jobs=1))
    metrics, steps = sigp.evaluate(model, day, step_minutes=minutes, plant=script).metrics, step_ms(opf, day)
    ours, idle = (metrics["strategies"][it] for it in ("controller", "no_control"))
    return {
        "inverters": len(inverters),
        **metrics["statuses"],
        "feasible step (ms)": steps.get(False, np.nan),
        "infeasible (ms)": steps.get(True, np.nan),
        "with no limits (ms)": step_ms(sigp.OPF(without_ratings(circuit), 0.7, 1.3), day).get(False, np.nan),
        "curtailed (%)": 100 * ours["curtailment_kwh"] / metrics["solar_kwh"],
        "for what is broken anyway (%)": 100 * metrics["curtailed_for_broken_limits_kwh"] / metrics["solar_kwh"],
        "instants over a limit": round(ours["minutes_over"]["any"] / minutes),
        "over without control": round(idle["minutes_over"]["any"] / minutes),
        "instants of harm": ours["harmful_instants"],
        "harm without control": idle["harmful_instants"],
    }


def main(scripts: str = ",".join(SCRIPTS)) -> None:
    if not script_path("").is_dir():
        print("The scripts are not under SIGP_DATA/data/opendss.")
        return
    warnings.simplefilter("ignore")
    for name in scripts.split(","):
        show(name, {f"{100 * it:.0f} %": first_try(name, it) for it in SHARES})


if __name__ == "__main__":
    typer.run(main)
