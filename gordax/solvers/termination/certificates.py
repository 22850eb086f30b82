"""How near a point is to a proof that the problem is infeasible, or has a ray of descent.

This is cheap enough for every step. `proofs` then checks the points that come near.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ... import tuning
from ...presolve import DataNorms, Equations, Point, Program, Residual
from ...shapes import Flag, Scalar

Parts = dict[str, Equations]
"""Vectors to be reduced, all in one pass."""
Totals = dict[str, Scalar]
"""Their sums and their maxima, by the same names."""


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
    vector = point.vector
    layout = program.layout
    Px = layout.on_columns(r.Px)
    defects = jnp.abs(r.vector - Px - program.constants)
    defects = jnp.where(layout.on_rows(program.row_mask, True), defects, 0)
    values = program.constants * vector
    at_most_one = jnp.minimum(jnp.abs(vector), 1)
    # An entry either cancels beside its own terms, or must vanish beside the margin.
    cancels = defects < suspect_tolerance(program) * terms

    def halves(name: str, entries: Equations) -> Parts:
        return {
            f"column_{name}": jnp.where(layout.is_column, entries, 0),
            f"row_{name}": jnp.where(layout.is_column, 0, entries),
        }

    sums = {
        **halves("value", values),
        **halves("terms", jnp.abs(values)),
        **halves("uncertainty", (defects + program.eps * terms) * at_most_one),
    }
    if program.P is not None:
        sums = {
            **sums,
            "diagonal": norms.curvature * vector**2,
            # A bounded cost has c = −Px₀, and falls along x by no more than this.
            "bounded_descent": jnp.abs(Px) * at_most_one,
            "squares": vector**2 * layout.is_column,
            "curved_squares": (norms.curvature > 0) * vector**2,
        }
    maxima = {
        **halves("share", jnp.where(cancels, defects / terms, 0)),
        **halves("rest", jnp.where(cancels, 0, defects / norms.one_norms)),
    }
    return sums, maxima


def certificates(program: Program, totals: Totals, xPx: Scalar) -> Certificates:
    """How nearly a point is a Farkas certificate, and how nearly a ray, from its reduced
    `certificate_parts`."""
    margin = totals["row_value"]
    farkas = jnp.maximum(totals["column_share"], totals["column_rest"] / margin)
    least_margin = _least_margin(
        program, totals["row_terms"], totals["column_uncertainty"]
    )

    descent = -totals["column_value"]
    ray = jnp.maximum(totals["row_share"], totals["row_rest"] / descent)
    least_descent = _least_margin(
        program, totals["column_terms"], totals["row_uncertainty"]
    )
    is_rounded = jnp.array(False)
    if program.P is not None:
        is_flat = xPx <= _flatness(program) * totals["diagonal"]
        # A weight that is merely small has no ray, so its variable must be small too.
        curved_share = totals["curved_squares"] / totals["squares"]
        ray = jnp.maximum(ray, jnp.where(is_flat, 0, curved_share))
        ray = jnp.where(descent > totals["bounded_descent"], ray, jnp.inf)
        rounding = tuning.ROUNDED_DESCENT * program.data_eps * totals["diagonal"]
        descends = descent > program.noise * totals["column_terms"]
        is_rounded = is_flat & descends & (descent < rounding)
    return Certificates(
        farkas=jnp.where(margin > least_margin, farkas, jnp.inf),
        ray=jnp.where(descent > least_descent, ray, jnp.inf),
        is_rounded=is_rounded,
    )


def _least_margin(program: Program, terms: Scalar, uncertainty: Scalar) -> Scalar:
    """What a margin with these `terms` must exceed.

    Where rows force each other tight, `z` may grow along a direction with `Gᵀz = 0`
    and `hᵀz = 0`, until rounding alone makes a margin. The `uncertainty` is what the
    defects and their rounding could explain at the other half of the same point.
    """
    return jnp.maximum(program.noise * terms, tuning.CERTAIN_MARGIN * uncertainty)


def curvature_along(
    program: Program, norms: DataNorms, x: Float[Array, " n"]
) -> Scalar:
    """`xᵀPx`, as a multiple of what the rounding of `P` could give a flat direction."""
    diagonal = program.layout.columns(norms.curvature) @ x**2
    curvature = x @ program.quadratic(x)
    return jnp.where(diagonal > 0, curvature / (_flatness(program) * diagonal), 0)


def _flatness(program: Program) -> Scalar | float:
    """The share of its diagonal terms below which `xᵀPx` may be rounding error."""
    share = max(
        tuning.ROUNDING * program.data_eps, program.eps**tuning.FLAT_CURVATURE_POWER
    )
    if program.is_full_rank is None:
        return share
    return jnp.where(program.is_full_rank, program.eps, share)


def sharp_tolerance(program: Program) -> float:
    """The defect at which a certificate ends a run."""
    return min(program.eps**tuning.SHARP_DEFECT_POWER, loose_tolerance(program) / 2)


def loose_tolerance(program: Program) -> float:
    """The defect that a certificate may keep, where rounding stops it from getting sharp."""
    return max(tuning.LOOSE_DEFECT, 2 * tuning.ROUNDING * program.data_eps)


def suspect_tolerance(program: Program) -> float:
    """The rough defect below which a point is tried as a certificate."""
    return max(
        program.eps**tuning.SUSPECT_DEFECT_POWER,
        tuning.SUSPECT_DATA_DEFECT * program.data_eps,
    )
