"""Undo what CVXPY's conic form adds, which a dense solver would pay for.

CVXPY writes `sum_squares(Ex + e)` with new variables `t = Ex + e`, and bounds as rows.
Neither change moves the central path. Both are found by their pivots: constant entries of
the constraint matrix, in distinct rows and columns.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import gordax as gx

from ..model.squares import Squares
from .conic import stays_sparse
from .tensors import CONSTANT, Places, Terms

# Up to this many variables, a dense `P` is cheap.
_FEW = 200


def definitions(matrix: Terms, P: Terms, equalities: int, n: int) -> Terms:
    """The pivots of variables that one equality defines, and only their own cost uses."""
    coupled = P.where(P.row != P.column)
    alone = np.bincount(matrix.column, minlength=n)[matrix.column] == 1
    found = matrix.where(
        alone
        & (matrix.row < equalities)
        & (matrix.owner == CONSTANT)
        & (np.abs(matrix.weight) == 1)
        & np.isin(matrix.column, P.column)
        & ~np.isin(matrix.column, np.r_[coupled.row, coupled.column])
    )
    found = found.where(np.unique(found.row, return_index=True)[1][: n - 1])
    count = found.row.size
    sparse = stays_sparse((count, n - count), int(np.isin(matrix.row, found.row).sum()))
    if n - count > _FEW and (sparse or n - count > 2 * count):
        return found.where(np.zeros(count, bool))
    return found


def bounds(matrix: Terms, orthant: Places, sign: int, n: int) -> Terms:
    """The pivots of rows that bound one variable: below for sign 1, above for −1."""
    found = matrix.where(
        (np.bincount(matrix.row)[matrix.row] == 1)
        & np.isin(matrix.row, orthant)
        & (matrix.owner == CONSTANT)
        & (matrix.weight == sign)
    )
    first = np.unique(found.column, return_index=True)[1]
    # Bounds take a row for every variable, so a few are cheaper as they are.
    return found.where(first if 8 * first.size >= n else first[:0])


def recovered(squares: Squares, solution: gx.Solution) -> tuple[Array, Array]:
    """The variables `t` that `definitions` found, and the cost's slope in them."""
    squares, _ = squares.cleaned()
    t = jnp.einsum("...ki,...i->...k", squares.E, solution.x) + squares.e
    kept = solution.status == gx.Status.optimal
    for status in (gx.Status.no_interior, gx.Status.inaccurate):
        kept |= solution.status == status
    pair = t, squares.diagonal() * t + squares.q
    # A member that failed has no derivative.
    frozen = jax.lax.stop_gradient(pair)
    return jax.tree.map(lambda a, b: jnp.where(kept[..., None], a, b), pair, frozen)
