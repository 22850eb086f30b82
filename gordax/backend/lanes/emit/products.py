"""Products of matrices, in tiles whose sums stay in registers."""

from collections.abc import Callable, Iterator
from typing import Any

from ..graph.algebra import Product
from ..graph.views import View
from ..runtime.machine import Machine
from . import scalars
from .arrays import Array, Index, Place, masked, tile_size, tiles, widest
from .ir import Function
from .registers import Register

Entry = Callable[[Place, Place], Register]
"""A matrix, as a function of a row and a column."""

_CHAINS = 8
"""So many sums in turn keep two multipliers busy."""


class Columns:
    """The columns of a matrix, cut into tiles of `count` vectors of `width` entries."""

    def __init__(self, machine: Machine, like: Array, most: int):
        self.length = like.shape[-1]
        self.lanes = like.lanes
        is_wide = like.lanes == 1 and like.strides[-1] == 1
        self.width = widest(self.length, machine.width(like.dtype)) if is_wide else 1
        self._vectors = -(-self.length // self.width)
        self.count = tile_size(self._vectors, most)

    def tiles(
        self, code: Function, start: Any = 0, until: Any = None
    ) -> Iterator[list[Index]]:
        """The vectors of each tile that has a column from `start` to before `until`."""
        width = self.width
        if width > 1:
            start = start // width if isinstance(start, int) else start >> _bits(width)
            until = until and (code.integer(until) + (width - 1)) >> _bits(width)
        for tile in tiles(code, self._vectors, self.count, start, until=until):
            firsts = [(tile.first + k) * width for k in range(self.count)]
            if self.length % width:
                firsts[-1] = Index.of(
                    firsts[-1].register(code).lesser(self.length - width)
                )
            yield [first + Index({}, 0, int(width > 1), width) for first in firsts]


def _bits(width: int) -> int:
    return width.bit_length() - 1


def accumulated(
    code: Function,
    totals: list[Register],
    span: tuple[Any, Any],
    left: Callable[[Place], list[Register]],
    right: Callable[[Place], list[Register]],
    subtract: bool = False,
) -> list[Register]:
    """The totals, row by row, plus the outer products of `left(k)` and `right(k)`."""
    for k in code.range(*span, carry=totals):
        columns = right(k)
        terms = (a * b for a in left(k) for b in columns)
        totals[:] = [
            t - v if subtract else t + v for t, v in zip(totals, terms, strict=True)
        ]
    return totals


def wants_rows(a: View, b: View) -> bool:
    """Whether, without lanes, `b` should first be copied so that its rows are contiguous."""
    return b.strides[2] != 1 and min(a.shape[1], b.shape[2]) >= 4


def product(
    code: Function, machine: Machine, out: Array, a: Array, b: Array, option: Product
) -> None:
    for k in code.range(0, out.shape[0]):
        c = out.part(k)
        left = a.part(k)
        right = b.part(k)
        through = [scalars.RULES[name] for name in option.through]
        if c.shape[1] == 1 or (
            c.lanes == 1 and c.shape[0] > 1 and right.strides[1] != 1
        ):
            c, left, right, through = c.mT, right.mT, left.mT, through[::-1]
        if c.lanes == 1 and right.strides[1] != 1 and right.strides[0] == 1:
            _by_inner_products(code, machine, c, left, right, through)
        else:
            _by_outer_products(
                code, machine, c, left, right, through, option.is_symmetric
            )


def _by_outer_products(
    code: Function,
    machine: Machine,
    c: Array,
    a: Array,
    b: Array,
    through: Any,
    symmetric: bool,
) -> None:
    (m, terms) = a.shape
    is_large = machine.registers >= 32
    # A tile's sums, a row of one operand and an entry of the other must fit the registers.
    most = _CHAINS if m == 1 else 5 if is_large and c.lanes > 1 else 3
    columns = Columns(machine, _in_lanes_of(b, c), most)
    fitting = (machine.registers - 1) // columns.count - 1
    height = tile_size(m, min(max(fitting, 1), _CHAINS))
    zero = code.literal(0, c.dtype, c.lanes * columns.width)
    for own in columns.tiles(code):
        for tile in tiles(code, m, height, own[0].scalar(code) if symmetric else 0):
            rows = [tile.first + i for i in range(height)]
            totals = accumulated(
                code,
                [zero] * (height * columns.count),
                (0, terms),
                lambda k, rows=rows: [through[0](a[i, k]) for i in rows],
                lambda k, own=own: [through[1](b[k, j]) for j in own],
            )
            for place, total in zip(
                ((i, j) for i in rows for j in own), totals, strict=True
            ):
                c[place] = total
    if symmetric:
        with code.section():
            for i in code.range(1, m):
                for j in code.range(0, i):
                    c[j, i] = c[i, j]


def _in_lanes_of(array: Array, other: Array) -> Array:
    """A shared operand of a product in lanes is read one entry at a time."""
    return Array(array.base, 0, array.dtype, array.shape, array.strides, other.lanes)


def _by_inner_products(
    code: Function, machine: Machine, c: Array, a: Array, b: Array, through: Any
) -> None:
    """Vectors run along the sum, and several sums are folded into one vector of results."""
    (m, terms) = a.shape
    n = b.shape[1]
    width = widest(terms, machine.width(c.dtype))
    count = widest(n, min(width, _CHAINS))
    whole = terms - terms % width
    lanes = Index({}, 0, int(width > 1), width)
    for i in code.range(0, m):
        for tile in tiles(code, n, count):

            def terms_at(
                k: Place, i: Place = i, first: Index = tile.first
            ) -> list[Register]:
                own = through[0](a[i, lanes + k])
                return [own * through[1](b[lanes + k, first + j]) for j in range(count)]

            totals = [code.literal(0, c.dtype, width)] * count
            for k in code.range(0, whole, width, totals):
                totals[:] = [t + v for t, v in zip(totals, terms_at(k), strict=True)]
            if whole < terms:
                fresh = lanes.register(code) >= width - terms % width
                pairs = zip(totals, terms_at(terms - width), strict=True)
                totals = [masked(fresh, t + v, t) for t, v in pairs]
            c[i, tile.vector(count)] = _sums(totals)


def _sums(vectors: list[Register]) -> Register:
    """A vector of the sum of each one's lanes."""
    count = len(vectors)
    while len(vectors) > 1 or vectors[0].width > count:
        pairs = list(zip(vectors[::2], vectors[1::2], strict=False)) or [
            (vectors[0], None)
        ]
        length = vectors[0].width * min(len(vectors), 2)
        vectors = [
            a.shuffled(range(0, length, 2), b) + a.shuffled(range(1, length, 2), b)
            for a, b in pairs
        ]
    return vectors[0]
