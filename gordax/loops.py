"""Loops and flags in the forms that XLA compiles well, also under `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .shapes import Flag
from .trees import choose, zeros_like
from .unstable import Literal, eval_jaxpr

Tree = TypeVar("Tree")
Result = TypeVar("Result")


def each(function: Callable[..., Result], count: int, *arguments: PyTree) -> Result:
    """`vmap`, but for an axis of length 1, which misleads XLA's choice of layouts."""
    if count != 1:
        return jax.vmap(function, axis_size=count)(*arguments)
    only = function(*jax.tree.map(lambda v: v[0], arguments))
    return jax.tree.map(lambda v: jnp.asarray(v)[None], only)


def materialised(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, behind an operation that XLA holds too costly to repeat.

    Otherwise all the logic that leads to it is copied into every kernel that reads it.
    """
    return jnp.sqrt(jnp.asarray(flag, jnp.float32)) > 0


def tied(tree: Tree, like: Array) -> Tree:
    """`tree`, made to depend on `like` by selects that XLA removes.

    `shard_map` refuses a loop whose start is a constant that becomes sharded.
    """
    return choose(jnp.sum(jnp.ravel(like)[:1]) == 0, tree, tree)


def while_loop(
    going: Callable[[Tree], Flag | bool],
    body: Callable[[Tree], Tree],
    start: Tree,
    like: Array,
    loop: Callable[..., PyTree] = jax.lax.while_loop,
) -> Tree:
    """`lax.while_loop`, with a carry that is cheap under `vmap` and legal in `shard_map`.

    The scalars travel in one vector of `like`'s float type, so that they cost one
    kernel; counts must stay below 2²⁴. The start is `tied` to `like`.
    """
    leaves, structure = jax.tree.flatten(start)
    types = [jnp.result_type(leaf) if jnp.ndim(leaf) == 0 else None for leaf in leaves]

    def pack(tree: Tree) -> tuple[Array, list[Array]]:
        pairs = list(zip(structure.flatten_up_to(tree), types, strict=True))
        scalars = [jnp.asarray(v, like.dtype) for v, kind in pairs if kind is not None]
        return jnp.stack(scalars), [v for v, kind in pairs if kind is None]

    def unpack(packed: tuple[Array, list[Array]]) -> Tree:
        scalars = iter(packed[0])
        others = iter(packed[1])
        leaves = (next(others) if t is None else next(scalars).astype(t) for t in types)
        return structure.unflatten(leaves)

    first = tied(pack(start), like)
    last = loop(lambda v: going(unpack(v)), lambda v: pack(body(unpack(v))), first)
    return unpack(last)


def last_result(
    attempt: Callable[[Tree], tuple[Result, Tree]],
    going: Callable[[Tree], Flag],
    first: Tree,
    like: Array,
) -> Result:
    """Repeat `result, state = attempt(state)` while `going(state)`, for the last result.

    `attempt` is traced once. A leaf of its result that it merely closes over stays out of the
    loop's carry, where each member of a batch would have its own copy.
    """
    first = tied(first, like)
    traced, shapes = jax.make_jaxpr(attempt, return_shape=True)(first)
    closed_over = dict(zip(traced.jaxpr.constvars, traced.consts, strict=True))
    outputs = (
        None if isinstance(output, Literal) else closed_over.get(output)
        for output in traced.jaxpr.outvars
    )
    structure = jax.tree.structure(shapes)
    data, _ = structure.unflatten(outputs)

    def without_data(result: Result) -> Result:
        def unless_datum(leaf: Array, datum: Array | None) -> Array | None:
            return leaf if datum is None else None

        return jax.tree.map(unless_datum, result, data)

    def body(carry: tuple[Result, Tree]) -> tuple[Result, Tree]:
        leaves = eval_jaxpr(traced.jaxpr, traced.consts, *jax.tree.leaves(carry[1]))
        result, state = structure.unflatten(leaves)
        return without_data(result), state

    blank = tied(zeros_like(without_data(shapes[0])), like)
    result, _ = while_loop(lambda carry: going(carry[1]), body, (blank, first), like)
    return eqx.combine(result, data)
