"""Make a certificate of a point that is nearly one, and check it entry by entry.

A defect that is merely small beside the margin excludes only a ball of solutions. So the
entries that do not grow with the certificate are rounded to zero. What is left must lie in
its cone, and each of its equations must cancel beside its own terms. It is then exact for
matrices whose entries differ from those given by the share `defect`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...cones import Cone, Nonnegative, Product
from ...presolve import Equations, Point, Program, Ruler
from ...trees import Flag, Rows, Scalar, choose, largest, tied
from .certificates import (
    Certificates,
    curvature_along,
    sharp_tolerance,
    suspect_tolerance,
)


class Proof(NamedTuple):
    point: Point
    """Zero but for `y` and `z`, or for `x` and `s`."""
    defect: Scalar
    """Infinite if it is outside its cone, or has no margin."""


class Proofs(NamedTuple):
    farkas: Proof
    ray: Proof


def proofs(program: Program, ruler: Ruler, point: Point, rough: Certificates) -> Proofs:
    """Both kinds, each only if its `rough` defect is small enough to be worth the work."""
    nothing = tied(Proof(point, jnp.full((), jnp.inf, program.dtype)), point.vector)

    def attempt(prove: Callable[..., Proof], rough_defect: Scalar) -> Proof:
        wanted = rough_defect < suspect_tolerance(program)
        # In lock-step both branches run, and a cone may search long from a bad point.
        given = choose(wanted, point, program.central_point())
        return jax.lax.cond(
            wanted, lambda: prove(program, ruler, given), lambda: nothing
        )

    return Proofs(attempt(_farkas, rough.farkas), attempt(_ray, rough.ray))


def _farkas(program: Program, ruler: Ruler, point: Point) -> Proof:
    """Duals with `Aᵀy + Gᵀz = 0` and `bᵀy + hᵀz < 0`."""
    layout = program.layout
    is_dual = layout.on_rows(program.row_mask, True) & ~layout.is_column
    duals = jnp.where(is_dual, point.vector, 0)

    def image(duals: Equations) -> tuple[Equations, Equations]:
        return _image(program, ruler, point.holding(duals, 0 * duals))

    level = _level(program, ruler, *image(duals), layout.is_column)
    duals = jnp.where(_is_negligible(program, duals, level), 0, duals)
    values, terms = image(duals)
    defect = _defect(values, terms, layout.is_column)
    rounded = point.holding(duals, 0 * duals)
    inside = _nearly_contains(program, program.cones.dual(), rounded.z, level, defect)
    explained = -jnp.sum(jnp.where(layout.is_column, values * point.vector, 0))
    has_margin = _has_margin(program, program.constants * duals, explained)
    return Proof(rounded, jnp.where(inside & has_margin, defect, jnp.inf))


def _ray(program: Program, ruler: Ruler, point: Point) -> Proof:
    """A direction with `Ax = 0`, `−Gx ∈ K`, `Px = 0` and `cᵀx < 0`."""
    layout = program.layout
    is_row = layout.on_rows(program.row_mask, True) & ~layout.is_column
    x = jnp.where(layout.is_column, point.vector, 0)

    level = _level(
        program, ruler, *_image(program, ruler, point.holding(x, point.slacks)), is_row
    )
    # A variable with curvature may be held at its own minimum, whatever the rows do.
    level = jnp.maximum(level, 1)
    x = jnp.where(_is_negligible(program, x, level), 0, x)
    rows, terms = _image(program, ruler, point.holding(x, 0 * x))
    slacks = jnp.where(program.is_flat, jnp.maximum(-rows, 0), point.slacks)
    slacks = jnp.where(terms > 0, slacks, 0)
    defect = _defect(rows + slacks, terms, is_row)
    rounded = point.holding(x, slacks)
    inside = _nearly_contains(program, program.cones, rounded.s, level, defect)
    explained = jnp.sum(jnp.where(is_row, (rows + slacks) * point.vector, 0))
    descends = _has_margin(program, -program.constants * x, explained)
    is_flat = curvature_along(program, ruler, rounded.x) <= 1
    return Proof(rounded, jnp.where(inside & descends & is_flat, defect, jnp.inf))


def _image(program: Program, ruler: Ruler, point: Point) -> tuple[Equations, Equations]:
    """`Aᵀy + Gᵀz`, `Ax` and `Gx + s`; and the terms of their products."""
    sizes = point.holding(jnp.abs(point.vector), jnp.zeros_like(point.slacks))
    values = program.replace(P=None).linear_part(point)
    return values.vector, ruler.magnitudes.replace(P=None).linear_part(sizes).vector


def _level(
    program: Program,
    ruler: Ruler,
    values: Equations,
    terms: Equations,
    counts: Bool[Array, " equations"],
) -> Scalar:
    """The size of the entries that are left over: those of equations that do not cancel."""
    is_left = counts & (jnp.abs(values) > sharp_tolerance(program) * terms)
    return largest(jnp.where(is_left, values / ruler.norms, 0))


def _is_negligible(
    program: Program, vector: Equations, level: Scalar
) -> Bool[Array, " equations"]:
    """Whether each entry is nearer to the `level` than to the certificate's own size.

    In a curved cone, an entry that couples one at that level to a large one may be as large
    as their geometric mean.
    """
    sizes = jnp.abs(vector)
    middle = jnp.sqrt(level) * jnp.sqrt(largest(sizes))
    threshold = jnp.minimum(level / sharp_tolerance(program) ** 0.5, middle)
    coupling = jnp.sqrt(level) * jnp.sqrt(program.equation_cones.shared_maximum(sizes))
    return sizes <= jnp.maximum(threshold, coupling)


def _defect(
    values: Equations, terms: Equations, counts: Bool[Array, " equations"]
) -> Scalar:
    return largest(jnp.where(counts & (values != 0), values / terms, 0))


def _has_margin(program: Program, terms: Equations, explained: Scalar) -> Flag:
    """Whether the sum of the `terms` is positive, by more than the rounding of the data.

    A certificate must also exclude the other half of the point that it was taken from. On
    the way to a far solution, that half times the defects has `explained` the margin.
    """
    rounding = program.noise * jnp.sum(jnp.abs(terms))
    return jnp.sum(terms) > jnp.maximum(rounding, 2 * explained)


def _nearly_contains(
    program: Program, cones: Product, rows: Rows, level: Scalar, defect: Scalar
) -> Flag:
    """Whether the rows are in the closure of their cones, once each has moved inward by the
    share `defect` of itself. Entries that are zero move by far less than they were rounded."""
    share = jnp.maximum(defect, sharp_tolerance(program))

    def contains(cone: Cone, rows: Rows) -> Flag:
        if type(cone) is Nonnegative:
            return jnp.all(rows >= 0)
        inward = jnp.asarray(cone.interior_point(), rows.dtype)
        size = largest(rows)
        trace = program.eps * jnp.where(level > 0, jnp.minimum(level, size), size)
        moved = rows + share * jnp.abs(rows) * jnp.sign(inward) + trace * inward
        return cone.contains(jnp.where(size > 0, moved / size, inward))

    return jnp.all(cones.join(contains, rows))
