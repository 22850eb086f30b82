"""Between a quadratic row and the second-order cone that holds the same points."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse
from scipy.sparse import csr_array

from ..shapes import Indices
from .errors import Refusal
from .model import Vector, entries

# These three are relative to the diagonal.
_SHIFTS = (0.0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8, 1e-7, 1e-6, 1e-5)
"""Raised by one of these, a singular matrix has a factor, even if a file rounded it."""
_UNNOTICED = 1e-10
"""A shift that changes the row by less than a solve's tolerance."""
_NEGLIGIBLE = 1e-12
"""A row of the factor that adds no more than this to any entry is rounding error."""

_NOT_CONVEX = "is not convex, nor a second-order cone on variables bounded by 0"


class Terms(NamedTuple):
    """The entries of a matrix. Unlike SciPy's, they cost nothing for its empty rows."""

    values: Vector
    i: Indices
    j: Indices

    @staticmethod
    def join(parts: Iterable["Terms"]) -> "Terms":
        return Terms._make(map(np.concatenate, zip(*parts, strict=True)))

    def lowered(self, rows: int) -> "Terms":
        return self._replace(i=self.i + rows)

    def where(self, kept: np.ndarray) -> "Terms":
        return Terms(self.values[kept], self.i[kept], self.j[kept])

    def merged(self) -> "Terms":
        """The upper triangle of the symmetric part, without zeros."""
        width = max(self.i.max(initial=0), self.j.max(initial=0)) + 1
        low = np.minimum(self.i, self.j)
        high = np.maximum(self.i, self.j)
        places, which = np.unique(low * width + high, return_inverse=True)
        values = np.bincount(which, np.where(low == high, 1, 0.5) * self.values)
        return Terms(values, places // width, places % width).where(values != 0)


class Row(NamedTuple):
    """`½xᵀHx + aᵀx ≤ side`, where `a` has `values` in `columns`."""

    H: Terms
    columns: Indices
    values: Vector
    side: float


class Block(NamedTuple):
    """`h − Gx` lies in a second-order cone."""

    G: Terms
    h: Vector
    rounded: bool


def to_cone(row: Row, lb: Vector, ub: Vector) -> Block:
    """The cone of `‖Fx‖² ≤ side − aᵀx`, or of `‖Fx‖² − side ≤ yz` for `y, z ≥ 0`."""
    Q = row.H.merged()
    side = row.side
    Q = Q._replace(values=Q.values / 2)
    if not np.isfinite([*Q.values, side]).all():
        raise Refusal("has an infinite entry")
    squared = Q.i[(Q.i == Q.j) & (Q.values > 0)]
    concave = ~(np.isin(Q.i, squared) & np.isin(Q.j, squared))
    largest = np.abs(row.values).max(initial=0.0)
    tail = []
    if concave.any():
        if concave.sum() > 1 or largest or side > 0:
            raise Refusal(_NOT_CONVEX)
        head, h = _axis(Q.where(concave), squared, lb, ub)
        tail = [math.sqrt(-side)] if side else []
    elif largest:
        head, h = _paraboloid(row, largest)
    else:
        head = Q.where(concave)
        h = [math.copysign(math.sqrt(abs(side)), side)]
    F, rank, shift = _factor(Q.where(~concave))
    G = Terms.join([head, F.lowered(len(h))])
    return Block(G, np.r_[h, np.zeros(rank), tail], shift > _UNNOTICED)


def _paraboloid(row: Row, largest: float) -> tuple[Terms, list[float]]:
    """A cone's first rows of `G` and `h`, which are `(t/k ± k)/2` for `t = side − aᵀx`."""
    k = math.sqrt(max(abs(row.side), largest))  # This keeps their terms alike.
    values = np.tile(row.values / k / 2, 2)
    rows = np.repeat([0, 1], len(row.columns))
    h = [(row.side / k + k) / 2, (row.side / k - k) / 2]
    return Terms(values, rows, np.tile(row.columns, 2)), h


def _axis(
    term: Terms, squared: Indices, lb: Vector, ub: Vector
) -> tuple[Terms, list[float]]:
    """A cone's first rows of `G` and `h`, for the term `−y²` or `−yz` of its row."""
    value = term.values[0]
    pair = np.r_[term.i, term.j]
    signs = np.where(lb[pair] >= 0, 1, np.where(ub[pair] <= 0, -1, 0))
    if np.isin(pair, squared).any() or value * signs.prod() >= 0:
        raise Refusal(_NOT_CONVEX)
    if pair[0] == pair[1]:
        return Terms(-math.sqrt(-value) * signs[:1], np.array([0]), term.j), [0.0]
    # The entry and its mirror image give 2yz, which is ((y + z)² − (y − z)²)/2.
    values = -math.sqrt(abs(value) / 2) * np.r_[signs, signs * [1, -1]]
    return Terms(values, np.array([0, 0, 1, 1]), np.tile(pair, 2)), [0.0, 0.0]


def _factor(Q: Terms) -> tuple[Terms, int, float]:
    """A sparse `F` with `FᵀF = Q`, its number of rows, and the shift that it took."""
    diagonal = Q.where(Q.i == Q.j)
    columns = diagonal.j
    roots = np.sqrt(diagonal.values)
    n = len(diagonal.j)
    if n == len(Q.values):
        return Terms(roots, np.arange(n), columns), n, 0.0
    i = np.searchsorted(columns, Q.i)
    j = np.searchsorted(columns, Q.j)
    F, shift = _shifted_cholesky(Terms(Q.values / roots[i] / roots[j], i, j), n)
    kept = np.unique(F.i[F.values**2 > _NEGLIGIBLE])
    F = F.where(np.isin(F.i, kept))
    F = Terms(F.values * roots[F.j], np.searchsorted(kept, F.i), columns[F.j])
    return F, len(kept), shift


def _shifted_cholesky(Q: Terms, n: int) -> tuple[Terms, float]:
    """The factor of an upper triangle with a unit diagonal, at the least shift that works."""
    for shift in _SHIFTS:
        shifted = Q.values + shift * (Q.i == Q.j)
        upper = scipy.sparse.csc_matrix((shifted, (Q.i, Q.j)), (n, n))
        try:
            lower, pivots, order = qdldl.Solver(upper, upper=True).factors()
        except (RuntimeError, ValueError):  # A pivot is zero.
            continue
        if (pivots > 0).all():
            rows, places, values = entries(csr_array(lower.T + scipy.sparse.eye(n)))
            return Terms(values * np.sqrt(pivots[rows]), rows, order[places]), shift
    raise Refusal(_NOT_CONVEX)


def from_cone(G: csr_array, h: Vector, lb: Vector, ub: Vector) -> Row:
    """The row `‖s₁:‖² ≤ s₀²` of `s = h − Gx`, if it says all that the cone does."""
    columns = np.unique(G.indices).astype(int)
    # Row k of S gives sₖ from (x, 1). The zero row stands in for an absent s₁.
    S = scipy.sparse.hstack([-G[:, columns], csr_array(h[:, None])])
    S = csr_array(scipy.sparse.vstack([S, csr_array((1, len(columns) + 1))]))
    row = _squared(S, columns)

    _, used, axis = entries(csr_array(G[[0]]))
    least = h[0] - axis @ np.where(axis > 0, ub[used], lb[used])
    gap = (S[[0]] - S[[1]]).toarray().ravel()
    if not (least >= 0 or (gap[-1] > 0 and not gap[:-1].any())):
        raise Refusal("would also admit the cone's negative")
    to_cone(row, lb, ub)  # What is written must be read again.
    return row


def _squared(S: csr_array, columns: Indices) -> Row:
    """`‖s₁:‖² − s₀² ≤ 0`, where `S` gives `s` from these variables and a 1."""
    # As a product, s₀² − s₁² is exact where the two rows share their coefficients.
    less = S[[0]] - S[[1]]
    more = S[[0]] + S[[1]]
    i, j, values = entries(csr_array(S[2:].T @ S[2:] - less.T @ more))
    form = Terms(values, i, j).merged()
    last = len(columns)
    H = form.where(form.j < last)
    a = form.where((form.i < last) & (form.j == last))
    H = Terms(np.where(H.i == H.j, 2, 4) * H.values, columns[H.i], columns[H.j])
    return Row(H, columns[a.i], 2 * a.values, -form.values[form.i == last].sum())
