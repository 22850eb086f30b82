"""Whether a point is a solution: the backward error of Oettli and Prager (1964)."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..equilibrate import Scale
from ..program import Point, Program, Residual
from ..sizes import Sizes, dual_sizes, own_units, terms
from ..solution import Progress
from ..trees import reduce_together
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
    terms: Sizes
    sizes: Sizes
    """`terms`, plus a unit for equations whose terms vanish."""
    duals: Float[Array, " rows"]
    """The size of each row's dual."""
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

    def own_units(self, program: Program) -> Sizes:
        return own_units(program, self.units(), jnp.minimum(1 / self.scale.columns, 1))

    def accuracy(self, program: Program, point: Point, r: Residual) -> Accuracy:
        """Measure each equation against its own terms, and each slack against its dual."""
        eps, x, c = program.eps, point.x, program.c
        rtol, atol = jnp.maximum(self.rtol, eps), jnp.maximum(self.atol, eps)
        tolerance, found = jnp.maximum(rtol, atol), terms(program, point)
        units, own = self.units(), self.own_units(program)
        sizes = found.plus(own)
        duals = dual_sizes(program, sizes, point)

        def errors(terms: Sizes, units: Sizes) -> list[Array]:
            parts = zip((r.dual, r.equality, r.cone), terms, units, strict=True)
            return [jnp.abs(v) / (rtol * size + atol * unit) for v, size, unit in parts]

        most = tolerances.moderate(eps)
        bounded = Sizes(
            found.columns,
            jnp.minimum(found.equalities, jnp.abs(program.b) + most),
            jnp.minimum(found.rows, jnp.abs(program.h) + most),
        )
        pairs, separated = self._complementarity(program, point, found, sizes, duals)
        tops = [*errors(found, units), *errors(found, own), *errors(bounded, units)[1:]]
        tops += [pairs / tolerance, separated / tolerances.separation(tolerance)]

        beyond = r.beyond(*(eps * size for size in found))
        sides = [c * x, program.b * point.y, program.h * point.z]
        sums = [*map(jnp.abs, sides), c * x, x * r.Px, point.s * point.z, x * beyond.dual]
        sums += [point.y * beyond.equality, point.z * beyond.cone]
        sums, tops = reduce_together(sums, tops)
        cx_size, by_size, hz_size, cx, xPx, gap, x_drift, y_drift, z_drift = sums
        dual, equality, cone, *unbalanced, loose_equality, loose_cone = tops[:-2]
        pair, separation = tops[-2:]

        value, size = xPx / 2 + cx, xPx + cx_size
        objective = value + program.offset
        doubt = gap + jnp.abs(x_drift) + jnp.abs(y_drift + z_drift)
        floor = atol * jnp.minimum(1, self.scale.cost) + tolerances.ROUNDING * eps * size
        net = jnp.minimum(jnp.abs(value), jnp.abs(objective))
        primal = jnp.maximum(equality, cone)
        return Accuracy(
            primal=primal,
            dual=dual,
            error=_worst(primal, dual, pair, doubt / (floor + rtol * size)),
            infeasibility=jnp.maximum(loose_equality, loose_cone),
            unbalanced=_worst(*unbalanced),
            undecided=_worst(pair, separation, doubt / (floor + rtol * net)),
            terms=found,
            sizes=sizes,
            duals=duals,
            tolerance=tolerance,
            objective=objective,
            gap=gap,
            rounding=eps * (size + by_size + hz_size),
            certificates=certificates(program, point, r, found),
        )

    def _complementarity(
        self, program: Program, point: Point, found: Sizes, sizes: Sizes, duals: Array
    ) -> tuple[Array, Array]:
        """For each row: `s z` over their sizes, and the smaller of the two ratios."""
        cones, scale = program.cones, self.scale
        mu = program.masked(cones.mean_gaps(point.s, point.z))
        slack = cones.shared_maximum(found.rows + self.units().rows)
        dual = jnp.maximum(duals, jnp.minimum(scale.cost / scale.rows, 1))
        own = cones.shared_maximum(sizes.rows)
        # On a curved cone, the two ratios would take eigenvalues. Their product does not.
        ratio = jnp.minimum(point.s / own, point.z / duals)
        ratio = jnp.where(program.flat_rows, ratio, jnp.abs(mu / own / duals) ** 0.75)
        return mu / slack / dual, program.masked(ratio)


def _worst(*errors: Scalar) -> Scalar:
    return functools.reduce(jnp.maximum, errors)
