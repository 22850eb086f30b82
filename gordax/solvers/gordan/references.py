"""The reference points `X̄` and `S̄`, held as the `s` and `z` of a `Point`.

The numbers of equations are those of Nesterov (2026).
"""

from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from ...presolve import Point, Program, Task
from ...shapes import Rows
from ..start import cold_start, interior_start, resting

Reference: TypeAlias = Float[ArrayLike, " rows"] | None
"""A user's point: the rows of `G` in the user's order, and then perhaps the bounds."""


def plain(program: Program) -> Point:
    """(5.4) at the default solver's start, which suits the scaled program."""
    s = cold_start(program).point.s
    return _as_point(program, s, -program.cones.gradient(s))


def chosen(task: Task, user_s: Reference, user_z: Reference) -> Point:
    """The user's points, or else (5.4) at the cones' own, in the user's units.

    Unlike `plain`, these do not jump when a change of the data changes the scaling.
    """
    program = task.program
    scale = task.scale
    if user_s is None:
        s = program.cones.interior_point(program.dtype)
    else:
        s = _in_program_order(program, user_s)
    if user_z is None:
        z = -program.cones.gradient(s)
    else:
        z = _in_program_order(program, user_z)
    return _as_point(program, s * scale.rows / scale.cost, z / scale.rows)


def from_guess(program: Program, guess: Point) -> Point:
    """(6.1): the points at which the barriers' gradients are minus the guess."""
    guess = interior_start(program, guess)
    cones = program.cones
    s = cones.join(lambda cone, z: cone.conjugate_gradient(-z), guess.z)
    z = cones.dual().join(lambda cone, s: cone.conjugate_gradient(-s), guess.s)
    return resting(program, Point(guess.x, guess.y, z, s))


def implied_guess(program: Program, reference: Point) -> Point:
    """The guess that `from_guess` turns into this reference."""
    z = -program.masked(program.cones.gradient(reference.s))
    s = -program.masked(program.cones.dual().gradient(reference.z))
    return Point(reference.x, reference.y, z, s)


def _in_program_order(program: Program, reference: Float[ArrayLike, " rows"]) -> Rows:
    """With the bounds first. Those that the user left out, and masked rows, get ones."""
    rows = jnp.asarray(reference, program.dtype)
    if rows.size < program.h.size:
        rows = jnp.concatenate([rows, jnp.ones(program.bound_rows, rows.dtype)])
    rows = jnp.roll(rows, program.bound_rows)[program.cones.order]
    return jnp.where(program.row_mask, rows, 1)


def _as_point(program: Program, s: Rows, z: Rows) -> Point:
    x = jnp.zeros_like(program.c)
    y = jnp.zeros_like(program.b)
    return resting(program, Point(x, y, z, s))
