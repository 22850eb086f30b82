"""Primitives that stand for several simpler ones, written out."""

import math
from collections.abc import Callable

import jax
from jaxtyping import Array

from ...backend.jaxprs import types_of
from ...unstable import ClosedJaxpr, JaxprEqn, source_of


def _multiply_add(x: Array, y: Array, z: Array) -> Array:
    return x * y + z


def _horner(x: Array, *coefficients: Array) -> Array:
    """The coefficients start with the constant term."""
    total = coefficients[-1] + jax.lax.full_like(x, 0)
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


DEFINITIONS: dict[str, Callable[..., Array]] = {
    "fma": _multiply_add,
    "fmuladd": _multiply_add,
    "one_minus_square": lambda x: 1 - x**2,
    "polynomial": _horner,
    "exp2": lambda x: jax.lax.exp(math.log(2) * x),
    "exp2m1": lambda x: jax.lax.exp(math.log(2) * x) - 1,
    "expm1": lambda x: jax.lax.exp(x) - 1,
    "log1p": lambda x: jax.lax.log(1 + x),
    "log2": lambda x: jax.lax.log(x) / math.log(2),
    "log2p1": lambda x: jax.lax.log(1 + x) / math.log(2),
}


def written_out(equation: JaxprEqn) -> ClosedJaxpr:
    definition = DEFINITIONS[equation.primitive.name]
    with source_of(equation):
        return jax.make_jaxpr(definition)(*types_of(equation.invars))
