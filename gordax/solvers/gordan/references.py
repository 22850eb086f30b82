"""The reference points `X̄` and `S̄`, held as the `s` and `z` of a `Point`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ...presolve.program import Point, Program
from ..base import Task
from ..start import cold_start, interior_start, resting


def plain(program: Program) -> Point:
    """(5.4) at the default solver's start, which suits the scaled program."""
    s = cold_start(program).point.s
    return _reference(program, s, -program.cones.gradient(s))


def chosen(task: Task, s: Any, z: Any) -> Point:
    """The user's points, or else (5.4) at the cones' own, in the user's units.

    Unlike `plain`, these do not jump when a change of the data changes the scaling.
    """
    program = task.program
    scale = task.scale
    cones = task.program.cones

    def in_order(given: Any, default: Array) -> Array:
        if given is None:
            return default
        given = jnp.asarray(given, program.dtype)
        if given.size < default.size:
            given = jnp.concatenate([given, jnp.ones(program.bound_rows, given.dtype)])
        given = jnp.roll(given, program.bound_rows)[cones.order]
        return jnp.where(program.row_mask, given, 1)

    s = in_order(s, cones.interior_point(program.dtype))
    z = in_order(z, -cones.gradient(s))
    return _reference(program, s * scale.rows / scale.cost, z / scale.rows)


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


def _reference(program: Program, s: Array, z: Array) -> Point:
    x = jnp.zeros_like(program.c)
    y = jnp.zeros_like(program.b)
    return resting(program, Point(x, y, z, s))
