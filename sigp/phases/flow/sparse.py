"""Sparse complex algebra on a fixed pattern: rows over the node voltages, and an LU factorization.

A vector of n voltages has two more entries: ground, which is 0, and the source's voltage over its own, which gives rows
a constant.
"""

import heapq
from collections.abc import Iterable
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array

from sigp.support.compiling import in_place
from sigp.support.structs import Struct

VANISHED = 1e-15  # a pivot this small beside its entry is rounding error: that part of the circuit floats


class Rows(Struct):
    """A matrix in compressed rows."""

    start: np.ndarray
    column: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, matrix: csr_array) -> "Rows":
        matrix = matrix.sorted_indices()
        return cls(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data.astype(complex))

    def matrix(self, columns: int) -> csr_array:
        return csr_array((self.value, self.column.astype(int), self.start.astype(int)), (len(self.start) - 1, columns))


@in_place
def row_times(rows: Rows, r: int, vector: np.ndarray) -> complex:
    """Row r times the vector."""
    total = 0j
    for entry in range(rows.start[r], rows.start[r + 1]):
        total += rows.value[entry] * vector[rows.column[entry]]
    return total


@in_place
def add_row(rows: Rows, r: int, weight: complex, vector: np.ndarray) -> None:
    """Add a multiple of row r to the vector."""
    for entry in range(rows.start[r], rows.start[r + 1]):
        vector[rows.column[entry]] += weight * rows.value[entry]


class Pattern(Struct):
    """The links of a symmetric pattern, with the fill of eliminating the nodes in their order.

    A matrix on it is one vector: the diagonal, then each link's entry (later, earlier), then (earlier, later).

    Attributes:
        start: Node k's links to later nodes are `start[k]` to `start[k + 1]`, by rising node.
        earlier: Each link's first node.
        later: Its second.
        closing: For each node's pairs of links in turn, the link between their later nodes.
    """

    start: np.ndarray
    earlier: np.ndarray
    later: np.ndarray
    closing: np.ndarray

    @property
    def size(self) -> int:
        """Of a matrix on it."""
        return len(self.start) - 1 + 2 * len(self.later)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where these entries sit in a matrix."""
        count, links = len(self.start) - 1, len(self.later)
        keys = self.earlier.astype(np.int64) * count + self.later
        link = np.searchsorted(keys, np.minimum(rows, columns).astype(np.int64) * count + np.maximum(rows, columns))
        return np.where(rows == columns, rows, count + link + links * (rows < columns))

    def matrix(self, values: np.ndarray) -> csr_array:
        diagonal = np.arange(len(self.start) - 1)
        rows, columns = np.r_[diagonal, self.later, self.earlier], np.r_[diagonal, self.earlier, self.later]
        return csr_array((values, (rows, columns)), shape=(len(diagonal),) * 2)


def order_nodes(count: int, groups: Iterable[Iterable[int]]) -> tuple[np.ndarray, Pattern]:
    """Each node's new position, by least degree first, and the pattern in which every group is linked within."""
    near: list[set[int]] = [set() for _ in range(count)]
    for group in groups:
        for one, other in combinations(set(group), 2):
            near[one].add(other)
            near[other].add(one)
    position = np.full(count, -1)
    order: list[int] = []
    waiting = [(len(it), node) for node, it in enumerate(near)]
    heapq.heapify(waiting)
    while waiting:
        degree, node = heapq.heappop(waiting)
        if position[node] < 0 and degree == len(near[node]):
            position[node] = len(order)
            order.append(node)
            for other in near[node]:
                near[other] = (near[other] | near[node]) - {node, other}
                heapq.heappush(waiting, (len(near[other]), other))
    # Nodes of one height in the elimination tree do not wait for each other, so the processor overlaps their work.
    height = [0] * count
    for node in order:
        for other in near[node]:
            height[other] = max(height[other], height[node] + 1)
    order.sort(key=height.__getitem__)
    position[order] = np.arange(count)
    later = [sorted(position[list(near[node])].tolist()) for node in order]
    link = {pair: n for n, pair in enumerate((k, it) for k, nodes in enumerate(later) for it in nodes)}
    closing = [link[pair] for nodes in later for pair in combinations(nodes, 2)]
    parts = np.cumsum([0, *map(len, later)]), [k for k, _ in link], [it for _, it in link], closing
    return position, Pattern(*(np.array(it, dtype=np.uint32) for it in parts))


@in_place
def link_between(pattern: Pattern, earlier: int, later: int) -> np.int64:
    """The link of two nodes, which must have one."""
    link = np.int64(pattern.start[earlier])
    while pattern.later[link] != later:
        link += 1
    return link


@in_place
def factorize(pattern: Pattern, matrix: np.ndarray, lu: np.ndarray) -> None:
    """L D U without pivoting, which an admittance matrix does not need. The diagonal holds the inverse of D."""
    count, links, pair = len(pattern.start) - 1, len(pattern.later), 0
    for entry in range(len(matrix)):
        lu[entry] = matrix[entry]
    lower, upper = lu[count : count + links], lu[count + links :]
    for k in range(count):
        size = lu[k].real ** 2 + lu[k].imag ** 2
        floats = size <= VANISHED**2 * (matrix[k].real ** 2 + matrix[k].imag ** 2)
        lu[k] = 0j if floats else lu[k].conjugate() * (1 / size)
        for a in range(pattern.start[k], pattern.start[k + 1]):
            lu[pattern.later[a]] -= lower[a] * lu[k] * upper[a]
            for b in range(np.int64(a) + 1, np.int64(pattern.start[k + 1])):
                lower[pattern.closing[pair]] -= lower[b] * lu[k] * upper[a]
                upper[pattern.closing[pair]] -= lower[a] * lu[k] * upper[b]
                pair += 1
            lower[a] *= lu[k]
            upper[a] *= lu[k]


@in_place
def substitute(pattern: Pattern, lu: np.ndarray, x: np.ndarray, transposed: bool) -> None:
    """Solve in place with the factors or with their transpose, and set ground's entry to 0."""
    count, links, earlier, later = len(pattern.start) - 1, len(pattern.later), pattern.earlier, pattern.later
    forth, back = lu[count + links * transposed :], lu[count + links * (not transposed) :]
    for link in range(links):
        x[later[link]] -= forth[link] * x[earlier[link]]
    for k in range(count):
        x[k] *= lu[k]
    for step in range(links):
        last = np.uint32(links - 1 - step)
        x[earlier[last]] -= back[last] * x[later[last]]
    x[count] = 0
