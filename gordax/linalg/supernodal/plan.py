"""The index arrays of a factorisation, from its pattern alone.

The unknowns are laid out batch by batch, padding included. So are the factor's entries,
in one pool: for each batch its pivot blocks, and then their rows in the borders. A batch
takes its part from the head of the pool, and adds its updates to the rest.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...shapes import Indices
from ..matrices import Pattern, Segments
from ..quasidefinite import INEQUALITY, ROW, VARIABLE
from .fronts import ABSENT, Fronts, batches
from .levels import levels_of

_KEPT_PLANS = 16


class Batch(NamedTuple):
    block: tuple[int, ...]
    """The pivot blocks' shape: `(count, size, size)`, or `(count, size)` if diagonal."""
    signs: Float[np.ndarray, "count 1"]
    borders: Int[np.ndarray, "count reach"]
    """Places among the later unknowns. Any will do for the padding."""
    border_signs: Float[np.ndarray, "count reach"]
    updates: Segments
    """From the squares of the borders to the rest of the pool."""
    pushes: Segments
    """From the borders to the later unknowns."""


class Plan:
    """The batches of a pattern. Their index arrays are built when they are first read."""

    def __init__(self, pattern: Pattern, ranks: Indices):
        self._pattern = pattern
        self._signs = np.where(ranks == VARIABLE, 1, -1)
        ranks = np.where(ranks == INEQUALITY, ROW, ranks)
        levels = levels_of(pattern.places[0], pattern.places[1], ranks)
        self.fronts = [fronts for level in levels for fronts in batches(level, ranks)]
        self.cost = sum(fronts.cost for fronts in self.fronts)
        """In multiplications, of a factorisation and its solves."""
        self._starts = np.cumsum([0, *map(_entries, self.fronts)])
        squares = (
            fronts.borders.size * fronts.borders.shape[1] for fronts in self.fronts
        )
        self.entries = int(self._starts[-1]) + max(squares)
        """The factor's and the largest update's."""
        nodes = np.concatenate([fronts.pivots.ravel() for fronts in self.fronts])
        self.nodes = np.where(nodes == ABSENT, ranks.size, nodes)
        """The node at each place. Padding has the one after the last."""
        self.places = np.argsort(self.nodes)[: ranks.size]

    @functools.cached_property
    def assembly(self) -> Segments:
        """From the matrix's values, and then 1 and −1 for the padding, to the pool."""
        i, j = np.sort(self.places[self._pattern.places], axis=0)
        padding = np.flatnonzero(self.nodes == self.places.size)
        pivots = (fronts.pivots for fronts in self.fronts)
        firsts = np.concatenate([np.repeat(v[:, 0], v.shape[1]) for v in pivots])
        sources = np.r_[np.arange(i.size), i.size + (self._signs[firsts[padding]] < 0)]
        targets = self._find(np.r_[i, padding], np.r_[j, padding])
        return Segments(targets, int(self._starts[-1]), sources, i.size + 2)

    @functools.cached_property
    def batches(self) -> list[Batch]:
        done = np.cumsum([fronts.pivots.size for fronts in self.fronts]).tolist()
        return list(map(self._batch, self.fronts, done, self._starts[1:].tolist()))

    def _batch(self, fronts: Fronts, done: int, pool_start: int) -> Batch:
        """`done` unknowns and `pool_start` entries belong to this batch and those before."""
        is_real = fronts.borders != ABSENT
        borders = np.where(is_real, self.places[fronts.borders] - done, 0)
        later = self.nodes.size - done
        return Batch(
            block=_block(fronts),
            signs=self._signs[fronts.pivots[:, :1]],
            borders=borders,
            border_signs=self._signs[fronts.borders],
            updates=self._updates(fronts, pool_start),
            pushes=Segments(
                borders[is_real], later, np.flatnonzero(is_real), is_real.size
            ),
        )

    def _updates(self, fronts: Fronts, pool_start: int) -> Segments:
        is_real = fronts.borders != ABSENT
        places = self.places[fronts.borders]
        is_upper = places[:, :, None] <= places[:, None]
        pairs = is_real[:, :, None] & is_real[:, None] & is_upper
        front, i, j = np.nonzero(pairs)
        targets = self._find(places[front, i], places[front, j])
        # Pivots that were joined may border nodes that never meet.
        meet = targets != ABSENT
        sources = np.flatnonzero(pairs)[meet]
        pool_size = int(self._starts[-1]) - pool_start
        return Segments(targets[meet] - pool_start, pool_size, sources, pairs.size)

    def _find(self, i: Indices, j: Indices) -> Indices:
        """Where the pool holds each entry of the upper triangle, or `ABSENT`."""
        keys, cells = self._index
        wanted = i.astype(np.int64) * self.nodes.size + j
        nearest = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
        return np.where(keys[nearest] == wanted, cells[nearest], ABSENT)

    @functools.cached_property
    def _index(self) -> tuple[Indices, Indices]:
        """The sorted keys `i · size + j` of the pool's entries, and the place of each."""
        parts = []
        done = 0
        size = self.nodes.size
        for fronts in self.fronts:
            pivots = done + np.arange(fronts.pivots.size).reshape(fronts.pivots.shape)
            done += pivots.size
            rows = pivots[:, :, None] * size
            if fronts.is_diagonal:
                parts.append(pivots * size + pivots)
            else:
                parts.append(rows + pivots[:, None])
            later = fronts.borders[:, None]
            parts.append(np.where(later == ABSENT, ABSENT, rows + self.places[later]))
        keys = np.concatenate([part.ravel() for part in parts])
        cells = np.argsort(keys)
        return keys[cells], cells


def _block(fronts: Fronts) -> tuple[int, ...]:
    count, size = fronts.pivots.shape
    return (count, size) if fronts.is_diagonal else (count, size, size)


def _entries(fronts: Fronts) -> int:
    return math.prod(_block(fronts)) + fronts.pivots.size * fronts.borders.shape[1]


def plan_of(pattern: Pattern, ranks: Indices) -> Plan:
    """The plan for one triangle of a matrix. The last few are kept."""
    return _plan(pattern, ranks.astype(np.int8).tobytes())


@functools.lru_cache(_KEPT_PLANS)
def _plan(pattern: Pattern, ranks: bytes) -> Plan:
    return Plan(pattern, np.frombuffer(ranks, np.int8).astype(int))
