"""The optimality conditions of a point on the central path, or of the path's end."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..cones.base import Contact
from ..cones.product import ProductMetric
from ..linear import Factored, factor_within, newton_system
from ..program import Point, Program
from ..referee.tolerances import ROUNDING
from ..trees import Tree, advance, all_finite, choose, largest
from .base import Code, Conditions, Outcome, Solver, Task

_MAX_CAUTION = 1e8
_PAST = 1.1
_MAX_GUESSES = 6
"""Choices of the active rows. Only a point on a kink can need more."""
_SOLVES = 4
"""With one factor. Each gains at least a digit, even at a gap near rounding."""


def final_mu(task: Task) -> Array:
    """`ε/ν`, or zero when no gap is asked for."""
    if task.gap is None:
        return jnp.zeros((), task.program.dtype)
    return task.gap / jnp.maximum(task.program.degree, 1)


class _Linearised(NamedTuple):
    point: Point
    """Where the linear equations are differentiated."""
    contacts: tuple[Contact, ...]
    factored: Factored


def central_conditions(
    solver: Solver, task: Task, outcome: Outcome, limit: bool = True
) -> Conditions:
    """The linear equations, and `z + μ∇F(s) = 0`.

    Where the run landed on a gap `ε`, `μ` is `ε/ν` and moves with it. Anywhere else
    `μ` is zero, so that the derivative is the solution's own. Without `limit`, each
    cone keeps the `μ` that it reached.
    """
    landed = task.gap is not None and outcome.status == Code.OPTIMAL
    frozen, start = jax.lax.stop_gradient((task, outcome.point))
    cones = frozen.program.cones
    if limit:
        mu = jnp.full_like(start.s, jnp.where(landed, final_mu(frozen), 0))
    else:
        mu = cones.join(lambda cone, s, z: cone.local_gap(s, z), start.s, start.z)
    point, contacts, factored = _linearise(solver, frozen, start, mu)

    def residual(moved: Task, unknowns: tuple[Point, None]) -> tuple[Point, None]:
        program, d = moved.program, advance(unknowns[0], -1.0, start)
        dmu = jnp.where(landed & program.live, final_mu(moved) - final_mu(frozen), 0)
        r = program.residual(advance(point, 1.0, d))
        centring = program.cones.join(
            lambda cone, *parts: cone.centring(*parts), contacts, d.s, d.z, dmu
        )
        return Point(r.dual, r.equality, r.cone, centring), None

    def solve(rhs: tuple[Point, None]) -> tuple[Point, None]:
        return factored.solve_repeatedly(rhs[0], _SOLVES), None

    # The Jacobian is symmetric at this point, but not near it, where higher orders look.
    return Conditions(residual, solve, solve)


def _linearise(solver: Solver, task: Task, start: Point, mu: Array) -> _Linearised:
    """Factor the conditions' Jacobian, with more caution for as long as that fails.

    Where `μ` is zero, the sizes of `s` and `z` give a guess at which of them vanishes.
    A Newton step with that guess either confirms it, and then ends at the solution, or
    gives the next guess (Hintermüller, Ito and Kunisch, 2002).
    """
    program, cones, eps = task.program, task.program.cones, task.program.eps
    # A derivative is ruled by the weakest directions, which a single factor loses.
    system = newton_system(program, solver.linear_solver, careful=True)
    measures = task.referee.measures(program, start)
    slacks, duals = cones.shared_maximum(measures.sizes.rows), measures.duals
    stiffness = measures.stiffness(program)
    at_limit, sharpness = jnp.all(mu == 0), eps**0.6
    limits = (
        jnp.where(at_limit, sharpness * stiffness.rows, 0),
        stiffness.rows / jnp.where(at_limit, sharpness, eps),
    )
    reach, noise = eps**0.25, ROUNDING * eps
    spectral = cones.join(lambda cone: jnp.full(cone.dim, cone.exact_step))
    spectral &= ~program.flat_rows

    def attempt(guess: Point, caution: Array) -> tuple[_Linearised, Point, Array, Array]:
        contacts = cones.map(
            lambda cone, *parts: cone.contact(*parts),
            start.s + (caution - 1) * eps * slacks * cones.interior_point(program.dtype),
            start.z,
            guess.s - guess.z / stiffness.rows,
            stiffness.rows,
            mu,
            sharpness * slacks,
        )
        s, z, weight = (
            cones.join(lambda _, contact, k=k: getattr(contact, k), contacts)
            for k in ("s", "z", "weight")
        )
        metric = ProductMetric(cones, tuple(c.metric for c in contacts), weight)
        factored = factor_within(system, metric, limits, caution, start, stiffness)
        point = program.parked(Point(start.x, start.y, z, s))
        d = factored.solve_repeatedly(_clearing(program, point), 2)
        small = largest(d.s / slacks, d.z / duals) < reach
        # A long step has left its guess behind, and counts only up to the first sign.
        rates = (
            jnp.where(program.flat_rows, program.masked(-change / (value + noise * size)), 0)
            for value, change, size in ((point.s, d.s, slacks), (point.z, d.z, duals))
        )
        rate = jnp.max(jnp.maximum(*rates), initial=0)
        length = jnp.where(small, 1, jnp.minimum(_PAST / rate, 1))
        turn = jnp.where(spectral, d.s - d.z / stiffness.rows, 0) / slacks
        settled = ~at_limit | ((rate <= 1) & (largest(turn) < eps**0.5))
        better = advance(point, length, d)
        point = choose(at_limit & small, advance(point, 1.0, d), start)
        return _Linearised(point, contacts, factored), better, all_finite(d), settled

    return _until_settled(attempt, start)


def _clearing(program: Program, point: Point) -> Point:
    r = program.residual(point)
    return Point(-r.dual, -r.equality, -r.cone, jnp.zeros_like(r.cone))


def _until_settled(
    attempt: Callable[[Point, Array], tuple[Tree, Point, Array, Array]], start: Point
) -> Tree:
    def again(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, guess, caution, guesses, _ = state
        result, better, sound, settled = attempt(guess, caution)
        guesses += sound
        going = jnp.where(
            sound, ~settled & (guesses < _MAX_GUESSES), caution < _MAX_CAUTION
        )
        caution = jnp.where(sound, caution, 16 * caution)
        return result, choose(sound, better, guess), caution, guesses, going

    zero = 0 * largest(start)
    shapes = jax.eval_shape(attempt, start, zero)[0]
    blank = jax.tree.map(lambda v: jnp.full(v.shape, zero, v.dtype), shapes)
    state = (blank, start, zero + 1, zero, zero == 0)
    return jax.lax.while_loop(lambda state: state[-1], again, state)[0]


def with_rising_caution(
    attempt: Callable[[Array], Tree], shape: Tree, like: Array
) -> Tree:
    """The first finite result of `attempt(caution)`, for cautions 1, 100, 10⁴ and so on.

    The whole batch shares the caution, so that the columns of a Jacobian share one
    factorisation. Each member still keeps its own first success.
    """

    def retry(state: tuple[Any, ...]) -> tuple[Any, ...]:
        result, done, caution = state
        result = choose(done, result, attempt(caution))
        return result, all_finite(result), 100 * caution

    def going(state: tuple[Any, ...]) -> Array:
        return eqxi.unvmap_any(~state[1]) & (state[2] <= _MAX_CAUTION)

    done = (jnp.sum(like) + largest(shape)) * 0 > 1
    start = (choose(done, shape, shape), done, jnp.ones((), like.dtype))
    return jax.lax.while_loop(going, retry, start)[0]
