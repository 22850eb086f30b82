"""Pad a level's fronts to a few shapes, so that each shape is one batched operation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from ...shapes import Indices
from .levels import Level

ABSENT = -1
BATCH_COST = 200_000
"""What one more batch costs to launch and to compile, in multiplications."""
_MOVE = 6
"""An entry of an update, or of a factor in its solves, costs this many."""


class Fronts(NamedTuple):
    """The nodes of fronts of one shape, padded with `ABSENT`."""

    pivots: Int[np.ndarray, "count size"]
    borders: Int[np.ndarray, "count reach"]
    is_diagonal: bool
    """Whether the pivots of a front do not touch each other."""

    @property
    def cost(self) -> float:
        count, size = self.pivots.shape
        reach = self.borders.shape[1]
        return BATCH_COST + count * float(_cost(size, reach, self.is_diagonal))


def _cost(
    size: Indices | int, reach: Indices | int, is_diagonal: bool
) -> Float[np.ndarray, "*fronts"]:
    """That of a front with `size` pivots and a border of `reach` nodes."""
    size = np.asarray(size, float)
    reach = np.asarray(reach, float)
    block = size if is_diagonal else size**2
    factoring = 0 if is_diagonal else size**3
    work = size * reach**2 + block * reach + factoring
    return work + _MOVE * (reach**2 + 2 * size * reach + 2 * block)


def batches(level: Level, ranks: Indices) -> list[Fronts]:
    """The level's fronts, with its lone pivots in diagonal blocks if that costs less."""
    sizes = np.bincount(level.front)
    marks = (np.ones(level.nodes.size, bool), (level.front, level.nodes))
    pivots = csr_array(marks, level.borders.shape)
    borders = level.borders
    lone = np.flatnonzero(sizes == 1)
    dense = np.flatnonzero(sizes > 1)
    merged = _merged(pivots[lone], borders[lone], ranks)
    apart = [*_shapes(*merged, True), *_shapes(pivots[dense], borders[dense], False)]
    if dense.size == 0:
        return apart
    together = list(_shapes(pivots, borders, False))
    return min(apart, together, key=lambda batches: sum(f.cost for f in batches))


def _merged(
    pivots: csr_array, borders: csr_array, ranks: Indices
) -> tuple[csr_array, csr_array]:
    """Join lone pivots whose borders end at one node, where their product costs less."""
    reach = np.diff(borders.indptr)
    count = reach.size
    last = np.full(count, -1)
    np.maximum.at(last, np.repeat(np.arange(count), reach), borders.indices)
    keys = last * (ranks.max(initial=0) + 1) + ranks[pivots.indices]

    def joined(group: Indices) -> csr_array:
        marks = (np.ones(count, bool), (group, np.arange(count)))
        return csr_array(marks, (group.max(initial=-1) + 1, count))

    group = np.unique(keys, return_inverse=True)[1]
    union = np.diff((joined(group) @ borders).indptr)  # pyright: ignore
    alone = np.bincount(group, _cost(1, reach, True))
    gains = _cost(np.bincount(group), union, True) < alone
    group = np.where(gains[group], group, count + np.arange(count))
    join = joined(np.unique(group, return_inverse=True)[1])
    return join @ pivots, join @ borders


def _shapes(
    pivots: csr_array, borders: csr_array, is_diagonal: bool
) -> Iterator[Fronts]:
    """Split the fronts in two for as long as the padding costs more than a batch."""
    size = np.diff(pivots.indptr)
    if size.size == 0:
        return
    parts = _best_split(size, np.diff(borders.indptr), is_diagonal)
    if not parts:
        yield Fronts(_padded(pivots), _padded(borders), is_diagonal)
    for part in map(np.sort, parts):
        yield from _shapes(pivots[part], borders[part], is_diagonal)


def _best_split(size: Indices, reach: Indices, is_diagonal: bool) -> list[Indices]:
    """The two parts that cost least, in any of three orders, or none if no split pays."""
    if size.size == 1:
        return []

    def prefix_costs(order: Indices) -> Float[np.ndarray, " fronts"]:
        """Of the first fronts in this order, padded to one shape."""
        most_size = np.maximum.accumulate(size[order])
        most_reach = np.maximum.accumulate(reach[order])
        return np.arange(1, order.size + 1) * _cost(most_size, most_reach, is_diagonal)

    to_beat = prefix_costs(np.arange(size.size))[-1] - BATCH_COST
    parts = []
    for key in (_cost(size, reach, is_diagonal), reach, size):
        order = np.argsort(key, kind="stable")
        totals = prefix_costs(order)[:-1] + prefix_costs(order[::-1])[-2::-1]
        if totals.min() < to_beat:
            to_beat = totals.min()
            parts = np.split(order, [totals.argmin() + 1])
    return parts


def _padded(sets: csr_array) -> Int[np.ndarray, "count most"]:
    sets.sort_indices()
    counts = np.diff(sets.indptr)
    table = np.full((counts.size, counts.max()), ABSENT)
    table[np.arange(counts.max()) < counts[:, None]] = sets.indices
    return table
