"""The exponential cone."""

import jax.numpy as jnp
import numpy as np

from ..shapes import Scalar
from .base import Cone
from .metric import Vector
from .roots import log_omega


class Exponential(Cone):
    """Three rows `(x, y, z)` with `y exp(x/y) ≤ z` and `y > 0`, and the closure."""

    def barrier(self, s: Vector) -> Scalar:
        x, y, z = s
        log_y = jnp.log(y)
        log_z = jnp.log(z)
        return -jnp.log(y * (log_z - log_y) - x) - log_y - log_z

    def interior_point(self) -> np.ndarray:
        return np.array([-0.8278383990656786, 0.8051020015847954, 1.290927709856958])

    @property
    def dim(self) -> int:
        return 3

    def degree(self) -> float:
        return 3.0

    def invert_gradient(self, y: Vector) -> Vector:
        a = y[0]
        b = -y[1]
        c = -y[2]
        log_ratio = jnp.log(a) - jnp.log(c)
        v = log_omega(2 + b / a - log_ratio)
        middle = 1 / (a * jnp.expm1(v))
        first = middle * (v + log_ratio) - 1 / a
        return jnp.stack([first, middle, middle * jnp.exp(v + log_ratio)])
