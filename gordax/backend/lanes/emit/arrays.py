"""Arrays in memory, and the loops that run over them.

A vector's lanes are one of two things. If an array has `lanes > 1`, each of its entries is a
vector with a lane for each member. Otherwise a loop may take several entries at a time, and
its index then has a `width`.
"""

import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from .llvm import Function
from .registers import INT64, Integer, Operand, Register


class Index:
    """A sum of multiples of registers. Each lane of a wide one is a stride further."""

    __slots__ = ("terms", "constant", "lane_stride", "width")

    def __init__(
        self,
        terms: dict[Register, int],
        constant: int = 0,
        lane_stride: int = 0,
        width: int = 1,
    ):
        self.terms = terms
        self.constant = constant
        self.lane_stride = lane_stride
        self.width = width if lane_stride else 1

    @staticmethod
    def of(value: "Subscript") -> "Index":
        if isinstance(value, Index):
            return value
        if isinstance(value, Register):
            wide = value if value.dtype == INT64 else value.as_integer(INT64)
            return Index({wide: 1})
        return Index({}, int(value))

    @staticmethod
    def lanes(width: int) -> "Index":
        """The number of each lane."""
        return Index({}, 0, lane_stride=1 if width > 1 else 0, width=width)

    def __add__(self, other: "Subscript") -> "Index":
        other = Index.of(other)
        terms = dict(self.terms)
        for register, factor in other.terms.items():
            terms[register] = terms.get(register, 0) + factor
        lane_stride = self.lane_stride + other.lane_stride
        width = max(self.width, other.width)
        return Index(terms, self.constant + other.constant, lane_stride, width)

    def __mul__(self, factor: int) -> "Index":
        terms = {
            register: multiple * factor for register, multiple in self.terms.items()
        }
        return Index(
            terms, self.constant * factor, self.lane_stride * factor, self.width
        )

    def scalar(self, code: Function) -> Register:
        """Its value in the first lane."""
        total = code.integer(self.constant)
        for register, factor in self.terms.items():
            total += register if factor == 1 else register * factor
        return total

    def register(self, code: Function) -> Register:
        """Its value in each lane."""
        if self.width == 1:
            return self.scalar(code)
        steps = code.integers([k * self.lane_stride for k in range(self.width)])
        return self.scalar(code) + steps


Subscript: TypeAlias = Index | Register | int


@dataclasses.dataclass(frozen=True)
class Array:
    """A strided array. Strides count entries, and `start` counts bytes from `base`."""

    base: Register
    start: int
    dtype: np.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    lanes: int = 1
    mutable: bool = False
    """Whether it may change between two reads in a section."""

    @property
    def layout(self) -> Hashable:
        """All but where it is."""
        return self.dtype, self.shape, self.strides, self.lanes, self.mutable

    @property
    def entry_bytes(self) -> int:
        return self.dtype.itemsize * self.lanes

    @property
    def address(self) -> Register:
        return self.base.moved(self.start)

    @property
    def mT(self) -> "Array":
        shape = (*self.shape[:-2], self.shape[-1], self.shape[-2])
        strides = (*self.strides[:-2], self.strides[-1], self.strides[-2])
        return dataclasses.replace(self, shape=shape, strides=strides)

    def at(self, address: Register) -> "Array":
        """An array with the same layout, at another address."""
        return dataclasses.replace(self, base=address, start=0)

    def flipped(self, *axes: int) -> "Array":
        start = self.start
        strides = list(self.strides)
        for axis in axes:
            start += (self.shape[axis] - 1) * strides[axis] * self.entry_bytes
            strides[axis] *= -1
        return dataclasses.replace(self, start=start, strides=tuple(strides))

    def part(self, index: Subscript) -> "Array":
        """The subarray at this index on the first axis."""
        base = self._address(Index.of(index) * self.strides[0], 0)
        shape = self.shape[1:]
        strides = self.strides[1:]
        return dataclasses.replace(
            self, base=base, start=0, shape=shape, strides=strides
        )

    def offset(self, index: Sequence[Subscript] | Subscript) -> Index:
        """How far an entry is from the first, in entries."""
        total = Index({})
        subscripts = [index] if isinstance(index, Subscript) else index
        for subscript, stride in zip(subscripts, self.strides, strict=True):
            if stride:
                total += Index.of(subscript) * stride
        return total

    def __getitem__(self, index: Sequence[Subscript] | Subscript) -> Register:
        return self.load(self.offset(index))

    def __setitem__(
        self, index: Sequence[Subscript] | Subscript, entry: Operand
    ) -> None:
        self.store(self.offset(index), entry)

    def load(self, offset: Index) -> Register:
        width = self._width(offset)
        pure = not self.mutable
        if _is_one_vector(offset):
            return self._address(offset, 0).load(self.dtype, width, pure)
        addresses = (self._address(offset, lane) for lane in range(width))
        return self.base.code.vector([v.load(self.dtype, 1, pure) for v in addresses])

    def store(self, offset: Index, entry: Operand) -> None:
        width = self._width(offset)
        if not isinstance(entry, Register):
            entry = self.base.code.literal(entry, self.dtype)
        if _is_one_vector(offset):
            self._address(offset, 0).store(entry.spread(width))
            return
        for lane in range(width):
            self._address(offset, lane).store(entry.lane(lane))

    def _width(self, offset: Index) -> int:
        return max(self.lanes, offset.width, *(term.width for term in offset.terms))

    def _address(self, offset: Index, lane: int) -> Register:
        size = self.entry_bytes
        variable_bytes = None
        # The terms of outer loops come first, so that their sum moves out of inner ones.
        for register in sorted(offset.terms, key=lambda register: register.depth):
            factor = offset.terms[register] * size
            if factor:
                term = register.lane(lane)
                term = term if factor == 1 else term * factor
                variable_bytes = (
                    term if variable_bytes is None else variable_bytes + term
                )
        fixed_bytes = self.start + (offset.constant + lane * offset.lane_stride) * size
        if self.lanes > 1:
            fixed_bytes += lane * self.dtype.itemsize
        if variable_bytes is None:
            return self.base.moved(fixed_bytes)
        return self.base.moved(variable_bytes).moved(fixed_bytes)


def _is_one_vector(offset: Index) -> bool:
    return offset.lane_stride in (0, 1) and all(
        term.width == 1 for term in offset.terms
    )


@dataclasses.dataclass(frozen=True)
class Tile:
    """Consecutive indices on an axis. The last tile ends with the axis, and may overlap."""

    first: Index
    nominal: Integer
    """Where it would start without the overlap."""
    may_overlap: bool

    def vector(self, width: int) -> Index:
        """Its first `width` indices, one in each lane."""
        return self.first + Index.lanes(width)

    def unvisited(self, code: Function, width: int) -> Register | None:
        """Which lanes of that vector no earlier tile had; `None` for all."""
        if not self.may_overlap:
            return None
        return self.vector(width).register(code) >= self.nominal


def tiles(
    code: Function,
    length: int,
    size: int,
    start: Integer = 0,
    stop: Integer | None = None,
    carry: list[Register] | None = None,
) -> Iterator[Tile]:
    """A loop over tiles that cover an axis, or its indices from `start` to `stop`."""
    is_aligned = isinstance(start, int) and start % size == 0
    may_overlap = length % size != 0 or not is_aligned
    for nominal in code.range(start, length if stop is None else stop, size, carry):
        first = code.integer(nominal).lesser(length - size) if may_overlap else nominal
        yield Tile(Index.of(first), nominal, may_overlap)


def nest(
    code: Function, shape: Sequence[int], carry: list[Register] | None = None
) -> Iterator[tuple[Integer, ...]]:
    """Nested loops over every index of a shape."""
    if not shape:
        yield ()
        return
    for first in code.range(0, shape[0], carry=carry):
        for rest in nest(code, shape[1:], carry):
            yield first, *rest


def ceiling_division(a: int, b: int) -> int:
    return (a + b - 1) // b


def widest(length: int, most: int) -> int:
    """The widest vector that fits an axis."""
    return min(most, 1 << (max(length, 1).bit_length() - 1))


def tile_size(length: int, most: int) -> int:
    """The size up to `most` that covers an axis in the fewest tiles, with least overlap."""
    return ceiling_division(length, ceiling_division(length, most))


def masked(mask: Register | None, entry: Register, otherwise: Operand) -> Register:
    """`entry` in the lanes of a mask, which may be `None` for all."""
    return entry if mask is None else mask.select(entry, otherwise)
