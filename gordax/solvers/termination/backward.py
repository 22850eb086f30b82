"""The backward error of a point, equation by equation (Oettli and Prager, 1964)."""

import equinox as eqx
import jax.numpy as jnp

from ... import tuning
from ...model.solution import Progress
from ...presolve import Equations, Point, Program, Residual, Scale
from ...presolve.sizes import (
    DataNorms,
    Measures,
    beyond_rounding,
    data_sizes,
    moderated,
)
from ...trees import Flag, Scalar, reduce_by_name
from .certificates import Certificates, Parts, certificate_parts, certificates


class Accuracy(eqx.Module):
    """What a point's residuals show. Errors are multiples of their tolerance."""

    primal: Scalar
    """The worst error of any row."""
    dual: Scalar
    """The worst error of any column."""
    error: Scalar
    """The backward error: the worst of those two and of the gap."""
    strict: Scalar
    """The largest of `error`, the worst relative product `sᵢzᵢ`, and the worst imbalance of a
    small cost. A run goes on until this is at most 1."""
    is_settled: Flag
    """Whether every small cost is balanced, so that none can carry its variable far."""
    infeasibility: Scalar
    """`primal`, without the allowance for terms that a diverging `x` makes large."""
    measures: Measures
    sizes: Equations
    tolerance: Scalar
    objective: Scalar
    allowed_gap: Scalar
    gap: Scalar
    """`sᵀz`."""
    mu: Scalar
    """`sᵀz/ν`, for the barrier parameter `ν`."""
    rounding: Scalar
    """How much the arithmetic's rounding could move the gap."""
    blur: Scalar
    """The relative rounding error of `sᵀz`, which is `eps · Σ|sᵢzᵢ| / sᵀz`."""
    certificates: Certificates

    def progress(self, decrement: Scalar, length: Scalar) -> Progress:
        primal = self.primal * self.tolerance
        dual = self.dual * self.tolerance
        return Progress(self.objective, self.gap, primal, dual, decrement, length)


class Criteria(eqx.Module):
    """The tolerances of a solve, in the user's units, for points of its scaled program.

    `atol` holds in the scaled units too, so that tiny data cannot make it lax.
    """

    norms: DataNorms
    scale: Scale
    rtol: Scalar
    atol: Scalar

    @property
    def tolerance(self) -> Scalar:
        eps = float(jnp.finfo(self.rtol.dtype).eps)
        return jnp.maximum(jnp.maximum(self.rtol, self.atol), eps**2)

    @eqx.filter_jit  # So that a run's start and its steps share one trace.
    def accuracy(self, program: Program, point: Point, r: Residual) -> Accuracy:
        """Measure each equation against its own terms, and the gap against the cost."""
        eps = program.eps
        measures = self.norms.measure(program, point)
        rtol = jnp.maximum(self.rtol, eps)
        atol = jnp.maximum(self.atol, eps)
        sums = self._objective_parts(program, point, r, measures.terms)
        tops = self._equations(program, point, r, measures.terms, rtol, atol)
        tops["product"] = self._pairs(program, point, measures)
        tops |= self._linear_columns(program, point, r, measures.terms)
        more_sums, more_tops = certificate_parts(
            program, point, r, measures.terms, self.norms
        )
        found = reduce_by_name(sums | more_sums, tops | more_tops)
        value = found["xPx"] / 2 + found["cx"]
        size = found["xPx"] + found["cost_terms"]
        objective = value + program.offset
        gap = found["gap"]
        doubt = jnp.maximum(gap, eps * found["gap_terms"])
        doubt += jnp.abs(found["dual_drift"]) + jnp.abs(found["primal_drift"])
        floor = atol * jnp.minimum(1, self.scale.cost)
        gap_rounding = tuning.ROUNDING * eps * found["gap_terms"]
        floor += tuning.ROUNDING * eps * size
        floor += jnp.minimum(gap_rounding, tuning.COARSEST_GAP * size + floor)

        # A tolerance below eps was raised to eps above. If both were, scale the errors back
        # up, so that a request which rounding cannot meet is not reported as met.
        unmet = jnp.maximum(rtol, atol) / self.tolerance
        primal = found["primal"] * unmet
        dual = found["dual"] * unmet
        allowed_gap = floor + rtol * size
        error = jnp.maximum(jnp.maximum(primal, dual), doubt / allowed_gap)
        mu = gap / jnp.maximum(program.degree, 1)
        unsettled = (found["imbalance"] + mu * found["mobility"]) / tuning.SETTLED
        products = found["product"] / jnp.maximum(rtol, atol)
        return Accuracy(
            primal=primal,
            dual=dual,
            error=error,
            strict=jnp.maximum(error, jnp.maximum(products, unsettled)),
            is_settled=unsettled <= 1,
            infeasibility=found["infeasibility"],
            measures=measures,
            sizes=self.norms.sizes(measures),
            tolerance=self.tolerance,
            objective=objective,
            allowed_gap=allowed_gap,
            gap=gap,
            mu=mu,
            rounding=eps * (size + found["side_terms"]),
            blur=eps * found["gap_terms"] / gap,
            certificates=certificates(program, found),
        )

    def _objective_parts(
        self, program: Program, point: Point, r: Residual, terms: Equations
    ) -> Parts:
        """The objective, the gap, and what the residuals could add to it."""
        v = point.vector
        column = program.layout.is_column
        values = program.constants * v
        gaps = point.slacks * v
        drift = v * beyond_rounding(r.vector, program.data_eps * terms)
        return dict(
            cx=jnp.where(column, values, 0),
            xPx=v * program.layout.on_columns(r.Px),
            gap=gaps,
            gap_terms=jnp.abs(gaps),
            cost_terms=jnp.where(column, jnp.abs(values), 0),
            side_terms=jnp.where(column, 0, jnp.abs(values)),
            dual_drift=jnp.where(column, drift, 0),
            primal_drift=jnp.where(column, 0, drift),
        )

    def _pairs(self, program: Program, point: Point, measures: Measures) -> Equations:
        """Each product `sᵢzᵢ`, divided by the sizes of its row and its dual. A test of the
        total gap alone would pass while a small variable beside a large one is wrong."""
        cones = program.equation_cones
        norms = self.norms
        mu = cones.mean_gaps(point.slacks, point.vector)
        mu = jnp.where(program.is_cone_row, mu, 0)
        slack = cones.shared_maximum(measures.terms + norms.units)
        return mu / slack / jnp.maximum(measures.duals, norms.point_units)

    def _linear_columns(
        self, program: Program, point: Point, r: Residual, terms: Equations
    ) -> Parts:
        """For each column with a cost and no curvature, its residual over its terms; and the
        share of those terms that the barrier could supply, for each unit of `μ`."""
        is_linear = program.layout.is_column & (self.norms.curvature == 0)
        inverses = jnp.where(is_linear & (program.constants != 0), 1 / terms, 0)
        return dict(
            imbalance=inverses * jnp.abs(r.vector),
            mobility=inverses / (jnp.abs(point.vector) + 1),
        )

    def _equations(
        self,
        program: Program,
        point: Point,
        r: Residual,
        terms: Equations,
        rtol: Scalar,
        atol: Scalar,
    ) -> Parts:
        """Each residual divided by its tolerance, for `Accuracy`'s `primal`, `dual` and
        `infeasibility`."""
        norms = self.norms
        column = program.layout.is_column
        left = jnp.abs(r.vector)
        errors = left / (rtol * terms + atol * norms.units)
        excess = jnp.where(program.is_flat, r.vector - point.slacks, left)
        rounding = tuning.ROUNDING * program.data_eps / rtol
        share = jnp.clip(rounding, 1 / tuning.MODERATE, 1)
        ordinary = data_sizes(program) + share * moderated(program, terms)
        excess /= rtol * ordinary + atol * norms.units
        dual = jnp.where(column, errors, 0)
        primal = jnp.where(column, 0, errors)
        return dict(
            dual=dual, primal=primal, infeasibility=jnp.where(column, 0, excess)
        )
