"""Small float64 products, written out for a TPU.

Its compiler emulates each product by about nine loops, which doubles the time to compile.
"""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..unstable import ClosedJaxpr, JaxprEqn
from .jaxprs import types_of
from .rewriting import Replacement, rewritten

_FEW_TERMS = 16


def for_tpu(program: ClosedJaxpr) -> ClosedJaxpr:
    return rewritten(program, _rule)


def _rule(equation: JaxprEqn) -> Replacement | None:
    """The product as a sum, if it is with a vector or has few terms."""
    if equation.primitive.name != "dot_general":
        return None
    types = types_of(equation.invars)
    if any(aval.dtype != jnp.float64 for aval in types):
        return None
    summed, batch = equation.params["dimension_numbers"]
    free = [
        [k for k in range(aval.ndim) if k not in (*summed[side], *batch[side])]
        for side, aval in enumerate(types)
    ]
    terms = math.prod(types[0].shape[k] for k in summed[0])
    # The length of a batch may be a symbol.
    has_few_terms = isinstance(terms, int) and terms <= _FEW_TERMS
    if all(free) and not has_few_terms:
        return None

    def product(left: Array, right: Array) -> Array:
        left = lax.transpose(left, (*summed[0], *batch[0], *free[0]))
        right = lax.transpose(right, (*summed[1], *batch[1], *free[1]))
        right = lax.expand_dims(right, range(right.ndim - len(free[1]), left.ndim))
        left = lax.expand_dims(left, range(left.ndim, right.ndim))
        return jnp.sum(left * right, range(len(summed[0])))

    return product
