"""The rotated second-order cone, as a reflection of the plain one."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..shapes import Scalar
from .contact import Approach
from .convex import size_field
from .factored import ImplicitMetric
from .metric import Metric, Vector
from .scaling import Scaling
from .second_order import SecondOrder
from .symmetric import SymmetricCone, coarse


def turn(v: Vector) -> Vector:
    """The reflection that exchanges the two cones."""
    return jnp.concatenate([jnp.stack([v[0] + v[1], v[0] - v[1]]) / 2**0.5, v[2:]])


class Frame(eqx.Module):
    """A map onto the plain cone: multiply `u` by a factor, divide `v` by it, and `turn`.

    The reflection adds `u` to `v`, which would round away the smaller of the two.
    """

    factors: Vector

    @staticmethod
    def levelling(s: Vector) -> "Frame":
        """The one that gives `s` equal `u` and `v`."""
        factor = jax.lax.stop_gradient(jnp.sqrt(s[1]) / jnp.sqrt(s[0]))
        head = jnp.stack([factor, 1 / factor])
        return Frame(jnp.pad(head, (0, s.size - 2), constant_values=1))

    def slack(self, s: Vector) -> Vector:
        """From the rotated cone to the plain one. The `rotated_` methods go back."""
        return turn(self.factors * s)

    def dual(self, z: Vector) -> Vector:
        return turn(z / self.factors)

    def rotated_slack(self, plain: Vector) -> Vector:
        return turn(plain) / self.factors

    def rotated_dual(self, plain: Vector) -> Vector:
        return self.factors * turn(plain)

    def rotated_scaling(self, plain: Scaling) -> Scaling:
        metric = TurnedMetric(plain.metric, self)
        return Scaling(metric, self.rotated_dual(plain.centre), (plain, self))


class TurnedMetric(ImplicitMetric):
    inner: Metric
    frame: Frame

    def root(self, v: Vector) -> Vector:
        return self.inner.root(self.frame.slack(v))

    def inverse_root(self, v: Vector) -> Vector:
        return self.frame.rotated_slack(self.inner.inverse_root(v))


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
        frame = Frame.levelling(s)
        return TurnedMetric(self._plain.metric(frame.slack(s)), frame)

    def scaling(self, s: Vector, z: Vector) -> Scaling:
        frame = Frame.levelling(s)
        return frame.rotated_scaling(self._plain.scaling(frame.slack(s), frame.dual(z)))

    def correction(self, scaling: Scaling, ds: Vector, dz: Vector) -> Vector:
        plain, frame = scaling.local
        term = self._plain.correction(plain, frame.slack(ds), frame.dual(dz))
        return frame.rotated_dual(term)

    def step_limit(self, scaling: Scaling, ds: Vector, dz: Vector) -> Scalar:
        plain, frame = scaling.local
        return self._plain.step_limit(plain, frame.slack(ds), frame.dual(dz))

    def misalignment(self, scaling: Scaling, s: Vector, z: Vector) -> Scalar:
        plain, frame = scaling.local
        return self._plain.misalignment(plain, frame.slack(s), frame.dual(z))

    def smoothed(self, s: Vector, z: Vector, mu: Scalar) -> tuple[Vector, Vector]:
        s, z = self._plain.smoothed(turn(s), turn(z), mu)
        return turn(s), turn(z)

    def _spectrum(self, v: Vector) -> Vector:
        return self._plain._spectrum(turn(v))

    def _central(self, v: Vector, approach: Approach) -> tuple[Vector, Vector, Scaling]:
        s, z, plain = self._plain._central(turn(v), approach)
        return turn(s), turn(z), Frame(jnp.ones_like(v)).rotated_scaling(plain)
