"""What is traced, and what is known while a function is traced."""

import contextlib
from typing import TypeVar

import jax
from jaxtyping import PyTree

from .unstable import Tracer, eval_context

Tree = TypeVar("Tree")


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf has no value yet, as under `jit`, `vmap` or `grad`."""
    leaves = jax.tree.leaves(trees)
    return any(isinstance(leaf, Tracer) for leaf in leaves)


def frozen(tree: Tree) -> Tree:
    """`stop_gradient` of the leaves that are traced. Others need not be arrays."""
    return jax.tree.map(lambda v: jax.lax.stop_gradient(v) if is_traced(v) else v, tree)


def at_once_if(is_constant: bool) -> contextlib.AbstractContextManager[None]:
    """A context in which constants stay constants under `jit`. Traced operands must keep
    out of it, since `shard_map` cannot mix them with what it computes."""
    return (eval_context if is_constant else contextlib.nullcontext)()
