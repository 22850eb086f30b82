"""The rules of primitives that read or write at places which are data.

Each is a strided window into an array, moved by an offset for each of its entries.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from .builder import Graph, Op
from .elementwise import Rule, combination
from .views import Unsupported, View


class _Window(NamedTuple):
    view: View
    offsets: View
    inside: View
    """Whether the window was in bounds before it was clamped."""


def _window(
    graph: Graph,
    x: View,
    sizes: Sequence[int],
    starts: dict[int, View],
    shape: Sequence[int],
    axes: dict[int, int],
) -> _Window:
    """A window of these `sizes` at `starts`, with `x`'s axes as those `axes` of `shape`."""
    kind = np.dtype(np.int32 if x.buffer.size < 2**31 else np.int64)
    offsets = graph.full(shape, 0, kind)
    inside = graph.full(shape, True, bool)
    for axis, start in starts.items():
        start = start if start.dtype == kind else graph.cast(start, np.int64)
        clamped = graph.map(
            "min", graph.map("max", start, 0), x.shape[axis] - sizes[axis]
        )
        inside = graph.map("and", inside, graph.map("eq", start, clamped))
        step = graph.map("mul", graph.cast(clamped, kind), x.strides[axis])
        offsets = graph.map("add", offsets, step)
    strides = [0] * len(shape)
    for axis, place in axes.items():
        strides[place] = x.strides[axis]
    return _Window(x.strided(shape, strides), offsets, inside)


def _read(graph: Graph, window: _Window) -> View:
    view, offsets, _ = window
    if view.size == 0 or view.literal is not None:
        return view
    if offsets.buffer.constant is not None:
        if (plain := _affine(view, offsets)) is not None:
            return plain
        if (table := view.buffer.constant) is not None:
            places = offsets.value + view.offset
            for own, stride in zip(
                np.indices(view.shape, sparse=True), view.strides, strict=True
            ):
                places = places + own * stride
            return graph.constant(table[places])
    taken = graph.pointwise("take", [view.squeezed(), offsets.squeezed()], view.dtype)
    return graph.reshape(taken, view.shape)


def _affine(view: View, offsets: View) -> View | None:
    """The window as a view, if its offsets are evenly spaced, as on a diagonal."""
    strides = list(view.strides)
    table = offsets.value
    table = table[tuple(slice(None if stride else 1) for stride in offsets.strides)]
    for axis in range(view.ndim):
        if (steps := np.diff(table, axis=axis)).size:
            if (steps != steps.flat[0]).any():
                return None
            strides[axis] += int(steps.flat[0])
    return view.strided(view.shape, strides, int(table.flat[0]))


def _written(graph: Graph, x: View, window: _Window, updates: View, rule: str) -> View:
    """`x`, combined by a rule with the updates. `window` is one of a contiguous copy."""
    reads = [v.squeezed() for v in (window.offsets, updates, window.inside)]
    graph.append(Op("scatter", [x, *reads], [window.view.squeezed()], rule, True))
    return View.whole(window.view.buffer, x.shape)


def dynamic_slice(graph: Graph, x: View, *starts: View, slice_sizes: Any) -> View:
    axes = {k: k for k in range(x.ndim)}
    starts_by_axis = dict(enumerate(starts))
    return _read(
        graph, _window(graph, x, slice_sizes, starts_by_axis, slice_sizes, axes)
    )


def dynamic_update_slice(graph: Graph, x: View, update: View, *starts: View) -> View:
    if update.size == 0:
        return x
    axes = {k: k for k in range(x.ndim)}
    shape = update.shape
    target = graph.new(x.shape, x.dtype)
    window = _window(graph, target, shape, dict(enumerate(starts)), shape, axes)
    window = window._replace(inside=graph.full(shape, True, bool))
    return _written(graph, x, window, update, "copy")


def row(graph: Graph, x: View, k: View) -> View:
    """`x[k]`."""
    shape = x.shape[1:]
    axes = {axis: axis - 1 for axis in range(1, x.ndim)}
    return _read(graph, _window(graph, x, [1, *shape], {0: k}, shape, axes))


def with_row(graph: Graph, x: View, k: View, entries: View) -> View:
    """`x.at[k].set(entries)`."""
    starts = [k] + [graph.constant(0, k.dtype)] * entries.ndim
    return dynamic_update_slice(
        graph, x, entries.broadcast((1, *entries.shape)), *starts
    )


def _indexed(
    graph: Graph, x: View, indices: View, numbers: Any, sizes: Any, shape: Sequence[int]
) -> _Window:
    """The window of a gather or a scatter, whose dimension numbers are in one order."""
    window_axes, collapsed, indexed, batched, index_batched = numbers
    batch = [k for k in range(len(shape)) if k not in window_axes]
    sliced = [k for k in range(x.ndim) if k not in (*collapsed, *batched)]
    axes = dict(zip(sliced, window_axes, strict=True))
    axes |= {k: batch[j] for k, j in zip(batched, index_batched, strict=True)}
    starts = {
        k: indices.at(-1, j).broadcast(shape, batch) for j, k in enumerate(indexed)
    }
    sizes = sizes or [shape[axes[k]] if k in sliced else 1 for k in range(x.ndim)]
    return _window(graph, x, sizes, starts, shape, axes)


def _gather(
    graph: Graph,
    x: View,
    indices: View,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    mode: Any,
    fill_value: Any,
    **_: Any,
) -> View:
    window_axes, collapsed, _indexed_axes, batched, _index_batched = dimension_numbers
    lengths = (n for k, n in enumerate(slice_sizes) if k not in (*collapsed, *batched))
    batch = iter(indices.shape)
    rank = indices.ndim - 1 + len(window_axes)
    shape = [next(lengths if k in window_axes else batch) for k in range(rank)]
    window = _indexed(graph, x, indices, dimension_numbers, slice_sizes, shape)
    if mode == GatherScatterMode.FILL_OR_DROP:
        return graph.map("select", window.inside, _read(graph, window), fill_value)
    return _read(graph, window)


def _scatter(
    rule: str,
    graph: Graph,
    x: View,
    indices: View,
    updates: View,
    *,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
    **_: Any,
) -> View:
    if rule == "copy" and update_jaxpr is not None and update_jaxpr.eqns:
        raise Unsupported("a scatter that applies a function")
    if updates.size == 0:
        return x
    target = graph.new(x.shape, x.dtype)
    window = _indexed(graph, target, indices, dimension_numbers, None, updates.shape)
    if mode == GatherScatterMode.CLIP:
        window = window._replace(inside=graph.full(updates.shape, True, bool))
    if x.dtype.kind == "b":
        rule = {"add": "max", "mul": "min"}.get(rule, rule)
    return _written(graph, x, window, updates, combination(rule, x.dtype))


def permuted(graph: Graph, x: View, places: View, axis: int) -> View:
    """`x` with each entry moved to its place along the axis."""
    others = {k: k for k in range(x.ndim) if k != axis}
    target = graph.new(x.shape, x.dtype)
    window = _window(graph, target, [1] * x.ndim, {axis: places}, x.shape, others)
    return _written(graph, x, window, x, "copy")


RULES: dict[str, Rule] = {
    "gather": _gather,
    "dynamic_slice": dynamic_slice,
    "dynamic_update_slice": dynamic_update_slice,
    "scatter": functools.partial(_scatter, "copy"),
}
RULES |= {
    f"scatter{joint}{rule}": functools.partial(_scatter, rule)
    for rule in ("add", "sub", "mul", "min", "max")
    for joint in "-_"
}
