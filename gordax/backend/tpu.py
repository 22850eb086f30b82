"""Small float64 products, written out for a TPU.

Its compiler emulates each product by about nine loops, which doubles the time to compile.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .rewriting import rewritten, types_of

_FEW_TERMS = 16


def for_tpu(program: Any) -> Any:
    return rewritten(program, _rule)


def _rule(equation: JaxprEqn) -> Callable[..., Array] | None:
    if equation.primitive.name != "dot_general":
        return None
    if any(own.dtype != jnp.float64 for own in types_of(equation)):
        return None
    return _written_out(equation.params["dimension_numbers"], *types_of(equation))


def _written_out(numbers: Any, *types: Any) -> Callable[..., Array] | None:
    """The product as a sum, if it is with a vector or has few terms."""
    summed, batch = numbers
    free = [
        [k for k in range(own.ndim) if k not in (*summed[side], *batch[side])]
        for side, own in enumerate(types)
    ]
    terms = math.prod(types[0].shape[k] for k in summed[0])
    # The length of a batch may be a symbol.
    if all(free) and not (isinstance(terms, int) and terms <= _FEW_TERMS):
        return None

    def product(*pair: Array) -> Array:
        left, right = (
            lax.transpose(v, (*summed[side], *batch[side], *free[side]))
            for side, v in enumerate(pair)
        )
        right = lax.expand_dims(right, range(right.ndim - len(free[1]), left.ndim))
        left = lax.expand_dims(left, range(left.ndim, right.ndim))
        return jnp.sum(left * right, range(len(summed[0])))

    return product
