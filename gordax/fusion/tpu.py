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
    """A jaxpr with such products, or a tuple of jaxprs. What has none stays as it is."""
    if not _has_float64_product(program):
        return program
    if isinstance(program, tuple):
        return getattr(program, "_make", tuple)(map(for_tpu, program))
    if (inner := getattr(program, "jaxpr", program)) is not program:
        return program.replace(jaxpr=for_tpu(inner))
    return program.replace(eqns=[_rewritten(equation) for equation in program.eqns])


def _has_float64_product(value: Any) -> bool:
    if isinstance(value, JaxprEqn):
        if value.primitive.name == "dot_general":
            return all(own.dtype == jnp.float64 for own in _types(value))
        value = tuple(value.params.values())
    elif isinstance(value, ClosedJaxpr | Jaxpr):
        value = tuple(value.eqns)
    return isinstance(value, tuple) and any(map(_has_float64_product, value))


def _types(equation: JaxprEqn) -> list[Any]:
    return [variable.aval for variable in equation.invars]


def _rewritten(equation: JaxprEqn) -> JaxprEqn:
    if not _has_float64_product(equation):
        return equation
    if equation.primitive.name != "dot_general":
        params = {name: for_tpu(value) for name, value in equation.params.items()}
        return equation.replace(params=params)
    product = _written_out(equation.params["dimension_numbers"], *_types(equation))
    if product is None:
        return equation
    (call,) = jax.make_jaxpr(jax.jit(product))(*_types(equation)).eqns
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
