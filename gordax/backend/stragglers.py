"""A loop whose batch, in lock-step, does not wait for its few slowest members."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

Tree = TypeVar("Tree")

SHARE = 8
"""Once at most one member in this many is still running, those go on by themselves."""
_LEAST_BATCH = 256
"""A smaller batch costs its launches whatever its width, so a second loop gains nothing."""


def sparing_loop(
    going: Callable[[Tree], Any], body: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """`lax.while_loop`. `going` may read only the carry, and `body` must have no effects."""
    program = jax.make_jaxpr(body)(start)
    structure = jax.tree.structure(start)

    def step(data: list[Any], carry: Tree) -> Tree:
        leaves = jax.core.eval_jaxpr(program.jaxpr, data, *jax.tree.leaves(carry))  # pyright: ignore
        return structure.unflatten(leaves)

    def plain(data: list[Any], carry: Tree) -> Tree:
        return jax.lax.while_loop(going, lambda carry: step(data, carry), carry)

    loop = custom_vmap(plain)

    @loop.def_vmap
    def batch(size: int, mapped: Any, data: list[Any], carry: Tree) -> tuple[Tree, Any]:
        axes = [0 if own else None for own in mapped[0]]
        few = size // SHARE
        carry = jax.tree.map(
            lambda v, own: v if own else jnp.broadcast_to(v, (size, *v.shape)),
            carry,
            mapped[1],
        )
        everywhere = jax.tree.map(lambda _: True, carry)
        finish = jax.vmap(plain, (axes, 0))
        if size < _LEAST_BATCH:
            return finish(data, carry), everywhere

        def advance(data: list[Any], carry: Tree) -> Tree:
            moved = step(data, carry)
            running = going(carry)
            return jax.tree.map(lambda a, b: jnp.where(running, a, b), moved, carry)

        carry = jax.lax.while_loop(
            lambda carry: jnp.sum(jax.vmap(going)(carry)) > few,
            lambda carry: jax.vmap(advance, (axes, 0))(data, carry),
            carry,
        )
        last = jnp.argsort(~jax.vmap(going)(carry))[:few]
        data = [v[last] if own else v for v, own in zip(data, mapped[0], strict=True)]
        ends = finish(data, jax.tree.map(lambda v: v[last], carry))
        return jax.tree.map(lambda v, end: v.at[last].set(end), carry, ends), everywhere

    return loop(list(program.consts), start)
