"""Correct a certificate whose equations nearly cancel, by the least relative change.

An iterate's entries have all sizes, so those that are rounded to zero leave a defect in the
equations of the next larger ones. Conjugate gradients remove it (Hestenes and Stiefel,
1952). They need only products with the matrices, and so add little to a solve's
compilation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ... import tuning
from ...loops import while_loop
from ...presolve import DataNorms, Equations, Point, Program
from ...reductions import largest
from ...shapes import Count, Flag, Scalar
from ...trees import advance, choose, zeros_like
from .certificates import sharp_tolerance

Flags = Bool[Array, " equations"]


class Image(NamedTuple):
    values: Equations
    """`Aᵀy + Gᵀz`, `Ax` and `Gx + s`."""
    terms: Equations
    """The sum of the magnitudes in each product."""

    @staticmethod
    def of(program: Program, norms: DataNorms, point: Point) -> "Image":
        sizes = point.holding(jnp.abs(point.vector), jnp.zeros_like(point.slacks))
        return Image(_product(program, point), _product(norms.magnitudes, sizes))

    def defect(self, counts: Flags) -> Scalar:
        """The largest share of its terms that is left in an equation."""
        is_left = counts & (self.values != 0)
        return largest(jnp.where(is_left, self.values / self.terms, 0))


class _Search(NamedTuple):
    change: Point
    residual: Equations
    direction: Point
    steepness: Scalar
    steps: Count


class _Round(NamedTuple):
    point: Point
    best: Point
    least_defect: Scalar
    rounds: Count


def corrected(
    program: Program,
    norms: DataNorms,
    candidates: tuple[Point, Point],
    counts: Flags,
    is_held: Flags,
) -> tuple[Point, Scalar]:
    """The least defect in the equations that count, and the point that has it.

    Each candidate is tried as it is, and then after each of its projections. Those leave
    alone the rows that are held, which are near the boundary of a curved cone.
    """
    sharp = sharp_tolerance(program)
    rounds_each = tuning.PROJECTIONS + 1

    def going(state: _Round) -> Flag:
        return (state.least_defect > sharp) & (state.rounds < 2 * rounds_each)

    def body(state: _Round) -> _Round:
        image = Image.of(program, norms, state.point)
        defect = image.defect(counts)
        is_best = defect < state.least_defect
        is_last = (defect <= sharp) | (state.rounds % rounds_each == tuning.PROJECTIONS)
        projected = _projected(program, state.point, image, counts & ~is_last, is_held)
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
    program: Program, point: Point, image: Image, counts: Flags, is_held: Flags
) -> Point:
    """The nearest point whose equations cancel. An entry that loses half of itself on the
    way had no part in the certificate, and becomes zero."""
    scale = jnp.where(counts & ~is_held & (image.terms > 0), 1 / image.terms, 0)
    sizes = point.holding(
        jnp.where(is_held, 0, jnp.abs(point.vector)),
        jnp.where(
            is_held, 0, program.equation_cones.shared_maximum(jnp.abs(point.slacks))
        ),
    )
    no_slacks = jnp.zeros_like(point.slacks)

    def going(search: _Search) -> Flag:
        is_left = largest(search.residual) > sharp_tolerance(program) / 2
        return is_left & (search.steps < tuning.PROJECTION_STEPS)

    def body(search: _Search) -> _Search:
        multipliers = scale * search.residual
        pull = _product(program, point.holding(multipliers, no_slacks))
        slope = _times(sizes, point.holding(pull, multipliers))
        steepness = slope.vector @ slope.vector + slope.slacks @ slope.slacks
        direction = advance(slope, steepness / search.steepness, search.direction)
        change = _times(sizes, direction)
        effect = scale * _product(program, change)
        length = jnp.where(steepness > 0, steepness / (effect @ effect), 0)
        return _Search(
            change=advance(search.change, length, change),
            residual=search.residual - length * effect,
            direction=direction,
            steepness=steepness,
            steps=search.steps + 1,
        )

    start = _Search(
        change=zeros_like(point),
        residual=-scale * image.values,
        direction=zeros_like(point),
        steepness=jnp.ones((), program.dtype),
        steps=jnp.zeros((), jnp.int32),
    )
    moved = advance(point, 1.0, while_loop(going, body, start, point.vector).change)

    def kept(new: Equations, old: Equations) -> Equations:
        return jnp.where(program.is_curved | (new / old > 1 / 2), new, 0)

    return jax.tree.map(kept, moved, point)


def _times(left: Point, right: Point) -> Point:
    return jax.tree.map(jnp.multiply, left, right)


def _product(program: Program, point: Point) -> Equations:
    return program.replace(P=None).linear_part(point).vector
