"""Inverters on their curves, with a circuit's regulators and capacitor controls acting too.

Inverters answer in seconds and the controls in tens of seconds, so the curves settle anew before each round of moves.
"""

from typing import NamedTuple

import numpy as np

from sigp.curves.batch import BatchFlow, Solved
from sigp.phases.regulating import MAX_ROUNDS, LiveFlow

_LONGEST_RUN = 64  # rows that are tried at once at the same settings


class Settled(NamedTuple):
    """Where the controls leave each instant.

    Attributes:
        theta: With those settings.
        solved: The flows under the curves there.
        hunting: Whether the controls came back to earlier settings, and would go round for ever. They are left there.
    """

    theta: np.ndarray
    solved: Solved
    hunting: np.ndarray


def settle_under_curves(
    batch: BatchFlow,
    live: LiveFlow,
    theta: np.ndarray,
    points: np.ndarray,
    table: np.ndarray,
    *,
    start: np.ndarray | None = None,
    check: bool = False,
) -> Settled:
    """Each of the instants by itself, from its own settings. The arguments are those of `BatchFlow.follow`."""
    theta, hunting = theta.copy(), np.zeros(len(theta), bool)
    solved = batch.follow(theta, points, table, start=start, check=check)
    moving, setpoints, readings = np.arange(len(theta)), solved.setpoints, solved.flows.readings.copy()
    earlier = [theta[:, live.entries]]
    for _ in range(MAX_ROUNDS):
        theta[moving] = live.moves(theta[moving], setpoints)
        settings = theta[:, live.entries]
        same = (np.array([it[moving] for it in earlier]) == settings[moving]).all(axis=2)
        hunting[moving] = same.any(axis=0) & ~same[-1]
        if not len(moving := moving[~same.any(axis=0)]):
            break
        earlier.append(settings)
        moved = batch.follow(theta[moving], points, table[moving], start=readings[moving])
        setpoints, readings[moving] = moved.setpoints, moved.flows.readings
    hunting[moving] = True
    if len(earlier) > 1:
        solved = batch.follow(theta, points, table, start=readings, check=check)
    return Settled(theta, solved, hunting)


def run_under_curves(
    batch: BatchFlow, live: LiveFlow, theta: np.ndarray, points: np.ndarray, table: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows in order, each from where the last left the settings: theta, the setpoints, and `Settled.hunting`."""
    theta, hunting = theta.copy(), np.zeros(len(theta), bool)
    setpoints, done, size = np.empty((len(theta), 2 * points.shape[1])), 0, 1
    while done < len(theta):
        rows, settings = slice(done, done + size), theta[max(done - 1, 0), live.entries]
        theta[rows, live.entries] = settings
        found = settle_under_curves(batch, live, theta[rows], points, table[rows])
        theta[rows], setpoints[rows], hunting[rows] = found.theta, found.solved.setpoints, found.hunting
        moved = (found.theta[:, live.entries] != settings).any(axis=1)
        kept = int(moved.argmax()) + 1 if moved.any() else len(moved)  # the rows after a move had the wrong start
        done, size = done + kept, kept if moved.any() else min(2 * kept, _LONGEST_RUN)
    return theta, setpoints, hunting
