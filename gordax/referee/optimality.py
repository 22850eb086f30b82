"""Whether a point is a solution: the backward error of Oettli and Prager (1964)."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..equilibrate import Scale
from ..program import Point, Program, Residual
from ..sizes import (
    Measures,
    Sizes,
    cost_sizes,
    data_sizes,
    measure,
    moderated,
    own_units,
)
from ..solution import Progress
from ..trees import reduce_by_name
from . import tolerances
from .certificates import Certificates, certificates

Scalar = Float[Array, ""]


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

    scale: Scale
    rtol: Scalar
    atol: Scalar

    def units(self) -> Sizes:
        """What `atol` multiplies."""
        scale = self.scale
        user = Sizes(scale.cost * scale.columns, scale.equalities, scale.rows)
        return jax.tree.map(lambda unit: jnp.minimum(unit, 1), user)

    @property
    def _x_unit(self) -> Float[Array, " n"]:
        return jnp.minimum(1 / self.scale.columns, 1)

    def measures(self, program: Program, point: Point) -> Measures:
        own = own_units(program, self.units(), self._x_unit)
        return measure(program, point, own, self._x_unit)

    def accuracy(self, program: Program, point: Point, r: Residual) -> Accuracy:
        """Measure each equation against its own terms, and each slack against its dual."""
        eps, x, c = program.eps, point.x, program.c
        rtol, atol = jnp.maximum(self.rtol, eps), jnp.maximum(self.atol, eps)
        tolerance, measures = jnp.maximum(rtol, atol), self.measures(program, point)
        terms, units, data = measures.terms, self.units(), data_sizes(program)
        own = own_units(program, units, self._x_unit)

        def errors(residuals: tuple[Array, ...], terms: Sizes, units: Sizes) -> Sizes:
            parts = zip(residuals, terms, units, strict=True)
            return Sizes(
                *(abs(v) / (rtol * size + atol * unit) for v, size, unit in parts)
            )

        residuals = r.dual, r.equality, r.cone
        violated = jnp.where(
            program.flat_rows, jnp.maximum(r.cone - point.s, 0), r.cone
        )
        share = jnp.clip(tolerances.ROUNDING * eps / rtol, tolerances.STRICT, 1)
        strict = data.plus(moderated(program, terms), share)
        beyond, costs = (
            r.beyond(*(eps * size for size in terms)),
            cost_sizes(program, x),
        )
        sums, tops = reduce_by_name(
            dict(
                cx=[c * x],
                xPx=[x * r.Px],
                gap=[point.s * point.z],
                gap_terms=[jnp.abs(point.s * point.z)],
                cost_terms=[jnp.abs(c * x)],
                side_terms=[jnp.abs(program.b * point.y), jnp.abs(program.h * point.z)],
                dual_drift=[x * beyond.dual],
                primal_drift=[point.y * beyond.equality, point.z * beyond.cone],
                work=[costs * jnp.abs(x)],
                # Duals that cancel each other make any residual small beside their terms.
                swamped=[jnp.minimum(eps * terms.columns, costs) * jnp.abs(x)],
            ),
            dict(
                dual=errors(residuals, terms, units)[:1],
                primal=errors(residuals, terms, units)[1:],
                unbalanced=errors(residuals, terms, own),
                infeasibility=errors((r.dual, r.equality, violated), strict, units)[1:],
                inflation=[self._inflation(program, x, terms)],
                **self._complementarity(program, point, measures),
            ),
        )

        value, size = sums["xPx"] / 2 + sums["cx"], sums["xPx"] + sums["cost_terms"]
        objective, gap = value + program.offset, sums["gap"]
        doubt = gap + jnp.abs(sums["dual_drift"]) + jnp.abs(sums["primal_drift"])
        floor = atol * jnp.minimum(1, self.scale.cost)
        floor += tolerances.ROUNDING * eps * (size + sums["gap_terms"])
        net = jnp.minimum(jnp.abs(value), jnp.abs(objective))
        mu, separation = (
            gap / jnp.maximum(program.degree, 1),
            tolerances.separation(tolerance),
        )
        swamped = sums["swamped"] / (floor + separation * sums["work"])
        dual = jnp.maximum(tops["dual"], swamped)
        return Accuracy(
            primal=tops["primal"],
            dual=dual,
            error=_worst(
                tops["primal"],
                dual,
                tops["product"] / separation,
                doubt / (floor + rtol * size),
            ),
            infeasibility=tops["infeasibility"],
            unbalanced=tops["unbalanced"],
            undecided=_worst(
                tops["product"] / tolerance,
                tops["smaller"] / separation,
                tops["inflation"] * mu / separation,
                doubt / (floor + rtol * net),
            ),
            measures=measures,
            tolerance=tolerance,
            objective=objective,
            gap=gap,
            rounding=eps * (size + sums["side_terms"]),
            certificates=certificates(program, point, r, terms),
        )

    def _complementarity(
        self, program: Program, point: Point, measures: Measures
    ) -> dict[str, list[Array]]:
        """For each row, the product of `s` and `z` over their sizes, and the smaller."""
        cones, scale, duals = program.cones, self.scale, measures.duals
        mu = program.masked(cones.mean_gaps(point.s, point.z))
        slack = cones.shared_maximum(measures.terms.rows + self.units().rows)
        dual = jnp.maximum(duals, jnp.minimum(scale.cost / scale.rows, 1))
        own = cones.shared_maximum(measures.sizes.rows)
        # On a curved cone, the two ratios would take eigenvalues. Their product does not.
        curved = tolerances.separation(jnp.abs(mu / own / duals))
        flat = jnp.minimum(point.s / own, point.z / duals)
        smaller = program.masked(jnp.where(program.flat_rows, flat, curved))
        return dict(product=[mu / slack / dual], smaller=[smaller])

    def _inflation(self, program: Program, x: Array, terms: Sizes) -> Array:
        """One over a variable's cost, where duals far beyond that cost meet.

        They may be those of dependent rows, which fall only once `μ` is below that cost.
        """
        size = jnp.abs(x) + self._x_unit
        costs = cost_sizes(program, size)
        inflated = (costs > 0) & (terms.columns > tolerances.INFLATED * costs)
        return jnp.where(inflated, 1 / (costs * size), 0)


def _worst(*errors: Scalar) -> Scalar:
    return functools.reduce(jnp.maximum, errors)
