"""Convex and concave functions that JAX has no name for.

Each is an ordinary JAX function of arrays, and a model may apply it to its variables.
"""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, Inexact

from .backend.precision import full_products

__all__ = [
    "geo_mean",
    "log_det",
    "matrix_frac",
    "quad_over_lin",
    "sum_largest",
    "sum_smallest",
]


def geo_mean(x: Float[ArrayLike, "*batch n"]) -> Float[Array, "*batch"]:
    """`(Π xᵢ)^(1/n)` along the last axis. It is concave, for `x ≥ 0`."""
    return jnp.exp(jnp.mean(jnp.log(x), axis=-1))


def quad_over_lin(
    x: Inexact[ArrayLike, "*batch n"], y: Float[ArrayLike, "*batch"]
) -> Float[Array, "*batch"]:
    """`‖x‖² / y`, with the norm along the last axis. It is convex, for `y > 0`."""
    return jnp.sum(jnp.abs(jnp.atleast_1d(x)) ** 2, axis=-1) / y


def sum_largest(x: Float[ArrayLike, "*batch n"], k: int) -> Float[Array, "*batch"]:
    """The sum of the `k` largest entries along the last axis. It is convex."""
    largest, _ = jax.lax.top_k(x, k)
    return largest.sum(axis=-1)


def sum_smallest(x: Float[ArrayLike, "*batch n"], k: int) -> Float[Array, "*batch"]:
    """The sum of the `k` smallest entries along the last axis. It is concave."""
    return -sum_largest(-jnp.asarray(x), k)


@jax.jit
def log_det(matrix: Inexact[ArrayLike, "*batch k k"]) -> Float[Array, "*batch"]:
    """`ln det` of the symmetric part of a matrix. It is concave where that is positive
    definite, and NaN elsewhere."""
    factor = jnp.linalg.cholesky(matrix)
    return 2 * jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1).real).sum(axis=-1)


@jax.jit
@full_products
def matrix_frac(
    x: Inexact[ArrayLike, "*batch k"], matrix: Inexact[ArrayLike, "*batch k k"]
) -> Float[Array, "*batch"]:
    """`xᵀP⁻¹x`, for the symmetric part `P` of the matrix. It is convex in both together,
    where `P` is positive definite."""
    # Joined, they have the same batch axes under any `vmap`.
    x, matrix = jnp.broadcast_arrays(jnp.asarray(x)[..., None], jnp.asarray(matrix))
    both = jnp.concatenate([matrix, x[..., :1]], axis=-1)
    factor = jnp.linalg.cholesky(both[..., :-1])
    whitened = solve_triangular(factor, both[..., -1:], lower=True)
    return jnp.sum(jnp.abs(whitened) ** 2, axis=(-2, -1))
