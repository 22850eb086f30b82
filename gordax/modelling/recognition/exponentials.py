"""Exponentials and logarithms, and what they make of sums and products."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...shapes import Indices
from ...unstable import JaxprEqn
from .. import atoms
from ..atoms.base import Values, Vectors
from ..polynomial import Coefficients, Interpreter, Term
from ..polynomial.columns import Formula
from ..polynomial.interpreter import Source
from ..polynomial.values import module_of
from .groups import (
    applied,
    arguments_of,
    assembled,
    atoms_in,
    by_length,
    flattened,
    has_negative_part,
    is_nonnegative,
)

_WEIGHT_ERROR = 1e-6
"""The weights of a mean add up to 1 within this."""


def exp(reader: Interpreter, equation: JaxprEqn, operands: list[Term]) -> Term | None:
    (x,) = flattened(equation, operands)
    if x.dtype.kind != "f":
        return None
    mean = _geometric_mean(reader, x)
    return applied(reader, atoms.Exp(), x) if mean is None else mean


def log(reader: Interpreter, equation: JaxprEqn, operands: list[Term]) -> Term | None:
    (x,) = flattened(equation, operands)
    if x.dtype.kind != "f":
        return None
    source = reader.source(operands[0])
    if source is not None and source.name == "logistic":
        return reader.expand(jax.nn.log_sigmoid, *source.operands)
    if atoms_in(reader.columns, x) == {atoms.Exp()} and not has_negative_part(x):
        groups = by_length(x.coefficients)
        return assembled(
            [(rows, _log_of_sum(reader, x, rows, v)) for rows, v in groups]
        )
    return applied(reader, atoms.Log(), x)


def product(
    reader: Interpreter, equation: JaxprEqn, operands: list[Term]
) -> Term | None:
    """`x · log(x)` and `x · log(x / y)`, either of whose factors may be scaled by data."""
    left, right = operands
    if not (left.varies and right.varies) or left.shape != right.shape:
        return None
    entropy = _entropy(reader, left, right)
    return _entropy(reader, right, left) if entropy is None else entropy


def inner_product(
    reader: Interpreter, equation: JaxprEqn, operands: list[Term]
) -> Term | None:
    """That of two vectors is a sum of such products."""
    if not all(len(term.shape) == 1 and term.varies for term in operands):
        return None
    (contracted, _), _ = equation.params["dimension_numbers"]
    entropy = product(reader, equation, operands) if contracted else None
    return None if entropy is None else reader.expand(jnp.sum, entropy)


def log_sum_exp(reader: Interpreter, x: Term, weights: Term | None = None) -> Term:
    """Of each row. What all the entries of a row have in common is taken out, so that the
    shift by their maximum, which guards against overflow, cancels.

    `weights` are any whose logarithms are a part of `x`.
    """
    if x.shape[1] == 1:
        return x.reshape(x.shape[:1])
    shift = _common_nonlinear_part(reader, x)
    rest = Term(
        x.constant, x.coefficients - shift.take(np.indices(x.shape)[0]), x.support
    )
    has_sign = is_nonnegative(reader.columns, rest)
    omitted = (
        []
        if weights is None
        else [Formula(_slopes_in_weights, (weights, rest, weights))]
    )
    result = applied(
        reader, atoms.LogSumExp(), rest, is_nonnegative=has_sign, omitted=omitted
    )
    return result._replace(linear=result.coefficients + shift)


def _common_nonlinear_part(reader: Interpreter, x: Term) -> Coefficients:
    matrix = x.coefficients
    matrix = matrix.where(
        reader.columns.is_nonlinear(matrix.columns) & ~np.isnan(matrix.constants)
    )
    first = matrix.take(x.places[:, 0])
    # An entry of the first is common if subtracting it leaves nothing in its column.
    left = matrix - first.take(np.indices(x.shape)[0])
    width = reader.columns.count
    differing = left.rows // x.shape[1] * width + left.columns
    return first.where(~np.isin(first.rows * width + first.columns, differing))


def _log_of_sum(reader: Interpreter, x: Term, rows: Indices, entries: Indices) -> Term:
    """`log(c + Σ wᵢ exp(aᵢ))` is the log-sum-exp of `log c` and each `aᵢ + log wᵢ`."""
    matrix = x.coefficients
    constants = x.take(rows)._replace(linear=None)
    if not entries.size:
        return reader.expand(jnp.log, constants)
    weights = matrix.entries(entries.ravel()).reshape(entries.shape).astype(x.dtype)
    exponents = arguments_of(reader.columns, matrix.columns[entries])
    if constants.nonzero.any():
        weights = module_of(weights, constants.constant).column_stack(
            [weights, constants.constant]
        )
        exponents = reader.expand(lambda a: jnp.pad(a, ((0, 0), (0, 1))), exponents)
    factors = Term.of_value(weights)
    shifted = reader.expand(lambda a, w: a + _log_of_weight(w), exponents, factors)
    return log_sum_exp(reader, shifted, factors)


def _log_of_weight(weight: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Finite for a weight of zero, and NaN for a negative one."""
    return jnp.log(jnp.where(weight == 0, jnp.finfo(weight.dtype).tiny, weight))


def _slopes_in_weights(value: Values, shifted: Vectors, weights: Vectors) -> Vectors:
    """For the weights of zero."""
    exponents = shifted - _log_of_weight(weights) - value[:, None]
    return jnp.exp(jnp.where(weights == 0, exponents, 0))


def _geometric_mean(reader: Interpreter, x: Term) -> Term | None:
    """The exponential of a sum of logarithms, if their weights are those of a mean, or
    less."""
    matrix = x.coefficients
    if atoms_in(reader.columns, x) != {atoms.Log()} or np.ptp(matrix.counts) > 0:
        return None
    weights = matrix.constants.reshape(x.size, -1).astype(float)
    total = weights[0].sum()
    if (
        not (weights == weights[0]).all()
        or weights.min() <= 0
        or total > 1 + _WEIGHT_ERROR
    ):
        return None
    factors = arguments_of(reader.columns, matrix.columns.reshape(weights.shape))
    if total < 1 - _WEIGHT_ERROR:
        shares = np.append(weights[0], 1 - total)
        factors = reader.expand(
            lambda v: jnp.pad(v, ((0, 0), (0, 1)), constant_values=1), factors
        )
    else:
        shares = weights[0] / total
    if shares.size == 1:
        return None
    mean = applied(reader, atoms.GeometricMean(tuple(shares.tolist())), factors)
    constant = x._replace(linear=None)
    return reader.expand(lambda c, mean: jnp.exp(c) * mean, constant, mean)


def _entropy(reader: Interpreter, factor: Term, logarithm: Term) -> Term | None:
    *outside_log, logarithm = _scalings(reader, logarithm)
    source = reader.source(logarithm)
    if source is None or source.name != "log":
        return None
    candidates = _scalings(reader, factor)
    (x,) = source.operands
    y = Term(np.ones(x.shape, x.dtype))
    quotient = reader.source(x)
    if not any(term is x for term in candidates):
        if quotient is None or quotient.name != "div":
            return None
        x, y = quotient.operands
    depth = next((k for k, term in enumerate(candidates) if term is x), None)
    if depth is None or x.shape != factor.shape or logarithm.shape != factor.shape:
        return None

    flat = (x.size,)
    atom = atoms.RelativeEntropy()
    result = applied(reader, atom, x.reshape(flat), y.broadcast(x.shape).reshape(flat))
    result = result.reshape(x.shape)
    for term in [*candidates[:depth], *outside_log]:
        scaling = reader.sources[id(term)]
        operands = [
            result if operand.varies else operand for operand in scaling.operands
        ]
        (result,) = reader.apply(scaling.equation, operands)
    return result


def _scalings(reader: Interpreter, term: Term) -> list[Term]:
    """The term, what it is a multiple of, and so on."""
    chain = [term]
    while (source := reader.source(chain[-1])) is not None and _is_scaling(source):
        chain += [operand for operand in source.operands if operand.varies]
    return chain


def _is_scaling(source: Source) -> bool:
    varies = [operand.varies for operand in source.operands]
    if source.name == "mul":
        return sum(varies) == 1
    return source.name == "neg" or (source.name == "div" and varies == [True, False])
