"""`Controller.step` on an unseen day: its safety, its speed from each start, its rivals, and its memory."""

import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import typer

import sigp
from experiments.benchmarks.tools import CASES, in_turns, memory_mb, show
from experiments.common import rivals
from experiments.common.labels import optima
from experiments.common.measures import gap_percent, latency_us, timed, violation_pu
from experiments.common.scenarios import reference_case

Figures = dict[str, float]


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


def judge(opf: sigp.OPF, day: np.ndarray, every: int, setpoints: list, times: np.ndarray, bare: float) -> Figures:
    theta, answers = day[::every], np.array(setpoints)
    return {
        "median (µs)": np.median(times),
        "median, speed-up": bare / np.median(times),
        "99th percentile, speed-up": bare / np.quantile(times, 0.99),
        "largest gap (%)": np.nanmax(gap_percent(opf, theta, answers, optima(opf, day)[::every])),
        "violating or unanswered (%)": 100 * np.mean(~(violation_pu(opf, theta, answers) <= 1e-6)),
    }


def compare(opf: sigp.OPF, controller: sigp.Controller, day: np.ndarray, pandapower_every: int) -> dict[str, Figures]:
    strategies, table = starts(opf, controller), {}
    times = in_turns(opf, day, {name: (it, day) for name, it in strategies.items()})
    for name, strategy in strategies.items():
        decisions = [strategy(row) for row in day]
        table[name] = judge(opf, day, 1, [it.setpoints for it in decisions], times[name], np.median(times["bare"]))
        table[name]["certified (%)"] = 100 * np.mean([it.status == "certified" for it in decisions])
        table[name]["mean corrections"] = np.mean([it.corrections for it in decisions])
    for name, solve, every in (
        ("cvxpy", rivals.cvxpy_opf(opf), 5),
        ("linearized", sigp.LinearizedOPF(opf).solve, 5),
        ("pandapower", rivals.pandapower_opf(opf), pandapower_every),
    ):
        table[name] = judge(opf, day, every, *timed(solve, day[::every]), np.median(times["bare"]))
    return table


def safety(opf: sigp.OPF, day: np.ndarray, decisions: list[sigp.Decision]) -> Figures:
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


def profile(opf: sigp.OPF, controller: sigp.Controller, day: np.ndarray, decisions: list[sigp.Decision]) -> Figures:
    """From outside: a step that is refused, a prediction, a step from an answer, and steps by their corrections."""
    answered = [(row, it.setpoints) for row, it in zip(day, decisions, strict=True) if not it.corrections]
    runs = {
        "step": (controller.step, day),
        "Python and input checks": (controller.step, day * np.nan),
        "model.predict": (controller.model.predict, day),
        "verify and bound, checks included": (lambda it: controller.step(it[0], start=it[1]), answered),
    }
    times, corrections = in_turns(opf, day, runs), np.array([it.corrections for it in decisions])
    figures = {f"{name} (µs)": np.median(it) for name, it in times.items()}
    for count in np.unique(corrections):
        figures[f"{count} corrections: share (%)"] = 100 * np.mean(corrections == count)
        figures[f"{count} corrections: step (µs)"] = np.median(times["step"][:, corrections == count])
    return figures


def run_case(name: str, budget: int, steps: int, step: int, pandapower_every: int) -> pd.DataFrame:
    opf, seen, day = reference_case(name, step)
    training_us = latency_us(lambda _: sigp.train(opf, seen, budget), range(2))
    controller = sigp.Controller(sigp.train(opf, seen, budget), prepare_solver=True)
    began = time.perf_counter()
    controller.step(day[0])
    figures = {"first step (µs)": 1e6 * (time.perf_counter() - began)}

    decisions = [controller.step(row) for row in day]
    figures |= profile(opf, controller, day, decisions) | safety(opf, day, decisions)
    figures["instants until training has paid"] = training_us / (figures["bare (µs)"] - figures["step (µs)"])
    before = memory_mb("VmRSS")
    for count in range(steps):
        controller.step(day[count % len(day)])
    figures[f"memory added by {steps:,} steps (MB)"] = memory_mb("VmRSS") - before
    show(f"The controller, {name}", {name: figures})
    return show(f"Starts and rivals, {name}", compare(opf, controller, day, pandapower_every))


def main(
    cases: str = CASES, budget: int = 27, steps: int = 1_000_000, step: int = 1, pandapower_every: int = 40
) -> pd.DataFrame:
    return pd.concat({name: run_case(name, budget, steps, step, pandapower_every) for name in cases.split(",")})


if __name__ == "__main__":
    typer.run(main)
