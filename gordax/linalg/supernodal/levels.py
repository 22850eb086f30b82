"""The order of elimination, as a few levels of fronts that do not touch each other.

METIS (Karypis and Kumar, 1998) orders the graph by nested dissection. A level takes, in
that order, every node that keeps its connected piece small. Those pieces are the lowest
subtrees of the elimination tree; on a horizon, the levels are a cyclic reduction.
"""

import importlib.util
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import connected_components

from ...backend import memory
from ...shapes import Indices
from ..precedence import awaited_neighbours, crowded

Flags = Bool[np.ndarray, " nodes"]

_ROOT = 48
"""So few nodes are one dense matrix, which costs less than another level."""
_FULL = 0.4
"""Likewise a graph with this share of all edges."""
_SLOW = 0.05
"""Or with this share, once a level takes a smaller share of its nodes."""
_SMALL_PIECE = 12
"""A piece of so many nodes is never too large."""
_PIECE_SHARE = 0.75
"""Nor is one of this share of the median degree."""
_EDGE_BYTES = 32
"""What an edge takes while a level holds its copies of the graph."""
_SAMPLING = 101
"""The fill is estimated from one row in so many: a prime, unlike a model's periods."""


class Level(NamedTuple):
    nodes: Indices
    front: Indices
    """The front of each of those nodes."""
    borders: csr_array
    """For each front, the later nodes that it touches."""


def levels_of(rows: Indices, columns: Indices, ranks: Indices) -> Iterator[Level]:
    """Eliminate the graph with these edges.

    A front holds nodes of one rank. A node waits for its neighbours of lower
    rank, which give it its pivot, unless they are crowded.
    """
    size = ranks.size
    graph = csr_array((np.ones(rows.size, bool), (rows, columns)), (size, size))
    graph = csr_array(graph + graph.T + eye_array(size, dtype=bool))
    awaited = awaited_neighbours(graph, ranks)
    left = np.arange(size)
    while left.size:
        is_left = np.zeros(size)
        is_left[left] = 1
        is_ready = (awaited @ is_left)[left] == 0
        is_taken = _next_level(graph, ranks[left], is_ready)
        taken = np.flatnonzero(is_taken)
        rest = np.flatnonzero(~is_taken)
        front, touched = _fronts(graph, taken, rest)
        borders = (touched.data, left[rest][touched.indices], touched.indptr)
        yield Level(left[taken], front, csr_array(borders, (front.max() + 1, size)))
        graph = csr_array(graph[rest][:, rest] + _cliques(touched))
        left = left[rest]


def _next_level(graph: csr_array, ranks: Indices, is_ready: Flags) -> Flags:
    """Small pieces of the nodes that are ready, or at the root, all of the lowest rank."""
    size = ranks.size
    lowest_rank = ranks == ranks.min()
    if size <= _ROOT or graph.nnz >= _FULL * size**2:
        return lowest_rank
    is_calm = is_ready & ~crowded(graph)
    pieces = _pieces(graph, ranks, is_calm if is_calm.any() else is_ready)
    is_slow = max(pieces.mean(), _SLOW) * size**2 <= graph.nnz
    return lowest_rank if is_slow else pieces


def _fronts(
    graph: csr_array, taken: Indices, rest: Indices
) -> tuple[Indices, csr_array]:
    """The front of each node that is taken, and which of the rest each front touches."""
    count, front = connected_components(graph[taken][:, taken], directed=False)
    marks = (np.ones(taken.size, bool), (front, taken))
    members = csr_array(marks, (count, taken.size + rest.size))
    return front, csr_array((members @ graph)[:, rest])


def _cliques(touched: csr_array) -> csr_array:
    """The fill. Fronts with one border make it once.

    Raises:
        MemoryError: If a sample of its rows shows that it would not fit.
    """
    distinct = np.unique(touched @ _noise(touched.shape[1]), return_index=True)[1]  # pyright: ignore
    borders = touched[distinct]
    fronts = csr_array(borders.T)
    edges = _SAMPLING * (fronts[::_SAMPLING] @ borders).nnz
    most = fronts.shape[0] ** 2  # pyright: ignore
    memory.require(_EDGE_BYTES * min(edges, most), "The fill of a sparse factor")
    return fronts @ borders


def _noise(size: int) -> Indices:
    """Sums of these tell sets of nodes apart."""
    return np.random.default_rng(0).integers(2**63, size=size, dtype=np.uint64)


def _pieces(graph: csr_array, ranks: Indices, ready: Flags) -> Flags:
    """The nodes of the next level. Those with the same neighbours go together."""
    marks = graph @ _noise(ranks.size) + (2 * ranks + ready).astype(np.uint64)
    _, first, group, weights = np.unique(
        marks, return_index=True, return_inverse=True, return_counts=True
    )
    quotient = csr_array(graph[first][:, first] > eye_array(first.size, dtype=bool))
    most = max(_SMALL_PIECE, _PIECE_SHARE * np.median(np.diff(graph.indptr)))
    order = _dissection(quotient, weights)
    order = order[ready[first][order]]
    return _grown_pieces(quotient, order, weights, ranks[first], most)[group]


def _grown_pieces(
    graph: csr_array, order: Indices, weights: Indices, ranks: Indices, most: float
) -> Flags:
    """Take each node in turn, unless the piece that it joins would weigh more than `most`,
    or mix ranks. A piece is known by its last node."""
    piece = np.full(weights.size, -1)
    piece_weights = weights.copy()
    members = {}
    for node in order.tolist():
        start, stop = graph.indptr[node : node + 2]
        touched = piece[graph.indices[start:stop]]
        touched = list(set(touched[touched >= 0].tolist()))
        weight = piece_weights[node] + piece_weights[touched].sum()
        if touched and (weight > most or (ranks[touched] != ranks[node]).any()):
            continue
        members[node] = [node, *(k for other in touched for k in members.pop(other))]
        piece[members[node]] = node
        piece_weights[node] = weight
    return piece >= 0


def _dissection(graph: csr_array, weights: Indices) -> Indices:
    """METIS's order. Where pymetis is not installed, that of rising degree."""
    if graph.nnz == 0 or importlib.util.find_spec("pymetis") is None:
        return np.argsort(graph @ weights, kind="stable")
    import pymetis

    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)  # pyright: ignore
    return np.asarray(pymetis.nested_dissection(adjacency, vweights=weights)[0])  # pyright: ignore
