"""Arithmetic on pytrees of arrays."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

Tree = TypeVar("Tree")


def choose(condition: Bool[ArrayLike, ""], yes: Tree, no: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def advance(start: Tree, length: Float[ArrayLike, ""], direction: Tree) -> Tree:
    """`start + length * direction`."""
    return jax.tree.map(lambda a, b: a + length * b, start, direction)


def times(factor: Float[ArrayLike, ""], tree: Tree) -> Tree:
    return jax.tree.map(lambda a: factor * a, tree)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def largest(*trees: Any) -> Float[Array, ""]:
    """The largest magnitude of any entry; zero if there is none."""
    entries = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(trees)])
    return jnp.max(jnp.abs(entries), initial=0)


def all_finite(*trees: Any) -> Bool[Array, ""]:
    # A product with zero is NaN exactly where the entry is not finite.
    return sum(jnp.sum(leaf * 0) for leaf in jax.tree.leaves(trees)) == jnp.zeros(())


def is_traced(*trees: Any) -> bool:
    """Whether any leaf has no value yet, as under `jit`, `vmap` or `grad`."""
    leaves = jax.tree.leaves(trees)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)  # pyright: ignore
