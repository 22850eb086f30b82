"""The exponential cone."""

import jax.numpy as jnp
import numpy as np

from .base import Cone, Scalar
from .metric import Vector


class Exponential(Cone):
    """Three rows `(x, y, z)` with `y exp(x/y) ≤ z` and `y > 0`, and the closure."""

    def barrier(self, s: Vector) -> Scalar:
        x, y, z = s
        log_y, log_z = jnp.log(y), jnp.log(z)
        return -jnp.log(y * (log_z - log_y) - x) - log_y - log_z

    def interior_point(self) -> np.ndarray:
        return np.array([-0.8278383990656786, 0.8051020015847954, 1.290927709856958])

    @property
    def dim(self) -> int:
        return 3

    def degree(self) -> float:
        return 3.0
