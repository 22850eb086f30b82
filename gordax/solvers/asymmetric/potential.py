"""The quadratic potential `Φ = ½‖r‖² + F(s) + F*(z) − ln τ`: Nesterov (2008), (4.3).

The free variables keep `Ax = τb` exactly, and the slack `ŝ = τh − Gx` need not be in the
cone. Likewise `Aᵀy + Gᵀẑ + τc = 0`. The residual is `r = (s − ŝ, z − ẑ, cᵀx + bᵀy + hᵀẑ)`,
which for the paper's standard form means `B_E = I` and `B_H = AAᵀ`. With these norms a
Newton system is a `CoupledSystem`, and avoids the condition number `τ²` of the whole
Hessian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from ...cones import Cone, DenseMetric, DiagonalMetric, Metric, ProductMetric, columns
from ...kkt import NewtonSystem
from ...kkt.gram import takes_schur
from ...linalg import matrices
from ...presolve import Point, Program, Task
from ...shapes import Flag, Rows, Scalar
from ...trees import advance, times
from ..method import Method
from ..start import interior_start, resting
from ..two_barriers.barriers import Barriers, has_diverged, total_degree
from ..two_barriers.coupled import Coupled, CoupledSystem
from ..two_barriers.single import Regularisation, metric_rhs

_DIVERGENCE_POWER = 0.5
"""A ray that has outgrown `τ` by `eps` to minus this power leads to no solution."""


class Ray(NamedTuple):
    """The paper's `w`: an iterate, a direction or a gradient.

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
        """The estimate of a solution: Nesterov (2008), Corollary 1."""
        return times(1 / self.tau, self.point)

    def has_diverged(self, program: Program) -> Flag:
        """Where there is no solution, `τ` is left behind by the rest of the ray."""
        return has_diverged(program, self.projected(), _DIVERGENCE_POWER)

    def residual_product(self, other: "Ray") -> Scalar:
        """The paper's `⟨Qw, other⟩`."""
        rows = self.primal @ other.primal + self.dual @ other.dual
        return rows + self.gap * other.gap

    def normalised(self, program: Program) -> "Ray":
        """`T(w)`, the point of the ray with the least `Φ`: Nesterov (2008), (4.7)."""
        w = times(jnp.sqrt(total_degree(program) / self.residual_product(self)), self)
        return w._replace(point=resting(program, w.point))

    def descent(self, barriers: Barriers) -> "Ray":
        """`−∇Φ`, with each part of the residual taken as a variable of its own."""
        x = jnp.zeros_like(self.point.x)
        y = jnp.zeros_like(self.point.y)
        point = Point(x, y, barriers.descent_z, barriers.descent_s)
        return Ray(point, 1 / self.tau, -self.primal, -self.dual, -self.gap)


class OnPotential(Method):
    """A method that factors the Hessian of `Φ`."""

    def system(self, program: Program) -> NewtonSystem:
        """One for dense blocks: the Schur complement expects a congruence in each."""
        has_schur = any(takes_schur(program, stack) for stack in program.cones.stacks)
        if has_schur and not program.standard:
            program = program.replace(G=matrices.to_dense(program.G))
        return super().system(program)


def first_ray(task: Task, system: NewtonSystem) -> Ray:
    """The guess or the cones' own points, with `x` and `y` that fit them.

    It is normalised as in Nesterov (2008), (5.1).
    """
    program = task.program
    point = interior_start(program, task.guess)
    r = program.residual(point)
    rhs = Point(-r.dual, -r.equality, -program.masked(r.cone), jnp.zeros_like(point.s))
    centre = program.cones.interior_point(program.dtype)
    metric = _plus_identity(program.cones.metric(centre), centre, inverse=False)
    d = system.factor(metric).solve_refined(rhs)
    fitted = advance(point, 1.0, d)
    gap = fitted.s @ program.masked(fitted.z)
    w = Ray(
        point=Point(fitted.x, fitted.y, point.z, point.s),
        tau=jnp.ones_like(gap),
        primal=-d.s,
        dual=-d.z,
        gap=gap,
    )
    return w.normalised(program)


def _plus_identity(H: ProductMetric, like: Rows, inverse: bool) -> ProductMetric:
    """`I + H` for each cone, or for `inverse`, `(I + H⁻¹)⁻¹`."""

    def of_cone(_: Cone, part: Metric, like: Rows) -> Metric:
        if isinstance(part, DiagonalMetric):
            d = part.diagonal
            return DiagonalMetric(d / (1 + d) if inverse else 1 + d)
        identity = jnp.eye(like.size, dtype=like.dtype)
        root = columns(part.inverse_root_t if inverse else part.root, identity)
        upper = jnp.linalg.qr(jnp.concatenate([root, identity]), mode="r")
        upper_inverse = solve_triangular(upper, identity)
        if inverse:
            return DenseMetric(upper_inverse.T, upper.T)
        return DenseMetric(upper, upper_inverse)

    return ProductMetric(H.cones, H.cones.map(of_cone, H.parts, like), None)


class Hessian(NamedTuple):
    """`∇²Φ` at an iterate, factored with the residuals of the cone rows eliminated."""

    barriers: Barriers
    primal_metric: ProductMetric
    """`(I + ∇²F(s)⁻¹)⁻¹`, which that leaves of the primal barrier's."""
    system: CoupledSystem

    @staticmethod
    def at(task: Task, system: NewtonSystem, w: Ray, reg_factor: Scalar) -> "Hessian":
        barriers = Barriers.at(task.program, w.point)
        primal_metric = _plus_identity(barriers.primal_metric, w.point.s, inverse=True)
        dual_metric = _plus_identity(barriers.dual_metric, w.point.z, inverse=False)
        regularisation = Regularisation.at(task, w.projected(), reg_factor)
        primal, dual = regularisation.factor_both(
            system, primal_metric, dual_metric, w.point
        )
        coupled = CoupledSystem(
            system.program,
            primal,
            dual,
            regularisation.estimate,
            epsilon=0.0,
            gap_curvature=1.0,
            tau_curvature=w.tau**-2,
        )
        return Hessian(barriers, primal_metric, coupled)

    def solve(self, *right_sides: Ray) -> list[Ray]:
        """`∇²Φ⁻¹ rhs`, for each right-hand side."""
        solutions = self.system.solve(*map(self._eliminated, right_sides))
        return list(map(self._substituted, right_sides, solutions))

    def norm(self, d: Ray) -> Scalar:
        """`⟨∇²Φ d, d⟩^½`."""
        barriers = self.barriers.squared_norm(d.point)
        barriers += self.system.tau_curvature * d.tau**2
        return jnp.sqrt(barriers + d.residual_product(d))

    def _eliminated(self, rhs: Ray) -> Coupled:
        program = self.system.program
        primal = self.barriers.primal_metric.solve(rhs.point.s) - rhs.primal
        dual = self.barriers.dual_metric.mv(rhs.point.z) - rhs.dual
        return Coupled(
            primal=metric_rhs(program, self.primal_metric.mv(primal)),
            dual=metric_rhs(program, dual),
            tau=rhs.tau,
            k=-rhs.gap,
        )

    @staticmethod
    def _substituted(rhs: Ray, d: Coupled) -> Ray:
        primal = rhs.primal + d.primal.z
        dual = rhs.dual + d.dual.s
        point = Point(d.primal.x, d.dual.y, d.dual.z + dual, d.primal.s + primal)
        return Ray(point, d.tau, primal, dual, d.k + rhs.gap)
