"""The semidefinite completion of a matrix that is known only on its cliques.

That of the largest determinant is the covariance of a Gaussian vector in which each clique's
own nodes are a regression on its shared ones, plus noise: `x = Kx + Bε` (Dempster, 1972).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from ..cones import smat, svec
from ..linalg.matrices import take
from ..shapes import Indices, Scalar
from .cliques import Clique

_Blocks = Float[Array, "count size size"]

_ROUNDING_SHIFT = 8
"""The unit diagonal is raised by at least this multiple of `eps`."""


def rows_among(nodes: Indices) -> Indices:
    """The rows of a cone for the entries among these nodes."""
    i, j = np.tril_indices(nodes.size)
    high = np.maximum(nodes[i], nodes[j])
    return high * (high + 1) // 2 + np.minimum(nodes[i], nodes[j])


class _Stack(NamedTuple):
    """The cliques of one size. Their shared nodes come first, and their padding last."""

    nodes: Int[np.ndarray, "count size"]
    is_shared: Bool[np.ndarray, "count size"]
    is_own: Bool[np.ndarray, "count size"]

    @staticmethod
    def of(cliques: list[Clique], size: int) -> "_Stack":
        chosen = [clique for clique in cliques if clique.size == size]
        nodes = [v.shared + v.own for v in chosen]
        is_shared = np.arange(size) < np.array([[len(v.shared)] for v in chosen])
        is_real = np.arange(size) < np.array([[len(v)] for v in nodes])
        padded = np.array([v + [0] * (size - len(v)) for v in nodes])
        return _Stack(padded, is_shared, is_real & ~is_shared)

    def blocks(self, matrix: Float[Array, "order order"]) -> _Blocks:
        """With the identity as padding."""
        is_real = self.is_shared | self.is_own
        cells = self.nodes[:, :, None] * len(matrix) + self.nodes[:, None, :]
        return _masked(take(matrix.ravel(), cells), is_real)


def completed(
    cliques: list[Clique], eps: float, z: Float[Array, " dim"]
) -> Float[Array, " dim"]:
    """The blocks of `z` are semidefinite only up to the solver's residuals, and their
    rounding `eps`. So the result has the least larger diagonal that makes up for those."""
    matrix = smat(z)
    order = len(matrix)
    diagonal = jnp.abs(jax.lax.stop_gradient(jnp.diagonal(matrix)))
    # A problem that is unbounded or invalid has no dual at all.
    sizes = jnp.sqrt(diagonal + eps * diagonal.max())
    units = 1 / jnp.where(sizes > 0, sizes, 1)
    stacks = [_Stack.of(cliques, size) for size in sorted({v.size for v in cliques})]
    blocks = [stack.blocks(matrix * jnp.outer(units, units)) for stack in stacks]
    shift = _shift(blocks, eps)

    # In this order `K` is triangular. One more row and column take what belongs to no node.
    places = np.argsort([node for clique in reversed(cliques) for node in clique.own])
    K = jnp.zeros((order + 1, order + 1), z.dtype)
    B = jnp.zeros_like(K)
    for stack, block in zip(stacks, blocks, strict=True):
        lower = jnp.linalg.cholesky(
            block + shift * np.eye(block.shape[1], dtype=z.dtype)[None]
        )
        shared = np.where(stack.is_shared, places[stack.nodes], order)
        own = np.where(stack.is_own, places[stack.nodes], order)
        K = K.at[own[:, :, None], shared[:, None, :]].add(
            _weights(lower, stack.is_shared)
        )
        B = B.at[own[:, :, None], own[:, None, :]].add(lower)
    identity = jnp.eye(order, dtype=z.dtype)
    root = solve_triangular(identity - K[:-1, :-1], B[:-1, :-1], lower=True)
    root = sizes[:, None] * root[places]
    return svec(root @ root.T)


def _shift(blocks: list[_Blocks], eps: float) -> Scalar:
    least = jnp.stack(
        [jnp.linalg.eigvalsh(v).min() for v in jax.lax.stop_gradient(blocks)]
    )
    return 2 * jnp.maximum(-least.min(), 0) + _ROUNDING_SHIFT * eps


def _weights(lower: _Blocks, is_shared: Bool[np.ndarray, "count size"]) -> _Blocks:
    """Those of the shared nodes in each other, from the lower factor of their covariance."""
    mixed = jnp.where(is_shared[:, None, :], lower, 0)
    return solve_triangular(
        _masked(lower, is_shared), mixed.mT, lower=True, trans="T"
    ).mT


def _masked(blocks: _Blocks, is_kept: Bool[np.ndarray, "count size"]) -> _Blocks:
    """The identity in the other rows and columns."""
    identity = np.eye(blocks.shape[1], dtype=blocks.dtype)[None]
    return jnp.where(is_kept[:, :, None] & is_kept[:, None, :], blocks, identity)
