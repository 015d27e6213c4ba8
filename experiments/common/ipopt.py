"""A circuit's OPF for IPOPT, through casadi: a twin and a peer that shares no code with sigp's own solver.

The unknowns are rectangular voltages, the currents of stiff elements, and the setpoints. Kirchhoff's current law is
the equality, and derivatives are exact and sparse.
"""

import time
from collections import defaultdict
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

import sigp
from experiments.common import nodal

OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "max_iter": 200,
    "acceptable_iter": 0,
    "bound_relax_factor": 0.0,  # by default IPOPT widens each limit, and then beats a true bound
    "constr_viol_tol": 1e-8,
    "mu_strategy": "adaptive",  # half the iterations of the default, and a closer answer
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
}
_BROKEN = 1e-8  # past its limit, in per unit or as a share of a rating

Pair = tuple[ca.SX, ca.SX]  # casadi has no complex numbers


class Answer(NamedTuple):
    """`seconds` are those of IPOPT's own call. Without `success`, the numbers are those of its last iterate."""

    success: bool
    setpoints: np.ndarray
    import_kw: float
    seconds: float
    iterations: int
    status: str


class Ipopt:
    """Minimize the import at the source's terminals. The problem is built once, with the conditions as parameters.

    Buses that only pass current on are left out, and their limits are checked afterwards. If one is broken, its
    bus is taken in for good, and the problem is built and solved again; only that last solve is timed.

    `minimize` and `curtailment` are as for `sigp.OPF`.
    """

    def __init__(
        self,
        circuit: sigp.Circuit,
        v_min: float = 0.95,
        v_max: float = 1.05,
        tolerance: float = 1e-6,
        *,
        minimize: str = "import",
        curtailment: bool = True,
    ):
        self.circuit, self.options = circuit, (tolerance, minimize, curtailment)
        self.network = network = nodal.PerUnit(circuit, float(np.mean([it.kva for it in circuit.pv_systems])))
        self.outlets = _Outlets.of(network, v_min, v_max)
        devices = (*circuit.loads, *circuit.generators, *circuit.pv_systems)
        used = [node for it in devices for port in it.ports for node in port]
        used += [node for it in circuit.elements if it.setting is not None for node in it.nodes]
        self.kept = network.buses(network.numbers([*circuit.source.nodes, *used]))
        self.problem = _Problem(network, self.kept, self.outlets, *self.options)

    def solve(self, theta: np.ndarray, start: np.ndarray | None = None) -> Answer:
        """From these setpoints, or from all of the sun and no reactive power; voltages start at those of no load."""
        while True:
            answer, voltage = self.problem.solve(np.asarray(theta, dtype=float), start)
            missing = self.broken_buses(voltage) - self.kept if answer.success else set()
            if not missing:
                return answer
            self.kept |= missing
            self.problem = _Problem(self.network, self.kept, self.outlets, *self.options)

    def random_start(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Setpoints anywhere within the solar and the ratings."""
        kva = np.array([it.kva for it in self.circuit.pv_systems])
        kw = rng.uniform(0, np.minimum(theta[self.circuit.solar], kva))
        return np.r_[kw, rng.uniform(-1, 1, len(kva)) * np.sqrt(kva**2 - kw**2)]

    def broken_buses(self, voltage: np.ndarray) -> set[int]:
        network, (ends, scale, low, high) = self.network, self.outlets
        size = abs(voltage[ends[:, 0]] - voltage[ends[:, 1]]) * scale
        buses = network.buses(ends[np.maximum(low - size, size - high) > _BROKEN, 0])
        for block in network.blocks[1:]:
            fixed_and_rated = block.element.max_a is not None and block.element.setting is None
            if fixed_and_rated and (abs(block.matrix @ voltage[block.nodes]) / network.max_current(block)).max() > 1:
                buses |= network.buses(block.nodes)
        return buses


class _Outlets(NamedTuple):
    """low <= scale |voltage[ends[0]] - voltage[ends[1]]| <= high."""

    ends: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, network: nodal.PerUnit, v_min: float, v_max: float) -> "_Outlets":
        outlets = network.circuit.outlets
        ends = network.numbers([node for it in outlets for node in (it.node, it.reference)]).reshape(-1, 2)
        buses = [network.circuit.buses[n] for n in network.bus[ends[:, 0]]]
        scale = network.base_volts[ends[:, 0]] / [it.base_volts for it in outlets]
        low, high = np.maximum([it.v_min_pu for it in buses], v_min), np.minimum([it.v_max_pu for it in buses], v_max)
        return cls(ends, scale, low, high)


class _Equations:
    """The linear part, over the unknowns: the voltages of `nodes`, then the stiff currents.

    Each block has a slot for each of its conductors and stiff currents. The matrices of those with a tap or a
    switch are parameters, so that the large terms which cancel in them do so before IPOPT sees them.
    """

    def __init__(self, network: nodal.PerUnit, blocks: list[nodal.Block]) -> None:
        self.network, self.blocks = network, blocks
        self.nodes = np.setdiff1d(np.concatenate([it.nodes for it in blocks]), [nodal.GROUND])
        self.stiff = [nodal.stiff_conductors(it) for it in blocks]
        self.size = len(self.nodes) + sum(map(len, self.stiff))
        self.place = np.full(len(network.base_volts), nodal.GROUND)
        self.place[self.nodes] = np.arange(len(self.nodes))

        currents = iter(range(len(self.nodes), self.size))
        pairs = list(zip(blocks, self.stiff, strict=True))
        slots = [np.r_[self.place[it.nodes], [next(currents) for _ in stiff]].astype(int) for it, stiff in pairs]
        self.first_slot = np.cumsum([0, *map(len, slots)])
        self.gather = _selection(np.concatenate(slots), self.size)
        self.emf = np.r_[network.emf, np.zeros(self.first_slot[-1] - len(network.emf))]
        self.max_current = np.concatenate([np.r_[network.max_current(it), [np.inf] * len(k)] for it, k in pairs])
        self.matrices = [nodal.hybrid(it.matrix, stiff) for it, stiff in pairs]
        self.settable = [k for k, it in enumerate(blocks) if it.element is not None and it.element.setting is not None]

    def across(self, ends: np.ndarray) -> sparse.csr_array:
        """From the unknowns to the voltage between each pair of nodes."""
        return _selection(self.place[ends[:, 0]], self.size) - _selection(self.place[ends[:, 1]], self.size)

    def at(self, settings: dict[str, float]) -> list[np.ndarray]:
        """Every block's matrix, at these taps and switches."""
        matrices = list(self.matrices)
        for k in self.settable:
            matrices[k] = nodal.hybrid(self.network.block(self.blocks[k].element, settings).matrix, self.stiff[k])
        return matrices

    def parameters(self, matrices: list[np.ndarray]) -> np.ndarray:
        columns = [matrices[k].ravel("F") for k in self.settable]
        return np.concatenate([[], *(part for it in columns for part in (it.real, it.imag))])

    def unloaded(self, matrices: list[np.ndarray]) -> np.ndarray:
        """The unknowns' real parts, then their imaginary parts, with no device connected."""
        spread = self.gather.T @ sparse.block_diag(matrices)
        whole = spread @ self.gather
        dead = sparse.diags_array(1.0 * (abs(whole).sum(axis=1) == 0))
        unknowns = spsolve(sparse.csc_array(whole + dead), spread @ self.emf)
        return np.r_[unknowns.real, unknowns.imag]

    def express(self, unknowns: Pair) -> tuple[Pair, Pair, ca.SX]:
        """What each slot gives, the sum of that for each unknown, and the symbols of `parameters`."""
        fixed = sparse.block_diag([it * (k not in self.settable) for k, it in enumerate(self.matrices)], "csr")
        by_slot = _affine(fixed @ self.gather, unknowns, -fixed @ self.emf)
        spread = self.gather.T @ fixed
        total, symbols = _affine(spread @ self.gather, unknowns, -spread @ self.emf), [ca.SX(0, 1)]
        for k in self.settable:
            slots = slice(int(self.first_slot[k]), int(self.first_slot[k + 1]))
            real, imaginary = (ca.SX.sym("y", *self.matrices[k].shape) for _ in range(2))
            x, y = _affine(self.gather[slots], unknowns)
            given = real @ x - imaginary @ y, real @ y + imaginary @ x
            by_slot[0][slots], by_slot[1][slots] = given
            total = _sum(total, _affine(self.gather[slots].T, given))
            symbols += [ca.vec(real), ca.vec(imaginary)]
        return by_slot, total, ca.vertcat(*symbols)


class _Problem:
    """The program with the limits of the buses that remain."""

    def __init__(
        self,
        network: nodal.PerUnit,
        kept: set[int],
        outlets: _Outlets,
        tolerance: float,
        minimize: str,
        curtailment: bool,
    ) -> None:
        self.curtailment = curtailment
        blocks, self.eliminated = nodal.reduce(network, kept)
        self.network, self.equations = network, _Equations(network, blocks)
        circuit, equations = network.circuit, self.equations
        self.inverters = _Inverters.of(circuit, network.base_kva)
        unknowns = ca.SX.sym("real", equations.size), ca.SX.sym("imaginary", equations.size)
        p, q = (ca.SX.sym(name, len(circuit.pv_systems)) for name in "pq")
        demand = ca.SX.sym("load", len(circuit.loads), 2)

        by_slot, balance, matrices = equations.express(unknowns)
        generation = np.array([(it.kw, it.kvar) for it in circuit.generators]).reshape(-1, 2) / network.base_kva
        drawn = ca.vertcat(demand, ca.DM(-generation), -ca.horzcat(p, q))
        currents = _device_currents(equations, unknowns, drawn)
        balance = _sum(balance, currents)
        imported = _imported(equations, unknowns, by_slot)
        lost = imported - ca.dot(unknowns[0], currents[0]) - ca.dot(unknowns[1], currents[1])
        self.imported = ca.Function("imported", [ca.vertcat(*unknowns)], [imported])
        cost = imported if minimize == "import" else lost - ca.sum1(p)
        rows = [
            (ca.vertcat(*balance), 0.0, 0.0),
            _voltage_limits(equations, unknowns, outlets),
            _current_limits(equations, by_slot),
            *([(imported, -circuit.max_export_kw / network.base_kva, np.inf)] * (circuit.max_export_kw < np.inf)),
            (self.inverters.excess(p, q), -np.inf, 0.0),
        ]
        self.low, self.high = (np.concatenate([np.broadcast_to(it[k], it[0].numel()) for it in rows]) for k in (1, 2))
        program = {"x": ca.vertcat(*unknowns, p, q), "p": ca.vertcat(ca.vec(demand), matrices), "f": cost}
        program["g"] = ca.densify(ca.vertcat(*(it[0] for it in rows)))
        options = {"print_time": False, "calc_lam_p": False, "show_eval_warnings": False}
        self.solver = ca.nlpsol("opf", "ipopt", program, {**options, "ipopt": {**OPTIONS, "tol": tolerance}})

    def solve(self, theta: np.ndarray, start: np.ndarray | None) -> tuple[Answer, np.ndarray]:
        """The answer, and the voltage of every node, with ground's last."""
        circuit, base, equations = self.network.circuit, self.network.base_kva, self.equations
        settings = dict(zip(circuit.settings, theta[circuit.solar.stop :], strict=True))
        least, most = self.inverters.box(theta[circuit.solar] / base, self.curtailment)
        top, free = np.split(most, 2)[0], np.full(2 * equations.size, np.inf)
        setpoints = np.r_[top, 0 * top] if start is None else start / base
        # Where the box pins an inverter, its other rows have no interior, which a barrier needs.
        high, pinned = self.high.copy(), self.inverters.pinned_rows(least, most)
        high[len(high) - len(pinned) :][pinned] = np.inf
        matrices = equations.at(settings)
        parameters = np.r_[theta[: circuit.solar.start] / base, equations.parameters(matrices)]
        inputs = {
            "x0": np.r_[equations.unloaded(matrices), setpoints],
            "p": parameters,
            "lbx": np.r_[-free, least],
            "ubx": np.r_[free, most],
            "lbg": self.low,
            "ubg": high,
        }
        inputs = {name: ca.DM(it) for name, it in inputs.items()}
        began = time.perf_counter()
        found = self.solver(**inputs)
        seconds, stats = time.perf_counter() - began, self.solver.stats()

        real, imaginary, setpoints = np.split(found["x"].full().ravel(), [equations.size, 2 * equations.size])
        voltage = np.zeros(len(equations.place), dtype=complex)
        voltage[equations.nodes] = (real + 1j * imaginary)[: len(equations.nodes)]
        nodal.restore(self.eliminated, voltage)
        figures = (
            float(self.imported(np.r_[real, imaginary])) * base,
            seconds,
            stats["iter_count"],
            stats["return_status"],
        )
        return Answer(stats["return_status"] == "Solve_Succeeded", setpoints * base, *figures), voltage


class _Inverters(NamedTuple):
    """In per unit. `slope` is the most |q| for each unit of p."""

    rating: np.ndarray
    p_max: np.ndarray
    q_min: np.ndarray
    q_max: np.ndarray
    slope: np.ndarray

    @classmethod
    def of(cls, circuit: sigp.Circuit, base_kva: float) -> "_Inverters":
        powers = np.array([(it.kva, it.p_max_kw, it.q_min_kvar, it.q_max_kvar) for it in circuit.pv_systems])
        slope = [np.tan(np.arccos(it.min_pf)) if it.min_pf > 0 else np.inf for it in circuit.pv_systems]
        return cls(*powers.T / base_kva, np.array(slope))

    @property
    def sloped(self) -> list[int]:
        return np.flatnonzero(np.isfinite(self.slope)).tolist()

    def box(self, solar: np.ndarray, curtailment: bool) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest setpoints."""
        top, reach = np.minimum(solar, self.p_max), np.full(len(solar), np.inf)
        reach[self.sloped] = np.where(self.slope[self.sloped] * top[self.sloped] > 0, np.inf, 0.0)
        if not curtailment:
            top = np.minimum(top, self.rating)
            reach[top == self.rating] = 0.0
        return np.r_[0 * top if curtailment else top, np.maximum(self.q_min, -reach)], np.r_[
            top, np.minimum(self.q_max, reach)
        ]

    def excess(self, p: ca.SX, q: ca.SX) -> ca.SX:
        """Over the rating, and over the power factor on each side."""
        cones = [side * q[i] - self.slope[i] * p[i] for i in self.sloped for side in (1, -1)]
        return ca.vertcat((p**2 + q**2) / self.rating**2 - 1, *cones)

    def pinned_rows(self, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        no_q = np.split((least == 0) & (most == 0), 2)[1]
        return np.r_[no_q & np.split(least == most, 2)[0], no_q[self.sloped].repeat(2)]


def _device_currents(equations: _Equations, unknowns: Pair, drawn: ca.SX) -> Pair:
    """Out of each node. `drawn` has a row of p and q for each load, generator and PV system, at its rated voltage."""
    network, circuit, by_law = equations.network, equations.network.circuit, defaultdict(list)
    for row, device in enumerate((*circuit.loads, *circuit.generators, *circuit.pv_systems)):
        by_law[device.law] += [(row, port, len(device.ports), device.rated_volts) for port in device.ports]

    total = ca.SX(equations.size, 1), ca.SX(equations.size, 1)
    for law, ports in by_law.items():
        rows, nodes, sharing, rated_volts = zip(*ports, strict=True)
        ends = network.numbers([node for port in nodes for node in port]).reshape(-1, 2)
        across = sparse.diags_array(network.base_volts[ends.max(axis=1)] / rated_volts) @ equations.across(ends)
        x, y = _affine(across, unknowns)
        square = x**2 + y**2
        p, q = (drawn[list(rows), k] / np.array(sharing) * _factor(law, k, square) / square for k in (0, 1))
        total = _sum(total, _affine(across.T, (p * x + q * y, p * y - q * x)))
    return total


def _factor(law: Any, reactive: int, square: ca.SX) -> ca.SX:
    """A voltage law, at the square of the voltage over the rated one."""
    size, value = ca.sqrt(square), None
    for piece in reversed(law):
        curve = piece.reactive if reactive else piece.active
        here = curve.constant + curve.linear * size + curve.square * square + curve.scale * size**curve.exponent
        value = here if value is None else ca.if_else(square <= piece.up_to_pu**2, here, value)
    return value


def _imported(equations: _Equations, unknowns: Pair, by_slot: Pair) -> ca.SX:
    count = len(equations.network.emf)
    x, y = _affine(equations.gather[:count], unknowns)
    return -ca.dot(x, by_slot[0][:count]) - ca.dot(y, by_slot[1][:count])


def _voltage_limits(equations: _Equations, unknowns: Pair, outlets: _Outlets) -> tuple[ca.SX, np.ndarray, np.ndarray]:
    here = equations.place[outlets.ends[:, 0]] != nodal.GROUND
    x, y = _affine(sparse.diags_array(outlets.scale[here]) @ equations.across(outlets.ends[here]), unknowns)
    return x**2 + y**2, outlets.low[here] ** 2, outlets.high[here] ** 2


def _current_limits(equations: _Equations, by_slot: Pair) -> tuple[ca.SX, float, float]:
    rated = np.flatnonzero(np.isfinite(equations.max_current))
    share = sparse.diags_array(1 / equations.max_current, format="csr")[rated]
    x, y = _affine(share, by_slot)
    return x**2 + y**2, -np.inf, 1.0


def _selection(columns: np.ndarray, size: int) -> sparse.csr_array:
    """A row for each, which is empty for ground."""
    rows = np.flatnonzero(columns != nodal.GROUND)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns[rows])), shape=(len(columns), size))


def _affine(matrix: Any, vector: Pair, offset: Any = 0j) -> Pair:
    real, imaginary = _constant(matrix.real), _constant(matrix.imag)
    x, y = vector
    return real @ x - imaginary @ y + ca.DM(offset.real), real @ y + imaginary @ x + ca.DM(offset.imag)


def _constant(matrix: Any) -> ca.DM:
    matrix = sparse.csc_matrix(matrix, copy=True)
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return ca.DM(matrix)


def _sum(one: Pair, other: Pair) -> Pair:
    return one[0] + other[0], one[1] + other[1]
