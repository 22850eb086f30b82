"""The power cone with any number of exponents."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..shapes import Flag, Scalar
from ..tracing import is_traced
from .base import Cone
from .convex import checked_size
from .metric import Vector
from .power import invert_power

_SUM_TOLERANCE = 1e-5
"""How far the exponents' sum may be from 1, which allows for float32."""


class GeneralisedPower(Cone):
    """Rows `(x, w)` with `Π xᵢ^αᵢ ≥ ‖w‖`, and the barrier of Roy and Xiao (2022).

    Args:
        alpha: A positive exponent for each `xᵢ`; their sum is 1. It is differentiable,
            as `alpha / sum(alpha)`.
        n: The length of `w`.
    """

    alpha: Float[Array | np.ndarray, " bases"]
    n: int = eqx.field(static=True)

    def __init__(self, alpha: Float[ArrayLike, " bases"], n: int):
        self.n = checked_size(n, "GeneralisedPower's n", 1)
        is_jax = is_traced(alpha) or isinstance(alpha, Array)
        self.alpha = jnp.asarray(alpha) if is_jax else np.asarray(alpha, float)
        shape = self.alpha.shape
        if len(shape) != 1:
            raise ValueError(
                f"GeneralisedPower's alpha must be a vector, but has shape {shape}."
            )
        if not is_traced(alpha) and not _in_simplex(np.asarray(self.alpha)):
            raise ValueError(
                f"GeneralisedPower's alpha must be positive and sum to 1, but is {alpha}."
            )

    def _exponents(self, like: Vector) -> Vector:
        alpha = jnp.asarray(self.alpha, like.dtype)
        return alpha / jnp.sum(alpha)

    def barrier(self, s: Vector) -> Scalar:
        alpha = self._exponents(s)
        logs = jnp.log(s[: -self.n])
        ratio = s[-self.n :] * jnp.exp(-jnp.sum(alpha * logs))
        return -jnp.log1p(-jnp.sum(ratio**2)) - jnp.sum((1 + alpha) * logs)

    def interior_point(self) -> Vector:
        return jnp.pad(jnp.sqrt(1 + jnp.asarray(self.alpha)), (0, self.n))

    @property
    def dim(self) -> int:
        return self.alpha.shape[-1] + self.n

    def valid(self) -> Flag:
        return jnp.asarray(_in_simplex(self.alpha))

    def degree(self) -> float:
        return self.alpha.shape[-1] + 1.0

    def invert_gradient(self, y: Vector) -> Vector:
        return invert_power(self._exponents(y), y)


def _in_simplex(alpha: Array | np.ndarray) -> Bool[ArrayLike, ""]:
    return (alpha > 0).all() & (abs(alpha.sum() - 1) < _SUM_TOLERANCE)
