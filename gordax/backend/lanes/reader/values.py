"""What a value of a jaxpr is while it is read: a view, or a pair of them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike

from ....unstable import ShapedArray, Tracer
from ..errors import Unsupported
from ..graph.builder import Builder
from ..graph.views import Shape, View

_SUPPORTED_TYPES = frozenset(
    np.dtype(name)
    for name in """bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64
    complex64 complex128""".split()
)


class Pair(NamedTuple):
    """A complex array. The graph has only its parts."""

    real: View
    imag: View

    @property
    def shape(self) -> Shape:
        return self.real.shape

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.real.dtype, np.complex64)

    @property
    def mT(self) -> "Pair":
        return Pair(self.real.mT, self.imag.mT)


Value: TypeAlias = View | Pair

Rule: TypeAlias = Callable[..., Value | Sequence[Value]]
"""From a builder, a primitive's operands and its parameters by name, to its results."""


def as_real(value: Value) -> View:
    if isinstance(value, Pair):
        raise Unsupported("a complex array in place of a real one")
    return value


def parts_of(*values: Value) -> list[View]:
    parts = []
    for value in values:
        parts += value if isinstance(value, Pair) else [value]
    return parts


def regrouped(parts: Sequence[View], like: Sequence[Value]) -> list[Value]:
    """The inverse of `parts_of(*like)`."""
    remaining = iter(parts)
    return [
        Pair(next(remaining), next(remaining))
        if isinstance(v, Pair)
        else next(remaining)
        for v in like
    ]


def partwise(function: Callable[..., View], *values: Value) -> Value:
    """A function with real coefficients, of real or of complex arrays."""
    if isinstance(values[0], Pair):
        return Pair(*map(function, *values))
    return function(*values)


def checked_type(aval: ShapedArray) -> np.dtype:
    """The tangent of an integer has no values, and is held as a Boolean."""
    dtype = getattr(aval, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype in _SUPPORTED_TYPES:
        return dtype
    if dtype == jax.dtypes.float0:
        return np.dtype(bool)
    raise Unsupported(f"the type {aval}")


def has_no_values(aval: ShapedArray) -> bool:
    return 0 in aval.shape or aval.dtype == jax.dtypes.float0


def constant(graph: Builder, value: ArrayLike, aval: ShapedArray) -> Value:
    dtype = checked_type(aval)
    if isinstance(value, Tracer):
        raise Unsupported("a constant that is traced")
    if aval.dtype == jax.dtypes.float0:
        value = 0
    array = np.asarray(value).astype(dtype, copy=False)
    if dtype.kind == "c":
        real = graph.constant(np.real(array)).broadcast(aval.shape)
        imag = graph.constant(np.imag(array)).broadcast(aval.shape)
        return Pair(real, imag)
    return graph.constant(array).broadcast(aval.shape)


def zeros(graph: Builder, types: Sequence[ShapedArray]) -> list[Value]:
    return [constant(graph, 0, aval) for aval in types]


def operand(graph: Builder, aval: ShapedArray) -> Value:
    """One of the whole program's."""
    dtype = checked_type(aval)
    if has_no_values(aval):
        return constant(graph, 0, aval)
    if dtype.kind == "c":
        part_type = np.finfo(dtype).dtype
        return Pair(graph.new(aval.shape, part_type), graph.new(aval.shape, part_type))
    return graph.new(aval.shape, dtype)
