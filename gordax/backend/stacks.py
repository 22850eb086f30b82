"""Stacks of matrices in pieces, for XLA on a CPU.

A thread of jaxlib that shares out a stack waits for the others. Once every thread does so,
as two calls can on two cores, the program hangs.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..unstable import ClosedJaxpr, JaxprEqn
from .jaxprs import types_of
from .rewriting import Replacement, rewritten

_SHARED_WORK = 200_000
"""From this many operations, jaxlib shares a stack of matrices among XLA's threads."""
_WORK_PER_ENTRY_AND_PIVOT = {
    "cholesky": 1,
    "triangular_solve": 1,
    "lu": 1,
    "qr": 2,
    "eigh": 16,
    "svd": 16,
}
"""A bound on the operations of each primitive that calls LAPACK."""
_COMPLEX_WORK_FACTOR = 3


def with_safe_stacks(program: ClosedJaxpr) -> ClosedJaxpr:
    return rewritten(program, _rule)


def _rule(equation: JaxprEqn) -> Replacement | None:
    name = equation.primitive.name
    if name not in _WORK_PER_ENTRY_AND_PIVOT:
        return None
    types = types_of(equation.invars)
    *stack, rows, columns = types[-1].shape
    if not all(isinstance(length, int) for length in stack):
        return None  # The length of a batch is a symbol.
    pivots = min(types[0].shape[-2:])
    work = _WORK_PER_ENTRY_AND_PIVOT[name] * rows * columns * pivots
    if jnp.iscomplexobj(types[0]):
        work *= _COMPLEX_WORK_FACTOR
    if work == 0:
        return None
    piece_size = max((_SHARED_WORK - 1) // work, 1)
    if math.prod(stack) <= piece_size:
        return None
    return functools.partial(_in_pieces, equation, piece_size)


def _in_pieces(equation: JaxprEqn, piece_size: int, *operands: Array) -> list[Array]:
    stack = operands[0].shape[:-2]
    results = jax.lax.map(
        lambda matrices: equation.primitive.bind(*matrices, **equation.params),
        [operand.reshape(-1, *operand.shape[-2:]) for operand in operands],
        batch_size=piece_size,
    )
    return [v.reshape(*stack, *v.shape[1:]) for v in jax.tree.leaves(results)]
