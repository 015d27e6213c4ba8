"""A circuit as the solver sees it."""

from dataclasses import replace

import numpy as np

from sigp.numerics.blocks import BLOCK
from sigp.phases.duals import Duals, empty_duals
from sigp.phases.flow.laws import has_jumps
from sigp.phases.flow.network import Network
from sigp.phases.flow.sweeps import Flow, empty_flow
from sigp.phases.limits import Gauges
from sigp.support.structs import Struct


class Proof(Struct):
    """The room in which `proof` works.

    Attributes:
        blocks: Its matrix: each node's block, then each link's (earlier, later), as rows of four.
        reach: By port, the most that its current can differ from the present one.
        curvature: By port, its laws' coefficient of |du|^2.
        failed: Whether the last attempt did, shape (1,).
        shift: By node, the c / 2 that its dual is counted from.
    """

    blocks: np.ndarray
    reach: np.ndarray
    curvature: np.ndarray
    failed: np.ndarray
    shift: np.ndarray


class Kinks(Struct):
    """By device port; see `kinks`.

    Attributes:
        below: The piece of its law under its nearest kink.
        distance: Its voltage, less that kink's.
        dual: From -1 to 1.
        tilt: What rounding it off adds to the slope of the device's power.
        flips: Where laws jump: how many more times it may change its piece.
        free: Whether the next flow is to find its own pieces, shape (1,).
    """

    below: np.ndarray
    distance: np.ndarray
    dual: np.ndarray
    tilt: np.ndarray
    flips: np.ndarray
    free: np.ndarray


class State(Struct):
    """Its flow, its duals, and room to work.

    Attributes:
        network: Its nodes and devices.
        gauges: Its limited quantities.
        flow: The present one.
        trial: A scratch twin of it.
        duals: Those of the node equations.
        phasors: Each gauge's value in that flow.
        blocks: The KKT matrix, and then its factors.
        matrix: For an exact search, that matrix again; else empty.
        residuals: Room for two vectors like `step`.
        pinned: The nodes that stand for the common voltage of a part without a ground. It moves no port.
        step: By node, the change of its voltage and of its dual; see `kkt`.
        cost: By node, the seed of a cost whose effect a response is to show.
        price_rows: By device port, how the prices of its device's p and q follow the step; two rows of four.
        first_port: Inverter i has the device ports `first_port[i]` to `first_port[i + 1]`.
        kinks: Those of the devices' laws.
        damping: What the last factors needed, shape (1,).
        jumps: Whether any law jumps, so that the same setpoints may have several power flows.
        scratch: Two blocks.
        proof: Its room.
    """

    network: Network
    gauges: Gauges
    flow: Flow
    trial: Flow
    duals: Duals
    phasors: np.ndarray
    blocks: np.ndarray
    matrix: np.ndarray
    residuals: np.ndarray
    pinned: np.ndarray
    step: np.ndarray
    cost: np.ndarray
    price_rows: np.ndarray
    first_port: np.ndarray
    kinks: Kinks
    damping: np.ndarray
    jumps: int
    scratch: np.ndarray
    proof: Proof


def build_state(network: Network, gauges: Gauges, *, exact: bool) -> State:
    """One for each thread."""
    flow, devices, nodes = empty_flow(network), network.devices, len(network.norton) - 2
    own = {name: getattr(flow, name).copy() for name in ("voltage", "across", "power", "rated", "piece")}
    owners = devices.owner[devices.first_inverter : devices.first_generator]
    blocks, laws = nodes + len(network.pattern.later), devices.law.astype(int)
    return State(
        network=network,
        gauges=replace(gauges, rows=replace(gauges.rows, value=gauges.fixed.copy())),
        flow=flow,
        trial=replace(flow, **own),
        duals=empty_duals(network),
        phasors=np.zeros(len(gauges.rows.start) - 1, complex),
        blocks=np.zeros(BLOCK * blocks),
        matrix=np.zeros(BLOCK * blocks * exact),
        residuals=np.zeros((2, 4 * (nodes + 2))),
        pinned=np.zeros(nodes, bool),
        step=np.zeros(4 * (nodes + 2)),
        cost=np.zeros(nodes, complex),
        price_rows=np.zeros(8 * len(devices.port)),
        first_port=devices.first_inverter + np.searchsorted(owners, np.arange(len(network.capability.rating) + 1)),
        kinks=Kinks.zeros(len(laws), below=laws, flips=0 * laws, tilt=0j * laws, free=np.ones(1, bool)),
        damping=np.zeros(1),
        jumps=has_jumps(network.laws),
        scratch=np.zeros(2 * BLOCK),
        proof=Proof.zeros(
            len(network.ports),
            blocks=np.zeros((blocks, 4), complex),
            failed=np.zeros(1, bool),
            shift=0 * network.norton,
        ),
    )
