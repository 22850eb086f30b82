"""`GᵀHG` for semidefinite blocks, from the entries of sparse constraint matrices.

As in Fujisawa, Kojima and Nakata (1997), a *light* column of `G`, with few entries, is
paired with the others entry by entry, and a *heavy* one is taken through the metric as a
whole. The pattern may be traced, so the split is made at run time, by loops of varying
length.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..cones.psd import CongruenceMetric
from ..cones.triangle import smat, svec
from ..linalg.definite import Square
from ..linalg.matrices import Triplets
from ..shapes import Count

_Blocks = Float[Array, "count order order"]

_TILE = 256
"""Entries are paired so many with so many at a time."""
_RUN = 8
"""The entries of a heavy column are taken through the metric so many at a time."""
_PRODUCTS = 4
"""A heavy column takes so many products of matrices in each cone."""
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
        is_real = jnp.arange(size) < jnp.sum(is_chosen)
        entries = _Entries.of(G, chosen, is_real, order)
        return jax.tree.map(lambda field: field.reshape(-1, _TILE), entries)

    @staticmethod
    def of(
        G: Triplets,
        chosen: Int[ArrayLike, "*shape"],
        is_real: Bool[ArrayLike, "*shape"],
        order: int,
    ) -> "_Entries":
        """These entries, with the value zero for any that is not real."""
        cone, row = jnp.divmod(jnp.asarray(G.rows)[chosen], order * (order + 1) // 2)
        starts = np.cumsum(np.arange(order))
        j = jnp.searchsorted(starts, row, side="right") - 1
        i = row - j * (j + 1) // 2
        value = jnp.where(is_real, G.values[chosen], 0)
        value = jnp.where(i == j, value / math.sqrt(2), value)
        return _Entries(value, jnp.asarray(G.columns)[chosen], cone, i, j)

    def tile(self, k: Count) -> "_Entries":
        return jax.tree.map(lambda field: field[k], self)


class _Runs(NamedTuple):
    """The entries of a known pattern, in runs that each belong to one column and one cone."""

    entries: _Entries
    starts: Int[Array, " n+1"]
    """The first run of each column."""

    @staticmethod
    def of(G: Triplets, order: int) -> "_Runs":
        dim = order * (order + 1) // 2
        keys = np.asarray(G.columns, int) * G.shape[0] + np.asarray(G.rows) // dim
        by_key = np.argsort(keys, kind="stable")
        slots = (
            np.arange(keys.size) - np.searchsorted(keys[by_key], keys[by_key])
        ) % _RUN
        runs = np.cumsum(slots == 0) - 1
        chosen = np.repeat(by_key[slots == 0, None], _RUN, axis=1)
        is_real = np.zeros(chosen.shape, bool)
        chosen[runs, slots] = by_key
        is_real[runs, slots] = True
        starts = np.searchsorted(G.columns[chosen[:, 0]], np.arange(G.shape[1] + 1))
        return _Runs(
            _Entries.of(G, chosen, is_real, order), jnp.asarray(starts, jnp.int32)
        )

    def flops(self, order: int) -> Float[Array, " n"]:
        return (
            2.0
            * _RUN
            * order**2
            * jnp.diff(self.starts).astype(self.entries.value.dtype)
        )

    def image(self, column: Count, W: _Blocks) -> Float[Array, "count dim"]:
        """`W M W` for the column's matrix `M` in each cone, as a sum of outer products."""

        def add_run(k: Count, total: Array) -> Array:
            run = self.entries.tile(k)
            left = W[run.cone, run.i] * run.value[:, None]
            return total.at[run.cone[0]].add(left.T @ W[run.cone, run.j])

        limits = self.starts[column], self.starts[column + 1]
        return math.sqrt(2) * svec(
            jax.lax.fori_loop(*limits, add_run, jnp.zeros_like(W))
        )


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
    runs: _Runs | None

    def __init__(self, G: Triplets, order: int):
        self.runs = None if G.pattern is None else _Runs.of(G, order)
        G = G.without_pattern()
        is_stored = G.values != 0
        counts = jnp.zeros(G.shape[1], G.values.dtype).at[G.columns].add(is_stored)
        self.G = G
        self.by_weight = jnp.argsort(-counts)
        self.heavy = _cheapest_split(G, order, counts, self.by_weight, self.runs)
        is_light = is_stored & self._is_light()[G.columns]
        self.tiles = (jnp.sum(is_light) + _TILE - 1) // _TILE
        self.light = _Entries.tiled(G, is_light, order)

    def add_to(
        self, matrix: Square, metric: CongruenceMetric, weight: Float[Array, " count"]
    ) -> Square:
        """`matrix + GᵀHG`, for `H` the stacked `metric` times `weight`."""
        root = metric.factor * jnp.sqrt(jnp.sqrt(weight))[:, None, None]
        W = root.mT @ root
        return self._add_heavy(self._add_light(matrix, W), root, W)

    def _is_light(self) -> Bool[Array, " n"]:
        return jnp.argsort(self.by_weight) >= self.heavy

    def _add_light(self, matrix: Square, W: _Blocks) -> Square:
        """Entries at `(i, j)` and `(k, l)` of one cone add `WᵢₖWⱼₗ + WᵢₗWⱼₖ` times both."""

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

    def _add_heavy(self, matrix: Square, root: _Blocks, W: _Blocks) -> Square:
        """Each heavy column gives a whole row, and by symmetry its column's light part."""
        is_light = self._is_light()
        cones, order, _ = W.shape

        def by_products(j: Count) -> Float[Array, "count dim"]:
            unit = (jnp.arange(is_light.size) == j).astype(matrix.dtype)
            # The sums of a full column may cancel, which in `W` would lose twice the digits.
            scaled = root @ smat((self.G @ unit).reshape(cones, -1)) @ root.mT
            return svec(root.mT @ scaled @ root)

        def in_metric(j: Count) -> Float[Array, "count dim"]:
            runs = self.runs
            if runs is None:
                return by_products(j)
            has_few = runs.flops(order)[j] < _product_flops(cones, order)
            return jax.lax.cond(has_few, lambda j: runs.image(j, W), by_products, j)

        def add_column(k: Count, matrix: Square) -> Square:
            j = self.by_weight[k]
            image = self.G.T @ in_metric(j).ravel()
            return matrix.at[j].add(image).at[:, j].add(jnp.where(is_light, image, 0))

        return jax.lax.fori_loop(0, self.heavy, add_column, matrix)


def _product_flops(cones: int, order: int) -> float:
    """Those of one heavy column."""
    return 2.0 * _PRODUCTS * cones * order**3


def _cheapest_split(
    G: Triplets,
    order: int,
    counts: Float[Array, " n"],
    by_weight: Int[Array, " n"],
    runs: _Runs | None,
) -> Count:
    """The number of heavy columns that needs the fewest operations."""
    rows = G.shape[0]
    flops = jnp.full_like(
        counts, _product_flops(rows // (order * (order + 1) // 2), order)
    )
    if runs is not None:
        flops = jnp.minimum(flops, runs.flops(order))
    flops += _ENTRY_FLOPS * (G.values.size + rows)
    heavy_flops = jnp.pad(jnp.cumsum(flops[by_weight]), (1, 0))
    light_entries = jnp.sum(counts) - jnp.pad(jnp.cumsum(counts[by_weight]), (1, 0))
    return jnp.argmin(_PAIR_FLOPS * light_entries**2 + heavy_flops)
