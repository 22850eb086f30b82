"""Correct a certificate whose equations nearly cancel, by the least relative change.

An iterate's entries have all sizes, so those that are rounded to zero leave a defect in the
equations of the next larger ones. Conjugate gradients remove it (Craig, 1955). They need only
products with the matrices, and so add little to a solve's compilation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ... import tuning
from ...presolve import Equations, Point, Program, Ruler
from ...trees import Count, Flag, Scalar, choose, largest, while_loop
from .certificates import sharp_tolerance


class Image(NamedTuple):
    values: Equations
    """`Aᵀy + Gᵀz`, `Ax` and `Gx + s`."""
    terms: Equations
    """The sum of the magnitudes in each product."""

    @staticmethod
    def of(program: Program, ruler: Ruler, point: Point) -> "Image":
        sizes = point.holding(jnp.abs(point.vector), jnp.zeros_like(point.slacks))
        return Image(_product(program, point), _product(ruler.magnitudes, sizes))

    def defect(self, counts: Bool[Array, " equations"]) -> Scalar:
        """The largest share of its terms that is left in an equation."""
        is_left = counts & (self.values != 0)
        return largest(jnp.where(is_left, self.values / self.terms, 0))


class _Search(NamedTuple):
    point: Point
    residual: Equations
    direction: Equations
    steps: Count


class _Round(NamedTuple):
    point: Point
    best: Point
    least_defect: Scalar
    rounds: Count


def corrected(
    program: Program,
    ruler: Ruler,
    candidates: tuple[Point, Point],
    counts: Bool[Array, " equations"],
) -> tuple[Point, Scalar]:
    """The least defect in the equations that count, and the point that has it.

    Each candidate is tried as it is, and then after each of its projections.
    """
    sharp = sharp_tolerance(program)
    turn = tuning.PROJECTIONS + 1

    def going(state: _Round) -> Flag:
        return (state.least_defect > sharp) & (state.rounds < 2 * turn)

    def body(state: _Round) -> _Round:
        image = Image.of(program, ruler, state.point)
        defect = image.defect(counts)
        is_best = defect < state.least_defect
        is_last = (defect <= sharp) | (state.rounds % turn == tuning.PROJECTIONS)
        projected = _projected(program, state.point, image, counts & ~is_last)
        return _Round(
            point=choose(is_last, candidates[1], projected),
            best=choose(is_best, state.point, state.best),
            least_defect=jnp.where(is_best, defect, state.least_defect),
            rounds=state.rounds + 1,
        )

    first = candidates[0]
    never = jnp.full((), jnp.inf, program.dtype)
    start = _Round(first, first, never, jnp.zeros((), jnp.int32))
    last = while_loop(going, body, start, first.vector)
    return last.best, last.least_defect


def _projected(
    program: Program, point: Point, image: Image, counts: Bool[Array, " equations"]
) -> Point:
    """The nearest point whose equations cancel. An entry that loses half of itself on the
    way had no part in the certificate, and becomes zero.

    Entries of curved cones stay as they are, since they may have no room to move.
    """
    layout = program.layout
    is_curved = layout.on_rows(jnp.asarray(~program.flat_rows))
    scale = jnp.where(counts & ~is_curved & (image.terms > 0), 1 / image.terms, 0)
    sizes = jnp.where(is_curved, 0, jnp.abs(point.vector))
    slack_sizes = jnp.where(is_curved, 0, point.slacks)
    no_slacks = jnp.zeros_like(point.slacks)

    def going(search: _Search) -> Flag:
        is_left = largest(search.residual) > sharp_tolerance(program) / 2
        return is_left & (search.steps < tuning.PROJECTION_STEPS)

    def body(search: _Search) -> _Search:
        multipliers = scale * search.direction
        pull = _product(program, point.holding(multipliers, no_slacks))
        change = point.holding(
            sizes * (sizes * pull), slack_sizes * (slack_sizes * multipliers)
        )
        effect = scale * _product(program, change)
        before = search.residual @ search.residual
        length = before / (search.direction @ effect)
        residual = search.residual - length * effect
        return _Search(
            point=point.holding(
                search.point.vector + length * change.vector,
                search.point.slacks + length * change.slacks,
            ),
            residual=residual,
            direction=residual + (residual @ residual) / before * search.direction,
            steps=search.steps + 1,
        )

    residual = -scale * image.values
    start = _Search(point, residual, residual, jnp.zeros((), jnp.int32))
    moved = while_loop(going, body, start, point.vector).point

    def kept(new: Equations, old: Equations) -> Equations:
        return jnp.where(new / old > 1 / 2, new, 0)

    return point.holding(
        kept(moved.vector, point.vector), kept(moved.slacks, point.slacks)
    )


def _product(program: Program, point: Point) -> Equations:
    return program.replace(P=None).linear_part(point).vector
