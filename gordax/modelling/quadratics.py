"""Write convex quadratic forms as sums of squares, which a second-order cone can hold."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..shapes import Indices
from ..tracing import at_once_if
from .polynomial import Coefficients, Columns, Term
from .polynomial.coefficients import require_room
from .polynomial.columns import Formula
from .polynomial.values import (
    Value,
    is_constant,
    joined,
    module_of,
    placed,
    plus,
    taken,
)

_SHIFTS = (0, 2, 16, 128)
"""A semidefinite matrix that was rounded is factored with the first of these multiples of
`eps` times its diagonal that makes it definite."""


class Squares(NamedTuple):
    """Some entries of a term, each as the sum of the squares in a row of `bases`."""

    rows: Indices
    bases: Term
    is_invalid: Value | None
    """Where traced data decide, a flag that some form is not convex."""
    rooted: list[Formula]
    """The traced weights whose roots the bases have, each with what it multiplies."""

    def omitted(self, slope: Callable[..., Array], *operands: Term) -> list[Formula]:
        """For an atom whose derivative in the sum of squares is `slope(value, *operands)`."""

        def in_atom(formula: Formula) -> Formula:
            weights, base = formula.operands

            def function(value: Array, base: Array, *others: Array) -> Array:
                terms = formula.function(base)
                slopes = slope(value, *others)
                return jnp.expand_dims(slopes, range(1, terms.ndim)) * terms

            return Formula(function, (weights, base, *operands))

        return list(map(in_atom, self.rooted))


class _Forms(NamedTuple):
    """Quadratic forms `½vᵀ(H + Hᵀ)v`, each in the same number of columns `v`."""

    rows: Indices
    columns: Indices
    """Those of each form."""
    H: Value
    """A matrix for each, or only its diagonal."""


def as_squares(columns: Columns, term: Term) -> list[Squares] | None:
    """For a vector of products and constants. `None` if some entry is known not to be
    convex."""
    groups = []
    for forms in _forms(columns, term.coefficients):
        H = forms.H.astype(term.dtype)
        with at_once_if(is_constant(H)):
            factors, is_invalid = _diagonal_factors(H) if H.ndim == 2 else _factors(H)
        if is_constant(H):
            if is_invalid:
                return None
            factors = np.asarray(factors)
            is_invalid = None
        constants = term.take(forms.rows)._replace(linear=None)
        bases = _bases(columns, forms.columns, factors, constants)
        if (is_negative := any_negative(constants.constant)) is not None:
            is_invalid = is_negative if is_invalid is None else is_invalid | is_negative
        rooted = _rooted(columns, forms.columns, H, constants)
        groups.append(Squares(forms.rows, bases, is_invalid, rooted))
    return groups


def over_y(_: Array, y: Array) -> Array:
    """The slope of `‖x‖²/y` in `‖x‖²`."""
    return 1 / positive_or_infinite(y)


def positive_or_infinite(divisor: Array) -> Array:
    """A slope that would be infinite is taken as zero."""
    return jnp.where(divisor > 0, divisor, jnp.inf)


def root(weights: Value, p: float = 2) -> Value:
    """Their `p`th roots. That of zero has the derivative zero, which `omitted.py` makes up
    for."""
    xp = module_of(weights)
    is_positive = weights > 0
    return xp.where(
        is_positive, xp.where(is_positive, weights, 1) ** (1 / p), 0 * weights
    )


def any_negative(*weights: Value) -> Value | None:
    """A flag for those that are traced, if any are."""
    flags = [jnp.any(v < 0) for v in weights if not is_constant(v)]
    return jnp.any(jnp.stack(flags)) if flags else None


def _forms(columns: Columns, matrix: Coefficients) -> Iterator[_Forms]:
    """The rows, in groups that have one size and are diagonal or not."""
    width = columns.count
    row_of, left, right = columns.weighted_factors(matrix)
    # A row of H is a pair: a row of the matrix, and a column of the form.
    pairs, numbers = np.unique(
        row_of[left.rows] * width + left.columns, return_inverse=True
    )
    H = Coefficients.of(numbers, left.rows, left.values, pairs.size, left.known) @ right
    rows, i = np.divmod(pairs[H.rows], width)
    j = H.columns
    used = np.unique(np.r_[rows * width + i, rows * width + j])
    sizes = np.bincount(used // width, minlength=matrix.height)
    starts = np.cumsum(sizes) - sizes
    local_i = np.searchsorted(used, rows * width + i) - starts[rows]
    local_j = np.searchsorted(used, rows * width + j) - starts[rows]
    is_full = np.bincount(rows[i != j], minlength=matrix.height) > 0

    for size, full in np.unique(np.column_stack([sizes, is_full]), axis=0):
        is_member = (sizes == size) & (is_full == full)
        members = np.flatnonzero(is_member)
        entries = np.flatnonzero(is_member[rows])
        shape = (members.size, size, size) if full else (members.size, size)
        require_room(int(np.prod(shape)))
        indices = (
            np.searchsorted(members, rows[entries]),
            local_i[entries],
            local_j[entries],
        )
        cells = np.ravel_multi_index(indices[: len(shape)], shape)
        values = placed(H.entries(entries), cells, int(np.prod(shape))).reshape(shape)
        yield _Forms(
            members, used[starts[members, None] + np.arange(size)] % width, values
        )


def _diagonal_factors(H: Value) -> tuple[Value, Value]:
    return root(H), module_of(H).any(H < 0)


def _factors(H: Value) -> tuple[Float[Array, "count size size"], Value]:
    """Upper triangular `R` with `RᵀR = ½(H + Hᵀ)`, and whether some form has none."""
    Q = (jnp.asarray(H) + jnp.asarray(H).mT) / 2
    diagonal = jnp.diagonal(Q, axis1=1, axis2=2)
    identity = np.eye(Q.shape[1], dtype=Q.dtype)[None]
    # A variable that the form leaves out gets a pivot of 1, which is then removed.
    is_absent = jnp.all(Q == 0, axis=2)
    Q = jnp.where(is_absent[:, :, None] | is_absent[:, None, :], 0, Q)

    def factor(shift: Array) -> Array:
        added = jnp.where(is_absent, 1, shift[:, None] * diagonal)
        return jnp.linalg.cholesky(Q + added[:, None] * identity)

    shifts = jnp.asarray(_SHIFTS, Q.dtype) * jnp.finfo(Q.dtype).eps
    trials = jax.vmap(factor)(jnp.tile(shifts[:, None], (1, len(Q))))
    succeeds = jnp.isfinite(jax.lax.stop_gradient(trials)).all(axis=(2, 3))
    L = factor(shifts[jnp.argmax(succeeds, axis=0)])
    return jnp.where(is_absent[:, :, None], 0, L).mT, ~succeeds.any(axis=0).all()


def _bases(columns: Columns, used: Indices, factors: Value, constants: Term) -> Term:
    """The factors times their columns, and then the root of any constant."""
    count, size = used.shape
    has_constant = bool(constants.nonzero.any()) or size == 0
    places = np.arange(count * (size + has_constant)).reshape(count, -1)
    if factors.ndim == 2:
        rows = places[:, :size].ravel()
        matrix = Coefficients.of(rows, used.ravel(), factors.ravel(), places.size)
    else:
        i, j = np.triu_indices(size)
        entries = np.arange(factors.size).reshape(factors.shape)[:, i, j]
        values = taken(factors, entries.ravel())
        matrix = Coefficients.of(
            places[:, i].ravel(), used[:, j].ravel(), values, places.size
        )

    matrix, constant = _without_residuals(columns, matrix)
    support = np.zeros(places.shape, bool)
    support[:, :size] = not is_constant(constant) or bool(np.any(constant))
    if has_constant:
        support[:, size] = True
        roots = placed(root(constants.constant), places[:, size], places.size)
        constant = plus(constant, roots)
    constant = constant.astype(constants.dtype).reshape(places.shape)
    return Term.of(constant, constant, support)._replace(linear=matrix)


def _rooted(
    columns: Columns, used: Indices, H: Value, constants: Term
) -> list[Formula]:
    rooted = []
    if not is_constant(constants.constant):
        ones = Term(np.ones(constants.shape, constants.dtype))
        rooted.append(Formula(jnp.asarray, (constants, ones)))
    if is_constant(H):
        return rooted
    places = np.arange(used.size)
    matrix = Coefficients.of(places, used.ravel(), np.ones_like(places), used.size)
    matrix, constant = _without_residuals(columns, matrix)
    v = Term(constant.astype(constants.dtype).reshape(used.shape), matrix)
    if H.ndim == 2:
        return [*rooted, Formula(jnp.square, (Term(H), v))]
    # A factor has the derivative of any entry outside the rows and columns of zeros.
    is_absent = jnp.all(H + jnp.asarray(H).mT == 0, axis=2)
    weights = jnp.where(is_absent[:, :, None] | is_absent[:, None, :], H, 1)
    return [
        *rooted,
        Formula(lambda v: v[:, :, None] * v[:, None, :], (Term(weights), v)),
    ]


def _without_residuals(
    columns: Columns, matrix: Coefficients
) -> tuple[Coefficients, Value]:
    """With its definition in place of each residual, which a cone need not have as a
    variable."""
    used = np.zeros(columns.count, bool)
    used[matrix.columns] = True
    residuals = [v for v in columns.definitions if v.is_residual and used[v.span].any()]
    if not residuals:
        return matrix, np.zeros(matrix.height)
    replaced = np.concatenate([np.arange(v.span.start, v.span.stop) for v in residuals])
    positions = np.full(columns.count, -1)
    positions[replaced] = np.arange(replaced.size)
    is_replaced = positions[matrix.columns] >= 0
    weights = matrix.where(is_replaced)
    weights = Coefficients.of(
        weights.rows,
        positions[weights.columns],
        weights.values,
        matrix.height,
        weights.known,
    )
    rows = weights @ Coefficients.stacked([v.rows for v in residuals])
    constant = weights.applied(joined([v.constant for v in residuals]))
    return matrix.where(~is_replaced) + rows, constant
