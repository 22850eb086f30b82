"""The other branch of Theorem 1: a ray which proves that no pair is strictly feasible.

If `z ∈ K*` has `Aᵀy + Gᵀz = 0` and `bᵀy + hᵀz = 0`, then `zᵀs = 0` at every feasible point.
So a row of the orthant with `zᵢ > 0` is an equality. Likewise if `s = −Gx ∈ K` has `Ax = 0`
and `cᵀx = 0`, a row with `sᵢ > 0` has no dual, and can be left out. Doing both is a step of
facial reduction (Borwein and Wolkowicz, 1981).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...cones.product import Product, ProductMetric
from ...presolve.program import Point, Program
from ...trees import Flag, Rows, Scalar, advance, largest, zeros_like
from ..two_barriers.local import Local
from ..two_barriers.pair import Pair
from ..two_barriers.side import mean_gap, metric_rhs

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
        return jnp.where(self.tight | self.loose, fill, rows)

    def within(self, point: Point, fill: float = 0) -> Point:
        """The part of a point that the barriers see."""
        return point.replace(z=self.kept(point.z, fill), s=self.kept(point.s, fill))

    def local(self, program: Program, point: Point) -> Local:
        """The barriers, with an infinite weight on tight rows and none on loose ones."""
        local = Local.at(program, point := self.within(point, 1))
        eps = program.eps
        # The ray is now a line, along which a smaller weight would let rounding move `x`.
        least = eps**0.5 / largest(program.masked(point.s)) ** 2
        factors = jnp.where(self.tight, eps**-2, jnp.where(self.loose, least, 1))

        def weighted(metric: ProductMetric) -> ProductMetric:
            orthant, *curved = metric.parts
            orthant = jax.tree.map(lambda d: d * factors[: d.size], orthant)
            return ProductMetric(metric.cones, (orthant, *curved), None)

        rhs = self.kept(local.descent_s), self.kept(local.descent_z)
        return Local(*rhs, weighted(local.metric), weighted(local.inverse))

    def restored(self, program: Program, point: Point) -> Point:
        """A point of the whole problem, inside its cones, for one of the reduced problem."""
        mu = mean_gap(program, self.within(point))
        point = self._made_positive(point)
        # An entry that should be zero must add no more to the gap than any other.
        products = jnp.where(self.tight | self.loose, point.s * point.z / mu, 0)
        share = 1 / jnp.maximum(products, 1)
        z = jnp.where(self.loose, share, 1)
        s = jnp.where(self.tight, share, 1)
        return point.replace(z=z * point.z, s=s * point.s)

    def _made_positive(self, point: Point) -> Point:
        """Go twice as far along the ray as the entries of any sign need to reach zero."""
        primal = jnp.max(jnp.where(self.loose, -point.s / self.ray.s, 0))
        dual = jnp.max(jnp.where(self.tight, -point.z / self.ray.z, 0))
        return advance(point, 2.0, _scaled(self.ray, primal, dual))

    def reduced(self, pair: Pair, u: Point, tau: Scalar) -> tuple["Face", Flag]:
        """Look for a ray in the iterate `u`. Give the new face, and whether there was one."""
        program = pair.program
        sharp = pair.program.eps**_RAY_DEFECT_POWER
        ray = self._candidate(pair, u, tau)
        cones = program.cones
        n = program.c.size
        r = program.linear_part(ray)
        values = program.constants * ray.vector

        def holds(cones: Product, rows: Rows, defect: Scalar, terms: Array) -> Flag:
            nudged = self.kept(rows) + sharp * cones.interior_point(rows.dtype)
            inside = cones.contains(nudged)
            rounding = sharp + program.noise * jnp.sum(jnp.abs(terms))
            return inside & (defect < sharp) & (jnp.abs(jnp.sum(terms)) < rounding)

        primal = holds(cones, ray.s, largest(r.equality, r.cone), values[:n])
        dual = holds(cones.dual(), ray.z, largest(r.dual), values[n:])
        ray = _scaled(jax.tree.map(jnp.nan_to_num, ray), primal, dual)
        # With a defect of `sharp`, such a row is tight to within the square root of that.
        tight = program.flat_rows & (self.kept(ray.z) > sharp**0.5)
        loose = program.flat_rows & (self.kept(ray.s) > sharp**0.5)
        ray = advance(self.ray, 1.0, self._made_positive(ray))
        z, s = (jnp.where(program.flat_rows & (v < 0), 0, v) for v in (ray.z, ray.s))
        face = Face(ray.replace(z=z, s=s), self.tight | tight, self.loose | loose)
        return face, primal | dual

    def _candidate(self, pair: Pair, u: Point, tau: Scalar) -> Point:
        """Along a ray, some rows outgrow `τ`. Those alone are projected onto the equations,
        in the local norms, and each side is scaled to a largest entry of 1."""
        program = pair.program

        def outgrown(rows: Rows) -> Rows:
            size = jnp.abs(program.masked(self.kept(rows)))
            size = program.cones.shared_maximum(size)
            return jnp.where(size**2 > largest(size) * jnp.maximum(tau, 1), rows, 0)

        def project(_: int, v: Point) -> Point:
            descent = pair.primal.mv(outgrown(v.s))
            (primal,) = pair.primal.solve(metric_rhs(program, descent))
            (dual,) = pair.dual.solve(metric_rhs(program, outgrown(v.z)))
            return Point(primal.x, dual.y, dual.z, primal.s)

        ray = jax.lax.fori_loop(0, _PROJECTIONS, project, u)
        return _scaled(ray, *(1 / largest(self.kept(v)) for v in (ray.s, ray.z)))


def _scaled(point: Point, primal: Array, dual: Array) -> Point:
    return Point(primal * point.x, dual * point.y, dual * point.z, primal * point.s)
