"""Small float64 products, written out for a TPU.

Its compiler emulates each product by about nine loops, which doubles the time to compile.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn
from jaxtyping import Array

_FEW_TERMS = 16


def for_tpu(program: Any) -> Any:
    """A jaxpr with such products. Any other parameter of an equation stays as it is."""
    if isinstance(program, tuple):
        return getattr(program, "_make", tuple)(map(for_tpu, program))
    if not isinstance(program, ClosedJaxpr | Jaxpr):
        return program
    if (inner := getattr(program, "jaxpr", program)) is not program:
        return program.replace(jaxpr=for_tpu(inner))
    return program.replace(eqns=[_rewritten(equation) for equation in program.eqns])


def _rewritten(equation: JaxprEqn) -> JaxprEqn:
    types: list[Any] = [variable.aval for variable in equation.invars]
    if equation.primitive.name != "dot_general":
        params = {name: for_tpu(value) for name, value in equation.params.items()}
        return equation.replace(params=params)
    product = _written_out(equation.params["dimension_numbers"], *types)
    if product is None:
        return equation
    (call,) = jax.make_jaxpr(jax.jit(product))(*types).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _written_out(numbers: Any, *types: Any) -> Callable[..., Array] | None:
    """The product as a sum, if it is with a vector or has few terms."""
    summed, batch = numbers
    free = [
        [k for k in range(own.ndim) if k not in (*summed[side], *batch[side])]
        for side, own in enumerate(types)
    ]
    terms = math.prod(types[0].shape[k] for k in summed[0])
    # The length of a batch may be a symbol.
    is_large = all(free) and not (isinstance(terms, int) and terms <= _FEW_TERMS)
    if is_large or any(own.dtype != jnp.float64 for own in types):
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
