"""The rules of primitives that move entries to places which are known."""

import itertools
from collections.abc import Sequence

from numpy.typing import DTypeLike

from ..graph.builder import Builder
from ..graph.views import Shape, View
from .values import Rule


def _broadcast_in_dim(
    _graph: Builder,
    x: View,
    *,
    shape: Shape,
    broadcast_dimensions: Sequence[int],
    **_: object,
) -> View:
    return x.broadcast(shape, broadcast_dimensions)


def _reshape(
    graph: Builder,
    x: View,
    *,
    new_sizes: Shape,
    dimensions: Sequence[int] | None,
    **_: object,
) -> View:
    if dimensions is not None:
        x = x.transposed(dimensions)
    return graph.reshape(x, new_sizes)


def _slice(
    graph: Builder,
    x: View,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> View:
    spans = zip(start_indices, limit_indices, strides or [1] * x.ndim, strict=True)
    for axis, (start, stop, step) in enumerate(spans):
        count = len(range(start, stop, step))
        if count != x.shape[axis]:
            x = graph.slice(x, axis, int(start), count, int(step))
    return x


def _split(graph: Builder, x: View, *, sizes: Sequence[int], axis: int) -> list[View]:
    edges = itertools.accumulate(map(int, sizes), initial=0)
    return [
        graph.slice(x, axis, start, stop - start)
        for start, stop in itertools.pairwise(edges)
    ]


def _unstack(graph: Builder, x: View, *, axis: int) -> list[View]:
    return [graph.slice(x, axis, k, 1).dropped(axis) for k in range(x.shape[axis])]


def _rev(_graph: Builder, x: View, *, dimensions: Sequence[int]) -> View:
    for axis in dimensions:
        x = x.sliced(axis, x.shape[axis] - 1, x.shape[axis], -1)
    return x


def _tile(graph: Builder, x: View, *, reps: Sequence[int]) -> View:
    pairs = list(zip(reps, x.shape, strict=True))
    spread = x.broadcast([n for pair in pairs for n in pair], range(1, 2 * x.ndim, 2))
    return graph.reshape(spread, [copies * length for copies, length in pairs])


def pad(
    graph: Builder,
    x: View,
    fill: View,
    *,
    padding_config: Sequence[tuple[int, int, int]],
) -> View:
    for axis, (before, after, between) in enumerate(padding_config):
        if between and x.shape[axis] > 1:
            x = _pad_interior(graph, x, fill, axis, int(between))
        x = _pad_edges(graph, x, fill, axis, int(before), int(after))
    return x


def _pad_interior(graph: Builder, x: View, fill: View, axis: int, between: int) -> View:
    length = x.shape[axis] * (between + 1)
    spaced = graph.stack([x] + [fill.broadcast(x.shape)] * between, axis + 1)
    spaced = graph.reshape(spaced, _with_length(x.shape, axis, length))
    return spaced.sliced(axis, 0, length - between)


def _pad_edges(
    graph: Builder, x: View, fill: View, axis: int, before: int, after: int
) -> View:
    """A negative width cuts entries off."""
    head = fill.broadcast(_with_length(x.shape, axis, max(before, 0)))
    tail = fill.broadcast(_with_length(x.shape, axis, max(after, 0)))
    x = graph.concatenate([head, x, tail], axis)
    if before >= 0 and after >= 0:
        return x
    count = x.shape[axis] + min(before, 0) + min(after, 0)
    return graph.slice(x, axis, max(-before, 0), count)


def _with_length(shape: Shape, axis: int, length: int) -> Shape:
    return (*shape[:axis], length, *shape[axis + 1 :])


def _iota(
    graph: Builder, *, shape: Shape, dimension: int, dtype: DTypeLike, **_: object
) -> View:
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
