"""Gordan's theorem of the alternative: Theorem 1 of Nesterov (2026), as a computation."""

from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float

from ..cones import Cone, Nonnegative, Product
from ..derivative import Conditions, central_conditions
from ..kkt import NewtonSystem
from ..linalg.matrices import Stored
from ..model import Problem, Progress, Status, as_arrays, raise_on_failure
from ..model.arrays import MatrixLike
from ..presolve import Code, Outcome, Point, Program, Task
from ..reductions import all_finite, largest
from ..shapes import Count, Flag, Rows, Scalar
from ..solve import solve
from ..solvers.barrier.newton import centring_step
from ..solvers.base import Solver, State
from ..solvers.line_search import has_converged
from ..solvers.termination import Watchdog, accuracy_of
from ..trees import choose, first_of

_RESIDUAL_POWER = 0.75
"""`z` and `y` must solve their equation to a relative `eps` to this power."""
_RAY_MARGIN_POWER = 0.5
"""A ray is clearly inside the dual cone with a relative margin of `eps` to this power."""
_BOUNDARY_RAY_POWER = 0.6
"""One on the boundary is accepted once it has outgrown `s̄` by `eps` to minus this power."""
_STALLED_RAY_POWER = 0.4
"""Or to minus this one, if the run can get no further."""


class Alternative(eqx.Module):
    """The answer of `alternative`. The vectors of the side that does not hold are zero."""

    feasible: Flag
    """Whether `z` and `y` are the answer, rather than `u`."""
    z: Float[Array, " n"]
    """Strictly inside the cone, with `Cz + By = 0`."""
    y: Float[Array, " p"]
    u: Float[Array, " m"]
    """A unit vector with `Bᵀu = 0`, for which `Cᵀu` is in the dual cone and not zero."""
    status: Status
    """`optimal` if either side was found."""
    steps: Count


class _State(State):
    point: Point
    decrement: Scalar
    watchdog: Watchdog


class _Centring(Solver):
    """Newton's method on `F*(s̄ + Cᵀu)`: Nesterov (2026), (3.1).

    Its `x` is `u`, and its `h` is `s̄`. A ray of its domain ends `no_interior`.
    """

    def init(self, task: Task, fixed: NewtonSystem) -> _State:
        program = task.program
        x = jnp.zeros_like(program.c)
        point = _without_duals(program, x, program.h)
        zero = jnp.zeros_like(task.rtol)
        return _State(
            status=first_of(otherwise=Code.RUNNING),
            progress=_progress(task, point, decrement=zero, length=zero),
            point=point,
            decrement=jnp.ones_like(zero),
            watchdog=Watchdog.fresh(1, program.dtype),
        )

    def step(self, task: Task, fixed: NewtonSystem, state: _State) -> _State:
        program = task.program
        start = _without_duals(program, state.point.x, state.point.s)
        mu = jnp.ones_like(task.rtol)
        reg_factor = state.watchdog.reg_factor
        point, decrement, length = centring_step(task, fixed, start, mu, reg_factor)
        moved = all_finite(point, decrement) & program.cones.contains(point.s)
        point = choose(moved, point, state.point)
        watchdog = state.watchdog.after([decrement], moved)

        is_centred = moved & has_converged(decrement, state.decrement)
        has_stalled = watchdog.is_hopeless | is_centred
        status = first_of(
            (is_centred & _solves_the_equation(program, point), Code.OPTIMAL),
            (_is_ray(program, point, has_stalled), Code.NO_INTERIOR),
            (has_stalled, Code.INACCURATE),
            otherwise=Code.RUNNING,
        )
        progress = _progress(task, point, decrement, length)
        return _State(status, progress, point, decrement, watchdog)

    def terminate(self, task: Task, fixed: NewtonSystem, state: _State) -> Outcome:
        point = state.point
        is_centre = state.status == Code.OPTIMAL
        z = jnp.where(is_centre, point.z, -task.program.cones.gradient(point.s))
        return Outcome(point.replace(z=z), state.status)

    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        return central_conditions(self.linear_solver, task, outcome, limit=False)


def _without_duals(program: Program, x: Float[Array, " m"], s: Rows) -> Point:
    return Point(x, jnp.zeros_like(program.b), jnp.zeros_like(program.h), s)


def _progress(task: Task, point: Point, decrement: Scalar, length: Scalar) -> Progress:
    program = task.program
    accuracy = accuracy_of(task.criteria, program, point, program.residual(point))
    return accuracy.progress(decrement, length)


def _solves_the_equation(program: Program, point: Point) -> Flag:
    """Whether `Cz + By = 0`."""
    allowed = program.eps**_RESIDUAL_POWER * largest(point.z, point.y)
    return largest(program.residual(point).dual) <= allowed


def _is_ray(program: Program, point: Point, has_stalled: Flag) -> Flag:
    """Whether `Cᵀu` is clearly in the dual cone, or so large that it nearly is."""
    eps = program.eps
    ray = -program.rows(point.x)
    margin = eps**_RAY_MARGIN_POWER * largest(point.s) * _unit(program.h)
    share = jnp.where(has_stalled, eps**_STALLED_RAY_POWER, eps**_BOUNDARY_RAY_POWER)
    has_outgrown_start = largest(ray) * share > largest(program.h)
    return program.cones.contains(ray - margin) | has_outgrown_start


def _unit(v: Float[Array, " size"]) -> Float[Array, " size"]:
    return v / jnp.linalg.norm(v)


def alternative(
    C: MatrixLike,
    B: MatrixLike | None = None,
    cones: Iterable[Cone] | Cone | None = None,
    *,
    linear_solver: lx.AbstractLinearSolver | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Alternative:
    """Decide whether `Cz + By = 0` has a solution with `z` strictly inside the cone.

    Exactly one of two things exists: such a `z` and `y`, or a `u` with `Bᵀu = 0` whose
    `Cᵀu` is in the dual cone and not zero. `z` and `y` are differentiable in `C` and `B`.
    If every such `Cᵀu` lies on the dual cone's boundary, the one returned may miss the
    cone by a relative 1e-9 or so in float64, and at most 1e-6.

    Args:
        C: The matrix of the cone's variables, dense or sparse.
        B: The matrix of the free variables, if there are any.
        cones: The blocks of `K`, which cover the columns of `C`. `None` means `z > 0`.
        linear_solver: The lineax solver of the Newton systems.
        max_steps: The step limit.
        throw: Whether to raise if neither side was found.
    """
    C, B, dtype = _checked_matrices(C, B)
    problem = _centring_problem(C, B, _checked_cones(cones, C.shape[1]), dtype)
    solver = _Centring(linear_solver=linear_solver)
    solution = solve(problem, solver, max_steps=max_steps, throw=False)
    has_centre = solution.status == Status.optimal
    has_ray = solution.status == Status.no_interior
    result = Alternative(
        feasible=has_centre,
        z=jnp.where(has_centre, solution.z, 0),
        y=jnp.where(has_centre, -solution.y, 0),
        u=jnp.where(has_ray, _unit(jax.lax.stop_gradient(solution.x)), 0),
        status=Status.where(has_ray, Status.optimal, solution.status),
        steps=solution.steps,
    )
    return raise_on_failure(result) if throw else result


def _checked_matrices(
    C: MatrixLike, B: MatrixLike | None
) -> tuple[Stored, Stored, np.dtype]:
    data, dtype = as_arrays({"C": C, "B": B})
    for name, matrix in data.items():
        if len(matrix.shape) != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}.")
    if "C" not in data or 0 in data["C"].shape:
        raise ValueError("C needs at least one row and one column.")
    m = data["C"].shape[0]
    B = data.get("B", jnp.zeros((m, 0), dtype))
    if B.shape[0] != m:
        raise ValueError(f"B has {B.shape[0]} rows, but C has {m}.")
    return data["C"], B, dtype


def _checked_cones(cones: Iterable[Cone] | Cone | None, n: int) -> list[Cone]:
    if cones is None:
        return [Nonnegative(n)]
    listed = [cones] if isinstance(cones, Cone | type) else list(cones)
    if not all(isinstance(cone, Cone) for cone in listed):
        raise ValueError(
            f"cones must be cones such as gordax.PSD(2), but are {listed!r}."
        )
    size = sum(cone.dim for cone in listed)
    if size != n:
        raise ValueError(f"cones cover {size} entries, but C has {n} columns.")
    return listed


def _centring_problem(
    C: Stored, B: Stored, cones: list[Cone], dtype: np.dtype
) -> Problem:
    """The set `Bᵀu = 0`, `s̄ + Cᵀu ∈ K*`, with the dual cones' own points for `s̄`."""
    duals = [cone if type(cone) is Nonnegative else cone.dual() for cone in cones]
    product = Product.of(duals, dtype)
    return Problem(
        jnp.zeros(C.shape[0], dtype),
        A=B.T,
        b=jnp.zeros(B.shape[1], dtype),
        G=-C.T,  # pyright: ignore[reportOperatorIssue, reportOptionalOperand]
        h=product.interior_point(dtype)[np.argsort(product.order)],
        cones=duals,
    )
