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

from ...trees import Indices
from ..matrices import Pattern, Segments
from .fronts import ABSENT, Fronts, batches
from .levels import levels_of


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
        self._signs = np.where(ranks == 1, 1, -1)
        levels = levels_of(pattern.places[0], pattern.places[1], ranks)
        self.fronts = [own for level in levels for own in batches(level, ranks)]
        self.cost = sum(fronts.cost for fronts in self.fronts)
        """In multiplications, of a factorisation and its solves."""
        self._starts = np.cumsum([0, *map(_entries, self.fronts)])
        squares = (own.borders.size * own.borders.shape[1] for own in self.fronts)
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
        found = []
        done = 0
        for fronts, start in zip(self.fronts, self._starts[1:], strict=True):
            done += fronts.pivots.size
            real = fronts.borders != ABSENT
            places = self.places[fronts.borders]
            upper = places[:, :, None] <= places[:, None]
            pairs = real[:, :, None] & real[:, None] & upper
            k, a, b = np.nonzero(pairs)
            targets = self._find(places[k, a], places[k, b])
            # Pivots that were joined may border nodes that never meet.
            met = targets != ABSENT
            rest = self._starts[-1] - start
            sources = np.flatnonzero(pairs)[met]
            later = self.nodes.size - done
            borders = np.where(real, places - done, 0)
            batch = Batch(
                block=_block(fronts),
                signs=self._signs[fronts.pivots[:, :1]],
                borders=borders,
                border_signs=self._signs[fronts.borders],
                updates=Segments(targets[met] - start, int(rest), sources, pairs.size),
                pushes=Segments(borders[real], later, np.flatnonzero(real), real.size),
            )
            found.append(batch)
        return found

    def _find(self, i: Indices, j: Indices) -> Indices:
        """Where the pool holds each entry of the upper triangle, or `ABSENT`."""
        keys, cells = self._index
        wanted = i.astype(np.int64) * self.nodes.size + j
        found = np.minimum(np.searchsorted(keys, wanted), keys.size - 1)
        return np.where(keys[found] == wanted, cells[found], ABSENT)

    @functools.cached_property
    def _index(self) -> tuple[Indices, Indices]:
        keys = []
        done = 0
        size = self.nodes.size
        for fronts in self.fronts:
            own = done + np.arange(fronts.pivots.size).reshape(fronts.pivots.shape)
            done = done + own.size
            rows = own[:, :, None] * size
            keys.append(own * (size + 1) if fronts.is_diagonal else rows + own[:, None])
            later = fronts.borders[:, None]
            keys.append(np.where(later == ABSENT, ABSENT, rows + self.places[later]))
        keys = np.concatenate([own.ravel() for own in keys])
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


@functools.lru_cache(16)
def _plan(pattern: Pattern, ranks: bytes) -> Plan:
    return Plan(pattern, np.frombuffer(ranks, np.int8).astype(int))
