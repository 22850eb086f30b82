"""Plain operations, and how each is written out for XLA.

In lock-step a step costs its launches, so these spare a kernel or a call of a library. The
CPU's generator sees only the plain operation, by its name.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import triangular_solve
from jaxtyping import Array, Float, Inexact, Int

from ..unstable import Jaxpr, eval_jaxpr
from . import tiny
from .composites import Batching, Composite
from .flat import Flat

Tree = TypeVar("Tree")
Scalar = Float[Array, ""]

SMALL_TRIAL = 8
"""For cones up to this size, an accelerator has room for all of `first_success`'s trials."""
_SMALL_MATRIX_ENTRIES = 2**13
"""Up to this many entries, a product with a vector is written out."""
_TINY_FACTOR_ORDER = 8
"""Up to this order a factor is written out, in place of a library's six launches."""
_FEW_PRODUCT_ROWS = 16
"""A product with so few rows would leave most of a library's tile empty."""


def repeat(
    count: int, body: Callable[[Int[Array, ""] | int, Tree], Tree], start: Tree
) -> Tree:
    """`lax.fori_loop`, which XLA unrolls, since its carry would cost launches."""
    if count == 1:
        return body(0, start)
    return jax.lax.fori_loop(0, count, body, start, unroll=True)


def _product(
    decomposition: Flat, left: Array, right: Array, axes: tuple[int, int]
) -> Array:
    """The sum over one axis of each operand."""
    left_axis, right_axis = axes
    shape = [length for k, length in enumerate(left.shape) if k != left_axis]
    shape += [length for k, length in enumerate(right.shape) if k != right_axis]
    summed = ((left_axis,), (right_axis,))
    batch = ((), ())
    product = Composite(
        "dot_general",
        decomposition,
        (jax.ShapeDtypeStruct(shape, jnp.result_type(left, right)),),
        attributes=(("dimension_numbers", (summed, batch)),),
    )
    return product(left, right)[0]


def inner_products(
    left: Float[Array, "m k"], right: Float[Array, "n k"]
) -> Float[Array, "m n"]:
    """`left @ right.T`. A few are written out, and join their reader."""
    if not 0 < len(left) <= _FEW_PRODUCT_ROWS:
        return left @ right.T
    return _product(_inner_products, left, right, (1, 1))


def _inner_products(left: Array, right: Array) -> list[Array]:
    return [jnp.sum(left[:, None] * right[None], axis=2)]


def contracted(matrix: Float[Array, "m n"], vector: Array, axis: int) -> Array:
    """The sum over this axis of the matrix, weighted by the vector.

    For a matrix that a batch shares, a GPU would call a library. A small product is written
    out instead, and joins its reader.
    """
    if not 0 < matrix.size <= _SMALL_MATRIX_ENTRIES:
        return matrix @ vector if axis else vector @ matrix
    return _product(_CONTRACTIONS[axis], matrix, vector, (axis, 0))


def _contracted(axis: int, matrix: Array, vector: Array) -> list[Array]:
    def by_library() -> Array:
        return matrix @ vector if axis else vector @ matrix

    def written_out() -> Array:
        return jnp.sum(matrix * jnp.expand_dims(vector, 1 - axis), axis)

    return [jax.lax.platform_dependent(cuda=written_out, default=by_library)]


_CONTRACTIONS = [jax.jit(functools.partial(_contracted, axis)) for axis in (0, 1)]


def concatenated(*parts: Float[Array, " _"]) -> Float[Array, " entries"]:
    """On a GPU a join is a kernel of its own, while a sum of paddings joins its reader."""
    dtype = jnp.result_type(*parts)
    # XLA miscompiles the empty slices of a join, so no empty part enters one.
    parts = tuple(v if v.dtype == dtype else v.astype(dtype) for v in parts if v.size)
    if len(parts) <= 1:
        return parts[0] if parts else jnp.zeros(0, dtype)
    result = jax.ShapeDtypeStruct((sum(part.size for part in parts),), dtype)
    join = Composite(
        "concatenate", _concatenated, (result,), attributes=(("dimension", 0),)
    )
    return join(*parts)[0]


@jax.jit
def _concatenated(total: Array, *after: Array) -> list[Array]:
    for part in after:
        total = jnp.pad(total, (0, part.size)) + jnp.pad(part, (total.size, 0))
    return [total]


def inverse_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of Cholesky's lower factor, from the upper triangle.

    Some of it is NaN if there is no factor.
    """
    result = jax.ShapeDtypeStruct(matrix.shape, matrix.dtype)
    invert = Composite("inverse_cholesky", _inverse_factor, (result,), Batching.STACKED)
    return invert(matrix)[0]


@jax.jit
def _inverse_factor(matrix: Array) -> list[Array]:
    if len(matrix) <= _TINY_FACTOR_ORDER:
        return [tiny.square(tiny.inverse(tiny.cholesky(matrix)))]
    lower = jnp.linalg.cholesky(matrix.T, symmetrize_input=False)
    # The solve overwrites this identity, which the factor's own kernel can then write.
    identity = jnp.where(jnp.eye(len(lower), dtype=bool), jnp.sign(lower), 0)
    # A GPU's library writes by columns, and so this leaves the inverse in rows.
    return [triangular_solve(lower, identity, lower=True, transpose_a=True).T]


def least_eigenvalue(matrix: Inexact[Array, "n n"]) -> Scalar:
    """That of the Hermitian part."""
    result = jax.ShapeDtypeStruct((), jnp.finfo(matrix.dtype).dtype)
    least = Composite(
        "least_eigenvalue", _least_eigenvalue, (result,), Batching.STACKED
    )
    return least(matrix)[0]


def _least_eigenvalue(matrix: Array) -> list[Array]:
    return [jnp.linalg.eigvalsh(matrix)[0]]


def first_success(
    trial: Callable[[Scalar], tuple[Scalar, Scalar]], candidates: Float[Array, " count"]
) -> tuple[Scalar, Scalar]:
    """The results of the first candidate that succeeds, or else of one that has failed.

    The candidates fall, and `trial` returns one that succeeds, or zero, and a measure of
    it. XLA tries all at once, since a loop would wait for the host and the slowest member.
    """
    scalar = jax.ShapeDtypeStruct((), candidates.dtype)
    program, closure = _with_closure_as_operands(trial, scalar)

    def larger(a: Sequence[Scalar], b: Sequence[Scalar]) -> list[Scalar]:
        return [jnp.where(a[0] >= b[0], *pair) for pair in zip(a, b, strict=True)]

    def all_at_once(*operands: Array) -> list[Array]:
        *closure, candidates = operands
        try_one = functools.partial(eval_jaxpr, program, [], *closure)
        start = [np.array(v, scalar.dtype) for v in (-1, 0)]
        return jax.lax.reduce(jax.vmap(try_one)(candidates), start, larger, (0,))

    search = Composite(
        "first_success", all_at_once, (scalar, scalar), attributes=(("trial", program),)
    )
    step, measure = search(*closure, candidates)
    return step, measure


def _with_closure_as_operands(
    function: Flat, *types: jax.ShapeDtypeStruct
) -> tuple[Jaxpr, list[Array]]:
    """A jaxpr that takes first what the function closes over; and those values."""
    closed = jax.make_jaxpr(function)(*types)
    opened = functools.partial(eval_jaxpr, closed.jaxpr)
    return jax.make_jaxpr(opened)(closed.consts, *types).jaxpr, list(closed.consts)
