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

_DENSE_VARIABLES = 200
"""Up to this many, a dense `P` is cheap."""


def definitions(matrix: Terms, P: Terms, equalities: int, n: int) -> Terms:
    """The pivots of variables that one equality defines, and only their own cost uses."""
    coupled = P.where(P.row != P.column)
    is_alone = np.bincount(matrix.column, minlength=n)[matrix.column] == 1
    pivots = matrix.where(
        is_alone
        & (matrix.row < equalities)
        & (matrix.owner == CONSTANT)
        & (np.abs(matrix.weight) == 1)
        & np.isin(matrix.column, P.column)
        & ~np.isin(matrix.column, np.r_[coupled.row, coupled.column])
    )
    pivots = pivots.where(np.unique(pivots.row, return_index=True)[1][: n - 1])
    count = pivots.row.size
    is_sparse = stays_sparse(
        (count, n - count), int(np.isin(matrix.row, pivots.row).sum())
    )
    if n - count > _DENSE_VARIABLES and (is_sparse or n - count > 2 * count):
        return pivots.where(np.zeros(count, bool))
    return pivots


def bounds(matrix: Terms, orthant: Places, sign: int, n: int) -> Terms:
    """The pivots of rows that bound one variable: below for sign 1, above for −1."""
    pivots = matrix.where(
        (np.bincount(matrix.row)[matrix.row] == 1)
        & np.isin(matrix.row, orthant)
        & (matrix.owner == CONSTANT)
        & (matrix.weight == sign)
    )
    first = np.unique(pivots.column, return_index=True)[1]
    # Bounds take a row for every variable, so a few are cheaper as they are.
    return pivots.where(first if 8 * first.size >= n else first[:0])


def recovered(squares: Squares, solution: gx.Solution) -> tuple[Array, Array]:
    """The variables `t` that `definitions` found, and the cost's slope in them."""
    squares, _ = squares.cleaned()
    t = jnp.einsum("...ki,...i->...k", squares.E, solution.x) + squares.e
    has_derivative = solution.status == gx.Status.optimal
    for status in (gx.Status.no_interior, gx.Status.inaccurate):
        has_derivative |= solution.status == status
    pair = t, squares.diagonal() * t + squares.q
    frozen = jax.lax.stop_gradient(pair)
    return jax.tree.map(
        lambda a, b: jnp.where(has_derivative[..., None], a, b), pair, frozen
    )
