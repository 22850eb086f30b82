"""The matrix logarithm, with derivatives that hold where eigenvalues repeat.

Derivatives of `eigh` divide by differences of eigenvalues. These come instead from
`d ln X = ∫₀^∞ R dX R dt`, with `R = (X + tI)⁻¹` and `dR = −R dX R`, which give every
order and divide by nothing.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..backend.precision import full_products
from ..trees import Scalar
from .triangle import Block, adjoint, inner

Spectrum = Float[Array, " order"]
Nodes = Float[Array, " nodes"]

# For a condition number of 1e12, the rule's error is below each type's rounding.
_NODES = {32: 48, 64: 128}


@full_products
def logm(matrix: Inexact[ArrayLike, "k k"]) -> Inexact[Array, "k k"]:
    """The logarithm of a positive definite matrix, real or complex, for barriers.

    Derivatives of every order hold at repeated eigenvalues, where those of
    `jax.numpy.linalg.eigh` are NaN. The result is NaN for any other Hermitian matrix.
    """
    matrix = jnp.asarray(matrix) * 1.0
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"logm needs a square matrix, but got shape {matrix.shape}.")
    diagonal, basis = diagonalised((matrix + adjoint(matrix)) / 2)
    return basis @ log_diagonal(diagonal) @ adjoint(basis)


def diagonalised(matrix: Block) -> tuple[Block, Block]:
    """A Hermitian matrix in its eigenbasis, and that basis, which is held constant.

    The first is diagonal, but its derivatives are not.
    """
    fixed = jax.lax.stop_gradient(matrix)
    spectrum, basis = jnp.linalg.eigh(fixed, symmetrize_input=False)
    return _rotated(jnp.diag(spectrum).astype(matrix.dtype), basis, matrix), basis


@jax.custom_jvp
def _rotated(value: Block, basis: Block, matrix: Block) -> Block:
    return value


@_rotated.defjvp
@full_products
def _rotated_jvp(primals: Any, tangents: Any) -> tuple[Block, Block]:
    return _rotated(*primals), adjoint(primals[1]) @ tangents[2] @ primals[1]


def _spectrum(diagonal: Block) -> Spectrum:
    return jnp.real(jnp.diagonal(diagonal))


@jax.custom_jvp
def log_diagonal(diagonal: Block) -> Block:
    """The logarithm of a matrix from `diagonalised`."""
    return jnp.diag(jnp.log(_spectrum(diagonal))).astype(diagonal.dtype)


@log_diagonal.defjvp
@full_products
def _log_diagonal_jvp(primals: Any, tangents: Any) -> tuple[Block, Block]:
    nodes, weights = _quadrature(jax.lax.stop_gradient(_spectrum(primals[0])))
    resolvents = _resolvents(primals[0], nodes)
    weighted = resolvents * weights[:, None, None]
    change = jnp.einsum("tij,tjk->ik", weighted @ tangents[0], resolvents)
    return log_diagonal(*primals), change


@jax.custom_jvp
def _resolvents(diagonal: Block, nodes: Nodes) -> Inexact[Array, "nodes k k"]:
    values = 1 / (_spectrum(diagonal)[None, :] + nodes[:, None])
    return values[:, :, None] * jnp.eye(len(diagonal), dtype=diagonal.dtype)[None]


@_resolvents.defjvp
@full_products
def _resolvents_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    resolvents = _resolvents(*primals)
    return resolvents, -resolvents @ tangents[0] @ resolvents


@jax.custom_jvp
def trace_log(diagonal: Block) -> Scalar:
    """`tr ln X`, for a matrix from `diagonalised`."""
    return jnp.sum(jnp.log(_spectrum(diagonal)))


@trace_log.defjvp
def _trace_log_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    inverse = _resolvents(primals[0], jnp.zeros(1, jnp.real(primals[0]).dtype))[0]
    return trace_log(*primals), inner(inverse, tangents[0])


@jax.custom_jvp
def trace_entropy(diagonal: Block) -> Scalar:
    """`tr X ln X`, for a matrix from `diagonalised`."""
    return jnp.sum(_spectrum(diagonal) * jnp.log(_spectrum(diagonal)))


@trace_entropy.defjvp
def _trace_entropy_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    slope = log_diagonal(*primals) + jnp.eye(len(primals[0]), dtype=primals[0].dtype)
    return trace_entropy(*primals), inner(slope, tangents[0])


def first_differences(spectrum: Spectrum) -> Float[Array, "order order"]:
    """`(ln a − ln b) / (a − b)` for each pair of eigenvalues."""
    low = jnp.minimum(spectrum[:, None], spectrum[None, :])
    excess = jnp.abs(spectrum[:, None] - spectrum[None, :]) / low
    return jnp.where(excess > 0, jnp.log1p(excess) / excess, 1) / low


def second_differences(spectrum: Spectrum) -> Float[Array, "order order order"]:
    """The next divided differences of `−ln`, which are positive."""
    nodes, weights = _quadrature(spectrum)
    r = 1 / (spectrum[:, None] + nodes[None, :])
    return ((r * weights[None, :])[:, None, :] * r[None, :, :]) @ r.T


def third_derivative(spectrum: Spectrum, A: Block, B: Block, C: Block) -> Block:
    """`D³ ln[A, B, C]` at a diagonal matrix, as the Hermitian part of the result."""
    nodes, weights = _quadrature(spectrum)
    r = 1 / (spectrum[None, :] + nodes[:, None])
    across = r[:, None, :]
    a = A[None] * across
    b = B[None] * across
    chains = ((a @ B + b @ A) * across) @ C + ((a @ C) * across) @ B
    return 2 * jnp.sum(chains * across * (weights[:, None] * r)[:, :, None], axis=0)


def _quadrature(spectrum: Spectrum) -> tuple[Nodes, Nodes]:
    """A rule for `∫₀^∞ dt`: trapezoids in `ln t`, with double-exponential tails."""
    low = jnp.log(jnp.min(spectrum))
    high = jnp.log(jnp.max(spectrum))
    info = jnp.finfo(spectrum.dtype)
    count = _NODES[info.bits]
    tail = float(np.log(-np.log(info.eps)))
    edge = (high - low) / 2 + 2.5
    x = (edge + tail) * jnp.linspace(-1, 1, count, dtype=spectrum.dtype)
    above = jnp.exp(x - edge)
    below = jnp.exp(-x - edge)
    nodes = jnp.exp((low + high) / 2 + x + above - below)
    return nodes, nodes * (1 + above + below) * (2 * (edge + tail) / (count - 1))
