"""The other branch of Nesterov (2026), Theorem 1: a ray, so no pair is strictly feasible.

If `z ∈ K*` has `Aᵀy + Gᵀz = 0` and `bᵀy + hᵀz = 0`, then `zᵀs = 0` at every feasible point.
So a row of the orthant with `zᵢ > 0` is an equality. Likewise if `s = −Gx ∈ K` has `Ax = 0`
and `cᵀx = 0`, a row with `sᵢ > 0` has no dual, and can be left out. Doing both is a step of
facial reduction (Borwein and Wolkowicz, 1981).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...cones.product import Product, ProductMetric
from ...presolve import Point, Program
from ...reductions import largest
from ...shapes import Flag, Rows, Scalar
from ...trees import advance, zeros_like
from ..two_barriers.barriers import Barriers, mean_gap
from ..two_barriers.coupled import CoupledSystem
from ..two_barriers.single import metric_rhs

_RAY_DEFECT_POWER = 0.75
"""A ray is accepted once the error in its equations is below `eps` to this power."""
_PROJECTIONS = 2
"""Each squares the share of `τ` in a ray. With one, rounding may come before it is sharp."""


class Face(NamedTuple):
    """The rows that have left the barriers, and the ray that proves it."""

    ray: Point
    tight: Bool[Array, " rows"]
    """`s` is zero at every feasible point, so `z` may take any sign."""
    loose: Bool[Array, " rows"]
    """`z` is zero at every feasible point of the dual, so `s` may take any sign."""

    @staticmethod
    def whole(program: Program) -> "Face":
        none = jnp.zeros_like(program.row_mask)
        return Face(zeros_like(program.central_point()), none, none)

    def kept(self, rows: Rows, fill: float = 0) -> Rows:
        """The rows that are still in the barriers, with `fill` for the others."""
        return jnp.where(self.tight | self.loose, fill, rows)

    def within(self, point: Point, fill: float = 0) -> Point:
        """The part of a point that the barriers see."""
        return point.replace(z=self.kept(point.z, fill), s=self.kept(point.s, fill))

    def barriers(self, program: Program, point: Point) -> Barriers:
        """The barriers, with an infinite weight on tight rows and none on loose ones."""
        point = self.within(point, fill=1)
        barriers = Barriers.at(program, point)
        eps = program.eps
        # The ray is now a line, along which a smaller weight would let rounding move `x`.
        least = eps**0.5 / largest(program.masked(point.s)) ** 2
        factors = jnp.where(self.tight, eps**-2, jnp.where(self.loose, least, 1))

        def weighted(metric: ProductMetric) -> ProductMetric:
            return metric.with_orthant(metric.orthant * factors[: metric.orthant.size])

        return Barriers(
            descent_s=self.kept(barriers.descent_s),
            descent_z=self.kept(barriers.descent_z),
            primal_metric=weighted(barriers.primal_metric),
            dual_metric=weighted(barriers.dual_metric),
        )

    def restored(self, program: Program, point: Point) -> Point:
        """A point of the whole problem, inside its cones, for one of the reduced problem."""
        mu = mean_gap(program, self.within(point))
        point = self._made_positive(point)
        # An entry that should be zero must add no more to the gap than any other.
        products = jnp.where(self.tight | self.loose, point.s * point.z / mu, 0)
        share = 1 / jnp.maximum(products, 1)
        z = jnp.where(self.loose, share, 1) * point.z
        s = jnp.where(self.tight, share, 1) * point.s
        return point.replace(z=z, s=s)

    def reduced(
        self, hessian: CoupledSystem, point: Point, tau: Scalar
    ) -> tuple["Face", Flag]:
        """Look for a ray in an iterate. Give the new face, and whether there was one."""
        program = hessian.program
        ray = self._candidate(hessian, point, tau)
        is_primal_ray, is_dual_ray = self._verify(program, ray)
        ray = _scaled(jax.tree.map(jnp.nan_to_num, ray), is_primal_ray, is_dual_ray)
        return self._with_ray(program, ray), is_primal_ray | is_dual_ray

    def _candidate(self, hessian: CoupledSystem, point: Point, tau: Scalar) -> Point:
        """Along a ray, some rows outgrow `τ`. Those alone are projected onto the equations,
        in the local norms, and each side is scaled to a largest entry of 1."""
        program = hessian.program

        def outgrown(rows: Rows) -> Rows:
            size = jnp.abs(program.masked(self.kept(rows)))
            size = program.cones.shared_maximum(size)
            return jnp.where(size**2 > largest(size) * jnp.maximum(tau, 1), rows, 0)

        def project(_: int, ray: Point) -> Point:
            descent = hessian.primal.mv(outgrown(ray.s))
            (primal,) = hessian.primal.solve(metric_rhs(program, descent))
            (dual,) = hessian.dual.solve(metric_rhs(program, outgrown(ray.z)))
            return Point(primal.x, dual.y, dual.z, primal.s)

        ray = jax.lax.fori_loop(0, _PROJECTIONS, project, point)
        return _scaled(
            ray, 1 / largest(self.kept(ray.s)), 1 / largest(self.kept(ray.z))
        )

    def _verify(self, program: Program, ray: Point) -> tuple[Flag, Flag]:
        """Whether its primal and its dual side are each a ray that leaves the cost alone."""
        tolerance = _ray_tolerance(program)

        def holds(
            cones: Product, rows: Rows, defect: Scalar, costs: Float[Array, " terms"]
        ) -> Flag:
            nudged = self.kept(rows) + tolerance * cones.interior_point(rows.dtype)
            rounding = tolerance + program.noise * jnp.sum(jnp.abs(costs))
            is_free = jnp.abs(jnp.sum(costs)) < rounding
            return cones.contains(nudged) & (defect < tolerance) & is_free

        n = program.c.size
        r = program.linear_part(ray)
        costs = program.constants * ray.vector
        primal = holds(program.cones, ray.s, largest(r.equality, r.cone), costs[:n])
        dual = holds(program.cones.dual(), ray.z, largest(r.dual), costs[n:])
        return primal, dual

    def _with_ray(self, program: Program, ray: Point) -> "Face":
        """The face without the rows of the orthant on which the ray is clearly positive."""
        # Such a row is tight to within the square root of the ray's defect.
        threshold = _ray_tolerance(program) ** 0.5
        is_flat = program.flat_rows
        tight = is_flat & (self.kept(ray.z) > threshold)
        loose = is_flat & (self.kept(ray.s) > threshold)
        total = advance(self.ray, 1.0, self._made_positive(ray))
        z = jnp.where(is_flat & (total.z < 0), 0, total.z)
        s = jnp.where(is_flat & (total.s < 0), 0, total.s)
        return Face(total.replace(z=z, s=s), self.tight | tight, self.loose | loose)

    def _made_positive(self, point: Point) -> Point:
        """Go twice as far along the ray as the entries of any sign need to reach zero."""
        primal = jnp.max(jnp.where(self.loose, -point.s / self.ray.s, 0))
        dual = jnp.max(jnp.where(self.tight, -point.z / self.ray.z, 0))
        return advance(point, 2.0, _scaled(self.ray, primal, dual))


def _ray_tolerance(program: Program) -> float:
    return program.eps**_RAY_DEFECT_POWER


def _scaled(point: Point, primal: Scalar | Flag, dual: Scalar | Flag) -> Point:
    """With a factor on each side."""
    return Point(primal * point.x, dual * point.y, dual * point.z, primal * point.s)
