"""Which unknowns of a quasi-definite matrix must be eliminated before which.

Each kind gets its pivot from the kinds of lower rank. If it waits for them, no pivot is as
small as the regularisation, and the factor is as accurate as that of the normal equations.
Waiting for a dense row or column would fill the factor, so that goes last.
"""

import numpy as np
from jaxtyping import Bool
from scipy.sparse import csr_array

from ..shapes import Indices
from .quasidefinite import EQUALITY

_SMALL_DEGREE = 12
"""A node with so many neighbours is never crowded."""
_CROWDED = 2
"""A node is crowded if its degree is this multiple of its neighbours' mean."""


def crowded(graph: csr_array) -> Bool[np.ndarray, " nodes"]:
    """For a symmetric graph that has its diagonal."""
    degree = np.diff(graph.indptr) - 1.0
    around = (graph @ degree - degree) / np.maximum(degree, 1)
    return degree > np.maximum(_SMALL_DEGREE, _CROWDED * around)


def awaited_neighbours(graph: csr_array, ranks: Indices) -> csr_array:
    """For each node of such a graph, the neighbours that must go first."""
    edges = graph.tocoo()
    lower = ranks[edges.col] < ranks[edges.row]
    calm = lower & ~crowded(graph)[edges.col]
    # A node of the last rank has no pivot of its own, so it must wait for some.
    alone = np.bincount(edges.row[calm], minlength=ranks.size) == 0
    kept = calm | (lower & (alone & (ranks == EQUALITY))[edges.row])
    places = (edges.row[kept], edges.col[kept])
    return csr_array((edges.data[kept], places), graph.shape)
