"""Dense Newton systems: eliminate the cone rows, then the variables."""

import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float

from ..cones.product import ProductMetric
from ..linalg.cholesky_qr import Gramian
from ..linalg.definite import Definite, Saddle, is_inverted
from ..linalg.matrices import to_dense, transposed_product
from ..presolve import Point, Program, ProximalWeights
from ..shapes import Scalar
from .bounds import bound_weights
from .gram import Gram
from .regularisation import DUAL_REG, PRIMAL_REG
from .system import Factored, NewtonSystem

_AUGMENTATION = 16
"""With digits to spare in `M`, the term `AᵀρA` is this many times as large. Firmer equalities
leave fewer digits to lose in `A M⁻¹ Aᵀ`."""
_COSTLY_ORDER = 250
_FEW_ROWS = 1024
"""With more, a product with `G` costs more than a test of the direction does."""


class DenseSystem(NewtonSystem):
    """Factor `M = P + GᵀHG + AᵀρA`, and then `A M⁻¹ Aᵀ`.

    `AᵀρA` changes no solution. It makes `M` definite whenever the system is regular.
    With the equalities' own weights as `ρ`, the two factors share the lost digits.
    For spare digits, `M` is factored by Cholesky QR.
    """

    A: Float[Array, "p n"]
    P: Float[Array, "n n"]
    gram: Gram

    def __init__(
        self, program: Program, solver: lx.AbstractLinearSolver, has_spare_digits: bool
    ):
        n = program.c.size
        P = jnp.zeros((n, n), program.dtype) if program.P is None else program.P
        has_few_rows = program.G.shape[0] <= _FEW_ROWS
        self.program = program
        self.solver = solver
        self.has_spare_digits = has_spare_digits
        self.is_small = has_few_rows and is_inverted(solver, *program.A.shape)
        self.A = to_dense(program.A)
        self.P = to_dense(P)
        self.gram = Gram(program)

    @property
    def is_costly(self) -> bool:
        return self.program.c.size >= _COSTLY_ORDER

    @property
    def forms_metric(self) -> bool:
        return not self.has_spare_digits

    def _factor(
        self,
        metric: ProductMetric,
        reg_factor: Scalar,
        near: Point | None,
        proximal_weights: ProximalWeights,
    ) -> Factored:
        rounding = self.program.eps * reg_factor
        if self.has_spare_digits:
            return self._cholesky_qr(metric, rounding, proximal_weights)
        return self._cholesky(metric, rounding, proximal_weights)

    def _cholesky(
        self, metric: ProductMetric, rounding: Scalar, proximal_weights: ProximalWeights
    ) -> Factored:
        rho = proximal_weights.equalities
        rows_of_A = jnp.sqrt(rho)[:, None] * self.A
        M = self.gram.add_to(self.program.P_factor * self.P, metric, rows_of_A)
        inner = Definite(
            self.solver, M, PRIMAL_REG * rounding, rounding, proximal_weights.proximal
        )
        saddle = Saddle(
            inner, self.A, DUAL_REG * rounding, rounding**2, proximal_weights.delta
        )
        return _Cholesky(self.program, metric, saddle, rho)

    def _cholesky_qr(
        self, metric: ProductMetric, rounding: Scalar, proximal_weights: ProximalWeights
    ) -> Factored:
        program = self.program
        # A shift relative to the whole diagonal would undo the gain in digits.
        shift = PRIMAL_REG * rounding * proximal_weights.columns(program)
        if proximal_weights.proximal is not None:
            shift += proximal_weights.proximal
        base = program.P_factor * self.P
        base += jnp.diag(bound_weights(program, metric) + shift)

        rho = _AUGMENTATION * proximal_weights.equalities
        rows_of_G = self.gram.root(metric)
        rows_of_A = jnp.sqrt(rho)[:, None] * self.A
        gramian = Gramian(base, jnp.concatenate([rows_of_G, rows_of_A]), rounding)
        A_in_frame = gramian.rows[len(rows_of_G) :] / jnp.sqrt(rho)[:, None]
        saddle = Saddle(
            gramian.second,
            A_in_frame,
            DUAL_REG * rounding,
            rounding**2,
            proximal_weights.delta,
        )
        return _CholeskyQR(program, metric, saddle, rho, gramian)


class _Dense(Factored):
    saddle: Saddle
    rho: Float[Array, " p"]

    def delta(self) -> Float[Array, " p"]:
        return self.saddle.outer.shift


class _Cholesky(_Dense):
    def solve(self, rhs: Point) -> Point:
        program = self.program
        H = self.metric
        # Each read of a point's part is a slice of its own.
        y = rhs.y
        z = rhs.z
        s = rhs.s
        reduced = rhs.x + program.rows_t(H.mv(z) - s)
        reduced += transposed_product(program.A, self.rho * y)
        dx, dy = self.saddle.solve(reduced, y)
        ds = z - program.rows(dx)
        return Point(dx, dy, s - H.mv(ds), ds)


class _CholeskyQR(_Dense):
    gramian: Gramian

    def solve(self, rhs: Point) -> Point:
        program = self.program
        H = self.metric
        bound_rows = program.bound_rows
        y = rhs.y
        z = rhs.z
        s = rhs.s
        is_bound = np.arange(z.size) < bound_rows

        # The rows of `G` and of `A` enter by their weights, and the bounds as a sum.
        root_z = H.root(z)
        summed = jnp.where(is_bound, H.mv(z), 0) - s if bound_rows else -s
        weights = jnp.append(root_z[bound_rows:], jnp.sqrt(self.rho) * y)
        u = self.gramian.enter(rhs.x + program.rows_t(summed), weights)
        u, dy = self.saddle.solve(u, y)
        dx, image = self.gramian.leave(u)
        ds = z - program.rows(dx)

        # Taking `WG dx` from the factor keeps the dual equation exact, however poor dx is.
        root_ds = root_z - jnp.pad(image[: z.size - bound_rows], (bound_rows, 0))
        if bound_rows:
            root_ds = jnp.where(is_bound, H.root(ds), root_ds)
        return Point(dx, dy, s - H.root_t(root_ds), ds)
