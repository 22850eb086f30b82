"""Whether a point is the strictly feasible one with the gap that was asked for."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ... import tuning
from ...presolve import Point, Program, Residual
from ...reductions import reduce_together
from ...shapes import Flag, Scalar
from .backward import Accuracy


def is_centred(
    program: Program,
    point: Point,
    r: Residual,
    accuracy: Accuracy,
    decrement: Scalar,
    is_repeated: Flag | bool,
) -> Flag:
    """Judge the end of a full Newton step to the central point, of this `decrement`.

    `is_repeated` says that the step before was such a one too, so that what is left of the
    residuals may be rounding.
    """
    is_interior = _is_strictly_feasible(program, point, r, accuracy)
    residuals = jnp.where(is_interior, jnp.abs(r.vector) / accuracy.sizes, jnp.inf)
    # Rounding moves a slack near a curved boundary by a share of its distance from it.
    is_curved = program.is_cone_row & ~program.is_flat
    roundings = program.eps * jnp.abs(accuracy.measures.terms * point.vector)
    _, (residual, rounding) = reduce_together(
        [], [residuals, jnp.where(is_curved, roundings, 0)]
    )

    # A corrected Newton step cubes the decrement.
    allowed_decrement = jnp.clip(
        tuning.DECREMENT_ROUNDING * rounding / accuracy.mu,
        math.cbrt(program.default_tolerance),
        tuning.CLOSE_DECREMENT,
    )
    allowed_residual = jnp.where(is_repeated, program.default_tolerance, program.noise)
    is_within_tolerance = jnp.maximum(accuracy.primal, accuracy.dual) <= 1
    return (
        (residual < allowed_residual)
        & (decrement < allowed_decrement)
        & is_within_tolerance
    )


def _is_strictly_feasible(
    program: Program, point: Point, r: Residual, accuracy: Accuracy
) -> Bool[Array, " equations"]:
    """Whether each equation's room is more than its residual."""
    eps = program.eps
    terms = accuracy.measures.terms
    # Where rows force each other tight, their slacks are nothing but residual.
    has_room = r.vector <= jnp.maximum(point.slacks / 2, 2 * eps * terms)
    # Along a feasible direction that costs nothing, the slack grows without limit, and its
    # dual is only residual. So require |residualⱼ·xⱼ| < μ/2 in each column.
    is_balanced = jnp.abs(r.vector) * jnp.abs(point.vector) < accuracy.mu / 2
    is_balanced |= jnp.abs(r.vector) <= tuning.SIGNIFICANT_SUM * eps * terms
    return (has_room | ~program.is_flat) & (is_balanced | ~program.layout.is_column)
