"""`GᵀHG` for semidefinite blocks, from the entries of sparse constraint matrices.

As in Fujisawa, Kojima and Nakata (1997), a *light* column of `G`, with few entries, is
paired with the others entry by entry, and a *heavy* one goes through two dense products.
The pattern may be traced, so the split is made at run time, by loops of varying length.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..cones.psd import CongruenceMetric
from ..linalg.definite import Square
from ..linalg.matrices import Triplets
from ..shapes import Count

_TILE = 256
"""Entries are paired so many with so many at a time."""
_PAIR_FLOPS = 300
"""A pair of entries takes about as long as this many operations of a dense product."""
_ENTRY_FLOPS = 100.0
"""And an entry or a row of a product with `G` as long as this many."""


class _Entries(NamedTuple):
    """Entries of `G`, each at the place `(i, j)` in the matrix of one cone."""

    value: Float[Array, "*tiles tile"]
    column: Int[Array, "*tiles tile"]
    cone: Int[Array, "*tiles tile"]
    i: Int[Array, "*tiles tile"]
    j: Int[Array, "*tiles tile"]

    @staticmethod
    def tiled(
        G: Triplets, is_chosen: Bool[Array, " entries"], order: int
    ) -> "_Entries":
        """The chosen entries first, and then zeros up to a whole number of tiles."""
        size = math.ceil(is_chosen.size / _TILE) * _TILE
        (chosen,) = jnp.nonzero(is_chosen, size=size)
        cone, row = jnp.divmod(G.rows[chosen], order * (order + 1) // 2)
        starts = np.cumsum(np.arange(order))
        j = jnp.searchsorted(starts, row, side="right") - 1
        i = row - j * (j + 1) // 2
        value = jnp.where(jnp.arange(size) < jnp.sum(is_chosen), G.values[chosen], 0)
        value = jnp.where(i == j, value / math.sqrt(2), value)
        entries = _Entries(value, jnp.asarray(G.columns[chosen]), cone, i, j)
        return jax.tree.map(lambda field: field.reshape(-1, _TILE), entries)

    def tile(self, k: Count) -> "_Entries":
        return jax.tree.map(lambda field: field[k], self)


class Schur(eqx.Module):
    """The rows of `G` that belong to one stack of semidefinite cones."""

    G: Triplets
    light: _Entries
    """Those of the light columns."""
    tiles: Count
    """How many tiles they fill."""
    by_weight: Int[Array, " n"]
    """The columns, from the most entries to the fewest."""
    heavy: Count
    """How many of those are heavy."""

    def __init__(self, G: Triplets, order: int):
        G = G.without_pattern()
        is_stored = G.values != 0
        counts = jnp.zeros(G.shape[1], G.values.dtype).at[G.columns].add(is_stored)
        self.G = G
        self.by_weight = jnp.argsort(-counts)
        self.heavy = _cheapest_split(G, order, counts, self.by_weight)
        is_light = is_stored & self._is_light()[G.columns]
        self.tiles = (jnp.sum(is_light) + _TILE - 1) // _TILE
        self.light = _Entries.tiled(G, is_light, order)

    def add_to(
        self, matrix: Square, metric: CongruenceMetric, weight: Float[Array, " count"]
    ) -> Square:
        """`matrix + GᵀHG`, for `H` the stacked `metric` times `weight`."""
        matrix = self._add_light(matrix, metric, weight)
        return self._add_heavy(matrix, metric, weight)

    def _is_light(self) -> Bool[Array, " n"]:
        return jnp.argsort(self.by_weight) >= self.heavy

    def _add_light(
        self, matrix: Square, metric: CongruenceMetric, weight: Float[Array, " count"]
    ) -> Square:
        """Entries at `(i, j)` and `(k, l)` of one cone add `WᵢₖWⱼₗ + WᵢₗWⱼₖ` times both."""
        W = jnp.swapaxes(metric.factor, 1, 2) @ metric.factor
        W *= jnp.sqrt(weight)[:, None, None]

        def add_tiles(pair: Count, matrix: Square) -> Square:
            right = self.light.tile(pair // self.tiles)
            left = self.light.tile(pair % self.tiles)
            W_i = W[right.cone, right.i].T
            W_j = W[right.cone, right.j].T
            terms = W_i[left.i] * W_j[left.j] + W_i[left.j] * W_j[left.i]
            shares_cone = left.cone[:, None] == right.cone[None, :]
            terms *= jnp.outer(left.value, right.value) * shares_cone
            return matrix.at[left.column[:, None], right.column[None, :]].add(terms)

        return jax.lax.fori_loop(0, self.tiles**2, add_tiles, matrix)

    def _add_heavy(
        self, matrix: Square, metric: CongruenceMetric, weight: Float[Array, " count"]
    ) -> Square:
        """Each heavy column gives a whole row, and by symmetry its column's light part."""
        is_light = self._is_light()

        def add_column(k: Count, matrix: Square) -> Square:
            j = self.by_weight[k]
            unit = (jnp.arange(is_light.size) == j).astype(matrix.dtype)
            blocks = (self.G @ unit).reshape(weight.size, -1)
            blocks = jax.vmap(CongruenceMetric.mv)(metric, blocks)
            image = self.G.T @ jnp.ravel(weight[:, None] * blocks)
            return matrix.at[j].add(image).at[:, j].add(jnp.where(is_light, image, 0))

        return jax.lax.fori_loop(0, self.heavy, add_column, matrix)


def _cheapest_split(
    G: Triplets, order: int, counts: Float[Array, " n"], by_weight: Int[Array, " n"]
) -> Count:
    """The number of heavy columns that needs the fewest operations."""
    rows, n = G.shape
    cones = rows // (order * (order + 1) // 2)
    light_entries = jnp.sum(counts) - jnp.pad(jnp.cumsum(counts[by_weight]), (1, 0))
    # The metric takes four products of matrices, each of `2·order³` operations.
    column_flops = 4 * (2.0 * order**3) * cones + _ENTRY_FLOPS * (G.values.size + rows)
    heavy = jnp.arange(n + 1, dtype=counts.dtype)
    return jnp.argmin(_PAIR_FLOPS * light_entries**2 + column_flops * heavy)
