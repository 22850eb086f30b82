"""Buffers, and strided views of them. An operation that only moves data makes a view."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]


class Unsupported(Exception):
    """The program has something that the generator cannot compile."""


class Buffer:
    """The memory of one array of one member."""

    __slots__ = ("size", "dtype", "depth", "constant", "varies")

    def __init__(
        self, size: int, dtype: np.dtype, depth: int = 0, constant: Any = None
    ):
        self.size = size
        self.dtype = dtype
        self.depth = depth
        """How many loops enclose the operations that write it."""
        self.constant: np.ndarray | None = constant
        self.varies = False
        """Whether it may differ between members."""


def row_major(shape: Sequence[int]) -> Shape:
    strides = []
    step = 1
    for length in reversed(shape):
        strides.append(step if length > 1 else 0)
        step *= length
    return tuple(strides[::-1])


class View(NamedTuple):
    """An axis of length 1 always has stride 0, so that equal views compare equal."""

    buffer: Buffer
    shape: Shape
    strides: Shape
    offset: int = 0

    @staticmethod
    def whole(buffer: Buffer, shape: Sequence[int]) -> "View":
        return View(buffer, tuple(shape), row_major(shape))

    @property
    def dtype(self) -> np.dtype:
        return self.buffer.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_contiguous(self) -> bool:
        return self.strides == row_major(self.shape)

    @property
    def is_whole(self) -> bool:
        return self.size == self.buffer.size and self.is_contiguous

    @property
    def literal(self) -> Any:
        """The value of every entry, if that is one constant; else `None`."""
        constant = self.buffer.constant
        return constant[0] if constant is not None and constant.size == 1 else None

    @property
    def value(self) -> np.ndarray:
        """The entries of a constant."""
        constant = self.buffer.constant
        size = self.dtype.itemsize
        assert constant is not None
        strides = [stride * size for stride in self.strides]
        return np.ndarray(self.shape, self.dtype, constant, self.offset * size, strides)

    @property
    def mT(self) -> "View":
        return self.transposed([*range(self.ndim - 2), self.ndim - 1, self.ndim - 2])

    def strided(
        self, shape: Sequence[int], strides: Sequence[int], shift: int = 0
    ) -> "View":
        pairs = zip(shape, strides, strict=True)
        strides = [stride if length > 1 else 0 for length, stride in pairs]
        return View(self.buffer, tuple(shape), tuple(strides), self.offset + shift)

    def transposed(self, axes: Sequence[int]) -> "View":
        """These axes, in this order. Of any other, only the first entry is left."""
        shape = self.shape
        strides = self.strides
        shape = tuple(shape[k] for k in axes)
        strides = tuple(strides[k] for k in axes)
        return View(self.buffer, shape, strides, self.offset)

    def squeezed(self) -> "View":
        if 1 not in self.shape:
            return self
        return self.transposed(
            [k for k, length in enumerate(self.shape) if length != 1]
        )

    def broadcast(
        self, shape: Sequence[int], axes: Sequence[int] | None = None
    ) -> "View":
        """Its own axes become those `axes` of the shape; by default the last."""
        shape = tuple(shape)
        if axes is None and shape == self.shape:
            return self
        axes = range(len(shape) - self.ndim, len(shape)) if axes is None else axes
        strides = [0] * len(shape)
        for axis, stride in zip(axes, self.strides, strict=True):
            strides[axis] = stride
        return View(self.buffer, shape, tuple(strides), self.offset)

    def sliced(self, axis: int, start: int, count: int, step: int = 1) -> "View":
        shape = list(self.shape)
        strides = list(self.strides)
        shape[axis], strides[axis] = count, step * strides[axis]
        return self.strided(shape, strides, start * self.strides[axis] if count else 0)

    def dropped(self, *axes: int) -> "View":
        return self.transposed([k for k in range(self.ndim) if k not in axes])

    def at(self, axis: int, place: int) -> "View":
        return self.sliced(axis, place, 1).dropped(axis % self.ndim)

    def reshaped(self, shape: Sequence[int]) -> "View | None":
        """The same entries in another shape, if strides can say that."""
        if self.size == 0:
            return self.strided(shape, [0] * len(shape))
        runs: list[list[int]] = []
        for length, stride in zip(self.shape, self.strides, strict=True):
            if runs and length > 1 and runs[-1][1] == length * stride:
                runs[-1] = [runs[-1][0] * length, stride]
            elif length > 1:
                runs.append([length, stride])
        strides = []
        left = 1
        stride = 0
        for length in reversed(shape):
            if left == 1 and length > 1:
                left, stride = runs.pop()
            if left % length:
                return None
            strides.append(stride)
            left = left // length
            stride = stride * length
        return self.strided(shape, strides[::-1])


class Pair(NamedTuple):
    """A complex array. Past the reading of a program, there are only its parts."""

    real: View
    imag: View

    @property
    def shape(self) -> Shape:
        return self.real.shape

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.real.dtype, np.complex64)


Value = View | Pair


def parts_of(*values: Value) -> list[View]:
    return [part for v in values for part in (v if isinstance(v, Pair) else [v])]


def regrouped(parts: Sequence[View], like: Sequence[Value]) -> list[Value]:
    """The inverse of `parts_of(*like)`."""
    left = iter(parts)
    return [
        Pair(next(left), next(left)) if isinstance(v, Pair) else next(left)
        for v in like
    ]


def partwise(function: Any, *values: Value) -> Any:
    """A function with real coefficients, of real or of complex arrays."""
    if isinstance(values[0], Pair):
        return Pair(*map(function, *values))
    return function(*values)
