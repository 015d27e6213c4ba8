"""A sunny and a cloudy day on the 13-bus feeder, and GPs of the two parameters along them."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch
import typer
from matplotlib.axes import Axes

import sigp
from experiments.common import drawing
from experiments.common.labels import optima
from experiments.common.scenarios import two_parameter_day, two_parameter_opf
from sigp.gp import GradientGP

_FIRST_MINUTE = 6 * 60
_SAMPLE_MINUTES = {"sunny": 40, "cloudy": 30}


def along_the_day(weather: str, target: str, step: int) -> pd.DataFrame:
    """The optimum by the hour, and each method's mean and standard deviation."""
    opf, spread = two_parameter_opf()
    path = two_parameter_day(opf.feeder, weather)[_FIRST_MINUTE:]
    known, new = path[:: _SAMPLE_MINUTES[weather]], path[::step]
    dataset = sigp.label(opf, known @ spread, targets=target)
    output, x = dataset.outputs.index(target), torch.tensor(dataset.theta @ np.linalg.pinv(spread))
    values, gradients = torch.tensor(dataset.values[:, output]), torch.tensor(dataset.jacobians[:, output] @ spread.T)

    columns = {"exact": optima(opf, new @ spread, (target,))[:, output]}
    for method, slopes in (("gp", None), ("si-gp", gradients)):
        mean, variance = GradientGP(x, values - values.mean(), slopes).fit().predict(torch.tensor(new))
        columns[method], columns[f"{method}_std"] = (mean + values.mean()).detach(), variance.sqrt().detach()
    columns["auto"], columns["auto_std"] = (it[:, output] for it in sigp.fit(dataset).predict(new @ spread, True))
    return pd.DataFrame(columns, pd.Index((_FIRST_MINUTE + step * np.arange(len(new))) / 60, name="hour"))


def draw_predictions(curves: dict[str, pd.DataFrame], quantity: str, unit: str, path: Path) -> None:
    figure, axes = drawing.panels(len(curves), 2, (11, 6), sharex=True, squeeze=False)
    for (left, right), (title, curve) in zip(axes, curves.items(), strict=True):
        for method in ("gp", "si-gp", "auto"):
            drawing.band(left, curve.index, curve[method], 2 * curve[f"{method}_std"], method)
            right.plot(curve[method] - curve["exact"], **drawing.line(method))
        left.plot(curve["exact"], ":", **drawing.line("exact"))
        left.set(ylabel=f"{quantity} ({unit})", title=f"{title}, with 2-sigma bands")
        right.set(ylabel=f"Prediction less optimum ({unit})", title=f"{title}: error")
    for it in axes[-1]:
        it.set(xlabel="Hour of the day", xticks=range(6, 25, 3))
    drawing.legend(figure)
    drawing.save(figure, pd.concat(curves, names=["panel"]), path)


def draw_day(axes: Axes, day: pd.DataFrame, title: str) -> None:
    axes.plot(day["demand"], color="#000000", label="Demand")
    axes.plot(day["demand"] - day["sun"], "--", color="#777777", label="Net demand")
    axes.fill_between(day.index, day["sun"], color="#F0E442", label="Available sun")
    axes.set(title=title, ylabel="Share of nominal load", xticks=range(0, 25, 3))


def main(bus: int = 5, voltage_buses: tuple[int, int] = (12, 4), step: int = 2, out: Path = drawing.FIGURES) -> None:
    feeder, hours = two_parameter_opf()[0].feeder, pd.Index(np.arange(24 * 60) / 60, name="hour")
    days = {it: pd.DataFrame(two_parameter_day(feeder, it), hours, ["demand", "sun"]) for it in _SAMPLE_MINUTES}
    figure, axes = drawing.panels(2, size=(9, 5.5), sharex=True)
    for it, (weather, day) in zip(axes, days.items(), strict=True):
        draw_day(it, day, weather.capitalize())
    axes[-1].set_xlabel("Hour of the day")
    drawing.legend(figure)
    drawing.save(figure, pd.concat(days, names=["weather"]), out / "02-days")

    setpoints = {it.capitalize(): along_the_day(it, f"q_kvar:{feeder.bus[bus]}", step) for it in days}
    draw_predictions(setpoints, f"q at bus {bus}", "kvar", out / "03-setpoint")
    voltages = {f"Bus {it}, cloudy": along_the_day("cloudy", f"v_pu:{feeder.bus[it]}", step) for it in voltage_buses}
    draw_predictions(voltages, "Voltage", "pu", out / "04-voltages")


if __name__ == "__main__":
    typer.run(main)
