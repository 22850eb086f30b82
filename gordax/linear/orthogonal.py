"""Dense Newton systems by QR, for a linear cost: slower, but with twice the digits."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from ..cones.product import ProductMetric
from ..matrices import to_dense
from ..program import Point, Program
from ..trees import largest
from .definite import Definite, HalvedCholesky
from .gram import Gram, bound_weights
from .system import Factored, NewtonSystem


class OrthogonalSystem(NewtonSystem):
    """Factor `[WG; A] = QR`, where `DenseSystem` forms that matrix's square."""

    A: Float[Array, "p n"]
    gram: Gram

    def __init__(self, program: Program):
        self.program, self.solver = program, HalvedCholesky()
        self.A, self.gram = to_dense(program.A), Gram(program)

    def factor(
        self,
        metric: ProductMetric,
        caution: Float[ArrayLike, ""] = 1.0,
        near: Point | None = None,
    ) -> Factored:
        program, half = self.program, self.gram.half(metric).T
        shift = unit = program.eps * caution
        if near is not None:
            # Without a dual interior x diverges, and so would the shift's error.
            shift *= (1 + largest(near.z)) / jnp.maximum(largest(near.x) / 1e3, 1)
        shift += unit**1.6 * jnp.sum(half**2, axis=0) + bound_weights(program, metric)
        Q, R = jnp.linalg.qr(jnp.concatenate([half, self.A, jnp.diag(jnp.sqrt(shift))]))
        m, p = len(half), len(self.A)
        rows, equalities = Q[:m], Q[m : m + p]
        outer = Definite(self.solver, equalities @ equalities.T, 16 * unit, unit**2)
        return _Orthogonal(program, metric, R, rows, equalities, outer)


class _Orthogonal(Factored):
    R: Float[Array, "n n"]
    rows: Float[Array, "m n"]
    """`WGR⁻¹`."""
    equalities: Float[Array, "p n"]
    """`AR⁻¹`."""
    outer: Definite

    def solve(self, rhs: Point) -> Point:
        program, H, skip = self.program, self.metric, self.program.bound_rows
        reduced = rhs.x + program.rows_t(H.mv(rhs.z) - rhs.s)
        u = solve_triangular(self.R, reduced, trans="T") + rhs.y @ self.equalities
        dy = self.outer.solve(self.equalities @ u - rhs.y)
        u -= dy @ self.equalities
        dx = solve_triangular(self.R, u)
        ds = rhs.z - program.rows(dx)
        # Taking `WG dx` from Q keeps the dual equation exact, however poor dx is.
        scaled = H.root(rhs.z) - jnp.pad(self.rows @ u, (skip, 0))
        scaled = jnp.where(jnp.arange(ds.size) < skip, H.root(ds), scaled)
        return Point(dx, dy, rhs.s - H.root_t(scaled), ds)
