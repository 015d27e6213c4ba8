"""Control from sensors in closed loop, on a plant that the controller sees only through its readings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import sigp
from experiments.common import traces
from experiments.common.scenarios import scenario

LIMITS = {"ieee123-heavy": (0.97, 1.03), "ieee123-phases": (0.95, 1.05), "european-lv": (0.94, 1.08)}
OVER_PU = 1e-4
DAYLIGHT = (7, 20)

Readings = dict[str, Any]


class Case(NamedTuple):
    """A history to learn from, a day to be judged on, and that day's answers with full knowledge."""

    opf: sigp.OPF
    history: pd.DataFrame
    day: pd.DataFrame
    best: pd.DataFrame

    @classmethod
    def of(cls, opf: sigp.OPF, history: pd.DataFrame, day: pd.DataFrame) -> "Case":
        return cls(opf, history, day, sigp.Controller(opf, gap=0.01).run(day, workers=sigp.Workers(jobs=1)))

    def trained(self, sensors: dict[str, float], history: pd.DataFrame | None = None) -> sigp.Model:
        history = self.history if history is None else history
        return sigp.train(self.opf, history, min(27, len(history)), sensors=sensors, workers=sigp.Workers(jobs=1))

    def placed(self, most: int) -> list[dict[str, float]]:
        """The substation's power with no voltage sensor, with the best one, and so on."""
        noise = sigp.place_sensors(self.opf, self.history, most)["std"]
        return [noise.iloc[: len(noise) - most + count].to_dict() for count in range(most + 1)]


def reference_case(name: str, step: int = 1) -> Case:
    """Days 1 and 2 of `cases/NAME` under SIGP_DATA. Without them, or for "small", a bundled feeder's synthetic days."""
    folder = traces.data_folder() / "cases" / name
    if not folder.is_dir():
        if name in ("small", "ieee123-heavy"):
            return synthetic_case(scenario(name.removeprefix("ieee123-")).opf, 0, step)
        return synthetic_case(sigp.OPF(sigp.read_feeder("ieee123", phases=True)), 0, step)
    phases = (folder / "circuit.dss").exists()
    feeder = sigp.read_feeder(folder / ("circuit.dss" if phases else "feeder.csv"), phases=phases)
    days = (sigp.read_conditions(folder / f"day{it}.csv", feeder).iloc[::step] for it in (1, 2))
    return Case.of(sigp.OPF(feeder, *LIMITS[name]), *days)


def synthetic_case(opf: sigp.OPF, seed: int, step: int = 1) -> Case:
    days = sigp.synthetic_conditions(opf.feeder, days=2, seed=seed, step_minutes=step, hours=DAYLIGHT)
    return Case.of(opf, days.iloc[: len(days) // 2], days.iloc[len(days) // 2 :])


def weaker(feeder: Any, factor: float) -> Any:
    """With every line's impedance that many times larger."""
    if isinstance(feeder, sigp.Feeder):
        return replace(feeder, r_ohm=factor * feeder.r_ohm, x_ohm=factor * feeder.x_ohm)
    lines = [replace(it, admittance=it.admittance / factor) if it.name[:5] == "line." else it for it in feeder.elements]
    return replace(feeder, elements=tuple(lines))


def output(feeder: Any, theta: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
    """What the inverters make of their setpoints under this sun."""
    p, q = np.split(setpoints, 2, axis=-1)
    return np.concatenate([np.minimum(p, theta[..., feeder.solar]), q], axis=-1)


def uncontrolled(feeder: Any, theta: np.ndarray) -> np.ndarray:
    p = np.minimum(theta[..., feeder.solar], feeder.rating_kva)
    return np.concatenate([p, 0 * p], axis=-1)


def volt_var(feeder: Any, theta: np.ndarray) -> np.ndarray:
    """Where IEEE 1547's default curve of category B and the power flow agree. Reactive power has priority."""
    table = sigp.read_curves("ieee1547", feeder).drop(columns=["vw1_pu", "vw2_pu", "p1_kw", "p2_kw"])
    return sigp.power_flow(feeder, theta, curves=table).setpoints


def measure(flow: sigp.PowerFlow, quantity: str) -> float:
    """A voltage, or the substation's power."""
    kind, _, place = quantity.partition(":")
    if kind == "v_pu":
        return float(flow.v_pu[flow.feeder.voltage_names.index(quantity)])
    kva = flow.phase_kva[int(place) - 1] if place else complex(flow.flow_kw[0], flow.flow_kvar[0])
    return float(kva.real if kind == "import_kw" else kva.imag)


def close_loop(
    model: sigp.Model, day: pd.DataFrame, risk: float, *, plant: Any = None, stuck: str = "", noise: float = 1.0
) -> Iterator[tuple[Readings, sigp.Decision]]:
    """At each instant the last setpoints still hold, the sensors are read, and the controller answers.

    Args:
        model: One with sensors.
        day: The true conditions.
        risk: The controller's.
        plant: The true feeder. Default: the model's.
        stuck: A sensor that repeats itself after the first quarter of the day.
        noise: Times the sensors' stated noise.
    """
    feeder, controller, rng = model.feeder, sigp.Controller(model, risk=risk), np.random.default_rng(0)
    reported, sensors = (*feeder.theta_names[feeder.solar.start :], *feeder.setpoint_names), model.sensors
    rows, last = np.ascontiguousarray(day.to_numpy()), {}
    setpoints = uncontrolled(feeder, rows[0])
    for t, (time, theta) in enumerate(zip(day.index, rows, strict=True)):
        standing = output(feeder, theta, setpoints)
        flow = sigp.power_flow(plant or feeder, theta, standing)
        readings: Readings = {name: measure(flow, name) + noise * rng.normal(0, std) for name, std in sensors.items()}
        readings |= dict(zip(reported, np.r_[theta[feeder.solar.start :], standing].tolist(), strict=True), time=time)
        if stuck and t > len(rows) // 4:
            readings[stuck] = last[stuck]
        decision = controller.observe(last := readings)
        setpoints = decision.setpoints
        yield readings, decision


def setpoints_of(run: Any) -> np.ndarray:
    return np.array([decision.setpoints for _, decision in run])


def judge(case: Case, setpoints: np.ndarray, plant: Any = None) -> dict[str, float]:
    """By the plant's power flow, over the instants that have a feasible optimum."""
    feeder, feasible = case.opf.feeder, (case.best.status != "infeasible").to_numpy()
    theta, best, setpoints = case.day.to_numpy()[feasible], case.best[feasible], setpoints[feasible]
    flow = sigp.power_flow(plant or feeder, theta, setpoints)
    violation = case.opf.limits.violation_pu(flow)
    lost = best.filter(regex="^p_kw:").to_numpy().sum() - setpoints[:, : len(feeder.inverters)].sum()
    return {
        "over (%)": 100 * np.mean(~(violation <= OVER_PU)),
        "worst (pu)": violation.max(),
        "extra import (%)": 100 * (flow.import_kw - best.import_kw).sum() / best.loss_kw.sum(),
        "solar lost (%)": 100 * lost / theta[:, feeder.solar].sum(),
    }
