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

from ..backend.flat import selected, unselected
from ..linalg.matrices.stored import suits_pattern
from ..shapes import Indices
from .polynomial import Coefficients, Columns, Definition, Kind, Term
from .polynomial.columns import Calls
from .polynomial.values import Value, alike, is_constant, joined, placed, plus, taken

_CHEAP_DENSE_ORDER = 200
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


class Auxiliaries(NamedTuple):
    """Variables that stand for the values of an atom, or that its graph adds."""

    calls: Calls
    places: Indices


class FinalModel(NamedTuple):
    """A model in its final variables."""

    cost: Cost
    residuals: Residuals | None
    definitions: list[Definition]
    """Those of the added variables, in their order."""
    auxiliaries: list[Auxiliaries]
    places: Indices
    """Each column's place among the variables."""


def in_final_variables(
    columns: Columns, objective: Term, constraints: Sequence[Coefficients]
) -> FinalModel | None:
    """`None` if the cost might be convex only once the added variables are substituted."""
    P, slopes = columns.quadratic_parts(objective.coefficients)
    c = placed(slopes.values, slopes.columns, columns.count)
    cost = _without_shifts(columns, Cost(P, c, objective.constant), slopes)
    P = cost.P
    residuals, variables = _used(columns, P, slopes, constraints)
    auxiliaries = _auxiliaries(
        columns, [P, slopes, *constraints], [*residuals, *variables]
    )
    substituted: list[Definition] = []
    n, rows = _sizes(columns, variables, constraints)
    if residuals and not _suit_dense(residuals, P, n + auxiliaries.size, rows):
        for residual in residuals:
            if columns.lifts and residual.rows.counts.max() > 1:
                variables.append(residual)
            else:
                substituted.append(residual)
        residuals = []
    if variables and not _stays_convex(columns, P, variables):
        return None
    if substituted:
        cost = _substituted(cost, substituted)
    return _renumbered(columns, cost, residuals, variables, auxiliaries)


def _without_shifts(columns: Columns, cost: Cost, slopes: Coefficients) -> Cost:
    """The cost with each square such as `(x − a)²` multiplied out."""
    in_cost = np.zeros(columns.count, bool)
    in_cost[np.r_[cost.P.columns, slopes.columns]] = True
    shifts = [v for v in columns.definitions if v.is_shift and in_cost[v.span].any()]
    if not shifts:
        return cost
    P, c, offset = _substituted(cost, shifts)
    return Cost(P.where(~_flags(columns, shifts)[P.rows]), c, offset)


def _auxiliaries(
    columns: Columns,
    matrices: Sequence[Coefficients],
    definitions: Sequence[Definition],
) -> Indices:
    is_read = np.zeros(columns.count, bool)
    for matrix in (*matrices, *(definition.rows for definition in definitions)):
        is_read[matrix.columns] = True
    used = np.flatnonzero(is_read)
    return used[columns.kinds(used) != Kind.VARIABLE]


def _sizes(
    columns: Columns, added: Sequence[Definition], constraints: Sequence[Coefficients]
) -> tuple[int, int]:
    """The problem's variables and rows. Each added variable has an equality."""
    count = sum(definition.rows.height for definition in added)
    return columns.variables + count, sum(v.height for v in constraints) + count


def _renumbered(
    columns: Columns,
    cost: Cost,
    residuals: list[Definition],
    added: list[Definition],
    auxiliaries: Indices,
) -> FinalModel:
    """The model with no columns but the user's variables, and then the added ones."""
    added = sorted(added, key=lambda definition: definition.first)
    kept = np.sort(np.r_[np.arange(columns.variables), _columns_of(added), auxiliaries])
    places = _positions(kept, columns.count)
    squares = None
    if residuals:
        t = _columns_of(residuals)
        squares = Residuals(
            E=Coefficients.stacked([v.rows for v in residuals]).renumbered(places),
            e=joined([v.constant for v in residuals]),
            W=cost.P.take(t).renumbered(_positions(t, columns.count)),
            q=taken(cost.c, t),
        )
    cost = Cost(cost.P.take(kept).renumbered(places), taken(cost.c, kept), cost.offset)
    definitions = [
        v._replace(first=int(places[v.first]), rows=v.rows.renumbered(places))
        for v in added
    ]
    groups = [
        Auxiliaries(operation.calls, places[auxiliaries[entries]])
        for operation, entries in columns.by_operation(auxiliaries)
    ]
    return FinalModel(cost, squares, definitions, groups, places)


def _used(
    columns: Columns,
    P: Coefficients,
    slopes: Coefficients,
    constraints: Sequence[Coefficients],
) -> tuple[list[Definition], list[Definition]]:
    """The residuals that only their own cost reads, and the other definitions that are
    read."""
    is_residual = _flags(columns, [v for v in columns.definitions if v.is_residual])
    in_cost = np.zeros(columns.count, bool)
    in_cost[np.r_[P.columns, slopes.columns]] = True
    must_be_variable = np.zeros(columns.count, bool)
    must_be_variable[P.columns[is_residual[P.rows] != is_residual[P.columns]]] = True
    for matrix in constraints:
        must_be_variable[matrix.columns] = True

    # A scan's definition may read, and be read by, those that were made in its body.
    used: dict[int, Definition] = {}
    candidates = [v for v in columns.definitions if not v.is_shift]
    while True:
        count = len(used)
        for definition in reversed(candidates):
            if (
                in_cost[definition.span].any()
                or must_be_variable[definition.span].any()
            ):
                used[definition.first] = definition
                must_be_variable[definition.rows.columns] = True
        if len(used) == count:
            break
    ordered = [used[first] for first in sorted(used)]
    is_square = [v.is_residual and not must_be_variable[v.span].any() for v in ordered]
    return selected(ordered, is_square), unselected(ordered, is_square)


def _suit_dense(
    residuals: list[Definition], P: Coefficients, n: int, rows: int
) -> bool:
    """Whether the squares would make `P` dense, and a dense `P` is the cheaper form."""
    counts = np.concatenate([v.rows.counts for v in residuals])
    entries = min(int(counts @ counts) + P.size, n * n)
    is_sparse = suits_pattern(n * (n + rows), entries, n * n)
    has_low_rank = n > max(_CHEAP_DENSE_ORDER, 2 * counts.size)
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
    entries = (np.asarray(P.values, float), tuple(places.reshape(2, -1)))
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
    t = _columns_of(definitions)
    count = cost.P.height
    E = Coefficients.stacked([v.rows for v in definitions])
    e = joined([v.constant for v in definitions])
    W = cost.P.take(t).renumbered(_positions(t, count))
    We, q, e = alike(W.applied(e), taken(cost.c, t), e)
    Et = E.T.with_height(count)
    slopes = Et.applied(We + q)
    # With no axis, NumPy's sum would be a scalar, which does not count as a constant.
    constant = ((We / 2 + q) * e).sum(keepdims=True).reshape(())
    return Cost(
        P=cost.P + Et @ (W @ E),
        c=plus(cost.c, slopes),
        offset=plus(cost.offset, constant),
    )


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
