"""Factors of a pattern that is traced. Their size is known only as the solve runs, so the
host keeps them, and a *ticket* stands for each."""

import collections
import itertools
import threading
import zlib
from typing import SupportsInt

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from ...backend import native
from ...shapes import Indices
from . import factorisation, substitution
from .analysis import Analysis
from .factorisation import Factor, Matrix

Vector = Float[np.ndarray, " n"]
Values = Float[np.ndarray, " entries"]
Places = Int[np.ndarray, "2 entries"]

_KEPT_PATTERNS = 8
"""The analyses of so many patterns are kept for later solves."""
_KEPT_FACTORS = 256
"""The most factors that one pattern keeps. Beyond that, a solve must factor again."""
_FLOAT = np.dtype(np.float64)


class _Pattern:
    """An analysis, and the factors that share it."""

    def __init__(self, places: Places, ranks: Indices):
        self.places = places.copy()
        self.ranks = ranks.copy()
        self.analysis = Analysis(self.places[0], self.places[1], ranks.astype(int))
        self.factors: collections.OrderedDict[int, Factor] = collections.OrderedDict()
        self.lock = threading.Lock()

    def factor(self, ticket: int, values: Values, share: float, recycle: bool) -> None:
        """It takes the place of the stalest, unless all are in use."""
        if self.factors and (recycle or len(self.factors) >= _KEPT_FACTORS):
            _, factor = self.factors.popitem(last=False)
        else:
            factor = _empty(Factor.types(self.analysis, _FLOAT))
        matrix = Matrix.of(
            self.analysis, values.astype(float), np.array([share], float)
        )
        scratch = _empty(factorisation.Scratch.types(self.analysis, _FLOAT))
        native.run(factorisation.factor, matrix, factor, scratch)
        self.factors[ticket] = factor

    def solve(self, ticket: int, rhs: Vector) -> Vector:
        self.factors.move_to_end(ticket)
        factor = self.factors[ticket]
        system = substitution.System(self.analysis.panels, factor, rhs.astype(float))
        solution = np.empty(rhs.size)
        scratch = _empty(substitution.Scratch.types(self.analysis, _FLOAT))
        native.run(substitution.solve, system, solution, scratch)
        return solution


def _empty(types: PyTree[jax.ShapeDtypeStruct]) -> PyTree[np.ndarray]:
    return jax.tree.map(lambda aval: np.empty(aval.shape, aval.dtype), types)


_patterns: collections.OrderedDict[int, _Pattern] = collections.OrderedDict()
_tickets = itertools.count()
_lock = threading.Lock()


def _pattern(places: Places, ranks: Indices) -> _Pattern:
    key = zlib.crc32(np.ascontiguousarray(places).data, zlib.crc32(ranks.tobytes()))
    with _lock:
        pattern = _patterns.pop(key, None)
        is_known = pattern is not None and np.array_equal(pattern.places, places)
        if pattern is None or not (is_known and np.array_equal(pattern.ranks, ranks)):
            pattern = _Pattern(places, ranks)
        _patterns[key] = pattern
        if len(_patterns) > _KEPT_PATTERNS:
            _patterns.popitem(last=False)
    return pattern


def factor(values: Values, places: Places, ranks: Indices, share: float) -> int:
    """Factor a matrix, and return the ticket by which `solve` finds the factor."""
    pattern = _pattern(places, ranks)
    ticket = next(_tickets) % 2**31
    with pattern.lock:
        pattern.factor(ticket, values, share, recycle=True)
    return ticket


def solve(
    ticket: SupportsInt,
    values: Values,
    places: Places,
    ranks: Indices,
    share: float,
    rhs: Vector,
) -> Vector:
    """Solve with a ticket's factor. If it was recycled too soon, keep one more.

    So the result depends on the arguments alone, and a pattern ends with as many
    factors as are in use at once.
    """
    ticket = int(ticket)
    with _lock:
        pattern = next((p for p in _patterns.values() if ticket in p.factors), None)
    pattern = pattern or _pattern(places, ranks)
    with pattern.lock:
        if ticket not in pattern.factors:
            pattern.factor(ticket, values, share, recycle=False)
        return pattern.solve(ticket, rhs)
