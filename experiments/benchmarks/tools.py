"""Tables on standard output, and peak memory. Memory is read from /proc, so it needs Linux."""

import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

CASES = "light,heavy"


def show(title: str, columns: dict[Any, dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(columns)
    print(f"\n{title}\n{table.map(lambda it: f'{it:.4g}' if isinstance(it, float) else it).to_string()}", flush=True)
    return table


def memory_mb(which: str = "VmHWM") -> float:
    """This process's peak; or with "VmRSS", what it holds now."""
    return int(re.findall(rf"{which}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
