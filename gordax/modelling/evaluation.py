"""The values of a model's columns at a solution, as functions of `x` and not of the data."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..shapes import Indices
from ..tracing import frozen
from .atoms import Atom
from .polynomial import Coefficients, Columns, Definition, Kind, Operation, Term
from .polynomial.values import joined, plus, summed, taken, times, vanishing

_Values = Float[Array, " count"]


class Evaluation:
    def __init__(
        self, columns: Columns, places: Indices, x: Float[Array, " n"], wanted: Indices
    ):
        """`places` has each column's place in `x`, or −1."""
        self._places = places
        self._x = jnp.append(x, 0)
        self._firsts = np.full(columns.count, -1)
        """For each column that has been computed, the first of those that came with it."""
        self._exact: dict[int, _Values] = {}
        self._omitted: dict[int, _Values] = {}
        for source in _sources(columns, places, wanted):
            values = self._computed(source)
            self._exact[source.first] = values
            self._firsts[source.span] = source.first
            if isinstance(source, Operation) and source.omitted:
                self._omitted[source.first] = self._left_out(source, values)

    def stated(self, columns: Indices) -> _Values:
        """As the solver has them, with zero for any that is not a variable."""
        return jnp.asarray(taken(self._x, self._places[columns] % self._x.size))

    def exact(self, columns: Indices) -> _Values:
        """With each atom at its value, which its variable may exceed."""
        return self._gathered(self._exact, columns, self.stated)

    def omitted(self, columns: Indices) -> _Values:
        """What the weights of zero inside each atom add to it."""

        def zeros(columns: Indices) -> _Values:
            return jnp.zeros(columns.size, self._x.dtype)

        return self._gathered(self._omitted, columns, zeros)

    def _gathered(
        self,
        table: dict[int, _Values],
        columns: Indices,
        default: Callable[[Indices], _Values],
    ) -> _Values:
        firsts = self._firsts[columns]
        order = np.argsort(firsts, kind="stable")
        distinct, starts = np.unique(firsts[order], return_index=True)
        groups = zip(distinct, np.split(columns[order], starts[1:]), strict=False)
        parts = [
            taken(table[first], group - first) if first in table else default(group)
            for first, group in groups
        ]
        return jnp.asarray(taken(joined(parts), np.argsort(order)), self._x.dtype)

    def _computed(self, source: Operation | Definition) -> _Values:
        if isinstance(source, Definition):
            return self._term(Term(source.constant, source.rows))
        if source.factors is not None:
            left, right = map(self._product, source.factors)
            return left * right
        if source.minimiser is not None:
            function, operands = source.minimiser
            return function(*map(self._term, operands))
        assert source.atom is not None
        return _first_order(source.atom, *map(self._term, source.arguments))

    def _left_out(self, operation: Operation, values: _Values) -> _Values:
        total = jnp.zeros_like(values)
        for function, (weights, *operands) in operation.omitted:
            terms = function(values, *map(self._term, operands))
            weighted = times(vanishing(weights.constant), terms)
            total += weighted.reshape(operation.size, -1).sum(axis=1)
        return total

    def _product(self, matrix: Coefficients) -> Inexact[Array, " rows"]:
        entries = times(frozen(matrix.values), self.exact(matrix.columns))
        return jnp.asarray(summed(entries, matrix.rows, matrix.height))

    def _term(self, term: Term) -> Inexact[Array, "*shape"]:
        constant = frozen(term.constant)
        if not term.varies:
            return jnp.asarray(constant)
        linear = self._product(term.coefficients).reshape(term.shape)
        return jnp.asarray(plus(constant, linear))


def _sources(
    columns: Columns, places: Indices, wanted: Indices
) -> list[Operation | Definition]:
    """What must be computed for these columns, in the order of its making. The rest are
    variables, as are the atoms of a recurrence."""
    candidates: list[Operation | Definition] = [
        *(v for v in columns.definitions if places[v.first] < 0),
        *(v for v in columns.operations if _is_computed(v)),
    ]
    is_wanted = np.zeros(columns.count, bool)
    is_wanted[wanted] = True
    sources = []
    for source in sorted(candidates, key=lambda v: v.first, reverse=True):
        if is_wanted[source.span].any():
            sources.append(source)
            for matrix in _read_by(source):
                is_wanted[matrix.columns] = True
    return sources[::-1]


def _is_computed(operation: Operation) -> bool:
    if operation.kind == Kind.ATOM:
        return not operation.is_recurrent
    return operation.kind == Kind.PRODUCT or operation.minimiser is not None


def _read_by(source: Operation | Definition) -> Iterator[Coefficients]:
    if isinstance(source, Definition):
        yield source.rows
    else:
        yield from source.factors or ()
        yield from (term.coefficients for term in source.terms())


@functools.partial(jax.jit, static_argnums=0)
def _first_order(atom: Atom, *arguments: Inexact[Array, "count *shape"]) -> _Values:
    """The atom's values and slopes, with zero for any that it does not have. That is a
    subgradient at the tip of a norm. Outside the domain, the solution jumps with the
    weight."""
    point = frozen(arguments)
    values, pull_back = jax.vjp(atom.value, *point)
    is_defined = jnp.isfinite(values)
    total = values
    slopes = pull_back(jnp.ones_like(values))
    for slope, argument, fixed in zip(slopes, arguments, point, strict=True):
        changes = jnp.where(jnp.isfinite(slope), slope, 0) * (argument - fixed)
        total += changes.real.reshape(len(values), -1).sum(axis=1)
    return jnp.where(is_defined, total, 0)
