"""A factor of `base + BᵀB` with twice the digits, by two Cholesky factorisations.

The first gives only a frame. In it the rows of `B` are nearly orthogonal, so the second
sees the weak directions that the sum rounded away. This is the shifted CholeskyQR of
Fukaya and others (2020). Unlike Householder's QR, it is batched on every device.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..shapes import Scalar
from .definite import Definite, HalvedCholesky, Square, Vector

_FIRST_SHIFT = 4
"""In units of the rounding times the root of the order. The first factor must not fail, and
the second undoes its shift."""
_SECOND_SHIFT = 2
"""In units of the rounding."""


class Gramian(eqx.Module):
    """The first factor `L`, the rows `B L⁻ᵀ`, and the factor of the matrix in that frame."""

    first: Definite
    rows: Float[Array, "m n"]
    second: Definite

    def __init__(self, base: Square, rows: Float[Array, "m n"], rounding: Scalar):
        """`rounding` is relative. `base` must hold any shift."""
        solver = HalvedCholesky()
        first_shift = _FIRST_SHIFT * len(base) ** 0.5 * rounding
        first = Definite(solver, base + rows.T @ rows, first_shift, rounding)
        rows = first.forward_each(rows)
        base = first.forward_each(first.forward_each(base).T)
        self.first = first
        self.rows = rows
        self.second = Definite(
            solver, base + rows.T @ rows, _SECOND_SHIFT * rounding, rounding
        )

    def enter(self, vector: Vector, weights: Float[Array, " m"]) -> Vector:
        """`L⁻¹(vector + Bᵀweights)`, without the rounding of that sum."""
        return self.first.forward(vector) + weights @ self.rows

    def leave(self, u: Vector) -> tuple[Vector, Float[Array, " m"]]:
        """`x = L⁻ᵀu`, and `Bx` with an error that does not grow with that of `x`."""
        return self.first.backward(u), jnp.matmul(self.rows, u)
