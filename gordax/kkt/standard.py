"""Newton systems for `Ax = b, x ∈ K`, which factor `A H⁻¹ Aᵀ` alone."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from ..cones.product import ProductMetric
from ..linalg.cholesky_qr import Gramian
from ..linalg.definite import Definite, is_inverted
from ..linalg.matrices import Triplets, to_dense, transposed_product
from ..presolve import Point, Program, ProximalWeights
from ..trees import Scalar
from .regularisation import DUAL_REG, STANDARD_FORM_REG
from .system import Factored, NewtonSystem


class StandardSystem(NewtonSystem):
    """For a linear cost and a `G` that only scales and permutes, so `x` can go."""

    inverse: Triplets
    """`G⁻¹`."""
    A: Float[Array, "p rows"]
    """`A G⁻¹`."""
    twice: bool = eqx.field(static=True)

    def __init__(self, program: Program, solver: lx.AbstractLinearSolver, twice: bool):
        assert isinstance(program.G, Triplets)
        self.program = program
        self.solver = solver
        self.twice = twice
        self.inverse = program.G.with_values(1 / program.G.values).T
        self.A = jax.vmap(lambda a: self.inverse.T @ a)(to_dense(program.A))
        self.is_small = is_inverted(solver, len(self.A))
        self.has_spare_digits = False

    def _factor(
        self,
        metric: ProductMetric,
        reg_factor: Scalar,
        near: Any,
        penalty: ProximalWeights,
    ) -> Factored:
        program = self.program
        unit = self.program.eps * reg_factor
        half = jax.vmap(metric.inverse_root_t)(self.A)
        delta = penalty.delta
        if self.twice:
            shift = DUAL_REG * unit / penalty.equalities
            shift = shift if delta is None else shift + delta
            schur = Gramian(jnp.diag(shift), half.T, unit)
        else:
            matrix = half @ half.T
            relative = STANDARD_FORM_REG * unit
            schur = Definite(self.solver, matrix, relative, unit**2, delta)
            shift = schur.shift
        return _Standard(program, metric, self.inverse, self.A, schur, shift)


class _Standard(Factored):
    inverse: Triplets
    A: Float[Array, "p rows"]
    schur: Definite | Gramian
    shift: Float[Array, " p"]

    def delta(self) -> Float[Array, " p"]:
        return self.shift

    def solve(self, rhs: Point) -> Point:
        H = self.metric
        dz = transposed_product(self.inverse, rhs.x)
        scaled = H.inverse_root_t(rhs.s - dz)
        if isinstance(self.schur, Gramian):
            u = self.schur.enter(self.A @ rhs.z - rhs.y, -scaled)
            dy, image = self.schur.leave(self.schur.second.solve(u))
        else:
            dy = self.schur.solve(self.A @ (rhs.z - H.inverse_root(scaled)) - rhs.y)
            image = H.inverse_root_t(dy @ self.A)
        # The sum cancels. In scaled rows, its rounding stays along a curved boundary.
        ds = H.inverse_root(scaled + image)
        return Point(self.inverse @ (rhs.z - ds), dy, dz - dy @ self.A, ds)
