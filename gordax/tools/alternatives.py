"""Gordan's theorem of the alternative: Theorem 1 of Nesterov (2026), as a computation."""

from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float

from ..cones import Cone, Nonnegative, Product
from ..derivative.central import central_conditions
from ..kkt import NewtonSystem
from ..model import Problem, Status, as_arrays, raise_on_failure
from ..presolve.program import Point
from ..solve import solve
from ..solvers.barrier.newton import centring_step
from ..solvers.base import Code, Conditions, Outcome, Solver, State, Task, first_of
from ..solvers.line_search import has_converged
from ..solvers.termination import Watchdog, accuracy_of
from ..trees import Count, Flag, Scalar, all_finite, choose, largest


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
    """Newton's method on (3.1), `F*(s̄ + Cᵀu)`. A ray of its domain ends `no_interior`."""

    def init(self, task: Task, fixed: NewtonSystem) -> _State:
        program = task.program
        zero = 0 * task.rtol
        point = Point(0 * program.c, 0 * program.b, 0 * program.h, program.h)
        at = accuracy_of(task.criteria, program, point, program.residual(point))
        status = first_of(otherwise=Code.RUNNING)
        progress = at.progress(zero, zero)
        decrement = zero + 1
        watchdog = Watchdog.fresh(1, program.dtype)
        return _State(status, progress, point, decrement, watchdog)

    def step(self, task: Task, fixed: NewtonSystem, state: _State) -> _State:
        program = task.program
        eps = task.program.eps
        old = state.point
        bare = Point(old.x, 0 * old.y, 0 * old.z, old.s)
        one = jnp.ones_like(task.rtol)
        reg_factor = state.watchdog.reg_factor
        point, decrement, length = centring_step(task, fixed, bare, one, reg_factor)
        moved = all_finite(point, decrement) & program.cones.contains(point.s)
        point = choose(moved, point, old)
        watchdog = state.watchdog.after([decrement], moved)

        r = program.residual(point)
        ray = -program.rows(point.x)
        exact = largest(r.dual) <= eps**0.75 * largest(point.z, point.y)
        centred = moved & has_converged(decrement, state.decrement)
        stalled = watchdog.is_hopeless | centred
        far = largest(ray) * jnp.where(stalled, eps**0.4, eps**0.6) > largest(program.h)
        margin = eps**0.5 * largest(point.s) * _unit(program.h)
        clear = program.cones.contains(ray - margin)
        status = first_of(
            (centred & exact, Code.OPTIMAL),
            (clear | far, Code.NO_INTERIOR),
            (stalled, Code.INACCURATE),
            otherwise=Code.RUNNING,
        )
        progress = accuracy_of(task.criteria, program, point, r).progress(
            decrement, length
        )
        return _State(status, progress, point, decrement, watchdog)

    def terminate(self, task: Task, fixed: NewtonSystem, state: _State) -> Outcome:
        point = state.point
        found = state.status == Code.OPTIMAL
        z = jnp.where(found, point.z, -task.program.cones.gradient(point.s))
        return Outcome(Point(point.x, point.y, z, point.s), state.status)

    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        return central_conditions(self.linear_solver, task, outcome, limit=False)


def _unit(v: Array) -> Array:
    return v / jnp.linalg.norm(v)


def alternative(
    C: Any,
    B: Any = None,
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
    data, dtype = as_arrays(dict(C=C, B=B))
    for name, matrix in data.items():
        if len(matrix.shape) != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}.")
    if "C" not in data or 0 in data["C"].shape:
        raise ValueError("C needs at least one row and one column.")
    C = data["C"]
    m, n = data["C"].shape
    B = data.get("B", jnp.zeros((m, 0), dtype))
    if B.shape[0] != m:
        raise ValueError(f"B has {B.shape[0]} rows, but C has {m}.")
    cones = Nonnegative(n) if cones is None else cones
    cones = [cones] if isinstance(cones, Cone | type) else list(cones)
    if not all(isinstance(cone, Cone) for cone in cones):
        raise ValueError(
            f"cones must be cones such as gordax.PSD(2), but are {cones!r}."
        )
    if (size := sum(cone.dim for cone in cones)) != n:
        raise ValueError(f"cones cover {size} entries, but C has {n} columns.")
    duals = [cone if type(cone) is Nonnegative else cone.dual() for cone in cones]
    product = Product.of(duals, dtype)
    c = jnp.zeros(m, dtype)
    A = B.T
    b = jnp.zeros(B.shape[1], dtype)
    G = -C.T
    h = product.interior_point(dtype)[np.argsort(product.order)]
    problem = Problem(c, A=A, b=b, G=G, h=h, cones=duals)
    solver = _Centring(linear_solver=linear_solver)
    found = solve(problem, solver, max_steps=max_steps, throw=False)
    feasible = found.status == Status.optimal
    refuted = found.status == Status.no_interior
    result = Alternative(
        feasible=feasible,
        z=jnp.where(feasible, found.z, 0),
        y=jnp.where(feasible, -found.y, 0),
        u=jnp.where(refuted, _unit(jax.lax.stop_gradient(found.x)), 0),
        status=Status.where(refuted, Status.optimal, found.status),
        steps=found.steps,
    )
    return raise_on_failure(result) if throw else result
