"""`Controller.step` on an unseen day: its safety, its speed from each start, its rivals, and its memory."""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import typer

import sigp
from experiments.benchmarks.tools import CASES, memory_mb, show
from experiments.common import rivals
from experiments.common.labels import optima
from experiments.common.measures import bare_us, gap_percent, latency_us, timed, violation_pu
from experiments.common.scenarios import reference_case


def starts(opf: sigp.OPF, controller: sigp.Controller) -> dict[str, Callable[[np.ndarray], sigp.Decision]]:
    idle, taylor = rivals.no_control(opf.feeder), rivals.taylor_step(sigp.label(opf, controller.model.theta))
    last = [controller.model.values[0]]

    def from_the_last(theta: np.ndarray) -> sigp.Decision:
        start, count = idle(theta), len(opf.feeder.inverters)
        start[count:] = last[0][count:]  # all of the present sun, with the last reactive power
        decision = controller.step(theta, start=start)
        last[0] = decision.setpoints
        return decision

    return {
        "from the model": controller.step,
        "from no q": lambda theta: controller.step(theta, start=idle(theta)),
        "from Taylor": lambda theta: controller.step(theta, start=taylor(theta)),
        "from the last": from_the_last,
    }


def judge(opf: sigp.OPF, day: np.ndarray, rows: slice, setpoints: list, times: np.ndarray) -> dict[str, float]:
    theta, answers, bare = day[rows], np.array(setpoints), bare_us(opf, day)
    return {
        "median (µs)": np.median(times),
        "median, speed-up": bare / np.median(times),
        "99th percentile (µs)": np.quantile(times, 0.99),
        "99th percentile, speed-up": bare / np.quantile(times, 0.99),
        "largest gap (%)": np.nanmax(gap_percent(opf, theta, answers, optima(opf, day)[rows])),
        "violating or unanswered (%)": 100 * np.mean(~(violation_pu(opf, theta, answers) <= 1e-6)),
    }


def safety(opf: sigp.OPF, day: np.ndarray, decisions: list[sigp.Decision]) -> dict[str, float]:
    """By pandapower's power flow, and the solver's optima."""
    import pandapower as pp

    feeder, setpoints = opf.feeder, np.array([it.setpoints for it in decisions])
    net, worst = rivals.pandapower_net(feeder), 0.0
    for theta, injections in zip(day / 1e3, setpoints / 1e3, strict=True):
        net.load["p_mw"], net.load["q_mvar"] = np.split(theta[: -len(feeder.inverters)], 2)
        net.sgen["p_mw"], net.sgen["q_mvar"] = np.split(injections, 2)
        pp.runpp(net, tolerance_mva=1e-9, numba=False)
        worst = max(worst, opf.limits.v_min - net.res_bus.vm_pu.min(), net.res_bus.vm_pu.max() - opf.limits.v_max)
    lost = sigp.power_flow(feeder, day, setpoints).import_kw - sigp.power_flow(feeder, day, optima(opf, day)).import_kw
    outside = [abs(it - rivals.clipped(feeder, row, it)).max() for row, it in zip(day, setpoints, strict=True)]
    return {
        "worst violation by pandapower (pu)": worst,
        "farthest outside a capability (kW, kvar)": max(outside),
        "true gaps past their bound": int((lost > [it.gap_kw + 1e-9 for it in decisions]).sum()),
    }


def profile(controller: sigp.Controller, day: np.ndarray, decisions: list[sigp.Decision]) -> dict[str, float]:
    """From outside: a step that is refused, a prediction, a step from an answer, and steps by their corrections."""
    answered = [(row, it.setpoints) for row, it in zip(day, decisions, strict=True) if not it.corrections] or None
    times, corrections = timed(controller.step, day)[1], np.array([it.corrections for it in decisions])
    figures = {
        "Python and input checks (µs)": latency_us(controller.step, day * np.nan),
        "model.predict (µs)": latency_us(controller.model.predict, day),
        "verify and bound alone (µs)": answered
        and latency_us(lambda it: controller.step(it[0], start=it[1]), answered),
    }
    for count in np.unique(corrections):
        figures[f"{count} corrections: share (%)"] = 100 * np.mean(corrections == count)
        figures[f"{count} corrections: step (µs)"] = np.median(times[corrections == count])
    return figures


def run_case(name: str, budget: int, steps: int, step: int, pandapower_every: int) -> pd.DataFrame:
    opf, seen, day = reference_case(name, step)
    training_us = latency_us(lambda _: sigp.train(opf, seen, budget), range(2))
    controller = sigp.Controller(sigp.train(opf, seen, budget), prepare_solver=True)
    began = time.perf_counter()
    controller.step(day[0])
    figures = {"first step (µs)": 1e6 * (time.perf_counter() - began), "bare re-solve (µs)": bare_us(opf, day)}

    table = {}
    for start, strategy in starts(opf, controller).items():
        decisions, times = timed(strategy, day)
        table[start] = judge(opf, day, np.s_[:], [it.setpoints for it in decisions], times)
        table[start]["certified (%)"] = 100 * np.mean([it.status == "certified" for it in decisions])
        table[start]["mean corrections"] = np.mean([it.corrections for it in decisions])
    for rival, solve, every in (
        ("cvxpy", rivals.cvxpy_opf(opf), 5),
        ("linearized", sigp.LinearizedOPF(opf).solve, 5),
        ("pandapower", rivals.pandapower_opf(opf), pandapower_every),
    ):
        table[rival] = judge(opf, day, np.s_[::every], *timed(solve, day[::every]))

    saved = figures["bare re-solve (µs)"] - table["from the model"]["median (µs)"]
    figures["instants until training has paid, against the bare re-solve"] = training_us / saved
    decisions, before = [controller.step(row) for row in day], memory_mb("VmRSS")
    for count in range(steps):
        controller.step(day[count % len(day)])
    figures[f"memory added by {steps:,} steps (MB)"] = memory_mb("VmRSS") - before
    show(f"The controller, {name}", {name: figures | safety(opf, day, decisions) | profile(controller, day, decisions)})
    return show(f"Starts and rivals, {name}", table)


def main(
    cases: str = CASES, budget: int = 27, steps: int = 1_000_000, step: int = 1, pandapower_every: int = 40
) -> pd.DataFrame:
    return pd.concat({name: run_case(name, budget, steps, step, pandapower_every) for name in cases.split(",")})


if __name__ == "__main__":
    typer.run(main)
