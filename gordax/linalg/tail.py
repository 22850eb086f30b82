"""A sparse factorisation whose last rows, which fill in, are left to LAPACK."""

import itertools
from typing import Any

import numpy as np
import qdldl
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.sparse import csc_matrix, csr_array, triu
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..backend import memory
from .supernodal import levels_of

Vector = Float[np.ndarray, " n"]

_LEAST_WORK = 1e8
_LEAST_BOUND = 3e9
"""If the quick bound on the work is below this, factor at once: a precise estimate would
cost more than it could save."""
_LAPACK_SPEED = 20
"""LAPACK's operations in the time of one of QDLDL's."""


class DenseTail:
    """QDLDL on the head of a matrix, and LU on the tail's Schur complement.

    It has the methods of `qdldl.Solver`.
    """

    def __init__(self, matrix: csc_matrix, in_tail: Bool[np.ndarray, " n"]):
        self.head = np.flatnonzero(~in_tail)
        self.tail = np.flatnonzero(in_tail)
        self.ldl = qdldl.Solver(matrix[:, self.head][self.head], upper=True)
        self.update(matrix, upper=True)

    def update(self, matrix: csc_matrix, upper: bool) -> None:
        self.ldl.update(matrix[:, self.head][self.head], upper=upper)
        rows = csr_array(matrix + triu(matrix, 1).T)[self.tail]
        self.border = border = rows[:, self.head]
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


def analysed(matrix: csc_matrix) -> Any:
    """QDLDL's factor, or a `DenseTail` if the fill shows that this would halve the work.

    Raises:
        MemoryError: If the factor would not fit.
    """
    if _envelope_work(matrix) < _LEAST_BOUND:
        return qdldl.Solver(matrix, upper=True)
    order, below, beside = _fill(matrix)
    work = np.cumsum(below**2)
    entries = np.cumsum(beside)
    size = order.size
    # For each length of the head: a solve with it for each other row, LU, and its factor.
    tails = np.arange(size - 1.0, -1, -1)
    costs = tails * (2 * entries + 8 * size) + tails**3 / 3 / _LAPACK_SPEED
    costs += work * (entries / max(entries[-1], 1)) ** 2
    last = np.argmin(costs)
    if work[-1] < _LEAST_WORK or 2 * costs[last] > work[-1]:
        last = size - 1
    memory.require(16 * entries[last] + 8 * tails[last] ** 2, "A sparse factor")
    if last == size - 1:
        return qdldl.Solver(matrix, upper=True)
    return DenseTail(matrix, np.argsort(order) > last)


def _envelope_work(matrix: csc_matrix) -> float:
    """A quick bound on the work, from the band that Cuthill and McKee's order leaves."""
    places = np.argsort(reverse_cuthill_mckee(matrix))
    entries = matrix.tocoo()
    first = np.arange(places.size)
    low, high = np.sort([places[entries.row], places[entries.col]], axis=0)
    np.minimum.at(first, high, low)
    open_rows = np.cumsum(np.bincount(first, minlength=first.size) - 1.0)
    return float(open_rows @ open_rows)


def _fill(matrix: csc_matrix) -> tuple[np.ndarray, Vector, Vector]:
    """An order of elimination, and the factor's entries in each column and row of it."""
    entries, size = matrix.tocoo(), matrix.shape[0]  # pyright: ignore
    order = []
    below = []
    beside = np.zeros(size)
    ranks = np.zeros(size, int)
    for level in levels_of(entries.row, entries.col, ranks, patient=False):
        by_front = np.argsort(level.front, kind="stable")
        nodes = level.nodes[by_front]
        front = level.front[by_front]
        sizes = np.bincount(front)
        place = np.arange(front.size) - np.searchsorted(front, front)
        below.append((sizes + np.diff(level.borders.indptr))[front] - 1.0 - place)
        beside += sizes @ level.borders
        beside[nodes] += place
        order.append(nodes)
    order = np.concatenate(order)
    return order, np.concatenate(below), beside[order]
