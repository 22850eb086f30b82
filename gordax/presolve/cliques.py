"""The cliques of a sparse symmetric matrix, merged so that their cones cost least.

They form a tree, in which the cliques that have any one node are connected (Vandenberghe and
Andersen, 2015).
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..linalg.sparse.ordering import ordered
from ..linalg.sparse.tree import inverse
from ..shapes import Indices

# The nanoseconds of a step, on one core

_CONE_COST = 3000
_SMALL_SPECTRUM_COST = 60
"""For each cube of a small cone's order."""
_LARGE_SPECTRUM_COST = 6
_LARGEST_SMALL = 24
_PAIR_COST = 6
"""For each entry of a cone's block in the Newton matrix."""
_FACTOR_COST = 0.03
"""For each cube of that block's order."""
_SIZE_COST = 1e7
"""Each size of cone has code of its own. This is a step's share of compiling it."""


class Clique(NamedTuple):
    shared: list[int]
    """The nodes that its parent has too."""
    own: list[int]
    parent: int | None
    size: int
    """The order of its cone, which may have some nodes to spare."""


def spectrum_cost(order: int) -> float:
    """That of a cone's own operations."""
    small = _SMALL_SPECTRUM_COST * min(order, _LARGEST_SMALL) * order**2
    return _CONE_COST + small + _LARGE_SPECTRUM_COST * order**3


def factor_cost(order: int) -> float:
    return _PAIR_COST * order**2 + _FACTOR_COST * order**3


def clique_cost(order: int) -> float:
    return spectrum_cost(order) + factor_cost(order * (order + 1) // 2)


def cliques_of(graph: csr_array) -> list[Clique]:
    """For a symmetric graph with no loops. A parent comes after its children."""
    tree = ordered(graph, np.zeros(len(graph.indptr) - 1, int))
    forest = _Forest(graph, tree.order, tree.parents)
    forest.merge(lambda order: order)
    sizes = _best_sizes(forest.orders())

    def padded(order: int) -> int:
        return min((size for size in sizes if size >= order), default=order)

    forest.merge(padded, most=max(sizes))
    return forest.cliques(padded)


def least_cost(graph: csr_array) -> float:
    """A bound on that of the cliques, which is quick even if they are large."""
    tree = ordered(graph, np.zeros(len(graph.indptr) - 1, int))
    return clique_cost(int(tree.borders.max()) + 1)


class _Forest:
    """Each column of the Cholesky factor starts as a clique, whose own node is its first."""

    def __init__(self, graph: csr_array, order: Indices, parents: Indices):
        places = inverse(order)
        self._order = order
        self._parents: list[int] = parents.tolist()
        self._own = {column: [column] for column in range(order.size)}
        self._shared: list[set[int]] = [set() for _ in order]
        self._holder = list(range(order.size))
        """For each column, a later one of its clique, or itself."""
        for column, node in enumerate(order):
            neighbours = places[
                graph.indices[graph.indptr[node] : graph.indptr[node + 1]]
            ]
            self._shared[column].update(neighbours[neighbours > column].tolist())
            if (parent := self._parents[column]) >= 0:
                self._shared[parent] |= self._shared[column] - {parent}
        for column in range(order.size):
            parent = self._parent(column)
            if parent is not None and len(self._shared[column]) == self._size(parent):
                self._join(column, parent)

    def _size(self, clique: int) -> int:
        return len(self._own[clique]) + len(self._shared[clique])

    def _parent(self, clique: int) -> int | None:
        parent = self._parents[clique]
        while parent >= 0 and self._holder[parent] != parent:
            parent = self._holder[parent]
        return None if parent < 0 else parent

    def _join(self, child: int, parent: int) -> None:
        self._own[parent] += self._own.pop(child)
        self._holder[child] = parent

    def orders(self) -> list[int]:
        return list(map(self._size, self._own))

    def merge(self, padded: Callable[[int], int], most: float = math.inf) -> None:
        """A child joins its parent wherever one cone costs less than two (Sun, Andersen and
        Vandenberghe, 2014)."""
        for child in list(self._own):
            if (parent := self._parent(child)) is None:
                continue
            orders = self._size(child), self._size(parent)
            joined = self._size(parent) + len(self._own[child])
            apart = sum(clique_cost(padded(order)) for order in orders)
            if joined <= most and clique_cost(padded(joined)) < apart:
                self._join(child, parent)

    def cliques(self, padded: Callable[[int], int]) -> list[Clique]:
        numbers = {clique: k for k, clique in enumerate(self._own)}
        return [
            Clique(
                shared=self._order[sorted(self._shared[clique])].tolist(),
                own=self._order[own].tolist(),
                parent=numbers.get(self._parent(clique)),  # pyright: ignore
                size=padded(self._size(clique)),
            )
            for clique, own in self._own.items()
        ]


def _best_sizes(orders: list[int]) -> list[int]:
    """The few orders to which all are padded."""
    distinct, counts = np.unique(orders, return_counts=True)
    before = [0, *itertools.accumulate(counts.tolist())]
    # The least cost of the smallest so many orders, and the sizes that give it.
    best: list[tuple[float, list[int]]] = [(0, [])]
    for stop, size in enumerate(distinct.tolist(), start=1):
        each = clique_cost(size)
        best.append(
            min(
                (
                    cost + _SIZE_COST + each * (before[stop] - before[start]),
                    [*sizes, size],
                )
                for start, (cost, sizes) in enumerate(best)
            )
        )
    return best[-1][1]
