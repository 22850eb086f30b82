"""The matrix logarithm, with derivatives that hold where eigenvalues repeat.

Derivatives of `eigh` divide by differences of eigenvalues. These come instead from
`d ln X = ∫₀^∞ R dX R dt`, with `R = (X + tI)⁻¹` and `dR = −R dX R`, which give every
order and divide by nothing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from ..backend.precision import full_products
from ..shapes import Scalar
from .triangle import Block, adjoint, inner

Spectrum = Float[Array, " order"]
Nodes = Float[Array, " nodes"]
Resolvents = Inexact[Array, "nodes k k"]

_NODES = {32: 48, 64: 128}
"""By the bits of the type. For a condition number of 1e12, the rule's error is then below
that type's rounding."""
_SPECTRUM_MARGIN = 2.5
"""In `ln t`, how far beyond the eigenvalues the rule's tails begin."""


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
    """`value`, with the derivative of `matrix` in this basis."""
    return value


@_rotated.defjvp
@full_products
def _rotated_jvp(
    primals: tuple[Block, Block, Block], tangents: tuple[Block, Block, Block]
) -> tuple[Block, Block]:
    _, basis, _ = primals
    _, _, change = tangents
    return _rotated(*primals), adjoint(basis) @ change @ basis


def _spectrum(diagonal: Block) -> Spectrum:
    return jnp.real(jnp.diagonal(diagonal))


@jax.custom_jvp
def log_diagonal(diagonal: Block) -> Block:
    """The logarithm of a matrix from `diagonalised`."""
    return jnp.diag(jnp.log(_spectrum(diagonal))).astype(diagonal.dtype)


@log_diagonal.defjvp
@full_products
def _log_diagonal_jvp(
    primals: tuple[Block], tangents: tuple[Block]
) -> tuple[Block, Block]:
    (diagonal,) = primals
    (change,) = tangents
    nodes, weights = _quadrature(jax.lax.stop_gradient(_spectrum(diagonal)))
    resolvents = _resolvents(diagonal, nodes)
    weighted = resolvents * weights[:, None, None]
    integral = jnp.einsum("tij,tjk->ik", weighted @ change, resolvents)
    return log_diagonal(diagonal), integral


@jax.custom_jvp
def _resolvents(diagonal: Block, nodes: Nodes) -> Resolvents:
    values = 1 / (_spectrum(diagonal)[None, :] + nodes[:, None])
    return values[:, :, None] * jnp.eye(len(diagonal), dtype=diagonal.dtype)[None]


@_resolvents.defjvp
@full_products
def _resolvents_jvp(
    primals: tuple[Block, Nodes], tangents: tuple[Block, Nodes]
) -> tuple[Resolvents, Resolvents]:
    change, _ = tangents
    resolvents = _resolvents(*primals)
    return resolvents, -resolvents @ change @ resolvents


@jax.custom_jvp
def trace_log(diagonal: Block) -> Scalar:
    """`tr ln X`, for a matrix from `diagonalised`."""
    return jnp.sum(jnp.log(_spectrum(diagonal)))


@trace_log.defjvp
def _trace_log_jvp(
    primals: tuple[Block], tangents: tuple[Block]
) -> tuple[Scalar, Scalar]:
    (diagonal,) = primals
    (change,) = tangents
    inverse = _resolvents(diagonal, jnp.zeros(1, jnp.real(diagonal).dtype))[0]
    return trace_log(diagonal), inner(inverse, change)


@jax.custom_jvp
def trace_entropy(diagonal: Block) -> Scalar:
    """`tr X ln X`, for a matrix from `diagonalised`."""
    return jnp.sum(_spectrum(diagonal) * jnp.log(_spectrum(diagonal)))


@trace_entropy.defjvp
def _trace_entropy_jvp(
    primals: tuple[Block], tangents: tuple[Block]
) -> tuple[Scalar, Scalar]:
    (diagonal,) = primals
    (change,) = tangents
    slope = log_diagonal(diagonal) + jnp.eye(len(diagonal), dtype=diagonal.dtype)
    return trace_entropy(diagonal), inner(slope, change)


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
    edge = (high - low) / 2 + _SPECTRUM_MARGIN
    x = (edge + tail) * jnp.linspace(-1, 1, count, dtype=spectrum.dtype)
    above = jnp.exp(x - edge)
    below = jnp.exp(-x - edge)
    nodes = jnp.exp((low + high) / 2 + x + above - below)
    return nodes, nodes * (1 + above + below) * (2 * (edge + tail) / (count - 1))
