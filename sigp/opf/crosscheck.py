"""The KKT Jacobian beside three independent ones."""

from dataclasses import dataclass

import numpy as np

from sigp.balanced.cone.reference import MAX_DENSE_BUSES, Reference, paper_system, pseudoinverse_jacobian
from sigp.balanced.physics import FeederPhysics
from sigp.grid.conditions import Conditions, as_instant
from sigp.grid.results import Solution, Status
from sigp.opf.opf import OPF

_STEPS = (1e-6, 1e-4)  # a short one may drown in rounding where the optimum is flat, and a long one cross a kink
_DAWN_STEPS = (1e-7, 1e-5)  # shorter, as a one-sided difference is of the first order


@dataclass(frozen=True)
class CrossCheck:
    """The largest difference of each route from the KKT Jacobian, relative to the Jacobian's size.

    A figure is NaN where its route does not apply: all of them without a Jacobian (see `note`),
    `cvxpylayers` where the relaxation is slack, and it and `paper` past 300 buses and on a circuit. Without
    curtailment, those two also leave out an instant at which an inverter's solar leaves it no choice.
    """

    status: Status
    note: str
    finite_differences: float = np.nan
    cvxpylayers: float = np.nan
    paper: float = np.nan


def cross_check(opf: OPF, theta: Conditions, *, probes: int = 2, seed: int = 0) -> CrossCheck:
    """Compare the setpoints' Jacobian at one instant with finite differences, cvxpylayers and the paper's route.

    With no sun the derivative in the solar is one-sided, and so are its differences. They leave out a load of zero.

    Args:
        opf: The problem.
        theta: The instant.
        probes: How many random directions finite differences and cvxpylayers are asked about.
        seed: Of those directions.
    """
    opf = opf.taking(theta)
    theta = as_instant(theta, opf.feeder)
    solution = opf.solve(theta)
    jacobian, live = solution.jacobian, theta != 0
    if jacobian is None or not live.any():
        return CrossCheck(solution.status, solution.note or "Every input is zero.")
    rng = np.random.default_rng(seed)

    directions = theta * rng.standard_normal((probes, len(theta)))
    differences = np.fmin.reduce([_finite_differences(opf, theta, it * directions, jacobian) for it in _STEPS])
    if (dark := theta[opf.feeder.solar] == 0).any():
        dawn = np.zeros_like(directions)
        dawn[:, opf.feeder.solar] = dark * opf.feeder.rating_kva * rng.random((probes, len(dark)))
        one_sided = [_finite_differences(opf, theta + it * dawn, it * dawn, jacobian) for it in _DAWN_STEPS]
        differences = max(differences, np.fmin.reduce(one_sided))

    conic = paper = np.nan
    physics = opf.physics
    if (
        isinstance(physics, FeederPhysics)
        and len(opf.feeder.bus) <= MAX_DENSE_BUSES
        and not physics.network.is_pinned(theta)
    ):
        if solution.status == "optimal":
            cotangents = rng.standard_normal((probes, len(jacobian)))
            conic = _distance(_conic_products(opf, theta, solution, cotangents), cotangents @ jacobian, 1.0)
        reference = paper_jacobian(opf, theta, solution)
        if reference.jacobian is not None:
            paper = _distance(reference.jacobian[:, reference.solvable], jacobian[:, reference.solvable], 1.0)
    return CrossCheck(solution.status, solution.note, float(differences), conic, paper)


def _finite_differences(opf: OPF, theta: np.ndarray, steps: np.ndarray, jacobian: np.ndarray) -> float:
    ahead, behind = ([opf.solve(it, jacobian=False).setpoints for it in theta + sign * steps] for sign in (1, -1))
    return _distance((np.array(ahead) - behind) / 2, steps @ jacobian.T, abs(steps).max())


def paper_jacobian(opf: OPF, theta: np.ndarray, solution: Solution) -> Reference:
    """The setpoints' Jacobian at a feasible solution, by the paper's S and U."""
    assert isinstance(opf.physics, FeederPhysics)
    solver, point = opf.physics.exact.cone(), solution.point
    scales, theta = solver.network.base_kva * solver.network.per_unit_slopes(theta), solver.network.in_per_unit(theta)
    duals = solver.kkt.from_names(point.duals) / solver.kkt.multipliers_per_dual(
        point.x, solver.program.right_side(theta)
    )
    found = pseudoinverse_jacobian(
        *paper_system(solver.program, theta, point.x, duals), solver.program.layout.setpoints
    )
    return found if found.jacobian is None else found._replace(jacobian=found.jacobian * scales)


def _conic_products(opf: OPF, theta: np.ndarray, solution: Solution, cotangents: np.ndarray) -> np.ndarray:
    """As the layer finds them, before it checks them."""
    from sigp.opf.conic import Conic

    return Conic(opf).products(theta, solution, cotangents)


def _distance(other: np.ndarray, ours: np.ndarray, least_size: float) -> float:
    return float(abs(other - ours).max() / max(abs(ours).max(), least_size))
