"""What the solver does with a matrix, whatever its kind."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...backend import contracted
from ...shapes import Indices, Rows
from .stored import to_triplets
from .triplets import Matrix, Plain, Triplets, Widened, join_places


def to_dense(matrix: Matrix) -> Float[Array, "rows columns"]:
    assert not isinstance(matrix, Widened)
    return matrix.dense() if isinstance(matrix, Triplets) else matrix


def stored_entries(matrix: Matrix) -> int:
    assert not isinstance(matrix, Widened)
    return matrix.values.size if isinstance(matrix, Triplets) else matrix.size


def transposed_product(matrix: Matrix, vector: Rows) -> Float[Array, " columns"]:
    """`matrix.T @ vector`, without the copy that XLA makes for a transpose."""
    if isinstance(matrix, Triplets | Widened):
        return matrix.product(vector, 1)
    return contracted(matrix, vector, 0)


def product(matrix: Matrix, vector: Float[Array, " columns"]) -> Rows:
    if isinstance(matrix, Triplets | Widened):
        return matrix @ vector
    return contracted(matrix, vector, 1)


def map_entries(function: Callable[[Array], Array], matrix: Matrix) -> Matrix:
    """Apply an elementwise function that keeps zeros at zero."""
    if isinstance(matrix, Widened):
        tail = None if matrix.tail is None else function(matrix.tail)
        return Widened(_map_plain(function, matrix.core), tail, matrix.shape)
    return _map_plain(function, matrix)


def _map_plain(function: Callable[[Array], Array], matrix: Plain) -> Plain:
    if isinstance(matrix, Triplets):
        return matrix.with_values(function(matrix.values))
    return function(matrix)


def rescale(matrix: Matrix, rows: Rows, columns: Float[Array, " columns"]) -> Matrix:
    """`diag(rows) @ matrix @ diag(columns)`."""
    if isinstance(matrix, Widened):
        m, n = matrix.core.shape
        tail = matrix.tail
        if tail is not None:
            tail = rows[None, -tail.shape[1] :] * tail * columns[n:].reshape(tail.shape)
        core = _rescale_plain(matrix.core, rows[:m], columns[:n])
        return Widened(core, tail, matrix.shape)
    return _rescale_plain(matrix, rows, columns)


def _rescale_plain(
    matrix: Plain, rows: Rows, columns: Float[Array, " columns"]
) -> Plain:
    if isinstance(matrix, Triplets):
        if matrix.values.size == 0:
            return matrix
        factors = matrix.spread(rows, 0) * matrix.spread(columns, 1)
        return matrix.with_values(matrix.values * factors)
    return rows[:, None] * matrix * columns[None, :]


def diagonal(matrix: Matrix) -> Rows:
    if isinstance(matrix, Widened):
        core = diagonal(matrix.core)
        return jnp.pad(core, (0, matrix.shape[0] - core.size))
    if isinstance(matrix, Triplets):
        on_diagonal = matrix.where(matrix.rows == matrix.columns)
        return on_diagonal.sums(on_diagonal.values, 0)
    return jnp.diagonal(matrix)


def take_rows(matrix: Plain, order: Indices) -> Plain:
    """Reorder the rows by a permutation."""
    if np.array_equal(order, np.arange(order.size)):
        return matrix
    if isinstance(matrix, Triplets):
        places = np.argsort(order).astype(np.int32)
        if matrix.pattern is None:
            places = jnp.asarray(places)
        rows = places[matrix.rows]
        return Triplets(matrix.values, rows, matrix.columns, matrix.shape)
    return matrix[order]


def row_range(matrix: Matrix, start: int, stop: int) -> Plain:
    """`matrix[start:stop]`."""
    assert not isinstance(matrix, Widened)
    if not isinstance(matrix, Triplets):
        return matrix[start:stop]
    if start == stop:
        return jnp.zeros((0, matrix.shape[1]), matrix.values.dtype)
    shape = (stop - start, matrix.shape[1])
    moved = Triplets(matrix.values, matrix.rows - start, matrix.columns, shape)
    return moved.where((start <= matrix.rows) & (matrix.rows < stop))


def stacked(top: Plain, bottom: Plain) -> Plain:
    """The rows of both."""
    if 0 in (top.shape[0], bottom.shape[0]):
        return top if top.shape[0] else bottom
    if not isinstance(top, Triplets) and not isinstance(bottom, Triplets):
        return jnp.concatenate([top, bottom])
    top = to_triplets(top)
    bottom = to_triplets(bottom)
    values = jnp.concatenate([top.values, bottom.values])
    m, n = top.shape
    rows = join_places([top.rows, bottom.rows + m])
    columns = join_places([top.columns, bottom.columns])
    return Triplets(values, rows, columns, (m + bottom.shape[0], n))


def half_of(symmetric: Matrix) -> Triplets:
    """The lower triangle."""
    whole = to_triplets(symmetric)
    lower = whole.rows >= whole.columns
    if whole.pattern is None:
        return whole.with_values(jnp.where(lower, whole.values, 0))
    return whole.where(lower)


def symmetric_part(matrix: Plain) -> Plain:
    if not isinstance(matrix, Triplets):
        return (matrix + matrix.T) / 2
    values = jnp.tile(matrix.values / 2, 2)
    i = matrix.rows
    j = matrix.columns
    return Triplets(
        values, join_places([i, j]), join_places([j, i]), matrix.shape
    ).merged()
