"""Arrays that stay in NumPy while they are constants, and are JAX's once they are traced."""

from collections.abc import Sequence
from types import ModuleType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from ...linalg import matrices
from ...shapes import Indices

Value: TypeAlias = Shaped[np.ndarray | Array, "..."]
Shape: TypeAlias = tuple[int, ...]

NUMERIC_KINDS = "biufc"
"""NumPy's kinds of type, without those of random keys and of integers' tangents."""


def is_constant(*values: object) -> bool:
    return all(
        isinstance(v, np.ndarray) and v.dtype.kind in NUMERIC_KINDS for v in values
    )


def module_of(*values: Value) -> ModuleType:
    return np if is_constant(*values) else jnp


def alike(*values: Value) -> list[Value]:
    """The values, in the precision of those that are traced."""
    traced = [v.dtype for v in values if not is_constant(v)]
    if not traced:
        return list(values)
    is_complex = any(v.dtype.kind == "c" for v in values)
    dtype = jnp.result_type(*traced, 1j if is_complex else 1.0)
    return [v.astype(dtype) for v in values]


def plus(a: Value, b: Value) -> Value:
    a, b = alike(a, b)
    return a + b


def minus(a: Value, b: Value) -> Value:
    a, b = alike(a, b)
    return a - b


def times(a: Value, b: Value) -> Value:
    a, b = alike(a, b)
    return a * b


def vanishing(weights: Value) -> Value:
    """Zeros, which have the derivative of each weight that is zero."""
    return jnp.where(weights == 0, weights, 0)


def joined(values: Sequence[Value]) -> Value:
    """The entries of all, end to end."""
    used = alike(*(v.ravel() for v in values if v.size or is_constant(v)))
    if len(used) <= 1:
        return used[0] if used else np.zeros(0)
    return module_of(*used).concatenate(used)


def taken(value: Value, places: Indices) -> Value:
    """The entries at these places of the flattened value."""
    if is_constant(value):
        return np.asarray(value.ravel()[places])
    return matrices.take(value.ravel(), places)  # pyright: ignore


def placed(values: Value, places: Indices, size: int, fill: float = 0) -> Value:
    """A vector with the values at these distinct places, and `fill` elsewhere."""
    source = np.full(size, values.size)
    source[places] = np.arange(values.size)
    if places.size == size:
        return taken(values, source)
    return taken(joined([values, np.full(1, fill, float)]), source)


def summed(values: Value, targets: Indices, size: int) -> Value:
    """For each of so many targets, the sum of the values that go to it."""
    if not is_constant(values):
        return matrices.Segments(targets, size).add(values)  # pyright: ignore
    totals = np.zeros(size, values.dtype)
    np.add.at(totals, targets, values)
    return totals


def matrix_product(left: Value, right: Value) -> Value:
    """In full precision."""
    left, right = alike(left, right)
    if is_constant(left, right):
        return (1.0 * left) @ right
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)
