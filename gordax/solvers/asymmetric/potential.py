"""The quadratic potential (4.3), `Φ = ½‖r‖² + F(s) + F*(z) − ln τ`.

The free variables keep `Ax = τb` exactly, and the slack `ŝ = τh − Gx` need not be in the
cone. Likewise `Aᵀy + Gᵀẑ + τc = 0`. The residual is `r = (s − ŝ, z − ẑ, cᵀx + bᵀy + hᵀẑ)`,
which for the paper's standard form means `B_E = I` and `B_H = AAᵀ`. With these norms a
Newton system is a `Pair`, and avoids the condition number `τ²` of the whole Hessian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from ...cones import Cone, DenseMetric, DiagonalMetric, Metric, ProductMetric, columns
from ...kkt import NewtonSystem
from ...kkt.gram import takes_schur
from ...linalg import matrices
from ...presolve.program import Point, Program
from ...trees import Flag, Rows, Scalar, advance, times
from ..base import Task
from ..method import Method
from ..start import interior_start, resting
from ..two_barriers.local import Local, has_escaped, total_degree
from ..two_barriers.pair import Coupled, Pair
from ..two_barriers.side import Regularisation, metric_rhs


class Ray(NamedTuple):
    """An iterate, a direction or a gradient.

    The residual is carried, since its definition cancels terms as large as `τ`.
    """

    point: Point
    tau: Scalar
    primal: Rows
    """`s − ŝ`."""
    dual: Rows
    """`z − ẑ`."""
    gap: Scalar

    def projected(self) -> Point:
        return times(1 / self.tau, self.point)

    def has_escaped(self, program: Program) -> Flag:
        """Where there is no solution, `τ` is left behind by the rest of the ray."""
        return has_escaped(program, self.projected(), 0.5)

    def residual_product(self, other: "Ray") -> Scalar:
        rows = self.primal @ other.primal + self.dual @ other.dual
        return rows + self.gap * other.gap

    def normalised(self, program: Program, degree: Scalar) -> "Ray":
        """`T(w)`: the least `Φ` on the ray."""
        w = times(jnp.sqrt(degree / self.residual_product(self)), self)
        return w._replace(point=resting(program, w.point))

    def descent(self, local: Local) -> "Ray":
        """`−∇Φ`, with each part of the residual taken as a variable of its own."""
        x = 0 * self.point.x
        y = 0 * self.point.y
        point = Point(x, y, local.descent_z, local.descent_s)
        return Ray(point, 1 / self.tau, -self.primal, -self.dual, -self.gap)


class OnPotential(Method):
    def system(self, program: Program) -> NewtonSystem:
        """One for dense blocks: the Schur complement expects a congruence in each."""
        schur = any(takes_schur(program, stack) for stack in program.cones.stacks)
        if schur and not program.standard:
            program = program.replace(G=matrices.to_dense(program.G))
        return super().system(program)


def first_ray(task: Task, system: NewtonSystem) -> Ray:
    """The guess or the cones' own points, with `x` and `y` that fit them."""
    program = task.program
    degree = total_degree(task.program)
    point = interior_start(program, task.guess)
    r = program.residual(point)
    rhs = Point(-r.dual, -r.equality, -program.masked(r.cone), 0 * point.s)
    unit = program.cones.interior_point(program.dtype)
    metric = _shifted(program, program.cones.metric(unit), unit, invert=False)
    d = system.factor(metric).solve_refined(rhs)
    fit = advance(point, 1.0, d)
    start = Point(fit.x, fit.y, point.z, point.s)
    gap = fit.s @ program.masked(fit.z)
    return Ray(start, jnp.ones_like(gap), -d.s, -d.z, gap).normalised(program, degree)


def _shifted(
    program: Program, H: ProductMetric, like: Rows, invert: bool
) -> ProductMetric:
    """`I + H` for each cone, or else `(I + H⁻¹)⁻¹`."""

    def one(_: Cone, part: Metric, like: Rows) -> Metric:
        if isinstance(part, DiagonalMetric):
            d = part.diagonal
            return DiagonalMetric(d / (1 + d) if invert else 1 + d)
        identity = jnp.eye(like.size, dtype=like.dtype)
        root = columns(part.inverse_root_t if invert else part.root, identity)
        upper = jnp.linalg.qr(jnp.concatenate([root, identity]), mode="r")
        inverse = solve_triangular(upper, identity)
        roots = (inverse.T, upper.T) if invert else (upper, inverse)
        return DenseMetric(*roots)

    return ProductMetric(program.cones, H.cones.map(one, H.parts, like), None)


class Hessian(NamedTuple):
    """`∇²Φ` at an iterate, factored."""

    local: Local
    primal: ProductMetric
    pair: Pair

    @staticmethod
    def at(
        task: Task, system: NewtonSystem, w: Ray, local: Local, reg_factor: Scalar
    ) -> "Hessian":
        program = system.program
        (s, z) = (w.point.s, w.point.z)
        primal = _shifted(program, local.metric, s, invert=True)
        dual = _shifted(program, local.inverse, z, invert=False)
        near = Regularisation.at(task, w.projected(), reg_factor)
        sides = near.sides(system, primal, dual, w.point)
        pair = Pair(program, *sides, near.point, 0.0, 1.0, w.tau**-2)
        return Hessian(local, primal, pair)

    def solve(self, *rhs: Ray) -> list[Ray]:
        """`∇²Φ⁻¹ rhs`, with the residuals of the cone rows eliminated."""
        program = self.pair.program
        local = self.local

        def reduced(descent: Ray) -> Coupled:
            primal = local.metric.solve(descent.point.s) - descent.primal
            primal = self.primal.mv(primal)
            dual = local.inverse.mv(descent.point.z) - descent.dual
            both = (metric_rhs(program, primal), metric_rhs(program, dual))
            return Coupled(*both, descent.tau, -descent.gap)

        def restored(descent: Ray, d: Coupled) -> Ray:
            primal = descent.primal + d.primal.z
            dual = descent.dual + d.dual.s
            point = Point(d.primal.x, d.dual.y, d.dual.z + dual, d.primal.s + primal)
            return Ray(point, d.tau, primal, dual, d.k + descent.gap)

        return list(map(restored, rhs, self.pair.solve(*map(reduced, rhs))))

    def norm(self, d: Ray) -> Scalar:
        barriers = self.local.squared_norm(d.point) + self.pair.tau_curvature * d.tau**2
        return jnp.sqrt(barriers + d.residual_product(d))
