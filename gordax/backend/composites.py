"""The primitive behind `switch.composite`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .flags import merge, split
from .sharding import is_explicit, varying_axes


def bind(
    name: str,
    decomposition: Callable[..., Sequence[Array]],
    operands: Sequence[Array],
    results: Sequence[tuple[Sequence[int], Any]],
    how: str,
    attributes: dict[str, Any],
) -> Sequence[Array]:
    if is_explicit(operands) or varying_axes(operands):
        return decomposition(*operands)
    return _composite_p.bind(
        *operands,
        name=name,
        decomposition=decomposition,
        results=tuple((tuple(shape), jnp.dtype(dtype)) for shape, dtype in results),
        how=how,
        attributes=tuple(attributes.items()),
    )


def _expand(*operands: Array, decomposition: Any, **_: Any) -> Sequence[Array]:
    # This is traced later, outside the solve that asked for full precision.
    with jax.default_matmul_precision("highest"):
        return decomposition(*operands)


def _batch(operands: Any, axes: Any, **given: Any) -> Any:
    mapped = [axis is not None for axis in axes]
    count = len(given["results"])
    if given["how"] == "expand" or is_explicit(operands):
        whole = jax.vmap(lambda *own: _expand(*own, **given), tuple(axes))
        return whole(*operands), [0] * count
    (stacks, shared) = split(operands, mapped)
    axes = split(axes, mapped)[0]
    stacks = [jnp.moveaxis(v, axis, 0) for v, axis in zip(stacks, axes, strict=True)]
    if given["how"] == "sequence":

        def member(own: list[Array]) -> Sequence[Array]:
            return _composite_p.bind(*merge(own, shared, mapped), **given)

        return jax.lax.map(member, stacks), [0] * count
    results = tuple(
        ((stacks[0].shape[0], *shape), kind) for shape, kind in given["results"]
    )
    given |= dict(decomposition=jax.vmap(given["decomposition"]), results=results)
    return _composite_p.bind(*stacks, **given), [0] * count


def _jvp(operands: Any, tangents: Any, **given: Any) -> Any:
    moving = [type(v) is not ad.Zero for v in tangents]
    varied, still = split(operands, moving)

    def near(*varied: Array) -> Sequence[Array]:
        return _expand(*merge(varied, still, moving), **given)

    def term(k: int) -> Array:
        return _composite_p.bind(
            *operands[:k], tangents[k], *operands[k + 1 :], **given
        )[0]

    # The product rule leaves the decomposition untraced.
    if given["name"] == "dot_general":
        terms = [term(k) for k, flag in enumerate(moving) if flag]
        tangents = [sum(terms[1:], terms[0])]
    else:
        tangents = jax.jvp(near, varied, split(tangents, moving)[0])[1]
    return _composite_p.bind(*operands, **given), tangents


def _transpose(cotangents: Any, *operands: Any, **given: Any) -> list[Any]:
    unknown = [ad.is_undefined_primal(v) for v in operands]
    linear, known = split(operands, unknown)

    def push(*linear: Array) -> list[Array]:
        return list(_expand(*merge(linear, known, unknown), **given))

    pull = jax.linear_transpose(push, *(v.aval for v in linear))
    pulled = pull([ad.instantiate_zeros(v) for v in cotangents])
    return merge(pulled, [None] * len(known), unknown)


_composite_p = Primitive("gordax_composite")
_composite_p.multiple_results = True
_composite_p.def_impl(_expand)
_composite_p.def_abstract_eval(
    lambda *_, results, **__: [ShapedArray(*v) for v in results]
)
batching.primitive_batchers[_composite_p] = _batch
ad.primitive_jvps[_composite_p] = _jvp
ad.primitive_transposes[_composite_p] = _transpose
mlir.register_lowering(_composite_p, mlir.lower_fun(_expand))
