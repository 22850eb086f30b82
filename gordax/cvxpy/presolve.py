"""Undo what CVXPY's conic form adds, which a dense solver would pay for.

CVXPY writes `sum_squares(Ex + e)` with new variables `t = Ex + e`, and bounds as rows.
Neither change moves the central path. Both are found by their pivots: constant entries of
the constraint matrix, in distinct rows and columns.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import gordax as gx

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


class Substitution(eqx.Module):
    """The variables `t = Ex + e`, whose cost is `½ tᵀ diag(d) t + qᵀt`."""

    E: Float[Array, "*#batch count n"]
    e: Float[Array, "*#batch count"]
    d: Float[Array, "*#batch count"]
    q: Float[Array, "*#batch count"]

    def cleaned(self) -> tuple["Substitution", Bool[Array, "*#batch"]]:
        """Zeros for NaNs, which would reach a shared gradient; and who had none."""
        finite = jax.tree.map(jnp.isfinite, self)
        valid = jnp.all(finite.E.all(-1) & finite.e & finite.d & finite.q, axis=-1)
        return jax.tree.map(lambda ok, v: jnp.where(ok, v, 0), finite, self), valid

    def cost(self) -> dict[str, Array]:
        """The cost in terms of `x`."""
        P = jnp.einsum("...ki,...kj->...ij", self.E, self.d[..., None] * self.E)
        c = jnp.einsum("...ki,...k->...i", self.E, self.d * self.e + self.q)
        offset = jnp.sum((self.d * self.e / 2 + self.q) * self.e, axis=-1)
        return dict(P=P, c=c, offset=offset)

    def recover(self, solution: gx.Solution) -> tuple[Array, Array]:
        """`t`, and the cost's slope there. A failed member's have no derivative."""
        t = jnp.einsum("...ki,...i->...k", self.E, solution.x) + self.e
        kept = solution.status == gx.Status.optimal
        for status in (gx.Status.no_interior, gx.Status.inaccurate):
            kept |= solution.status == status
        pair = t, self.d * t + self.q
        frozen = jax.lax.stop_gradient(pair)
        return jax.tree.map(lambda a, b: jnp.where(kept[..., None], a, b), pair, frozen)
