"""Whether a point is a solution: the backward error of Oettli and Prager (1964)."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..equilibrate import Scale
from ..program import Point, Program, Residual
from ..sizes import Measures, Ruler, Sizes, data_sizes, moderated
from ..solution import Progress
from ..trees import reduce_by_name
from . import tolerances
from .certificates import Certificates, certificates

Scalar = Float[Array, ""]
Parts = dict[str, list[Array]]
"""Arrays to be reduced, each list to one number."""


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

    def accuracy(self, program: Program, point: Point, r: Residual) -> Accuracy:
        """Measure each equation against its own terms, and each slack against its dual."""
        eps, measures = program.eps, self.ruler.measure(program, point)
        rtol, atol = jnp.maximum(self.rtol, eps), jnp.maximum(self.atol, eps)
        sums, tops = reduce_by_name(
            self._objective_parts(program, point, r, measures.terms),
            self._equations(program, point, r, measures.terms, rtol, atol)
            | self._complementarity(program, point, measures),
        )
        value, size = sums["xPx"] / 2 + sums["cx"], sums["xPx"] + sums["cost_terms"]
        objective, gap = value + program.offset, sums["gap"]
        doubt = gap + jnp.abs(sums["dual_drift"]) + jnp.abs(sums["primal_drift"])
        floor = atol * jnp.minimum(1, self.scale.cost)
        floor += tolerances.ROUNDING * eps * (size + sums["gap_terms"])
        net = jnp.minimum(jnp.abs(value), jnp.abs(objective))

        tolerance, mu = jnp.maximum(rtol, atol), gap / jnp.maximum(program.degree, 1)
        separation = tolerances.separation(tolerance)
        swamped = sums["swamped"] / (floor + separation * sums["work"])
        # One tolerance below eps leaves the other to bind. Two cannot be met by rounding.
        asked = jnp.maximum(jnp.maximum(self.rtol, self.atol), eps**2)
        primal = tops["primal"] * (tolerance / asked)
        dual = jnp.maximum(tops["dual"] * (tolerance / asked), swamped)
        return Accuracy(
            primal=primal,
            dual=dual,
            error=_worst(
                primal,
                dual,
                tops["product"] / separation,
                doubt / (floor + rtol * size),
            ),
            infeasibility=tops["infeasibility"],
            unbalanced=tops["unbalanced"],
            undecided=_worst(
                tops["product"] / tolerance,
                tops["smaller"] / separation,
                tops["own_product"] / tolerance,
                tops["inflation"] * mu / separation,
                doubt / (floor + rtol * net),
            ),
            measures=measures,
            tolerance=asked,
            objective=objective,
            gap=gap,
            rounding=eps * (size + sums["side_terms"]),
            certificates=certificates(
                program, point, r, measures.terms, self.ruler.curvature
            ),
        )

    def _objective_parts(
        self, program: Program, point: Point, r: Residual, terms: Sizes
    ) -> Parts:
        """The objective, the gap, and what the residuals could add to it."""
        eps, x, c = program.eps, point.x, program.c
        beyond = r.beyond(*(eps * size for size in terms))
        costs = self.ruler.costs(program, jnp.abs(x))
        return dict(
            cx=[c * x],
            xPx=[x * r.Px],
            gap=[point.s * point.z],
            gap_terms=[jnp.abs(point.s * point.z)],
            cost_terms=[jnp.abs(c * x)],
            side_terms=[jnp.abs(program.b * point.y), jnp.abs(program.h * point.z)],
            dual_drift=[x * beyond.dual],
            primal_drift=[point.y * beyond.equality, point.z * beyond.cone],
            # Duals that cancel each other make any residual small beside their terms.
            # So most of the cost must stand above their rounding.
            work=[costs * jnp.abs(x)],
            swamped=[jnp.minimum(eps * terms.columns, costs) * jnp.abs(x)],
        )

    def _equations(
        self,
        program: Program,
        point: Point,
        r: Residual,
        terms: Sizes,
        rtol: Scalar,
        atol: Scalar,
    ) -> Parts:
        """Each residual over its tolerance, by the three standards of `Accuracy`."""

        def errors(cone: Array, terms: Sizes, units: Sizes) -> list[Array]:
            parts = zip((r.dual, r.equality, cone), terms, units, strict=True)
            return [abs(v) / (rtol * size + atol * unit) for v, size, unit in parts]

        dual, *primal = errors(r.cone, terms, self.ruler.units)
        excess = jnp.where(program.flat_rows, jnp.maximum(r.cone - point.s, 0), r.cone)
        share = jnp.clip(tolerances.ROUNDING * program.eps / rtol, tolerances.STRICT, 1)
        strict = data_sizes(program).plus(moderated(program, terms), share)
        return dict(
            dual=[dual],
            primal=primal,
            unbalanced=errors(r.cone, terms, self.ruler.own_units),
            infeasibility=errors(excess, strict, self.ruler.units)[1:],
        )

    def _complementarity(
        self, program: Program, point: Point, measures: Measures
    ) -> Parts:
        """How far each slack and its dual, over their sizes, are from vanishing."""
        cones, ruler, duals = program.cones, self.ruler, measures.duals
        mu = program.masked(cones.mean_gaps(point.s, point.z))
        slack = cones.shared_maximum(measures.terms.rows + ruler.units.rows)
        dual = jnp.maximum(duals, jnp.minimum(self.scale.cost / self.scale.rows, 1))
        own = cones.shared_maximum(measures.sizes.rows)
        smaller = jnp.minimum(point.s / own, point.z / duals)
        # Duals far beyond a variable's cost may be those of dependent rows, which fall
        # only once μ is below that cost.
        x = jnp.abs(point.x) + ruler.x_unit
        costs = ruler.costs(program, x)
        inflated = (costs > 0) & (measures.terms.columns > tolerances.INFLATED * costs)
        return dict(
            product=[mu / slack / dual],
            # On a curved cone, the smaller of the two would take eigenvalues.
            own_product=[(mu / own / duals)[cones.orthant :]],
            smaller=[jnp.where(program.flat_rows & program.live, smaller, 0)],
            inflation=[jnp.where(inflated, 1 / (costs * x), 0)],
        )


def _worst(*errors: Scalar) -> Scalar:
    return functools.reduce(jnp.maximum, errors)
