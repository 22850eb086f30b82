"""Whether a guess will do for a method that must start from a strictly feasible point."""

from jaxtyping import Array

from ..presolve.program import Point, Program
from ..trees import largest

_FEASIBLE = 0.8
"""A start counts as feasible if its residuals are below `eps` to this power."""


def feasible_start(program: Program, guess: Point) -> tuple[Point, Array, Array]:
    """The guess with the slack of its `x`, and whether each side is strictly feasible."""
    point = program.reset_masked(guess.replace(s=program.h - program.rows(guess.x)))
    r, cones = program.residual(point), program.cones
    rounding = program.data_eps**_FEASIBLE
    primal = largest(r.equality) <= rounding * (1 + largest(point.x))
    dual = largest(r.dual) <= rounding * (1 + largest(point.y, point.z))
    return (
        point,
        primal & cones.contains(point.s),
        dual & cones.dual().contains(point.z),
    )
