"""What a Newton step keeps of each line: triples that lie side by side, so that one pointer reaches them all."""

import numpy as np

from sigp.solver.algebra import Triple, plus
from sigp.support.compiling import inlined

# Of the bus: see `riccati`.
COMPLIANCE, BY_VOLTAGE, RESIDUAL = range(3)
# The line's changes, as linear forms.
DP, DQ, DL, DV = range(3, 7)
# With its Hessian H and the compliance C: (I + C H)^-1 C; (I + H C)^-1 H; the first three entries of (I + C H)^-1;
# and H's terms in dv[parent], followed by that fourth entry.
MOVING, PRICING, TRANSFER, COUPLING = range(7, 11)
FREE = 11  # the line's unknowns, were the parent's prices 0 and its voltage unchanged
WIDTH = 3 * 12


@inlined
def get(factors: np.ndarray, n: int, part: int) -> Triple:
    """One triple of line n."""
    at = np.uint64(WIDTH * n + 3 * part)
    return factors[at], factors[at + np.uint64(1)], factors[at + np.uint64(2)]


@inlined
def put(factors: np.ndarray, n: int, part: int, value: Triple) -> None:
    """Set it."""
    at = np.uint64(WIDTH * n + 3 * part)
    factors[at], factors[at + np.uint64(1)], factors[at + np.uint64(2)] = value


@inlined
def add(factors: np.ndarray, n: int, part: int, value: Triple) -> None:
    """Add to it."""
    put(factors, n, part, plus(get(factors, n, part), 1.0, value))
