"""Scale a program so that its rows, columns, cost and solution are near unit size."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg import matrices
from ..linalg.matrices import Triplets, Widened, transposed_product
from ..trees import (
    Flag,
    Rows,
    Scalar,
    all_finite,
    largest,
    materialised,
    reduce_together,
)
from .layout import Equations, Point, joined
from .program import Program

_COLUMN_RANGE = 1e6
_SLOPE = 0.3
"""The typical entry of the scaled cost, beside duals that start at 1."""
_FLATTEST = {32: 1e-36, 64: 1e-72}
"""By the bits of the arithmetic: a smaller cost is scaled only in part."""
_TINY = 1e-3
"""A solution that must be smaller than this share of the constraints' distances sets the
size. It may lower it by at most the next."""
_TINIEST = 1e-18


class Scale(eqx.Module):
    """Powers of two, so that scaling rounds nothing and has no derivative.

    The first three balance the matrices and depend on nothing else, so matrices that a
    batch shares stay shared.
    """

    column_balance: Float[Array, " n"]
    equality_balance: Float[Array, " p"]
    row_balance: Rows
    size: Scalar
    """Divides `x`, `b` and `h`, to bring the solution to unit size."""
    cost_factors: Float[Array, " 2"]
    """A float32 can hold each of these, though not the cost of its own data's squares."""

    @property
    def cost(self) -> Scalar:
        """Multiplies the objective."""
        return self.cost_factors[0] * self.cost_factors[1]

    @property
    def columns(self) -> Float[Array, " n"]:
        """The user's `x` over the scaled one."""
        return self.column_balance * self.size

    @property
    def equalities(self) -> Float[Array, " p"]:
        """The factors of the equalities."""
        return self.equality_balance / self.size

    @property
    def rows(self) -> Rows:
        """The factors of the cone rows."""
        return self.row_balance / self.size

    @property
    def equations(self) -> Equations:
        """The factors of all equations. The cost's, over these, are those of a point."""
        return joined(self.cost * self.columns, self.equalities, self.rows)

    def apply(self, program: Program) -> Program:
        columns = self.columns
        balance = self.column_balance
        P = program.P
        skip = program.bound_rows
        return program.replace(
            P=None if P is None else matrices.rescale(P, balance, balance),
            P_factor=self.cost * self.size * self.size * program.P_factor,
            c=self.cost * columns * program.c,
            A=matrices.rescale(program.A, self.equality_balance, balance),
            b=self.equalities * program.b,
            G=matrices.rescale(program.G, self.row_balance[skip:], balance),
            h=jnp.where(program.row_mask, self.rows * program.h, 1),
            offset=self.cost * program.offset,
        )

    def to_user(self, point: Point) -> Point:
        factor = self.equations
        return point.holding(point.vector * (factor / self.cost), point.slacks / factor)

    def from_user(self, point: Point) -> Point:
        factor = self.equations
        return point.holding(point.vector * (self.cost / factor), point.slacks * factor)


def equilibrate(program: Program) -> tuple[Scale, Flag]:
    """Ruiz's scaling in the 2-norm, and whether the float type could hold it.

    The rows of a curved cone share one factor, times a map of the cone onto itself.
    """
    program = jax.lax.stop_gradient(program)
    A = program.A
    G = program.G
    skip = program.bound_rows
    curvature = program.curvature()
    if isinstance(A, Widened):
        # The variables of a two-sided row take that row's scale, and have no say in it.
        A = Widened(A.core, None, A.shape)
    ones = jnp.ones_like(program.c)
    first = (1, 1)
    if program.dtype != jnp.float64:
        # The square of a tiny or a huge row is beyond the range of float32.
        sums = [matrices.map_entries(jnp.abs, M) @ ones for M in (A, G)]
        sums[1] = program.cones.shared_maximum(jnp.pad(sums[1], (skip, 0)))[skip:]
        first = [_in_twos(reciprocal(v), jnp.array(True)) for v in sums]
        A = matrices.rescale(A, first[0], ones)
        G = matrices.rescale(G, first[1], ones)
    A, G = (matrices.map_entries(jnp.square, M) for M in (A, G))

    def row_squares(columns: Array) -> tuple[Array, Array]:
        bounds = jnp.tile(columns, len(program.bounds))
        norms = jnp.concatenate([bounds, G @ columns])
        cones = program.cones
        balance = 1
        if any(stack.exact_step for stack in cones.stacks):
            shifts = cones.join(lambda c, v: c._balance(jnp.log2(v) / 2), norms)
            balance = _in_twos(jnp.exp2(shifts), jnp.array(True)) ** 2
        rows = balance * reciprocal(cones.shared_maximum(balance * norms))
        return reciprocal(A @ columns), rows

    def sweep(columns: Array, _: None) -> tuple[Array, None]:
        equalities, rows = row_squares(columns)
        norms = transposed_product(A, equalities) + transposed_product(G, rows[skip:])
        norms += curvature * reciprocal(_typical(jnp.sqrt(curvature * columns)) ** 2)
        columns = columns * reciprocal(norms * columns) ** 0.5
        return jnp.clip(columns, _COLUMN_RANGE**-2, _COLUMN_RANGE**2), None

    sparse = any(isinstance(getattr(M, "core", M), Triplets) for M in (A, G))
    sweeps = 8 if sparse else 3
    squares, _ = jax.lax.scan(sweep, ones, length=sweeps)
    squares = (squares, *row_squares(squares))
    finite = materialised(all_finite(squares))
    columns, equalities, rows = (_in_twos(jnp.sqrt(v), finite) for v in squares)
    equalities = first[0] * equalities
    rows = first[1] * rows[skip:]
    if k := program.ranges:
        own = jnp.tile(1 / equalities[-k:], program.range_variables // k)
        columns = jnp.append(columns[: -own.size], own)
    rows = jnp.concatenate([jnp.tile(1 / columns, len(program.bounds)), rows])

    size = _in_twos(_size(program, columns, equalities, rows), finite)
    unit = columns * size
    slope = jnp.maximum(_typical(program.c * unit), _typical(curvature * unit * unit))
    finite = materialised(finite & jnp.isfinite(slope))
    flattest = _FLATTEST[jnp.finfo(program.dtype).bits]
    cost = _SLOPE / jnp.where(slope > 0, jnp.maximum(slope, flattest), 1)
    root = _in_twos(jnp.sqrt(cost), finite)
    factors = jnp.stack([root, _in_twos(cost / root, finite)])
    return Scale(columns, equalities, rows, size, factors), finite


def _size(program: Program, columns: Array, equalities: Array, rows: Array) -> Array:
    """The typical distance from the origin to the constraints that it violates.

    Those that it satisfies may be far from binding, so they count only up to one, and only if
    a quadratic cost does not hold the solution far nearer.
    """
    h = program.masked(rows * program.h)
    violated = jnp.where(program.flat_rows & (h > 0), 0, h)
    forced = _typical(jnp.append(equalities * program.b, violated))
    size = jnp.maximum(forced, jnp.minimum(_typical(h), 1))
    if program.P is not None:
        curvature = program.curvature()
        is_held = jnp.all((curvature > 0) | (program.c == 0))
        pulled = largest(jnp.where(curvature > 0, program.c / curvature / columns, 0))
        reach = jnp.where(is_held, jnp.maximum(forced, pulled), 0)
        nearer = jnp.clip(reach / _TINY, _TINIEST * size, size)
        size = jnp.where(size > 0, jnp.where(reach > 0, nearer, size), reach)
    return jnp.where(size > 0, size, 1)


def _typical(vector: Array) -> Array:
    """The root mean square of the entries that are not zero. No square overflows."""
    top = largest(vector)
    top = jnp.where(top > 0, jnp.maximum(top, jnp.finfo(top.dtype).tiny), 0)
    terms = [(vector * reciprocal(top)) ** 2, (vector != 0).astype(vector.dtype)]
    (squares, count), _ = reduce_together(terms)
    return top * jnp.sqrt(squares / jnp.maximum(count, 1))


def reciprocal(value: Array) -> Array:
    """`1 / value`, and 1 for a zero or a subnormal number, whose reciprocal overflows."""
    return 1 / jnp.where(value >= jnp.finfo(value.dtype).tiny, value, 1)


def _in_twos(value: Array, valid: Array) -> Array:
    """The nearest power of two, by clearing bits; 1 if not `valid`.

    The bits are those of a float32, since a TPU has none for a float64.
    """
    info = jnp.finfo(jnp.float32)
    single = jnp.clip(value * 2**0.5, float(info.tiny), float(info.max))
    bits = jax.lax.bitcast_convert_type(single.astype(jnp.float32), jnp.int32)
    bits = (bits >> info.nmant) << info.nmant
    power = jax.lax.bitcast_convert_type(bits, jnp.float32).astype(value.dtype)
    return jnp.where(valid, power, 1)
