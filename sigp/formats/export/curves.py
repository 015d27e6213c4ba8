"""`export_curves`: which table, which files, and what the user is told of them."""

from pathlib import Path

import numpy as np

from sigp.errors import InputError, note
from sigp.formats.curves import CurveSource, as_curves
from sigp.formats.export.controls import FILE_NAME, controls_file
from sigp.formats.export.folder import write_folder
from sigp.formats.export.settings import settings_files
from sigp.formats.feeders.remarks import Remarks
from sigp.formats.opendss.script.review import USE_PHASES
from sigp.formats.tables.times import as_seconds
from sigp.grid.circuit import Circuit
from sigp.grid.curves import Curves
from sigp.grid.feeder import Feeder
from sigp.support.storage import PathLike


def export_curves(
    feeder: Feeder | Circuit,
    curves: CurveSource,
    folder: PathLike,
    *,
    time: str | None = None,
    script: PathLike | None = None,
    on_rated_volts: bool = False,
) -> list[Path]:
    """Write each inverter's settings in EPRI's common file format and, for a script's circuit, `controls.dss`.

    Args:
        feeder: The one that the curves are for.
        curves: Anything that `read_curves` takes.
        folder: An earlier export's files there are replaced or deleted, and no others.
        time: Of curves with several times, take the latest table that is from this time or before.
        script: The OpenDSS script that `controls.dss` will follow. By default, the one that the circuit was read from.
        on_rated_volts: Give the settings in per unit of each inverter's rated voltage, and not of its bus's base.

    Returns:
        The files: the inverters' in their order, and then any `controls.dss`.
    """
    if not isinstance(feeder, Feeder | Circuit):
        raise InputError(f"The feeder is a {type(feeder).__name__}. Give what sigp.read_feeder returns.")
    if not feeder.inverters:
        raise InputError("The feeder has no inverters, so there is nothing to export. Give --inverters.")
    if script is not None and isinstance(feeder, Feeder):
        raise InputError(f"{script}: controls need each PV system, and this feeder is a balanced one. {USE_PHASES}")
    points, remarks = _one_table(as_curves(curves, feeder), time), Remarks(str(folder))
    texts = settings_files(feeder, points, on_rated_volts, remarks)
    if isinstance(feeder, Feeder):
        note(f"{FILE_NAME} is not written: a balanced feeder has no PV systems. For an OpenDSS script, pass --phases.")
    elif script := script or feeder.script:
        texts[FILE_NAME] = controls_file(feeder, points, Path(script), remarks)
    else:
        note(f"{FILE_NAME} is not written: the circuit is not from an OpenDSS script. If it has one, pass --script.")
    paths = write_folder(Path(folder), texts)
    remarks.tell()
    return paths


def _one_table(curves: Curves, time: str | None) -> np.ndarray:
    points, times, of_headroom = curves
    if of_headroom:
        raise InputError(
            "No settings hold curves that change with the active power, as RefReactivePower=VARAVAL has them. "
            "Set RefReactivePower=VARMAX."
        )
    if time is None:
        if len(times) > 1:
            raise InputError(
                f"The curves have {len(times):,} times, from {times[0]} to {times[-1]}, and an inverter holds one "
                "table. Choose it with --time."
            )
        return points[0]
    if not times:
        raise InputError("The curves have no times, so --time has nothing to choose from.")
    if (seconds := as_seconds([*times, str(time)])) is None:
        raise InputError(f'The curves have times such as "{times[0]}", and "{time}" is not of that kind.')
    if seconds[-1] < seconds[0]:
        raise InputError(f"No curves hold at {time}: the first are for {times[0]}.")
    return points[np.searchsorted(seconds[:-1], seconds[-1], side="right") - 1]
