"""A quadratic cost as a cone: minimise `cᵀx + t` subject to `2t ≥ ‖Rx‖²`, for `RᵀR = P`.

The lift is exact. Its central path is the problem's own, with `t = ½xᵀPx + μ`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..cones import Product, RotatedSecondOrder
from ..linalg.matrices import Triplets, Widened, packed, rescale, stacked, to_dense
from ..presolve.program import Point, Program
from .base import Task


def is_needed(program: Program) -> bool:
    """A program with no cone is lifted too, since a method needs a barrier to work on."""
    return program.P is not None or program.h.size == 0


def lifted(task: Task) -> Task:
    """The task with a linear cost. `t` follows the user's variables, and its cone is last."""
    program = task.program
    scale = task.scale
    n = _variables(program)
    below = _cone_rows(program)
    cone = Product.of([RotatedSecondOrder(n + 2)], program.dtype).stacks
    cones = program.cones
    more = jnp.zeros(n + 2, program.dtype)
    program = program.replace(
        P=None,
        c=jnp.insert(program.c, n, 1),
        A=_wider(program.A),
        G=_wider(program.G, below),
        h=_rows(program, program.h, 1, more.at[1].set(1)),
        cones=Product(cones.orthant + len(program.bounds), cones.stacks + cone, ()),
        row_mask=_rows(program, program.row_mask, False, more == 0),
        degree=program.degree + 2,
        standard=False,
        soft_cones=(),
    )
    columns = jnp.insert(scale.column_balance, n, 1 / (scale.size * scale.cost))
    rows = _rows(task.program, scale.row_balance, 1, more + scale.size)
    scale = dataclasses.replace(scale, column_balance=columns, row_balance=rows)
    share = program.degree / jnp.maximum(task.program.degree, 1)
    guess = task.guess and _raised(task.program, program, task.guess)
    interior = task.interior and _raised(task.program, program, task.interior)
    gap = None if task.gap is None else task.gap * share
    task = dataclasses.replace(task, gap=gap, guess=guess, interior=interior)
    return dataclasses.replace(task, program=program, scale=scale, is_lifted=True)


def _raised(program: Program, lift: Program, point: Point) -> Point:
    """The lift's point, as central as `point` is."""
    n = _variables(program)
    mu = point.s @ program.masked(point.z) / program.degree
    mu = jnp.where(mu > 0, mu, 1)
    x = jnp.insert(point.x, n, point.x @ program.quadratic(point.x) / 2 + mu)
    s = (lift.h - lift.rows(x))[-n - 2 :]
    z = jnp.concatenate([s[1::-1], -s[2:]])
    z = _rows(program, point.z, program.masked_dual, z)
    s = _rows(program, point.s, 1, s)
    return Point(x, point.y, z, s)


def lowered(program: Program, point: Point) -> Point:
    if not is_needed(program):
        return point
    n = _variables(program)
    width = program.c.size + 1
    idle = n + width * np.arange(len(program.bounds))
    z, s = (jnp.delete(v[: -n - 2], idle) for v in (point.z, point.s))
    return Point(jnp.delete(point.x, n), point.y, z, s)


def _variables(program: Program) -> int:
    return program.c.size - program.range_variables


def _rows(program: Program, rows: Array, bound: Any, cone: Array) -> Array:
    """With masked bounds for `t`, and the rows of its cone."""
    places = _variables(program) + program.c.size * np.arange(len(program.bounds))
    return jnp.append(jnp.insert(rows, places, bound), cone)


def _cone_rows(program: Program) -> Array | Triplets:
    """Those of `G`, which make the slack `(t, 1, Rx)`."""
    P: Any = program.P.core if isinstance(program.P, Widened) else program.P
    n = _variables(program)
    diagonal = program.curvature()[:n]
    has_pattern = isinstance(P, Triplets) and P.pattern is not None
    if P is None or (has_pattern and (P.rows == P.columns).all()):
        values = -jnp.sqrt(jnp.append(diagonal, 1))
        places = np.arange(n + 1)
        return Triplets(values, np.r_[places[:n] + 2, 0], places, (n + 2, n + 1))
    # With a unit diagonal, the eigenvalues lose no small weight.
    size = jnp.sqrt(diagonal)
    unit = jnp.where(size > 0, 1 / size, 0)
    scaled = to_dense(rescale(P, program.P_factor * unit, unit))
    values, vectors = jnp.linalg.eigh(scaled)
    root = jnp.sqrt(jnp.maximum(values, 0))[:, None] * vectors.T * size[None]
    return -jnp.pad(root, ((2, 0), (0, 1))).at[0, n].set(1)


def _wider(matrix: Any, below: Array | Triplets | None = None) -> Any:
    """With a column of zeros for `t`, and these rows."""
    m, n = matrix.shape
    if isinstance(matrix, Widened):
        core = _wider(matrix.core, below)
        return Widened(core, matrix.tail, (core.shape[0], n + 1))
    if isinstance(matrix, Triplets):
        matrix = Triplets(matrix.values, matrix.rows, matrix.columns, (m, n + 1))
    else:
        matrix = jnp.pad(matrix, ((0, 0), (0, 1)))
    return packed(matrix if below is None else stacked(matrix, below))
