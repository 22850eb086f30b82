"""Primitives that multiply two operands.

Each is a list of triples `(o, i, j)`: entry `i` of the left times entry `j` of the right
adds to entry `o` of the result.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...trees import Indices
from .coefficients import Coefficients, require_room
from .moves import windows
from .terms import Columns, Term
from .values import is_constant, taken

Triples = tuple[Indices, Indices, Indices]


def multiplied(
    columns: Columns, left: Term, right: Term, triples: Triples, size: int
) -> Coefficients:
    """The product rule: `(a + Ax)(b + Bx) = ab + bAx + aBx + (Ax)(Bx)`."""
    require_room(np.broadcast(*triples).size)
    out, i, j = (v.ravel() for v in np.broadcast_arrays(*triples))
    total = Coefficients.empty(size).with_values(np.zeros(0))
    varying = left.varying.ravel()[i], right.varying.ravel()[j]
    sides = (left, i, varying[0], right, j), (right, j, varying[1], left, i)
    for term, own, varies, other, places in sides:
        used = varies & other.nonzero.ravel()[places]
        if used.any():
            weights = taken(other.constant, places[used])
            weights = weights * np.ones(1) if is_constant(weights) else weights
            matrix = Coefficients.of(out[used], own[used], weights, size)
            total += matrix @ term.coefficients
    if (both := varying[0] & varying[1]).any():
        factors = left.coefficients.take(i[both]), right.coefficients.take(j[both])
        count = np.arange(both.sum())
        sums = Coefficients.of(out[both], count, np.ones(count.size), size)
        total += sums @ columns.products(*factors)
    return total


def elementwise(columns: Columns, left: Term, right: Term) -> Coefficients:
    i, j = np.broadcast_arrays(left.places, right.places)
    out = np.arange(i.size).reshape(i.shape)
    return multiplied(columns, left, right, (out, i, j), i.size)


def _dot_general(
    left: Term, right: Term, *, dimension_numbers: Any, **_: Any
) -> Triples:
    """Only for the entries of one side that may differ from zero: the side with fewer."""
    contracted, batch = dimension_numbers
    pairs = zip((left, right), batch, contracted, strict=True)
    (a, live_a), (b, live_b) = (
        [_as_stack(v, *axes) for v in (term.places, term.nonzero | term.varying)]
        for term, *axes in pairs
    )
    shape = *a.shape[:2], b.shape[1]
    out = np.arange(math.prod(shape)).reshape(shape)
    if live_a.sum() * shape[2] <= live_b.sum() * shape[1]:
        t, i, k = np.nonzero(live_a)
        return out[t, i], a[t, i, k][:, None], b[t, :, k]
    t, j, k = np.nonzero(live_b)
    return out[t, :, j], a[t, :, k], b[t, j, k][:, None]


def _as_stack(array: np.ndarray, batch: Any, contracted: Any) -> np.ndarray:
    """With three axes: the batch, the rest, and those that are summed over."""
    array = np.asarray(array)
    free = [k for k in range(array.ndim) if k not in (*batch, *contracted)]
    sizes = (
        math.prod(array.shape[k] for k in axes) for axes in (batch, free, contracted)
    )
    return array.transpose(*batch, *free, *contracted).reshape(*sizes)


def _convolution(left: Term, right: Term, **given: Any) -> Triples | None:
    if given["batch_group_count"] != 1:
        return None
    numbers = given["dimension_numbers"]
    groups = given["feature_group_count"]
    x = left.places.transpose(numbers[0])
    w = right.places.transpose(numbers[1])
    patches = windows(
        x,
        (1, *w.shape[1:]),
        (1, w.shape[1], *given["window_strides"]),
        ((0, 0), (0, 0), *given["padding"]),
        (1, 1, *given["lhs_dilation"]),
        (1, 1, *given["rhs_dilation"]),
    ).repeat(len(w) // groups, axis=1)
    shape = np.array(patches.shape[:-1])[np.argsort(numbers[2])]
    out = np.arange(shape.prod()).reshape(shape).transpose(numbers[2])
    w = w.reshape(1, len(w), *[1] * (x.ndim - 2), -1)
    out, i, j = np.broadcast_arrays(out[..., None], patches, w)
    return out[i >= 0], i[i >= 0], j[i >= 0]


def _sparse_dot(
    data: Term, indices: Term, right: Term, *, dimension_numbers: Any, **given: Any
) -> Triples | None:
    """Of a BCOO matrix whose indices are constants."""
    (own, contracted), (batch, _) = dimension_numbers
    shape = given["lhs_spinfo"].shape
    places = indices.constant
    if batch or not is_constant(places) or (len(shape), places.shape[1:]) != (2, (2,)):
        return None
    if len(own) != 1:
        return None
    entries = np.flatnonzero((places < shape).all(axis=1))
    (b,) = _as_stack(right.places, (), contracted)
    places = places[entries] % shape
    out = places[:, 1 - own[0], None] * len(b) + np.arange(len(b))
    return out, entries[:, None], b.T[places[:, own[0]]]


PRODUCTS: dict[str, Callable[..., Triples | None]] = {
    "dot_general": _dot_general,
    "conv_general_dilated": _convolution,
    "bcoo_dot_general": _sparse_dot,
}
"""The two factors are the first operand and the last."""
