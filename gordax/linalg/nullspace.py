"""The null space of a sparse matrix, on the host."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.sparse import block_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components

from ..shapes import Indices

_MOST_OPERATIONS = 5e10
"""Of one dense factorisation: a few seconds."""
_MOST_ENTRIES = 3e7
"""Of one dense matrix: a few hundred megabytes."""
_ZERO = 8 * np.finfo(float).eps
"""An entry of a unit vector below this is rounding error."""


class NullSpace(NamedTuple):
    """A basis, in blocks that share no column."""

    blocks: list[tuple[Indices, Float[np.ndarray, "vectors count"]]]
    """Columns, and vectors on them. Each vector has a column that no other one has."""
    size: int
    complete: bool
    """False if a part of the matrix was too large to factor."""

    def vectors(self) -> Iterator[tuple[Indices, Float[np.ndarray, " count"]]]:
        """The places and values of each vector's entries."""
        for columns, basis in self.blocks:
            yield from ((columns[v != 0], v[v != 0]) for v in basis)

    def orthonormal(self) -> csr_array:
        """Orthonormal rows with the same span."""
        rows = []
        columns = []
        values = []
        count = 0
        for part, basis in self.blocks:
            q = np.linalg.qr(basis.T)[0].T
            i, j = np.nonzero(np.abs(q) > _ZERO)
            rows += (count + i).tolist()
            columns += part[j].tolist()
            values += q[i, j].tolist()
            count += len(q)
        return csr_array((values, (rows, columns)), (count, self.size), float)


def null_space(matrix: csr_array, tolerance: float) -> NullSpace:
    """The directions that `matrix` maps to zero, up to this relative error in it.

    Columns that the pattern alone rules out go first. The rest fall into independent
    parts, and a QR factorisation with pivoting takes each.
    """
    size = matrix.shape[1]  # pyright: ignore
    matrix = csr_array(matrix, dtype=float, copy=True)
    matrix.eliminate_zeros()
    columns = np.flatnonzero(_may_move(matrix))
    matrix = matrix[:, columns]
    matrix = matrix[np.diff(matrix.indptr) > 0]
    blocks = []
    complete = True
    for rows, part in _parts(matrix):
        entries = rows.size * part.size
        work = entries * min(rows.size, part.size)
        if max(entries, part.size**2) > _MOST_ENTRIES or work > _MOST_OPERATIONS:
            complete = False
        elif rows.size == 0:
            blocks.append((columns[part], np.ones((1, 1))))
        else:
            basis = _basis(matrix[rows][:, part], tolerance)
            if len(basis):
                blocks.append((columns[part], basis))
    return NullSpace(blocks, size, complete)


def _may_move(matrix: csr_array) -> Bool[np.ndarray, " n"]:
    """A row with one entry fixes its column, which may leave another row with one."""
    pattern = csr_array(matrix != 0, dtype=int)
    by_column = csr_array(pattern.T)
    counts = np.diff(pattern.indptr)
    moves = np.ones(matrix.shape[1], bool)  # pyright: ignore
    lone = np.flatnonzero(counts == 1)
    while lone.size:
        fixed = np.unique(pattern[lone].indices)
        fixed = fixed[moves[fixed]]
        moves[fixed] = False
        touched = by_column[fixed].indices
        np.subtract.at(counts, touched, 1)
        lone = np.unique(touched[counts[touched] == 1])
    return moves


def _parts(matrix: csr_array) -> Iterator[tuple[Indices, Indices]]:
    """The rows and columns of each connected part."""
    n = matrix.shape[1]  # pyright: ignore
    if n == 0:
        return
    graph = block_array([[csr_array((n, n)), matrix.T], [matrix, None]])
    labels = connected_components(graph, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    for nodes in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1):
        yield nodes[nodes >= n] - n, nodes[nodes < n]


def _basis(matrix: csr_array, tolerance: float) -> Float[np.ndarray, "vectors n"]:
    """Each dependent column, less its expression in the independent ones."""
    largest = abs(matrix).max(axis=1).toarray().ravel()
    dense = (diags_array(1 / largest) @ matrix).toarray()  # pyright: ignore
    units = 1 / np.linalg.norm(dense, axis=0)
    R, order = scipy.linalg.qr(dense * units, mode="r", pivoting=True)  # pyright: ignore
    rank = int(np.count_nonzero(np.abs(np.diag(R)) > tolerance))
    weights = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:]).T  # pyright: ignore
    weights[np.abs(weights) <= tolerance] = 0
    basis = np.hstack([-weights, np.eye(len(weights))])
    return basis[:, np.argsort(order)] * units
