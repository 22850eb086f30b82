"""Magnitudes, maxima, and the sums of sorted entries."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ...backend.jaxprs import types_of
from ...shapes import Indices
from ...unstable import JaxprEqn, ShapedArray
from .. import atoms
from ..polynomial import Coefficients, Interpreter, Term
from ..polynomial.terms import side_by_side
from ..polynomial.values import is_constant
from .groups import along, applied, flattened, is_data, is_nonnegative


def absolute(reader: Interpreter, equation: JaxprEqn, operands: list[Term]) -> Term:
    (x,) = flattened(equation, operands)
    if x.dtype.kind == "c":
        parts = reader.expand(lambda z: jnp.stack([z.real, z.imag], axis=1), x)
        return applied(reader, atoms.Norm(), parts)
    if is_nonnegative(reader.columns, x):
        return x
    distinct, places = _distinct_entries(x)
    return applied(reader, atoms.Abs(), x.take(distinct)).take(places)


def _distinct_entries(x: Term) -> tuple[Indices, Indices]:
    """Some entries, and the place among them of each of all. A symmetric matrix of variables
    has most of its entries twice."""
    matrix = x.coefficients
    every = np.arange(x.size)
    if (matrix.counts != 1).any() or not is_constant(matrix.values, x.constant):
        return every, every
    keys = np.column_stack([matrix.columns, matrix.values, x.constant])
    _, distinct, places = np.unique(
        keys, return_index=True, return_inverse=True, axis=0
    )
    return (distinct, places.ravel()) if distinct.size < x.size else (every, every)


def maximum(
    reader: Interpreter, equation: JaxprEqn, operands: list[Term]
) -> Term | None:
    return (
        _larger(reader, *flattened(equation, operands)) if _is_real(operands) else None
    )


def minimum(
    reader: Interpreter, equation: JaxprEqn, operands: list[Term]
) -> Term | None:
    if not _is_real(operands):
        return None
    a, b = flattened(equation, operands)
    return _larger(reader, a.negated(), b.negated()).negated()


def clamp(reader: Interpreter, equation: JaxprEqn, operands: list[Term]) -> Term:
    def clamped(least: jax.Array, x: jax.Array, most: jax.Array) -> jax.Array:
        return jnp.minimum(jnp.maximum(x, least), most)

    return reader.expand(clamped, *flattened(equation, operands))


def reduce_max(
    reader: Interpreter, equation: JaxprEqn, operands: list[Term]
) -> Term | None:
    (x,) = operands
    axes = equation.params["axes"]
    if not _is_real(operands):
        return None
    if (order := _order(reader, x, axes)) is not None:
        return _end(along(x, axes), 0 if order < 0 else -1)
    source = reader.source(x)
    if source is not None and source.name == "abs" and _is_real(source.operands):
        signed = along(source.operands[0], axes)
        if reader.columns.is_affine(signed.coefficients):
            # The largest magnitude needs no variable for each magnitude.
            both = side_by_side([signed, signed.negated()]).reshape(
                (signed.shape[0], -1)
            )
            return applied(reader, atoms.Maximum(), both, is_nonnegative=True)
    return _largest(reader, along(x, axes))


def reduce_min(
    reader: Interpreter, equation: JaxprEqn, operands: list[Term]
) -> Term | None:
    (x,) = operands
    axes = equation.params["axes"]
    if not _is_real(operands):
        return None
    if (order := _order(reader, x, axes)) is not None:
        return _end(along(x, axes), -1 if order < 0 else 0)
    return _largest(reader, along(x, axes).negated()).negated()


def top_k(
    reader: Interpreter, equation: JaxprEqn, operands: list[Term]
) -> list[Term] | None:
    (x,) = operands
    if not _is_real(operands):
        return None
    values, indices = types_of(equation.outvars)
    axis = equation.params.get("axis", -1)
    largest = _largest_first(reader, along(x, [axis]), equation.params["k"])
    return [on_axis(largest, values.shape, axis), opaque(reader, indices)]


def sort(reader: Interpreter, equation: JaxprEqn, operands: list[Term]) -> Term | None:
    if len(operands) != 1 or not _is_real(operands):
        return None
    (x,) = operands
    axis = equation.params["dimension"]
    descending = _largest_first(reader, along(x, [axis]), x.shape[axis])
    return on_axis(descending.take(descending.places[:, ::-1]), x.shape, axis)


def differences(partial_sum: Callable[[int], Term], count: int) -> Term:
    """The `count` largest of some numbers, in a row for each group, from the sums of the
    `k` largest.

    Only those sums are convex. A function of the sorted numbers is convex if the others
    cancel, or are left with positive weights.
    """
    sums = side_by_side([partial_sum(k) for k in range(1, count + 1)])
    before = np.roll(sums.places, 1, axis=1)
    before[:, 0] = -1
    linear = sums.coefficients - sums.coefficients.take(before)
    # Only the last sum can be affine, and have a constant.
    return Term(sums.constant, linear, sums.support)


def on_axis(rows: Term, shape: tuple[int, ...], axis: int) -> Term:
    """The array of this shape that has the rows along the axis."""
    others = np.delete(shape, axis).astype(int)
    return rows.take(np.moveaxis(rows.places.reshape(*others, shape[axis]), -1, axis))


def opaque(reader: Interpreter, aval: ShapedArray) -> Term:
    linear: Coefficients = reader.columns.opaque(np.ones(aval.shape, bool))
    return Term(np.zeros(aval.shape, aval.dtype), linear)


def _larger(reader: Interpreter, a: Term, b: Term) -> Term:
    if not a.varies:
        a, b = b, a
    a_is_nonnegative = is_nonnegative(reader.columns, a)
    if is_data(b, np.isneginf) or (a_is_nonnegative and is_data(b, lambda v: v <= 0)):
        return a
    has_sign = a_is_nonnegative or is_nonnegative(reader.columns, b)
    return applied(
        reader, atoms.Maximum(), side_by_side([a, b]), is_nonnegative=has_sign
    )


def _largest(reader: Interpreter, rows: Term) -> Term:
    if rows.shape[1] == 1:
        return rows
    has_sign = is_nonnegative(reader.columns, rows)
    return applied(reader, atoms.Maximum(), rows, is_nonnegative=has_sign)


def _largest_first(reader: Interpreter, rows: Term, count: int) -> Term:
    has_sign = is_nonnegative(reader.columns, rows)

    def partial_sum(k: int) -> Term:
        if k == rows.shape[1]:
            return reader.expand(lambda x: x.sum(axis=1), rows)
        atom = atoms.Maximum() if k == 1 else atoms.SumLargest(k)
        return reader.columns.applied(atom, [rows], has_sign)

    return differences(partial_sum, count)


def _order(reader: Interpreter, x: Term, axes: Sequence[int]) -> int | None:
    """1 if the term is known to rise along the one axis, and −1 if it falls."""
    source = reader.source(x)
    if source is None or len(axes) != 1:
        return None
    last = len(x.shape) - 1
    parameters = source.equation.params
    sorted_results = {
        "eigh": (1, last, 1),
        "svd": (0, last, -1),
        "sort": (0, parameters.get("dimension"), 1),
        "top_k": (0, parameters.get("axis", last), -1),
    }
    if source.name not in sorted_results:
        return None
    position, axis, order = sorted_results[source.name]
    return order if x is source.results[position] and axis in axes else None


def _end(rows: Term, place: int) -> Term:
    return rows.take(rows.places[:, place])


def _is_real(operands: Sequence[Term]) -> bool:
    return all(term.dtype.kind == "f" and term.size for term in operands)
