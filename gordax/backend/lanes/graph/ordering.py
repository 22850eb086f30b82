"""The rules of primitives that sort and search."""

import functools
from collections.abc import Sequence

import numpy as np

from .builder import Graph
from .elementwise import Rule
from .indexing import permuted
from .views import Unsupported, View

_LONGEST_SORT = 2**15
"""Sorting compares all pairs, which takes a second at this length."""


def _places(graph: Graph, keys: Sequence[View], axis: int) -> View:
    """A stable order: each entry goes to the count of those that belong before it."""
    shape = keys[0].shape
    if shape[axis] > _LONGEST_SORT:
        raise Unsupported("a long sort")
    rank = len(shape)
    pairs = (*shape, shape[axis])

    def both(x: View) -> tuple[View, View]:
        along = [rank if k == axis else k for k in range(rank)]
        return x.broadcast(pairs, along), x.broadcast(pairs, range(rank))

    before = graph.map("lt", *both(graph.iota(shape, axis)))
    for key in reversed(keys):
        # NaN goes last.
        for own in (key, graph.map("ne", key, key)):
            other, entry = both(own)
            kept = graph.map("select", graph.map("gt", other, entry), False, before)
            before = graph.map("or", graph.map("lt", other, entry), kept)
    return graph.reduce("add", graph.cast(before, np.int32), [rank])


def _sort(
    graph: Graph, *operands: View, dimension: int, num_keys: int, **_: object
) -> list[View]:
    places = _places(graph, operands[:num_keys], dimension)
    return [permuted(graph, x, places, dimension) for x in operands]


def _top_k(graph: Graph, x: View, *, k: int, axis: int = -1, **_: object) -> list[View]:
    axis %= x.ndim
    falling = graph.map("not", _in_total_order(graph, x))
    places = _places(graph, [falling], axis)
    operands = x, graph.iota(x.shape, axis)
    return [permuted(graph, v, places, axis).sliced(axis, 0, k) for v in operands]


def _in_total_order(graph: Graph, x: View) -> View:
    """Integers that are ordered as IEEE 754 orders floats, with `−0 < 0` and `∞ < NaN`."""
    if x.dtype.kind != "f":
        return x
    integer = np.dtype(f"i{x.dtype.itemsize}")
    bits = graph.map("bitcast", x, dtype=integer)
    mirrored = graph.map("xor", bits, np.iinfo(integer).max)
    return graph.map("select", graph.map("lt", bits, 0), mirrored, bits)


def _compared(name: str, graph: Graph, a: View, b: View) -> View:
    return graph.map(name, _in_total_order(graph, a), _in_total_order(graph, b))


RULES: dict[str, Rule] = {
    "sort": _sort,
    "top_k": _top_k,
    # `searchsorted` is a loop over these.
    "eq_to": functools.partial(_compared, "eq"),
    "le_to": functools.partial(_compared, "le"),
    "lt_to": functools.partial(_compared, "lt"),
}
