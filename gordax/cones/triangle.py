"""Symmetric matrices as vectors, with the inner product kept."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float


def svec(matrix: Float[ArrayLike, "*batch k k"]) -> Float[Array, "*batch rows"]:
    """The upper triangle by columns (11, 12, 22, 13, …), off-diagonals times √2.

    Only the symmetric part of `matrix` counts.
    """
    matrix = jnp.asarray(matrix)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"svec needs square matrices, but got shape {matrix.shape}.")
    order = matrix.shape[-1]
    columns, rows = np.tril_indices(order)
    both = (matrix + jnp.swapaxes(matrix, -1, -2)) / 2
    scaled = jnp.where(jnp.eye(order, dtype=bool), both, both * math.sqrt(2))
    flat = scaled.reshape(*matrix.shape[:-2], order * order)
    return flat[..., columns * order + rows]


def smat(vector: Float[ArrayLike, "*batch rows"]) -> Float[Array, "*batch k k"]:
    """The symmetric matrix whose `svec` is `vector`."""
    vector = jnp.asarray(vector)
    size = vector.shape[-1] if vector.ndim else 2
    order = math.isqrt(2 * size)
    if order * (order + 1) != 2 * size:
        raise ValueError(
            f"smat needs vectors of length k(k+1)/2, but got shape {vector.shape}."
        )
    rows, columns = np.indices((order, order))
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    matrix = vector[..., high * (high + 1) // 2 + low]
    return jnp.where(jnp.eye(order, dtype=bool), matrix, matrix / math.sqrt(2))
