"""The optimal reactive setpoint of one inverter over demand and sun, with a sunny day's path on it."""

from pathlib import Path

import numpy as np
import pandas as pd
import typer
from matplotlib.figure import Figure

from experiments.common import drawing
from experiments.common.labels import optima
from experiments.common.scenarios import PEAK_SUN, two_parameter_day, two_parameter_opf


def main(points: int = 100, bus: int = 5, path_step: int = 10, out: Path = drawing.FIGURES) -> None:
    opf, spread = two_parameter_opf()
    output = opf.feeder.setpoint_names.index(f"q_kvar:{opf.feeder.bus[bus]}")
    demand, sun = np.meshgrid(np.linspace(0, 1, points), np.linspace(0, PEAK_SUN, points))
    surface = optima(opf, np.column_stack([demand.ravel(), sun.ravel()]) @ spread)[:, output].reshape(demand.shape)
    path = two_parameter_day(opf.feeder, "sunny")[::path_step]
    on_path = optima(opf, path @ spread)[:, output]

    figure = Figure((8, 6), layout="constrained")
    axes = figure.add_subplot(projection="3d", computed_zorder=False)
    axes.plot_surface(demand, sun, surface, cmap="viridis", rcount=points, ccount=points, alpha=0.85)
    axes.plot(*path.T, on_path, "o", color="black", markeredgecolor="white", markersize=5, label="A sunny day")
    for hour in (6, 12, 16, 20):
        row = hour * 60 // path_step
        axes.text(*path[row], on_path[row] + 4, f"{hour}:00", bbox={"color": "white", "alpha": 0.8, "pad": 1})
    axes.set(xlabel="Demand (share of nominal load)", ylabel="Sun (share of nominal load)")
    axes.set_zlabel(f"Optimal q at bus {bus} (kvar)")
    axes.view_init(42, -150)
    axes.set_box_aspect(None, zoom=0.92)
    drawing.legend(figure)
    numbers = pd.DataFrame(surface, pd.Index(sun[:, 0], name="sun \\ demand"), demand[0].round(5))
    drawing.save(figure, numbers, out / "01-surface")


if __name__ == "__main__":
    typer.run(main)
