"""A value of a jaxpr as a polynomial, and the columns that its coefficients refer to."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Bool

from ...trees import Indices
from ...unstable import JaxprEqn, ShapedArray, constant_of
from .coefficients import Coefficients
from .values import NUMERIC_KINDS, Value, is_constant, joined, module_of, taken

Mask = Bool[np.ndarray, "..."]


class Origin(NamedTuple):
    """How a term was computed from one other, with the help of data alone."""

    parent: "Term"
    equation: JaxprEqn
    operands: Sequence["Term"]
    position: int
    """The term's among the equation's results."""


class Depth(NamedTuple):
    products: int = 0
    """How often a sum was multiplied by data on the way to a term."""
    is_sum: bool = False
    """Whether a sum was taken since."""


class Term(NamedTuple):
    constant: Value
    """The value where the variables are zero."""
    linear: Coefficients | None = None
    """`None` if it was not computed from the variables."""
    support: Mask | None = None
    """Where a traced constant may differ from zero, if that is known."""
    squared: "Callable[[], Term] | None" = None
    """For a square root or a magnitude, its square, which may be a polynomial."""
    origin: Origin | None = None
    depth: Depth = Depth()

    @staticmethod
    def of(
        value: ArrayLike, aval: ShapedArray | Value, support: Mask | None = None
    ) -> "Term":
        """Without variables. It is held in NumPy wherever its value is known."""
        # Only a literal can be a Python number, and its value is known.
        array = cast(Value, value)
        if not isinstance(aval.dtype, np.dtype) or aval.dtype.kind not in NUMERIC_KINDS:
            return Term(array)
        if support is not None and not support.any():
            return Term(np.zeros(aval.shape, aval.dtype))
        known = constant_of(value)
        if known is None:
            return Term(array, support=support)
        return Term(known.astype(aval.dtype, copy=False))

    @staticmethod
    def of_value(value: Value) -> "Term":
        return Term.of(value, value)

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
    def is_mixed(self) -> bool:
        """Whether some entry depends on several columns."""
        return self.linear is not None and self.linear.counts.max(initial=0) > 1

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


class Definition(NamedTuple):
    """Columns that equal `rows @ columns + constant`. The rows may read their own columns."""

    first: int
    rows: Coefficients
    constant: Value
    is_residual: bool
    """Whether they were made for the two factors of a product."""
    family: int
    """Definitions that were made together share this number."""
    calls: tuple[JaxprEqn, ...]

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.rows.height)


class Product(NamedTuple):
    """A nonlinear operation that a row has entries for."""

    operation: Nonlinear
    factors: tuple[Coefficients, ...]
    """Those of its products, if any, with the row's weights in the first."""


class Columns:
    """The variables, and then whatever is defined by them, or is not affine."""

    def __init__(self, variables: int, lifts: bool):
        self.variables = variables
        self.lifts = lifts
        """Whether a value may become a variable of the problem."""
        self.nonlinear: list[Nonlinear] = []
        self.definitions: list[Definition] = []
        self.calls: list[JaxprEqn] = []
        """The equations that are being expanded, from the outermost in."""
        self._is_nonlinear = bytearray(variables)

    @property
    def count(self) -> int:
        return len(self._is_nonlinear)

    def fresh(self, count: int) -> Coefficients:
        """A new column for each of so many rows."""
        self._is_nonlinear += bytes(count)
        return Coefficients.identity(count, self.count - count)

    def is_nonlinear(self, columns: Indices) -> Mask:
        return np.frombuffer(self._is_nonlinear, bool)[columns]

    def is_affine(self, matrix: Coefficients) -> bool:
        return not self.is_nonlinear(matrix.columns).any()

    def beyond_affine(self, matrix: Coefficients) -> Nonlinear | None:
        """The last operation that keeps the rows from being affine."""
        last = matrix.columns[self.is_nonlinear(matrix.columns)].max(initial=-1)
        return next((v for v in self.nonlinear if 0 <= last - v.first < v.size), None)

    def define(
        self,
        new: Coefficients,
        rows: Coefficients,
        constant: Value,
        is_residual: bool = False,
        family: int | None = None,
    ) -> None:
        """Say what the `fresh` columns `new` stand for."""
        first = int(new.columns[0])
        family = first if family is None else family
        self.definitions.append(
            Definition(
                first, rows, constant.ravel(), is_residual, family, tuple(self.calls)
            )
        )

    def defined(self, term: Term, is_residual: bool = False) -> Term:
        """The affine term, with a new column for each real number in it that varies."""
        places = np.flatnonzero(term.varying)
        rows = term.coefficients.take(places)
        constant = taken(term.constant, places)
        count = places.size
        if constant.dtype.kind == "c":
            rows = Coefficients.stacked([rows.real(), rows.imag()])
            constant = joined([constant.real, constant.imag])
        new = self.fresh(rows.height)
        self.define(new, rows, constant, is_residual)
        weights = new.values if rows.height == count else np.repeat([1, 1j], count)
        linear = Coefficients.of(
            places[new.rows % count], new.columns, weights, term.size
        )
        support = term.nonzero & ~term.varying
        if not support.any():
            return Term(np.zeros(term.shape, term.constant.dtype), linear)
        xp = module_of(term.constant)
        rest = xp.where(support, term.constant, xp.zeros_like(term.constant))
        return Term(rest, linear, support)

    def substitute(
        self, substituted: Callable[[Coefficients], Coefficients], start: int
    ) -> None:
        """Rewrite the factors and the definitions of the columns from `start` on."""
        for k, operation in enumerate(self.nonlinear):
            if operation.first >= start and operation.factors is not None:
                left, right = map(substituted, operation.factors)
                self.nonlinear[k] = operation._replace(factors=(left, right))
        kept = []
        for definition in self.definitions:
            if definition.first >= start:
                definition = definition._replace(rows=substituted(definition.rows))
                if cause := self.beyond_affine(definition.rows):
                    size = definition.rows.height
                    self._mark(Nonlinear(definition.first, size, cause.calls, None))
                    continue
            kept.append(definition)
        self.definitions = kept

    def products_in(self, row: Coefficients) -> list[Product]:
        products = []
        for operation in self.nonlinear:
            span = [operation.first, operation.first + operation.size]
            start, stop = np.searchsorted(row.columns, span)
            if start == stop:
                continue
            if operation.factors is None:
                products.append(Product(operation, ()))
                continue
            places = row.columns[start:stop] - operation.first
            left, right = (factor.take(places) for factor in operation.factors)
            weighted = left.mapped(operator.mul, row.values[start:stop])
            products.append(Product(operation, (weighted, right)))
        return products

    def quadratic_parts(self, row: Coefficients) -> tuple[Coefficients, Coefficients]:
        """The Hessian of a quadratic row, and its linear part."""
        half = Coefficients.empty(self.count)
        if products := self.products_in(row):
            left = Coefficients.stacked([v.factors[0] for v in products])
            right = Coefficients.stacked([v.factors[1] for v in products])
            half = (left.T @ right).with_height(self.count)
        hessian = half + half.T.with_height(self.count)
        return hessian, row.where(~self.is_nonlinear(row.columns))

    def unknown(self, varying: Mask) -> Coefficients:
        """One new column for these entries, whose values have no polynomial."""
        rows = np.flatnonzero(varying)
        column = self._new_nonlinear(1, None).columns
        ones = np.ones(rows.size)
        return Coefficients(rows, np.repeat(column, rows.size), ones, varying.size)

    def products(self, left: Coefficients, right: Coefficients) -> Coefficients:
        """For each row, the product of its two factors. Each column is a real number."""
        parts = [
            self._new_nonlinear(left.height, (a, b)).with_values(
                np.full(left.height, i * j)
            )
            for i, a in _real_parts(left)
            for j, b in _real_parts(right)
        ]
        return sum(parts[1:], parts[0])

    def _new_nonlinear(
        self, count: int, factors: tuple[Coefficients, Coefficients] | None
    ) -> Coefficients:
        new = self.fresh(count)
        self._mark(Nonlinear(self.count - count, count, tuple(self.calls), factors))
        return new

    def _mark(self, operation: Nonlinear) -> None:
        self.nonlinear.append(operation)
        self._is_nonlinear[operation.first : operation.first + operation.size] = (
            b"\1" * operation.size
        )


def pooled(terms: Sequence[Term]) -> tuple[Coefficients, list[Indices]]:
    """The rows of all the terms, and for each term the numbers of its new."""
    starts = np.cumsum([0, *(term.size for term in terms)])
    places = [np.asarray(term.places + starts[k]) for k, term in enumerate(terms)]
    return Coefficients.stacked([term.coefficients for term in terms]), places


def _real_parts(factor: Coefficients) -> list[tuple[complex, Coefficients]]:
    if factor.values.dtype.kind != "c":
        return [(1.0, factor)]
    return [(1.0, factor.real()), (1j, factor.imag())]
