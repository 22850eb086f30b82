"""From a problem, as the user wrote it, to a program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..backend.precision import cast
from ..linalg import matrices
from ..linalg.matrices import Matrix, NegatedIdentity, Stored, Triplets, Widened
from ..model import INFINITY, Problem
from ..model.problem import soft_limits
from .program import LOWER, UPPER, Program

_Vector = Float[Array, " size"]


class _Data(NamedTuple):
    """A problem's data, with empty arrays in place of those that it lacks."""

    P: Matrix | None
    c: _Vector
    A: Matrix
    b: _Vector
    G: Matrix
    h: _Vector
    lb: _Vector | None
    ub: _Vector | None


def lower(problem: Problem, precision: DTypeLike | None = None) -> Program:
    """Sort the rows, turn bounds into rows, and switch the infinite ones off."""
    data_eps = float(jnp.finfo(problem.c.dtype).eps)
    infinity = float(np.asarray(INFINITY, problem.c.dtype))
    has_squares = problem._squares is not None
    if precision is not None:
        problem = cast(problem, precision)
    problem = problem._formed()
    dtype = problem.c.dtype

    data = _sorted_data(problem)
    ranges = 0 if problem.C is None else problem.C.shape[0]
    if ranges:
        data = _with_range_variables(data, _range_variables(problem, ranges, infinity))

    sides = {LOWER: data.lb, UPPER: data.ub}
    bounds = {sign: bound for sign, bound in sides.items() if bound is not None}
    h = jnp.concatenate([*(sign * bound for sign, bound in bounds.items()), data.h])
    cones = problem.cones.with_orthant(len(bounds) * data.c.size)
    row_mask = ~((h >= infinity) & (jnp.arange(h.size) < cones.orthant))
    return Program(
        P=data.P,
        P_factor=jnp.ones((), dtype),
        c=data.c,
        A=data.A,
        b=data.b,
        G=data.G,
        h=jnp.where(row_mask, h, 1),
        offset=problem.offset,
        cones=cones,
        row_mask=row_mask,
        degree=cones.degree(dtype) - jnp.sum(~row_mask).astype(dtype),
        bounds=tuple(bounds),
        standard=isinstance(problem.G, NegatedIdentity) and not ranges,
        data_eps=max(data_eps, float(jnp.finfo(dtype).eps)),
        ranges=ranges,
        soft_cones=tuple(map(problem.cones.sorted_place, problem._soft_cones)),
        has_squares=has_squares,
        decisions=problem._decisions,
        structure=problem._structure,
    )


def _sorted_data(problem: Problem) -> _Data:
    """With the cone rows in the order of their stacks, and the rows of `C` below `A`."""
    order = problem.cones.order
    P = None
    if problem.P is not None:
        P = matrices.packed(matrices.symmetric_part(_matrix(problem, problem.P)))
    A = matrices.stacked(_matrix(problem, problem.A), _matrix(problem, problem.C))
    G = matrices.take_rows(_matrix(problem, problem.G), order)
    h = or_filled(problem.h, 0, 0, problem.c.dtype)
    is_sorted = np.array_equal(order, np.arange(order.size))
    return _Data(
        P=P,
        c=problem.c,
        A=matrices.packed(A),
        b=or_filled(problem.b, 0, 0, problem.c.dtype),
        G=matrices.packed(G),
        h=h if is_sorted else h[order],
        lb=problem.lb,
        ub=problem.ub,
    )


class _Block(NamedTuple):
    """One variable for each two-sided row."""

    sign: int
    """Its coefficient beside `Cx`."""
    cost: _Vector
    lb: _Vector
    ub: _Vector


def _range_variables(problem: Problem, count: int, infinity: float) -> list[_Block]:
    """The values `t` of the rows, and then a slack for each of their soft limits."""
    dtype = problem.c.dtype
    zeros = jnp.zeros(count, dtype)
    l = or_filled(problem.l, count, -np.inf, dtype)
    u = or_filled(problem.u, count, np.inf, dtype)
    blocks = [_Block(-1, zeros, l, u)]
    if (penalty := problem.penalty) is None:
        return blocks
    for sign, limit in soft_limits(problem):
        # Where the penalty or the limit is infinite, the slack is fixed at zero.
        is_fixed = (penalty >= infinity) | (-sign * limit >= infinity)
        cost = jnp.where(penalty >= 0, jnp.where(is_fixed, 0, penalty), jnp.nan)
        blocks.append(_Block(sign, cost, zeros, jnp.where(is_fixed, zeros, jnp.inf)))
    return blocks


def _widened(matrix: Matrix, tail: Array | None, shape: tuple[int, int]) -> Widened:
    assert not isinstance(matrix, Widened)
    return Widened(matrix, tail, shape)


def _with_range_variables(data: _Data, blocks: list[_Block]) -> _Data:
    dtype = data.c.dtype
    count = blocks[0].cost.size
    c = jnp.concatenate([data.c, *(block.cost for block in blocks)])
    lb = or_filled(data.lb, data.c.size, -np.inf, dtype)
    ub = or_filled(data.ub, data.c.size, np.inf, dtype)
    signs = np.outer([block.sign for block in blocks], np.ones(count))
    return _Data(
        P=None if data.P is None else _widened(data.P, None, (c.size, c.size)),
        c=c,
        A=_widened(data.A, jnp.asarray(signs, dtype), (data.A.shape[0], c.size)),
        b=jnp.pad(data.b, (0, count)),
        G=_widened(data.G, None, (data.G.shape[0], c.size)),
        h=data.h,
        lb=jnp.concatenate([lb, *(block.lb for block in blocks)]),
        ub=jnp.concatenate([ub, *(block.ub for block in blocks)]),
    )


def _matrix(problem: Problem, stored: Stored | Triplets | None) -> Array | Triplets:
    if stored is None or stored.shape[0] == 0:
        return jnp.zeros((0, problem.c.size), problem.c.dtype)
    if isinstance(stored, Array | np.ndarray):
        return jnp.asarray(stored)
    return matrices.to_triplets(stored, problem.c.dtype)


def or_filled(
    vector: _Vector | None, size: int, fill: float, dtype: DTypeLike
) -> _Vector:
    return jnp.full(size, fill, dtype) if vector is None else vector.astype(dtype)
