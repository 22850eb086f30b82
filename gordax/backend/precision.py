"""The type that a solve computes in, and float64 inside a program that has it off.

`jax.enable_x64` holds only while its block runs, but JAX batches, differentiates and
lowers a traced function later. A primitive can switch it on again in each of those rules.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxlib.mlir import ir
from jaxlib.mlir.dialects import stablehlo
from jaxtyping import Array, Float32

from ..trees import is_traced
from ..unstable import enable_x64, has_primitives
from .platforms import WITH_FLOAT64, default_platform

Flat = Callable[..., Sequence[Array]]
Result = TypeVar("Result")
Function = TypeVar("Function", bound=Callable[..., Any])

_PRECISIONS = ("float32", "float64")


def working_type(precision: Any, dtype: Any) -> np.dtype:
    """The type of the arithmetic, for the option `precision` and data of this type."""
    if precision is None:
        is_possible = default_platform() in WITH_FLOAT64 and has_primitives()
        return np.dtype(float if is_possible else dtype)
    try:
        name = np.dtype(precision).name
    except TypeError:
        name = None
    if name not in _PRECISIONS:
        raise ValueError(
            f"precision must be 'float64' or 'float32', but is {precision!r}."
        )
    return np.dtype(name)


def full_products(function: Function) -> Function:
    """The function with its matrix products at full precision, which a GPU or TPU lowers."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return wrapped  # pyright: ignore


def cast(tree: Any, dtype: Any) -> Any:
    """The tree with its real and complex arrays at the precision of `dtype`."""
    types = dict(f=dtype, c=np.result_type(dtype, np.complex64))

    def one(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.asarray(leaf).astype(types.get(leaf.dtype.kind, dtype))

    return jax.tree.map(one, tree)


class _Pair(eqx.Module):
    """A float64 array as the sum of two in float32."""

    high: Float32[Array, "..."]
    low: Float32[Array, "..."]


def in_pairs(tree: Any) -> Any:
    """The tree in float32, with 47 bits of each float64 kept for `from_pairs`."""

    def split(leaf: Any) -> Any:
        if getattr(leaf, "dtype", None) != np.float64:
            return leaf
        most = float(np.finfo(np.float32).max)
        value = jnp.where(jnp.abs(leaf) > most, jnp.sign(leaf) * most, leaf)
        # XLA may drop a rounding that is undone at once, but not one with a bit cleared.
        bits = value.astype(np.float32).view(np.int32)
        high = (bits & np.int32(-2)).view(np.float32)
        return _Pair(high, (value - high.astype(np.float64)).astype(np.float32))

    return jax.tree.map(split, tree)


def from_pairs(tree: Any) -> Any:
    def join(leaf: Any) -> Any:
        if not isinstance(leaf, _Pair):
            return leaf
        return leaf.high.astype(np.float64) + leaf.low.astype(np.float64)

    return jax.tree.map(join, tree, is_leaf=lambda leaf: isinstance(leaf, _Pair))


def in_float64(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function` of the arguments in float64, rounded to float32."""

    def rounded(*arguments: Any) -> Result:
        return cast(function(*cast(arguments, np.float64)), np.float32)

    return with_x64(rounded, *arguments)


def with_x64(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function` of the arguments, with `jax_enable_x64` on. All transforms apply.

    It must return no float64. If the setting was off, a derivative runs it again.
    """
    if jax.config.jax_enable_x64:  # pyright: ignore
        return function(*arguments)
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    seen = {}

    def flat(*leaves: Array) -> list[Array]:
        result = function(*eqx.combine(structure.unflatten(leaves), rest))
        result, seen["rest"] = eqx.partition(result, eqx.is_array)
        results, seen["structure"] = jax.tree.flatten(result)
        return [v.astype(np.int32) if v.dtype == np.int64 else v for v in results]

    results = _bind(flat, *map(jnp.asarray, leaves))
    return eqx.combine(seen["structure"].unflatten(results), seen["rest"])


def _bind(function: Flat, *operands: Array) -> Sequence[Array]:
    """Any tracers that the function closes over become operands too."""
    with enable_x64(True):
        program = jax.make_jaxpr(function)(*operands)
    if not (captured := [v for v in program.consts if is_traced(v)]):
        return _primitive().bind(*operands, program=program)

    def closed(*given: Array) -> Sequence[Array]:
        rest = iter(given)
        consts = [next(rest) if is_traced(v) else v for v in program.consts]
        return jax.core.eval_jaxpr(program.jaxpr, consts, *rest)  # pyright: ignore

    return _bind(closed, *captured, *operands)


def _run(*operands: Array, program: Any) -> Sequence[Array]:
    with enable_x64(True):
        return jax.core.eval_jaxpr(program.jaxpr, program.consts, *operands)  # pyright: ignore


def _lower(context: Any, *operands: Any, program: Any) -> Any:
    # An export passes symbolic sizes and the platform to every function, as the default
    # integer, which is now wider.
    wide = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
    sizes = [stablehlo.convert(wide, size) for size in context.dim_var_values]
    context = context.replace(dim_var_values=sizes)
    with enable_x64(True):
        return mlir.lower_fun(functools.partial(_run, program=program))(
            context, *operands
        )


def _batch(operands: Any, axes: Any, *, program: Any) -> Any:
    mapped = jax.vmap(functools.partial(_run, program=program), in_axes=tuple(axes))
    return _bind(mapped, *operands), [0] * len(program.out_avals)


def _varying(
    program: Any, operands: Any, inputs: list[int], outputs: list[int]
) -> Flat:
    """Some of the program's outputs, as a function of some of its inputs."""

    def part(*values: Array) -> list[Array]:
        changed = dict(zip(inputs, values, strict=True))
        given: Any = (changed.get(k, v) for k, v in enumerate(operands))
        results = _run(*given, program=program)
        return [results[k] for k in outputs]

    return part


def _jvp(operands: Any, tangents: Any, *, program: Any) -> Any:
    avals = program.out_avals
    count = len(operands)
    moving = [k for k, v in enumerate(tangents) if type(v) is not ad.Zero]
    real = [k for k, v in enumerate(avals) if jnp.issubdtype(v.dtype, jnp.inexact)]

    def push(*both: Array) -> Sequence[Array]:
        part = _varying(program, both[:count], moving, real)
        return jax.jvp(part, [both[k] for k in moving], list(both[count:]))[1]

    pushed = iter(_bind(push, *operands, *(tangents[k] for k in moving)))
    return _primitive().bind(*operands, program=program), [
        next(pushed) if k in real else ad.Zero(aval.to_tangent_aval())
        for k, aval in enumerate(avals)
    ]


def _transpose(cotangents: Any, *operands: Any, program: Any) -> list[Any]:
    linear = [k for k, v in enumerate(operands) if ad.is_undefined_primal(v)]
    given = [k for k, v in enumerate(cotangents) if type(v) is not ad.Zero]
    if not given:
        return [None] * len(operands)
    known = [k for k in range(len(operands)) if k not in linear]

    def pull(*both: Array) -> Sequence[Array]:
        fixed = dict(zip(known, both, strict=False))
        point = [fixed.get(k) for k in range(len(operands))]
        part = _varying(program, point, linear, given)
        transposed = jax.linear_transpose(part, *(operands[k].aval for k in linear))
        return transposed(list(both[len(known) :]))

    both = [operands[k] for k in known] + [cotangents[k] for k in given]
    pulled = iter(_bind(pull, *both))
    return [next(pulled) if k in linear else None for k in range(len(operands))]


@functools.cache
def _primitive() -> Any:
    """Made at its first use, so that `import gordax` needs none of JAX's extensions."""
    from jax.extend.core import Primitive

    primitive = Primitive("gordax_with_x64")
    primitive.multiple_results = True
    # The lowering opens any of JAX's high-level primitives in the program.
    primitive.is_high = lambda *_, **__: False  # pyright: ignore
    primitive.def_impl(_run)
    primitive.def_effectful_abstract_eval(
        lambda *_, program: (program.out_avals, program.effects)
    )
    batching.primitive_batchers[primitive] = _batch
    ad.primitive_jvps[primitive] = _jvp
    ad.primitive_transposes[primitive] = _transpose
    mlir.register_lowering(primitive, _lower)
    return primitive


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """JAX's settings for tracing a solve, whatever the user's are.

    GPUs and TPUs multiply float32 matrices in less than float32 unless they are told. A
    barrier's own float32 constants must promote to the type that the solve computes in.
    """
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield
