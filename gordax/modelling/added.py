"""What becomes of the columns that stand for parts of a model: its states and residuals.

A residual that only the cost reads stays a square, unless the problem is sparse. Everything
else that is read becomes a variable, after the user's, with an equality that defines it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool
from scipy.sparse.linalg import splu

from ..linalg.matrices.stored import suits_pattern
from ..trees import Indices
from .polynomial import Coefficients, Columns, Definition, Term
from .polynomial.values import Value, alike, is_constant, joined, placed, taken

_FEW = 200
"""Up to this many variables, a dense `P` is cheap."""
_LARGEST_FILLED = 2**24
"""The most cells of a sparse matrix of residuals that is stored as a dense one."""
_CONVEXITY_MARGIN = 1e-6
"""The share of its diagonal by which a rounded `P` may fail to be semidefinite."""

Flags = Bool[np.ndarray, " columns"]


class Cost(NamedTuple):
    """`½xᵀPx + cᵀx + offset`."""

    P: Coefficients
    c: Value
    offset: Value


class Residuals(NamedTuple):
    """`t = Ex + e`, and their cost `½tᵀWt + qᵀt`."""

    E: Coefficients
    e: Value
    W: Coefficients
    q: Value


class Settled(NamedTuple):
    """A model in its final variables."""

    cost: Cost
    residuals: Residuals | None
    definitions: list[Definition]
    """Those of the added variables, in their order."""
    places: Indices
    """Each column's place among the variables."""


def settled(
    columns: Columns, objective: Term, constraints: Sequence[Coefficients]
) -> Settled | None:
    """`None` if the cost might be convex only once the added variables are substituted."""
    P, slopes = columns.quadratic_parts(objective.coefficients)
    residuals, variables = _used(columns, P, slopes, constraints)
    c = placed(slopes.values, slopes.columns, columns.count)
    cost = Cost(P, c, objective.constant)
    n = columns.variables + sum(v.rows.height for v in variables)
    rows = sum(v.height for v in constraints) + n - columns.variables
    substituted: list[Definition] = []
    if residuals and not _suit_dense(residuals, cost.P, n, rows):
        lifts = [columns.lifts and v.rows.counts.max() > 1 for v in residuals]
        variables += [v for v, lift in zip(residuals, lifts, strict=True) if lift]
        substituted = [v for v, lift in zip(residuals, lifts, strict=True) if not lift]
        residuals = []
    if variables and not _stays_convex(columns, cost.P, variables):
        return None
    if substituted:
        cost = _substituted(cost, substituted)

    variables.sort(key=lambda definition: definition.first)
    kept = np.r_[np.arange(columns.variables), _columns_of(variables)]
    places = _positions(kept, columns.count)
    squares = None
    if residuals:
        own = _columns_of(residuals)
        squares = Residuals(
            E=Coefficients.stacked([v.rows for v in residuals]).renumbered(places),
            e=joined([v.constant for v in residuals]),
            W=cost.P.take(own).renumbered(_positions(own, columns.count)),
            q=taken(cost.c, own),
        )
    cost = Cost(cost.P.take(kept).renumbered(places), taken(cost.c, kept), cost.offset)
    definitions = [
        v._replace(first=int(places[v.first]), rows=v.rows.renumbered(places))
        for v in variables
    ]
    return Settled(cost, squares, definitions, places)


def _used(
    columns: Columns,
    P: Coefficients,
    slopes: Coefficients,
    constraints: Sequence[Coefficients],
) -> tuple[list[Definition], list[Definition]]:
    """The residuals that only their own cost reads, and the other definitions that are
    read."""
    is_residual = _flags(columns, [v for v in columns.definitions if v.is_residual])
    is_bound = np.zeros(columns.count, bool)
    is_bound[P.columns[is_residual[P.rows] != is_residual[P.columns]]] = True
    for matrix in constraints:
        is_bound[matrix.columns] = True
    is_read = np.zeros(columns.count, bool)
    is_read[np.r_[P.columns, slopes.columns]] = True

    # A scan's definition may read, and be read by, those that were made in its body.
    found: dict[int, Definition] = {}
    count = -1
    while count < len(found):
        count = len(found)
        for definition in reversed(columns.definitions):
            own = definition.span
            if is_read[own].any() or is_bound[own].any():
                found[definition.first] = definition
                is_bound[definition.rows.columns] = True
    used = [found[first] for first in sorted(found)]
    is_square = [v.is_residual and not is_bound[v.span].any() for v in used]
    squares = [v for v, square in zip(used, is_square, strict=True) if square]
    return squares, [v for v, square in zip(used, is_square, strict=True) if not square]


def _suit_dense(
    residuals: list[Definition], P: Coefficients, n: int, rows: int
) -> bool:
    """Whether the squares would make `P` dense, and a dense `P` is the cheaper form."""
    counts = np.concatenate([v.rows.counts for v in residuals])
    entries = min(int(counts @ counts) + P.size, n * n)
    is_sparse = suits_pattern(n * (n + rows), entries, n * n)
    has_low_rank = n > max(_FEW, 2 * counts.size)
    width = np.ptp(np.concatenate([v.rows.columns for v in residuals])) + 1
    is_too_tall = counts.size * width > max(_LARGEST_FILLED, 4 * counts.sum())
    return not (is_sparse or has_low_rank or is_too_tall)


def _stays_convex(columns: Columns, P: Coefficients, added: list[Definition]) -> bool:
    """Whether `P` is convex in independent variables, if it was with them substituted.

    Traced weights are taken to be so, unless the cost has a product of an added variable with
    one from elsewhere, or with none of its own square.
    """
    family = np.full(columns.count, -1)
    for definition in added:
        family[definition.span] = definition.family
    if not (family[P.rows] >= 0).any():
        return True
    if is_constant(P.values):
        return _is_semidefinite(P)
    P = P.where((family[P.rows] >= 0) | (family[P.columns] >= 0))
    has_square = np.zeros(columns.count, bool)
    has_square[P.rows[P.rows == P.columns]] = True
    return bool(np.all((family[P.rows] == family[P.columns]) & has_square[P.rows]))


def _is_semidefinite(P: Coefficients) -> bool:
    used, places = np.unique([P.rows, P.columns], return_inverse=True)
    entries = P.values.astype(float), tuple(places.reshape(2, -1))
    matrix = scipy.sparse.csc_array(entries, (used.size, used.size))
    if not np.isfinite(matrix.data).all():
        return True  # The solver names the datum.
    diagonal = matrix.diagonal()
    if (diagonal <= 0).any():
        return False
    matrix += scipy.sparse.diags_array(_CONVEXITY_MARGIN * diagonal)
    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options=dict(SymmetricMode=True))
    return bool((factor.U.diagonal() > 0).all())


def _substituted(cost: Cost, definitions: list[Definition]) -> Cost:
    """The cost with `t = Ex + e` in place of these residuals."""
    own = _columns_of(definitions)
    count = cost.P.height
    E = Coefficients.stacked([v.rows for v in definitions])
    e = joined([v.constant for v in definitions])
    W = cost.P.take(own).renumbered(_positions(own, count))
    pull, q, e = alike(W.applied(e), taken(cost.c, own), e)
    transposed = E.T.with_height(count)
    c, more = alike(cost.c, transposed.applied(pull + q))
    offset, constant = alike(cost.offset, ((pull / 2 + q) * e).sum(keepdims=True))
    return Cost(cost.P + transposed @ (W @ E), c + more, offset + constant.reshape(()))


def _columns_of(definitions: Sequence[Definition]) -> Indices:
    spans = (np.arange(v.span.start, v.span.stop) for v in definitions)
    return np.concatenate([np.zeros(0, int), *spans])


def _flags(columns: Columns, definitions: Sequence[Definition]) -> Flags:
    return _positions(_columns_of(definitions), columns.count) >= 0


def _positions(chosen: Indices, count: int) -> Indices:
    """For each of `count` columns, its place among the chosen, or −1."""
    places = np.full(count, -1)
    places[chosen] = np.arange(chosen.size)
    return places
