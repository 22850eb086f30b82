"""Primitives that only move data, in NumPy.

They are applied to the numbers of their operands' entries, which shows where each entry of
the result comes from. The number −1 stands for a zero.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode, ScatterDimensionNumbers

from ...backend.jaxprs import IDENTITIES, AnyJaxpr
from ...shapes import Indices
from .values import Shape


class Move(NamedTuple):
    function: Callable[..., Indices | list[Indices] | None]
    """It returns `None` for a case that is no move."""
    index_operands: slice = slice(0)
    """The operands that say what goes where. They must be constants."""


def _broadcast_in_dim(
    x: Indices, *, shape: Shape, broadcast_dimensions: Sequence[int], **_: object
) -> Indices:
    order = np.argsort(broadcast_dimensions).tolist()
    added = [k for k in range(len(shape)) if k not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x.transpose(order), tuple(added)), shape)


def _reshape(
    x: Indices, *, new_sizes: Shape, dimensions: Sequence[int] | None, **_: object
) -> Indices:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(
    x: Indices,
    *,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None,
) -> Indices:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(shape: Shape, starts: Sequence[Indices], sizes: Shape) -> tuple[slice, ...]:
    firsts = np.clip(np.array(starts, int), 0, np.subtract(shape, sizes))
    return tuple(map(slice, firsts, firsts + sizes))


def _dynamic_slice(x: Indices, *starts: Indices, slice_sizes: Shape) -> Indices:
    return x[_window(x.shape, starts, slice_sizes)]


def _dynamic_update_slice(x: Indices, update: Indices, *starts: Indices) -> Indices:
    x = x.copy()
    x[_window(x.shape, starts, update.shape)] = update
    return x


def _pad(
    x: Indices,
    fill: Indices | int,
    *,
    padding_config: Sequence[tuple[int, int, int]],
    **_: object,
) -> Indices:
    for axis, (before, after, between) in enumerate(padding_config):
        length = x.shape[axis]
        size = before + after + length + between * max(length - 1, 0)
        index, rest = np.divmod(np.arange(size) - before, between + 1)
        index = np.where((rest == 0) & (0 <= index) & (index < length), index, length)
        one = np.full((*x.shape[:axis], 1, *x.shape[axis + 1 :]), fill)
        x = np.concatenate([x, one], axis).take(index, axis)
    return x


def _gather(
    x: Indices,
    indices: Indices,
    *,
    dimension_numbers: GatherDimensionNumbers | ScatterDimensionNumbers,
    slice_sizes: Sequence[int],
    mode: GatherScatterMode,
    **_: object,
) -> Indices:
    """XLA's gather. A scatter's numbers have the same five fields in the same order."""
    window_axes, collapsed, indexed, batched, index_batched = dimension_numbers
    rank = indices.ndim - 1 + len(window_axes)
    batch_axes = [k for k in range(rank) if k not in window_axes]
    sliced = [k for k in range(x.ndim) if k not in (*collapsed, *batched)]

    def along(axis: int, size: int) -> Indices:
        return np.arange(size).reshape([size if k == axis else 1 for k in range(rank)])

    index: list[Indices | int] = [0] * x.ndim
    in_bounds = np.expand_dims(np.ones(indices.shape[:-1], bool), tuple(window_axes))
    for j, k in enumerate(indexed):
        start = np.expand_dims(indices[..., j].astype(int), tuple(window_axes))
        index[k] = np.clip(start, 0, x.shape[k] - slice_sizes[k])
        if mode == GatherScatterMode.FILL_OR_DROP:
            in_bounds = in_bounds & (index[k] == start)
    for k, j in zip(batched, index_batched, strict=True):
        index[k] = along(batch_axes[j], x.shape[k])
    for k, axis in zip(sliced, window_axes, strict=True):
        index[k] = index[k] + along(axis, slice_sizes[k])
    return np.where(in_bounds, x[tuple(index)], -1)


def scatter_targets(
    x: Indices,
    indices: Indices,
    updates: Indices,
    numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
) -> Indices:
    """For each update of a scatter, the entry of `x` that it goes to, or −1."""
    dropped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    window_sizes = (updates.shape[k] for k in numbers.update_window_dims)
    sizes = [1 if k in dropped else next(window_sizes) for k in range(x.ndim)]
    return _gather(x, indices, dimension_numbers=numbers, slice_sizes=sizes, mode=mode)


def _scatter(
    x: Indices,
    indices: Indices,
    updates: Indices,
    *,
    dimension_numbers: ScatterDimensionNumbers,
    mode: GatherScatterMode,
    update_jaxpr: AnyJaxpr | None,
    **_: object,
) -> Indices | None:
    if update_jaxpr is not None:  # That of `.at[].apply`.
        return None
    places = np.arange(x.size).reshape(x.shape)
    targets = scatter_targets(places, indices, updates, dimension_numbers, mode)
    # The extra entry takes the updates that are dropped.
    flat = np.pad(x.ravel(), (0, 1))
    flat[targets] = updates
    return flat[:-1].reshape(x.shape)


def _select(which: Indices, *cases: Indices) -> Indices:
    which = np.broadcast_to(which.astype(int), cases[0].shape)
    return np.take_along_axis(np.stack(cases), which[None], 0)[0]


def windows(
    x: Indices,
    sizes: Sequence[int],
    strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    spacing: Sequence[int],
    dilation: Sequence[int],
) -> Indices:
    """The sliding windows over all axes of `x`, with each one's entries in a last axis."""
    config = [(*pair, gap - 1) for pair, gap in zip(padding, spacing, strict=True)]
    spans = [(size - 1) * gap + 1 for size, gap in zip(sizes, dilation, strict=True)]
    view = np.lib.stride_tricks.sliding_window_view(
        _pad(x, -1, padding_config=config), tuple(spans)
    )
    view = view[tuple(slice(None, None, step) for step in (*strides, *dilation))]
    return view.reshape(*view.shape[: x.ndim], math.prod(sizes))


MOVES: dict[str, Move] = {
    **dict.fromkeys(IDENTITIES, Move(lambda *x, **_: list(x))),
    "broadcast_in_dim": Move(_broadcast_in_dim),
    "reshape": Move(_reshape),
    "squeeze": Move(lambda x, *, dimensions: x.squeeze(dimensions)),
    "transpose": Move(lambda x, *, permutation: x.transpose(permutation)),
    "rev": Move(lambda x, *, dimensions: np.flip(x, dimensions)),
    "tile": Move(lambda x, *, reps: np.tile(x, reps)),
    "slice": Move(_slice),
    "split": Move(lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis)),
    "unstack": Move(lambda x, *, axis: list(np.moveaxis(x, axis, 0))),
    "concatenate": Move(lambda *x, dimension: np.concatenate(x, dimension)),
    "stack": Move(lambda *x, axis: np.stack(x, axis)),
    "pad": Move(_pad),
    "dynamic_slice": Move(_dynamic_slice, slice(1, None)),
    "dynamic_update_slice": Move(_dynamic_update_slice, slice(2, None)),
    "gather": Move(_gather, slice(1, 2)),
    "scatter": Move(_scatter, slice(1, 2)),
    "select_n": Move(_select, slice(0, 1)),
}
