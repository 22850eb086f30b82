"""A positive semidefinite matrix, alone or bordered by equalities, factored by lineax."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.lax.linalg import triangular_solve
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..backend import inner_products, inverse_factor
from ..shapes import Scalar

Vector = Float[Array, " n"]
Square = Float[Array, "n n"]
Equalities = Float[Array, " p"]
Border = Float[Array, "p n"]
Options: TypeAlias = dict[str, ArrayLike]
"""Those of a lineax solver."""
Solved: TypeAlias = tuple[PyTree[Array], lx.RESULTS, dict[str, Array]]
"""What its `compute` returns: the solution, how that ended, and statistics."""

SMALL = 128
"""Up to this order, the arithmetic of an inverse costs less than the calls it saves."""


class _Square(lx.MatrixLinearOperator):
    """Its structure has the matrix's sharding, which lineax compares in `shard_map`."""

    def in_structure(self) -> jax.ShapeDtypeStruct:
        return jax.eval_shape(lambda: self.matrix[0])

    out_structure = in_structure


class HalvedCholesky(lx.Cholesky):
    """The default solver, whose forward and backward substitutions can be had apart.

    Its state is the lower factor, or the inverse of a small one. A solve is then two
    products, which fuse with their neighbours, in place of two calls to a library.
    """

    def init(self, operator: lx.AbstractLinearOperator, options: Options) -> PyTree:
        matrix = operator.as_matrix()
        if len(matrix) <= SMALL:
            return inverse_factor(matrix)
        return jnp.linalg.cholesky(matrix.T, symmetrize_input=False)

    def compute(self, state: PyTree, vector: Vector, options: Options) -> Solved:
        solution = _backward(state, _forward(state, vector))
        return solution, lx.RESULTS.successful, {}

    def transpose(self, state: PyTree, options: Options) -> tuple[PyTree, Options]:
        return state, options

    conj = transpose


def is_inverted(solver: lx.AbstractLinearSolver, *orders: int) -> bool:
    """Whether the solver keeps the inverse of each factor of these orders."""
    return isinstance(solver, HalvedCholesky) and max(orders) <= SMALL


def _forward(state: Square, rows: Float[Array, "*m n"]) -> Float[Array, "*m n"]:
    """`L⁻¹` times a vector, or times each row of a matrix."""
    if len(state) <= SMALL:
        return inner_products(rows, state) if rows.ndim > 1 else state @ rows
    return triangular_solve(state, rows.T, left_side=True, lower=True).T


def _backward(state: Square, vector: Vector) -> Vector:
    """`L⁻ᵀ vector`."""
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
    state: PyTree
    """The solver's factor."""
    scale: Vector | None
    """The diagonal scaling of the matrix that it factors."""
    shift: Vector
    """All that was added to the diagonal."""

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

        def shift_of(entries: Float[Array, "*m n"]) -> Float[Array, "*m n"]:
            shift = jnp.where(entries <= 0, empty, relative * entries)
            return (
                shift if more is None else shift + jnp.broadcast_to(more, shift.shape)
            )

        self.shift = shift_of(jnp.diagonal(matrix))
        if matrix.size == 0:
            return
        on_diagonal = jnp.eye(matrix.shape[0], dtype=bool)
        matrix = jnp.where(on_diagonal, matrix + shift_of(matrix), matrix)
        # Cholesky's rounding errors do not depend on a diagonal scaling; others' do.
        if not isinstance(solver, lx.Cholesky):
            self.scale = jax.lax.rsqrt(jnp.diagonal(matrix))
            matrix = self.scale[:, None] * matrix * self.scale[None, :]
        operator = _Square(matrix, frozenset([lx.positive_semidefinite_tag]))
        self.state = solver.init(operator, {})

    @property
    def has_halves(self) -> bool:
        """Whether `backward` is the transpose of `forward`. Otherwise it does nothing."""
        return isinstance(self.solver, HalvedCholesky) and self.state is not None

    def forward(self, vector: Vector) -> Vector:
        """The first part of `solve`, which is `backward(forward(vector))`."""
        return _forward(self.state, vector) if self.has_halves else self.solve(vector)

    def forward_each(self, rows: Float[Array, "m n"]) -> Float[Array, "m n"]:
        if rows.size == 0:
            return rows
        if self.has_halves:
            return _forward(self.state, rows)
        return jax.vmap(self.solve)(rows)

    def backward(self, vector: Vector) -> Vector:
        return _backward(self.state, vector) if self.has_halves else vector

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


class Saddle(eqx.Module):
    """The system `M dx + Aᵀdy = f`, `A dx − shift · dy = g`, by a factor of `A M⁻¹ Aᵀ`."""

    inner: Definite
    """The factor of `M`."""
    forward_rows: Border
    """`inner.forward` of each row of `A`."""
    backward_rows: Border
    """The matrix of `A` times `inner.backward`."""
    outer: Definite
    """The factor of `A M⁻¹ Aᵀ`."""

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
        self.forward_rows = inner.forward_each(A)
        self.backward_rows = self.forward_rows if inner.has_halves else A
        schur = inner_products(self.forward_rows, self.backward_rows)
        self.outer = Definite(inner.solver, schur, relative, empty, more)

    def solve(self, f: Vector, g: Equalities) -> tuple[Vector, Equalities]:
        u = self.inner.forward(f)
        dy = self.outer.solve(self.backward_rows @ u - g)
        return self.inner.backward(u - dy @ self.forward_rows), dy
