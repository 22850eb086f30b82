"""Factors of tiny matrices, entry by entry, which XLA fuses across a stack of them."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]
Triangle = list[list[Scalar]]
"""The rows of a lower triangle, as scalars."""


def cholesky(matrix: Float[Array, "n n"]) -> Triangle:
    """The lower factor, from the upper triangle.

    Each entry is a quotient or a root, which XLA computes only once. Copies would round
    differently, and since the pivots cancel, the inverse would not be the factor's.
    """
    rows: Triangle = []
    for k in range(len(matrix)):
        row = solve(rows, [matrix[j, k] for j in range(k)])
        rows.append([*row, jnp.sqrt(matrix[k, k] - sum(v * v for v in row))])
    return rows


def solve(lower: Triangle, rhs: Sequence[Scalar | int]) -> list[Scalar]:
    x: list[Scalar] = []
    for (*row, pivot), entry in zip(lower, rhs, strict=True):
        x.append((entry - sum(a * b for a, b in zip(row, x, strict=True))) / pivot)
    return x


def inverse(lower: Triangle) -> Triangle:
    size = len(lower)
    columns = [
        solve([row[k:] for row in lower[k:]], [1] + [0] * (size - k - 1))
        for k in range(size)
    ]
    return [[columns[k][i - k] for k in range(i + 1)] for i in range(size)]


def square(lower: Triangle) -> Float[Array, "n n"]:
    size = len(lower)
    zero = jnp.zeros_like(lower[0][0])
    entries = [v for row in lower for v in row + [zero] * (size - len(row))]
    return jnp.stack(entries).reshape(size, size)
