"""Products of matrices, in tiles whose sums stay in registers."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from ..graph.opcodes import Opcode
from ..graph.ops import MatrixProduct
from ..target import SUMS_IN_FLIGHT, Target
from . import scalars
from .arrays import (
    Array,
    Index,
    Subscript,
    ceiling_division,
    masked,
    tile_size,
    tiles,
    widest,
)
from .llvm import Function
from .registers import Integer, Register

_LEAST_PACKED_SIZE = 4
"""A result needs so many rows and columns to repay a copy of the right operand."""


class ColumnTiles:
    """The columns of a matrix, cut into tiles of `count` vectors of `width` entries."""

    def __init__(self, target: Target, matrix: Array, lanes: int, most_vectors: int):
        """`lanes` are the result's. With several, a shared matrix is read entry by entry."""
        self._length = matrix.shape[-1]
        self.width = 1
        if lanes == 1 and matrix.strides[-1] == 1:
            self.width = widest(self._length, target.width(matrix.dtype))
        self._vectors = ceiling_division(self._length, self.width)
        self.count = tile_size(self._vectors, most_vectors)

    def loop(
        self, code: Function, start: Integer = 0, stop: Integer | None = None
    ) -> Iterator[list[Index]]:
        """The vectors of each tile that has a column from `start` to before `stop`."""
        width = self.width
        if width > 1:
            shift = width.bit_length() - 1
            start = start >> shift
            if stop is not None:
                stop = (code.integer(stop) + (width - 1)) >> shift
        for tile in tiles(code, self._vectors, self.count, start, stop):
            firsts = [(tile.first + k) * width for k in range(self.count)]
            if self._length % width:
                last = firsts[-1].register(code).lesser(self._length - width)
                firsts[-1] = Index.of(last)
            yield [first + Index.lanes(width) for first in firsts]


def accumulated(
    code: Function,
    totals: list[Register],
    span: tuple[Integer, Integer],
    left: Callable[[Integer], list[Register]],
    right: Callable[[Integer], list[Register]],
    subtract: bool = False,
) -> list[Register]:
    """The totals, row by row, plus the outer products of `left(k)` and `right(k)`."""
    for k in code.range(*span, carry=totals):
        row = right(k)
        for n, (a, b) in enumerate(itertools.product(left(k), row)):
            totals[n] = totals[n] - a * b if subtract else totals[n] + a * b
    return totals


def wants_packing(op: MatrixProduct) -> bool:
    """Whether, without lanes, the right operand should first get contiguous rows."""
    return op.right.strides[2] != 1 and min(op.result.shape[1:]) >= _LEAST_PACKED_SIZE


class _Factor(NamedTuple):
    """A matrix whose entries pass through an operation as they are read."""

    array: Array
    opcode: Opcode

    @property
    def mT(self) -> "_Factor":
        return _Factor(self.array.mT, self.opcode)

    def entry(self, i: Subscript, j: Subscript) -> Register:
        return scalars.RULES[self.opcode](self.array[i, j])

    def column(self, rows: Sequence[Subscript], j: Subscript) -> list[Register]:
        return [self.entry(i, j) for i in rows]

    def row(self, i: Subscript, columns: Sequence[Subscript]) -> list[Register]:
        return [self.entry(i, j) for j in columns]


def product(
    op: MatrixProduct,
    target: Target,
    code: Function,
    results: Array,
    lefts: Array,
    rights: Array,
) -> None:
    for k in code.range(0, results.shape[0]):
        c = results.part(k)
        a = _Factor(lefts.part(k), op.left_opcode)
        b = _Factor(rights.part(k), op.right_opcode)
        rows, columns = c.shape
        if columns == 1 or (c.lanes == 1 and rows > 1 and b.array.strides[1] != 1):
            _multiply(code, target, c.mT, b.mT, a.mT, op.is_symmetric)
        else:
            _multiply(code, target, c, a, b, op.is_symmetric)


def _multiply(
    code: Function, target: Target, c: Array, a: _Factor, b: _Factor, is_symmetric: bool
) -> None:
    """`c = ab`."""
    if c.lanes == 1 and b.array.strides[1] != 1 and b.array.strides[0] == 1:
        _by_inner_products(code, target, c, a, b)
    else:
        _by_outer_products(code, target, c, a, b, is_symmetric)


def _by_outer_products(
    code: Function, target: Target, c: Array, a: _Factor, b: _Factor, is_symmetric: bool
) -> None:
    m, terms = a.array.shape
    most_vectors = (
        SUMS_IN_FLIGHT if m == 1 else target.product_tile_vectors(c.lanes > 1)
    )
    column_tiles = ColumnTiles(target, b.array, c.lanes, most_vectors)
    height = tile_size(m, target.product_tile_rows(column_tiles.count))
    zero = code.literal(0, c.dtype, c.lanes * column_tiles.width)
    for columns in column_tiles.loop(code):
        first_row = columns[0].scalar(code) if is_symmetric else 0
        for tile in tiles(code, m, height, first_row):
            rows = [tile.first + i for i in range(height)]
            totals = accumulated(
                code,
                [zero] * (height * len(columns)),
                (0, terms),
                left=partial(a.column, rows),
                right=partial(b.row, columns=columns),
            )
            for index, total in zip(
                itertools.product(rows, columns), totals, strict=True
            ):
                c[index] = total
    if is_symmetric:
        _mirror_lower_triangle(code, c)


def _mirror_lower_triangle(code: Function, c: Array) -> None:
    with code.section():
        for i in code.range(1, c.shape[0]):
            for j in code.range(0, i):
                c[j, i] = c[i, j]


def _by_inner_products(
    code: Function, target: Target, c: Array, a: _Factor, b: _Factor
) -> None:
    """Vectors run along the sum, and several sums are folded into one vector of results."""
    m, terms = a.array.shape
    n = b.array.shape[1]
    width = widest(terms, target.width(c.dtype))
    count = widest(n, min(width, SUMS_IN_FLIGHT))
    remainder = terms % width
    lanes = Index.lanes(width)

    def terms_from(k: Integer, i: Integer, first: Index) -> list[Register]:
        left = a.entry(i, lanes + k)
        return [left * b.entry(lanes + k, first + j) for j in range(count)]

    for i in code.range(0, m):
        for tile in tiles(code, n, count):
            totals = [code.literal(0, c.dtype, width)] * count
            for k in code.range(0, terms - remainder, width, totals):
                pairs = zip(totals, terms_from(k, i, tile.first), strict=True)
                totals[:] = [total + term for total, term in pairs]
            if remainder:
                unvisited = lanes.register(code) >= width - remainder
                pairs = zip(
                    totals, terms_from(terms - width, i, tile.first), strict=True
                )
                totals = [
                    masked(unvisited, total + term, total) for total, term in pairs
                ]
            c[i, tile.vector(count)] = _horizontal_sums(totals)


def _horizontal_sums(vectors: list[Register]) -> Register:
    """A vector of the sum of each one's lanes. Their number is a power of two."""
    count = len(vectors)
    while len(vectors) > 1:
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [_neighbours_added(2 * a.width, a, b) for a, b in pairs]
    (sums,) = vectors
    while sums.width > count:
        sums = _neighbours_added(sums.width, sums)
    return sums


def _neighbours_added(length: int, a: Register, b: Register | None = None) -> Register:
    """The sum of each pair among so many lanes of `a`, followed by `b`."""
    return a.shuffled(range(0, length, 2), b) + a.shuffled(range(1, length, 2), b)
