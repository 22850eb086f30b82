"""A value of a jaxpr as a polynomial, and the columns that its coefficients refer to."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from ....trees import Indices
from ....unstable import JaxprEqn, constant_of
from .coefficients import Coefficients
from .values import is_constant, module_of

Mask = Bool[np.ndarray, "..."]


class Term(NamedTuple):
    constant: Any
    """The value where the variables are zero."""
    linear: Coefficients | None = None
    """`None` if it was not computed from the variables."""
    support: Mask | None = None
    """Where a traced constant may differ from zero, if that is known."""
    squared: "Callable[[], Term] | None" = None
    """For a square root or a magnitude, its square, which may be a polynomial."""

    @staticmethod
    def of(value: Any, aval: Any, support: Mask | None = None) -> "Term":
        """Without variables. It is held in NumPy wherever its value is known."""
        if not isinstance(aval.dtype, np.dtype) or aval.dtype.kind not in "biufc":
            return Term(value)
        if support is not None and not support.any():
            return Term(np.zeros(aval.shape, aval.dtype))
        known = constant_of(value)
        if known is None:
            return Term(value, support=support)
        return Term(known.astype(aval.dtype, copy=False))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.constant.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def places(self) -> Indices:
        """The number of each entry's row."""
        return np.arange(self.size).reshape(self.shape)

    @property
    def coefficients(self) -> Coefficients:
        return Coefficients.empty(self.size) if self.linear is None else self.linear

    @property
    def varies(self) -> bool:
        """Whether any entry depends on the variables."""
        return self.linear is not None and self.linear.size > 0

    @property
    def varying(self) -> Mask:
        return self.coefficients.counts.reshape(self.shape) > 0

    @property
    def nonzero(self) -> Mask:
        """Where the constant may differ from zero."""
        if is_constant(self.constant):
            return np.asarray(self.constant != 0)
        return np.ones(self.shape, bool) if self.support is None else self.support

    @property
    def is_plain(self) -> bool:
        """Whether it is traced data, of which nothing is known."""
        is_opaque = self.linear is None and self.support is None
        return is_opaque and not is_constant(self.constant)

    def broadcast(self, shape: tuple[int, ...]) -> "Term":
        if self.shape == shape:
            return self
        linear = self.linear and self.linear.take(np.broadcast_to(self.places, shape))
        support = None if self.support is None else np.broadcast_to(self.support, shape)
        constant = module_of(self.constant).broadcast_to(self.constant, shape)
        return Term(constant, linear, support)


class Nonlinear(NamedTuple):
    """Columns that stand for the results of an operation that is not affine."""

    first: int
    size: int
    calls: tuple[JaxprEqn, ...]
    """The calls that led to the operation, and then its own equation."""
    factors: tuple[Coefficients, Coefficients] | None
    """For products, the two factors of each, without their constants."""


class Columns:
    """The variables, and then the results of whatever is not affine."""

    def __init__(self, variables: int):
        self.variables, self.count = variables, variables
        self.nonlinear: list[Nonlinear] = []
        self.calls: list[JaxprEqn] = []
        """The equations that are being expanded, from the outermost in."""

    def fresh(self, count: int) -> Coefficients:
        """A new column for each of so many rows."""
        self.count += count
        return Coefficients.identity(count, self.count - count)

    def unknown(self, varying: Mask) -> Coefficients:
        """One new column for these entries, whose values have no polynomial."""
        rows, column = np.flatnonzero(varying), self._added(1, None).columns
        ones = np.ones(rows.size)
        return Coefficients(rows, np.repeat(column, rows.size), ones, varying.size)

    def products(self, left: Coefficients, right: Coefficients) -> Coefficients:
        """For each row, the product of its two factors. Each column is a real number."""
        parts = [
            self._added(left.height, (a, b)).with_values(np.full(left.height, i * j))
            for i, a in _real_parts(left)
            for j, b in _real_parts(right)
        ]
        return sum(parts[1:], parts[0])

    def cause(self, column: int) -> Nonlinear:
        return next(v for v in self.nonlinear if v.first <= column < v.first + v.size)

    def _added(self, count: int, factors: Any) -> Coefficients:
        self.nonlinear.append(Nonlinear(self.count, count, tuple(self.calls), factors))
        return self.fresh(count)


def pooled(terms: Sequence[Term]) -> tuple[Coefficients, list[Indices]]:
    """The rows of all the terms, and for each term the numbers of its own."""
    starts = np.cumsum([0, *(term.size for term in terms)])
    places = [np.asarray(term.places + starts[k]) for k, term in enumerate(terms)]
    return Coefficients.stacked([term.coefficients for term in terms]), places


def _real_parts(factor: Coefficients) -> list[tuple[complex, Coefficients]]:
    if factor.values.dtype.kind != "c":
        return [(1.0, factor)]
    return [
        (1.0, factor.mapped(lambda v: v.real)),
        (1j, factor.mapped(lambda v: v.imag)),
    ]
