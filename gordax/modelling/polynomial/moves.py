"""Primitives that only move data, in NumPy.

They are applied to the numbers of their operands' entries, which shows where each entry of
the result comes from. The number −1 stands for a zero.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from ...trees import Indices


class Move(NamedTuple):
    function: Callable[..., Any]
    indices: slice = slice(0)
    """The operands that say what goes where. They must be constants."""


def _broadcast_in_dim(x: Indices, *, shape: Any, broadcast_dimensions: Any, **_: Any):
    order = np.argsort(broadcast_dimensions).astype(int)
    added = [k for k in range(len(shape)) if k not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x.transpose(order), tuple(added)), shape)


def _reshape(x: Indices, *, new_sizes: Any, dimensions: Any, **_: Any) -> Indices:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(x: Indices, *, start_indices: Any, limit_indices: Any, strides: Any):
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(shape: Any, starts: Sequence[Any], sizes: Any) -> tuple[slice, ...]:
    firsts = np.clip(np.array(starts, int), 0, np.subtract(shape, sizes))
    return tuple(map(slice, firsts, firsts + sizes))


def _dynamic_slice(x: Indices, *starts: Indices, slice_sizes: Any) -> Indices:
    return x[_window(x.shape, starts, slice_sizes)]


def _dynamic_update_slice(x: Indices, update: Indices, *starts: Indices) -> Indices:
    x = x.copy()
    x[_window(x.shape, starts, update.shape)] = update
    return x


def _pad(x: Indices, fill: Any, *, padding_config: Any, **_: Any) -> Indices:
    for axis, (before, after, between) in enumerate(padding_config):
        length = x.shape[axis]
        size = before + after + length + between * max(length - 1, 0)
        index, rest = np.divmod(np.arange(size) - before, between + 1)
        index = np.where((rest == 0) & (0 <= index) & (index < length), index, length)
        one = np.full((*x.shape[:axis], 1, *x.shape[axis + 1 :]), fill)
        x = np.concatenate([x, one], axis).take(index, axis)
    return x


def _gathered(
    x: Indices, indices: Indices, numbers: Any, sizes: Sequence[int], mode: Any
) -> Indices:
    """XLA's gather. A scatter's `numbers` have the same five fields in the same order."""
    offsets, collapsed, starts, batches, index_batches = numbers
    rank = indices.ndim - 1 + len(offsets)
    axes = [k for k in range(rank) if k not in offsets]
    windows = [k for k in range(x.ndim) if k not in (*collapsed, *batches)]

    def along(axis: int, size: int) -> Indices:
        return np.arange(size).reshape([size if k == axis else 1 for k in range(rank)])

    index: list[Any] = [0] * x.ndim
    inside = np.expand_dims(np.ones(indices.shape[:-1], bool), tuple(offsets))
    for k, dim in enumerate(starts):
        start = np.expand_dims(indices[..., k].astype(int), tuple(offsets))
        index[dim] = np.clip(start, 0, x.shape[dim] - sizes[dim])
        if mode == GatherScatterMode.FILL_OR_DROP:
            inside = inside & (index[dim] == start)
    for dim, own in zip(batches, index_batches, strict=True):
        index[dim] = along(axes[own], x.shape[dim])
    for dim, axis in zip(windows, offsets, strict=True):
        index[dim] = index[dim] + along(axis, sizes[dim])
    return np.where(inside, x[tuple(index)], -1)


def _gather(
    x: Indices,
    indices: Indices,
    *,
    dimension_numbers: Any,
    slice_sizes: Any,
    **given: Any,
) -> Indices:
    return _gathered(x, indices, dimension_numbers, slice_sizes, given["mode"])


def targets(
    x: Indices,
    indices: Indices,
    updates: Indices,
    *,
    dimension_numbers: Any,
    **given: Any,
) -> Indices:
    """For each update of a scatter, the entry of `x` that it goes to, or −1."""
    windows, inserted, _, batches, _ = dimension_numbers
    own = iter(updates.shape[k] for k in windows)
    sizes = [1 if k in (*inserted, *batches) else next(own) for k in range(x.ndim)]
    return _gathered(x, indices, dimension_numbers, sizes, given["mode"])


def _scatter(x: Indices, indices: Indices, updates: Indices, **given: Any) -> Any:
    if given["update_jaxpr"] is not None:  # That of `.at[].apply`.
        return None
    places = targets(np.arange(x.size).reshape(x.shape), indices, updates, **given)
    flat = np.pad(x.ravel(), (0, 1))
    flat[places] = updates
    return flat[:-1].reshape(x.shape)


def _select(which: Indices, *cases: Indices) -> Indices:
    which = np.broadcast_to(which.astype(int), cases[0].shape)
    return np.take_along_axis(np.stack(cases), which[None], 0)[0]


def windows(
    x: Indices, sizes: Any, strides: Any, padding: Any, spacing: Any, dilation: Any
) -> Indices:
    """The sliding windows over all axes of `x`, with each one's entries in a last axis."""
    config = [(*pair, gap - 1) for pair, gap in zip(padding, spacing, strict=True)]
    spans = [(size - 1) * gap + 1 for size, gap in zip(sizes, dilation, strict=True)]
    view = np.lib.stride_tricks.sliding_window_view(
        _pad(x, -1, padding_config=config), tuple(spans)
    )
    view = view[tuple(slice(None, None, step) for step in (*strides, *dilation))]
    return view.reshape(*view.shape[: x.ndim], math.prod(sizes))


_IDENTITIES = """copy copy_p device_put name optimization_barrier reshard
    sharding_constraint""".split()

MOVES = dict.fromkeys(_IDENTITIES, Move(lambda *x, **_: list(x))) | {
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
