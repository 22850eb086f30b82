"""The rules of disciplined convex programming (Grant, Boyd and Ye, 2006).

Each place in a model demands a curvature: the cost and the smaller side of an inequality must
be convex, and an atom passes its own on to the arguments in which it is monotone. A term
meets that demand if each of its atoms has a coefficient of the right sign. A sign that only
traced data can tell is assumed, and checked when the problem is solved.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..shapes import Indices
from . import atoms, messages
from .atoms import Curvature, Monotonicity
from .messages import Place
from .polynomial import Coefficients, Columns, Kind, Operation, Term
from .polynomial.values import Value, is_constant, taken
from .quadratics import as_squares, over_y


class NotConvexError(ValueError):
    """A model breaks the rules, whatever its data are."""


class Fault(NamedTuple):
    """A way in which traced data may break the rules."""

    flag: Value
    message: str


class Checked(NamedTuple):
    term: Term
    """With an atom in place of each of its quadratic forms."""
    faults: list[Fault]


def demand_of(operation: Operation, argument: int) -> Curvature | None:
    """What an atom demands of an argument. `None` stands for a convex magnitude."""
    atom = operation.atom
    assert atom is not None
    demands = {
        Monotonicity.INCREASING: atom.curvature,
        Monotonicity.DECREASING: Curvature(-atom.curvature),
        Monotonicity.NONE: Curvature.AFFINE,
        Monotonicity.IN_MAGNITUDE: None,
    }
    return demands[atom.monotonicity[argument]]


def checked(
    columns: Columns, term: Term, demand: Curvature | None, place: Place
) -> Checked:
    """Raises `NotConvexError` unless the term can have the curvature that is demanded."""
    cause = columns.beyond_affine(term.coefficients)
    if cause is None:
        return Checked(term, [])
    refuse_opaque(columns, term.coefficients, place)
    if demand == Curvature.AFFINE:
        raise NotConvexError(messages.not_affine(place, cause.calls))
    if demand is None:
        signs = _signs_of_rows(columns, term.coefficients)
    else:
        signs = np.full(term.size, int(demand))
    term = _with_quadratic_atoms(columns, term, signs, place)
    if demand is None:
        return Checked(term, _magnitude_faults(columns, term, signs, place))
    return Checked(term, sign_faults(columns, term.coefficients, signs, place))


def refuse_opaque(columns: Columns, matrix: Coefficients, place: Place) -> None:
    opaque = matrix.columns[columns.kinds(matrix.columns) == Kind.OPAQUE]
    if opaque.size:
        cause = columns.operation_of(int(opaque.max()))
        raise NotConvexError(messages.no_atom(place, cause.calls))


def sign_faults(
    columns: Columns, matrix: Coefficients, signs: Indices, place: Place
) -> list[Fault]:
    """For rows that must be convex where their sign is 1, and concave where it is −1."""
    matrix = matrix.where(columns.kinds(matrix.columns) == Kind.ATOM)
    faults = []
    for operation, entries in columns.by_operation(matrix.columns):
        assert operation.atom is not None
        wanted = signs[matrix.rows[entries]] * operation.atom.curvature
        if (matrix.constants[entries].real * wanted < 0).any():
            raise NotConvexError(messages.wrong_sign(place, operation.calls))
        weights = matrix.entries(entries)
        if not is_constant(weights):
            flag = jnp.any(weights.real * wanted.astype(np.int8) < 0)
            faults.append(Fault(flag, messages.negative_weight(place, operation.calls)))
    return faults


def square_faults(columns: Columns, hessian: Coefficients, place: Place) -> list[Fault]:
    """For the cost's products with what is not affine, which must be squares of
    magnitudes."""
    curved = hessian.where(columns.is_nonlinear(hessian.columns))
    refuse_opaque(columns, curved, place)
    is_square = (curved.rows == curved.columns) & _is_magnitude(columns, curved.columns)
    if not is_square.all():
        cause = columns.operation_of(int(curved.columns[~is_square].max()))
        raise NotConvexError(messages.wrong_product(place, cause.calls))
    return sign_faults(columns, curved, np.ones(curved.height, int), place)


def _with_quadratic_atoms(
    columns: Columns, term: Term, signs: Indices, place: Place
) -> Term:
    matrix = term.coefficients
    is_product = columns.kinds(matrix.columns) == Kind.PRODUCT
    if not is_product.any():
        return term
    products = matrix.where(is_product)
    calls = columns.operation_of(int(products.columns.max())).calls
    rows = np.unique(products.rows)
    convex = products.take(rows).mapped(lambda v, sign: v.real * sign, signs[rows])
    forms = Term(np.zeros(rows.size, np.finfo(term.dtype).dtype), convex)
    groups = None if _are_subtracted(convex) else as_squares(columns, forms)
    if groups is None:
        raise NotConvexError(messages.wrong_quadratic(place, calls))

    linear = matrix.where(~is_product)
    for group in groups:
        ones = Term(np.ones(group.rows.size, forms.dtype))
        with columns.within(calls):
            bound = columns.applied(
                atoms.QuadOverLin(),
                [group.bases, ones],
                is_invalid=group.is_invalid,
                omitted=group.omitted(over_y, ones),
            )
        targets = rows[group.rows]
        linear += Coefficients.of(
            targets, bound.coefficients.columns, signs[targets], term.size
        )
    return Term(term.constant, linear, term.support)


def _are_subtracted(products: Coefficients) -> bool:
    """Whether some row has only products that are known to be subtracted, though their
    factors are traced. That is `−xᵀQx`, which is taken for concave."""
    is_negative = products.constants < 0
    negatives = np.bincount(products.rows[is_negative], minlength=products.height)
    return bool((negatives == products.counts).any())


def _signs_of_rows(columns: Columns, matrix: Coefficients) -> Indices:
    """−1 for each row in which something nonlinear is known to be subtracted, and else 1."""
    is_subtracted = columns.is_nonlinear(matrix.columns) & (matrix.constants.real < 0)
    signs = np.ones(matrix.height, int)
    signs[matrix.rows[is_subtracted]] = -1
    return signs


def _magnitude_faults(
    columns: Columns, term: Term, signs: Indices, place: Place
) -> list[Fault]:
    """A magnitude is convex if its argument is affine, or is convex and never negative, or is
    the negative of that."""
    matrix = term.coefficients
    is_curved = np.zeros(term.size, bool)
    is_curved[matrix.rows[columns.is_nonlinear(matrix.columns)]] = True
    if not is_curved.any():
        return []
    cause = columns.beyond_affine(matrix)
    assert cause is not None
    if not _is_magnitude(columns, matrix.columns[is_curved[matrix.rows]]).all():
        raise NotConvexError(messages.unknown_sign(place, cause.calls))

    # Any multiple of one magnitude will do.
    is_sum = is_curved & ((matrix.counts > 1) | term.nonzero.ravel())
    faults = sign_faults(columns, matrix.where(is_sum[matrix.rows]), signs, place)
    rows = np.flatnonzero(is_sum & term.nonzero.ravel())
    is_negative = taken(term.constant, rows) * signs[rows].astype(np.int8) < 0
    message = messages.unknown_sign(place, cause.calls)
    if rows.size and not is_constant(is_negative):
        return [*faults, Fault(jnp.any(is_negative), message)]
    if rows.size and is_negative.any():
        raise NotConvexError(message)
    return faults


def _is_magnitude(columns: Columns, used: Indices) -> np.ndarray:
    """Whether each column stands for an atom that is convex and never negative."""
    flags = np.array(columns.is_nonnegative(used))
    for operation, _ in columns.by_operation(used[flags]):
        if operation.atom is None or operation.atom.curvature != Curvature.CONVEX:
            flags[np.isin(used, np.arange(operation.size) + operation.first)] = False
    return flags
