"""A sparse factorisation whose last rows, which fill in, are left to LAPACK."""

import itertools
from typing import Any

import numpy as np
import qdldl
import scipy.linalg
import scipy.sparse
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " n"]

_LEAST_WORK = 1e8
_LAPACK_SPEED = 20
"""LAPACK's operations in the time of one of QDLDL's."""


class DenseTail:
    """QDLDL on the head of a matrix, and LU on the tail's Schur complement.

    It has the methods of `qdldl.Solver`.
    """

    def __init__(
        self, matrix: scipy.sparse.csc_matrix, in_tail: Bool[np.ndarray, " n"]
    ):
        self.head, self.tail = np.flatnonzero(~in_tail), np.flatnonzero(in_tail)
        self.ldl = qdldl.Solver(matrix[:, self.head][self.head], upper=True)
        self.update(matrix, upper=True)

    def update(self, matrix: scipy.sparse.csc_matrix, upper: bool) -> None:
        self.ldl.update(matrix[:, self.head][self.head], upper=upper)
        rows = scipy.sparse.csr_array(matrix + scipy.sparse.triu(matrix, 1).T)[
            self.tail
        ]
        self.border = border = rows[:, self.head]
        schur = rows[:, self.tail].toarray()
        for k, (start, stop) in enumerate(itertools.pairwise(border.indptr)):
            row = np.zeros(self.head.size)
            row[border.indices[start:stop]] = border.data[start:stop]
            schur[k] -= border @ self.ldl.solve(row)
        self.lu = scipy.linalg.lu_factor(schur.T, overwrite_a=True, check_finite=False)

    def solve(self, rhs: Vector) -> Vector:
        x, head = np.empty_like(rhs), rhs[self.head]
        reduced = rhs[self.tail] - self.border @ self.ldl.solve(head)
        x[self.tail] = scipy.linalg.lu_solve(self.lu, reduced, check_finite=False)
        x[self.head] = self.ldl.solve(head - self.border.T @ x[self.tail])
        return x


def with_dense_tail(ldl: Any, matrix: scipy.sparse.csc_matrix) -> Any:
    """`ldl`, or a `DenseTail` if its fill shows that this would halve the work."""
    lower, _, order = ldl.factors()
    work, size = np.cumsum(np.diff(lower.indptr) ** 2.0), order.size
    if work[-1] < _LEAST_WORK:
        return ldl
    # For each length of the head: a solve with it for each other row, LU, and its factor.
    entries = np.cumsum(np.bincount(lower.indices, minlength=size))
    tails = np.arange(size - 1.0, -1, -1)
    costs = tails * (2 * entries + 8 * size) + tails**3 / 3 / _LAPACK_SPEED
    costs += work * (entries / entries[-1]) ** 2
    last = np.argmin(costs)
    if 2 * costs[last] > work[-1]:
        return ldl
    return DenseTail(matrix, np.argsort(order) > last)
