"""Curves on a day that they were not made for, beside the optimum of each instant."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import sigp
from experiments.common import traces

LIMITS = {"ieee123-phases": (0.95, 1.05), "european-lv": (0.94, 1.08)}
OVER_PU, OVER_PERCENT = 1e-4, 0.1  # from where an instant counts as over a voltage limit, and over a rating
_AT_ONCE = 100


def read_case(name: str) -> tuple[Path, sigp.OPF, pd.DataFrame, pd.DataFrame]:
    """Its folder, its problem, and its two days."""
    folder = traces.data_folder() / "cases" / name
    circuit = sigp.read_feeder(folder / "circuit.dss", phases=True)
    first, second = (sigp.read_conditions(folder / f"day{n}.csv", circuit) for n in (1, 2))
    return folder, sigp.OPF(circuit, *LIMITS[name]), first, second


class Day:
    def __init__(self, opf: sigp.OPF, conditions: pd.DataFrame) -> None:
        self.opf, self.conditions = opf.taking(conditions), conditions
        controller, feeder = sigp.Controller(self.opf), self.opf.feeder
        self.theta = sigp.read_conditions(conditions, feeder).to_numpy()
        self.solar = self.theta[:, feeder.solar]
        self.optimum = self.measure(np.array([controller.step(it).setpoints for it in self.theta]))

    def measure(self, setpoints: np.ndarray | None) -> pd.DataFrame:
        parts, limits = [], self.opf.limits
        for rows in (slice(s, s + _AT_ONCE) for s in range(0, len(self.theta), _AT_ONCE)):
            flow = sigp.power_flow(self.opf.feeder, self.theta[rows], None if setpoints is None else setpoints[rows])
            over = (limits.violation_pu(flow) > OVER_PU) | (flow.loading_percent.max(axis=1) > 100 + OVER_PERCENT)
            over |= (flow.export_kw > 1.01 * limits.max_export_kw) | ~flow.converged
            parts.append(pd.DataFrame({"import_kw": flow.import_kw, "loss_kw": flow.loss_kw, "over": over}))
        return pd.concat(parts)

    def judge(self, curves: Any) -> dict[str, float]:
        """Anything that `power_flow` takes as curves; None is no control. A cap on export counts from 1 % over it."""
        setpoints, figures = None, {}
        if curves is not None:
            flow = sigp.power_flow(self.opf.feeder, self.conditions, curves=curves)
            setpoints, lost = flow.setpoints, self.solar - flow.setpoints[:, : self.solar.shape[1]]
            figures["worst customer's loss (%)"] = 100 * (lost.sum(axis=0) / self.solar.sum(axis=0)).max()
            figures["hunting (%)"] = 100 * flow.hunting.any(axis=1).mean()
        found = self.measure(setpoints)
        extra = found.import_kw.sum() - self.optimum.import_kw.sum()
        return {
            "over a limit (%)": 100 * found.over.mean(),
            "the optimum over one (%)": 100 * self.optimum.over.mean(),
            "extra import (% of losses)": 100 * extra / self.optimum.loss_kw.sum(),
            "extra import (% of solar)": 100 * extra / self.solar.sum(),
        } | figures
