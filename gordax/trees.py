"""Arithmetic on pytrees of arrays."""

import contextlib
import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .unstable import Literal, Tracer, eval_context, eval_jaxpr

Tree = TypeVar("Tree")
Result = TypeVar("Result")
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
Count = Int[Array, ""]
Rows = Float[Array, " rows"]
"""An entry for each row of the cones."""
Indices = Int[np.ndarray, " _"]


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


def with_fields(module: Tree, **fields: Any) -> Tree:
    """A copy with other fields, static ones too, that skips the constructor's checks."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def frozen(tree: Tree) -> Tree:
    """`stop_gradient` of the leaves that are traced. Others need not be arrays."""
    return jax.tree.map(lambda v: jax.lax.stop_gradient(v) if is_traced(v) else v, tree)


def each(function: Callable[..., Any], count: int, *arguments: Any) -> Any:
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


def advance(start: Tree, length: Float[ArrayLike, ""], direction: Tree) -> Tree:
    """`start + length * direction`."""
    return jax.tree.map(lambda a, b: a + length * b, start, direction)


def times(factor: Float[ArrayLike, ""], tree: Tree) -> Tree:
    return jax.tree.map(lambda a: factor * a, tree)


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def largest(*trees: Any) -> Float[Array, ""]:
    """The largest magnitude of any entry; zero if there is none."""
    leaves = [jnp.abs(leaf) for leaf in jax.tree.leaves(trees)]
    return functools.reduce(jnp.maximum, reduce_together([], leaves)[1])


def reduce_together(
    sums: Sequence[Array], tops: Sequence[Array] = ()
) -> tuple[list[Array], list[Array]]:
    """The sum of each of `sums`, and the maximum of zero and each of `tops`.

    Arrays of one size share a single pass. Separate reductions of short vectors would
    each cost XLA up to three kernels, to compile and to launch.
    """
    arrays = [jnp.ravel(array) for array in (*sums, *tops)]
    results = list(arrays)
    for size in dict.fromkeys(array.size for array in arrays):
        places = [k for k, array in enumerate(arrays) if array.size == size]
        rules = [jnp.add if k < len(sums) else jnp.maximum for k in places]
        operands = [arrays[k] for k in places]
        zeros = [np.zeros((), array.dtype) for array in operands]

        def combine(left: list, right: list, rules: list = rules) -> list:
            return [rule(a, b) for rule, a, b in zip(rules, left, right, strict=True)]

        if size > 1:
            totals = jax.lax.reduce(operands, zeros, combine, (0,))
        else:
            totals = combine(zeros, [v[0] for v in operands] if size else zeros)
        for k, total in zip(places, totals, strict=True):
            results[k] = total
    return results[: len(sums)], results[len(sums) :]


def reduce_by_name(sums: dict[str, Array], tops: dict[str, Array]) -> dict[str, Array]:
    """`reduce_together`, for named arrays."""
    totals, largest = reduce_together(list(sums.values()), list(tops.values()))
    return dict(zip([*sums, *tops], totals + largest, strict=True))


def all_finite(*trees: Any) -> Bool[Array, ""]:
    # A product with zero is NaN exactly where the entry is not finite.
    sums, _ = reduce_together([leaf * 0 for leaf in jax.tree.leaves(trees)])
    return jnp.asarray(sum(sums) == 0)


def tied(tree: Tree, like: Array) -> Tree:
    """`tree`, made to depend on `like` by selects that XLA removes.

    `shard_map` refuses a loop whose start is a constant that becomes sharded.
    """
    return choose(jnp.sum(jnp.ravel(like)[:1]) == 0, tree, tree)


def while_loop(
    going: Callable[[Tree], Any],
    body: Callable[[Tree], Tree],
    start: Tree,
    like: Array,
    loop: Callable[..., Any] = jax.lax.while_loop,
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


def at_once_if(is_constant: bool) -> contextlib.AbstractContextManager[Any]:
    """A context in which constants stay constants under `jit`. Traced operands must keep
    out of it, since `shard_map` cannot mix them with what it computes."""
    return (eval_context if is_constant else contextlib.nullcontext)()


def is_traced(*trees: Any) -> bool:
    """Whether any leaf has no value yet, as under `jit`, `vmap` or `grad`."""
    leaves = jax.tree.leaves(trees)
    return any(isinstance(leaf, Tracer) for leaf in leaves)
