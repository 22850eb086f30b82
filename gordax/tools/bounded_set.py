"""The barrier method on a bounded set that is known only by its barrier."""

import dataclasses
from typing import ClassVar, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..cones import Cone, ConvexSet, Vector
from ..cones.contact import Approach, Contact, NextPair
from ..cones.custom import GivenBarrier, PointLike, ScalarFunction
from ..kkt import NewtonSystem
from ..model import Problem, Solution, raise_on_failure
from ..presolve import Criteria, Point, Program, Residual
from ..request import Options
from ..shapes import Flag, Scalar
from ..solve import solve
from ..solvers import BarrierMethod, Step, Task
from ..solvers.termination import Accuracy
from ..tracing import frozen, is_traced
from ..trees import with_fields

_DUAL_SCALE = 1.0
"""With no cost, the gap or the tolerance sets only the scale of the duals."""


class _Region(GivenBarrier):
    parameter: Float[ArrayLike, ""]

    def __init__(
        self,
        barrier: ScalarFunction,
        degree: Float[ArrayLike, ""],
        point: PointLike,
        contains: ScalarFunction | None,
    ):
        if np.ndim(degree) != 0 or not (
            is_traced(degree) or 0 < np.asarray(degree) < np.inf
        ):
            raise ValueError(f"degree must be a positive number, but is {degree}.")
        self._adopt(barrier, point, contains)
        self.parameter = degree * 1.0 if is_traced(degree) else np.array(degree, float)

    def degree(self) -> Float[ArrayLike, ""]:
        return self.parameter


class _InPlaceOfCone(Cone):
    """A set as the cone of a standard form.

    The barrier method uses no homogeneity, and rows with `G = −I`, `h = 0` are not scaled.
    """

    region: ConvexSet

    def barrier(self, s: Vector) -> Scalar:
        return self.region.barrier(s)

    def interior_point(self) -> Float[ArrayLike, " dim"]:
        return self.region.interior_point()

    def contains(self, s: Vector) -> Flag:
        return self.region.contains(s)

    def degree(self) -> Float[ArrayLike, ""]:
        return self.region.degree()

    def local_gap(self, s: Vector, z: Vector) -> Vector:
        # With no cost, z and the gradient both vanish, and every μ fits.
        has_no_cost = jnp.all(z == 0)
        descent = jnp.where(has_no_cost, 1, -self.gradient(s) @ z)
        return jnp.full_like(s, jnp.where(has_no_cost, 1, z @ z / descent))

    def _contact(self, s: Vector, z: Vector, approach: Approach) -> Contact:
        return Contact(s, z, self.metric(s), self.local_gap(s, z))

    def _nearer(
        self, contact: Contact, ds: Vector, dz: Vector, approach: Approach
    ) -> NextPair:
        return contact.s, contact.z, jnp.array(False)


class _FromPoint(BarrierMethod):
    """The barrier method alone. With no homogeneity, there is no duality to judge by."""

    needs_interior: ClassVar[bool] = False

    def begin(self, task: Task, system: NewtonSystem) -> Step:
        point = task.program.central_point()
        return self.from_point(
            task, point.replace(x=point.s), jnp.zeros_like(task.rtol)
        )

    def _measured(
        self, program: Program, criteria: Criteria, step: Step
    ) -> tuple[Point, Residual, Accuracy]:
        point, r, accuracy = super()._measured(program, criteria, step)
        return point, r, _without_duality(accuracy, step)

    def _forward_error(self, fixed: PyTree, point: Point, wanted: Flag) -> Scalar:
        """Its estimate needs a dual too."""
        return jnp.zeros((), point.vector.dtype)


def _without_duality(accuracy: Accuracy, step: Step) -> Accuracy:
    """With the method's own bound in place of the gap, and with no certificate."""
    assert step.gap is not None
    residual_error = jnp.maximum(accuracy.primal, accuracy.dual)
    error = jnp.where(step.ready, residual_error, step.gap / accuracy.tolerance)
    never = jnp.full_like(accuracy.gap, jnp.inf)
    certificates = accuracy.certificates._replace(farkas=never, ray=never)
    return dataclasses.replace(
        accuracy, error=error, strict=error, certificates=certificates
    )


def minimize_over(
    c: PointLike,
    barrier: ScalarFunction,
    degree: Float[ArrayLike, ""],
    interior_point: PointLike,
    *,
    contains: ScalarFunction | None = None,
    solver: BarrierMethod | None = None,
    throw: bool = True,
    **options: Unpack[Options],
) -> Solution:
    """Minimise `cᵀx` over a bounded convex set, given only by a barrier.

    The result is differentiable in `c`, in the arrays of a barrier that is an Equinox
    module, and in the traced values that a function closes over. Its `x` is strictly
    inside, and its `gap` bounds the objective's error. An unbounded set ends `inaccurate`.

    Args:
        c: The linear cost.
        barrier: A self-concordant barrier `F(x)`, which is NaN or +inf outside.
        degree: Its parameter, or any upper bound on that.
        interior_point: A point strictly inside.
        contains: A test of membership, if the barrier is finite somewhere outside.
        solver: `BarrierMethod()` by default; `BarrierMethod(rule="long")` is quicker.
        throw: Whether any status but `optimal` raises.
        **options: `rtol`, `atol`, `max_steps`, `verbose`, `history` and `callback`, as for
            `solve`.
    """
    solver = BarrierMethod() if solver is None else solver
    if not isinstance(solver, BarrierMethod):
        raise ValueError(f"solver must be a gordax.BarrierMethod, but is {solver!r}.")
    region = _Region(barrier, degree, interior_point, contains)
    if np.shape(c) != (region.dim,):
        raise ValueError(
            f"c has shape {np.shape(c)}, but interior_point has {region.dim} entries."
        )
    method = _FromPoint(
        rule=solver.rule, linear_solver=solver.linear_solver, finish=False
    )
    problem = Problem.standard(c, None, None, _InPlaceOfCone(region))
    solution = solve(problem, method, init=None, throw=False, **options)
    gap = _error_bound(*frozen((problem, solution)))
    solution = dataclasses.replace(solution, gap=gap)
    return raise_on_failure(solution, problem) if throw else solution


@eqx.filter_jit
def _error_bound(problem: Problem, solution: Solution) -> Scalar:
    """`θ/t`, for the `t` of the central path's point."""
    region = problem.cones[0]
    c = problem.c
    bound = region.degree() * region.local_gap(solution.x, c)[0]
    return jnp.where(jnp.all(c == 0), 0, jnp.where(bound > 0, bound, jnp.inf))


def analytic_center(
    region: Problem | ScalarFunction,
    degree: Float[ArrayLike, ""] | None = None,
    interior_point: PointLike | None = None,
    *,
    contains: ScalarFunction | None = None,
) -> Float[Array, " n"]:
    """The minimiser of a bounded set's barrier, differentiable in the set's data.

    Args:
        region: A barrier function as for `minimize_over`, or else a `Problem`, whose
            objective is ignored.
        degree: The parameter of a barrier function.
        interior_point: A point strictly inside a barrier function's set.
        contains: A test of membership, if the barrier is finite somewhere outside.

    Raises:
        SolveError: If the set is unbounded or has no interior.
    """
    if isinstance(region, Problem):
        region = with_fields(region, P=None, c=jnp.zeros_like(region.c))
        return solve(region, gap=_DUAL_SCALE).x
    if degree is None or interior_point is None:
        raise ValueError("A barrier function needs its degree and an interior_point.")
    c = jnp.zeros_like(jnp.asarray(interior_point) * 1.0)
    solver = BarrierMethod(rule="long")
    solution = minimize_over(
        c,
        region,
        degree,
        interior_point,
        contains=contains,
        solver=solver,
        atol=_DUAL_SCALE,
    )
    return solution.x
