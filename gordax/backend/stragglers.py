"""A loop whose batch, in lock-step, does not wait for its few slowest members."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, PyTree

from ..unstable import eval_jaxpr

Tree = TypeVar("Tree")

MEMBERS_PER_STRAGGLER = 8
"""Once at most one member in this many is still running, those go on by themselves."""
_LEAST_BATCH = 256
"""A smaller batch costs its launches whatever its width, so a second loop gains nothing."""


def compacting_while_loop(
    going: Callable[[Tree], Bool[Array, ""]], body: Callable[[Tree], Tree], start: Tree
) -> Tree:
    """`lax.while_loop`. `going` may read only the carry, and `body` must have no effects."""
    program = jax.make_jaxpr(body)(start)
    structure = jax.tree.structure(start)

    def step(data: list[Array], carry: Tree) -> Tree:
        leaves = eval_jaxpr(program.jaxpr, data, *jax.tree.leaves(carry))
        return structure.unflatten(leaves)

    def step_if_going(data: list[Array], carry: Tree) -> Tree:
        moved = step(data, carry)
        is_going = going(carry)
        return jax.tree.map(lambda a, b: jnp.where(is_going, a, b), moved, carry)

    def plain(data: list[Array], carry: Tree) -> Tree:
        return jax.lax.while_loop(going, lambda carry: step(data, carry), carry)

    def in_two_loops(
        size: int, is_mapped: list[bool], data: list[Array], carry: Tree
    ) -> Tree:
        axes = ([0 if flag else None for flag in is_mapped], 0)
        if size < _LEAST_BATCH:
            return jax.vmap(plain, axes)(data, carry)
        few = size // MEMBERS_PER_STRAGGLER
        carry = jax.lax.while_loop(
            lambda carry: jnp.sum(jax.vmap(going)(carry)) > few,
            lambda carry: jax.vmap(step_if_going, axes)(data, carry),
            carry,
        )
        slowest = jnp.argsort(~jax.vmap(going)(carry))[:few]
        their_data = [
            v[slowest] if flag else v for v, flag in zip(data, is_mapped, strict=True)
        ]
        their_carry = jax.tree.map(lambda v: v[slowest], carry)
        ends = jax.vmap(plain, axes)(their_data, their_carry)
        return jax.tree.map(lambda v, end: v.at[slowest].set(end), carry, ends)

    loop = custom_vmap(plain)

    @loop.def_vmap
    def batch(
        size: int, is_mapped: PyTree[bool], data: list[Array], carry: Tree
    ) -> tuple[Tree, PyTree[bool]]:
        is_data_mapped, is_carry_mapped = is_mapped
        carry = jax.tree.map(
            lambda v, flag: v if flag else jnp.broadcast_to(v, (size, *v.shape)),
            carry,
            is_carry_mapped,
        )
        carry = in_two_loops(size, is_data_mapped, data, carry)
        return carry, jax.tree.map(lambda _: True, carry)

    return loop(list(program.consts), start)
