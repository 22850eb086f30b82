"""Stacks of matrices in pieces, for XLA on a CPU.

A thread of jaxlib that shares out a stack waits for the others. Once every thread does so,
as two calls can on two cores, the program hangs.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .rewriting import rewritten, types_of

_SHARED_WORK = 200_000
"""From this many operations, jaxlib shares a stack of matrices among XLA's threads."""
_LAPACK = dict(cholesky=1, triangular_solve=1, lu=1, qr=2, eigh=16, svd=16)
"""At most this many operations for each entry of a matrix and each of its pivots."""


def with_safe_stacks(program: Any) -> Any:
    return rewritten(program, _rule)


def _rule(equation: JaxprEqn) -> Callable[..., Any] | None:
    if (name := equation.primitive.name) not in _LAPACK:
        return None
    types = types_of(equation)
    *stack, rows, columns = types[-1].shape
    if not all(isinstance(length, int) for length in stack):
        return None  # The length of a batch is a symbol.
    work = _LAPACK[name] * rows * columns * min(types[0].shape[-2:])
    work *= 3 if jnp.iscomplexobj(types[0]) else 1
    most = max((_SHARED_WORK - 1) // max(work, 1), 1)
    if work and math.prod(stack) > most:
        return functools.partial(_in_pieces, equation, most)
    return None


def _in_pieces(equation: JaxprEqn, most: int, *operands: Array) -> list[Array]:
    stack = operands[0].shape[:-2]
    results = jax.lax.map(
        lambda own: equation.primitive.bind(*own, **equation.params),
        [operand.reshape(-1, *operand.shape[-2:]) for operand in operands],
        batch_size=most,
    )
    return [v.reshape(*stack, *v.shape[1:]) for v in jax.tree.leaves(results)]
