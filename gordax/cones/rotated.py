"""The rotated second-order cone, as a reflection of the plain one."""

import jax.numpy as jnp
import numpy as np

from ..trees import Scalar
from .base import Scaling
from .contact import Approach
from .convex import size_field
from .factored import ImplicitMetric
from .metric import Metric, Vector
from .second_order import SecondOrder
from .symmetric import SymmetricCone, coarse


def turn(v: Vector) -> Vector:
    """The reflection that exchanges the two cones."""
    return jnp.concatenate([jnp.stack([v[0] + v[1], v[0] - v[1]]) / 2**0.5, v[2:]])


class TurnedMetric(ImplicitMetric):
    inner: Metric

    def root(self, v: Vector) -> Vector:
        return self.inner.root(turn(v))

    def inverse_root(self, v: Vector) -> Vector:
        return turn(self.inner.inverse_root(v))


class RotatedSecondOrder(SymmetricCone):
    """`n` rows `(u, v, w)` with `‖w‖² ≤ 2uv`, for `u, v ≥ 0`."""

    n: int = size_field("RotatedSecondOrder's n", 2)

    @property
    def _plain(self) -> SecondOrder:
        return SecondOrder(self.n)

    def barrier(self, s: Vector) -> Scalar:
        room = 2 * s[0] * s[1] - jnp.sum(s[2:] ** 2)
        return jnp.where(s[0] > 0, -jnp.log(room), jnp.inf)

    def interior_point(self) -> np.ndarray:
        return np.r_[1.0, 1.0, np.zeros(self.n - 2)]

    @property
    def dim(self) -> int:
        return self.n

    def degree(self) -> float:
        return 2.0

    def _balance(self, sizes: Vector) -> Vector:
        shift = coarse((sizes[1] - sizes[0]) / 2)
        return jnp.pad(jnp.stack([shift, -shift]), (0, self.n - 2))

    def metric(self, s: Vector) -> Metric:
        return TurnedMetric(self._plain.metric(turn(s)))

    def scaling(self, s: Vector, z: Vector) -> Scaling:
        inner = self._plain.scaling(turn(s), turn(z))
        return Scaling(TurnedMetric(inner.metric), turn(inner.centre), inner)

    def correction(self, scaling: Scaling, ds: Vector, dz: Vector) -> Vector:
        return turn(self._plain.correction(scaling.local, turn(ds), turn(dz)))

    def step_limit(self, scaling: Scaling, ds: Vector, dz: Vector) -> Scalar:
        return self._plain.step_limit(scaling.local, turn(ds), turn(dz))

    def misalignment(self, scaling: Scaling, s: Vector, z: Vector) -> Scalar:
        return self._plain.misalignment(scaling.local, turn(s), turn(z))

    def smoothed(self, s: Vector, z: Vector, mu: Scalar) -> tuple[Vector, Vector]:
        s, z = self._plain.smoothed(turn(s), turn(z), mu)
        return turn(s), turn(z)

    def _spectrum(self, v: Vector) -> Vector:
        return self._plain._spectrum(turn(v))

    def _central(self, v: Vector, approach: Approach) -> tuple[Vector, Vector, Scaling]:
        s, z, inner = self._plain._central(turn(v), approach)
        scaling = Scaling(TurnedMetric(inner.metric), turn(inner.centre), inner)
        return turn(s), turn(z), scaling
