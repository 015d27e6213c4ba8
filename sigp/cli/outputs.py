"""What a command will write is checked before it starts its work."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sigp.errors import InputError

_INPUTS = (
    *("feeder", "conditions", "model", "setpoints", "inverters", "sensors", "history"),
    *("load_shape", "solar_shape", "readings", "map", "plant", "limits", "curves"),
)
_OUTPUTS = {"out": _INPUTS, "learn": ("conditions", "out"), "broken_limits": (*_INPUTS, "out", "learn")}
_REPORT = ("report.html", "metrics.json", "broken-limits.csv", "lost-solar.csv")
_FOLDERS = {  # the files in their --out
    "evaluate": _REPORT,
    "demo": (*_REPORT, "model.sigp", "setpoints.png", "curves.csv"),
    "export": ("controls.dss",),
}


def check_outputs(command: str, arguments: Mapping[str, Any]) -> None:
    """Refuse an output that cannot be written, or that would overwrite another of the files."""
    from sigp.formats.tables.writing import check_table
    from sigp.support.storage import check_writable

    for key, others in _OUTPUTS.items():
        option = key.replace("_", "-")
        if (written := arguments.get(key)) is None:
            continue
        is_model = option == "learn" or command == "train"
        if is_model and written == "-":
            raise InputError(f"A model is a binary file. Give --{option} a file name.")
        if command == "export" and written == "-":
            raise InputError("An export is several files. Give --out a folder's name.")
        is_table = not is_model and command not in _FOLDERS
        if is_table and written == "-":
            if key != "out" and arguments.get("out") == "-":
                raise InputError(f"Standard output has the results. Give --{option} or --out a file name.")
            continue
        taken = {os.path.realpath(it) for name in others for it in _paths(arguments.get(name))}
        for path in [Path(written, name) for name in _FOLDERS.get(command, ())] or [written]:
            if os.path.realpath(path) in taken:
                raise InputError(
                    f"--{option} {written} would overwrite another file of this command. Choose a new name."
                )
            (check_table if is_table else check_writable)(path)


def _paths(argument: str | list[str] | None) -> list[str]:
    return [it for it in (argument if isinstance(argument, list | tuple) else [argument]) if it and it != "-"]
