"""Running a strategy over the instants: each by itself, or in order on a plant whose taps move."""

import time
from collections.abc import Callable, Generator, Iterable
from dataclasses import fields
from typing import Any

import numpy as np

from sigp.curves.following import follow_curves
from sigp.grid.breaches import tolerated
from sigp.grid.curves import Curves
from sigp.grid.grid import Grid
from sigp.grid.limits import Limits
from sigp.grid.results import PowerFlow
from sigp.opf.powerflow import power_flow, switched_off, uncontrolled
from sigp.report.metrics import CurveRun, Run
from sigp.report.plants import Opener
from sigp.report.timing import timed

Strategy = Callable[[np.ndarray], tuple[np.ndarray, str]]  # from an instant to setpoints and a status
Probe = Callable[[np.ndarray, np.ndarray], PowerFlow]  # the feeder's state at an instant, under some setpoints

MOST_ROUNDS = 5  # of a strategy and the regulators answering each other, at one instant


def run_on_model(feeder: Grid, strategy: Strategy, theta: Iterable[np.ndarray], harmless: np.ndarray) -> Run:
    """Judge by sigp's power flow, at the taps that the conditions give."""
    answers, seconds = timed(lambda row: (row, *strategy(row)), theta)
    rows, setpoints, statuses = map(np.array, zip(*answers, strict=True))
    return Run(rows, setpoints, power_flow(feeder, rows, setpoints), seconds, statuses, harmless)


def run_curves(
    feeder: Grid, theta: np.ndarray, curves: Curves, tables: np.ndarray, harmless: np.ndarray, judged: Run | None = None
) -> CurveRun:
    """Judge by sigp's power flow; or keep the flow that a plant has `judged`, and find the rest at its taps."""
    theta, readings = judged.theta if judged else theta, np.empty((len(theta), len(feeder.inverters)))
    setpoints, hunting = follow_curves(feeder, theta, curves, tables, readings=readings)
    run = judged or Run(theta, setpoints, power_flow(feeder, theta, setpoints), np.array([]), np.array([]), harmless)
    return CurveRun(**vars(run), curves=curves, tables=tables, readings=readings, hunting=hunting)


def run_on_plant(
    opener: Opener,
    feeder: Grid,
    limits: Limits,
    strategy_on: Callable[[Probe], Strategy],
    theta: Iterable[np.ndarray],
    most_rounds: int = MOST_ROUNDS,
) -> Run:
    """Judge by the plant's power flow, instant after instant."""
    rounds = rounds_on_plant(opener, feeder, limits, strategy_on, theta, most_rounds)
    rows, setpoints_by_row, flows, times, statuses, harmless_by_row = zip(*rounds, strict=True)
    return Run(
        np.array(rows),
        np.array(setpoints_by_row),
        stacked(flows),
        np.array(times),
        np.array(statuses),
        np.array(harmless_by_row),
    )


def rounds_on_plant(
    opener: Opener,
    feeder: Grid,
    limits: Limits,
    strategy_on: Callable[[Probe], Strategy],
    theta: Iterable[np.ndarray],
    most_rounds: int = MOST_ROUNDS,
) -> Generator[tuple[np.ndarray, np.ndarray, PowerFlow, float, str, np.ndarray], None, None]:
    """The fields of a `Run`, an instant at a time.

    The strategy reads the taps as they stand. If its setpoints make them move, it reads them and answers again.
    """
    with opener() as plant:
        live, last = np.isin(feeder.theta_names, plant.live), None
        strategy = strategy_on(lambda row, setpoints: plant.solve(row, setpoints, settle=False)[0])
        for row in theta:
            if last is None:
                last = row if plant.starts_as_given else plant.solve(row, uncontrolled(feeder, row))[1]
            for _ in range(most_rounds):
                read, began = np.where(live, last, row), time.perf_counter()
                setpoints, status = strategy(read)
                seconds, answered = time.perf_counter() - began, np.isfinite(setpoints).all()
                flow, last = plant.solve(read, setpoints if answered else uncontrolled(feeder, read))
                if np.array_equal(last[live], read[live]):
                    break
            harmless = tolerated(limits, plant.solve(read, switched_off(feeder, read), settle=False)[0])
            flow = flow if answered else power_flow(feeder, read, setpoints)
            yield np.where(live, last, row), setpoints, flow, seconds, status, harmless


def stacked(flows: Iterable[PowerFlow]) -> PowerFlow:
    """One power flow of many instants, on a circuit."""
    flows = list(flows)
    names = [it.name for it in fields(PowerFlow) if it.name not in ("feeder", "source_pu", "settings")]
    arrays: dict[str, Any] = {name: np.array([getattr(flow, name) for flow in flows]) for name in names}
    return PowerFlow(**arrays, feeder=flows[0].feeder)
