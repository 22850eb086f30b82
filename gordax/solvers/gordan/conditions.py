"""The optimality conditions (4.9) of `Φ`, through which its point is differentiated."""

from collections.abc import Callable
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.matrices import transposed_product
from ...presolve.program import Point
from ...trees import Tree, advance, all_finite, choose, largest, times
from ..base import Code, Conditions, Outcome, Solver, Task
from ..two_barriers.local import Local
from ..two_barriers.pair import Coupled
from .face import Face
from .potential import Iterate, Model

_MAX_REG_FACTOR = 1e8


def unknowns_at(at: Iterate, point: Point) -> Coupled:
    """The minimiser with its multipliers, which are the recovered `point` over `w`."""
    u = at.u
    e = times(1 / at.w, point)
    primal = Point(u.x, e.y, e.z, u.s)
    dual = Point(e.x, u.y, u.z, e.s)
    return Coupled(primal, dual, at.tau, 1 / at.w)


def _recovered(unknowns: Coupled) -> Point:
    return times(1 / unknowns.k, unknowns.multipliers)


def gordan_conditions(solver: Solver, task: Task, outcome: Outcome) -> Conditions:
    """(4.9) as the gradient of a Lagrangian, so that it is symmetric, and then (4.10)."""
    frozen, point, current = jax.lax.stop_gradient((task, outcome.point, outcome.extra))
    at = Iterate(current.step, current.tau, 1 / current.k)
    reached = point.s @ point.z
    system = solver.system(frozen.program)
    face = Face.whole(frozen.program)
    inverse = Local.at(frozen.program, at.u).inverse

    def residual(moved: Task, unknowns: tuple[Point, Coupled]) -> tuple[Point, Coupled]:
        point, (primal, dual, tau, k) = unknowns
        program = moved.program
        reference = moved.extra
        epsilon = reached
        c = program.c
        b = program.b
        h = program.masked(program.h)
        if moved.gap is not None:
            epsilon = jnp.where(outcome.status == Code.OPTIMAL, moved.gap, reached)

        def equations(v: Point, cost: Array, sides: Array, last: Array) -> Point:
            descent = transposed_product(program.A, v.y) + program.rows_t(v.z)
            rows = program.rows(v.x) + v.s
            descent = descent + cost * c
            equalities = program.A @ v.x - sides * b
            return Point(descent, equalities, rows - sides * h, last)

        u = unknowns[1].step
        u = Point(u.x, u.y, u.z - reference.z, u.s - reference.s)
        first = Point(u.x, primal.y, primal.z, u.s)
        second = Point(dual.x, u.y, u.z, dual.s)
        crossed = inverse.mv(dual.s + program.cones.dual().gradient(dual.z))
        return advance(point, -1.0, _recovered(unknowns[1])), Coupled(
            equations(first, k, tau, primal.z + program.cones.gradient(primal.s)),
            times(-1.0, equations(second, tau, k, crossed)),
            epsilon * k - c @ second.x - b @ first.y - h @ first.z,
            epsilon * tau + c @ u.x + b @ u.y + h @ u.z + 1 / k - 1,
        )

    def symmetric_solve(rhs: Coupled) -> Coupled:
        rhs = Coupled(rhs.primal, times(-1.0, rhs.dual), rhs.tau, -rhs.k / at.w**2)

        def attempt(reg_factor: Array) -> Coupled:
            model = Model.of(frozen, system, at, face, reached, reg_factor)
            return model.pair.solve(rhs)[0]

        return _first_finite(attempt, rhs, point.s)

    def solve(rhs: tuple[Point, Coupled]) -> Any:
        change = symmetric_solve(rhs[1])
        _, pushed = jax.jvp(_recovered, (current,), (change,))
        return advance(rhs[0], 1.0, pushed), change

    def transpose_solve(rhs: tuple[Point, Coupled]) -> Any:
        (pulled,) = jax.vjp(_recovered, current)[1](rhs[0])
        return rhs[0], symmetric_solve(advance(rhs[1], 1.0, pulled))

    return Conditions(residual, solve, transpose_solve)


def _first_finite(attempt: Callable[[Array], Tree], shape: Tree, like: Array) -> Tree:
    """The first finite result of `attempt(reg_factor)`, for 1, 100, 10⁴ and so on.

    The whole batch shares the factor, so that the columns of a Jacobian share one
    factorisation. Each member still keeps its own first success.
    """

    def retry(state: tuple[Any, ...]) -> tuple[Any, ...]:
        result, done, reg_factor = state
        result = choose(done, result, attempt(reg_factor))
        return result, all_finite(result), 100 * reg_factor

    def going(state: tuple[Any, ...]) -> Array:
        return eqxi.unvmap_any(~state[1]) & (state[2] <= _MAX_REG_FACTOR)

    done = (jnp.sum(like) + largest(shape)) * 0 > 1
    start = (choose(done, shape, shape), done, jnp.ones((), like.dtype))
    return jax.lax.while_loop(going, retry, start)[0]
