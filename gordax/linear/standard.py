"""Newton systems for `Ax = b, x ∈ K`, which factor `A H⁻¹ Aᵀ` alone."""

import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, ArrayLike, Float

from ..cones.product import ProductMetric
from ..matrices import Triplets, to_dense, transposed_product
from ..program import Point, Program
from .definite import Definite
from .system import Factored, NewtonSystem


class StandardSystem(NewtonSystem):
    """For a linear cost and a `G` that only scales and permutes, so `x` can go."""

    inverse: Triplets
    """`G⁻¹`."""
    A: Float[Array, "p rows"]
    """`A G⁻¹`."""

    def __init__(self, program: Program, solver: lx.AbstractLinearSolver):
        assert isinstance(program.G, Triplets)
        self.program, self.solver = program, solver
        self.inverse = program.G.with_values(1 / program.G.values).T
        self.A = jax.vmap(lambda a: self.inverse.T @ a)(to_dense(program.A))

    def factor(
        self,
        metric: ProductMetric,
        caution: Float[ArrayLike, ""] = 1.0,
        near: Point | None = None,
    ) -> Factored:
        unit = self.program.eps * caution
        half = jax.vmap(metric.inverse_root_t)(self.A)
        schur = Definite(self.solver, half @ half.T, 4 * unit, unit**2)
        return _Standard(self.program, metric, self.inverse, self.A, schur)


class _Standard(Factored):
    inverse: Triplets
    A: Float[Array, "p rows"]
    schur: Definite

    def solve(self, rhs: Point) -> Point:
        H = self.metric
        dz = transposed_product(self.inverse, rhs.x)
        ds = H.solve(rhs.s - dz)
        dy = self.schur.solve(self.A @ (rhs.z - ds) - rhs.y)
        pull = jnp.matmul(dy, self.A)
        ds += H.solve(pull)
        return Point(self.inverse @ (rhs.z - ds), dy, dz - pull, ds)
