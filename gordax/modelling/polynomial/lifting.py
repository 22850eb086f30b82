"""When a value gets variables of its own, in place of its expression in the user's.

Substitution multiplies a rollout's dynamics by themselves, which loses digits, and copies a
long expression into every row that reads it, which takes memory.
"""

import math
from collections.abc import Sequence

import numpy as np

from ...backend.jaxprs import types_of
from ...unstable import JaxprEqn
from .coefficients import Coefficients
from .columns import Columns
from .products import PRODUCTS
from .terms import Depth, Term

_DEEPEST_SHARED = 4
"""A value may be multiplied by data and summed again so many times, before it is a
variable."""
_DEEPEST_READ_ONCE = 8
"""The same, for one that is read only once."""
_LONGEST_SUM = 32
"""A `cumsum` of more entries than this is a recurrence."""
_LEAST_FILL = 100_000
"""Fewer coefficients than this are no reason to add variables."""
_FILL_GAIN = 4
"""Added variables must save this factor in coefficients."""

_SCALINGS = frozenset(["mul", "div", *PRODUCTS])
_SUMS = frozenset(["add", "add_any", "sub", "reduce_sum", "scatter-add", *PRODUCTS])


def depth_after(equation: JaxprEqn, operands: Sequence[Term]) -> Depth:
    name = equation.primitive.name
    depth = max(term.depth for term in operands)
    if name in _SCALINGS and depth.is_sum:
        depth = Depth(depth.products + 1, False)
    return depth._replace(is_sum=True) if name in _SUMS else depth


def is_deep(term: Term, reads: int) -> bool:
    limit = _DEEPEST_SHARED if reads > 1 else _DEEPEST_READ_ONCE
    return term.depth.products >= limit and term.is_mixed


def would_fill(equation: JaxprEqn, operand: int, term: Term) -> bool:
    """Whether the equation would copy the long rows of this operand into many of its own."""
    results = sum(math.prod(aval.shape) for aval in types_of(equation.outvars))
    if not term.is_mixed or results <= term.size:
        return False
    summed = 1
    if equation.primitive.name == "dot_general":
        axes = equation.params["dimension_numbers"][0][operand]
        summed = math.prod(term.shape[axis] for axis in axes)
    matrix = term.coefficients
    length = min(summed * matrix.size / term.size, np.unique(matrix.columns).size)
    lifted = results * summed + matrix.size
    return results * length > max(_LEAST_FILL, _FILL_GAIN * lifted)


def is_recurrence(equation: JaxprEqn, term: Term) -> bool:
    if equation.primitive.name != "cumsum" or term.constant.dtype.kind == "c":
        return False
    return term.shape[equation.params["axis"]] > _LONGEST_SUM


def running_sum(columns: Columns, term: Term, *, axis: int, reverse: bool) -> Term:
    """`cumsum` as variables, each of which is the one before it plus an entry."""
    sums = columns.fresh(term.size)
    before = np.roll(term.places, -1 if reverse else 1, axis)
    np.moveaxis(before, axis, 0)[-1 if reverse else 0] = -1
    columns.define(sums, sums.take(before) + term.coefficients, term.constant)
    return Term(np.zeros(term.shape, term.constant.dtype), sums)


def only_copies(definition: Coefficients) -> bool:
    """Whether each row is a bare variable, its negative, or a constant."""
    return definition.is_bare and definition.counts.max(initial=0) <= 1


def only_adds(after: Coefficients, before: Coefficients) -> bool:
    """Whether a step's result is what it started from, plus other columns."""
    change = after.where(np.isin(after.columns, before.columns)) - before
    return change.size == 0
