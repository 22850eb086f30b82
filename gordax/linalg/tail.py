"""A sparse factorisation whose last rows, which fill in, are left to LAPACK."""

import itertools
from typing import NamedTuple, Protocol

import numpy as np
import qdldl
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.sparse import csc_matrix, csr_array, triu
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..backend import memory
from ..shapes import Indices
from .supernodal import levels_of

Vector = Float[np.ndarray, " n"]

_LEAST_WORK = 1e8
"""A factorisation of fewer operations is left to QDLDL alone."""
_LEAST_BOUND = 3e9
"""If the quick bound on the work is below this, factor at once: a precise estimate would
cost more than it could save."""
_LAPACK_SPEED = 20
"""LAPACK's operations in the time of one of QDLDL's."""
_SOLVE_WORK_PER_ROW = 8
"""What a solve with the head costs for each row, beside its entries."""
_SPARSE_ENTRY_BYTES = 16
_DENSE_ENTRY_BYTES = 8


class HostSolver(Protocol):
    """What `qdldl.Solver` and `DenseTail` share."""

    def update(self, matrix: csc_matrix, upper: bool) -> None: ...

    def solve(self, rhs: Vector) -> Vector: ...


class DenseTail:
    """QDLDL on the head of a matrix, and LU on the tail's Schur complement."""

    def __init__(self, matrix: csc_matrix, in_tail: Bool[np.ndarray, " n"]):
        self.head = np.flatnonzero(~in_tail)
        self.tail = np.flatnonzero(in_tail)
        self.ldl = qdldl.Solver(matrix[:, self.head][self.head], upper=True)
        self.update(matrix, upper=True)

    def update(self, matrix: csc_matrix, upper: bool) -> None:
        self.ldl.update(matrix[:, self.head][self.head], upper=upper)
        rows = csr_array(matrix + triu(matrix, 1).T)[self.tail]
        border = rows[:, self.head]
        self.border = border
        schur = rows[:, self.tail].toarray()
        for k, (start, stop) in enumerate(itertools.pairwise(border.indptr)):
            row = np.zeros(self.head.size)
            row[border.indices[start:stop]] = border.data[start:stop]
            schur[k] -= border @ self.ldl.solve(row)
        self.lu = scipy.linalg.lu_factor(schur.T, overwrite_a=True, check_finite=False)

    def solve(self, rhs: Vector) -> Vector:
        x = np.empty_like(rhs)
        head = rhs[self.head]
        reduced = rhs[self.tail] - self.border @ self.ldl.solve(head)
        x[self.tail] = scipy.linalg.lu_solve(self.lu, reduced, check_finite=False)
        x[self.head] = self.ldl.solve(head - self.border.T @ x[self.tail])
        return x


def analysed(matrix: csc_matrix) -> HostSolver:
    """QDLDL's factor, or a `DenseTail` if the fill shows that this would halve the work.

    Raises:
        MemoryError: If the factor would not fit.
    """
    if _envelope_work(matrix) < _LEAST_BOUND:
        return qdldl.Solver(matrix, upper=True)
    fill = _Fill.of(matrix)
    head = fill.cheapest_head()
    tail = fill.order.size - head
    head_bytes = _SPARSE_ENTRY_BYTES * fill.row_entries[:head].sum()
    memory.require(head_bytes + _DENSE_ENTRY_BYTES * tail**2, "A sparse factor")
    if tail == 0:
        return qdldl.Solver(matrix, upper=True)
    return DenseTail(matrix, in_tail=np.argsort(fill.order) >= head)


def _envelope_work(matrix: csc_matrix) -> float:
    """A quick bound on the work, from the band that Cuthill and McKee's order leaves."""
    places = np.argsort(reverse_cuthill_mckee(matrix))
    entries = matrix.tocoo()
    first = np.arange(places.size)
    low, high = np.sort([places[entries.row], places[entries.col]], axis=0)
    np.minimum.at(first, high, low)
    open_rows = np.cumsum(np.bincount(first, minlength=first.size) - 1.0)
    return float(open_rows @ open_rows)


class _Fill(NamedTuple):
    """An order of elimination, and the factor's entries off the diagonal in that order."""

    order: Indices
    column_entries: Vector
    row_entries: Vector

    @staticmethod
    def of(matrix: csc_matrix) -> "_Fill":
        entries = matrix.tocoo()
        size = len(matrix.indptr) - 1
        order = []
        column_entries = []
        row_entries = np.zeros(size)
        ranks = np.zeros(size, int)
        for level in levels_of(entries.row, entries.col, ranks, patient=False):
            by_front = np.argsort(level.front, kind="stable")
            nodes = level.nodes[by_front]
            front = level.front[by_front]
            pivots = np.bincount(front)
            place = np.arange(front.size) - np.searchsorted(front, front)
            widths = pivots + np.diff(level.borders.indptr)
            column_entries.append(widths[front] - 1.0 - place)
            row_entries += pivots @ level.borders
            row_entries[nodes] += place
            order.append(nodes)
        order = np.concatenate(order)
        return _Fill(order, np.concatenate(column_entries), row_entries[order])

    def cheapest_head(self) -> int:
        """How many rows to leave to QDLDL: all, unless fewer would halve the work."""
        size = self.order.size
        work = np.cumsum(self.column_entries**2)
        entries = np.cumsum(self.row_entries)
        # For each length of the head: a solve with it for each other row, LU, and its factor.
        tails = np.arange(size - 1.0, -1, -1)
        costs = tails * (2 * entries + _SOLVE_WORK_PER_ROW * size)
        costs += tails**3 / 3 / _LAPACK_SPEED
        costs += work * (entries / max(entries[-1], 1)) ** 2
        if work[-1] < _LEAST_WORK or 2 * costs.min() > work[-1]:
            return size
        return int(np.argmin(costs)) + 1
