"""Whether a point is the strictly feasible one with the gap that was asked for."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..program import Point, Program, Residual
from ..trees import largest
from . import tolerances
from .optimality import Accuracy


def has_landed(
    program: Program,
    point: Point,
    r: Residual,
    at: Accuracy,
    decrement: Float[Array, ""],
    again: Bool[Array, ""],
) -> Bool[Array, ""]:
    """Judge the end of a full Newton step to the central point, of this `decrement`.

    `again` says that the step before was such a one too, so that what is left of the
    residuals may be rounding.
    """
    eps, terms, sizes = program.eps, at.measures.terms, at.measures.sizes
    left = largest(
        r.dual / sizes.columns, r.equality / sizes.equalities, r.cone / sizes.rows
    )
    clean = left < tolerances.round_off(eps, again)
    # Where rows force each other tight, their slacks are nothing but residual.
    room = jnp.maximum(point.s / 2, 2 * eps * terms.rows)
    inside = jnp.all(~program.flat_rows | (r.cone <= room))
    # Likewise the dual of a ray that costs nothing, whose slack then has no limit.
    mu = at.gap / program.degree
    rounding = tolerances.CLEAR * eps * terms.columns
    inside &= jnp.all(
        (jnp.abs(r.dual * point.x) < mu / 2) | (jnp.abs(r.dual) <= rounding)
    )
    # Rounding moves a slack near a curved boundary by a share of its distance from it.
    blur = eps * largest(jnp.where(program.flat_rows, 0, terms.rows * point.z)) / mu
    centred = decrement < jnp.clip(
        tolerances.CLEAR * blur, tolerances.centred(eps), tolerances.CLOSE
    )
    return clean & inside & centred & (jnp.maximum(at.primal, at.dual) <= 1)
