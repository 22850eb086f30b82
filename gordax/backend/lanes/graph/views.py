"""Buffers, and strided views of them. An operation that only moves data makes a view."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

Shape: TypeAlias = tuple[int, ...]
Number: TypeAlias = float | np.number | np.bool_


@dataclass(eq=False, slots=True)
class Buffer:
    """The memory of one array of one member."""

    size: int
    dtype: np.dtype
    depth: int = 0
    """How many loops enclose the operations that write it."""
    constant: np.ndarray | None = None
    varies: bool = False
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
    def layout(self) -> tuple[Shape, Shape, int]:
        """All but its buffer."""
        return self.shape, self.strides, self.offset

    @property
    def is_contiguous(self) -> bool:
        return self.strides == row_major(self.shape)

    @property
    def is_whole(self) -> bool:
        return self.size == self.buffer.size and self.is_contiguous

    @property
    def literal(self) -> Number | None:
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
        shape = tuple([self.shape[k] for k in axes])
        strides = tuple([self.strides[k] for k in axes])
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
        shape[axis] = count
        strides[axis] *= step
        return self.strided(shape, strides, start * self.strides[axis] if count else 0)

    def dropped(self, *axes: int) -> "View":
        return self.transposed([k for k in range(self.ndim) if k not in axes])

    def indexed(self, axis: int, index: int) -> "View":
        return self.sliced(axis, index, 1).dropped(axis % self.ndim)

    def reshaped(self, shape: Sequence[int]) -> "View | None":
        """The same entries in another shape, if strides can say that."""
        if self.size == 0:
            return self.strided(shape, [0] * len(shape))
        runs = self._runs()
        strides = []
        remaining = 1
        stride = 0
        for length in reversed(shape):
            if remaining == 1 and length > 1:
                remaining, stride = runs.pop()
            if remaining % length:
                return None
            strides.append(stride)
            remaining //= length
            stride *= length
        return self.strided(shape, strides[::-1])

    def _runs(self) -> list[tuple[int, int]]:
        """The length and the stride of its axes, once all that can be are merged."""
        runs: list[tuple[int, int]] = []
        for length, stride in zip(self.shape, self.strides, strict=True):
            if length == 1:
                continue
            if runs and runs[-1][1] == length * stride:
                length *= runs.pop()[0]
            runs.append((length, stride))
        return runs


def temporary(shape: Sequence[int], dtype: DTypeLike, varies: bool) -> View:
    """A new array, for a stage that comes after the builder."""
    return View.whole(Buffer(math.prod(shape), np.dtype(dtype), varies=varies), shape)
