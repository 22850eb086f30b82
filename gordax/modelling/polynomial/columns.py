"""The columns that coefficients refer to, and what each stands for."""

import array
import contextlib
import dataclasses
import enum
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Array

from ...shapes import Indices
from ...unstable import JaxprEqn
from .coefficients import Coefficients
from .terms import Mask, Term
from .values import Value, is_constant, joined, module_of, taken

if TYPE_CHECKING:
    from ..atoms import Atom

Calls = tuple[JaxprEqn, ...]
"""The calls that led to an operation, and then its own equation."""


class Kind(enum.IntEnum):
    VARIABLE = 0
    """One of the user's, or one with a `Definition`."""
    AUXILIARY = 1
    """A variable that an atom is minimised over."""
    PRODUCT = 2
    """That of two terms, without their constants."""
    ATOM = 3
    OPAQUE = 4
    """The result of an operation that is neither polynomial nor an atom."""


class Formula(NamedTuple):
    """A function of some terms, whose leading axes have an entry for each column."""

    function: Callable[..., Array]
    operands: tuple[Term, ...]

    def mapped(self, change: Callable[[Term], Term]) -> "Formula":
        return self._replace(operands=tuple(map(change, self.operands)))


class Operation(NamedTuple):
    """What some columns stand for."""

    kind: Kind
    first: int
    size: int
    calls: Calls
    factors: tuple[Coefficients, Coefficients] | None = None
    """For products, the two factors of each."""
    atom: "Atom | None" = None
    arguments: tuple[Term, ...] = ()
    """The atom's. The leading axis of each has an entry for each column."""
    is_invalid: Value | None = None
    """Where traced data decide, a flag that the user's function is not that atom."""
    is_recurrent: bool = False
    """Whether it is in a scan in which an atom reads one of the step before."""
    omitted: tuple[Formula, ...] = ()
    """The weights that went into the atom's arguments by a root or a logarithm, which has no
    derivative at zero. Each formula has them as its first operand. Of the atom's value and
    the other operands, it gives the atom's derivative in each weight."""
    minimiser: Formula | None = None
    """For auxiliary variables, their best values, if those are known."""

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size)

    def terms(self) -> Iterator[Term]:
        yield from self.arguments
        for formula in filter(None, (*self.omitted, self.minimiser)):
            yield from formula.operands

    def mapped(self, change: Callable[[Term], Term]) -> "Operation":
        """With each of its terms changed."""
        return self._replace(
            arguments=tuple(map(change, self.arguments)),
            omitted=tuple(formula.mapped(change) for formula in self.omitted),
            minimiser=self.minimiser and self.minimiser.mapped(change),
        )


class Definition(NamedTuple):
    """Columns that equal `rows @ columns + constant`. The rows may read their own columns."""

    first: int
    rows: Coefficients
    constant: Value
    is_residual: bool
    """Whether they were made for the two factors of a product."""
    family: int
    """Definitions that were made together share this number."""
    calls: Calls
    is_shift: bool = False
    """Whether they are residuals such as `x − a`, which lose nothing when substituted."""

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.rows.height)


class Columns:
    """The variables, and then whatever is defined by them, or is not affine."""

    def __init__(self, variables: int, lifts: bool):
        self.variables = variables
        self.lifts = lifts
        """Whether a value may become a variable of the problem."""
        self.operations: list[Operation] = []
        self.definitions: list[Definition] = []
        self.calls: list[JaxprEqn] = []
        """The equations that are being expanded, from the outermost in."""
        # Each of these has an entry for each column, and grows without being copied.
        self._owners = array.array("q", bytes(8 * variables))
        self._kinds = bytearray(variables)
        self._is_nonnegative = bytearray(variables)

    @property
    def count(self) -> int:
        return len(self._kinds)

    def kinds(self, columns: Indices) -> Indices:
        return np.frombuffer(self._kinds, np.uint8)[columns]

    def is_nonlinear(self, columns: Indices) -> Mask:
        return self.kinds(columns) >= Kind.PRODUCT

    def is_nonnegative(self, columns: Indices) -> Mask:
        """Whether each stands for a value that is known never to be negative."""
        return np.frombuffer(self._is_nonnegative, bool)[columns]

    def is_affine(self, matrix: Coefficients) -> bool:
        return not self.is_nonlinear(matrix.columns).any()

    def operation_of(self, column: int) -> Operation:
        return self.operations[self._owners[column]]

    def by_operation(self, columns: Indices) -> Iterator[tuple[Operation, Indices]]:
        """Each operation that has some of these columns, with their places in the list."""
        owners = np.frombuffer(self._owners, np.int64)[columns]
        order = np.argsort(owners, kind="stable")
        distinct, starts = np.unique(owners[order], return_index=True)
        for owner, places in zip(distinct, np.split(order, starts[1:]), strict=False):
            yield self.operations[owner], places

    def beyond_affine(self, matrix: Coefficients) -> Operation | None:
        """The last operation that keeps the rows from being affine."""
        nonlinear = matrix.columns[self.is_nonlinear(matrix.columns)]
        return self.operation_of(int(nonlinear.max())) if nonlinear.size else None

    def has_nonlinear_factor(self, matrix: Coefficients) -> bool:
        """Whether one of its products has a factor that is not affine."""
        used = matrix.columns[self.kinds(matrix.columns) == Kind.PRODUCT]
        factors = (
            v
            for operation, _ in self.by_operation(used)
            for v in operation.factors or ()
        )
        return not all(map(self.is_affine, factors))

    # New columns

    @contextlib.contextmanager
    def within(self, calls: Calls) -> Iterator[None]:
        """A context whose new columns belong to an operation that was expanded earlier."""
        outer = self.calls
        self.calls = list(calls)
        try:
            yield
        finally:
            self.calls = outer

    def fresh(self, count: int) -> Coefficients:
        """A new column for each of so many rows."""
        self._owners.frombytes(bytes(8 * count))
        self._kinds += bytes(count)
        self._is_nonnegative += bytes(count)
        return Coefficients.identity(count, self.count - count)

    def auxiliary(self, count: int, minimiser: Formula | None = None) -> Coefficients:
        calls = tuple(self.calls)
        return self._added(
            Operation(Kind.AUXILIARY, self.count, count, calls, minimiser=minimiser)
        )

    def opaque(self, varying: Mask) -> Coefficients:
        """A column for each of these entries."""
        rows = np.flatnonzero(varying)
        new = self._added(
            Operation(Kind.OPAQUE, self.count, rows.size, tuple(self.calls))
        )
        return Coefficients(rows, new.columns, new.values, varying.size)

    def products(
        self, left: Coefficients, right: Coefficients, are_equal: bool
    ) -> Coefficients:
        """For each row, the product of its two factors. Each column is a real number."""
        first = self.count
        total = Coefficients.empty(left.height)
        for left_unit, left_part in _real_parts(left):
            for right_unit, right_part in _real_parts(right):
                product = Operation(
                    Kind.PRODUCT,
                    self.count,
                    left.height,
                    tuple(self.calls),
                    factors=(left_part, right_part),
                )
                units = np.full(left.height, left_unit * right_unit)
                total += self._added(product).with_values(units)
        if are_equal and left.values.dtype.kind != "c":
            self._mark_nonnegative(first)
        return total

    def applied(
        self,
        atom: "Atom",
        arguments: Sequence[Term],
        is_nonnegative: bool = False,
        is_invalid: Value | None = None,
        omitted: Sequence[Formula] = (),
    ) -> Term:
        """The atom's values. The caller may know that these arguments make them
        nonnegative."""
        count = arguments[0].shape[0]
        operation = Operation(
            Kind.ATOM,
            self.count,
            count,
            tuple(self.calls),
            atom=atom,
            arguments=tuple(arguments),
            is_invalid=is_invalid,
            omitted=tuple(
                v for v in omitted if not is_constant(v.operands[0].constant)
            ),
        )
        new = self._added(operation)
        if is_nonnegative or atom.is_nonnegative:
            self._mark_nonnegative(operation.first)
        return Term(np.zeros(count, np.finfo(arguments[0].dtype).dtype), new)

    def mark(self, operation: Operation) -> None:
        """Say what `fresh` columns stand for."""
        span = operation.span
        self._owners[span] = array.array("q", [len(self.operations)]) * operation.size
        self._kinds[span] = bytes([operation.kind]) * operation.size
        self.operations.append(operation)

    def _mark_nonnegative(self, first: int) -> None:
        self._is_nonnegative[first:] = b"\1" * (self.count - first)

    def _added(self, operation: Operation) -> Coefficients:
        new = self.fresh(operation.size)
        self.mark(operation)
        return new

    # Definitions

    def define(
        self,
        new: Coefficients,
        rows: Coefficients,
        constant: Value,
        is_residual: bool = False,
        family: int | None = None,
        is_shift: bool = False,
    ) -> None:
        """Say what the `fresh` columns `new` equal."""
        first = int(new.columns[0])
        definition = Definition(
            first=first,
            rows=rows,
            constant=constant.ravel(),
            is_residual=is_residual,
            family=first if family is None else family,
            calls=tuple(self.calls),
            is_shift=is_shift,
        )
        self.definitions.append(definition)

    def defined(
        self, term: Term, is_residual: bool = False, is_shift: bool = False
    ) -> Term:
        """The affine term, with a new column for each real number in it that varies."""
        places = np.flatnonzero(term.varying)
        rows = term.coefficients.take(places)
        constant = taken(term.constant, places)
        count = places.size
        if constant.dtype.kind == "c":
            rows = Coefficients.stacked([rows.real(), rows.imag()])
            constant = joined([constant.real, constant.imag])
        new = self.fresh(rows.height)
        self.define(new, rows, constant, is_residual, is_shift=is_shift)
        weights = new.values if rows.height == count else np.repeat([1, 1j], count)
        linear = Coefficients.of(
            places[new.rows % count], new.columns, weights, term.size
        )
        support = term.nonzero & ~term.varying
        if not support.any():
            return Term(np.zeros(term.shape, term.dtype), linear)
        xp = module_of(term.constant)
        rest = xp.where(support, term.constant, xp.zeros_like(term.constant))
        return Term(rest, linear, support)

    def substitute(
        self,
        in_matrix: Callable[[Coefficients], Coefficients],
        in_term: Callable[[Term], Term],
        start: int,
        stop: int,
    ) -> None:
        """Take the columns from `start` to `stop` out of all that the later ones read."""

        def replaced_in(matrix: Coefficients) -> Indices:
            return matrix.columns[(start <= matrix.columns) & (matrix.columns < stop)]

        def reads_replaced(matrix: Coefficients) -> bool:
            return replaced_in(matrix).size > 0

        def reads_nonlinear(matrix: Coefficients) -> bool:
            return bool(self.is_nonlinear(replaced_in(matrix)).any())

        later = [(k, v) for k, v in enumerate(self.operations) if v.first >= stop]
        is_recurrent = any(
            reads_nonlinear(term.coefficients) for _, v in later for term in v.arguments
        )
        for k, operation in later:
            if operation.factors is None:
                self.operations[k] = operation.mapped(in_term)._replace(
                    is_recurrent=operation.is_recurrent or is_recurrent,
                )
                continue
            left, right = map(in_matrix, operation.factors)
            is_affine = self.is_affine(left) and self.is_affine(right)
            is_changed = any(map(reads_replaced, operation.factors))
            if any(map(reads_nonlinear, operation.factors)) or (
                is_changed and not is_affine
            ):
                # Such a column has a constant part, for which a factor has no place.
                self.mark(operation._replace(kind=Kind.OPAQUE, factors=None))
            else:
                self.operations[k] = operation._replace(factors=(left, right))

        kept = []
        for definition in self.definitions:
            if definition.first >= start:
                definition = definition._replace(rows=in_matrix(definition.rows))
                if cause := self.beyond_affine(definition.rows):
                    size = definition.rows.height
                    self.mark(
                        Operation(Kind.OPAQUE, definition.first, size, cause.calls)
                    )
                    continue
            kept.append(definition)
        self.definitions = kept

    # Products

    def weighted_factors(
        self, matrix: Coefficients
    ) -> tuple[Indices, Coefficients, Coefficients]:
        """For each entry of a matrix in the columns of products: its row, the left factor
        times the entry, and the right factor."""
        rows = [np.zeros(0, int)]
        lefts = []
        rights = []
        for operation, entries in self.by_operation(matrix.columns):
            assert operation.factors is not None
            places = matrix.columns[entries] - operation.first
            left, right = (factor.take(places) for factor in operation.factors)
            rows.append(matrix.rows[entries])
            lefts.append(left.mapped(operator.mul, matrix.entries(entries)))
            rights.append(right)
        return (
            np.concatenate(rows),
            Coefficients.stacked(lefts),
            Coefficients.stacked(rights),
        )

    def quadratic_parts(self, row: Coefficients) -> tuple[Coefficients, Coefficients]:
        """The Hessian of a row's products, and the rest of the row."""
        is_product = self.kinds(row.columns) == Kind.PRODUCT
        half = Coefficients.empty(self.count)
        if is_product.any():
            _, left, right = self.weighted_factors(row.where(is_product))
            half = (left.T @ right).with_height(self.count)
        return half + half.T.with_height(self.count), row.where(~is_product)

    def squares_of(
        self, row: Coefficients, is_chosen: Mask
    ) -> tuple[Coefficients, Coefficients]:
        """`quadratic_parts`, with only the Hessian's diagonal in the chosen columns, as one
        row."""
        is_product = self.kinds(row.columns) == Kind.PRODUCT
        is_needed = np.zeros(row.size, bool)
        for operation, entries in self.by_operation(row.columns[is_product]):
            reads_chosen = any(
                is_chosen[v.columns].any() for v in operation.factors or ()
            )
            is_needed[np.flatnonzero(is_product)[entries]] = reads_chosen
        hessian, _ = self.quadratic_parts(row.where(is_needed))
        squares = hessian.where(
            (hessian.rows == hessian.columns) & is_chosen[hessian.rows]
        )
        squares = dataclasses.replace(
            squares, rows=np.zeros(squares.size, int), height=1
        )
        return squares, row.where(~is_product)


def _real_parts(factor: Coefficients) -> list[tuple[complex, Coefficients]]:
    if factor.values.dtype.kind != "c":
        return [(1.0, factor)]
    return [(1.0, factor.real()), (1j, factor.imag())]
