"""Whether a point is a solution: the backward error of Oettli and Prager (1964)."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..equilibrate import Scale
from ..layout import Equations, Point, Residual
from ..program import Program
from ..sizes import Measures, Ruler, beyond_rounding, data_sizes, moderated
from ..solution import Progress
from ..trees import reduce_by_name
from . import tolerances
from .certificates import Certificates, certificates

Scalar = Float[Array, ""]
Parts = dict[str, Equations]
"""Vectors to be reduced, all in one pass."""


class Accuracy(eqx.Module):
    """What the referee finds at a point. Errors are multiples of their tolerance."""

    primal: Scalar
    """The worst error of any row."""
    dual: Scalar
    """The worst error of any column."""
    error: Scalar
    """The worst of those two and of complementarity. At 1 or less, it is `optimal`."""
    infeasibility: Scalar
    """`primal`, without the allowance for terms that a diverging `x` makes large."""
    unbalanced: Scalar
    """`primal` and `dual`, with each equation's own data as the unit of `atol`."""
    undecided: Scalar
    """How far the gap is from small, and any row from being clearly active or not."""
    measures: Measures
    sizes: Equations
    tolerance: Scalar
    objective: Scalar
    gap: Scalar
    """`sᵀz`."""
    rounding: Scalar
    """How much rounding the data could move the gap."""
    certificates: Certificates

    @property
    def shortfall(self) -> Scalar:
        """The distance from all that is worth having, which is more than `optimal`.

        `atol` says nothing of a weight or a row that is smaller than itself. A method
        should go on until this is 1, for as long as it makes progress.
        """
        return jnp.maximum(self.error, jnp.maximum(self.unbalanced, self.undecided))

    @property
    def rank(self) -> Scalar:
        """Lower is better, and every optimal point is negative."""
        return jnp.where(self.error <= 1, -1 / self.shortfall, self.error)

    def progress(self, decrement: Scalar, length: Scalar) -> Progress:
        primal, dual = self.primal * self.tolerance, self.dual * self.tolerance
        return Progress(self.objective, self.gap, primal, dual, decrement, length)


class Referee(eqx.Module):
    """Judges points of a scaled program, in the user's units.

    `atol` holds in the scaled units too, so that tiny data cannot make it lax.
    """

    ruler: Ruler
    scale: Scale
    rtol: Scalar
    atol: Scalar

    @eqx.filter_jit  # So that a run's start and its steps share one trace.
    def accuracy(self, program: Program, point: Point, r: Residual) -> Accuracy:
        """Measure each equation against its own terms, and each slack against its dual."""
        eps, measures = program.eps, self.ruler.measure(program, point)
        rtol, atol = jnp.maximum(self.rtol, eps), jnp.maximum(self.atol, eps)
        found = reduce_by_name(
            self._objective_parts(program, point, r, measures.terms),
            self._equations(program, point, r, measures.terms, rtol, atol)
            | self._complementarity(program, point, measures),
        )
        value, size = found["xPx"] / 2 + found["cx"], found["xPx"] + found["cost_terms"]
        objective, gap = value + program.offset, found["gap"]
        doubt = gap + jnp.abs(found["dual_drift"]) + jnp.abs(found["primal_drift"])
        floor = atol * jnp.minimum(1, self.scale.cost)
        floor += tolerances.ROUNDING * eps * (size + found["gap_terms"])
        net = jnp.minimum(jnp.abs(value), jnp.abs(objective))

        tolerance, mu = jnp.maximum(rtol, atol), gap / jnp.maximum(program.degree, 1)
        separation = tolerances.separation(tolerance)
        swamped = found["swamped"] / (floor + separation * found["work"])
        # One tolerance below eps leaves the other to bind. Two cannot be met by rounding.
        asked = jnp.maximum(jnp.maximum(self.rtol, self.atol), eps**2)
        primal = found["primal"] * (tolerance / asked)
        dual = jnp.maximum(found["dual"] * (tolerance / asked), swamped)
        return Accuracy(
            primal=primal,
            dual=dual,
            error=_worst(
                primal,
                dual,
                found["product"] / separation,
                doubt / (floor + rtol * size),
            ),
            infeasibility=found["infeasibility"],
            unbalanced=found["unbalanced"],
            undecided=_worst(
                found["product"] / tolerance,
                found["smaller"] / separation,
                found.get("own_product", 0) / tolerance,
                found["inflation"] * mu / separation,
                doubt / (floor + rtol * net),
            ),
            measures=measures,
            sizes=self.ruler.sizes(measures),
            tolerance=asked,
            objective=objective,
            gap=gap,
            rounding=eps * (size + found["side_terms"]),
            certificates=certificates(
                program, point, r, measures.terms, self.ruler.curvature
            ),
        )

    def _objective_parts(
        self, program: Program, point: Point, r: Residual, terms: Equations
    ) -> Parts:
        """The objective, the gap, and what the residuals could add to it."""
        eps, v, column = program.eps, point.vector, program.layout.is_column
        values, gaps = program.constants * v, point.slacks * v
        drift = v * beyond_rounding(r.vector, eps * terms)
        costs = self.ruler.costs(program, jnp.abs(v))
        return dict(
            cx=jnp.where(column, values, 0),
            xPx=v * program.layout.on_columns(r.Px),
            gap=gaps,
            gap_terms=jnp.abs(gaps),
            cost_terms=jnp.where(column, jnp.abs(values), 0),
            side_terms=jnp.where(column, 0, jnp.abs(values)),
            dual_drift=jnp.where(column, drift, 0),
            primal_drift=jnp.where(column, 0, drift),
            # Duals that cancel each other make any residual small beside their terms.
            # So most of the cost must stand above their rounding.
            work=costs * jnp.abs(v),
            swamped=jnp.minimum(eps * terms, costs) * jnp.abs(v),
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
        """Each residual over its tolerance, by the three standards of `Accuracy`."""
        ruler, column, left = self.ruler, program.layout.is_column, jnp.abs(r.vector)
        errors = left / (rtol * terms + atol * ruler.units)
        excess = jnp.where(program.is_flat, r.vector - point.slacks, left)
        share = jnp.clip(tolerances.ROUNDING * program.eps / rtol, tolerances.STRICT, 1)
        strict = data_sizes(program) + share * moderated(program, terms)
        excess /= rtol * strict + atol * ruler.units
        return dict(
            dual=jnp.where(column, errors, 0),
            primal=jnp.where(column, 0, errors),
            unbalanced=left / (rtol * terms + atol * ruler.own_units),
            infeasibility=jnp.where(column, 0, excess),
        )

    def _complementarity(
        self, program: Program, point: Point, measures: Measures
    ) -> Parts:
        """How far each slack and its dual, over their sizes, are from vanishing."""
        cones, ruler, duals = program.equation_cones, self.ruler, measures.duals
        s, z, live = point.slacks, point.vector, program.is_live_row
        mu = jnp.where(live, cones.mean_gaps(s, z), 0)
        slack = cones.shared_maximum(measures.terms + ruler.units)
        own = cones.shared_maximum(ruler.sizes(measures))
        smaller = jnp.minimum(s / own, z / duals)
        # Duals far beyond a variable's cost may be those of dependent rows, which fall
        # only once μ is below that cost.
        x = jnp.abs(point.vector) + ruler.point_units
        costs = ruler.costs(program, x)
        inflated = (costs > 0) & (measures.terms > tolerances.INFLATED * costs)
        parts = dict(
            product=mu / slack / jnp.maximum(duals, ruler.point_units),
            smaller=jnp.where(program.is_flat & live, smaller, 0),
            inflation=jnp.where(inflated, 1 / (costs * x), 0),
        )
        if cones.stacks:
            # On a curved cone, the smaller of the two would take eigenvalues.
            parts["own_product"] = jnp.where(program.is_flat, 0, mu / own / duals)
        return parts


def _worst(*errors: Scalar) -> Scalar:
    return functools.reduce(jnp.maximum, errors)
