"""A circuit's power flow with live regulators and capacitors: flow and controls in turn, until none moves."""

from collections.abc import Sequence

import numpy as np

from sigp.errors import InputError, name_some, warn
from sigp.grid.circuit import Circuit
from sigp.numerics.vectors import clear, copy
from sigp.phases.flow.conversion import per_unit
from sigp.phases.flow.network import Network
from sigp.phases.flow.sweeps import Flow, converge, empty_flow, losses, set_injections, set_instant
from sigp.phases.relays import sensed
from sigp.phases.switching import Controls, act, tabulate_controls
from sigp.support.compiling import in_place
from sigp.support.structs import Struct

__all__ = ["MAX_ROUNDS", "LiveFlow", "hunting_message", "sensed"]

MAX_ROUNDS = 199  # as in OpenDSS with MaxControlIter=200
_TOLERANCE = 1e-7  # in per unit; a step is 6e-3
_REPORTED = 1e-10  # the tolerance of a flow that is given out
_SETTLED, _NO_FLOW, _MOVING = range(3)
_NO_FLOWS = np.zeros((0, 0), dtype=complex), np.zeros(0)


class _Live(Struct):
    """All that an instant is settled with.

    Attributes:
        setpoints: In per unit.
        state: The three rows of the controls' memory, then their settings.
        seen: An earlier state. If it comes again, the controls hunt.
    """

    network: Network
    flow: Flow
    controls: Controls
    setpoints: np.ndarray
    state: np.ndarray
    seen: np.ndarray


class LiveFlow:
    """Where a circuit's controls leave its taps and capacitors. Each thread needs its own.

    theta has shape (M,) or (S, M), and setpoints, in kW and kvar, (2G,) or (S, 2G). Each method returns a copy of
    theta in which only `entries` differ. Where there is no power flow, or a setpoint is NaN, nothing moves further.

    Attributes:
        entries: Where theta has the settings that controls move, rising.
        hunting: For each row of the last `settle` or `run`, whether its controls never came to rest. They are then
            left where OpenDSS gives up. The first time, a warning tells of it, unless `quiet`.
    """

    def __init__(self, circuit: Circuit, *, quiet: bool = False) -> None:
        network, controls = per_unit(circuit).network, tabulate_controls(circuit)
        state, seen = np.zeros((2, 4, len(controls.entry)))
        self._live = _Live(network, empty_flow(network), controls, np.zeros(len(circuit.setpoint_names)), state, seen)
        self._circuit, self._quiet, self._outcomes = circuit, quiet, np.zeros(0, dtype=np.int8)
        self.entries = np.unique(controls.entry)

    @property
    def hunting(self) -> np.ndarray:
        return self._outcomes == _MOVING

    def forget(self) -> None:
        """Start the next flow afresh, so that not even its rounding depends on the earlier ones."""
        it = self._live
        self._live = _Live(it.network, empty_flow(it.network), it.controls, it.setpoints, it.state, it.seen)

    def settle(self, theta: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
        """Each row by itself, from its own settings."""
        return self._settled(np.array(theta, dtype=float, order="C"), setpoints, False)

    def run(self, theta: np.ndarray, setpoints: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
        """The rows in order, each from where the last left the settings.

        Args:
            theta: The instants.
            setpoints: Theirs.
            start: The first row's settings, if not its own: a whole theta, all of `circuit.settings`, or `entries`.
        """
        rows = np.array(theta, dtype=float, order="C")
        if start is not None and rows.size:
            before = self._circuit.solar.stop if len(start) == len(self._circuit.settings) else 0
            picked = start if len(start) == len(self.entries) else np.asarray(start)[self.entries - before]
            np.atleast_2d(rows)[0, self.entries] = picked
        return self._settled(rows, setpoints, True)

    def moves(self, theta: np.ndarray, setpoints: np.ndarray) -> np.ndarray:
        """As `settle`, for one round: only the controls with the shortest delay move, and not all the way."""
        rows = np.array(theta, dtype=float, order="C")
        self._act(rows, setpoints, False, 1)
        return rows

    def movers(self, theta: np.ndarray, setpoints: np.ndarray) -> list[str]:
        """The controls that move next, at one instant."""
        moved = {self._circuit.theta_names[m] for m in np.flatnonzero(self.moves(theta, setpoints) != theta)}
        return [it.name for it in self._circuit.controls if it.setting in moved]

    def run_in_place(self, theta: np.ndarray, setpoints: np.ndarray, voltages: np.ndarray, lost: np.ndarray) -> None:
        """As `run`, on theta itself. It also fills in the flows, as `solve_flow` asks, and warns of nothing."""
        self._outcomes = self._act(theta, setpoints, True, MAX_ROUNDS, (voltages, lost))[0]

    def _settled(self, theta: np.ndarray, setpoints: np.ndarray, in_order: bool) -> np.ndarray:
        self._outcomes, hunts = self._act(theta, setpoints, in_order, MAX_ROUNDS)
        if hunts and not self._quiet:
            self._quiet, first = True, self.hunting.argmax()
            names = self.movers(*(it[first] for it in np.atleast_2d(theta, setpoints)))
            warn(hunting_message(names, self.hunting))
        return theta

    def _act(
        self,
        theta: np.ndarray,
        setpoints: np.ndarray,
        in_order: bool,
        rounds: int,
        flows: tuple[np.ndarray, np.ndarray] = _NO_FLOWS,
    ) -> tuple[np.ndarray, int]:
        rows, injections = np.atleast_2d(theta, np.ascontiguousarray(setpoints, dtype=float))
        widths = len(self._circuit.theta_names), len(self._live.setpoints)
        if rows.shape[1:] != widths[:1] or injections.shape != (len(rows), widths[1]):
            raise InputError(f"theta of shape {theta.shape} and setpoints of {np.shape(setpoints)} do not fit.")
        outcomes = np.zeros(len(rows), dtype=np.int8)
        if flows is _NO_FLOWS and not len(self.entries):
            return outcomes, 0
        return outcomes, _settle_many(self._live, rows, injections, in_order, rounds, outcomes, *flows)


def hunting_message(names: Sequence[str], hunting: np.ndarray) -> str:
    """From some controls that hunt, and whether any do at each instant."""
    where = f" at {hunting.sum():,} of {len(hunting):,} instants, first at number {hunting.argmax() + 1:,}"
    return (
        f"The controls hunt, and never come to rest{where * (len(hunting) > 1)}: {name_some(names, 4)}. "
        "The flow is that of one of the positions that they go through. Check that each band is wider than a step."
    )


@in_place
def _settle_many(
    live: _Live,
    theta: np.ndarray,
    setpoints: np.ndarray,
    in_order: bool,
    rounds: int,
    outcomes: np.ndarray,
    voltages: np.ndarray,
    lost: np.ndarray,
) -> int:
    """Returns at how many instants the controls still move. `voltages` and `lost` may be empty."""
    moving = 0
    for s in range(len(theta)):
        if in_order and s:
            for m in live.controls.entry:
                theta[s, m] = theta[s - 1, m]
        for i in range(len(live.setpoints)):
            live.setpoints[i] = setpoints[s, i] / live.network.base_kva
        set_injections(live.network, live.flow, live.setpoints)
        outcomes[s] = _settle(live, theta[s], rounds)
        moving += outcomes[s] == _MOVING
        if len(lost) and outcomes[s] != _NO_FLOW:
            if outcomes[s] == _MOVING:
                set_instant(live.network, live.flow, theta[s], False)
            if converge(live.network, live.flow, _REPORTED, 0.0):
                copy(live.flow.voltage, voltages[s])
                lost[s] = losses(live.network, live.flow)
    return moving


@in_place
def _settle(live: _Live, theta: np.ndarray, rounds: int) -> int:
    state, entry = live.state, live.controls.entry
    for row in range(len(state)):
        clear(state[row])
    done, seen_at = 0, 0
    while done < rounds:
        if not _solve(live.network, live.flow, theta):
            return _NO_FLOW
        if not act(live.controls, live.flow.voltage, theta, state):
            return _SETTLED
        done += 1
        for c in range(len(entry)):
            state[-1, c] = theta[entry[c]]
        if seen_at and _are_equal(state, live.seen):  # whole cycles change nothing
            rounds = done + (rounds - done) % (done - seen_at)
        elif done >= 2 * seen_at:
            seen_at = done
            for row in range(len(state)):
                copy(state[row], live.seen[row])
    return _MOVING


@in_place
def _are_equal(one: np.ndarray, other: np.ndarray) -> bool:
    for row in range(one.shape[0]):
        for c in range(one.shape[1]):
            if not abs(one[row, c] - other[row, c]) < 1e-9:
                return False
    return True


@in_place
def _solve(network: Network, flow: Flow, theta: np.ndarray) -> bool:
    """From the last flow, or else from the idle circuit."""
    for cold in range(2):
        set_instant(network, flow, theta, cold == 1)
        if converge(network, flow, _TOLERANCE, 0.0):
            return True
    return False
