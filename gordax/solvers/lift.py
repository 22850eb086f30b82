"""A quadratic cost as a cone: minimise `cᵀx + t` subject to `2t ≥ ‖Rx‖²`, for `RᵀR = P`.

The lift is exact. Its central path is the problem's own, with `t = ½xᵀPx + μ`.
`t` follows the user's variables, and its cone, with the slack `(t, 1, Rx)`, is the last.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from ..cones import Product, RotatedSecondOrder
from ..linalg.matrices import (
    Matrix,
    Plain,
    Triplets,
    Widened,
    packed,
    rescale,
    stacked,
    to_dense,
)
from ..presolve import Point, Program, Scale, Task


def is_needed(program: Program) -> bool:
    """A program with no cone is lifted too, since a method needs a barrier to work on."""
    return program.P is not None or program.h.size == 0


def lifted(task: Task) -> Task:
    """The task with a linear cost. Its gap is the one at the same `μ`."""
    program = task.program
    lift = _lifted_program(program)
    degree_ratio = lift.degree / jnp.maximum(program.degree, 1)

    def lifted_point(point: Point | None) -> Point | None:
        return None if point is None else _lifted_point(program, lift, point)

    return dataclasses.replace(
        task,
        program=lift,
        scale=_lifted_scale(program, task.scale),
        gap=None if task.gap is None else task.gap * degree_ratio,
        guess=lifted_point(task.guess),
        interior=lifted_point(task.interior),
        is_lifted=True,
    )


def lowered(program: Program, point: Point) -> Point:
    """The `program`'s own point, for one of its lift."""
    if not is_needed(program):
        return point
    n = _user_variables(program)
    bounds_of_t = n + (program.c.size + 1) * np.arange(len(program.bounds))
    z = jnp.delete(point.z[: -_cone_size(program)], bounds_of_t)
    s = jnp.delete(point.s[: -_cone_size(program)], bounds_of_t)
    return Point(jnp.delete(point.x, n), point.y, z, s)


def _lifted_program(program: Program) -> Program:
    size = _cone_size(program)
    cone = Product.of([RotatedSecondOrder(size)], program.dtype)
    orthant = program.cones.orthant + len(program.bounds)
    cone_h = jnp.zeros(size, program.dtype).at[1].set(1)
    return program.replace(
        P=None,
        c=jnp.insert(program.c, _user_variables(program), 1),
        A=_with_column_of_t(program.A),
        G=_with_column_of_t(program.G, new_rows=_cone_rows(program)),
        h=_lifted_rows(program, program.h, 1, cone_h),
        cones=Product(orthant, program.cones.stacks + cone.stacks, ()),
        row_mask=_lifted_rows(program, program.row_mask, False, jnp.ones(size, bool)),
        degree=program.degree + 2,
        standard=False,
        soft_cones=(),
    )


def _lifted_scale(program: Program, scale: Scale) -> Scale:
    t_balance = 1 / (scale.size * scale.cost)
    cone_balance = jnp.full(_cone_size(program), scale.size, program.dtype)
    return dataclasses.replace(
        scale,
        column_balance=jnp.insert(
            scale.column_balance, _user_variables(program), t_balance
        ),
        row_balance=_lifted_rows(program, scale.row_balance, 1, cone_balance),
    )


def _lifted_point(program: Program, lift: Program, point: Point) -> Point:
    """The lift's point, as central as `point` is."""
    mu = point.s @ program.masked(point.z) / program.degree
    mu = jnp.where(mu > 0, mu, 1)
    t = point.x @ program.quadratic(point.x) / 2 + mu
    x = jnp.insert(point.x, _user_variables(program), t)
    cone_s = (lift.h - lift.rows(x))[-_cone_size(program) :]
    # The central dual of `(t, 1, Rx)` is `(1, t, −Rx)`.
    cone_z = jnp.concatenate([cone_s[1::-1], -cone_s[2:]])
    z = _lifted_rows(program, point.z, program.masked_dual, cone_z)
    s = _lifted_rows(program, point.s, 1, cone_s)
    return Point(x, point.y, z, s)


def _lifted_rows(
    program: Program,
    rows: Shaped[Array, " rows"],
    bound: float,
    cone: Shaped[Array, " cone"],
) -> Shaped[Array, " lifted"]:
    """With this entry for each masked bound of `t`, and the rows of its cone."""
    places = _user_variables(program) + program.c.size * np.arange(len(program.bounds))
    return jnp.append(jnp.insert(rows, places, bound), cone)


def _user_variables(program: Program) -> int:
    return program.c.size - program.range_variables


def _cone_size(program: Program) -> int:
    return _user_variables(program) + 2


def _cone_rows(program: Program) -> Plain:
    """Those of `G`."""
    P = program.P.core if isinstance(program.P, Widened) else program.P
    n = _user_variables(program)
    diagonal = program.curvature()[:n]
    if P is None or _is_known_diagonal(P):
        values = -jnp.sqrt(jnp.append(diagonal, 1))
        rows = np.r_[2 + np.arange(n), 0]
        return Triplets(values, rows, np.arange(n + 1), (n + 2, n + 1))
    R = _root(P, program, diagonal)
    return -jnp.pad(R, ((2, 0), (0, 1))).at[0, n].set(1)


def _is_known_diagonal(P: Plain) -> bool:
    if not isinstance(P, Triplets) or P.pattern is None:
        return False
    return bool((P.rows == P.columns).all())


def _root(
    P: Plain, program: Program, diagonal: Float[Array, " n"]
) -> Float[Array, "n n"]:
    """`R`. With a unit diagonal, the eigenvalues lose no small weight."""
    size = jnp.sqrt(diagonal)
    inverse_size = jnp.where(size > 0, 1 / size, 0)
    scaled = to_dense(rescale(P, program.P_factor * inverse_size, inverse_size))
    values, vectors = jnp.linalg.eigh(scaled)
    return jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T * size[None]


def _with_column_of_t(matrix: Matrix, new_rows: Plain | None = None) -> Matrix:
    """With a column of zeros after the user's variables, and these rows."""
    if not isinstance(matrix, Widened):
        return _with_last_column(matrix, new_rows)
    core = _with_last_column(matrix.core, new_rows)
    return Widened(core, matrix.tail, (core.shape[0], matrix.shape[1] + 1))


def _with_last_column(matrix: Plain, new_rows: Plain | None) -> Plain:
    m, n = matrix.shape
    if isinstance(matrix, Triplets):
        matrix = Triplets(matrix.values, matrix.rows, matrix.columns, (m, n + 1))
    else:
        matrix = jnp.pad(matrix, ((0, 0), (0, 1)))
    return packed(matrix if new_rows is None else stacked(matrix, new_rows))
