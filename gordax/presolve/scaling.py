"""Scale a program so that its rows, columns, cost and solution are near unit size."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg import matrices
from ..linalg.matrices import Matrix, Triplets, Widened, transposed_product
from ..loops import materialised
from ..reductions import all_finite, largest, reduce_together
from ..shapes import Flag, Rows, Scalar
from .layout import Equations, Point, joined
from .program import Program

_COLUMN_RANGE = 1e6
"""A column's factor is within this multiple of 1."""
_DENSE_SWEEPS = 3
_SPARSE_SWEEPS = 8
"""A sweep carries a scale only as far as the rows that a column enters."""
_TYPICAL_COST = 0.3
"""The typical entry of the scaled cost, beside duals that start at 1."""
_COST_LOWER_LIMIT = {32: 1e-36, 64: 1e-72}
"""By the bits of the arithmetic: a smaller cost is scaled only in part."""
_SMALL_SOLUTION = 1e-3
"""A solution that must be smaller than this share of the constraints' distances sets the
size."""
_SIZE_LOWER_LIMIT = 1e-18
"""It leaves the size at least this share of those distances."""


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
        rows_of_G = self.row_balance[program.bound_rows :]
        return program.replace(
            P=None if P is None else matrices.rescale(P, balance, balance),
            P_factor=self.cost * self.size * self.size * program.P_factor,
            c=self.cost * columns * program.c,
            A=matrices.rescale(program.A, self.equality_balance, balance),
            b=self.equalities * program.b,
            G=matrices.rescale(program.G, rows_of_G, balance),
            h=jnp.where(program.row_mask, self.rows * program.h, 1),
            offset=self.cost * program.offset,
        )

    def to_user(self, point: Point) -> Point:
        factor = self.equations
        return point.holding(point.vector * (factor / self.cost), point.slacks / factor)

    def from_user(self, point: Point) -> Point:
        factor = self.equations
        return point.holding(point.vector * (self.cost / factor), point.slacks * factor)


class _Balance(NamedTuple):
    """A factor for each line of the matrices."""

    columns: Float[Array, " n"]
    equalities: Float[Array, " p"]
    rows: Rows


def equilibrate(program: Program) -> tuple[Scale, Flag]:
    """Balance the matrices, then size the solution and the cost.

    The flag says whether the float type could hold the factors.
    """
    program = jax.lax.stop_gradient(program)
    balance, is_finite = _balance(program)
    size = _power_of_two(_size_of_solution(program, balance), is_finite)
    cost_factors, is_finite = _cost_factors(program, balance.columns * size, is_finite)
    return Scale(*balance, size, cost_factors), is_finite


def _balance(program: Program) -> tuple[_Balance, Flag]:
    A = program.A
    G = program.G
    if isinstance(A, Widened):
        # The variables of a two-sided row take that row's scale, and have no say in it.
        A = Widened(A.core, None, A.shape)
    rough_equalities = 1
    rough_rows = 1
    if program.dtype != jnp.float64:
        # The square of a tiny or a huge row is beyond the range of float32.
        rough_equalities, rough_rows = _inverse_row_sums(program, A, G)
        A = matrices.rescale(A, rough_equalities, jnp.ones_like(program.c))
        G = matrices.rescale(G, rough_rows, jnp.ones_like(program.c))

    squares = _ruiz_squares(program, A, G)
    is_finite = materialised(all_finite(squares))
    columns, equalities, rows = (_power_of_two(jnp.sqrt(v), is_finite) for v in squares)
    equalities = rough_equalities * equalities
    rows = rough_rows * rows[program.bound_rows :]
    if program.ranges:
        blocks = program.range_variables // program.ranges
        of_ranges = jnp.tile(1 / equalities[-program.ranges :], blocks)
        columns = jnp.append(columns[: -program.range_variables], of_ranges)
    # A bound stays a row of the identity.
    of_bounds = jnp.tile(1 / columns, len(program.bounds))
    return _Balance(columns, equalities, jnp.concatenate([of_bounds, rows])), is_finite


def _inverse_row_sums(
    program: Program, A: Matrix, G: Matrix
) -> tuple[Float[Array, " p"], Rows]:
    """Powers of two that bring the rows of both matrices near to unit size."""
    ones = jnp.ones_like(program.c)
    of_A = matrices.map_entries(jnp.abs, A) @ ones
    of_G = jnp.pad(matrices.map_entries(jnp.abs, G) @ ones, (program.bound_rows, 0))
    of_G = program.cones.shared_maximum(of_G)[program.bound_rows :]
    return _power_of_two(reciprocal(of_A)), _power_of_two(reciprocal(of_G))


def _ruiz_squares(program: Program, A: Matrix, G: Matrix) -> _Balance:
    """The squares of the factors of Ruiz's (2001) scaling, in the 2-norm."""
    curvature = program.curvature()
    A_squared = matrices.map_entries(jnp.square, A)
    G_squared = matrices.map_entries(jnp.square, G)

    def with_unit_rows(columns: Float[Array, " n"]) -> _Balance:
        bounds = jnp.tile(columns, len(program.bounds))
        rows = _cone_row_squares(
            program, jnp.concatenate([bounds, G_squared @ columns])
        )
        return _Balance(columns, reciprocal(A_squared @ columns), rows)

    def sweep(columns: Float[Array, " n"], _: None) -> tuple[Float[Array, " n"], None]:
        balance = with_unit_rows(columns)
        norms = transposed_product(A_squared, balance.equalities)
        norms += transposed_product(G_squared, balance.rows[program.bound_rows :])
        norms += curvature * reciprocal(_typical(jnp.sqrt(curvature * columns)) ** 2)
        columns = columns * reciprocal(norms * columns) ** 0.5
        return jnp.clip(columns, _COLUMN_RANGE**-2, _COLUMN_RANGE**2), None

    sweeps = _SPARSE_SWEEPS if _is_sparse(A) or _is_sparse(G) else _DENSE_SWEEPS
    columns, _ = jax.lax.scan(sweep, jnp.ones_like(program.c), length=sweeps)
    return with_unit_rows(columns)


def _cone_row_squares(program: Program, squared_norms: Rows) -> Rows:
    """The rows of a curved cone share one factor, times a map of the cone onto itself."""
    cones = program.cones
    automorphism = 1
    if any(stack.exact_step for stack in cones.stacks):
        exponents = cones.join(
            lambda cone, v: cone._balance(jnp.log2(v) / 2), squared_norms
        )
        automorphism = _power_of_two(jnp.exp2(exponents)) ** 2
    return automorphism * reciprocal(cones.shared_maximum(automorphism * squared_norms))


def _is_sparse(matrix: Matrix) -> bool:
    return isinstance(matrix.core if isinstance(matrix, Widened) else matrix, Triplets)


def _size_of_solution(program: Program, balance: _Balance) -> Scalar:
    """The typical distance from the origin to the constraints that it violates.

    Those that it satisfies may be far from binding, so they count only up to one, and only if
    a quadratic cost does not hold the solution far nearer.
    """
    h = program.masked(balance.rows * program.h)
    violated = jnp.where(program.flat_rows & (h > 0), 0, h)
    forced = _typical(jnp.append(balance.equalities * program.b, violated))
    size = jnp.maximum(forced, jnp.minimum(_typical(h), 1))
    if program.P is not None:
        curvature = program.curvature()
        is_held = jnp.all((curvature > 0) | (program.c == 0))
        minimiser = jnp.where(curvature > 0, program.c / curvature / balance.columns, 0)
        reach = jnp.where(is_held, jnp.maximum(forced, largest(minimiser)), 0)
        nearer = jnp.clip(reach / _SMALL_SOLUTION, _SIZE_LOWER_LIMIT * size, size)
        size = jnp.where(size > 0, jnp.where(reach > 0, nearer, size), reach)
    return jnp.where(size > 0, size, 1)


def _cost_factors(
    program: Program, units: Float[Array, " n"], is_finite: Flag
) -> tuple[Float[Array, " 2"], Flag]:
    """Two powers of two whose product gives the cost its typical size, in these `units`."""
    linear = _typical(program.c * units)
    quadratic = _typical(program.curvature() * units * units)
    slope = jnp.maximum(linear, quadratic)
    is_finite = materialised(is_finite & jnp.isfinite(slope))
    least_slope = _COST_LOWER_LIMIT[jnp.finfo(program.dtype).bits]
    factor = _TYPICAL_COST / jnp.where(slope > 0, jnp.maximum(slope, least_slope), 1)
    root = _power_of_two(jnp.sqrt(factor), is_finite)
    return jnp.stack([root, _power_of_two(factor / root, is_finite)]), is_finite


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


def _power_of_two(value: Array, valid: Flag | bool = True) -> Array:
    """The nearest power of two, by clearing bits; 1 if not `valid`.

    The bits are those of a float32, since a TPU has none for a float64.
    """
    info = jnp.finfo(jnp.float32)
    single = jnp.clip(value * 2**0.5, float(info.tiny), float(info.max))
    bits = jax.lax.bitcast_convert_type(single.astype(jnp.float32), jnp.int32)
    bits = (bits >> info.nmant) << info.nmant
    power = jax.lax.bitcast_convert_type(bits, jnp.float32).astype(value.dtype)
    return jnp.where(valid, power, 1)
