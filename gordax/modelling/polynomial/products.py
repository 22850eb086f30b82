"""Primitives that multiply two operands.

Each is a list of triples `(o, i, j)`: entry `i` of the left times entry `j` of the right
adds to entry `o` of the result.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from jax.lax import ConvDimensionNumbers, DotDimensionNumbers

from ...shapes import Indices
from .coefficients import Coefficients, require_room
from .columns import Columns
from .moves import windows
from .terms import Mask, Term
from .values import Shape, is_constant, taken

Triples: TypeAlias = tuple[Indices, Indices, Indices]


def multiplied(
    columns: Columns, left: Term, right: Term, triples: Triples, size: int
) -> Coefficients:
    """The product rule: `(a + Ax)(b + Bx) = ab + bAx + aBx + (Ax)(Bx)`."""
    require_room(np.broadcast(*triples).size)
    out, i, j = (v.ravel() for v in np.broadcast_arrays(*triples))
    total = Coefficients.empty(size).with_values(np.zeros(0))
    left_varies = left.varying.ravel()[i]
    right_varies = right.varying.ravel()[j]
    if weights := _weights(right, (out, i, j), left_varies, size):
        total += weights @ left.coefficients
    if weights := _weights(left, (out, j, i), right_varies, size):
        total += weights @ right.coefficients
    both = left_varies & right_varies
    if both.any():
        left_factors = left.coefficients.take(i[both])
        right_factors = right.coefficients.take(j[both])
        count = int(both.sum())
        sums = Coefficients.of(out[both], np.arange(count), np.ones(count), size)
        are_equal = left is right and np.array_equal(i[both], j[both])
        total += sums @ columns.products(left_factors, right_factors, are_equal)
    return total


def _weights(
    factor: Term, triples: Triples, other_varies: Mask, size: int
) -> Coefficients | None:
    """The factor's constant, as a matrix that acts on the other factor's entries.

    The triples index the result, the other factor, and this one. `None` means zero.
    """
    out, other, places = triples
    used = other_varies & factor.nonzero.ravel()[places]
    if not used.any():
        return None
    weights = taken(factor.constant, places[used])
    if is_constant(weights):
        # A variable that is multiplied by data is not bare, even if those are integers.
        weights = weights * np.ones(1)
    return Coefficients.of(out[used], other[used], weights, size)


def elementwise(columns: Columns, left: Term, right: Term) -> Coefficients:
    i, j = np.broadcast_arrays(left.places, right.places)
    out = np.arange(i.size).reshape(i.shape)
    return multiplied(columns, left, right, (out, i, j), i.size)


def _dot_general(
    left: Term, right: Term, *, dimension_numbers: DotDimensionNumbers, **_: object
) -> Triples:
    """Only for the entries of one side that may differ from zero: the side with fewer."""
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    a = _as_stack(left.places, left_batch, left_summed)
    b = _as_stack(right.places, right_batch, right_summed)
    live_a = _as_stack(left.nonzero | left.varying, left_batch, left_summed)
    live_b = _as_stack(right.nonzero | right.varying, right_batch, right_summed)
    shape = (*a.shape[:2], b.shape[1])
    out = np.arange(math.prod(shape)).reshape(shape)
    if live_a.sum() * shape[2] <= live_b.sum() * shape[1]:
        t, i, k = np.nonzero(live_a)
        return out[t, i], a[t, i, k][:, None], b[t, :, k]
    t, j, k = np.nonzero(live_b)
    return out[t, :, j], a[t, :, k], b[t, j, k][:, None]


def _as_stack(
    array: np.ndarray, batch: Sequence[int], contracted: Sequence[int]
) -> np.ndarray:
    """With three axes: the batch, the rest, and those that are summed over."""
    array = np.asarray(array)
    free = [k for k in range(array.ndim) if k not in (*batch, *contracted)]
    sizes = (
        math.prod(array.shape[k] for k in axes) for axes in (batch, free, contracted)
    )
    return array.transpose(*batch, *free, *contracted).reshape(*sizes)


def _convolution(
    left: Term,
    right: Term,
    *,
    window_strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    lhs_dilation: Sequence[int],
    rhs_dilation: Sequence[int],
    dimension_numbers: ConvDimensionNumbers,
    feature_group_count: int,
    batch_group_count: int,
    **_: object,
) -> Triples | None:
    if batch_group_count != 1:
        return None
    x = left.places.transpose(dimension_numbers.lhs_spec)
    w = right.places.transpose(dimension_numbers.rhs_spec)
    patches = windows(
        x,
        (1, *w.shape[1:]),
        (1, w.shape[1], *window_strides),
        ((0, 0), (0, 0), *padding),
        (1, 1, *lhs_dilation),
        (1, 1, *rhs_dilation),
    ).repeat(len(w) // feature_group_count, axis=1)
    shape = np.array(patches.shape[:-1])[np.argsort(dimension_numbers.out_spec)]
    out = np.arange(shape.prod()).reshape(shape).transpose(dimension_numbers.out_spec)
    w = w.reshape(1, len(w), *[1] * (x.ndim - 2), -1)
    out, i, j = np.broadcast_arrays(out[..., None], patches, w)
    return out[i >= 0], i[i >= 0], j[i >= 0]


class _SparseInfo(Protocol):
    shape: Shape


def _sparse_dot(
    _data: Term,
    indices: Term,
    right: Term,
    *,
    dimension_numbers: DotDimensionNumbers,
    lhs_spinfo: _SparseInfo,
    **_: object,
) -> Triples | None:
    """Of a BCOO matrix whose indices are constants."""
    (left_summed, right_summed), (left_batch, _right_batch) = dimension_numbers
    shape = lhs_spinfo.shape
    is_plain_matrix = len(shape) == 2 and indices.shape[1:] == (2,) and not left_batch
    if (
        not is_plain_matrix
        or len(left_summed) != 1
        or not is_constant(indices.constant)
    ):
        return None
    (summed,) = left_summed
    places = np.asarray(indices.constant)
    entries = np.flatnonzero((places < shape).all(axis=1))
    (b,) = _as_stack(right.places, (), right_summed)
    places = places[entries] % shape
    out = places[:, 1 - summed, None] * len(b) + np.arange(len(b))
    return out, entries[:, None], b.T[places[:, summed]]


PRODUCTS: dict[str, Callable[..., Triples | None]] = {
    "dot_general": _dot_general,
    "conv_general_dilated": _convolution,
    "bcoo_dot_general": _sparse_dot,
}
"""The two factors are the first operand and the last."""
