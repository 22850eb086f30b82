"""`GᵀHG` for semidefinite blocks, from the entries of sparse constraint matrices.

As in Fujisawa, Kojima and Nakata (1997), a column of `G` with few entries is paired
with the others entry by entry, and one with many goes through two dense products. The
pattern may be traced, so the split is made at run time, by loops of varying length.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..cones.psd import CongruenceMetric
from ..linalg.definite import Square
from ..linalg.matrices import Triplets
from ..trees import Count

_TILE = 256
_PAIR_FLOPS = 300
"""A pair of entries takes about as long as this many operations of a dense product."""


class Schur(eqx.Module):
    """The rows of `G` that belong to one stack of semidefinite cones."""

    G: Triplets
    order: int = eqx.field(static=True)
    light: tuple[Array, ...]
    """The value, column, cone, and place in its matrix of each entry of a light column."""
    tiles: Count
    by_weight: Int[Array, " n"]
    heavy: Count
    """How many of the columns `by_weight` are heavy."""

    def __init__(self, G: Triplets, order: int):
        self.G = G = G.without_pattern()
        self.order = order
        (rows, n) = G.shape
        stored = G.values != 0
        dim = order * (order + 1) // 2
        counts = jnp.zeros(n, G.values.dtype).at[G.columns].add(stored)
        self.by_weight = jnp.argsort(-counts)
        left = jnp.sum(counts) - jnp.pad(jnp.cumsum(counts[self.by_weight]), (1, 0))
        column_flops = 8.0 * order**3 * (rows // dim) + 100.0 * (G.values.size + rows)
        heavy = jnp.arange(n + 1, dtype=left.dtype)
        self.heavy = jnp.argmin(_PAIR_FLOPS * left**2 + column_flops * heavy)
        light = stored & (jnp.argsort(self.by_weight) >= self.heavy)[G.columns]
        self.tiles = (jnp.sum(light) + _TILE - 1) // _TILE

        padded = -(-light.size // _TILE) * _TILE
        (chosen,) = jnp.nonzero(light, size=padded)
        cone, row = jnp.divmod(G.rows[chosen], dim)
        starts = np.cumsum(np.arange(order))
        j = jnp.searchsorted(starts, row, side="right") - 1
        i = row - j * (j + 1) // 2
        values = jnp.where(jnp.arange(padded) < jnp.sum(light), G.values[chosen], 0)
        values = jnp.where(i == j, values / math.sqrt(2), values)
        fields = (values, G.columns[chosen], cone, i, j)
        self.light = tuple(field.reshape(-1, _TILE) for field in fields)

    def add_to(
        self, matrix: Square, metric: CongruenceMetric, weight: Float[Array, " count"]
    ) -> Square:
        """`matrix + GᵀHG`, for `H` the stacked `metric` times `weight`."""
        W = jnp.swapaxes(metric.factor, 1, 2) @ metric.factor
        W *= jnp.sqrt(weight)[:, None, None]

        def add_tile(k: Array, matrix: Array) -> Array:
            u, top, cone, a, b = (field[k // self.tiles] for field in self.light)
            v, side, other, c, d = (field[k % self.tiles] for field in self.light)
            first = W[cone, a].T
            second = W[cone, b].T
            pairs = first[c] * second[d] + first[d] * second[c]
            pairs *= jnp.outer(v, u) * (other[:, None] == cone[None, :])
            return matrix.at[side[:, None], top[None, :]].add(pairs)

        is_light = jnp.argsort(self.by_weight) >= self.heavy

        def add_column(k: Array, matrix: Array) -> Array:
            j = self.by_weight[k]
            column = self.G @ (jnp.arange(is_light.size) == j).astype(W.dtype)
            blocks = column.reshape(weight.size, -1)
            blocks = jax.vmap(CongruenceMetric.mv)(metric, blocks)
            image = self.G.T @ jnp.ravel(weight[:, None] * blocks)
            return matrix.at[j].add(image).at[:, j].add(jnp.where(is_light, image, 0))

        matrix = jax.lax.fori_loop(0, self.tiles**2, add_tile, matrix)
        return jax.lax.fori_loop(0, self.heavy, add_column, matrix)
