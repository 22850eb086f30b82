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
from .equilibrate import Scale
from .matrices import transposed_product
from .program import Point, Program

_RANGE = 1e-10
"""A datum below this share of the unit is taken for noise, and sets no unit."""
_MODERATE = 30
"""The most that variables of ordinary size add to the terms of an equilibrated row."""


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

    def columns(self, program: Program) -> Float[Array, " n"]:
        """What the cost, the equalities and the rows of `G` add up to in each column."""
        A, G = (matrices.map_entries(jnp.square, M) for M in (program.A, program.G))
        rows = program.masked(self.rows)[program.bound_rows :]
        total = transposed_product(A, self.equalities) + transposed_product(G, rows)
        return total if program.P is None else total + abs(matrices.diagonal(program.P))


class Measures(NamedTuple):
    """The sizes of a program's equations and duals at a point."""

    terms: Sizes
    """The sum of the magnitudes in each equation, such as `|bᵢ| + Σⱼ|aᵢⱼxⱼ|`."""
    sizes: Sizes
    """`terms`, plus a unit for equations whose terms vanish."""
    duals: Float[Array, " rows"]
    """For each row, the dual that is as large as the terms of a column it enters."""
    plain_duals: Float[Array, " rows"]
    """The same from the cost alone, so that no other dual can inflate it."""

    def stiffness(self, program: Program) -> Stiffness:
        columns, equalities, rows = self.sizes
        duals = _inverse(_magnitudes(program).A @ (1 / columns))
        return Stiffness(
            duals / equalities, self.duals / program.cones.shared_maximum(rows)
        )


class Ruler(NamedTuple):
    """What it takes to measure the points of a scaled program."""

    magnitudes: Program
    """The program with the magnitude of each entry of its matrices."""
    curvature: Float[Array, " n"]
    units: Sizes
    """One of the user's units, or of the scaled ones if that is less."""
    x_unit: Float[Array, " n"]
    own_units: Sizes
    """`units`, lowered wherever an equation's own data show a smaller scale."""

    @staticmethod
    def of(program: Program, scale: Scale) -> "Ruler":
        user = Sizes(scale.cost * scale.columns, scale.equalities, scale.rows)
        units, x_unit = jax.tree.map(
            lambda v: jnp.minimum(v, 1), (user, 1 / scale.columns)
        )
        magnitudes, own = _magnitudes(program), data_sizes(program)
        curvature = jnp.zeros_like(x_unit)
        if magnitudes.P is not None:
            curvature = matrices.diagonal(magnitudes.P)
        own = own._replace(columns=own.columns + curvature * x_unit)
        if len(program.bounds) == 2:
            # A bound of zero has no scale of its own, but shares that of the other bound.
            lower, upper = own.rows[: program.bound_rows].reshape(2, -1)
            both = jnp.tile(lower + upper, 2)
            own = own._replace(rows=jnp.append(both, own.rows[program.bound_rows :]))
        own = jax.tree.map(
            lambda v, unit: jnp.where(v > _RANGE * unit, jnp.minimum(v, unit), unit),
            own,
            units,
        )
        return Ruler(magnitudes, curvature, units, x_unit, own)

    def costs(self, program: Program, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The cost's part of each column's terms, for variables of size `x`."""
        return jnp.abs(program.c) + self.curvature * x

    def measure(self, program: Program, point: Point) -> Measures:
        found = _sums(self.magnitudes, point).plus(data_sizes(program))
        sizes, shared = found.plus(self.own_units), program.cones.shared_maximum
        costs = self.costs(program, jnp.abs(point.x) + self.x_unit)
        duals = _inverse(shared(self.magnitudes.rows(1 / sizes.columns)))
        plain = self.magnitudes.rows(jnp.where(costs > 0, 1 / costs, 0))
        return Measures(
            terms=found,
            sizes=sizes,
            duals=jnp.maximum(duals, shared(jnp.abs(point.z))),
            plain_duals=_inverse(plain),
        )


def terms(program: Program, point: Point) -> Sizes:
    return _sums(_magnitudes(program), point).plus(data_sizes(program))


def data_sizes(program: Program) -> Sizes:
    """The constant among each equation's terms."""
    h = program.masked(program.h)
    return Sizes(jnp.abs(program.c), jnp.abs(program.b), jnp.abs(h))


def moderated(program: Program, terms: Sizes) -> Sizes:
    """`terms`, without what comes of a point that diverges, as one does on a ray."""
    parts = zip(terms, data_sizes(program), strict=True)
    return Sizes(*(jnp.minimum(size, data + _MODERATE) for size, data in parts))


def _sums(magnitudes: Program, point: Point) -> Sizes:
    x, y, z = jnp.abs(point.x), jnp.abs(point.y), jnp.abs(point.z)
    sums = magnitudes.linear_part(Point(x, y, z, jnp.zeros_like(z)))
    return Sizes(sums.dual, sums.equality, sums.cone)


def _inverse(sway: Array) -> Array:
    """An empty row moves no column, and gets the unit size."""
    return 1 / jnp.where(sway > 0, sway, 1)


def _magnitudes(program: Program) -> Program:
    P, A, G = (
        None if matrix is None else matrices.map_entries(jnp.abs, matrix)
        for matrix in (program.P, program.A, program.G)
    )
    return program.replace(P=P, A=A, G=G, bounds=(1,) * len(program.bounds))
