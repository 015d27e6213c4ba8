"""The choice of what a controller does about taps and capacitors."""

from typing import TYPE_CHECKING

from sigp.control.decision import MOST_MOVES
from sigp.control.loop import Task
from sigp.errors import InputError
from sigp.grid.grid import Grid
from sigp.grid.regulators import review_regulators
from sigp.support.choices import Regulators

if TYPE_CHECKING:
    from sigp.control.live import Live
    from sigp.control.switching import Switching


def check_regulators(feeder: Grid, regulators: Regulators, max_moves: int | None) -> None:
    """Refuse what would have no effect."""
    if regulators != "fixed":
        review_regulators(feeder, regulators)
    if max_moves is not None and (regulators != "set" or max_moves < 0):
        raise InputError("--max-moves is 0 or more, and applies to --regulators set.")


def regulated(
    task: Task, regulators: Regulators, max_moves: int | None, standing: dict[str, float]
) -> "Live | Switching | None":
    """What decides each instant, unless they are fixed. It starts from any `standing` settings."""
    if regulators == "fixed":
        return None
    from sigp.control.live import Live
    from sigp.control.switching import Switching

    return (
        Live(task, standing)
        if regulators == "live"
        else Switching(task, standing, MOST_MOVES if max_moves is None else max_moves)
    )
