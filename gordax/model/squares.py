"""A part of a cost that is kept as a sum of squares, since `EᵀE` has half the digits of
`E`."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..linalg import matrices
from ..linalg.matrices import Triplets

SQUARES_RANKS = dict(E=2, e=1, W=1, q=1)
"""The number of axes of each field that is not batched."""


class Quadratic(NamedTuple):
    """`½xᵀPx + cᵀx + offset`."""

    P: Float[Array, "*#batch n n"]
    c: Float[Array, "*#batch n"]
    offset: Float[Array, "*#batch"]


class Squares(eqx.Module):
    """The cost `½tᵀWt + qᵀt` of the residuals `t = Ex + e`.

    `E` has columns only for a range of the variables, which starts at `first`.
    """

    E: Float[Array, "*#batch count width"]
    e: Float[Array, "*#batch count"]
    W: Float[Array, "*#batch count"] | Triplets
    """A diagonal, or a symmetric matrix."""
    q: Float[Array, "*#batch count"]
    first: int = eqx.field(static=True, default=0)
    mixes: bool = eqx.field(static=True, default=True)
    """Whether a residual may depend on several variables. If not, `E` loses no digits."""

    def cleaned(self) -> tuple["Squares", Bool[Array, "*#batch"]]:
        """Zeros for NaNs, which would reach a shared gradient; and who had none."""
        weights = self.W.values if isinstance(self.W, Triplets) else self.W
        is_valid = jnp.isfinite(self.E).all((-2, -1))
        for vector in (self.e, weights, self.q):
            is_valid &= jnp.isfinite(vector).all(-1)
        return jax.tree.map(lambda v: jnp.where(jnp.isfinite(v), v, 0), self), is_valid

    def diagonal(self) -> Float[Array, "*#batch count"]:
        """That of `W`."""
        return matrices.diagonal(self.W) if isinstance(self.W, Triplets) else self.W

    def weighted(
        self, matrix: Float[Array, "*#batch count k"]
    ) -> Float[Array, "*#batch count k"]:
        """`W @ matrix`."""
        if not isinstance(self.W, Triplets):
            return self.W[..., None] * matrix
        return jax.vmap(matrices.packed(self.W).__matmul__, 1, 1)(matrix)

    def over(self, n: int) -> "Squares":
        """With a column for each of `n` variables."""
        padding = self._padding(n)
        E = jnp.pad(self.E, [(0, 0)] * (self.E.ndim - 1) + [padding])
        return dataclasses.replace(self, E=E, first=0)

    def formed(self, n: int) -> Quadratic:
        """The cost in terms of all `n` variables. `c` is NaN if any datum is not finite."""
        squares, is_valid = self.cleaned()
        E = squares.E
        e = squares.e
        q = squares.q
        pull = squares.weighted(e[..., None])[..., 0]
        P = jnp.einsum("...ki,...kj->...ij", E, squares.weighted(E))
        c = jnp.einsum("...ki,...k->...i", E, pull + q)
        c = jnp.where(is_valid[..., None], c, jnp.nan)
        padding = self._padding(n)
        return Quadratic(
            P=jnp.pad(P, [(0, 0)] * (P.ndim - 2) + [padding] * 2),
            c=jnp.pad(c, [(0, 0)] * (c.ndim - 1) + [padding]),
            offset=jnp.sum((pull / 2 + q) * e, axis=-1),
        )

    def _padding(self, n: int) -> tuple[int, int]:
        return self.first, n - self.first - self.E.shape[-1]
