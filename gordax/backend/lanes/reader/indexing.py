"""The rules of primitives that read or write at indices which are data.

Each is a strided window into an array, moved by an offset for each of its entries.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

from ...jaxprs import AnyJaxpr
from ..errors import Unsupported
from ..graph.builder import Builder
from ..graph.opcodes import Opcode
from ..graph.ops import Scatter
from ..graph.views import Number, Shape, View
from .elementwise import for_type
from .values import Rule

_BOOLEAN_ARITHMETIC = {Opcode.ADD: Opcode.OR, Opcode.MUL: Opcode.AND}


class _Window(NamedTuple):
    view: View
    offsets: View
    in_bounds: View
    """Whether the window was so before it was clamped."""


def _window(
    graph: Builder,
    x: View,
    sizes: Sequence[int],
    starts: dict[int, View],
    shape: Sequence[int],
    axes: dict[int, int],
) -> _Window:
    """A window of these `sizes` at `starts`, with `x`'s axes as those `axes` of `shape`."""
    offset_type = np.dtype(np.int32 if x.buffer.size < 2**31 else np.int64)
    offsets = graph.full(shape, 0, offset_type)
    in_bounds = graph.full(shape, True, bool)
    for axis, start in starts.items():
        if start.dtype != offset_type:
            start = graph.cast(start, np.int64)
        clamped = graph.map(Opcode.MAX, start, 0)
        clamped = graph.map(Opcode.MIN, clamped, x.shape[axis] - sizes[axis])
        in_bounds = graph.map(
            Opcode.AND, in_bounds, graph.map(Opcode.EQ, start, clamped)
        )
        offset = graph.mul(graph.cast(clamped, offset_type), x.strides[axis])
        offsets = graph.add(offsets, offset)
    strides = [0] * len(shape)
    for axis, window_axis in axes.items():
        strides[window_axis] = x.strides[axis]
    return _Window(x.strided(shape, strides), offsets, in_bounds)


def _clamped(graph: Builder, window: _Window) -> _Window:
    """The window for a write that is moved into bounds, and so never dropped."""
    return window._replace(in_bounds=graph.full(window.view.shape, True, bool))


def _read(graph: Builder, window: _Window) -> View:
    view, offsets, _ = window
    if view.size == 0 or view.literal is not None:
        return view
    if offsets.buffer.constant is not None:
        if strided := _as_strided(view, offsets):
            return strided
        if view.buffer.constant is not None:
            return graph.constant(
                view.buffer.constant[_positions(view) + offsets.value]
            )
    return graph.gather(view, offsets)


def _positions(view: View) -> np.ndarray:
    """Where each entry is in its buffer."""
    positions = np.asarray(view.offset)
    indices = np.indices(view.shape, sparse=True)
    for index, stride in zip(indices, view.strides, strict=True):
        positions = positions + index * stride
    return positions


def _as_strided(view: View, offsets: View) -> View | None:
    """The window as a view, if its offsets are evenly spaced, as on a diagonal."""
    strides = list(view.strides)
    distinct = tuple(slice(None) if stride else slice(1) for stride in offsets.strides)
    table = offsets.value[distinct]
    for axis in range(view.ndim):
        steps = np.diff(table, axis=axis)
        if steps.size:
            if (steps != steps.flat[0]).any():
                return None
            strides[axis] += int(steps.flat[0])
    return view.strided(view.shape, strides, int(table.flat[0]))


def _write(
    graph: Builder, opcode: Opcode, x: View, window: _Window, updates: View
) -> View:
    """`x`, combined with the updates. The window is one into a new array like `x`."""
    graph.append(
        Scatter(
            opcode,
            base=x,
            offsets=window.offsets.squeezed(),
            updates=updates.squeezed(),
            in_bounds=window.in_bounds.squeezed(),
            result=window.view.squeezed(),
        )
    )
    return View.whole(window.view.buffer, x.shape)


def _dynamic_slice(graph: Builder, x: View, *starts: View, slice_sizes: Shape) -> View:
    return _read(graph, _box(graph, x, starts, slice_sizes))


def _dynamic_update_slice(graph: Builder, x: View, update: View, *starts: View) -> View:
    if update.size == 0:
        return x
    window = _box(graph, graph.new(x.shape, x.dtype), starts, update.shape)
    return _write(graph, Opcode.COPY, x, _clamped(graph, window), update)


def _box(graph: Builder, x: View, starts: Sequence[View], shape: Shape) -> _Window:
    """A window with a start on each axis."""
    axes = {k: k for k in range(x.ndim)}
    return _window(graph, x, shape, dict(enumerate(starts)), shape, axes)


def row(graph: Builder, x: View, index: View) -> View:
    """`x[index]`."""
    shape = x.shape[1:]
    axes = {axis: axis - 1 for axis in range(1, x.ndim)}
    return _read(graph, _window(graph, x, [1, *shape], {0: index}, shape, axes))


def with_row(graph: Builder, x: View, entries: View, index: View) -> View:
    """`x.at[index].set(entries)`."""
    starts = [index] + [graph.constant(0, index.dtype)] * entries.ndim
    update = entries.broadcast((1, *entries.shape))
    return _dynamic_update_slice(graph, x, update, *starts)


def permuted(graph: Builder, x: View, positions: View, axis: int) -> View:
    """`x` with each entry moved to its position along the axis."""
    others = {k: k for k in range(x.ndim) if k != axis}
    result = graph.new(x.shape, x.dtype)
    window = _window(graph, result, [1] * x.ndim, {axis: positions}, x.shape, others)
    return _write(graph, Opcode.COPY, x, window, x)


def _indexed_window(
    graph: Builder,
    x: View,
    indices: View,
    numbers: GatherDimensionNumbers | ScatterDimensionNumbers,
    shape: Sequence[int],
) -> _Window:
    """That of a gather or a scatter, whose dimension numbers are in one order."""
    window_axes, collapsed, indexed, batched, index_batched = numbers
    batch = [k for k in range(len(shape)) if k not in window_axes]
    sliced = [k for k in range(x.ndim) if k not in (*collapsed, *batched)]
    axes = {
        **dict(zip(sliced, window_axes, strict=True)),
        **{k: batch[j] for k, j in zip(batched, index_batched, strict=True)},
    }
    starts = {
        k: indices.indexed(-1, j).broadcast(shape, batch) for j, k in enumerate(indexed)
    }
    sizes = [shape[axes[k]] if k in sliced else 1 for k in range(x.ndim)]
    return _window(graph, x, sizes, starts, shape, axes)


def _gather(
    graph: Builder,
    x: View,
    indices: View,
    *,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: GatherScatterMode,
    fill_value: Number,
    **_: object,
) -> View:
    window_axes = dimension_numbers.offset_dims
    dropped = (
        *dimension_numbers.collapsed_slice_dims,
        *dimension_numbers.operand_batching_dims,
    )
    window_lengths = (n for k, n in enumerate(slice_sizes) if k not in dropped)
    batch_lengths = iter(indices.shape)
    shape = [
        next(window_lengths if k in window_axes else batch_lengths)
        for k in range(indices.ndim - 1 + len(window_axes))
    ]
    window = _indexed_window(graph, x, indices, dimension_numbers, shape)
    if mode == GatherScatterMode.FILL_OR_DROP:
        return graph.select(window.in_bounds, _read(graph, window), fill_value)
    return _read(graph, window)


def _scatter(
    opcode: Opcode,
    graph: Builder,
    x: View,
    indices: View,
    updates: View,
    *,
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
    update_jaxpr: AnyJaxpr | None,
    **_: object,
) -> View:
    if opcode is Opcode.COPY and update_jaxpr is not None and update_jaxpr.eqns:
        raise Unsupported("a scatter that applies a function")
    if updates.size == 0:
        return x
    result = graph.new(x.shape, x.dtype)
    window = _indexed_window(graph, result, indices, dimension_numbers, updates.shape)
    if mode == GatherScatterMode.CLIP:
        window = _clamped(graph, window)
    if x.dtype.kind == "b":
        opcode = _BOOLEAN_ARITHMETIC.get(opcode, opcode)
    return _write(graph, for_type(opcode, x.dtype), x, window, updates)


RULES: dict[str, Rule] = {
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "scatter": partial(_scatter, Opcode.COPY),
    # Versions of JAX spell these in two ways.
    **{
        f"scatter{separator}{opcode}": partial(_scatter, opcode)
        for opcode in (Opcode.ADD, Opcode.SUB, Opcode.MUL, Opcode.MIN, Opcode.MAX)
        for separator in "-_"
    },
}
