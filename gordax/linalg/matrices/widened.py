"""A matrix after each two-sided row has been given variables of its own."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...trees import Rows
from .triplets import Triplets


class Widened(eqx.Module):
    """`core` at the top left, diagonal blocks side by side at the bottom right, and zeros."""

    core: Array | Triplets
    tail: Float[Array, "blocks ranges"] | None
    """The diagonal of each block."""
    shape: tuple[int, int] = eqx.field(static=True)

    def product(self, vector: Array, axis: int) -> Array:
        """`self @ vector` for axis 0, and `vector @ self` for axis 1."""
        core, size = self.core, self.shape[axis]
        own = vector[: core.shape[1 - axis]]
        if isinstance(core, Triplets):
            total = core.product(own, axis)
        else:
            total = own @ core if axis else core @ own
        total = jnp.pad(total, (0, size - total.size))
        if self.tail is None:
            return total
        if axis:
            more = (self.tail * vector[None, -self.tail.shape[1] :]).ravel()
        else:
            more = sum(self.tail * vector[-self.tail.size :].reshape(self.tail.shape))
        return total + jnp.pad(more, (size - jnp.size(more), 0))

    def __matmul__(self, vector: Float[Array, " columns"]) -> Rows:
        return self.product(vector, 0)
