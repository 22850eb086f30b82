"""The rules of primitives that sort and search."""

import functools
from collections.abc import Sequence

import numpy as np

from ..errors import Unsupported
from ..graph.builder import Builder
from ..graph.opcodes import Opcode
from ..graph.views import View
from .indexing import permuted
from .values import Rule

_LONGEST_SORT = 2**15
"""Sorting compares all pairs, which takes a second at this length."""


def _sorted_positions(graph: Builder, keys: Sequence[View], axis: int) -> View:
    """A stable order: each entry goes to the count of those that belong before it."""
    shape = keys[0].shape
    if shape[axis] > _LONGEST_SORT:
        raise Unsupported("a long sort")
    rank = len(shape)
    pair_shape = (*shape, shape[axis])

    def both(x: View) -> tuple[View, View]:
        """For each pair, the other entry and the entry itself."""
        along = [rank if k == axis else k for k in range(rank)]
        return x.broadcast(pair_shape, along), x.broadcast(pair_shape, range(rank))

    precedes = graph.map(Opcode.LT, *both(graph.iota(shape, axis)))
    for key in reversed(keys):
        # NaN goes last.
        for criterion in (key, graph.map(Opcode.NE, key, key)):
            other, entry = both(criterion)
            kept = graph.select(graph.map(Opcode.GT, other, entry), False, precedes)
            precedes = graph.map(Opcode.OR, graph.map(Opcode.LT, other, entry), kept)
    return graph.reduce(Opcode.ADD, graph.cast(precedes, np.int32), [rank])


def _sort(
    graph: Builder, *operands: View, dimension: int, num_keys: int, **_: object
) -> list[View]:
    positions = _sorted_positions(graph, operands[:num_keys], dimension)
    return [permuted(graph, x, positions, dimension) for x in operands]


def _top_k(
    graph: Builder, x: View, *, k: int, axis: int = -1, **_: object
) -> list[View]:
    axis %= x.ndim
    falling = graph.map(Opcode.NOT, _in_total_order(graph, x))
    positions = _sorted_positions(graph, [falling], axis)
    operands = [x, graph.iota(x.shape, axis)]
    return [permuted(graph, v, positions, axis).sliced(axis, 0, k) for v in operands]


def _in_total_order(graph: Builder, x: View) -> View:
    """Integers that are ordered as IEEE 754 orders floats, with `−0 < 0` and `∞ < NaN`."""
    if x.dtype.kind != "f":
        return x
    integer = np.dtype(f"i{x.dtype.itemsize}")
    bits = graph.map(Opcode.BITCAST, x, dtype=integer)
    mirrored = graph.map(Opcode.XOR, bits, np.iinfo(integer).max)
    return graph.select(graph.map(Opcode.LT, bits, 0), mirrored, bits)


def _compared(opcode: Opcode, graph: Builder, a: View, b: View) -> View:
    return graph.map(opcode, _in_total_order(graph, a), _in_total_order(graph, b))


RULES: dict[str, Rule] = {
    "sort": _sort,
    "top_k": _top_k,
    # `searchsorted` is a loop over these.
    "eq_to": functools.partial(_compared, Opcode.EQ),
    "le_to": functools.partial(_compared, Opcode.LE),
    "lt_to": functools.partial(_compared, Opcode.LT),
}
