"""A positive semidefinite matrix, alone or bordered by equalities, factored by lineax."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.lax.linalg import triangular_solve
from jaxtyping import Array, ArrayLike, Float

from ..backend import inner_products, inverse_factor
from ..trees import Scalar

Vector = Float[Array, " n"]
Square = Float[Array, "n n"]

SMALL = 128
"""Up to this order, the arithmetic of an inverse costs less than the calls it saves."""


class _Square(lx.MatrixLinearOperator):
    """Its structure has the matrix's sharding, which lineax compares in `shard_map`."""

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(lambda: self.matrix[0])

    out_structure = in_structure


class HalvedCholesky(lx.Cholesky):
    """The default solver, whose halves can be had.

    Its state is the lower factor, or the inverse of a small one. A solve is then two
    products, which fuse with their neighbours, in place of two calls to a library.
    """

    def init(self, operator: Any, options: Any) -> Any:
        matrix = operator.as_matrix()
        if len(matrix) <= SMALL:
            return inverse_factor(matrix)
        return jnp.linalg.cholesky(matrix.T, symmetrize_input=False)

    def compute(self, state: Any, vector: Any, options: Any) -> Any:
        solution = _backward(state, _forward(state, vector))
        return solution, lx.RESULTS.successful, {}

    def transpose(self, state: Any, options: Any) -> Any:
        return state, options

    conj = transpose


def is_inverted(solver: lx.AbstractLinearSolver, *orders: int) -> bool:
    return isinstance(solver, HalvedCholesky) and max(orders) <= SMALL


def _forward(state: Array, vector: Array) -> Array:
    if len(state) <= SMALL:
        return inner_products(vector, state) if vector.ndim > 1 else state @ vector
    return triangular_solve(state, vector.T, left_side=True, lower=True).T


def _backward(state: Array, vector: Array) -> Array:
    if len(state) <= SMALL:
        return vector @ state
    return triangular_solve(state, vector, left_side=True, lower=True, transpose_a=True)


class Definite(eqx.Module):
    """`matrix + relative · diag(matrix)`, factored, with `empty` for a zero there.
    Any `more` is added to the diagonal too.

    It calls the solver's `init` and `compute` directly, because `lineax.linear_solve`
    raises inside derivatives whatever `throw` says.
    """

    solver: lx.AbstractLinearSolver
    state: Any
    scale: Vector | None
    shift: Vector

    def __init__(
        self,
        solver: lx.AbstractLinearSolver,
        matrix: Square,
        relative: Float[ArrayLike, ""],
        empty: Float[ArrayLike, ""],
        more: Vector | None = None,
    ):
        self.solver = solver
        self.state = None
        self.scale = None

        def shift(diagonal: Array) -> Array:
            own = jnp.where(diagonal <= 0, empty, relative * diagonal)
            return own if more is None else own + jnp.broadcast_to(more, own.shape)

        self.shift = shift(jnp.diagonal(matrix))
        if matrix.size == 0:
            return
        on_diagonal = jnp.eye(matrix.shape[0], dtype=bool)
        matrix = jnp.where(on_diagonal, matrix + shift(matrix), matrix)
        # Cholesky's rounding errors do not depend on a diagonal scaling; others' do.
        if not isinstance(solver, lx.Cholesky):
            self.scale = jax.lax.rsqrt(jnp.diagonal(matrix))
            matrix = self.scale[:, None] * matrix * self.scale[None, :]
        operator = _Square(matrix, frozenset([lx.positive_semidefinite_tag]))
        self.state = solver.init(operator, {})

    @property
    def halved(self) -> bool:
        """Whether `finish` is the transpose of `begin`. Otherwise it does nothing."""
        return isinstance(self.solver, HalvedCholesky) and self.state is not None

    def begin(self, vector: Vector) -> Vector:
        """The first part of `solve`, which is `finish(begin(vector))`."""
        return _forward(self.state, vector) if self.halved else self.solve(vector)

    def begin_each(self, rows: Float[Array, "m n"]) -> Float[Array, "m n"]:
        if rows.size == 0:
            return rows
        return _forward(self.state, rows) if self.halved else jax.vmap(self.solve)(rows)

    def finish(self, vector: Vector) -> Vector:
        return _backward(self.state, vector) if self.halved else vector

    def solve(self, vector: Vector) -> Vector:
        if vector.size == 0:
            return vector
        if self.scale is None:
            return self.solver.compute(self.state, vector, {})[0]
        # An iterative solver's absolute tolerance must not see how small `vector` is.
        vector = self.scale * vector
        size = jnp.max(jnp.abs(vector))
        size = jnp.where(size > 0, size, 1)
        return size * self.scale * self.solver.compute(self.state, vector / size, {})[0]


Equalities = Float[Array, " p"]
Border = Float[Array, "p n"]


class Saddle(eqx.Module):
    """The system `M dx + Aᵀdy = f`, `A dx − shift · dy = g`, by a factor of `A M⁻¹ Aᵀ`."""

    inner: Definite
    """The factor of `M`."""
    lifted: Border
    """`begin` of each row of `A`."""
    lowered: Border
    """`A` after `finish`."""
    outer: Definite

    def __init__(
        self,
        inner: Definite,
        A: Border,
        relative: Scalar,
        empty: Scalar,
        more: Equalities | None,
    ):
        """The last three arguments give the shift of `A M⁻¹ Aᵀ`, as for `Definite`."""
        self.inner = inner
        self.lifted = inner.begin_each(A)
        self.lowered = self.lifted if inner.halved else A
        schur = inner_products(self.lifted, self.lowered)
        self.outer = Definite(inner.solver, schur, relative, empty, more)

    def solve(self, f: Vector, g: Equalities) -> tuple[Vector, Equalities]:
        u = self.inner.begin(f)
        dy = self.outer.solve(self.lowered @ u - g)
        return self.inner.finish(u - dy @ self.lifted), dy
