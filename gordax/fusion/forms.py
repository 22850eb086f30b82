"""Operations with two forms: for members that run in turn, and for those in lock-step."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.lax.linalg import triangular_solve
from jaxtyping import Array, Float

from . import algebra, tiny
from .switch import is_enabled

Tree = TypeVar("Tree")

_SMALL_MATRIX = 2**13
_TINY = 8
"""Up to this order a factor is written out, in place of a library's six launches."""
_FEW = 16
"""A product with so few rows would leave most of a library's tile empty."""


def in_turn_or_together(
    in_turn: Callable[[], Tree], together: Callable[[], Tree]
) -> Tree:
    """The result of whichever of two equivalent functions suits the platform."""
    if not is_enabled():
        return together()
    return jax.lax.platform_dependent(cpu=in_turn, default=together)


def repeat(count: int, body: Callable[[Any, Tree], Tree], start: Tree) -> Tree:
    """`lax.fori_loop`, unrolled in lock-step, where its carry would cost launches."""
    if count == 1:
        return body(0, start)
    loop = functools.partial(jax.lax.fori_loop, 0, count, jax.jit(body), start)
    return in_turn_or_together(loop, functools.partial(loop, unroll=True))


def inner_products(
    left: Float[Array, "m k"], right: Float[Array, "n k"]
) -> Float[Array, "m n"]:
    """`left @ right.T`. In lock-step a few are written out, and join their reader."""
    if not 0 < len(left) <= _FEW:
        return left @ right.T
    return in_turn_or_together(
        lambda: left @ right.T, lambda: jnp.sum(left[:, None] * right[None], axis=2)
    )


@jax.jit
def inverse_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of Cholesky's lower factor. Some of it is NaN if there is none."""

    def by_library() -> Array:
        lower = jnp.linalg.cholesky(matrix.T, symmetrize_input=False)
        # The solve overwrites this identity, which the factor's own kernel can then write.
        identity = jnp.where(jnp.eye(len(lower), dtype=bool), jnp.sign(lower), 0)
        # A GPU's library writes by columns, and so this leaves the inverse in rows.
        return triangular_solve(lower, identity, lower=True, transpose_a=True).T

    def by_entries() -> Array:
        return tiny.square(tiny.inverse(tiny.cholesky(matrix)))

    together = by_library if len(matrix) > _TINY else by_entries
    return in_turn_or_together(lambda: algebra.inverse_factor(matrix), together)


@functools.partial(jax.jit, static_argnums=2)
def contracted(matrix: Float[Array, "m n"], vector: Array, axis: int) -> Array:
    """The sum over this axis of the matrix, weighted by the vector.

    For a matrix that a batch shares, a GPU would call a library. A small product is written
    out instead, and joins its reader.
    """

    def by_library() -> Array:
        return matrix @ vector if axis else vector @ matrix

    def written_out() -> Array:
        return jnp.sum(matrix * jnp.expand_dims(vector, 1 - axis), axis)

    if not 0 < matrix.size <= _SMALL_MATRIX:
        return by_library()
    return jax.lax.platform_dependent(cuda=written_out, default=by_library)


@jax.jit
def concatenated(*parts: Float[Array, " _"]) -> Float[Array, " entries"]:
    """On a GPU a join is a kernel of its own, while a sum of paddings joins its reader."""

    def summed() -> Array:
        total, after = parts[0], parts[1:]
        for part in after:
            total = jnp.pad(total, (0, part.size)) + jnp.pad(part, (total.size, 0))
        return total

    return in_turn_or_together(lambda: jnp.concatenate(parts), summed)
