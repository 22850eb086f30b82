"""Powers and quotients, and the norms that they make of sums."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...shapes import Indices
from ...unstable import JaxprEqn
from .. import atoms
from ..polynomial import Columns, Interpreter, Kind, Term
from ..polynomial.columns import Formula
from ..polynomial.rules import exponent
from ..polynomial.values import is_constant, module_of
from ..quadratics import (
    Squares,
    any_negative,
    as_squares,
    over_y,
    positive_or_infinite,
    root,
)
from .groups import (
    applied,
    arguments_of,
    assembled,
    atoms_in,
    by_length,
    flattened,
    has_negative_part,
)

_EXPONENTS = {"sqrt": 1 / 2, "rsqrt": -1 / 2}
_EXPONENT_ERROR = 1e-6
"""Exponents are each other's reciprocals if their product is this near to 1."""


def power(reader: Interpreter, equation: JaxprEqn, operands: list[Term]) -> Term | None:
    base = operands[0]
    if not base.varies:
        return reader.expand(
            lambda a, x: jnp.exp(jnp.log(a) * x), *flattened(equation, operands)
        )
    p = _EXPONENTS.get(equation.primitive.name) or exponent(equation, operands)
    if p is None or p in (0, 1) or base.dtype.kind != "f":
        return None
    p = float(p)
    if base.size != math.prod(equation.outvars[0].aval.shape):  # pyright: ignore
        base, _ = flattened(equation, operands)
    if p == 2:
        return _square(reader, base)

    x = base.reshape((base.size,))
    if p > 1 and (magnitude_of := _magnitude_of(reader, base)) is not None:
        return applied(reader, atoms.PowerOfMagnitude(p), magnitude_of.reshape(x.shape))
    if p > 1 and p % 2 == 0:
        return applied(reader, atoms.PowerOfMagnitude(p), x)
    if p == 1 / 2 and (squares := _squares(reader.columns, x)) is not None:
        return assembled([(v.rows, _norms(reader, v)) for v in squares])
    if 0 < p < 1 and (norms := _p_norms(reader, x, p)) is not None:
        return norms
    return applied(reader, atoms.Power(p), x)


def quotient(
    reader: Interpreter, equation: JaxprEqn, operands: list[Term]
) -> Term | None:
    if not operands[1].varies or operands[1].dtype.kind != "f":
        return None
    numerator, denominator = flattened(equation, operands)
    if not numerator.varies:
        return reader.expand(lambda a, x: a * x**-1, numerator, denominator)
    is_negated = has_negative_part(numerator)
    squares = _squares(reader.columns, numerator.negated() if is_negated else numerator)
    if squares is None:
        return None

    def quotients(group: Squares) -> Term:
        y = denominator.take(group.rows)
        return applied(
            reader,
            atoms.QuadOverLin(),
            group.bases,
            y,
            is_invalid=group.is_invalid,
            omitted=group.omitted(over_y, y),
        )

    result = assembled([(group.rows, quotients(group)) for group in squares])
    return result.negated() if is_negated else result


def _square(reader: Interpreter, base: Term) -> Term | None:
    """`None` leaves it to the polynomials, which keeps a quadratic cost quadratic."""
    columns = reader.columns
    source = reader.source(base)
    if source is not None and source.name == "sqrt":
        return source.operands[0]
    if source is not None and source.name == "abs":
        (x,) = source.operands
        if columns.is_affine(x.coefficients):
            return reader.expand(lambda z: (z.conj() * z).real, x)
    used = base.coefficients.columns
    is_scaled_atom = not base.is_mixed and not base.nonzero.any()
    is_scaled_atom &= bool((columns.kinds(used) == Kind.ATOM).all())
    if columns.is_affine(base.coefficients):
        return None
    if is_scaled_atom and columns.is_nonnegative(used).all():
        return None
    magnitude = applied(reader, atoms.Abs(), base.reshape((base.size,)))
    return reader.expand(lambda t: t * t, magnitude)


def _magnitude_of(reader: Interpreter, term: Term) -> Term | None:
    """What the term is the absolute value of, or else the term, if it is one at all."""
    source = reader.source(term)
    if source is None or source.name != "abs":
        return None
    (x,) = source.operands
    return x if x.dtype.kind == "f" else term


def _squares(columns: Columns, x: Term) -> list[Squares] | None:
    """If each entry is a convex quadratic form, plus a constant that is not negative."""
    is_quadratic = (columns.kinds(x.coefficients.columns) == Kind.PRODUCT).all()
    if not is_quadratic or (is_constant(x.constant) and np.any(x.constant < 0)):
        return None
    return as_squares(columns, x)


def _norms(reader: Interpreter, squares: Squares) -> Term:
    is_number = squares.bases.shape[1] == 1
    return applied(
        reader,
        atoms.Abs() if is_number else atoms.Norm(),
        squares.bases.reshape(squares.rows.shape) if is_number else squares.bases,
        is_invalid=squares.is_invalid,
        omitted=squares.omitted(lambda norm: 0.5 / positive_or_infinite(norm)),
    )


def _p_norms(reader: Interpreter, x: Term, p: float) -> Term | None:
    """If each entry is a sum of powers of magnitudes, of which `p` takes the root."""
    atom, *others = atoms_in(reader.columns, x)
    if others or not isinstance(atom, atoms.PowerOfMagnitude) or has_negative_part(x):
        return None
    if abs(atom.p * p - 1) > _EXPONENT_ERROR:
        return None
    groups = by_length(x.coefficients)
    return assembled(
        [(rows, _p_norm(reader, x, atom.p, rows, v)) for rows, v in groups]
    )


def _p_norm(
    reader: Interpreter, x: Term, p: float, rows: Indices, entries: Indices
) -> Term:
    """Of these rows, which have these entries. A constant is the weight of `|1|ᵖ`."""
    matrix = x.coefficients
    weights = []
    bases = []
    if entries.size:
        weights.append(matrix.entries(entries.ravel()).reshape(entries.shape))
        bases.append(arguments_of(reader.columns, matrix.columns[entries]))
    constants = x.take(rows[:, None])
    if constants.nonzero.any() or not entries.size:
        weights.append(constants.constant)
        bases.append(Term(np.ones(constants.shape, x.dtype)))
    weight = module_of(*weights).hstack(weights).astype(x.dtype)
    base = reader.expand(lambda *blocks: jnp.hstack(blocks), *bases)

    def slopes(norm: Array, base: Array) -> Array:
        shares = jnp.abs(base) / positive_or_infinite(norm)[:, None]
        return norm[:, None] / p * shares**p

    return applied(
        reader,
        atoms.PNorm(p),
        reader.expand(jax.lax.mul, Term.of_value(root(weight, p)), base),
        is_invalid=any_negative(weight),
        omitted=[Formula(slopes, (Term(weight), base))],
    )
