"""The OPF compiled to matrices, and its re-solves by Clarabel."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy.sparse import csc_array, csc_matrix, csr_array, diags_array

from sigp.balanced.layout import Layout
from sigp.balanced.limits import Bounds
from sigp.balanced.network import Network

EQUALITIES = ("balance_p", "balance_q", "voltage_drop", "substation", "lossless")
CONE_SIZES = {"line": 4, "rating": 3}


@dataclass(frozen=True)
class ConeProgram:
    """Minimize c'x, where the rows s = f + B theta - A x are zero, not negative, or in cones.

    A constraint is one row or one cone; `groups` gives the constraints of each name in the statement.
    """

    layout: Layout
    c: np.ndarray
    A: csr_array
    B: csr_array
    f: np.ndarray
    groups: dict[str, slice]

    def right_side(self, theta: np.ndarray) -> np.ndarray:
        return self.f + self.B @ theta

    def among(self, *names: str) -> np.ndarray:
        """A mask of the constraints that have one of these names."""
        mask = np.zeros(max(part.stop for part in self.groups.values()), dtype=bool)
        for name in names:
            mask[self.groups.get(name, slice(0))] = True
        return mask

    def row_counts(self) -> np.ndarray:
        """How many rows each constraint has."""
        return np.concatenate(
            [np.full(part.stop - part.start, CONE_SIZES.get(name, 1)) for name, part in self.groups.items()]
        )


def compile_opf(network: Network, bounds: Bounds, flow_size: np.ndarray) -> ConeProgram:
    """Run the statement through cvxpy, once."""
    import cvxpy as cp

    from sigp.balanced.cone.statement import state_opf

    layout = Layout.of(network)
    size = layout.size
    both = cp.Variable(size + network.inputs)
    statement = state_opf(network, bounds, layout, flow_size, both[:size], both[size:])
    return compile_statement(*statement, layout)


def compile_statement(problem: Any, constraints: dict[str, Any], layout: Layout) -> ConeProgram:
    """The matrices of a cvxpy problem whose one variable is x followed by theta.

    As extra columns, theta compiles in linear time and memory; as a cvxpy parameter it does not.
    """
    data = problem.get_problem_data("CLARABEL", canon_backend="SCIPY")[0]
    groups, start = {}, 0
    for name, constraint in constraints.items():
        groups[name] = slice(start, start := start + constraint.size // CONE_SIZES.get(name, 1))
    matrix, size = csc_array(data["A"]), layout.size
    matrix.eliminate_zeros()
    A, B = csr_array(matrix[:, :size]), csr_array(-matrix[:, size:])
    return ConeProgram(layout, data["c"][:size], A, B, data["b"], groups)


class Relaxed(NamedTuple):
    """Clarabel's answer: its status, the unknowns, the rows' duals, and the dual objective."""

    status: str
    x: np.ndarray
    z: np.ndarray
    bound: float

    @property
    def solved(self) -> bool:
        return self.status in ("Solved", "AlmostSolved")


def clarabel_solver(
    program: ConeProgram, curvature: np.ndarray | None = None, **settings: Any
) -> clarabel.DefaultSolver:
    """A solver whose right side can be updated in place. `curvature` is the diagonal of a quadratic cost."""
    options = clarabel.DefaultSettings()
    for name, value in {"verbose": False, "presolve_enable": False, "max_threads": 1, **settings}.items():
        setattr(options, name, value)
    equalities = int(program.among(*EQUALITIES).sum())
    linear = int((program.row_counts() == 1).sum())
    cones = [clarabel.ZeroConeT(equalities), clarabel.NonnegativeConeT(linear - equalities)]
    cones += [clarabel.SecondOrderConeT(int(rows)) for rows in program.row_counts()[linear:]]
    square = csc_matrix(diags_array(np.zeros(len(program.c)) if curvature is None else curvature))
    square.eliminate_zeros()
    return clarabel.DefaultSolver(square, program.c, csc_matrix(program.A), program.f, cones, options)


def solve_relaxed(solver: clarabel.DefaultSolver, right_side: np.ndarray) -> Relaxed:
    """Re-solve for another instant."""
    solver.update(b=right_side.tolist())
    answer = solver.solve()
    return Relaxed(str(answer.status), np.array(answer.x), np.array(answer.z), answer.obj_val_dual)
