"""Make a certificate of a point that is nearly one, and check it entry by entry.

A defect that is merely small beside the margin excludes only a ball of solutions. So the
entries that do not grow with the certificate are rounded to zero. What is left must lie in
its cone, and each of its equations must cancel beside its own terms. It is then exact for
matrices whose entries differ from those given by the share `defect`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from ... import tuning
from ...cones import Cone, Nonnegative, Product
from ...loops import tied
from ...presolve import DataNorms, Equations, Point, Program
from ...reductions import largest
from ...shapes import Flag, Rows, Scalar
from ...trees import choose, zeros_like
from .certificates import (
    Certificates,
    curvature_along,
    sharp_tolerance,
    suspect_tolerance,
)
from .projection import Flags, Image, corrected


class Proof(NamedTuple):
    point: Point
    """Zero but for `y` and `z`, or for `x` and `s`."""
    defect: Scalar
    """Infinite if it is outside its cone, or has no margin."""


class Proofs(NamedTuple):
    farkas: Proof
    ray: Proof


def proofs(
    program: Program, norms: DataNorms, point: Point, rough: Certificates
) -> Proofs:
    """Both kinds, each only if its `rough` defect is small enough to be worth the work."""
    nothing = tied(Proof(point, jnp.full((), jnp.inf, program.dtype)), point.vector)

    def attempt(prove: Callable[..., Proof], rough_defect: Scalar) -> Proof:
        wanted = rough_defect < suspect_tolerance(program)

        def proved() -> Proof:
            # In lock-step, a member that is not wanted must not prolong the projection.
            candidate = choose(wanted, point, zeros_like(point))
            return choose(wanted, prove(program, norms, candidate), nothing)

        return jax.lax.cond(eqxi.unvmap_any(wanted), proved, lambda: nothing)

    return Proofs(attempt(_farkas, rough.farkas), attempt(_ray, rough.ray))


def _farkas(program: Program, norms: DataNorms, point: Point) -> Proof:
    """Duals with `Aᵀy + Gᵀz = 0` and `bᵀy + hᵀz < 0`."""
    is_column = jnp.asarray(program.layout.is_column)
    duals = jnp.where(_is_row(program), point.vector, 0)
    no_slacks = jnp.zeros_like(duals)

    image = Image.of(program, norms, point.holding(duals, no_slacks))
    level = _level(program, norms, image, is_column)
    coarse, fine = _roundings(program, duals, level)
    candidates = point.holding(coarse, no_slacks), point.holding(fine, no_slacks)
    certificate, defect = corrected(
        program, norms, candidates, is_column, program.is_curved
    )

    inside = _nearly_contains(
        program, program.cones.dual(), certificate.z, point.z, defect
    )
    defects = Image.of(program, norms, certificate).values
    explained = -jnp.sum(jnp.where(is_column, defects * point.vector, 0))
    has_margin = _has_margin(program, program.constants * certificate.vector, explained)
    return Proof(certificate, jnp.where(inside & has_margin, defect, jnp.inf))


def _ray(program: Program, norms: DataNorms, point: Point) -> Proof:
    """A direction with `Ax = 0`, `−Gx ∈ K`, `Px = 0` and `cᵀx < 0`."""
    is_row = _is_row(program)
    x = jnp.where(program.layout.is_column, point.vector, 0)

    image = Image.of(program, norms, point.holding(x, point.slacks))
    # A variable with curvature may be held at its own minimum, whatever the rows do.
    level = jnp.maximum(_level(program, norms, image, is_row), 1)
    x = jnp.where(_is_coupled(program, norms, x, level), 0, x)
    x = jnp.where(_is_restrained(program, norms, x), 0, x)

    vanishes, has_room = _curved_slacks(program, norms, point.holding(x, 0 * x))
    is_held = program.is_curved & ~vanishes & ~has_room

    def with_slacks(x: Equations) -> Point:
        rows, terms = Image.of(program, norms, point.holding(x, 0 * x))
        slacks = jnp.where(program.is_flat, jnp.maximum(-rows, 0), -rows)
        slacks = jnp.where(is_held, point.slacks, slacks)
        is_zero = vanishes | (terms == 0) | ~program.is_cone_row
        return point.holding(x, jnp.where(is_zero, 0, slacks))

    coarse, fine = _roundings(program, x, level)
    candidates = with_slacks(coarse), with_slacks(fine)
    ray, defect = corrected(program, norms, candidates, is_row, is_held)

    inside = _nearly_contains(program, program.cones, ray.s, point.s, defect)
    defects = Image.of(program, norms, ray).values
    explained = jnp.sum(jnp.where(is_row, defects * point.vector, 0))
    descends = _has_margin(program, -program.constants * ray.vector, explained)
    is_flat = curvature_along(program, norms, ray.x) <= 1
    return Proof(ray, jnp.where(inside & descends & is_flat, defect, jnp.inf))


def _curved_slacks(
    program: Program, norms: DataNorms, ray: Point
) -> tuple[Flags, Flags]:
    """For the rows of each curved cone: whether `Gx` nearly vanishes there, and whether `−Gx`
    is inside."""
    if not program.cones.stacks:
        return program.is_curved, program.is_curved
    rows, terms = Image.of(program, norms, ray)
    shared = program.equation_cones.shared_maximum
    share = suspect_tolerance(program) ** tuning.VANISHING_ROWS_POWER
    vanishes = shared(jnp.abs(rows)) <= share * shared(terms)
    inside = program.cones.join(
        lambda cone, s: jnp.full(s.shape, cone.contains(s)), -program.layout.rows(rows)
    )
    return program.is_curved & vanishes, program.is_curved & program.layout.on_rows(
        inside
    )


def _is_row(program: Program) -> Flags:
    """Which equations are equalities, or cone rows that are switched on."""
    return program.layout.on_rows(program.row_mask, True) & ~program.layout.is_column


def _level(program: Program, norms: DataNorms, image: Image, counts: Flags) -> Scalar:
    """The size of the entries that are left over: those of equations that do not cancel."""
    is_left = counts & (jnp.abs(image.values) > sharp_tolerance(program) * image.terms)
    return largest(jnp.where(is_left, image.values / norms.one_norms, 0))


def _roundings(
    program: Program, vector: Equations, level: Scalar
) -> tuple[Equations, Equations]:
    """The vector without the entries that are nearer to the `level` than to its own size; and
    without only those that are at the level.

    In a curved cone, an entry that couples one at that level to a large one may be as large
    as their geometric mean.
    """
    sizes = jnp.abs(vector)
    coupling = jnp.sqrt(level) * jnp.sqrt(program.equation_cones.shared_maximum(sizes))
    middle = jnp.sqrt(level) * jnp.sqrt(largest(sizes))
    threshold = jnp.minimum(level / math.sqrt(sharp_tolerance(program)), middle)
    coarse = jnp.where(sizes > jnp.maximum(threshold, coupling), vector, 0)
    return coarse, jnp.where(program.is_curved | (sizes <= coupling), coarse, vector)


def _is_coupled(
    program: Program, norms: DataNorms, x: Equations, level: Scalar
) -> Flags | bool:
    """Whether each variable enters a curved cone, and is no larger than a constant lets it
    be there. Along `x₀² ≤ x₁`, that is `x₀`."""
    if not program.cones.stacks:
        return False
    is_curved = jnp.asarray(~program.flat_rows, program.dtype)
    enters = program.layout.on_columns(norms.magnitudes.rows_t(is_curved)) > 0
    mean = jnp.sqrt(level) * jnp.sqrt(largest(x))
    return enters & (jnp.abs(x) <= tuning.COUPLED_SIZE * mean)


def _is_restrained(program: Program, norms: DataNorms, x: Equations) -> Flags | bool:
    """Whether each variable has curvature, and costs no more than the descent can pay for.
    Under the cost `x₀² − x₁`, that is `x₀`."""
    if program.P is None:
        return False
    descent = jnp.sum(jnp.abs(program.constants * x))
    is_paid = norms.curvature * x**2 <= tuning.RESTRAINED_COST * descent
    return (norms.curvature > 0) & is_paid


def _has_margin(program: Program, terms: Equations, explained: Scalar) -> Flag:
    """Whether the sum of the `terms` is positive, by more than the rounding of the data.

    A certificate must also exclude the other half of the point that it was taken from. On
    the way to a far solution, that half times the defects has `explained` the margin.
    """
    rounding = program.noise * jnp.sum(jnp.abs(terms))
    return jnp.sum(terms) > jnp.maximum(rounding, 2 * explained)


def _nearly_contains(
    program: Program, cones: Product, rows: Rows, unrounded: Rows, defect: Scalar
) -> Flag:
    """Whether the rows are in the closure of their cones, once each has moved inward by the
    share `defect` of itself. Entries that are zero move by far less than any was rounded."""
    share = jnp.maximum(defect, sharp_tolerance(program))

    def contains(cone: Cone, rows: Rows, unrounded: Rows) -> Flag:
        if type(cone) is Nonnegative:
            return jnp.all(rows >= 0)
        inward = jnp.asarray(cone.interior_point(), rows.dtype)
        size = largest(rows)
        was_rounded = (rows == 0) & (unrounded != 0) & (inward != 0)
        least = jnp.min(jnp.where(was_rounded, jnp.abs(unrounded), size))
        trace = program.eps * jnp.minimum(least, size)
        moved = rows + share * jnp.abs(rows) * jnp.sign(inward) + trace * inward
        return cone.contains(jnp.where(size > 0, moved / size, inward))

    return jnp.all(cones.join(contains, rows, unrounded))
