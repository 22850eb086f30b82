"""Whether a point is the strictly feasible one with the gap that was asked for."""

import math

import jax.numpy as jnp

from ... import tuning
from ...presolve import Point, Program, Residual
from ...trees import Flag, Scalar, reduce_together
from .backward import Accuracy


def is_centred(
    program: Program,
    point: Point,
    r: Residual,
    at: Accuracy,
    decrement: Scalar,
    again: Flag | bool,
) -> Flag:
    """Judge the end of a full Newton step to the central point, of this `decrement`.

    `again` says that the step before was such a one too, so that what is left of the
    residuals may be rounding.
    """
    eps = program.eps
    terms = at.measures.terms
    v = point.vector
    left = jnp.abs(r.vector)
    mu = at.mu
    # Where rows force each other tight, their slacks are nothing but residual.
    room = jnp.maximum(point.slacks / 2, 2 * eps * terms)
    inside = ~program.is_flat | (r.vector <= room)
    # Along a feasible direction that costs nothing, the slack grows without limit, and its
    # dual is only residual. So require |residualⱼ·xⱼ| < μ/2 in each column.
    balanced = (left * jnp.abs(v) < mu / 2) | (left <= tuning.CLEAR * eps * terms)
    inside &= ~program.layout.is_column | balanced
    # Rounding moves a slack near a curved boundary by a share of its distance from it.
    curved = program.is_cone_row & ~program.is_flat
    left = jnp.where(inside, left / at.sizes, jnp.inf)
    blur = jnp.where(curved, eps * jnp.abs(terms * v), 0)
    _, (left, blur) = reduce_together([], [left, blur])
    # A corrected Newton step cubes the decrement.
    enough = math.cbrt(program.default_tolerance)
    blur = tuning.CLEAR * blur / mu
    centred = decrement < jnp.clip(blur, enough, tuning.CLOSE)
    clean = left < jnp.where(again, program.default_tolerance, program.noise)
    return clean & centred & (jnp.maximum(at.primal, at.dual) <= 1)
