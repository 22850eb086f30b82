"""Scale a program so that its rows, columns, cost and solution are near unit size."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from . import matrices
from .matrices import Triplets, transposed_product
from .program import Point, Program
from .trees import all_finite, once, reduce_together

_COLUMN_RANGE = 1e6


class Scale(eqx.Module):
    """Powers of two, so that scaling rounds nothing and has no derivative.

    The first three balance the matrices and depend on nothing else, so matrices that a
    batch shares stay shared.
    """

    column_balance: Float[Array, " n"]
    equality_balance: Float[Array, " p"]
    row_balance: Float[Array, " rows"]
    size: Float[Array, ""]
    """Divides `x`, `b` and `h`, to bring the solution to unit size."""
    cost: Float[Array, ""]
    """Multiplies the objective."""

    @property
    def columns(self) -> Float[Array, " n"]:
        """The user's `x` over the scaled one."""
        return self.column_balance * self.size

    @property
    def equalities(self) -> Float[Array, " p"]:
        """The factors of the equalities."""
        return self.equality_balance / self.size

    @property
    def rows(self) -> Float[Array, " rows"]:
        """The factors of the cone rows."""
        return self.row_balance / self.size

    def apply(self, program: Program) -> Program:
        columns, balance, P = self.columns, self.column_balance, program.P
        return program.replace(
            P=None if P is None else matrices.rescale(P, self.cost * columns, columns),
            c=self.cost * columns * program.c,
            A=matrices.rescale(program.A, self.equality_balance, balance),
            b=self.equalities * program.b,
            G=matrices.rescale(
                program.G, self.row_balance[program.bound_rows :], balance
            ),
            h=jnp.where(program.live, self.rows * program.h, 1),
            offset=self.cost * program.offset,
        )

    def to_user(self, point: Point) -> Point:
        return Point(
            point.x * self.columns,
            point.y * (self.equalities / self.cost),
            point.z * (self.rows / self.cost),
            point.s / self.rows,
        )

    def from_user(self, point: Point) -> Point:
        return Point(
            point.x / self.columns,
            point.y * (self.cost / self.equalities),
            point.z * (self.cost / self.rows),
            point.s * self.rows,
        )


def equilibrate(program: Program) -> tuple[Scale, Bool[Array, ""]]:
    """Ruiz's scaling in the 2-norm, and whether the data are finite.

    All rows of a curved cone share one factor, since any other would change the cone.
    """
    program = jax.lax.stop_gradient(program)
    A, G = (matrices.map_entries(jnp.square, M) for M in (program.A, program.G))
    skip = program.bound_rows

    curvature = jnp.zeros_like(program.c)
    if program.P is not None:
        curvature = jnp.abs(matrices.diagonal(program.P))

    def row_squares(columns: Array) -> tuple[Array, Array]:
        bounds = jnp.tile(columns, len(program.bounds))
        norms = _shared(program, jnp.concatenate([bounds, G @ columns]))
        return _reciprocal(A @ columns), _reciprocal(norms)

    def sweep(columns: Array, _: None) -> tuple[Array, None]:
        equalities, rows = row_squares(columns)
        norms = transposed_product(A, equalities) + transposed_product(G, rows[skip:])
        norms += curvature * _reciprocal(_typical(jnp.sqrt(curvature * columns)))
        columns = columns * _reciprocal(norms * columns) ** 0.5
        return jnp.clip(columns, _COLUMN_RANGE**-2, _COLUMN_RANGE**2), None

    sparse = isinstance(A, Triplets) or isinstance(G, Triplets)
    sweeps = 8 if sparse else 3
    squares = jnp.ones_like(program.c)
    squares, _ = jax.lax.scan(sweep, squares, length=sweeps)
    squares = (squares, *row_squares(squares))
    ones = jnp.ones_like(program.c)
    finite = once(all_finite(A @ ones, G @ ones, program.quadratic(ones)))
    columns, equalities, rows = (_root_in_twos(v, finite) for v in squares)
    rows = jnp.concatenate([jnp.tile(1 / columns, len(program.bounds)), rows[skip:]])

    square = _squared_size(program, equalities, rows)
    finite = once(finite & all_finite(program.c, program.b, program.h, square))
    size = _root_in_twos(square, finite)
    unit = columns * size
    slope = jnp.maximum(_typical(program.c * unit), _typical(curvature * unit**2))
    finite = once(finite & jnp.isfinite(slope + program.offset))
    cost = _root_in_twos(0.09 * _reciprocal(slope), finite)
    return Scale(columns, equalities, rows, size, cost), finite


def _squared_size(program: Program, equalities: Array, rows: Array) -> Array:
    """The mean squared distance from the origin to the constraints that it violates.

    Those that it satisfies may be far from binding, so they count only up to one.
    """
    h = program.masked(rows * program.h)
    curved = jnp.arange(h.size) >= program.cones.orthant
    forced = jnp.concatenate(
        [equalities * program.b, jnp.where(curved | (h < 0), h, 0)]
    )
    size = jnp.maximum(_typical(forced), jnp.minimum(_typical(h), 1))
    return jnp.where(size > 0, size, 1)


def _typical(vector: Array) -> Array:
    """The mean square of the entries that are not zero."""
    (squares, count), _ = reduce_together(
        [vector**2, (vector != 0).astype(vector.dtype)]
    )
    return squares / jnp.maximum(count, 1)


def _shared(program: Program, rows: Array) -> Array:
    """Replace the entries of each curved cone by their largest."""
    orthant, *stacks = program.cones.split(rows)
    tops = [jnp.broadcast_to(s.max(1, keepdims=True), s.shape).ravel() for s in stacks]
    return jnp.concatenate([orthant, *tops])


def _reciprocal(value: Array) -> Array:
    return 1 / jnp.where(value > 0, value, 1)


def _root_in_twos(square: Array, valid: Array) -> Array:
    """The power of two nearest to the root, by clearing bits; 1 if not `valid`."""
    info = jnp.finfo(square.dtype)
    bits = jax.lax.bitcast_convert_type(square, jnp.dtype(f"int{info.bits}"))
    bits = ((bits >> info.nmant) | 1) << info.nmant  # The exponent's bias is odd.
    power_of_four = jax.lax.bitcast_convert_type(bits, square.dtype)
    return jnp.sqrt(jnp.where(valid, power_of_four, 1))
