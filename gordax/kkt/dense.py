"""Dense Newton systems: eliminate the cone rows, then the variables."""

from typing import Any

import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float

from ..cones.product import ProductMetric
from ..linalg.cholesky_qr import Gramian
from ..linalg.definite import FEW_ROWS, Definite, Saddle, is_inverted
from ..linalg.matrices import to_dense, transposed_product
from ..presolve import Point, Program, ProximalWeights
from ..trees import Scalar
from .gram import Gram, bound_weights
from .regularisation import DUAL_REG, PRIMAL_REG
from .system import Factored, NewtonSystem

_AUGMENTATION = 16
"""With digits to spare in `M`, the term `AᵀρA` is this many times as large. Firmer equalities
leave fewer digits to lose in `A M⁻¹ Aᵀ`."""


class DenseSystem(NewtonSystem):
    """Factor `M = P + GᵀHG + AᵀρA`, and then `A M⁻¹ Aᵀ`.

    `AᵀρA` changes no solution. It makes `M` definite whenever the system is regular.
    With the equalities' own penalty as `ρ`, the two factors share the lost digits.
    """

    A: Float[Array, "p n"]
    P: Float[Array, "n n"]
    gram: Gram

    def __init__(self, program: Program, solver: lx.AbstractLinearSolver, twice: bool):
        self.program = program
        self.solver = solver
        self.has_spare_digits = twice
        self.A = to_dense(program.A)
        self.gram = Gram(program)
        n = program.c.size
        P = jnp.zeros((n, n), program.dtype) if program.P is None else program.P
        self.P = to_dense(P)
        few = program.G.shape[0] <= FEW_ROWS
        self.is_small = few and is_inverted(solver, *self.A.shape)

    def _factor(
        self,
        metric: ProductMetric,
        reg_factor: Scalar,
        near: Any,
        penalty: ProximalWeights,
    ) -> Factored:
        program = self.program
        unit = self.program.eps * reg_factor
        if self.has_spare_digits:
            return self._twice(metric, unit, penalty)
        rho = penalty.equalities
        proximal = penalty.proximal
        rows = jnp.sqrt(rho)[:, None] * self.A
        matrix = self.gram.add_to(program.P_factor * self.P, metric, rows)
        inner = Definite(self.solver, matrix, PRIMAL_REG * unit, unit, proximal)
        saddle = Saddle(inner, self.A, DUAL_REG * unit, unit**2, penalty.delta)
        return _Once(program, metric, saddle, rho)

    def _twice(
        self, metric: ProductMetric, unit: Array, penalty: ProximalWeights
    ) -> Factored:
        program = self.program
        rho = _AUGMENTATION * penalty.equalities
        # A shift relative to the whole diagonal would undo the gain in digits.
        shift = PRIMAL_REG * unit * penalty.columns(program)
        shift = shift if penalty.proximal is None else shift + penalty.proximal
        base = program.P_factor * self.P
        base += jnp.diag(bound_weights(program, metric) + shift)
        rows = [self.gram.half(metric), jnp.sqrt(rho)[:, None] * self.A]
        inner = Gramian(base, jnp.concatenate(rows), unit)
        framed = inner.rows[len(rows[0]) :] / jnp.sqrt(rho)[:, None]
        saddle = Saddle(inner.second, framed, DUAL_REG * unit, unit**2, penalty.delta)
        return _Twice(program, metric, saddle, rho, inner)


class _Dense(Factored):
    saddle: Saddle
    rho: Float[Array, " p"]

    def delta(self) -> Float[Array, " p"]:
        return self.saddle.outer.shift


class _Once(_Dense):
    def solve(self, rhs: Point) -> Point:
        program = self.program
        H = self.metric
        y = rhs.y
        z = rhs.z
        s = rhs.s
        reduced = rhs.x + program.rows_t(H.mv(z) - s)
        reduced += transposed_product(program.A, self.rho * y)
        dx, dy = self.saddle.solve(reduced, y)
        ds = z - program.rows(dx)
        return Point(dx, dy, s - H.mv(ds), ds)


class _Twice(_Dense):
    frame: Gramian

    def solve(self, rhs: Point) -> Point:
        program = self.program
        H = self.metric
        skip = self.program.bound_rows
        y = rhs.y
        z = rhs.z
        s = rhs.s
        bound = np.arange(z.size) < skip
        scaled = H.root(z)
        term = jnp.where(bound, H.mv(z), 0) - s if skip else -s
        weights = jnp.append(scaled[skip:], jnp.sqrt(self.rho) * y)
        u = self.frame.enter(rhs.x + program.rows_t(term), weights)
        u, dy = self.saddle.solve(u, y)
        dx, image = self.frame.leave(u)
        ds = z - program.rows(dx)
        # Taking `WG dx` from the factor keeps the dual equation exact, however poor dx is.
        scaled -= jnp.pad(image[: ds.size - skip], (skip, 0))
        scaled = jnp.where(bound, H.root(ds), scaled) if skip else scaled
        return Point(dx, dy, s - H.root_t(scaled), ds)
