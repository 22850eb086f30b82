"""The three-dimensional power cone."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..shapes import Flag, Scalar
from ..tracing import is_traced
from .base import Cone
from .metric import Vector
from .roots import bisect


class Power(Cone):
    """Three rows `(x, y, z)` with `x^α y^(1−α) ≥ |z|`, for `0 < α < 1`.

    The barrier is that of Chares (2009). `alpha` is differentiable.
    """

    alpha: Float[Array | np.ndarray, ""]

    def __init__(self, alpha: Float[ArrayLike, ""]):
        shape = np.shape(alpha)
        if shape:
            raise ValueError(f"Power's alpha must be a scalar, but has shape {shape}.")
        if is_traced(alpha):
            self.alpha = jnp.asarray(alpha)
            return
        self.alpha = alpha if isinstance(alpha, Array) else np.asarray(alpha, float)
        if not 0 < float(self.alpha) < 1:
            raise ValueError(f"Power's alpha must lie in (0, 1), but is {alpha}.")

    def barrier(self, s: Vector) -> Scalar:
        x, y, z = s
        alpha = jnp.asarray(self.alpha, s.dtype)
        log_x = jnp.log(x)
        log_y = jnp.log(y)
        log_mean = alpha * log_x + (1 - alpha) * log_y
        ratio = z * jnp.exp(-log_mean)
        return -jnp.log1p(-(ratio**2)) - (1 + alpha) * log_x - (2 - alpha) * log_y

    def interior_point(self) -> Vector:
        alpha = jnp.asarray(self.alpha)
        return jnp.stack([jnp.sqrt(1 + alpha), jnp.sqrt(2 - alpha), 0 * alpha])

    @property
    def dim(self) -> int:
        return 3

    def valid(self) -> Flag:
        return jnp.asarray((self.alpha > 0) & (self.alpha < 1))

    def degree(self) -> float:
        return 3.0

    def invert_gradient(self, y: Vector) -> Vector:
        return invert_power(jnp.stack([self.alpha, 1 - self.alpha]).astype(y.dtype), y)


def invert_power(alpha: Vector, y: Vector) -> Vector:
    """Invert the gradient of a power cone's barrier, for any number of exponents."""
    r = -y[: alpha.size]
    q = y[alpha.size :]

    def bases(v: Scalar) -> tuple[Vector, Scalar]:
        x = (1 + alpha + jnp.exp(v) * alpha) / r
        return x, 2 * jnp.sum(alpha * jnp.log(x)) - jnp.log(2 + jnp.exp(v))

    log_square = jnp.log(jnp.sum(q**2))
    reach = 2 - np.log(jnp.finfo(y.dtype).eps)
    v = bisect(lambda v: v - bases(v)[1] - log_square, 0 * r[0], float(reach))
    x, log_size = bases(v)
    return jnp.concatenate([x, q * jnp.exp(log_size)])
