"""A set from a user's barrier."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..cones.custom import GivenBarrier, PointLike, ScalarFunction
from ..cones.metric import Vector
from ..shapes import Scalar
from ..tracing import is_traced


class BarrierSet(GivenBarrier):
    """The convex set that is defined by a self-concordant barrier.

    A barrier that is plainly unfit is refused here; `check_cone` looks harder.

    Args:
        barrier: `Φ(s)`, a scalar that is NaN or +inf outside the set. The arrays of an
            Equinox module, and traced values that a function closes over, are
            differentiable parameters.
        degree: The barrier parameter `θ ≥ 1`, which bounds `⟨∇Φ, ∇²Φ⁻¹∇Φ⟩`.
        interior_point: Any point well inside.
        conjugate: `Φ*(y) = sup ⟨y, s⟩ − Φ(s)`, which is NaN or +inf outside its domain.
            By default Newton's method finds it.
        contains: A test of membership, if the barrier is finite somewhere outside.
    """

    parameter: float = eqx.field(static=True)
    conjugate_function: ScalarFunction | None

    def __init__(
        self,
        barrier: ScalarFunction,
        degree: float,
        interior_point: PointLike,
        conjugate: ScalarFunction | None = None,
        contains: ScalarFunction | None = None,
    ):
        if is_traced(degree) or np.ndim(degree) != 0 or not 1 <= degree < np.inf:
            raise ValueError(
                f"degree must be a plain number, at least 1, but is {degree!r}."
            )
        self._adopt(barrier, interior_point, contains)
        self.parameter = float(degree)
        self.conjugate_function = self._optional(conjugate, "conjugate")

    def degree(self) -> float:
        return self.parameter

    def conjugate(self, y: Vector) -> Scalar:
        if self.conjugate_function is None:
            return super().conjugate(y)
        return jnp.asarray(self.conjugate_function(y), y.dtype)

    @property
    def _inverts_by_newton(self) -> bool:
        return self.conjugate_function is None

    def invert_gradient(self, y: Vector) -> Vector:
        if self.conjugate_function is None:
            return super().invert_gradient(y)
        value, s = jax.value_and_grad(self.conjugate)(y)
        return jnp.where(jnp.isfinite(value), s, jnp.nan)
