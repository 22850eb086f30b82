"""The barrier method on a bounded set that is known only by its barrier."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..cones import Cone, ConvexSet, Vector
from ..cones.contact import Approach, Contact, NextPair
from ..cones.custom import GivenBarrier
from ..kkt import NewtonSystem
from ..model import Problem, Solution, raise_on_failure
from ..solve import solve
from ..solvers import BarrierMethod, Step, Task
from ..solvers.termination import Accuracy
from ..trees import Flag, Scalar, frozen, is_traced, with_fields

Barrier = Callable[[Vector], Any]


class _Given(GivenBarrier):
    parameter: Float[ArrayLike, ""]

    def __init__(self, barrier: Barrier, degree: Any, point: Any, contains: Any):
        if np.ndim(degree) != 0 or not (is_traced(degree) or 0 < degree < np.inf):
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
        costless = jnp.all(z == 0)
        descent = jnp.where(costless, 1, -self.gradient(s) @ z)
        return jnp.full_like(s, jnp.where(costless, 1, z @ z / descent))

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
        return self.from_point(task, point.replace(x=point.s), 0 * task.rtol)

    def _seen(self, at: Accuracy, step: Step) -> Accuracy:
        never = jnp.full_like(at.gap, jnp.inf)
        error = step.gap / at.tolerance  # pyright: ignore
        error = jnp.where(step.ready, jnp.maximum(at.primal, at.dual), error)
        seen = super()._seen(at, step)
        none = at.certificates._replace(farkas=never, ray=never)
        return dataclasses.replace(seen, error=error, strict=error, certificates=none)

    def _x_error(self, task: Task, fixed: Any, point: Any, wanted: Any) -> Scalar:
        return 0 * task.rtol


def minimize_over(
    c: Any,
    barrier: Barrier,
    degree: Float[ArrayLike, ""],
    interior_point: Any,
    *,
    contains: Barrier | None = None,
    solver: BarrierMethod | None = None,
    throw: bool = True,
    **options: Any,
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
    region = _InPlaceOfCone(_Given(barrier, degree, interior_point, contains))
    if np.shape(c) != (region.region.dim,):
        raise ValueError(
            f"c has shape {np.shape(c)}, but interior_point has {region.dim} entries."
        )
    rule = solver.rule
    linear_solver = solver.linear_solver
    method = _FromPoint(rule=rule, linear_solver=linear_solver, finish=False)
    problem = Problem.standard(c, None, None, region)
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
    region: Problem | Barrier,
    degree: Float[ArrayLike, ""] | None = None,
    interior_point: Any = None,
    *,
    contains: Barrier | None = None,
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
    # With no cost, the gap or the tolerance sets only the scale of the duals.
    solver = BarrierMethod(rule="long")
    scale = 1.0
    if isinstance(region, Problem):
        region = with_fields(region, P=None, c=jnp.zeros_like(region.c))
        return solve(region, gap=scale).x
    if degree is None or interior_point is None:
        raise ValueError("A barrier function needs its degree and an interior_point.")
    c = jnp.zeros_like(jnp.asarray(interior_point) * 1.0)
    options: dict[str, Any] = dict(contains=contains, solver=solver, atol=scale)
    return minimize_over(c, region, degree, interior_point, **options).x
