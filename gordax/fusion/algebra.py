"""Small dense linear algebra as plain loops, which need no library at run time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

TILE = 8
"""The order of XLA's tiles in a product with a vector, and its float32 lanes."""
_TERMS = 12
"""The most terms of a product that one pass over its result adds."""
_PANEL = 4
_WHOLE = 32
"""Up to this order, updating finished rows too costs less than a loop that skips them."""


def product(left: Array, right: Array, dimension_numbers: Any) -> Array:
    """`lax.dot_general`, as a sum of outer products."""
    (left_sum, right_sum), (left_batch, right_batch) = dimension_numbers

    def arranged(array: Array, summed: Any, batch: Any) -> Array:
        free = [k for k in range(array.ndim) if k not in (*summed, *batch)]
        array = lax.transpose(array, (*summed, *batch, *free))
        terms = math.prod(array.shape[: len(summed)])
        return lax.reshape(array, (terms, *array.shape[len(summed) :]))

    left = arranged(left, left_sum, left_batch)
    right = arranged(right, right_sum, right_batch)
    kept, terms = len(left_batch), len(left)
    columns = right.shape[-1] if right.ndim > 1 + kept else 0
    if right.dtype == jnp.float32 and columns > TILE and columns % TILE > 1:
        # The entries after a row's last whole vector would be taken one at a time.
        wide = jnp.pad(right, [(0, 0)] * (right.ndim - 1) + [(0, -columns % TILE)])
        batch = tuple(range(1, 1 + kept))
        return product(left, wide, (((0,), (0,)), (batch, batch)))[..., :columns]
    shape = (*left.shape[1:], *right.shape[1 + kept :])
    left_axes = tuple(range(left.ndim - 1))
    right_axes = (*range(kept), *range(left.ndim - 1, len(shape)))

    def add(total: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        pair = lax.optimization_barrier(pair)
        for a, b in zip(*map(jnp.unstack, pair), strict=True):
            a = lax.broadcast_in_dim(a, shape, left_axes)
            total = lax.add(
                total, lax.mul(a, lax.broadcast_in_dim(b, shape, right_axes))
            )
        return total, None

    total = jnp.zeros(shape, left.dtype)
    # Outside a loop, XLA merges a product with transposes and gathers, and runs it
    # entry by entry. A matrix of eight terms is worth a loop of two passes.
    if terms <= (_TERMS if len(shape) < kept + 2 else 7):
        return add(total, (left, right))[0] if terms else total
    width = min(range(_TERMS, 5, -1), key=lambda width: -terms % width)
    width = width if terms > _TERMS else -(-terms // 2)

    def blocks(array: Array) -> Array:
        padding = [(0, -terms % width)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(-1, width, *array.shape[1:])

    return lax.scan(add, total, (blocks(left), blocks(right)))[0]


def tiled(left: Array, right: Array, dimension_numbers: Any) -> Array:
    """`lax.dot_general` of a matrix and a vector, with the rows padded to whole tiles.

    XLA takes what is left of a row one entry at a time, which can cost as much as the rest.
    """
    matrix, vector = sorted((left, right), key=jnp.ndim, reverse=True)
    (axis,) = dimension_numbers[0][matrix is right]
    zero, extra = np.zeros((), matrix.dtype), -matrix.shape[1] % TILE
    wide = lax.pad(matrix, zero, [(0, 0, 0), (0, extra, 0)])
    if axis:
        return lax.dot(wide, lax.pad(vector, zero, [(0, extra, 0)]))
    return lax.slice_in_dim(lax.dot(vector, wide), 0, matrix.shape[1])


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor, from the lower triangle. It is all NaN if there is none.

    Its transpose is built a panel of rows at a time, from the panels above.
    """
    size = len(matrix)
    padded = -(-size // _PANEL) * _PANEL
    i, j = (lax.broadcasted_iota(jnp.int32, (padded, padded), k) for k in (0, 1))
    rows = jnp.where((i == j) & (i >= size), 1, jnp.pad(matrix.T, (0, padded - size)))

    def next_panel(k: Array, upper: Array) -> Array:
        def update(earlier: Array, panel: Array) -> Array:
            above = _entry(upper, earlier)
            block = lax.dynamic_slice_in_dim(
                above, k * _PANEL, _PANEL, 1, allow_negative_indices=False
            )
            above, block = lax.optimization_barrier((above, block))
            for weights, row in zip(block, above, strict=True):
                panel -= weights[:, None] * row[None, :]
            return panel

        def finish(r: Array, panel: Array) -> Array:
            place, row = k * _PANEL + r, _entry(panel, r)
            scale = lax.optimization_barrier(1 / jnp.sqrt(_entry(row, place)))
            row = jnp.where(lax.iota(k.dtype, padded) >= place, row * scale, 0)
            row = lax.optimization_barrier(row)
            weights = lax.dynamic_slice_in_dim(
                row, k * _PANEL, _PANEL, allow_negative_indices=False
            )
            return _with_entry(panel - weights[:, None] * row[None, :], r, row)

        panel = lax.fori_loop(0, k, update, _entry(upper, k))
        return _with_entry(upper, k, lax.fori_loop(0, _PANEL, finish, panel))

    panels = rows.reshape(-1, _PANEL, padded)
    upper = lax.fori_loop(0, len(panels), next_panel, panels).reshape(padded, padded)
    return jnp.where(upper[-1, -1] > 0, upper[:size, :size].T, jnp.nan)


def inverse_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of the lower factor, from the upper triangle; not finite if there is none.

    This is Gauss's elimination on `[matrix, I]`. A column of the left half empties just
    as that of the right half fills, so both halves share one array.
    """
    size = len(matrix)
    width = 2 if size <= _WHOLE else _PANEL
    padded = -(-size // _PANEL) * _PANEL
    place = lax.iota(jnp.int32, padded)
    i, j = place[:, None], place[None]
    start = jnp.where((i == j) & (i >= size), 1, jnp.pad(matrix, (0, padded - size)))

    def next_panel(panel: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (work, scales), first = state, panel * width
        rows, steps = _entry(work, panel), []
        for r in range(width):
            k, row = first + r, rows[r]
            for own, factors, above in steps:
                row = jnp.where(place == own, 0, row) - _entry(factors, k) * above
            row = lax.optimization_barrier(row)
            scale = lax.optimization_barrier(1 / _entry(row, k))
            factors = lax.optimization_barrier(jnp.where(place > k, row * scale, 0))
            steps.append((k, factors, jnp.where(place == k, 1, row)))
            scales = jnp.where(place == k, scale, scales)
        kept = (place < first) | (place >= first + width)
        rows = [jnp.where(kept | (place <= k), row, 0) for k, _, row in steps]
        kept, rows = lax.optimization_barrier((kept.astype(work.dtype), rows))

        def eliminated(block: Array, part: Callable[[Array], Array]) -> Array:
            block *= jnp.broadcast_to(kept, block.shape)
            for (_, factors, _), row in zip(steps, rows, strict=True):
                weights = part(factors.reshape(-1, width))[..., None]
                block -= weights * jnp.broadcast_to(row, block.shape)
            return block

        def update(later: Array, work: Array) -> Array:
            own = functools.partial(_entry, k=later)
            return _with_entry(work, later, eliminated(own(work), own))

        if size <= _WHOLE:
            return eliminated(work, lambda weights: weights), scales
        return lax.fori_loop(panel, panels, update, work), scales

    panels = np.int32(padded // width)
    start = (start.reshape(-1, width, padded), start[0])
    work, scales = lax.fori_loop(np.int32(0), panels, next_panel, start)
    unit = jnp.where(i == j, 1, jnp.where(i > j, work.reshape(padded, padded), 0))
    return (jnp.sqrt(scales)[:, None] * unit)[:size, :size]


def substitute(
    matrix: Float[Array, "n n"],
    rhs: Float[Array, "n count"],
    lower: bool,
    transposed: bool,
    unit_diagonal: bool,
) -> Float[Array, "n count"]:
    """Solve with a triangle of `matrix`, or with its transpose."""
    (size, count), forward = rhs.shape, lower != transposed

    def line(step: Array, row: bool) -> tuple[Array, Array, Any]:
        """The place, the row or column there less the diagonal, and 1 / the diagonal."""
        k = step if forward else size - 1 - step
        entries = _entry(matrix, k, int(row == transposed))
        pivot = 1.0 if unit_diagonal else 1 / _entry(entries, k)
        place = lax.iota(k.dtype, size)
        return (
            k,
            jnp.where(place < k if row == forward else place > k, entries, 0),
            pivot,
        )

    def eliminate(step: Array, x: Array) -> Array:
        k, column, pivot = line(step, row=False)
        own = lax.optimization_barrier(_entry(x, k) * pivot)
        return jnp.where(lax.iota(k.dtype, size) == k, own, x - own * column)

    def next_row(step: Array, x: Array) -> Array:
        k, row, pivot = line(step, row=True)
        own = (_entry(x, k) - row @ x) * lax.optimization_barrier(pivot)
        return _with_entry(x, k, lax.optimization_barrier(own))

    if count == 1:
        return lax.fori_loop(0, size, eliminate, rhs[:, 0])[:, None]
    rhs = jnp.pad(rhs, ((0, 0), (0, -count % _PANEL)))
    return lax.fori_loop(0, size, next_row, rhs)[:, :count]


def each(function: Any, *arrays: Array) -> Array:
    """A function of matrices, for each index of the axes before their last two."""
    batch = arrays[0].shape[:-2]
    flat = [array.reshape(-1, *array.shape[-2:]) for array in arrays]
    if len(flat[0]) == 1:
        result = function(*(array[0] for array in flat))
    else:
        result = jax.lax.map(lambda own: function(*own), flat)
    return result.reshape(*batch, *result.shape[-2:])


def _entry(array: Array, k: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, k, axis, False, allow_negative_indices=False)


def _with_entry(array: Array, k: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(
        array, value, k, 0, allow_negative_indices=False
    )
