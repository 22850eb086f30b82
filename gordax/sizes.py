"""How large each row and each column is at a point, by its own terms.

Tolerances, regularisation and the choice of active rows are all relative to these
sizes. So none of them changes when a row or a column is scaled, or when a large
variable stands beside a small one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from . import matrices
from .program import Point, Program

_RANGE = 1e-10
"""A datum below this share of the unit is taken for noise, and sets no unit."""


class Sizes(NamedTuple):
    """A number for each of the linear equations."""

    columns: Float[Array, " n"]
    equalities: Float[Array, " p"]
    rows: Float[Array, " rows"]

    def plus(self, other: "Sizes", factor: Float[ArrayLike, ""] = 1.0) -> "Sizes":
        return jax.tree.map(lambda a, b: a + factor * b, self, other)


class Stiffness(NamedTuple):
    """For each row, the size of its dual over the size of its terms."""

    equalities: Float[Array, " p"]
    rows: Float[Array, " rows"]


def terms(program: Program, point: Point) -> Sizes:
    """The sum of the magnitudes in each equation, such as `|bᵢ| + Σⱼ|aᵢⱼxⱼ|`."""
    x, y, z = jnp.abs(point.x), jnp.abs(point.y), jnp.abs(point.z)
    sums = _magnitudes(program).linear_part(Point(x, y, z, jnp.zeros_like(z)))
    return Sizes(sums.dual, sums.equality, sums.cone).plus(_data(program))


def own_units(program: Program, units: Sizes, x_unit: Float[Array, " n"]) -> Sizes:
    """`units`, lowered wherever an equation's own data show a smaller scale."""
    own = _data(program)
    if program.P is not None:
        curvature = jnp.abs(matrices.diagonal(program.P)) * x_unit
        own = own._replace(columns=own.columns + curvature)
    if len(program.bounds) == 2:
        # A bound of zero has no scale of its own, but shares that of the other bound.
        lower, upper = own.rows[: program.bound_rows].reshape(2, -1)
        both = jnp.tile(lower + upper, 2)
        own = own._replace(rows=jnp.append(both, own.rows[program.bound_rows :]))
    return jax.tree.map(
        lambda own, unit: jnp.where(own > _RANGE * unit, jnp.minimum(own, unit), unit),
        own,
        units,
    )


def dual_sizes(program: Program, sizes: Sizes, point: Point) -> Float[Array, " rows"]:
    """For each row, the dual that would be as large as the terms of a column it enters."""
    sway = _magnitudes(program).rows(1 / sizes.columns)
    sway = program.cones.shared_maximum(sway)
    return jnp.maximum(_inverse(sway), program.cones.shared_maximum(jnp.abs(point.z)))


def equality_stiffness(program: Program, sizes: Sizes) -> Float[Array, " p"]:
    return _inverse(_magnitudes(program).A @ (1 / sizes.columns)) / sizes.equalities


def _inverse(sway: Array) -> Array:
    """An empty row moves no column, and gets the unit size."""
    return 1 / jnp.where(sway > 0, sway, 1)


def _data(program: Program) -> Sizes:
    h = program.masked(program.h)
    return Sizes(jnp.abs(program.c), jnp.abs(program.b), jnp.abs(h))


def _magnitudes(program: Program) -> Program:
    P, A, G = (
        None if matrix is None else matrices.map_entries(jnp.abs, matrix)
        for matrix in (program.P, program.A, program.G)
    )
    return program.replace(P=P, A=A, G=G, bounds=(1,) * len(program.bounds))
