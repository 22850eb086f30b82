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
        return dataclasses.replace(self, E=self._padded(self.E, n, axes=1), first=0)

    def formed(self, n: int) -> Quadratic:
        """The cost in terms of all `n` variables. `c` is NaN if any datum is not finite."""
        squares, is_valid = self.cleaned()
        We = squares.weighted(squares.e[..., None])[..., 0]
        P = jnp.einsum("...ki,...kj->...ij", squares.E, squares.weighted(squares.E))
        c = jnp.einsum("...ki,...k->...i", squares.E, We + squares.q)
        c = jnp.where(is_valid[..., None], c, jnp.nan)
        return Quadratic(
            P=self._padded(P, n, axes=2),
            c=self._padded(c, n, axes=1),
            offset=jnp.sum((We / 2 + squares.q) * squares.e, axis=-1),
        )

    def _padded(
        self, array: Float[Array, "..."], n: int, axes: int
    ) -> Float[Array, "..."]:
        """With zeros for the other variables, along so many of its last axes."""
        around = (self.first, n - self.first - self.E.shape[-1])
        return jnp.pad(array, [(0, 0)] * (array.ndim - axes) + [around] * axes)
