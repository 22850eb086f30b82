"""The backward error of a point, equation by equation (Oettli and Prager, 1964)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ... import tuning
from ...model import Progress
from ...presolve import (
    Criteria,
    DataNorms,
    Equations,
    Measures,
    Point,
    Program,
    Residual,
)
from ...presolve.sizes import beyond_rounding, constant_terms, moderated
from ...reductions import reduce_by_name
from ...shapes import Flag, Scalar
from .certificates import Certificates, Parts, Totals, certificate_parts, certificates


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
    is_complementary: Flag
    """Whether each product `sᵢzᵢ` is within the rounding of its row and its dual."""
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
    gap_noise: Scalar
    """The relative rounding error of `sᵀz`, which is `eps · Σ|sᵢzᵢ| / sᵀz`."""
    certificates: Certificates

    def progress(self, decrement: Scalar, length: Scalar) -> Progress:
        primal = self.primal * self.tolerance
        dual = self.dual * self.tolerance
        return Progress(self.objective, self.gap, primal, dual, decrement, length)


class _Tolerances(NamedTuple):
    """Those that were asked for, but no less than `eps`."""

    relative: Scalar
    absolute: Scalar

    @property
    def larger(self) -> Scalar:
        return jnp.maximum(self.relative, self.absolute)


@eqx.filter_jit  # So that a run's start and its steps share one trace.
def accuracy_of(
    criteria: Criteria, program: Program, point: Point, r: Residual
) -> Accuracy:
    """Measure each equation against its own terms, and the gap against the cost."""
    eps = program.eps
    tolerances = _Tolerances(
        jnp.maximum(criteria.rtol, eps), jnp.maximum(criteria.atol, eps)
    )
    measures = criteria.norms.measure(program, point)
    totals = _totals(program, criteria.norms, point, r, measures, tolerances)

    # If both tolerances were raised to eps, scale the errors back up, so that a request
    # which rounding cannot meet is not reported as met.
    raised_by = tolerances.larger / criteria.tolerance
    primal = totals["primal"] * raised_by
    dual = totals["dual"] * raised_by
    cost_size = totals["xPx"] + totals["cost_terms"]
    allowed_gap = _allowed_gap(criteria, program, totals, cost_size, tolerances)
    error = jnp.maximum(
        jnp.maximum(primal, dual), _gap_bound(program, totals) / allowed_gap
    )

    mu = totals["gap"] / jnp.maximum(program.degree, 1)
    imbalance = (totals["imbalance"] + mu * totals["mobility"]) / tuning.COST_BALANCE
    products = totals["product"] / tolerances.larger
    return Accuracy(
        primal=primal,
        dual=dual,
        error=error,
        strict=jnp.maximum(error, jnp.maximum(products, imbalance)),
        is_complementary=totals["product"] <= tuning.SIGNIFICANT_SUM * eps,
        is_settled=imbalance <= 1,
        infeasibility=totals["infeasibility"],
        measures=measures,
        sizes=criteria.norms.sizes(measures),
        tolerance=criteria.tolerance,
        objective=totals["xPx"] / 2 + totals["cx"] + program.offset,
        allowed_gap=allowed_gap,
        gap=totals["gap"],
        mu=mu,
        rounding=eps * (cost_size + totals["side_terms"]),
        gap_noise=eps * totals["gap_terms"] / totals["gap"],
        certificates=certificates(program, totals, totals["xPx"]),
    )


def _gap_bound(program: Program, totals: Totals) -> Scalar:
    """The gap or its rounding, plus what the residuals could add to it."""
    gap = jnp.maximum(totals["gap"], program.eps * totals["gap_terms"])
    return gap + (jnp.abs(totals["dual_drift"]) + jnp.abs(totals["primal_drift"]))


def _allowed_gap(
    criteria: Criteria,
    program: Program,
    totals: Totals,
    cost_size: Scalar,
    tolerances: _Tolerances,
) -> Scalar:
    rounding = tuning.ROUNDING * program.eps
    floor = (
        tolerances.absolute * jnp.minimum(1, criteria.scale.cost) + rounding * cost_size
    )
    most_rounding = tuning.GAP_ROUNDING_LIMIT * cost_size + floor
    floor += jnp.minimum(rounding * totals["gap_terms"], most_rounding)
    return floor + tolerances.relative * cost_size


def _totals(
    program: Program,
    norms: DataNorms,
    point: Point,
    r: Residual,
    measures: Measures,
    tolerances: _Tolerances,
) -> Totals:
    """Every sum and every maximum that the test needs, from one pass over the equations."""
    terms = measures.terms
    sums, maxima = certificate_parts(program, point, r, terms, norms)
    sums = _objective_parts(program, point, r, terms) | sums
    maxima = {
        **_equation_errors(program, norms, point, r, terms, tolerances),
        "product": _relative_products(program, norms, point, measures),
        **_linear_columns(program, norms, point, r, terms),
        **maxima,
    }
    return reduce_by_name(sums, maxima)


def _objective_parts(
    program: Program, point: Point, r: Residual, terms: Equations
) -> Parts:
    """The objective, the gap, and what the residuals could add to it."""
    is_column = program.layout.is_column
    values = program.constants * point.vector
    gaps = point.slacks * point.vector
    drift = point.vector * beyond_rounding(r.vector, program.data_eps * terms)
    return {
        "cx": jnp.where(is_column, values, 0),
        "xPx": point.vector * program.layout.on_columns(r.Px),
        "gap": gaps,
        "gap_terms": jnp.abs(gaps),
        "cost_terms": jnp.where(is_column, jnp.abs(values), 0),
        "side_terms": jnp.where(is_column, 0, jnp.abs(values)),
        "dual_drift": jnp.where(is_column, drift, 0),
        "primal_drift": jnp.where(is_column, 0, drift),
    }


def _equation_errors(
    program: Program,
    norms: DataNorms,
    point: Point,
    r: Residual,
    terms: Equations,
    tolerances: _Tolerances,
) -> Parts:
    """Each residual over its tolerance, for `primal`, `dual` and `infeasibility`."""
    rtol, atol = tolerances
    is_column = program.layout.is_column
    errors = jnp.abs(r.vector) / (rtol * terms + atol * norms.units)

    # A row of the orthant is feasible if `Gx ≤ h`, whatever its slack is.
    violation = jnp.where(program.is_flat, r.vector - point.slacks, jnp.abs(r.vector))
    rounding = tuning.ROUNDING * program.data_eps / rtol
    share = jnp.clip(rounding, tuning.FEASIBLE_TERMS_SHARE, 1)
    ordinary_terms = constant_terms(program) + share * moderated(program, terms)
    violation /= rtol * ordinary_terms + atol * norms.units
    return {
        "dual": jnp.where(is_column, errors, 0),
        "primal": jnp.where(is_column, 0, errors),
        "infeasibility": jnp.where(is_column, 0, violation),
    }


def _relative_products(
    program: Program, norms: DataNorms, point: Point, measures: Measures
) -> Equations:
    """Each product `sᵢzᵢ`, divided by the sizes of its row and its dual. A test of the
    total gap alone would pass while a small variable beside a large one is wrong."""
    cones = program.equation_cones
    products = cones.mean_gaps(point.slacks, point.vector)
    products = jnp.where(program.is_cone_row, products, 0)
    row_sizes = cones.shared_maximum(measures.terms + norms.units)
    return products / row_sizes / jnp.maximum(measures.duals, norms.point_units)


def _linear_columns(
    program: Program, norms: DataNorms, point: Point, r: Residual, terms: Equations
) -> Parts:
    """For each column with a cost and no curvature, its residual over its terms; and the
    share of those terms that the barrier could supply, for each unit of `μ`."""
    is_linear = program.layout.is_column & (norms.curvature == 0)
    inverses = jnp.where(is_linear & (program.constants != 0), 1 / terms, 0)
    return {
        "imbalance": inverses * jnp.abs(r.vector),
        "mobility": inverses / (jnp.abs(point.vector) + 1),
    }
