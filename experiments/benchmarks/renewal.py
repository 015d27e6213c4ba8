"""Curves that are renewed every 15 minutes: trained on day 1, and judged on every minute of day 2."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import typer

import sigp
from experiments.benchmarks.circuits import Figures
from experiments.benchmarks.tools import show
from experiments.common import traces
from experiments.common.judging import LIMITS, Day, read_case

HOLD = 15
_COST, _OVER = "extra import (% of solar)", "over a limit (%)"


def readings_under(model: sigp.Model, rows: pd.DataFrame, table: Any, rng: np.random.Generator) -> pd.DataFrame:
    """What the sensors and the inverters report, with the sensors' noise."""
    circuit = model.feeder
    flow = sigp.power_flow(circuit, rows, curves=table)
    read = pd.DataFrame(np.c_[flow.v_pu, flow.setpoints], rows.index, [*circuit.voltage_names, *circuit.setpoint_names])
    read = read.assign(import_kw=flow.import_kw, import_kvar=flow.flow_kvar[:, 0])
    for phase, kva in enumerate(flow.phase_kva.T, 1):
        read[f"import_kw:{phase}"], read[f"import_kvar:{phase}"] = kva.real, kva.imag
    noisy = {name: read[name] + rng.normal(0, std, len(rows)) for name, std in model.sensors.items()}
    return pd.concat(
        [pd.DataFrame(noisy), read[[*circuit.setpoint_names]], rows.iloc[:, circuit.solar.start :]], axis=1
    )


def renewed(model: sigp.Model, day: pd.DataFrame, *, sensing: bool) -> tuple[list[pd.DataFrame], float]:
    """Each period's table, and the median seconds that its rows and its renewal took."""
    renewer, rng, tables, seconds = sigp.Renewer(model), np.random.default_rng(0), [model.curves], []
    for end in range(1, len(day) + 1, HOLD):
        rows = day.iloc[max(end - HOLD, 0) : end]
        rows = readings_under(model, rows, tables[-1].iloc[:, -13:], rng) if sensing else rows
        began = time.perf_counter()
        tables.append(renewer.run(rows))
        seconds.append(time.perf_counter() - began)
    return tables[1:], float(np.median(seconds))


def forecasts(model: sigp.Model, day: pd.DataFrame) -> Figures:
    """Each minute against the draws for its period. Persistence is the value at the period's start."""
    figures = {}
    starts = range(0, len(day) - HOLD, HOLD)
    draws = [model.scenarios(day.iloc[max(s - 240, 0) : s + 1]) for s in starts]
    for name, kind in (("sun", "pv_kw"), ("load", "load_kw")):
        total = day.filter(like=f"{kind}:").sum(axis=1).to_numpy()
        drawn = np.array([it.filter(like=f"{kind}:").sum(axis=1) for it in draws])
        came = np.array([total[s + 1 : s + HOLD + 1] for s in starts])
        crps = abs(drawn[:, None] - came[..., None]).mean() - abs(drawn[:, None] - drawn[..., None]).mean() / 2
        low, high = np.quantile(drawn, [0.05, 0.95], axis=1)[..., None]
        figures[f"{name}: CRPS over persistence's"] = crps / abs(came - total[starts, None]).mean()
        figures[f"{name}: within the 90 % band (%)"] = 100 * ((low <= came) & (came <= high)).mean()
    return figures


def case(name: str, cap_share: float | None) -> Figures:
    _, opf, history, unseen = read_case(name)
    if cap_share:
        cap = cap_share * sigp.power_flow(opf.feeder, unseen).export_kw.max()
        opf = sigp.OPF(opf.feeder, *LIMITS[name], max_export_kw=cap)
    day, sensors, clock = Day(opf, unseen), sigp.place_sensors(opf, history, 6)["std"].to_dict(), {}

    def note_time(stage: str, *_: int) -> None:
        clock.setdefault(stage, []).append(time.perf_counter())

    model = sigp.train(opf, history, 4, hold=HOLD, sensors=sensors, progress=note_time)
    from_scratch = clock["Checking them"][-1] - clock["Tuning the curves"][0]
    fixed = day.judge(model.curves)
    figures = {f"fixed: {it}": fixed[it] for it in (_OVER, _COST)} | {"tuning from scratch (s)": from_scratch}
    for label, sensing in (("full conditions", False), ("sensors", True)):
        tables, seconds = renewed(model, unseen, sensing=sensing)
        found = day.judge(pd.concat(tables))
        figures[f"{label}: {_OVER}"], figures[f"{label}: cost over fixed"] = found[_OVER], found[_COST] / fixed[_COST]
        figures[f"{label}: renewals in one tuning's time"] = from_scratch / seconds
        for hour in () if sensing else (9, 12):
            found = day.judge(pd.concat(it for it in tables if it.time[0] <= unseen.index[0].replace(hour=hour)))
            figures[f"none after {hour}:00: {_OVER}"] = found[_OVER]
            figures[f"none after {hour}:00: cost over fixed"] = found[_COST] / fixed[_COST]
    return figures | ({} if cap_share else forecasts(model, unseen))


def main(cases: str = ",".join(LIMITS), caps: str = "0,0.4") -> None:
    """A cap on export is a share of the unseen day's peak without control; 0 is none."""
    if not traces.is_measured():
        print("The circuits and the measured days are not under SIGP_DATA.")
        return
    warnings.simplefilter("ignore")
    small = sigp.read_feeder("ieee13", phases=True)  # so that no compiling is timed
    sigp.tune_curves(sigp.OPF(small), sigp.synthetic_conditions(small, step_minutes=60), 0.1)
    for cap in map(float, caps.split(",")):
        for name in cases.split(","):
            show(f"Cap: {cap or 'none'}", {name: case(name, cap)})


if __name__ == "__main__":
    typer.run(main)
