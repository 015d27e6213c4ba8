"""What the user is told about the choice of `--regulators`."""

from typing import get_args

from sigp.errors import InputError, name_some, note, warn
from sigp.grid.circuit import Circuit
from sigp.grid.grid import Grid
from sigp.support.choices import Regulators


def review_regulators(grid: Grid, regulators: Regulators) -> None:
    """Refuse a choice that the grid cannot follow, and tell what it leaves out. Call it once for each command."""
    if regulators not in get_args(Regulators):
        raise InputError(f'regulators is "fixed", "live" or "set", not {regulators!r}.')
    if not isinstance(grid, Circuit):
        if regulators != "fixed":
            raise InputError(
                f"--regulators {regulators} needs a circuit, as a balanced feeder keeps no taps. "
                "Read it with --phases (in Python, phases=True)."
            )
    elif regulators == "fixed":
        if grid.controls and not grid.controls_off:
            note(
                "Taps and capacitors stay as they are given, though they have controls: "
                f"{name_some([it.name for it in grid.controls], 3)}. With --regulators live, those act."
            )
    elif regulators == "live":
        _review_live(grid)


def are_live(grid: Grid, regulators: Regulators) -> bool:
    """For tuning and training, which choose no taps."""
    if regulators == "set":
        raise InputError(
            'Curves and models choose no taps, so their regulators are "fixed" or "live". '
            "--regulators set applies to `sigp control` and `sigp evaluate`."
        )
    review_regulators(grid, regulators)
    return regulators == "live"


def _review_live(circuit: Circuit) -> None:
    for what in circuit.unmodelled:
        name, _, cause = what.partition(": ")
        warn(f'Of the control "{name}", sigp does not model {cause}.')
    if not circuit.controls:
        warn(
            "The circuit has no regulator or capacitor control that sigp can follow, so nothing moves. "
            "If it is from a file of an earlier sigp, read its source again."
        )
    elif circuit.controls_off:
        note(
            "The circuit's source has its controls off (ControlMode=off). They act here, as they are asked to be live."
        )
