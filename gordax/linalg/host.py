"""Sparse `LDLᵀ` factorisations on the host, kept between the callbacks that use them."""

import collections
import functools
import itertools
import threading
import zlib
from collections.abc import Callable
from typing import SupportsInt, TypeVar

import numpy as np
import qdldl
import scipy.sparse
from jaxtyping import Float, Int

from .tail import HostSolver, Vector, analysed

Values = Float[np.ndarray, " entries"]
Places = Int[np.ndarray, "2 entries"]
_Solver = TypeVar("_Solver")

_KEPT_PATTERNS = 8
"""The analyses of so many patterns are kept for later solves."""
_KEPT_FACTORS = 256
"""The most factors that one pattern keeps. Beyond that, a solve must factor again."""
_FREE_PIVOT_SHIFT = 1e-8
"""The relative shift of a variable with nothing on its diagonal."""
_PIVOT_SHIFT = 1e-14
"""That of every other unknown."""
_GROWTH_SHIFT = 64 * float(np.finfo(np.float64).eps)
"""The share of a pivot and of its possible updates that is added for their rounding."""
_KRYLOV_STEPS = 10
"""The most steps that undo those shifts."""
_KRYLOV_TOLERANCE = 1e-9
"""The relative residual at which they end."""


class Pattern:
    """Where the entries of a symmetric matrix go, and the factors that share them."""

    def __init__(self, places: Places, size: int):
        low, high = np.sort(places.astype(np.int64), axis=0)
        diagonal = np.arange(size) * (size + 1)
        keys, slots = np.unique(np.r_[high * size + low, diagonal], return_inverse=True)
        self.places = places.copy()
        self.size = size
        self.slots = slots[: low.size]
        self.diagonal = slots[low.size :]
        self.columns, self.rows = np.divmod(keys, size)
        self.starts = np.searchsorted(self.columns, np.arange(size + 1))
        numbered = self.upper(np.arange(1.0, keys.size + 1))
        self.both = scipy.sparse.csr_array(numbered + scipy.sparse.triu(numbered, 1).T)
        self.mirror = self.both.data.astype(np.int64) - 1
        self.factors: collections.OrderedDict[int, Factor] = collections.OrderedDict()
        self.lock = threading.Lock()

    def merged(self, values: Values) -> Values:
        """One value for each place of the upper triangle, the whole diagonal included."""
        return np.bincount(self.slots, values, self.rows.size).astype(float)

    def upper(self, merged: Values) -> scipy.sparse.csc_matrix:
        shape = (self.size, self.size)
        return scipy.sparse.csc_matrix((merged, self.rows, self.starts), shape=shape)

    def factor(self, ticket: int, recycle: bool) -> "Factor":
        """A factor for this ticket: the stalest, or a new one if all are in use."""
        if self.factors and (recycle or len(self.factors) >= _KEPT_FACTORS):
            _, factor = self.factors.popitem(last=False)
        else:
            factor = Factor(self)
        self.factors[ticket] = factor
        return factor


class Factor:
    """The regularised `LDLᵀ` of a quasi-definite matrix, as a preconditioner for it."""

    def __init__(self, pattern: Pattern):
        self.pattern = pattern
        self.matrix = pattern.both.copy()
        self.weights: Vector | None = None
        """Those of the residual's norm, or `None` if the factorisation has failed."""
        self.ldl: HostSolver | None = None

    def update(self, values: Values, units: Vector, reg_factor: float) -> None:
        """Factor anew. `units` are the signs and the natural sizes of the diagonal."""
        pattern = self.pattern
        merged = pattern.merged(values)
        self.weights = None
        if not np.isfinite(merged).all():
            return
        self.matrix.data = merged[pattern.mirror]
        diagonal = np.abs(merged[pattern.diagonal])
        merged[pattern.diagonal] += _regularisation(pattern, merged, units, reg_factor)
        if self.ldl is not None:
            self.ldl.update(pattern.upper(merged), upper=True)
        else:
            self.ldl = _unless_singular(analysed, pattern.upper(merged))
        if self.ldl is not None:
            self.weights = 1 / np.sqrt(np.maximum(diagonal, np.abs(units)))

    def solve(self, rhs: Vector) -> Vector:
        """Undo the regularisation by the method of generalised conjugate residuals."""
        if self.weights is None or self.ldl is None:
            return np.full(rhs.shape, np.nan)
        weights = self.weights
        x = self.ldl.solve(rhs)
        residual = weights * (rhs - self.matrix @ x)
        tolerance = _KRYLOV_TOLERANCE * np.linalg.norm(weights * rhs)
        error = np.linalg.norm(residual)
        basis: list[tuple[Vector, Vector]] = []
        while error > tolerance and len(basis) < _KRYLOV_STEPS:
            step = self.ldl.solve(residual / weights)
            step, image = _orthogonalised(step, weights * (self.matrix @ step), basis)
            length = np.linalg.norm(image)
            basis.append((step / length, image / length))
            new_x = x + (residual @ image) / length**2 * step
            residual = weights * (rhs - self.matrix @ new_x)
            new_error = np.linalg.norm(residual)
            if not new_error < error:
                break
            x = new_x
            error = new_error
        return x


def _orthogonalised(
    step: Vector, image: Vector, basis: list[tuple[Vector, Vector]]
) -> tuple[Vector, Vector]:
    """The step less those of the `basis`, so that its image is orthogonal to theirs."""
    for old_step, old_image in basis:
        overlap = image @ old_image
        step = step - overlap * old_step
        image = image - overlap * old_image
    return step, image


def _unless_singular(
    factor: Callable[[scipy.sparse.csc_matrix], _Solver], upper: scipy.sparse.csc_matrix
) -> _Solver | None:
    """Order, analyse and factor a matrix. A zero pivot gives `None`."""
    try:
        return factor(upper)
    except (RuntimeError, ValueError):
        return None


def _regularisation(
    pattern: Pattern, merged: Values, units: Vector, reg_factor: float
) -> Vector:
    """A shift of the diagonal that makes elimination stable in any order.

    That needs `ε K_ij² ≪ |K_ii K_jj|` wherever the signs differ (Gill, Saunders and
    Shinnerl, 1996). Raising only the smaller of the two disturbs the solution no more
    than the normal equations' rounding would, and far less than one shift for all.
    """
    signs = np.sign(units)
    units = np.abs(units)
    diagonal = merged[pattern.diagonal]
    rows = pattern.rows
    columns = pattern.columns
    free = (signs > 0) & (diagonal == 0)
    floor = reg_factor * np.where(free, _FREE_PIVOT_SHIFT, _PIVOT_SHIFT)
    pivots = np.abs(diagonal) / units + floor
    first = pivots[rows] < pivots[columns]
    weak = np.where(first, rows, columns)
    strong = np.where(first, columns, rows)
    growth = (signs[rows] != signs[columns]) * merged**2 / (pivots * units)[strong]
    growth = np.bincount(weak, growth, pattern.size) + np.abs(diagonal)
    return signs * (floor * units + _GROWTH_SHIFT * reg_factor * growth)


_patterns: collections.OrderedDict[tuple[int, int], Pattern] = collections.OrderedDict()
_tickets = itertools.count()
_lock = threading.Lock()


def _pattern(places: Places, size: int) -> Pattern:
    key = (size, zlib.crc32(np.ascontiguousarray(places).data))
    with _lock:
        pattern = _patterns.pop(key, None)
        if pattern is None or not np.array_equal(pattern.places, places):
            pattern = Pattern(places, size)
        _patterns[key] = pattern
        if len(_patterns) > _KEPT_PATTERNS:
            _patterns.popitem(last=False)
    return pattern


def factor(values: Values, places: Places, units: Vector, reg_factor: float) -> int:
    """Factor a matrix, and return the ticket by which `solve` finds the factor."""
    pattern = _pattern(places, units.size)
    ticket = next(_tickets) % 2**31
    with pattern.lock, np.errstate(all="ignore"):
        pattern.factor(ticket, recycle=True).update(values, units, reg_factor)
    return ticket


def solve(
    ticket: SupportsInt,
    values: Values,
    places: Places,
    units: Vector,
    reg_factor: float,
    rhs: Vector,
) -> Vector:
    """Solve with a ticket's factor. If it was recycled too soon, keep one more.

    So the result depends on the arguments alone, and a pattern ends with as many
    factors as are in use at once.
    """
    ticket = int(ticket)
    with _lock:
        pattern = next((p for p in _patterns.values() if ticket in p.factors), None)
    pattern = pattern or _pattern(places, units.size)
    with pattern.lock, np.errstate(all="ignore"):
        if ticket not in pattern.factors:
            pattern.factor(ticket, recycle=False).update(values, units, reg_factor)
        pattern.factors.move_to_end(ticket)
        return pattern.factors[ticket].solve(rhs.astype(float)).astype(rhs.dtype)


def is_definite(values: Values, places: Places, size: int) -> bool:
    """Whether every pivot of the symmetric matrix is positive."""
    pattern = Pattern(places, size)
    factor = functools.partial(qdldl.Solver, upper=True)
    ldl = _unless_singular(factor, pattern.upper(pattern.merged(values)))
    return ldl is not None and bool(np.all(ldl.factors()[1] > 0))
