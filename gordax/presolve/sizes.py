"""How large each row and each column is at a point, by its own terms.

Tolerances, regularisation and the choice of active rows are all relative to these
sizes. So none of them changes when a row or a column is scaled, or when a large
variable stands beside a small one.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..linalg import matrices
from ..linalg.matrices import transposed_product
from ..trees import Rows, Scalar, times
from .layout import Equations, Point, Residual, joined
from .program import Program
from .scaling import Scale, reciprocal

_NEGLIGIBLE_DATUM = 1e-10
"""A datum below this fraction of its equation's unit is treated as noise, and is ignored
when scales are chosen."""
_ORDINARY_TERMS = 30
"""The terms that a point adds to an equation are of ordinary size up to this."""
_SLACK_LOWER_LIMIT_POWER = 0.72
"""In a weight `z/s`, the slack counts as at least `eps` to this power of its row's terms.
That leaves the same relative error in the row, and rounding then costs the other rows `eps`
to one minus this power."""
_BOUND_SLACK_LOWER_LIMIT = 16
"""That of a bound counts as at least this multiple of `eps` times its terms."""


class ProximalWeights(NamedTuple):
    """For each row, the size of its dual over the size of its terms: the `ρ` at which the
    penalty `ρr²` on its residual would balance the cost."""

    equalities: Float[Array, " p"]
    rows: Rows
    proximal: Float[Array, " n"] | None = None
    """For data in a shorter type than the arithmetic, the weight of a proximal term on each
    variable. It keeps their rounding from moving `x` far where nothing else holds it."""
    delta: Float[Array, " p"] | None = None
    """For such data, the `δ` at which equalities count as dependent if they are so to their
    rounding."""

    def times(self, reg_factor: Float[ArrayLike, ""]) -> "ProximalWeights":
        """With this multiple of the regularisation that the data's rounding needs."""
        more = times(reg_factor, (self.proximal, self.delta))
        return ProximalWeights(self.equalities, self.rows, *more)

    def columns(self, program: Program) -> Float[Array, " n"]:
        """What the cost, the equalities and the rows of `G` add up to in each column."""
        A, G = (matrices.map_entries(jnp.square, M) for M in (program.A, program.G))
        rows = program.masked(self.rows)[program.bound_rows :]
        total = transposed_product(A, self.equalities) + transposed_product(G, rows)
        return total + program.curvature()


class Measures(NamedTuple):
    """The sizes of a program's equations and duals at a point."""

    terms: Equations
    """The sum of the magnitudes in each equation, such as `|bᵢ| + Σⱼ|aᵢⱼxⱼ|`."""
    duals: Equations
    """For each cone row, the dual that is as large as the terms of a column it enters."""
    plain_duals: Equations
    """Like `duals`, but from the cost's terms alone, so that other duals cannot inflate
    it."""


class DataNorms(NamedTuple):
    """The sizes of a scaled program's data, against which its residuals are measured."""

    magnitudes: Program
    """The program with the magnitude of each entry of its matrices."""
    curvature: Equations
    """The diagonal of `P`, and then zeros."""
    units: Equations
    """For each equation, the size that `atol` multiplies: 1 in the user's units, or 1 in
    the scaled units if that is smaller."""
    point_units: Equations
    """The same for `x`, `y` and `z`."""
    own_units: Equations
    """`units`, lowered wherever an equation's own data show a smaller scale."""
    least_datum: Scalar
    """The smallest constant term that is not zero, or 1 if that is less. It is the least
    size that the tolerances assume for `x`."""
    compliance: Equations
    """For each row, how far a unit of its dual moves it against the diagonal of `P`. The rows
    of a curved cone share the largest."""
    one_norms: Equations
    """The sum of the magnitudes in each column of `A` and `G`, and in each row."""

    @staticmethod
    def of(program: Program, scale: Scale) -> "DataNorms":
        layout = program.layout
        user = scale.equations
        units = jnp.minimum(user, 1)
        point_units = jnp.minimum(scale.cost / user, 1)
        curvature = layout.on_columns(program.curvature())
        data = constant_terms(program)
        magnitudes = _magnitudes(program)
        inverses = jnp.where(data > _NEGLIGIBLE_DATUM**2, 1 / data, 1)
        least = 1 / jnp.max(inverses, initial=1)
        own = data + curvature * jnp.minimum(point_units, least)
        if len(program.bounds) == 2:
            # A bound of zero has no scale of its own, but shares that of the other bound.
            lower, upper = layout.rows(own)[: program.bound_rows].reshape(2, -1)
            own += jnp.pad(jnp.append(upper, lower), (layout.lead, program.G.shape[0]))
        own = jnp.where(own > _NEGLIGIBLE_DATUM * units, jnp.minimum(own, units), units)
        softness = layout.columns(jnp.where(curvature > 0, reciprocal(curvature), 0))
        compliance = program.cones.shared_maximum(magnitudes.rows(softness))
        norms = _norms(magnitudes)
        compliance = layout.on_rows(compliance)
        return DataNorms(
            magnitudes, curvature, units, point_units, own, least, compliance, norms
        )

    def costs(self, program: Program, size: Equations) -> Equations:
        """The cost's part of each column's terms, for a point of this size."""
        own = jnp.where(program.layout.is_column, jnp.abs(program.constants), 0)
        return own + self.curvature * size

    def sizes(self, measures: Measures) -> Equations:
        """The terms, plus a unit for equations whose terms vanish."""
        return measures.terms + self.own_units

    def measure(self, program: Program, point: Point) -> Measures:
        layout = program.layout
        size = jnp.abs(point.vector)
        sums = _sums(self.magnitudes, point)
        columns = sums.dual + jnp.abs(program.c) + layout.columns(self.own_units)
        costs = layout.columns(self.costs(program, size + self.point_units))
        sway = layout.on_rows(self.magnitudes.rows(1 / columns))
        plain = layout.on_rows(self.magnitudes.rows(jnp.where(costs > 0, 1 / costs, 0)))
        # An empty row moves no column, and gets the unit size.
        shared = program.equation_cones.shared_maximum
        duals = jnp.maximum(reciprocal(shared(sway)), shared(size))
        return Measures(sums.vector + constant_terms(program), duals, reciprocal(plain))

    def penalty(
        self,
        program: Program,
        point: Point,
        sizes: Equations,
        duals: Equations,
        least_size: Scalar | float = 0.0,
    ) -> ProximalWeights:
        """`least_size` is a part of the `sizes` that is not from the data."""
        layout = program.layout
        eps = program.data_eps
        sway = matrices.product(self.magnitudes.A, 1 / layout.columns(sizes))
        equalities = reciprocal(sway) / layout.equalities(sizes)
        rows = layout.rows(duals) / program.cones.shared_maximum(layout.rows(sizes))
        if eps == program.eps:
            return ProximalWeights(equalities, rows)
        rounded = self._rounded_terms(program, point, sizes, least_size)
        rounded = moderated(program, rounded)
        proximal = eps * layout.columns(rounded / (jnp.abs(point.vector) + 1))
        return ProximalWeights(equalities, rows, proximal, eps / equalities)

    def _rounded_terms(
        self,
        program: Program,
        point: Point,
        sizes: Equations,
        least_size: Scalar | float,
    ) -> Equations:
        """The part of each column's size that the rounding of the data acts on."""
        # However small a linear cost is, it must still move its variable.
        is_linear = (program.constants != 0) & (self.curvature == 0)
        terms = jnp.maximum(
            sizes - self.own_units - least_size, jnp.abs(program.constants)
        )
        sizes = jnp.where(is_linear, terms, sizes)
        if program.is_full_rank is None:
            return sizes
        # The slope of ½‖t‖² is Eᵀt, whose terms are at most ‖Eⱼ‖‖t‖.
        residual = jnp.sqrt(2 * jnp.abs(program.objective(point.x)))
        slopes = jnp.where(program.is_full_rank, 0, jnp.sqrt(self.curvature) * residual)
        return jnp.where(self.curvature > 0, jnp.minimum(slopes, sizes), sizes)

    def weight_cap(self, program: Program, measures: Measures) -> Rows:
        """The most that `z/s` counts for in a factorisation."""
        # A bound rounds nothing away, so its cap only keeps dependent duals in check.
        bound = jnp.arange(program.h.size) < program.bound_rows
        eps = program.eps
        share = jnp.where(
            bound, _BOUND_SLACK_LOWER_LIMIT * eps, eps**_SLACK_LOWER_LIMIT_POWER
        )
        return program.layout.rows(measures.duals / measures.terms) / share


def terms(program: Program, point: Point) -> Equations:
    return _sums(_magnitudes(program), point).vector + constant_terms(program)


def constant_terms(program: Program) -> Equations:
    """The constant among each equation's terms."""
    return jnp.abs(joined(program.c, program.b, program.masked(program.h)))


def moderated(program: Program, terms: Equations) -> Equations:
    """`terms`, capped so that an iterate which diverges along a ray cannot inflate them."""
    return jnp.minimum(terms, constant_terms(program) + _ORDINARY_TERMS)


def beyond_rounding(residual: Equations, noise: Equations) -> Equations:
    return jnp.where(jnp.abs(residual) <= noise, 0, residual)


def _sums(magnitudes: Program, point: Point) -> Residual:
    size = jnp.abs(point.vector)
    return magnitudes.linear_part(point.holding(size, jnp.zeros_like(size)))


def _norms(magnitudes: Program) -> Equations:
    """An empty row of a cone gets the least norm in that cone, and any other empty line 1."""
    program = magnitudes
    ones = jnp.ones_like(magnitudes.c)
    row_mask = program.row_mask[program.bound_rows :].astype(program.dtype)
    columns = transposed_product(program.A, jnp.ones_like(program.b))
    columns += transposed_product(program.G, row_mask)
    norms = joined(columns, matrices.product(program.A, ones), program.rows(ones))
    inverses = program.equation_cones.shared_maximum(jnp.where(norms > 0, 1 / norms, 0))
    return jnp.where(norms > 0, norms, reciprocal(inverses))


def _magnitudes(program: Program) -> Program:
    P = None if program.P is None else matrices.map_entries(jnp.abs, program.P)
    A, G = (matrices.map_entries(jnp.abs, M) for M in (program.A, program.G))
    return program.replace(P=P, A=A, G=G, bounds=(1,) * len(program.bounds))
