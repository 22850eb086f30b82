"""The user's guess, as a point of the program."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model import INFINITY, Guess, Problem
from ..model.problem import soft_limits
from ..shapes import Rows
from .layout import Point
from .lowering import or_filled
from .program import LOWER, UPPER, Program


def lower_guess(guess: Guess, problem: Problem, program: Program) -> Point:
    """The guess in the program's rows. A dual that it does not give is NaN."""
    order = problem.cones.order
    x = guess.x.astype(program.dtype)
    y = or_filled(guess.y, program.b.size - program.ranges, 0, program.dtype)
    z = or_filled(guess.z, order.size, jnp.nan, program.dtype)[order]
    z_lb = or_filled(guess.z_lb, x.size, jnp.nan, program.dtype)
    z_ub = or_filled(guess.z_ub, x.size, jnp.nan, program.dtype)
    if program.ranges:
        ranges = _of_two_sided_rows(guess, problem, program)
        x = jnp.append(x, ranges.x)
        y = jnp.append(y, ranges.y)
        z_lb = jnp.append(z_lb, ranges.z_lb)
        z_ub = jnp.append(z_ub, ranges.z_ub)
    bound_duals = {LOWER: z_lb, UPPER: z_ub}
    z = jnp.concatenate([*(bound_duals[side] for side in program.bounds), z])
    return Point(x, y, z, _slacks(guess, problem, program, x))


class _TwoSided(NamedTuple):
    """The guess for the variables and the equalities that two-sided rows add."""

    x: Float[Array, " added"]
    y: Float[Array, " ranges"]
    z_lb: Float[Array, " added"]
    z_ub: Float[Array, " added"]


def _of_two_sided_rows(guess: Guess, problem: Problem, program: Program) -> _TwoSided:
    count = program.ranges
    z_l = or_filled(guess.z_l, count, jnp.nan, program.dtype)
    z_u = or_filled(guess.z_u, count, jnp.nan, program.dtype)
    y = jnp.nan_to_num(z_u) - jnp.nan_to_num(z_l)
    x = jnp.pad(guess.x.astype(program.dtype), (0, program.range_variables))
    t = (program.A @ x)[-count:]

    penalties = program.c[guess.x.size + count :].reshape(-1, count)
    excesses = []
    duals = []
    for block, (sign, limit) in enumerate(soft_limits(problem)):
        penalty = penalties[block]
        excess = jnp.where(penalty > 0, jnp.maximum(sign * (limit - t), 0), 0)
        t = t + sign * excess
        excesses.append(excess)
        # A slack's own dual is what the row's dual leaves of the penalty.
        duals.append(penalty + sign * y)
    return _TwoSided(
        x=jnp.concatenate([t, *excesses]),
        y=y,
        z_lb=jnp.concatenate([z_l, *duals]),
        z_ub=jnp.pad(z_u, (0, penalties.size)),
    )


def _slacks(
    guess: Guess, problem: Problem, program: Program, x: Float[Array, " n"]
) -> Rows:
    """Those of the guess where it has finite ones, and else `h − Gx`."""
    s = program.h - program.rows(x)
    if guess.s is None:
        return s
    rows = slice(program.bound_rows, None)
    guessed = guess.s.astype(program.dtype)[problem.cones.order]
    return s.at[rows].set(jnp.where(guessed < INFINITY, guessed, s[rows]))
