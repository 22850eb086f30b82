"""The least eigenvalue of a Hermitian matrix, without the others or their vectors."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..fusion import in_turn_or_together
from .triangle import Block, adjoint

_SMALL_ORDER = 16
"""Up to here, plain loops beat a call to LAPACK."""
_SECTIONS = 8


def least_eigenvalue(matrix: Block) -> Float[Array, ""]:
    """That of the Hermitian part. Its derivative is not the eigenvalue's."""
    return in_turn_or_together(
        lambda: _by_sections(matrix), lambda: jnp.linalg.eigvalsh(matrix)[0]
    )


def _by_sections(matrix: Block) -> Float[Array, ""]:
    """Narrow down the largest shift that leaves a tridiagonal form positive definite."""
    matrix = (matrix + adjoint(matrix)) / 2
    radius = len(matrix) * jnp.max(jnp.abs(matrix))
    diagonal, squares = _tridiagonal(matrix / jnp.where(radius > 0, radius, 1))
    places = jnp.arange(_SECTIONS, dtype=radius.dtype)

    def narrow(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = bracket[0], bracket[1] / _SECTIONS
        shifts = low + width * places

        def eliminate(
            pivots: Array, entries: tuple[Array, Array]
        ) -> tuple[Array, None]:
            following = entries[0] - shifts - entries[1] / pivots
            return jnp.where(pivots > 0, following, pivots), None

        pivots = lax.scan(eliminate, 1 + 0 * shifts, (diagonal, squares))[0]
        return jnp.max(jnp.where(pivots > 0, shifts, low)), width

    rounds = math.ceil((jnp.finfo(radius.dtype).nmant + 1) / math.log2(_SECTIONS))
    zero = 0 * radius
    return radius * lax.fori_loop(0, rounds, narrow, (zero - 1, zero + 2))[0]


def _tridiagonal(matrix: Block) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Householder's form: its diagonal, and the square of the entry left of each."""
    order = len(matrix)
    if order > _SMALL_ORDER or jnp.iscomplexobj(matrix):
        _, diagonal, beside, _ = lax.linalg.tridiagonal(matrix)
        return diagonal, jnp.pad(beside**2, (1, 0))
    place = jnp.arange(order)
    tiny = jnp.finfo(matrix.dtype).eps ** 4

    def reflect(matrix: Block, k: Array) -> tuple[Block, tuple[Array, Array]]:
        row = lax.dynamic_index_in_dim(matrix, k, keepdims=False)
        tail = jnp.where(place > k, row, 0)
        square, first = tail @ tail, lax.dynamic_index_in_dim(tail, k + 1, 0, False)
        length = jnp.where(first < 0, -1, 1) * jnp.sqrt(square)
        v = jnp.where(place == k + 1, tail + length, tail)
        # A negligible tail is left as it is.
        half = jnp.where(square > tiny, square + length * first, jnp.inf)
        w = v @ matrix
        w = (w - (w @ v / (2 * half)) * v) / half
        matrix -= v[:, None] * w[None, :] + w[:, None] * v[None, :]
        return matrix, (lax.dynamic_index_in_dim(row, k, keepdims=False), square)

    _, (diagonal, squares) = lax.scan(reflect, matrix, place)
    return diagonal, jnp.pad(squares[:-1], (1, 0))
