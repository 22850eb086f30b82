"""Between XLA's arrays, where members lie one after another, and a tile of them in lanes."""

import numpy as np

from .arrays import masked
from .ir import Function
from .registers import ADDRESS, BOOL, BYTE, INT64, Register


def _transposed(vectors: list[Register]) -> list[Register]:
    """A square of entries, by taking every other one as often as its side has bits."""
    width = len(vectors)
    for _ in range(width.bit_length() - 1):
        pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
        vectors = [
            a.shuffled(range(k, 2 * width, 2), b) for k in (0, 1) for a, b in pairs
        ]
    return vectors


def exchange(
    tile: Register,
    array: Register,
    places: Register,
    size: int,
    dtype: np.dtype,
    lanes: int,
    inward: bool,
) -> None:
    """Copy `size` entries of each member. `places` points to a list of their rows."""
    dtype = BYTE if dtype == BOOL else dtype
    item = dtype.itemsize
    is_long = size >= lanes > 1 and dtype.kind == "f"

    def write(
        code: Function,
        tile: Register,
        array: Register,
        places: Register,
        size: Register,
    ) -> None:
        def row(lane: Register | int) -> Register:
            return array.moved(
                places.moved(8 * lane).load(INT64, pure=True) * size * item
            )

        if not is_long:
            for lane in code.range(0, lanes):
                start = row(lane)
                for k in code.range(0, size):
                    pair = start.moved(k * item), tile.moved((k * lanes + lane) * item)
                    pair[inward].store(pair[not inward].load(dtype))
            return
        rows = [row(lane) for lane in range(lanes)]
        for nominal in code.range(0, size, lanes):
            first = nominal.lesser(size - lanes)
            outside = [own.moved(first * item) for own in rows]
            inside = [
                tile.moved(first * (lanes * item)).moved(k * lanes * item)
                for k in range(lanes)
            ]
            sources, targets = (outside, inside) if inward else (inside, outside)
            vectors = _transposed([source.load(dtype, lanes) for source in sources])
            for target, vector in zip(targets, vectors, strict=True):
                target.store(vector)

    code = tile.code
    key = ("load" if inward else "save", dtype, is_long)
    routine = code.module.routine(key, [ADDRESS] * 3 + [INT64], write)
    code.call(routine, [tile, array, places, code.integer(size)])


def add_up(
    tile: Register,
    total: Register,
    count: Register,
    is_first: Register,
    size: int,
    dtype: np.dtype,
    lanes: int,
) -> None:
    """Add the first `count` members to a total, which the first tile overwrites."""
    item = dtype.itemsize

    def write(
        code: Function, tile: Register, total: Register, *given: Register
    ) -> None:
        count, is_first, size = given
        real = code.integers(range(lanes)) < count if lanes > 1 else None
        for k in code.range(0, size):
            entries = tile.moved(k * (lanes * item)).load(dtype, lanes)
            place = total.moved(k * item)
            own = masked(real, entries, 0).folded(Register.__add__)
            place.store(is_first.select(own, place.load(dtype) + own))

    code = tile.code
    routine = code.module.routine(
        ("add_up", dtype), [ADDRESS, ADDRESS, INT64, BOOL, INT64], write
    )
    code.call(routine, [tile, total, count, is_first, code.integer(size)])
