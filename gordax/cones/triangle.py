"""Symmetric and Hermitian matrices as vectors, with the inner product kept."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from ..shapes import Indices, Scalar

Block = Inexact[Array, "order order"]
Blocks = Inexact[Array, "*batch order order"]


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
    shape = vector.shape
    order = math.isqrt(2 * shape[-1] if shape else 0)
    if shape[-1:] != (order * (order + 1) // 2,):
        raise ValueError(
            f"smat needs vectors of length k(k+1)/2, but got shape {shape}."
        )
    rows, columns = np.indices((order, order))
    high = np.maximum(rows, columns)
    low = np.minimum(rows, columns)
    matrix = vector[..., high * (high + 1) // 2 + low]
    return jnp.where(jnp.eye(order, dtype=bool), matrix, matrix / math.sqrt(2))


def hvec(matrix: Inexact[ArrayLike, "*batch k k"]) -> Float[Array, "*batch rows"]:
    """`svec` for Hermitian matrices, with `k²` rows.

    An entry above the diagonal gives two rows: its real and its imaginary part, times
    √2. The order is 11, Re 12, Im 12, 22, Re 13, …. Only the Hermitian part counts.
    """
    matrix = jnp.asarray(matrix)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"hvec needs square matrices, but got shape {matrix.shape}.")
    order = matrix.shape[-1]
    high, low = entries(order, True)
    both = matrix + jnp.conj(jnp.swapaxes(matrix, -1, -2))
    picked = both.reshape(*matrix.shape[:-2], order * order)[..., low * order + high]
    imaginary = np.arange(order**2) != high**2 + 2 * low
    parts = jnp.where(imaginary, jnp.imag(picked), jnp.real(picked))
    return jnp.where(low == high, parts / 2, parts / math.sqrt(2))


def hmat(vector: Float[ArrayLike, "*batch rows"]) -> Complex[Array, "*batch k k"]:
    """The Hermitian matrix whose `hvec` is `vector`."""
    vector = jnp.asarray(vector)
    shape = vector.shape
    order = math.isqrt(shape[-1] if shape else 0)
    if shape[-1:] != (order**2,):
        raise ValueError(f"hmat needs vectors of length k², but got shape {shape}.")
    rows, columns = np.indices((order, order))
    places = np.maximum(rows, columns) ** 2 + 2 * np.minimum(rows, columns)
    real = vector[..., places]
    imaginary = vector[..., places + (rows != columns)]
    imaginary = jnp.where(rows > columns, -imaginary, imaginary) / math.sqrt(2)
    real = jnp.where(rows == columns, real, real / math.sqrt(2))
    return jax.lax.complex(real, jnp.where(rows == columns, 0, imaginary))


def pack(matrix: Blocks) -> Float[Array, "*batch rows"]:
    """`hvec` or `svec`, as suits the matrix."""
    return hvec(matrix) if jnp.iscomplexobj(matrix) else svec(matrix)


def unpack(vector: Float[Array, "*batch rows"], complex: bool) -> Blocks:
    return hmat(vector) if complex else smat(vector)


def entries(order: int, complex: bool) -> tuple[Indices, Indices]:
    """The matrix entry `(i, j)`, with `i ≥ j`, that each packed row stands for."""
    i, j = np.tril_indices(order)
    copies = np.where(i == j, 1, 2 if complex else 1)
    return np.repeat(i, copies), np.repeat(j, copies)


def packed_identity(order: int, complex: bool) -> Float[np.ndarray, " rows"]:
    return np.equal(*entries(order, complex)).astype(float)


def adjoint(matrix: Block) -> Block:
    return jnp.conj(matrix).T


def inner(left: Block, right: Block) -> Scalar:
    """`tr AB` for Hermitian matrices."""
    return jnp.sum(jnp.real(jnp.conj(left) * right))


def log_det(matrix: Block) -> Scalar:
    """The logarithm of the determinant; NaN unless the matrix is positive definite."""
    return 2 * jnp.sum(jnp.log(jnp.real(jnp.diagonal(jnp.linalg.cholesky(matrix)))))
