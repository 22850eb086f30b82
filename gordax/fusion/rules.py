"""Which operations may be inside a kernel, and what stands in for library calls.

With jaxlib 0.10, a kernel that holds a library call fails to compile. XLA makes such
calls of large products and reductions by itself, so these rules admit only what it is
known to leave alone.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array

from . import algebra
from .switch import MULTIPLICATIONS

_ENTRIES = 2**16
"""Threads are worth more than a saved launch on a larger array."""
_REDUCED_ENTRIES = 2**11
_SHORT_ROW = 48
"""Padding longer rows takes more of the cache than it saves."""
_APART = range(2**9, 2**14)
"""XLA would share a larger call among threads, which a kernel cannot start."""
_SHARED_WORK = 200_000
"""From this many operations, jaxlib shares a stack of matrices among XLA's threads."""
_LAPACK = dict(cholesky=1, triangular_solve=1, lu=1, qr=2, eigh=16, svd=16)
"""At most this many operations for each entry of a matrix and each of its pivots."""

_PLAIN = frozenset(
    """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim cbrt ceil clamp
    complex concatenate conj convert_element_type copy copy_p cos cosh div eq exp exp2
    expm1 floor gather ge gt imag integer_pow iota is_finite le log log1p logistic lt
    max min mul name ne neg not optimization_barrier or pad platform_index pow real rem
    reshape rev round rsqrt select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub
    tanh tile transpose unstack xor
    """.split()
)
_REDUCTIONS = frozenset(
    """
    argmax argmin reduce reduce_and reduce_max reduce_min reduce_or reduce_prod
    reduce_sum unvmap_all unvmap_any unvmap_max
    """.split()
)
_SLICES = frozenset(["dynamic_slice", "dynamic_update_slice"])
_LIBRARY = frozenset(["dot_general", "cholesky", "triangular_solve"])
CONTROL = frozenset(["while", "cond", "scan"])
CALLS = frozenset(
    ["jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"]
)


def bodies(equation: JaxprEqn) -> Iterator[Any]:
    """The programs among an equation's parameters."""
    for value in equation.params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, ClosedJaxpr | Jaxpr):
                yield item


def callee(equation: JaxprEqn, operands: list) -> tuple[Any, list] | None:
    """The program that an equation amounts to on CPU, and the operands that it gets."""
    name, params = equation.primitive.name, equation.params
    if name == "custom_linear_solve":
        ends = list(itertools.accumulate(params["const_lengths"]))
        return params["jaxprs"].solve, operands[ends[1] : ends[2]] + operands[ends[3] :]
    if name == "custom_vmap_call":
        return params["call"], operands
    if name == "cond" and (platforms := params.get("branches_platforms")):
        suits = [own is None or "cpu" in own for own in platforms]
        return params["branches"][suits.index(True)], operands[1:]
    return (next(bodies(equation)), operands) if name in CALLS else None


def is_plain(equation: JaxprEqn) -> bool:
    """Whether the operation may be inside a kernel as it is."""
    name, shapes = equation.primitive.name, _shapes(equation)
    entries = largest(equation)
    if name in _LIBRARY and not all(map(math.prod, shapes)):
        return True  # Nothing is computed.
    if name in _REDUCTIONS:
        return entries <= _REDUCED_ENTRIES
    if name == "dot_general":
        _, (batch, _) = equation.params["dimension_numbers"]
        ranks = sorted(len(shape) for shape in shapes[:2])
        with_vector = ranks in ([1, 1], [1, 2]) and not batch and len(shapes[2]) < 2
        # XLA turns a product with one result into a reduction.
        most = _ENTRIES if math.prod(shapes[2]) > 1 else _REDUCED_ENTRIES
        return with_vector and _is_real(equation) and entries <= most
    if name in _SLICES:
        return min(map(math.prod, (shapes[1], shapes[-1]))) <= _ENTRIES
    return name in _PLAIN and entries <= _ENTRIES


def calls_library(equation: JaxprEqn) -> bool:
    """Whether it is linear algebra, and more than the product of two vectors."""
    return equation.primitive.name in _LIBRARY and _shapes(equation)[-1] != ()


def stand_in(equation: JaxprEqn) -> Callable[..., Array] | None:
    """Plain loops for a small operation that would call a library, or a quicker form."""
    name, shapes, params = equation.primitive.name, _shapes(equation), equation.params
    if name == "dot_general" and is_plain(equation) and _is_ragged(shapes):
        return lambda left, right: algebra.tiled(
            left, right, params["dimension_numbers"]
        )
    if name not in _LIBRARY or is_plain(equation) or not _is_real(equation):
        return None
    if name == "dot_general":
        (summed, _), _ = numbers = params["dimension_numbers"]
        terms = math.prod(shapes[0][k] for k in summed)
        if len(shapes[2]) < 2 and terms > _REDUCED_ENTRIES:
            return None
        if terms * math.prod(shapes[2]) > MULTIPLICATIONS:
            return None
        return lambda left, right: algebra.product(left, right, numbers)
    work = shapes[0][-1] * math.prod(shapes[-1])
    if not 0 < work <= MULTIPLICATIONS / 2:
        return None
    if name == "cholesky":
        return lambda matrix: algebra.each(algebra.cholesky, matrix)

    def solve(matrix: Array, rhs: Array) -> Array:
        left, lower, unit = (params[k] for k in ("left_side", "lower", "unit_diagonal"))
        transposed = params["transpose_a"] == left
        x = algebra.substitute(matrix, rhs if left else rhs.T, lower, transposed, unit)
        return x if left else x.T

    return lambda matrix, rhs: algebra.each(solve, matrix, rhs)


def _is_ragged(shapes: list[tuple[int, ...]]) -> bool:
    """Whether a product is of a vector and a matrix whose short rows end inside a tile."""
    matrix = max(shapes[:2], key=len)
    is_pair = sorted(map(len, shapes)) == [1, 1, 2]
    is_short = is_pair and min(matrix) > 1 and matrix[1] < _SHORT_ROW
    return is_short and matrix[1] % algebra.TILE > 0


def safe_stack(equation: JaxprEqn) -> int | None:
    """How many matrices LAPACK may take at once, if that is fewer than it is given.

    A thread that shares out a stack waits for the others. Once every thread does so, as
    two calls can on two cores, the program hangs.
    """
    name, shapes = equation.primitive.name, _shapes(equation)
    if name not in _LAPACK:
        return None
    *stack, rows, columns = shapes[len(equation.invars) - 1]
    work = _LAPACK[name] * rows * columns * min(shapes[0][-2:])
    work *= 3 if jnp.iscomplexobj(_avals(equation)[0]) else 1
    most = max((_SHARED_WORK - 1) // max(work, 1), 1)
    return most if work and math.prod(stack) > most else None


def stands_apart(equation: JaxprEqn) -> bool:
    """Whether nothing should be fused with it.

    A gather would compute its operand anew for each read, and a join would put a branch
    in its reader's loop.
    """
    name = equation.primitive.name
    return name in ("gather", "concatenate") and largest(equation) in _APART


def largest(equation: JaxprEqn) -> int:
    """The most entries in any operand or result."""
    return max(map(math.prod, _shapes(equation)), default=0)


def _avals(equation: JaxprEqn) -> list[Any]:
    return [variable.aval for variable in (*equation.invars, *equation.outvars)]


def _shapes(equation: JaxprEqn) -> list[tuple[int, ...]]:
    return [getattr(aval, "shape", ()) for aval in _avals(equation)]


def _is_real(equation: JaxprEqn) -> bool:
    types = {aval.dtype for aval in _avals(equation)}
    return types in ({jnp.dtype("float32")}, {jnp.dtype("float64")})
