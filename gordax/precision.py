"""Work in float64 inside a program that has it switched off.

`jax.enable_x64` holds only while its block runs, but JAX batches, differentiates and
lowers a traced function later. A primitive can switch it on again in each of those rules.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .unstable import enable_x64

Flat = Callable[..., Sequence[Array]]
Result = TypeVar("Result")


def in_float64(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function` of the arguments in float64, rounded to float32. All transforms apply.

    Without `jax_enable_x64`, a derivative runs the function again.
    """
    if jax.config.jax_enable_x64:  # pyright: ignore
        return _cast(function(*_cast(arguments, 64)), 32)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    seen = {}

    def flat(*leaves: Array) -> list[Array]:
        wide = _cast(eqx.combine(structure.unflatten(leaves), rest), 64)
        result, seen["rest"] = eqx.partition(_cast(function(*wide), 32), eqx.is_array)
        results, seen["structure"] = jax.tree.flatten(result)
        return results

    results = _bind(flat, *map(jnp.asarray, leaves))
    return eqx.combine(seen["structure"].unflatten(results), seen["rest"])


def _cast(tree: Any, bits: int) -> Any:
    types = dict(f=f"float{bits}", c=f"complex{2 * bits}", i="int32")

    def cast(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        kind = "f" if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf.dtype.kind
        return leaf.astype(types.get(kind, leaf.dtype))

    return jax.tree.map(cast, tree)


def _bind(function: Flat, *operands: Array) -> Sequence[Array]:
    with enable_x64(True):
        avals = tuple(jax.make_jaxpr(function)(*operands).out_avals)
    return _primitive().bind(*operands, function=function, avals=avals)


def _run(*operands: Array, function: Flat, avals: Any) -> Sequence[Array]:
    with enable_x64(True):
        return function(*operands)


def _lower(context: Any, *operands: Any, **parameters: Any) -> Any:
    with enable_x64(True):
        return mlir.lower_fun(_run)(context, *operands, **parameters)


def _batch(operands: Any, axes: Any, *, function: Flat, avals: Any) -> Any:
    return _bind(jax.vmap(function, in_axes=tuple(axes)), *operands), [0] * len(avals)


def _varying(
    function: Flat, operands: Any, inputs: list[int], outputs: list[int]
) -> Flat:
    """Some of the function's outputs, as a function of some of its inputs."""

    def part(*values: Array) -> list[Array]:
        changed = dict(zip(inputs, values, strict=True))
        results = function(*(changed.get(k, v) for k, v in enumerate(operands)))
        return [results[k] for k in outputs]

    return part


def _jvp(operands: Any, tangents: Any, *, function: Flat, avals: Any) -> Any:
    moving = [k for k, v in enumerate(tangents) if type(v) is not ad.Zero]
    real = [k for k, v in enumerate(avals) if jnp.issubdtype(v.dtype, jnp.inexact)]
    count = len(operands)

    def push(*both: Array) -> Sequence[Array]:
        part = _varying(function, both[:count], moving, real)
        return jax.jvp(part, [both[k] for k in moving], list(both[count:]))[1]

    pushed = iter(_bind(push, *operands, *(tangents[k] for k in moving)))
    return _primitive().bind(*operands, function=function, avals=avals), [
        next(pushed) if k in real else ad.Zero(aval.to_tangent_aval())
        for k, aval in enumerate(avals)
    ]


def _transpose(
    cotangents: Any, *operands: Any, function: Flat, avals: Any
) -> list[Any]:
    linear = [k for k, v in enumerate(operands) if ad.is_undefined_primal(v)]
    given = [k for k, v in enumerate(cotangents) if type(v) is not ad.Zero]
    if not given:
        return [None] * len(operands)
    # Only the shapes of the linear operands are read.
    point = [
        jnp.zeros(v.aval.shape, v.aval.dtype) if k in linear else v
        for k, v in enumerate(operands)
    ]
    count = len(point)

    def pull(*both: Array) -> Sequence[Array]:
        part = _varying(function, both[:count], linear, given)
        transposed = jax.linear_transpose(part, *(both[k] for k in linear))
        return transposed(list(both[count:]))

    pulled = iter(_bind(pull, *point, *(cotangents[k] for k in given)))
    return [next(pulled) if k in linear else None for k in range(count)]


@functools.cache
def _primitive() -> Any:
    """Made at its first use, so that `import gordax` needs none of JAX's extensions."""
    from jax.extend.core import Primitive

    primitive = Primitive("gordax_in_float64")
    primitive.multiple_results = True
    primitive.def_impl(_run)
    primitive.def_abstract_eval(lambda *_, function, avals: avals)
    batching.primitive_batchers[primitive] = _batch
    ad.primitive_jvps[primitive] = _jvp
    ad.primitive_transposes[primitive] = _transpose
    mlir.register_lowering(primitive, _lower)
    return primitive
