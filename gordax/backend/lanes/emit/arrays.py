"""Arrays in memory, and the loops that run over them.

A vector's lanes are one of two things. If an array has `lanes > 1`, each of its entries is a
vector with a lane for each member. Otherwise a loop may take several entries at a time, and
its index then has a `width`.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .ir import Function
from .registers import INT64, Register


class Index:
    """A sum of multiples of registers. Lane `k` of a wide one is `k · across` further."""

    __slots__ = ("terms", "constant", "across", "width")

    def __init__(
        self,
        terms: dict[Register, int],
        constant: int = 0,
        across: int = 0,
        width: int = 1,
    ):
        self.terms = terms
        self.constant = constant
        self.across = across
        self.width = width if across else 1

    @staticmethod
    def of(value: "Place") -> "Index":
        if isinstance(value, Index):
            return value
        if isinstance(value, Register):
            return Index(
                {value if value.dtype == INT64 else value.as_integer(INT64): 1}
            )
        return Index({}, int(value))

    def __add__(self, other: "Place") -> "Index":
        other = Index.of(other)
        terms = dict(self.terms)
        for register, factor in other.terms.items():
            terms[register] = terms.get(register, 0) + factor
        across = self.across + other.across
        width = max(self.width, other.width)
        return Index(terms, self.constant + other.constant, across, width)

    def __mul__(self, factor: int) -> "Index":
        terms = {register: own * factor for register, own in self.terms.items()}
        return Index(terms, self.constant * factor, self.across * factor, self.width)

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
        steps = code.integers([k * self.across for k in range(self.width)])
        return self.scalar(code) + steps


Place = Index | Register | int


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
    def layout(self) -> tuple[Any, ...]:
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
        shape, strides = ((*v[:-2], v[-1], v[-2]) for v in (self.shape, self.strides))
        return dataclasses.replace(self, shape=shape, strides=strides)

    def flipped(self, *axes: int) -> "Array":
        start = self.start
        strides = list(self.strides)
        for axis in axes:
            start += (self.shape[axis] - 1) * strides[axis] * self.entry_bytes
            strides[axis] *= -1
        return dataclasses.replace(self, start=start, strides=tuple(strides))

    def part(self, index: Place) -> "Array":
        """The subarray at this place on the first axis."""
        base = self._address(Index.of(index) * self.strides[0], 0)
        shape = self.shape[1:]
        strides = self.strides[1:]
        return dataclasses.replace(
            self, base=base, start=0, shape=shape, strides=strides
        )

    def place(self, index: Sequence[Place] | Place) -> Index:
        total = Index({})
        places = index if isinstance(index, Sequence) else [index]
        for own, stride in zip(places, self.strides, strict=True):
            if stride:
                total += Index.of(own) * stride
        return total

    def __getitem__(self, index: Sequence[Place] | Place) -> Register:
        return self.load(self.place(index))

    def __setitem__(self, index: Sequence[Place] | Place, entry: Any) -> None:
        self.store(self.place(index), entry)

    def load(self, place: Index) -> Register:
        width = self._width(place)
        pure = not self.mutable
        if self._is_one_vector(place):
            return self._address(place, 0).load(self.dtype, width, pure)
        lanes = (self._address(place, k) for k in range(width))
        return self.base.code.vector([v.load(self.dtype, 1, pure) for v in lanes])

    def store(self, place: Index, entry: Any) -> None:
        width = self._width(place)
        if not isinstance(entry, Register):
            entry = self.base.code.literal(entry, self.dtype)
        if self._is_one_vector(place):
            return self._address(place, 0).store(entry.spread(width))
        for k in range(width):
            self._address(place, k).store(entry.lane(k))

    def _width(self, place: Index) -> int:
        return max(self.lanes, place.width, *(own.width for own in place.terms))

    def _is_one_vector(self, place: Index) -> bool:
        return place.across in (0, 1) and all(own.width == 1 for own in place.terms)

    def _address(self, place: Index, lane: int) -> Register:
        size = self.entry_bytes
        offset = None
        # The terms of outer loops come first, so that their sum moves out of inner ones.
        for register, factor in sorted(place.terms.items(), key=lambda t: t[0].depth):
            if factor:
                term = register.lane(lane)
                term = term if factor * size == 1 else term * (factor * size)
                offset = term if offset is None else offset + term
        fixed = self.start + (place.constant + lane * place.across) * size
        fixed += lane * self.dtype.itemsize * (self.lanes > 1)
        return (self.base if offset is None else self.base.moved(offset)).moved(fixed)


@dataclasses.dataclass(frozen=True)
class Tile:
    """Consecutive places on an axis. The last tile ends with the axis, and may overlap."""

    first: Index
    nominal: Any
    """Where it would start without the overlap."""
    overlaps: bool

    def vector(self, width: int, k: int = 0) -> Index:
        """Its `k`-th stretch of so many places."""
        return self.first + Index({}, k * width, int(width > 1), width)

    def fresh(self, code: Function, width: int) -> Register | None:
        """Which lanes of its first vector no earlier tile had; `None` for all."""
        if not self.overlaps:
            return None
        return self.vector(width).register(code) >= self.nominal


def tiles(
    code: Function,
    stop: int,
    size: int,
    start: Any = 0,
    carry: list[Register] | None = None,
    until: Any = None,
) -> Iterator[Tile]:
    """Cover an axis of length `stop`, or its places from `start` to `until`."""
    overlaps = stop % size != 0 or not isinstance(start, int) or start % size != 0
    for nominal in code.range(start, stop if until is None else until, size, carry):
        first = nominal
        if overlaps:
            first = code.integer(nominal).lesser(stop - size)
        yield Tile(Index.of(first), nominal, overlaps)


def nest(
    code: Function, shape: Sequence[int], carry: list[Register] | None = None
) -> Iterator[tuple[Any, ...]]:
    """Nested loops over every index of a shape."""
    if not shape:
        yield ()
        return
    for first in code.range(0, shape[0], carry=carry):
        for rest in nest(code, shape[1:], carry):
            yield first, *rest


def widest(length: int, most: int) -> int:
    """The widest vector that fits an axis."""
    return min(most, 1 << (max(length, 1).bit_length() - 1))


def tile_size(length: int, most: int) -> int:
    """The size up to `most` that covers an axis in the fewest tiles, with least overlap."""
    return -(-length // -(-length // most))


def masked(mask: Register | None, entry: Register, otherwise: Any) -> Register:
    """`entry` in the lanes of a mask, which may be `None` for all."""
    return entry if mask is None else mask.select(entry, otherwise)
