"""The type that a solve computes in, and float64 inside a program that has it off.

`jax.enable_x64` holds only while its block runs, but JAX batches, differentiates and
lowers a traced function later. A primitive can switch it on again in each of those rules.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence, Set
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float32, PyTree

from ..unstable import (
    ClosedJaxpr,
    IrValue,
    JaxprEqn,
    LoweringContext,
    ShapedArray,
    enable_x64,
    eval_jaxpr,
    has_primitives,
    lower_fun,
    with_int64_dimensions,
)
from .calls import CallPrimitive
from .flat import Flat, Flattened, Result, arrays_of
from .jaxprs import closure_converted, types_of
from .platforms import WITH_FLOAT64, default_platform

Parameters = ParamSpec("Parameters")
Tree = TypeVar("Tree")

_PRECISIONS = ("float32", "float64")


def working_type(precision: DTypeLike | None, dtype: DTypeLike) -> np.dtype:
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


def full_products(
    function: Callable[Parameters, Result],
) -> Callable[Parameters, Result]:
    """The function with its matrix products at full precision, which a GPU or TPU lowers."""

    @functools.wraps(function)
    def wrapped(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return wrapped


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """The tree with its real and complex arrays at the precision of `dtype`."""
    complex_type = np.result_type(dtype, np.complex64)

    def cast_leaf(leaf: PyTree) -> PyTree:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.asarray(leaf).astype(
            complex_type if leaf.dtype.kind == "c" else dtype
        )

    return jax.tree.map(cast_leaf, tree)


class _Pair(eqx.Module):
    """A float64 array as the sum of two in float32."""

    high: Float32[Array, "..."]
    low: Float32[Array, "..."]


def in_pairs(tree: PyTree) -> PyTree:
    """The tree in float32, with 47 bits of each float64 kept for `from_pairs`."""

    def split(leaf: PyTree) -> PyTree:
        if getattr(leaf, "dtype", None) != np.float64:
            return leaf
        largest = float(np.finfo(np.float32).max)
        value = jnp.where(jnp.abs(leaf) > largest, jnp.sign(leaf) * largest, leaf)
        # XLA may drop a rounding that is undone at once, but not one with a bit cleared.
        bits = value.astype(np.float32).view(np.int32)
        high = (bits & np.int32(-2)).view(np.float32)
        return _Pair(high, (value - high.astype(np.float64)).astype(np.float32))

    return jax.tree.map(split, tree)


def from_pairs(tree: PyTree) -> PyTree:
    def join(leaf: PyTree) -> PyTree:
        if not isinstance(leaf, _Pair):
            return leaf
        return leaf.high.astype(np.float64) + leaf.low.astype(np.float64)

    return jax.tree.map(join, tree, is_leaf=lambda leaf: isinstance(leaf, _Pair))


def in_float64(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function` of the arguments in float64, rounded to float32."""

    def rounded(*arguments: PyTree) -> Result:
        return cast(function(*cast(arguments, np.float64)), np.float32)

    return with_x64(rounded, *arguments)


def with_x64(function: Callable[..., Result], *arguments: PyTree) -> Result:
    """`function` of the arguments, with `jax_enable_x64` on. All transforms apply.

    It must return no float64. If the setting was off, a derivative runs it again.
    """
    if jax.config.jax_enable_x64:  # pyright: ignore
        return function(*arguments)
    flat = Flattened(function, arguments)

    def with_int32_results(*operands: Array) -> list[Array]:
        results = flat(*operands)
        return [v.astype(np.int32) if v.dtype == np.int64 else v for v in results]

    operands = [jnp.asarray(array) for array in arrays_of(arguments)]
    return flat.unflatten(_with_x64.call(with_int32_results, operands))


def x64_callee_of(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The jaxpr that the equation calls, if `with_x64` made it."""
    is_x64_call = equation.primitive is _with_x64.primitive
    return equation.params["callee"] if is_x64_call else None


class _X64Call(CallPrimitive[ClosedJaxpr]):
    def function(self, callee: ClosedJaxpr) -> Flat:
        return functools.partial(_run_with_x64, callee=callee)

    def result_types(self, callee: ClosedJaxpr) -> Sequence[ShapedArray]:
        return types_of(callee.jaxpr.outvars)

    def abstract_eval(
        self, *operands: ShapedArray, callee: ClosedJaxpr
    ) -> tuple[Sequence[ShapedArray], Set[object]]:
        return self.result_types(callee), callee.effects

    def call(self, function: Flat, operands: Sequence[Array]) -> Sequence[Array]:
        """Any tracers that the function closes over become operands too."""
        with enable_x64(True):
            program = jax.make_jaxpr(function)(*operands)
        closed, captured = closure_converted(program)
        if captured:
            return self.call(closed, [*captured, *operands])
        return self.bind(program, operands)


def _run_with_x64(*operands: Array, callee: ClosedJaxpr) -> Sequence[Array]:
    with enable_x64(True):
        return eval_jaxpr(callee.jaxpr, callee.consts, *operands)


def _lower_with_x64(
    context: LoweringContext, *operands: IrValue, callee: ClosedJaxpr
) -> Sequence[IrValue]:
    context = with_int64_dimensions(context)
    with enable_x64(True):
        return lower_fun(_with_x64.function(callee))(context, *operands)


_with_x64 = _X64Call("gordax_with_x64", {None: _lower_with_x64})


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """JAX's settings for tracing a solve, whatever the user's are.

    GPUs and TPUs multiply float32 matrices in less than float32 unless they are told. A
    barrier's own float32 constants must promote to the type that the solve computes in.
    """
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        yield
