"""A problem's data, with room for more variables after its own."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.matrices import Stored, Triplets, to_triplets


def wider(
    matrix: Stored | Triplets | None, columns: int, rows: int = 0
) -> Array | Triplets | None:
    """With so many more columns and rows of zeros."""
    if matrix is None:
        return None
    m, n = matrix.shape
    if isinstance(matrix, jax.Array) and columns <= n:
        return jnp.pad(matrix, ((0, rows), (0, columns)))
    sparse = to_triplets(matrix)
    return Triplets(sparse.values, sparse.rows, sparse.columns, (m + rows, n + columns))


def longer(
    vector: Float[Array, " n"] | None, count: int, fill: float
) -> Float[Array, " more"] | None:
    return None if vector is None else jnp.pad(vector, (0, count), constant_values=fill)
