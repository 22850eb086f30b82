"""How near a point is to a proof that the problem is infeasible, or has a ray of descent.

This is cheap enough for every step. `proofs` then checks the points that come near.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import tuning
from ...presolve import DataNorms, Equations, Point, Program, Residual
from ...trees import Flag, Scalar

Parts = dict[str, Equations]
"""Vectors to be reduced, all in one pass."""


class Certificates(NamedTuple):
    """The relative error, or defect, of a point as each kind of certificate. It is infinite
    unless the margin, `−(bᵀy + hᵀz)` or `−cᵀx`, is more than rounding could explain."""

    farkas: Scalar
    """The worst entry of `Aᵀy + Gᵀz`, over the terms of its own column, or else over the
    margin times that column's norm."""
    ray: Scalar
    """Likewise for the rows of `Ax` and `Gx + s`. Unless `xᵀPx` is mere rounding, the
    share of `‖x‖²` in variables with curvature is a defect too."""
    is_rounded: Flag
    """Whether the rounding of `P` alone could stop a descent along `x`."""


def certificate_parts(
    program: Program, point: Point, r: Residual, terms: Equations, norms: DataNorms
) -> tuple[Parts, Parts]:
    """The vectors whose sums, and those whose maxima, `certificates` needs. The caller
    reduces them in one pass with its own."""
    v = point.vector
    layout = program.layout
    column = layout.is_column
    Px = layout.on_columns(r.Px)
    defects = jnp.abs(r.vector - Px - program.constants)
    defects = jnp.where(layout.on_rows(program.row_mask, True), defects, 0)
    values = program.constants * v
    doubts = (defects + program.eps * terms) * jnp.minimum(jnp.abs(v), 1)

    def halves(name: str, vector: Equations) -> Parts:
        own = jnp.where(column, vector, 0)
        rest = jnp.where(column, 0, vector)
        return {f"column_{name}": own, f"row_{name}": rest}

    sums = halves("value", values) | halves("terms", abs(values))
    sums |= halves("doubt", doubts)
    if program.P is not None:
        sums |= dict(curvature=v * Px, diagonal=norms.curvature * v**2)
        # A bounded cost has c = −Px₀, and falls along x by no more than this.
        sums |= dict(bounded=jnp.abs(Px) * jnp.minimum(jnp.abs(v), 1))
        sums |= dict(all=v**2 * column, curved=(norms.curvature > 0) * v**2)
    # An entry either cancels beside its own terms, or must vanish beside the margin.
    cancels = defects < suspect_tolerance(program) * terms
    tops = halves("share", jnp.where(cancels, defects / terms, 0))
    tops |= halves("rest", jnp.where(cancels, 0, defects / norms.one_norms))
    return sums, tops


def certificates(program: Program, found: dict[str, Scalar]) -> Certificates:
    """How nearly a point is a Farkas certificate, and how nearly a ray, from its reduced
    `certificate_parts`.

    Where rows force each other tight, `z` may grow along a direction with `Gᵀz = 0`
    and `hᵀz = 0`, until rounding alone makes a margin. So a margin must exceed what the
    defects and their rounding could explain at the other half of the same point.
    """
    descent = -found["column_value"]
    margin = found["row_value"]
    farkas = jnp.maximum(found["column_share"], found["column_rest"] / margin)
    ray = jnp.maximum(found["row_share"], found["row_rest"] / descent)

    def beyond_doubt(defect: Scalar, margin: Scalar, own: str, other: str) -> Scalar:
        rounding = program.noise * found[f"{own}_terms"]
        least = jnp.maximum(rounding, tuning.PROOF * found[f"{other}_doubt"])
        return jnp.where(margin > least, defect, jnp.inf)

    is_rounded = jnp.array(False)
    if program.P is not None:
        is_flat = found["curvature"] <= _flatness(program) * found["diagonal"]
        # A weight that is merely small has no ray, so its variable must be small too.
        ray = jnp.maximum(ray, jnp.where(is_flat, 0, found["curved"] / found["all"]))
        ray = jnp.where(descent > found["bounded"], ray, jnp.inf)
        rounding = tuning.CLEAR * program.data_eps * found["diagonal"]
        is_rounded = is_flat & (descent < rounding)
        is_rounded &= descent > program.noise * found["column_terms"]
    farkas = beyond_doubt(farkas, margin, "row", "column")
    return Certificates(farkas, beyond_doubt(ray, descent, "column", "row"), is_rounded)


def curvature_along(
    program: Program, norms: DataNorms, x: Float[Array, " n"]
) -> Scalar:
    """`xᵀPx`, as a multiple of what the rounding of `P` could give a flat direction."""
    diagonal = program.layout.columns(norms.curvature) @ x**2
    curvature = x @ program.quadratic(x)
    return jnp.where(diagonal > 0, curvature / (_flatness(program) * diagonal), 0)


def _flatness(program: Program) -> Scalar | float:
    """The share of its diagonal terms below which `xᵀPx` may be rounding error."""
    share = max(tuning.ROUNDING * program.data_eps, program.eps**tuning.SHARP)
    if program.is_full_rank is None:
        return share
    return jnp.where(program.is_full_rank, program.eps, share)


def sharp_tolerance(program: Program) -> float:
    """The defect at which a certificate ends a run."""
    return min(program.eps**tuning.SHARP, loose_tolerance(program) / 2)


def loose_tolerance(program: Program) -> float:
    """The defect that a certificate may keep, where rounding stops it from getting sharp."""
    return max(tuning.LOOSE, 2 * tuning.ROUNDING * program.data_eps)


def suspect_tolerance(program: Program) -> float:
    """The rough defect below which a point is tried as a certificate."""
    return max(program.eps**tuning.SUSPECT, tuning.CLEAR * program.data_eps)
