"""The proof that a stationary point of a circuit's OPF is near the global optimum.

Take the ports' currents i as the state, so that every voltage is linear in it. The import and the limits are
quadratic, and so is each port's power u conj(i). With the devices' laws bounded from below by quadratics, the
Lagrangian rises from a stationary point by at least

    F = dV' Q dV - Re(sum of c_j du_j conj(di_j))

If F + sum of e_j |di_j|^2 is never negative, the duality gap is a bound once it is charged e_j times the most that
|di_j|^2 can be. The charge is what admits delta connections, where a current can circulate and move no voltage.

The test is the inertia of one sparse Hermitian matrix on the admittance matrix's pattern, with a 2 by 2 block for
each node's voltage and the dual of its equation. F is positive along the node equations exactly if half of
the eigenvalues are negative. Each dual is counted from c V / 2, with the price c of a port at its node: that
changes no eigenvalue's sign, and keeps the large numbers 1 / e_j from cancelling.
"""

import numpy as np

from sigp.grid.limits import UNLIMITED_PU
from sigp.phases.flow.laws import ACTIVE, REACTIVE, factor
from sigp.phases.flow.sparse import Pattern, Rows
from sigp.phases.flow.sweeps import DEAD, keeps_its_pieces, squared
from sigp.phases.kkt import block_of, import_weight, port_weight
from sigp.phases.minorants import largest_current, least_curvature
from sigp.phases.state import Proof, State
from sigp.solver.problem import Problem
from sigp.support.compiling import in_place

_STRAY = 1e-3  # in per unit: the most that the pivot of a part without a ground may be
_ROUNDING = 1e-9  # a determinant that cancels further than this has no sign to rely on
_LEAST_CHARGE = 0.01  # of the room; a smaller one would leave the test to rounding error


def nonconvexity(state: State, problem: Problem, theta: np.ndarray, room: float) -> float:
    """See `equations.nonconvexity`. It counts the slack that limits were given for jumps, too."""
    constraints, quantities, padding = problem.constraints, problem.quantities, 0.0
    for j in range(constraints.edges, constraints.count[0]):
        limit = constraints.limit[j]
        padding += constraints.dual[j] * (quantities.tightened[limit] - quantities.bound[limit])
    padding += bound_laws(state, problem)
    least = 0.999 if state.proof.failed[0] else _LEAST_CHARGE if problem.exact else 0.1
    for share in (least, 0.999):
        if padding < room and is_convex(state, problem, share * (room - padding)):
            state.proof.failed[0] = False
            return padding + share * (room - padding)
        if share > 0.9:
            break
    state.proof.failed[0] = True
    return np.inf


@in_place
def bound_laws(state: State, problem: Problem) -> float:
    """Fill `reach` and `curvature`. Returns how far the quadratics lie under the laws here, or infinity."""
    network, flow, devices, proof = state.network, state.flow, state.network.devices, state.proof
    stated, rows, offset = problem.quantities.stated, len(state.phasors), 0.0
    if not keeps_its_pieces(network, flow):
        return np.inf
    for j in range(len(network.ports)):
        proof.reach[j], proof.curvature[j] = np.sqrt(squared(flow.power[j] * state.duals.inverse[j])), 0.0
    for d in range(len(devices.port)):
        j, law, per_rated, rated = devices.port[d], devices.law[d], devices.per_rated[d], flow.rated[d]
        if squared(flow.across[j]) <= DEAD:
            continue
        m, c, r = (
            np.sqrt(squared(flow.across[j])) * per_rated,
            state.duals.at_port[j] - port_weight(problem),
            state.gauges.of_device[d],
        )
        low = np.sqrt(-stated[rows + r]) * state.gauges.per_row[d] if r >= 0 > stated[rows + r] else UNLIMITED_PU[0]
        high = np.sqrt(stated[r]) * state.gauges.per_row[d] if r >= 0 and stated[r] < np.inf else UNLIMITED_PU[1]
        low, high, tilt = min(low, m), max(high, m), (c * state.kinks.tilt[d]).real
        fall = -tilt * state.kinks.distance[d] if tilt else 0.0
        if fall < 0 or (tilt and devices.first_inverter <= d < devices.first_generator):
            return np.inf
        offset += fall
        if devices.first_inverter <= d < devices.first_generator:
            size, curvature = devices.share[d] * network.capability.rating[devices.owner[d]], 0.0
            if (
                factor(network.laws, flow.piece[d], ACTIVE, m) != 1
                or factor(network.laws, flow.piece[d], REACTIVE, m) != 1
            ):
                return np.inf  # outside its band an inverter's power is not linear in its setpoints alone
            for corner in (1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j):
                weights = corner.real * c.real * size, corner.imag * c.imag * size
                curvature = min(curvature, least_curvature(network.laws, law, weights, m, low, high, (0.0, 0.0)))
        else:
            size = np.sqrt(squared(rated))
            curvature = least_curvature(
                network.laws, law, (c.real * rated.real, -c.imag * rated.imag), m, low, high, (-fall, tilt)
            )
        proof.curvature[j] += curvature * per_rated**2
        proof.reach[j] += size * largest_current(network.laws, law, low, high) * per_rated
        if not proof.curvature[j] > -np.inf:
            return np.inf
    return offset


@in_place
def is_convex(state: State, problem: Problem, charge: float) -> bool:
    """Whether the duality gap, plus this charge, is a bound. `bound_laws` comes first."""
    network, pattern, flow, proof, blocks = (
        state.network,
        state.network.pattern,
        state.flow,
        state.proof,
        state.proof.blocks,
    )
    nodes, links, constraints = len(pattern.start) - 1, len(pattern.later), problem.constraints
    half_weight = 0.5 * import_weight(problem)
    for k in range(nodes):
        proof.shift[k] = half_weight
    for j in range(len(network.ports)):
        proof.shift[network.ports[j, 0]] = proof.shift[network.ports[j, 1]] = 0.5 * state.duals.at_port[j]
    for n in range(nodes + links):
        a, b = (n, n) if n < nodes else (np.int64(pattern.earlier[n - nodes]), np.int64(pattern.later[n - nodes]))
        blocks[n, 0] = blocks[n, 1] = blocks[n, 2] = blocks[n, 3] = 0
        _add_admittance(proof, n, a, b, flow.matrix[n + links * (a != b)], flow.matrix[n])
    for r in range(len(network.source.start) - 1):
        _add_product(pattern, network.source, r, r ^ 1, half_weight, blocks)
    for j in range(constraints.edges, constraints.count[0]):
        r = constraints.row[j]
        if r < len(state.phasors) - 1:
            _add_product(pattern, state.gauges.rows, r, r, constraints.sign[j] * constraints.dual[j], blocks)

    total = 0.0
    for j in range(len(network.ports)):
        total += proof.reach[j]
    for j in range(len(network.ports)):
        a, b = min(network.ports[j, 0], network.ports[j, 1]), max(network.ports[j, 0], network.ports[j, 1])
        give = proof.reach[j] * total / charge
        if a < b:
            _add_port(state, proof, j, give, np.int64(a), a, a)
        if a < b < nodes:
            _add_port(state, proof, j, give, np.int64(b), b, b)
            _add_port(state, proof, j, give, block_of(pattern, a, b), a, b)
    return _pivots_are_balanced(pattern, blocks, state.pinned, flow.lu)


@in_place
def _add_admittance(proof: Proof, place: int, a: int, b: int, forth: complex, back: complex) -> None:
    """Add the node equations' part of block (a, b), given the admittances (a, b) and (b, a)."""
    proof.blocks[place, 0] += back.conjugate() * proof.shift[b] + proof.shift[a].conjugate() * forth
    proof.blocks[place, 1] += back.conjugate()
    proof.blocks[place, 2] += forth


@in_place
def _add_port(state: State, proof: Proof, j: int, give: float, place: int, a: int, b: int) -> None:
    """Add port j's part of block (a, b). `give` is 1 / e_j.

    Minimizing e |di|^2 + 2 Re(conj(di) (B' dual - c du / 2)) over di leaves minus that bracket's square over e.
    """
    sign, half, folded = 1.0 if a == b else -1.0, 0.5 * state.duals.at_port[j], state.flow.folded[j]
    left, right = (proof.shift[a] - half).conjugate(), proof.shift[b] - half
    proof.blocks[place, 0] += sign * (proof.curvature[j] - give * left * right)
    proof.blocks[place, 1] -= sign * give * left
    proof.blocks[place, 2] -= sign * give * right
    proof.blocks[place, 3] -= sign * give
    _add_admittance(proof, place, np.int64(a), np.int64(b), -sign * folded, -sign * folded)


@in_place
def _add_product(pattern: Pattern, rows: Rows, one: int, other: int, weight: float, blocks: np.ndarray) -> None:
    """Add weight times conj(row one) (row other)' to Q, on and above its diagonal."""
    nodes = len(pattern.start) - 1
    for m in range(rows.start[one], rows.start[one + 1]):
        for n in range(rows.start[other], rows.start[other + 1]):
            a, b = rows.column[m], rows.column[n]
            if a <= b < nodes:
                blocks[block_of(pattern, a, b), 0] += weight * rows.value[m].conjugate() * rows.value[n]


@in_place
def _pivots_are_balanced(pattern: Pattern, blocks: np.ndarray, pinned: np.ndarray, lu: np.ndarray) -> bool:
    """Eliminate block by block. Whether the pivots have as many positive eigenvalues as negative ones."""
    nodes, pair, surplus = len(pattern.start) - 1, 0, 0.0
    for k in range(nodes):
        top, bottom, side = blocks[k, 0].real, blocks[k, 3].real, blocks[k, 1]
        determinant, scale = top * bottom - squared(side), 0.0
        if pinned[k]:
            # The common voltage of a part without a ground moves no port. Its pivot is all rounding error.
            if lu[k] != 0 and not max(abs(top), abs(bottom)) < _STRAY:
                return False
        elif abs(determinant) > _ROUNDING * squared(side):
            scale, surplus = 1 / determinant, surplus + np.sign(top) * (determinant > 0)
        else:
            return False
        for a in range(np.int64(pattern.start[k]), np.int64(pattern.start[k + 1])):
            x0, x1, x2, x3 = blocks[nodes + a, 0], blocks[nodes + a, 1], blocks[nodes + a, 2], blocks[nodes + a, 3]
            # (w0 w1; w2 w3) is the link's conjugate transpose times the pivot's inverse.
            w0, w1 = (
                scale * (bottom * x0 - side * x2).conjugate(),
                scale * (top * x2 - side.conjugate() * x0).conjugate(),
            )
            w2, w3 = (
                scale * (bottom * x1 - side * x3).conjugate(),
                scale * (top * x3 - side.conjugate() * x1).conjugate(),
            )
            for b in range(a, np.int64(pattern.start[k + 1])):
                place = np.int64(pattern.later[a]) if a == b else nodes + np.int64(pattern.closing[pair])
                pair += a != b
                y0, y1, y2, y3 = blocks[nodes + b, 0], blocks[nodes + b, 1], blocks[nodes + b, 2], blocks[nodes + b, 3]
                blocks[place, 0] -= w0 * y0 + w1 * y2
                blocks[place, 1] -= w0 * y1 + w1 * y3
                blocks[place, 2] -= w2 * y0 + w3 * y2
                blocks[place, 3] -= w2 * y1 + w3 * y3
    return surplus == 0
