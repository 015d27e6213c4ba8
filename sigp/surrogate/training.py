"""From an OPF and conditions to a model."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from sigp.errors import InfeasibleError, InputError
from sigp.grid.conditions import Conditions, as_theta
from sigp.grid.grid import Grid
from sigp.grid.regulators import are_live
from sigp.grid.sensors import Sensors
from sigp.loads.sensing import learn_history, learn_sensing
from sigp.opf.batch import Progress, Workers, shifted
from sigp.opf.dataset import Dataset, label_rows, outputs_of
from sigp.opf.opf import OPF
from sigp.opf.powerflow import power_flow, switched_off, uncontrolled
from sigp.support.choices import Regulators
from sigp.surrogate.fitting import learns_jacobians
from sigp.surrogate.model import Model
from sigp.surrogate.selection import candidate_rows, label_actively
from sigp.surrogate.settings import BUDGET, FEATURES, Method, Select, Settings, check_budget


def train(
    opf: OPF,
    conditions: Conditions,
    budget: int = BUDGET,
    *,
    method: Method = "auto",
    select: Select = "active",
    seed: int = 0,
    targets: str | Iterable[str] = (),
    features: int = FEATURES,
    ard: bool = False,
    per_output: bool = False,
    sensors: Mapping[str, float] | None = None,
    hold: float | None = None,
    risk: float | None = None,
    shared: bool = False,
    max_curtailment: float | None = None,
    regulators: Regulators = "fixed",
    workers: Workers | None = None,
    progress: Progress | None = None,
) -> Model:
    """Solve the OPF at some of the instants, and learn its optimum from them.

    Args:
        opf: The problem.
        conditions: The instants to choose from, shape (S, M).
        budget: How many OPFs to solve. At an infeasible instant, the model learns the setpoints that do no harm.
        method: "auto", or the paper's "gp", "si-gp", "rf-gp" or "rf-si-gp".
        select: "active" solves where the default model is least sure or breaks a limit, also at instants that have
            the loads of one row and the solar of another, under other clouds; "even" takes evenly spaced rows.
        seed: Of random features, and of the thinning and mixing of rows for "active".
        targets: Quantities to predict after the setpoints, as in `OPF.solve`.
        features: The number of random features of "rf-gp" and "rf-si-gp".
        ard: Give the paper's methods a lengthscale for each input.
        per_output: Give each output of the paper's methods its own hyperparameters, as the paper does.
            By default the outputs of one kind share them, which is much faster.
        sensors: Quantities that are measured, each with its noise. The model then learns the loads too, for
            `Controller.observe`. The conditions may then have gaps, and should be a DataFrame with their times.
        hold: The minutes for which a table of curves must hold. The model then learns fixed curves and a forecast too,
            for `Renewer` and `Model.scenarios`. The conditions must be a DataFrame with their times, and may have gaps.
        risk: With `hold`, as for `tune_curves`.
        shared: Likewise.
        max_curtailment: Likewise.
        regulators: With "live", the samples are at the taps where a circuit's own controls settle without control,
            and any curves are tuned as by `tune_curves`. The model remembers it.
        workers: Where to solve. Default: all cores.
        progress: Called with a stage's name, how much of it is done, and its size.
    """
    opf, settings = opf.taking(conditions), Settings(method, seed, features, ard, per_output)
    check_budget(budget)
    live = are_live(opf.feeder, regulators)
    outputs, solved = outputs_of(opf.feeder, targets), 0
    jacobian = learns_jacobians(opf.feeder, len(outputs), budget, method)
    measured = None if sensors is None else Sensors.on(opf.feeder, dict(sensors))
    history = None if measured is None else learn_history(opf.feeder, conditions, seed, progress)
    renewing = None
    if hold is not None:
        from sigp.tuning.tuner import learn_renewing

        goal = {"shared": shared, "max_curtailment": max_curtailment} | ({} if risk is None else {"risk": risk})
        jobs = (workers or Workers()).jobs
        renewing, conditions = learn_renewing(opf, conditions, hold, goal, live, seed, jobs, progress)
    elif risk is not None or shared or max_curtailment is not None:
        raise InputError("The risk, shared curves and the most curtailment apply to training with --hold.")
    theta = np.atleast_2d(as_theta(conditions, opf.feeder)) if history is None else history.theta
    theta = theta[candidate_rows(len(theta), budget, select, seed)]
    controls = None
    if live:
        from sigp.opf.live import live_flow

        controls = live_flow(opf.feeder)
        theta = controls.run(theta, uncontrolled(opf.feeder, theta))

    def label(rows: np.ndarray) -> Dataset:
        nonlocal solved
        before, solved = solved, solved + len(rows)
        if controls:  # a row under another's sun has other taps
            rows = controls.settle(rows, uncontrolled(opf.feeder, rows))
        return label_rows(opf, rows, outputs, jacobian, workers, shifted(progress, before, budget))

    if not any(_has_flow(opf.feeder, it) for it in theta):
        raise InfeasibleError(
            "Training stopped: no instant has a power flow, as the power is past what the feeder can carry. "
            "Check the conditions' units."
        )
    dataset = label(theta) if budget == len(theta) else label_actively(theta, budget, label, opf.feeder, seed)
    model = replace(Model.fitted(dataset, settings, progress), renewing=renewing, regulators=regulators)
    if measured is None or history is None:
        return model
    optima = model.theta, model.values[:, : len(opf.feeder.setpoint_names)]
    return replace(model, sensing=learn_sensing(opf, measured, history, optima, seed))


def _has_flow(feeder: Grid, theta: np.ndarray) -> bool:
    return bool(power_flow(feeder, theta).converged or power_flow(feeder, theta, switched_off(feeder, theta)).converged)


def fit(
    dataset: Dataset,
    *,
    method: Method = "auto",
    seed: int = 0,
    features: int = FEATURES,
    ard: bool = False,
    per_output: bool = False,
    progress: Progress | None = None,
) -> Model:
    """Learn from instants that are already labelled. The arguments are those of `train`."""
    return Model.fitted(dataset, Settings(method, seed, features, ard, per_output), progress)
