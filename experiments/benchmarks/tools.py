"""Tables on standard output, fair times, and peak memory. Memory is read from /proc, so it needs Linux."""

import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sigp
from experiments.common.measures import timed

CASES = "light,heavy"


def show(title: str, columns: dict[Any, dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(columns)
    print(f"\n{title}\n{table.map(lambda it: f'{it:.4g}' if isinstance(it, float) else it).to_string()}", flush=True)
    return table


def in_turns(
    opf: sigp.OPF, day: np.ndarray, runs: dict[str, tuple[Callable[[Any], Any], Any]], turns: int = 9
) -> dict[str, np.ndarray]:
    """The microseconds of each function on its inputs, and of "bare" re-solves, a row for each turn.

    Taking turns lets a slow spell of the machine slow all alike.
    """
    times: dict[str, list[np.ndarray]] = {name: [] for name in ("bare", *runs)}
    for turn in range(turns):
        some = np.linspace(turn, turn + len(day), 12, endpoint=False).astype(int) % len(day)
        times["bare"].append(1e6 * sigp.time_bare_solver(opf, day[some]))
        for name, (function, inputs) in runs.items():
            times[name].append(timed(function, inputs)[1])
    return {name: np.array(rows) for name, rows in times.items()}


def memory_mb(which: str = "VmHWM") -> float:
    """This process's peak; or with "VmRSS", what it holds now."""
    return int(re.findall(rf"{which}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
