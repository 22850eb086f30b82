"""Cones with the closed-form pairs of barriers of Nesterov (2008), (1.2) to (1.4).

The two barriers of a pair are not conjugate, and neither needs an equation solved.
"""

import jax.numpy as jnp

from ..shapes import Scalar
from .base import Cone
from .exponential import Exponential
from .metric import Vector
from .power import Power


class AsymmetricExponential(Exponential):
    """`Exponential`, with the dual barrier of (1.4) in Nesterov (2008).

    The Gordan and the asymmetric solvers use it in place of the conjugate.
    """

    def dual_barrier(self, z: Vector) -> Scalar:
        return self.barrier(jnp.stack([z[0] - z[1], -z[0], z[2]]))


class AsymmetricPower(Power):
    """The cone of `Power`, with the barriers (1.2) and (1.3) of Nesterov (2008).

    Both have the parameter 4. The Gordan and the asymmetric solvers use the second in
    place of the first's conjugate.
    """

    def barrier(self, s: Vector) -> Scalar:
        alpha = jnp.asarray(self.alpha, s.dtype)
        return super().barrier(s) - alpha * jnp.log(s[0]) - (1 - alpha) * jnp.log(s[1])

    def dual_barrier(self, z: Vector) -> Scalar:
        alpha = jnp.asarray(self.alpha, z.dtype)
        return self.barrier(jnp.stack([z[0] / alpha, z[1] / (1 - alpha), z[2]]))

    def interior_point(self) -> Vector:
        alpha = jnp.asarray(self.alpha)
        return jnp.stack([jnp.sqrt(1 + 2 * alpha), jnp.sqrt(3 - 2 * alpha), 0 * alpha])

    def degree(self) -> float:
        return 4.0

    def invert_gradient(self, y: Vector) -> Vector:
        return Cone.invert_gradient(self, y)
