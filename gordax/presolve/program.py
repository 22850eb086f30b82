"""The one form in which solvers see a problem."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .. import tuning
from ..cones.product import Product
from ..linalg import matrices
from ..linalg.matrices import Matrix, Widened
from ..model.structure import Structure
from ..shapes import Flag, Rows, Scalar
from .layout import Equations, Layout, Point, Residual, joined

LOWER = -1
UPPER = 1
"""The signs of `x` in the rows of its bounds."""


class Program(eqx.Module):
    """Minimise `½xᵀPx + cᵀx + offset` subject to `Ax = b` and `s = h − Gx ∈ K`.

    The cone rows are the lower bounds, the upper bounds, and then the rows of `G` in
    the sorted order of `cones`. Only the last are stored in the matrix `G`.

    A row outside `row_mask` reads `0·x + s = 1`, whatever `G` stores there. Its dual
    stays at `masked_dual`, which is so small that it drops out of every sum.

    A two-sided row is the equality `Cx − t = 0`, with its limits as the bounds of `t`.
    A soft one is `Cx − t − e⁺ + e⁻ = 0`, for slacks `e ≥ 0` whose cost is the penalty.
    Those equalities and variables come last.
    """

    P: Matrix | None
    P_factor: Scalar
    """Multiplies the stored `P`, which a batch can then share whatever its costs."""
    c: Float[Array, " n"]
    A: Matrix
    b: Float[Array, " p"]
    G: Matrix
    h: Rows
    offset: Scalar
    cones: Product
    row_mask: Bool[Array, " rows"]
    degree: Scalar
    """The barrier parameter `ν` of the rows that are not masked."""
    bounds: tuple[int, ...] = eqx.field(static=True)
    """The sign of `x` in each block of bound rows: `LOWER` or `UPPER`."""
    standard: bool = eqx.field(static=True)
    """Whether `G` has exactly one entry in each row and column."""
    data_eps: float = eqx.field(static=True)
    """The rounding error of the data, which is `eps` unless they came in a shorter type."""
    ranges: int = eqx.field(static=True, default=0)
    """The number of two-sided rows."""
    soft_cones: tuple[int, ...] = eqx.field(static=True, default=())
    """The user's last variables may be the slacks of soft cones. For each, the place of its
    cone among the curved ones, in sorted order."""
    has_squares: bool = eqx.field(static=True, default=False)
    """Whether the cost was formed from residuals, so that only their data were rounded."""
    is_full_rank: Flag | None = None
    """For such a cost in a shorter type than the arithmetic: whether the columns of the
    residuals are independent by more than their rounding."""
    decisions: int | None = eqx.field(static=True, default=None)
    """The number of leading variables whose error counts, if not all. A bound on a convex
    term is not unique where its constraint is inactive, and would hide how near the others
    are."""
    structure: Structure = eqx.field(static=True, default=Structure())

    @property
    def is_decision(self) -> Bool[np.ndarray, " equations"]:
        count = self.c.size if self.decisions is None else self.decisions
        return np.arange(sum(self.layout)) < count

    @property
    def range_variables(self) -> int:
        """The number of variables that belong to two-sided rows."""
        if not isinstance(self.A, Widened):
            return 0
        return self.A.shape[1] - self.A.core.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.c.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def noise(self) -> float:
        """A sum with `|Σaᵢ| > noise · Σ|aᵢ|` is too large to come from the rounding of the
        data or of the arithmetic."""
        return max(tuning.SIGNIFICANT_SUM * self.eps, tuning.ROUNDING * self.data_eps)

    @property
    def default_tolerance(self) -> float:
        return default_tolerance(self.dtype, self.data_eps)

    @property
    def masked_dual(self) -> float:
        return float(jnp.finfo(self.dtype).tiny) ** 0.5

    @property
    def bound_rows(self) -> int:
        return len(self.bounds) * self.c.size

    @property
    def flat_rows(self) -> np.ndarray:
        """Which rows belong to the orthant."""
        return np.arange(self.h.size) < self.cones.orthant

    @property
    def layout(self) -> Layout:
        return Layout(self.c.size, self.b.size, self.h.size)

    @property
    def equation_cones(self) -> Product:
        """The cones, with each column and equality in front as a row of the orthant."""
        return self.cones.with_orthant(self.layout.lead)

    @property
    def is_flat(self) -> Bool[np.ndarray, " equations"]:
        """Which equations are rows of the orthant."""
        return np.pad(self.flat_rows, (self.layout.lead, 0))

    @property
    def is_curved(self) -> Bool[Array, " equations"]:
        """Which equations are rows of any other cone."""
        return self.layout.on_rows(jnp.asarray(~self.flat_rows))

    @property
    def is_cone_row(self) -> Bool[Array, " equations"]:
        return self.layout.on_rows(self.row_mask)

    @property
    def constants(self) -> Equations:
        """The residual at the origin."""
        return joined(self.c, -self.b, -self.h)

    def replace(self, **changes: PyTree) -> "Program":
        return dataclasses.replace(self, **changes)

    def masked(self, rows: Rows) -> Rows:
        return jnp.where(self.row_mask, rows, 0)

    def reset_masked(self, point: Point) -> Point:
        """The point with its masked rows at rest."""
        kept = self.layout.on_rows(self.row_mask, True)
        vector = jnp.where(kept, point.vector, self.masked_dual)
        return point.holding(vector, jnp.where(kept, point.slacks, 1))

    def central_point(self) -> Point:
        """The origin, with the cones' own interior point and its dual."""
        s = self.cones.interior_point(self.dtype)
        x = jnp.zeros_like(self.c)
        y = jnp.zeros_like(self.b)
        return self.reset_masked(Point(x, y, -self.cones.gradient(s), s))

    def by_bound(self, rows: Array) -> list[tuple[int, Array]]:
        """Each block of bound rows with its sign, and zeros where it is masked."""
        n = self.c.size
        rows = self.masked(rows)
        return [(sign, rows[k * n : (k + 1) * n]) for k, sign in enumerate(self.bounds)]

    def rows(self, x: Float[Array, " n"]) -> Rows:
        """`Gx`, bounds included."""
        parts = [sign * x for sign in self.bounds] + [matrices.product(self.G, x)]
        return self.masked(jnp.concatenate(parts))

    def rows_t(self, z: Rows) -> Float[Array, " n"]:
        """`Gᵀz`, bounds included."""
        total = matrices.transposed_product(self.G, self.masked(z)[self.bound_rows :])
        return sum((sign * part for sign, part in self.by_bound(z)), start=total)

    def quadratic(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        if self.P is None:
            return jnp.zeros_like(x)
        return self.P_factor * matrices.product(self.P, x)

    def curvature(self) -> Float[Array, " n"]:
        """The magnitudes on the diagonal of `P`."""
        if self.P is None:
            return jnp.zeros_like(self.c)
        return self.P_factor * jnp.abs(matrices.diagonal(self.P))

    def objective(self, x: Float[Array, " n"]) -> Scalar:
        return x @ (self.quadratic(x) / 2 + self.c) + self.offset

    def linear_part(self, point: Point) -> Residual:
        """The residual less its constant terms."""
        x = point.x
        Px = self.quadratic(x)
        dual = Px + matrices.transposed_product(self.A, point.y) + self.rows_t(point.z)
        vector = joined(dual, matrices.product(self.A, x), self.rows(x)) + point.slacks
        return Residual(vector, Px, self.layout)

    def residual(self, point: Point) -> Residual:
        r = self.linear_part(point)
        return Residual(r.vector + self.constants, r.Px, self.layout)


def default_tolerance(precision: np.dtype, data_eps: float) -> float:
    """The default of `rtol` and `atol`, for this arithmetic and this rounding of the data."""
    if precision != np.float64:
        return tuning.SINGLE_TOLERANCE
    is_mixed = data_eps > np.finfo(np.float64).eps
    return tuning.MIXED_TOLERANCE if is_mixed else tuning.DOUBLE_TOLERANCE
