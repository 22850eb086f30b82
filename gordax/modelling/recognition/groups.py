"""Sort the entries of terms into the groups that an atom is applied to."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...backend.jaxprs import types_of
from ...shapes import Indices
from ...unstable import JaxprEqn
from ..atoms import Atom
from ..polynomial import Coefficients, Columns, Interpreter, Kind, Term
from ..polynomial.columns import Formula
from ..polynomial.terms import concatenated
from ..polynomial.values import Value, is_constant


def applied(
    reader: Interpreter,
    atom: Atom,
    *arguments: Term,
    is_nonnegative: bool = False,
    is_invalid: Value | None = None,
    omitted: Sequence[Formula] = (),
) -> Term:
    """The atom's values. Where its arguments are data, it is simply evaluated."""
    count = arguments[0].shape[0]
    varies = np.zeros(count, bool)
    for argument in arguments:
        varies |= argument.varying.reshape(count, -1).any(axis=1)
    if varies.all():
        return reader.columns.applied(
            atom, arguments, is_nonnegative, is_invalid, omitted
        )

    constant = np.flatnonzero(~varies)
    data = (leading(term, constant)._replace(linear=None) for term in arguments)
    parts = [(constant, reader.expand(atom.value, *data))]
    if varies.any():
        varying = np.flatnonzero(varies)
        groups = [leading(term, varying) for term in arguments]
        omitted = [v.mapped(lambda term: leading(term, varying)) for v in omitted]
        values = reader.columns.applied(
            atom, groups, is_nonnegative, is_invalid, omitted
        )
        parts.append((varying, values))
    return assembled(parts)


def leading(term: Term, places: Indices) -> Term:
    """These entries of the first axis."""
    return term.take(term.places[places])


def assembled(parts: Sequence[tuple[Indices, Term]]) -> Term:
    """The vector that has each part at its places."""
    order = np.argsort(np.concatenate([places for places, _ in parts]))
    return concatenated([term for _, term in parts]).take(order)


def flattened(equation: JaxprEqn, operands: Sequence[Term]) -> list[Term]:
    """The operands of an elementwise equation, with an entry for each of its results."""
    (aval,) = types_of(equation.outvars)
    return [term.broadcast(aval.shape).reshape((aval.size,)) for term in operands]


def along(term: Term, axes: Sequence[int]) -> Term:
    """A matrix with a row for each result of a reduction over these axes."""
    places = np.moveaxis(term.places, axes, range(-len(axes), 0))
    return term.take(places.reshape(-1, math.prod(term.shape[k] for k in axes)))


def by_length(matrix: Coefficients) -> Iterator[tuple[Indices, Indices]]:
    """The rows that have each number of entries, with the places of those entries."""
    starts = np.cumsum(matrix.counts) - matrix.counts
    for length in np.unique(matrix.counts):
        rows = np.flatnonzero(matrix.counts == length)
        yield rows, starts[rows, None] + np.arange(length)


def atoms_in(columns: Columns, term: Term) -> set[Atom | None]:
    """Those that the term has entries for, and `None` if it has any other."""
    used = np.unique(term.coefficients.columns)
    if (columns.kinds(used) != Kind.ATOM).any():
        return {None}
    return {operation.atom for operation, _ in columns.by_operation(used)}


def arguments_of(columns: Columns, places: Indices) -> Term:
    """For columns of atoms that have one number as their argument, those numbers."""
    wanted = places.ravel()
    parts = [
        (entries, operation.arguments[0].take(wanted[entries] - operation.first))
        for operation, entries in columns.by_operation(wanted)
    ]
    return assembled(parts).reshape(places.shape)


def is_nonnegative(columns: Columns, term: Term) -> bool:
    """Whether that is known of every entry, whatever the data are."""
    matrix = term.coefficients
    if term.dtype.kind == "c" or not is_constant(term.constant):
        return False
    has_sign = columns.is_nonnegative(matrix.columns) & (matrix.constants >= 0)
    return bool(has_sign.all() and np.all(term.constant >= 0))


def has_negative_part(term: Term) -> bool:
    """Whether a coefficient or a constant is known to be negative."""
    is_negative = is_constant(term.constant) and np.any(term.constant < 0)
    return bool(is_negative or (term.coefficients.constants < 0).any())


def is_data(term: Term, test: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Whether it is a known constant whose entries all pass the test."""
    if term.varies or not is_constant(term.constant):
        return False
    return bool(np.all(test(np.asarray(term.constant))))
