"""A script's batteries in the engine's own run through time, which keeps their charge and their dispatch."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sigp.errors import InputError
from sigp.formats.opendss.script.devices import read_generator
from sigp.formats.opendss.script.engine import Engine, Part, solve_script, volts_by_node


class Batteries:
    """These `Storage` elements of a script that has run. They start with the charge that it leaves them."""

    def __init__(self, dss: Engine, path: Path, names: Sequence[str]) -> None:
        self._dss, self._path, self._parts = dss, path, [Part(dss, it) for it in names]
        solve_script(dss, path)
        mode = "daily" if all(it.text("daily") for it in self._parts) else "yearly"
        dss.Text.Command(f"set mode={mode} tolerance=1e-6")

    def run(self, hours: np.ndarray) -> np.ndarray:
        """Each one's kW and kvar in turn, at the evenly spaced hours of one day."""
        dss, rows = self._dss, []
        dss.Solution.StepSize(3600 * (hours[1] - hours[0] if len(hours) > 1 else 24))
        for hour in hours.tolist():
            dss.Solution.DblHour(hour)
            dss.Solution.SolveSnap()
            if not dss.Solution.Converged():
                raise InputError(f"{self._path}: OpenDSS's own run does not converge at hour {hour:g} of the year.")
            volts = volts_by_node(dss)
            devices = [read_generator(it, volts) for it in self._parts]
            rows.append([power for it in devices for power in (it.kw, it.kvar)])
            dss.Solution.Cleanup()  # which charges and discharges for one step
        return np.array(rows)
