"""Dense Newton systems: eliminate the cone rows, then the variables."""

import jax
import lineax as lx
from jaxtyping import Array, ArrayLike, Float

from ..cones.product import ProductMetric
from ..matrices import to_dense
from ..program import Point, Program
from .definite import Definite
from .gram import Gram
from .system import Factored, NewtonSystem


class DenseSystem(NewtonSystem):
    """Factor `M = P + GᵀHG + AᵀA`, and then `A M⁻¹ Aᵀ`.

    `AᵀA` changes no solution. It makes `M` definite whenever the system is regular.
    """

    A: Float[Array, "p n"]
    constant: Float[Array, "n n"]
    gram: Gram

    def __init__(self, program: Program, solver: lx.AbstractLinearSolver):
        self.program, self.solver = program, solver
        self.A = to_dense(program.A)
        self.constant = self.A.T @ self.A
        if program.P is not None:
            self.constant += to_dense(program.P)
        self.gram = Gram(program)

    def factor(
        self,
        metric: ProductMetric,
        caution: Float[ArrayLike, ""] = 1.0,
        near: Point | None = None,
    ) -> Factored:
        unit = self.program.eps * caution
        matrix = self.gram.add_to(self.constant, metric)
        inner = Definite(self.solver, matrix, 2 * unit, unit)
        lifted = jax.vmap(inner.begin)(self.A) if self.A.size else self.A
        lowered = lifted if inner.halved else self.A
        outer = Definite(self.solver, lifted @ lowered.T, 16 * unit, unit**2)
        return _Dense(self.program, metric, inner, lifted, lowered, outer)


class _Dense(Factored):
    inner: Definite
    lifted: Float[Array, "p n"]
    """`begin` of each row of `A`."""
    lowered: Float[Array, "p n"]
    """`A` after `finish`."""
    outer: Definite

    def solve(self, rhs: Point) -> Point:
        program, H = self.program, self.metric
        reduced = rhs.x + program.rows_t(H.mv(rhs.z) - rhs.s)
        u = self.inner.begin(reduced) + rhs.y @ self.lifted
        dy = self.outer.solve(self.lowered @ u - rhs.y)
        dx = self.inner.finish(u - dy @ self.lifted)
        ds = rhs.z - program.rows(dx)
        return Point(dx, dy, rhs.s - H.mv(ds), ds)
