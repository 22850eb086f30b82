"""An iterate of the default solver, and how the Newton system at it is regularised.

Every term is relative to the row or the column that it acts on, and vanishes with `μ` or
with the step. They keep the iterates bounded where rows are dependent or there is no
interior. `docs/internals/method.md` writes the system out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import tuning
from ...kkt import Factored
from ...presolve import Equations, Point, Program
from ...presolve.sizes import DataNorms, Measures, beyond_rounding, moderated
from ...shapes import Count, Flag, Scalar
from ..start import Start
from ..termination import Accuracy
from .target import Target


class Iterate(NamedTuple):
    point: Point
    kappa: Scalar
    mu: Scalar
    """The mean of the products `sᵢzᵢ` and `τκ`."""
    residual: Equations
    measures: Measures
    rounding: Scalar
    """A residual within this share of its terms counts as zero."""
    is_start: Flag | None
    """Whether no step has led to it. Only a quadratic cost needs to know."""

    @staticmethod
    def first(program: Program, start: Start, measures: Measures) -> "Iterate":
        point = start.point
        rounding = jnp.full_like(start.mu, program.eps)
        mu = (point.slacks @ point.vector + start.mu) / (program.degree + 1)
        is_start = None if program.P is None else jnp.array(True)
        return Iterate(
            point, start.mu, mu, start.residual.vector, measures, rounding, is_start
        )

    def rounding_after(
        self, program: Program, accuracy: Accuracy, idle: Count
    ) -> Scalar:
        """The relative size below which a residual counts as zero. Rounded data may be
        inconsistent by their own `eps`. If the run has been `idle` for some steps near a
        solution, assume so, and use the data's `eps`."""
        is_held = idle >= tuning.INCONSISTENT_DATA_STEPS
        is_held &= accuracy.error < tuning.NEAR_SOLUTION
        return jnp.where(is_held, program.data_eps, self.rounding)

    def relaxed_residual(
        self, program: Program, norms: DataNorms, target: Target
    ) -> Equations:
        """The part of the residual that a step should remove.

        The slacks of rows that force each other tight add up to their residuals, and
        their duals are `μ` over those. So some residual stays, until `μ` has fallen far
        enough. Rounding stays too: in a large row, it would look like infeasibility.
        """
        measures = self.measures
        sizes = moderated(program, norms.sizes(measures))
        by_tolerance = tuning.RELAXATION * target.tolerance * sizes
        by_mu = self.mu / tuning.RELAXED_DUAL / measures.plain_duals
        # Beyond about the pair's own size, it would count for more than the gap does.
        relaxation = jnp.minimum(
            jnp.minimum(by_tolerance, by_mu), 2 * self.point.slacks
        )
        is_relaxed = program.is_flat & program.is_cone_row
        is_relaxed &= jnp.logical_not(target.is_centring)
        r = self.residual - jnp.where(is_relaxed, relaxation, 0)
        rounding = jnp.where(target.tolerance > 0, self.rounding, 0)
        return beyond_rounding(r, rounding * measures.terms)

    def relaxed_equalities(
        self, factored: Factored, target: Target
    ) -> Float[Array, " p"]:
        """`δy`, which makes `δ` act on `y` itself in place of its change, and so keeps the
        duals of dependent equalities small."""
        program = factored.program
        terms = program.layout.equalities(moderated(program, self.measures.terms))
        limit = tuning.RELAXATION * target.tolerance * terms
        limit = jnp.minimum(limit, self.mu / tuning.RELAXED_DUAL)
        limit = jnp.maximum(
            limit, tuning.LEAST_EQUALITY_RELAXATION * program.eps * terms
        )
        relaxation = jnp.clip(factored.delta() * self.point.y, -limit, limit)
        return jnp.where(target.is_centring, 0, relaxation)
