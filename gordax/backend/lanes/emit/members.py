"""Between XLA's arrays, where members lie one after another, and a tile of them in lanes."""

import operator
from typing import NamedTuple

import numpy as np

from .arrays import masked
from .llvm import Function
from .registers import ADDRESS, BOOL, BYTE, INT64, Integer, Register


class Layout(NamedTuple):
    size: int
    """The entries of one member."""
    dtype: np.dtype
    lanes: int

    @property
    def row_bytes(self) -> int:
        return self.size * self.dtype.itemsize


def exchange(
    tile: Register, array: Register, rows: Register, layout: Layout, into_tile: bool
) -> None:
    """Copy each member's entries. `rows` points to a list of the members' rows."""
    dtype = BYTE if layout.dtype == BOOL else layout.dtype
    by_squares = layout.size >= layout.lanes > 1 and dtype.kind == "f"

    def write(_: Function, *parameters: Register) -> None:
        tile, array, rows, size = parameters
        copier = _Copier(tile, array, rows, size, dtype, layout.lanes, into_tile)
        if by_squares:
            copier.copy_squares()
        else:
            copier.copy_entries()

    code = tile.code
    name = "load" if into_tile else "save"
    kinds = [ADDRESS, ADDRESS, ADDRESS, INT64]
    routine = code.module.subroutine(name, (dtype, by_squares), kinds, write)
    code.call(routine, [tile, array, rows, code.integer(layout.size)])


class _Copier(NamedTuple):
    tile: Register
    array: Register
    rows: Register
    size: Register
    dtype: np.dtype
    lanes: int
    into_tile: bool

    def _row(self, lane: Integer) -> Register:
        row = self.rows.moved(INT64.itemsize * lane).load(INT64, pure=True)
        return self.array.moved(row * self.size * self.dtype.itemsize)

    def copy_entries(self) -> None:
        code = self.tile.code
        item = self.dtype.itemsize
        for lane in code.range(0, self.lanes):
            row = self._row(lane)
            for k in code.range(0, self.size):
                in_array = row.moved(k * item)
                in_tile = self.tile.moved((k * self.lanes + lane) * item)
                if self.into_tile:
                    in_tile.store(in_array.load(self.dtype))
                else:
                    in_array.store(in_tile.load(self.dtype))

    def copy_squares(self) -> None:
        """A vector from each member at a time. The last square may overlap."""
        code = self.tile.code
        lanes = self.lanes
        item = self.dtype.itemsize
        rows = [self._row(lane) for lane in range(lanes)]
        for nominal in code.range(0, self.size, lanes):
            first = code.integer(nominal).lesser(self.size - lanes)
            in_array = [row.moved(first * item) for row in rows]
            square = self.tile.moved(first * (lanes * item))
            in_tile = [square.moved(k * lanes * item) for k in range(lanes)]
            sources = in_array if self.into_tile else in_tile
            targets = in_tile if self.into_tile else in_array
            vectors = _transposed(
                [source.load(self.dtype, lanes) for source in sources]
            )
            for target, vector in zip(targets, vectors, strict=True):
                target.store(vector)


def _transposed(vectors: list[Register]) -> list[Register]:
    """A square of entries, by taking every other one as often as its side has bits."""
    width = len(vectors)
    for _ in range(width.bit_length() - 1):
        pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
        evens = [a.shuffled(range(0, 2 * width, 2), b) for a, b in pairs]
        odds = [a.shuffled(range(1, 2 * width, 2), b) for a, b in pairs]
        vectors = evens + odds
    return vectors


def add_up(
    tile: Register, total: Register, count: Register, is_first: Register, layout: Layout
) -> None:
    """Add the first `count` members to a total, which the first tile overwrites."""
    _, dtype, lanes = layout

    def write(code: Function, *parameters: Register) -> None:
        tile, total, count, is_first, size = parameters
        is_member = code.integers(range(lanes)) < count if lanes > 1 else None
        for k in code.range(0, size):
            entries = tile.moved(k * (lanes * dtype.itemsize)).load(dtype, lanes)
            address = total.moved(k * dtype.itemsize)
            subtotal = masked(is_member, entries, 0).folded(operator.add)
            address.store(is_first.select(subtotal, address.load(dtype) + subtotal))

    code = tile.code
    kinds = [ADDRESS, ADDRESS, INT64, BOOL, INT64]
    routine = code.module.subroutine("add_up", dtype, kinds, write)
    code.call(routine, [tile, total, count, is_first, code.integer(layout.size)])
