"""Arithmetic on pytrees of arrays."""

import copy
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .shapes import Count

Tree = TypeVar("Tree")


def choose(condition: Bool[ArrayLike, ""], yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def first_of(
    *cases: tuple[Bool[ArrayLike, ""], Int[ArrayLike, ""]],
    otherwise: Int[ArrayLike, ""],
) -> Count:
    """The integer of the first `(condition, integer)` case that holds."""
    result = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        result = jnp.where(condition, jnp.asarray(value, jnp.int32), result)
    return result


def with_fields(module: Tree, **fields: PyTree) -> Tree:
    """A copy with other fields, static ones too, that skips the constructor's checks."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def advance(start: Tree, length: Float[ArrayLike, ""], direction: Tree) -> Tree:
    """`start + length * direction`."""
    return jax.tree.map(lambda a, b: a + length * b, start, direction)


def times(factor: Float[ArrayLike, ""], tree: Tree) -> Tree:
    return jax.tree.map(lambda a: factor * a, tree)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def flatten(tree: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """`ravel_pytree`, with care for two faults.

    XLA miscompiles an empty slice of a join, and JAX 0.7 cannot transpose `split` under
    `shard_map`.
    """
    leaves, structure = jax.tree.flatten(tree)
    ends = np.cumsum([leaf.size for leaf in leaves])
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]

    def unflatten(flat: Array) -> Tree:
        return structure.unflatten(
            flat[end - v.size : end].reshape(v.shape).astype(v.dtype)
            if v.size
            else jnp.zeros(v.shape, v.dtype)
            for v, end in zip(shapes, ends, strict=True)
        )

    return ravel_pytree([leaf for leaf in leaves if leaf.size])[0], unflatten
