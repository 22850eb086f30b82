"""Substitute columns that a linear recurrence defines.

They satisfy `C = MC + N`, where `M` leads from each step to the one before. So
`C = (I + M)(I + M²)(I + M⁴)⋯N`, which takes a number of products that is logarithmic in the
length. They are formed only for the rows that something reads.
"""

import dataclasses
import functools

from .coefficients import Coefficients
from .terms import Term
from .values import Value, module_of, plus


class Recurrence:
    def __init__(self, definitions: Coefficients, start: int, stop: int):
        """`definitions` has a row for each of the columns from `start` to `stop`."""
        self._start = start
        self._stop = stop
        self._M, self._N = self._split(definitions)

    def substituted(self, matrix: Coefficients) -> Coefficients:
        weights, rest = self._weights(matrix)
        return rest + weights @ self._N if weights.size else matrix

    def substituted_term(self, term: Term, drift: Value | None) -> Term:
        """`drift` is a constant part of each definition."""
        if term.linear is None:
            return term
        weights, rest = self._weights(term.linear)
        if not weights.size:
            return Term(term.constant, term.linear, term.support)
        linear = rest + weights @ self._N
        if drift is None:
            return Term(term.constant, linear, term.support)
        shift = weights.applied(drift).reshape(term.shape)
        total = module_of(term.constant, shift).asarray(plus(term.constant, shift))
        return Term(total.astype(term.constant.dtype), linear)

    def _split(self, matrix: Coefficients) -> tuple[Coefficients, Coefficients]:
        """The entries in the recurrence's columns, counted from its first; and the rest."""
        is_inside = (self._start <= matrix.columns) & (matrix.columns < self._stop)
        inside = matrix.where(is_inside)
        inside = dataclasses.replace(inside, columns=inside.columns - self._start)
        return inside, matrix.where(~is_inside)

    def _weights(self, matrix: Coefficients) -> tuple[Coefficients, Coefficients]:
        """What multiplies `N`, and the entries in other columns."""
        weights, rest = self._split(matrix)
        if weights.size:
            for power in self._powers:
                weights += weights @ power
        return weights, rest

    @functools.cached_property
    def _powers(self) -> list[Coefficients]:
        """`M, M², M⁴, …`, until they are zero."""
        powers = []
        power = self._M
        while power.size:
            powers.append(power)
            power = power @ power
        return powers
