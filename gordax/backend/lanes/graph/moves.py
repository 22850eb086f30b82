"""The rules of primitives that move entries to places which are known."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .builder import Graph
from .elementwise import Rule
from .views import View


def _broadcast_in_dim(
    graph: Graph, x: View, *, shape: Any, broadcast_dimensions: Any, **_: Any
) -> View:
    return x.broadcast(shape, broadcast_dimensions)


def _reshape(
    graph: Graph, x: View, *, new_sizes: Any, dimensions: Any, **_: Any
) -> View:
    return graph.reshape(
        x if dimensions is None else x.transposed(dimensions), new_sizes
    )


def _slice(
    graph: Graph, x: View, *, start_indices: Any, limit_indices: Any, strides: Any
) -> View:
    spans = zip(start_indices, limit_indices, strides or [1] * x.ndim, strict=True)
    for axis, (start, stop, step) in enumerate(spans):
        if (count := len(range(start, stop, step))) != x.shape[axis]:
            x = graph.slice(x, axis, int(start), count, int(step))
    return x


def _split(graph: Graph, x: View, *, sizes: Sequence[int], axis: int) -> list[View]:
    starts = np.cumsum([0, *sizes]).tolist()
    return [
        graph.slice(x, axis, a, int(n)) for a, n in zip(starts, sizes, strict=False)
    ]


def _unstack(graph: Graph, x: View, *, axis: int) -> list[View]:
    return [graph.slice(x, axis, k, 1).dropped(axis) for k in range(x.shape[axis])]


def _rev(graph: Graph, x: View, *, dimensions: Sequence[int]) -> View:
    for axis in dimensions:
        x = x.sliced(axis, x.shape[axis] - 1, x.shape[axis], -1)
    return x


def _tile(graph: Graph, x: View, *, reps: Sequence[int]) -> View:
    pairs = list(zip(reps, x.shape, strict=True))
    spread = x.broadcast([n for pair in pairs for n in pair], range(1, 2 * x.ndim, 2))
    return graph.reshape(spread, [copies * length for copies, length in pairs])


def pad(graph: Graph, x: View, fill: View, *, padding_config: Any) -> View:
    def filler(axis: int, count: int) -> View:
        return fill.broadcast((*x.shape[:axis], count, *x.shape[axis + 1 :]))

    for axis, widths in enumerate(padding_config):
        before, after, between = map(int, widths)
        if between and (length := x.shape[axis]) > 1:
            spaced = graph.stack([x] + [filler(axis, length)] * between, axis + 1)
            x = graph.reshape(spaced, filler(axis, length * (between + 1)).shape)
            x = x.sliced(axis, 0, x.shape[axis] - between)
        pieces = [filler(axis, max(before, 0)), x, filler(axis, max(after, 0))]
        x = graph.concatenate(pieces, axis)
        if before < 0 or after < 0:
            count = x.shape[axis] + min(before, 0) + min(after, 0)
            x = graph.slice(x, axis, max(-before, 0), count)
    return x


def _iota(graph: Graph, *, shape: Any, dimension: int, dtype: Any, **_: Any) -> View:
    return graph.iota(shape, dimension, dtype)


RULES: dict[str, Rule] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "reshape": _reshape,
    "squeeze": lambda _, x, *, dimensions: x.dropped(*dimensions),
    "transpose": lambda _, x, *, permutation: x.transposed(permutation),
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "rev": _rev,
    "tile": _tile,
    "concatenate": lambda graph, *x, dimension: graph.concatenate(x, dimension),
    "stack": lambda graph, *x, axis: graph.stack(x, axis),
    "pad": pad,
    "iota": _iota,
}
