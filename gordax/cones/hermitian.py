"""Factorisations of a real symmetric or complex Hermitian matrix, on every platform.

A TPU's compiler aborts on those of complex128. There each entry `a + bi` becomes the real
block `[[a, −b], [b, a]]`, which keeps sums, products and adjoints.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .triangle import Block, adjoint

Eigen = tuple[Float[Array, " order"], Block]


def cholesky(matrix: Block) -> Block:
    """The lower factor; NaN unless the matrix is positive definite."""
    return _either(jnp.linalg.cholesky, _in_blocks(jnp.linalg.cholesky), matrix)


def solve_lower(lower: Block, rhs: Block, trans: str = "N") -> Block:
    """Solve with a factor from `cholesky`, or with its adjoint if `trans` is "C"."""
    solve = functools.partial(solve_triangular, lower=True, trans=trans)
    return _either(solve, _in_blocks(solve), lower, rhs)


def eigh(matrix: Block) -> Eigen:
    """The eigenvalues in rising order, and their vectors, from the lower triangle."""
    return _either(_library_eigh, _eigh_in_blocks, matrix)


def log_det(matrix: Block) -> Float[Array, ""]:
    """The logarithm of the determinant; NaN unless the matrix is positive definite."""
    return 2 * jnp.sum(jnp.log(jnp.real(jnp.diagonal(cholesky(matrix)))))


def _either(usual: Callable[..., Any], real: Callable[..., Any], *given: Block) -> Any:
    if given[0].dtype != jnp.complex128:
        return usual(*given)
    return jax.lax.platform_dependent(*given, tpu=real, default=usual)


def _library_eigh(matrix: Block) -> Eigen:
    spectrum, basis = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return spectrum, basis


def _blocks(matrix: Block) -> Float[Array, "twice twice"]:
    a, b = jnp.real(matrix), jnp.imag(matrix)
    blocks = jnp.stack([jnp.stack([a, -b], 2), jnp.stack([b, a], 2)], 1)
    return blocks.reshape(2 * len(matrix), -1)


def _in_blocks(function: Callable[..., Array]) -> Callable[..., Block]:
    def real(*matrices: Block) -> Block:
        result = function(*map(_blocks, matrices))
        return jax.lax.complex(result[::2, ::2], result[1::2, ::2])

    return real


@jax.custom_jvp
def _eigh_in_blocks(matrix: Block) -> Eigen:
    """The real form has each vector twice, as `v` and `iv`. Gram and Schmidt's method
    keeps half of them, each time the one that is farthest from those kept."""
    values, vectors = _library_eigh(_blocks(matrix))

    def keep(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        squares = jnp.sum(jnp.real(left) ** 2 + jnp.imag(left) ** 2, axis=1)
        k = jnp.argmax(squares)
        vector = left[k] / jnp.sqrt(squares[k])
        return left - jnp.outer(left @ jnp.conj(vector), vector), (k, vector)

    candidates = jax.lax.complex(vectors[::2], vectors[1::2]).T
    _, (places, kept) = jax.lax.scan(keep, candidates, length=len(matrix))
    order = jnp.argsort(places)
    return values[places[order]], kept[order].T


@_eigh_in_blocks.defjvp
def _eigh_jvp(primals: Any, tangents: Any) -> tuple[Eigen, Eigen]:
    """That of the real form would divide by zero, since its eigenvalues come in pairs."""
    spectrum, basis = _eigh_in_blocks(*primals)
    change, same = adjoint(basis) @ tangents[0] @ basis, jnp.eye(len(basis), dtype=bool)
    gaps = jnp.where(same, 1, spectrum[None, :] - spectrum[:, None])
    turn = change * jnp.where(same, 0, 1 / gaps)
    return (spectrum, basis), (jnp.real(jnp.diagonal(change)), basis @ turn)
