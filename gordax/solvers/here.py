"""An iterate of the default solver, and how the step from it is regularised.

Every term is relative to the row or the column that it acts on, and is below the
tolerance. Together they keep the iterates bounded where rows are dependent or there is
no interior, which lets float32 hold them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..cones.product import ProductMetric
from ..linear import Factored, NewtonSystem, factor_within
from ..linear.system import DEPENDENT
from ..program import Point, Program, Residual
from ..sizes import Measures, data_sizes, moderated
from .base import Scalar

_RELAXATION = 0.4
"""The share of the tolerance by which a row or a column may be relaxed."""
_REACH = 30
"""A dual or a slack that nothing determines settles at this multiple of its data."""
_CAP = 0.72
"""No slack counts as less than `eps` to this power of its row's terms. That is the error
which the cap leaves, and `eps` over it is what rounding takes from the other rows."""


class Here(NamedTuple):
    point: Point
    kappa: Scalar
    residual: Residual
    measures: Measures
    fall: Scalar
    """The share of the gap that the last step left, and so the next one may."""

    def relaxed_residual(
        self, program: Program, mu: Scalar, tolerance: Scalar, travels: Bool[Array, ""]
    ) -> Residual:
        """The part of the residual that a step along the embedding should remove.

        The slacks of rows that force each other tight add up to their residuals, and
        their duals are `μ` over those. So some residual stays, until `μ` has fallen far
        enough. Rounding stays too: in a large row, it would look like infeasibility.
        """
        r, measures, point = self.residual, self.measures, self.point
        most, rows = _RELAXATION * tolerance, moderated(program, measures.sizes).rows
        relaxed = program.flat_rows & program.live & travels
        slack = jnp.minimum(most * rows, mu / (_REACH * measures.plain_duals))
        # Beyond about the pair's own size, it would count for more than the gap does.
        cone = r.cone - jnp.where(relaxed, jnp.minimum(slack, 2 * point.s), 0)
        dual = r.dual
        if program.P is not None:
            # Curvature lets residuals fall faster than μ. The dual of a ray that costs
            # nothing is all residual, and its slack would grow by the difference.
            kept = jnp.minimum(
                most * jnp.minimum(measures.duals, 1),
                mu / (_REACH * (data_sizes(program).rows + 1)),
            )
            kept = jnp.where(relaxed, jnp.minimum(kept, self.fall * point.z), 0)
            dual -= program.rows_t(kept)
        noise = jnp.where(travels, program.eps, 0)
        r = Residual(dual, r.equality, cone, r.Px)
        return r.beyond(*(noise * size for size in measures.terms))

    def pull_to_zero(self, factored: Factored, tolerance: Scalar) -> Float[Array, " p"]:
        """The right-hand side that regularises `y` itself in place of its change, and so
        clears the duals of dependent equalities."""
        program = factored.program
        terms = moderated(program, self.measures.terms).equalities
        most = _RELAXATION * tolerance * terms
        return jnp.clip(factored.give() * self.point.y, -most, most)

    def factor(
        self, system: NewtonSystem, metric: ProductMetric, mu: Scalar, caution: Scalar
    ) -> Factored:
        program, measures, eps = system.program, self.measures, system.program.eps
        # At the start there are no terms yet, and μ stands in for them.
        sizes = jax.tree.map(lambda v: v + jnp.minimum(mu, 1), measures.sizes)
        # Duals grow with μ toward a certificate. If they grow without it, they are those
        # of dependent rows, and must not weaken the shift that holds them.
        columns = jnp.where(mu < 1, moderated(program, sizes).columns, sizes.columns)
        sizes = sizes._replace(columns=columns)
        stiffness = measures._replace(sizes=sizes).stiffness(program)
        # A bound rounds nothing away, so its cap only keeps dependent duals in check.
        bound = jnp.arange(program.h.size) < program.bound_rows
        share = jnp.where(bound, DEPENDENT * eps, eps**_CAP)
        most = measures.duals / (share * measures.terms.rows)
        return factor_within(
            system, metric, (None, most), caution, self.point, stiffness
        )
