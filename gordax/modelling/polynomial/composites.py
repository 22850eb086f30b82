"""Primitives that stand for several sums and products, written out."""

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
}


def written_out(equation: JaxprEqn) -> ClosedJaxpr:
    definition = DEFINITIONS[equation.primitive.name]
    with source_of(equation):
        return jax.make_jaxpr(definition)(*types_of(equation.invars))
