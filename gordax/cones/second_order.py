"""The second-order cone, with the scaling of Nesterov and Todd (1997)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..shapes import Flag, Scalar
from .contact import Approach
from .convex import size_field
from .metric import Columns, Metric, Vector, dot, product
from .nonnegative import soft_parts
from .scaling import Scaling
from .symmetric import SymmetricCone

_Eigenvalues = Float[Array, "2"]
_Tail = Float[Array, " dim-1"]


class _ScaledPoint(NamedTuple):
    """`λ = Ws = W⁻ᵀz`, which is a scaling's `local`."""

    unit: Vector
    """With a determinant of 1."""
    length: Scalar


def _reflect(v: Vector) -> Vector:
    """`J v`, with `J = diag(1, −1, …, −1)`."""
    return jnp.where(jnp.arange(v.size) == 0, v, -v)


def _determinant(v: Vector) -> Scalar:
    return dot(v, _reflect(v))


def _axis(w: Vector) -> Vector:
    return w + (jnp.arange(w.size) == 0).astype(w.dtype)


def _boost(w: Vector, v: Vector) -> Vector:
    """The symmetric root of `2wwᵀ − J` applied to `v`, for `wᵀJw = 1`."""
    axis = _axis(w)
    return axis * (dot(axis, v) / axis[0]) - _reflect(v)


def _spectral(v: Vector) -> tuple[_Eigenvalues, _Tail]:
    """The two eigenvalues, and the unit vector along the tail."""
    radius = jnp.linalg.norm(v[1:])
    axis = v[1:] / jnp.where(radius > 0, radius, 1)
    return jnp.stack([v[0] + radius, v[0] - radius]), axis


def _composed(spectrum: _Eigenvalues, axis: _Tail) -> Vector:
    """The inverse of `_spectral`."""
    upper, lower = spectrum
    return jnp.concatenate([(upper + lower)[None], (upper - lower) * axis]) / 2


class BoostMetric(Metric):
    """`H = size² (2wwᵀ − J)` for a `w` with `wᵀJw = 1`."""

    size: Scalar
    w: Vector

    def root(self, v: Vector) -> Vector:
        return self.size * _boost(self.w, v)

    def _roots(self, columns: Columns) -> Columns:
        axis = _axis(self.w)
        along = product(axis[None], columns) / axis[0]
        signs = _reflect(jnp.ones_like(axis))
        return self.size * (axis[:, None] * along - signs[:, None] * columns)

    def inverse_root(self, v: Vector) -> Vector:
        return _boost(_reflect(self.w), v) / self.size

    root_t = root
    inverse_root_t = inverse_root


class SecondOrder(SymmetricCone):
    """`n` rows `(t, u)` with `‖u‖ ≤ t`."""

    n: int = size_field("SecondOrder's n", 1)

    def barrier(self, s: Vector) -> Scalar:
        return jnp.where(s[0] > 0, -jnp.log(_determinant(s)), jnp.inf)

    def interior_point(self) -> np.ndarray:
        return np.sqrt(2) * np.eye(1, self.n)[0]

    @property
    def dim(self) -> int:
        return self.n

    def contains(self, s: Vector) -> Flag:
        return (s[0] > 0) & (_determinant(s) > 0)

    def degree(self) -> float:
        return 2.0

    def metric(self, s: Vector) -> Metric:
        length = jnp.sqrt(_determinant(s))
        return BoostMetric(2**0.5 / length, _reflect(s) / length)

    def scaling(self, s: Vector, z: Vector) -> Scaling:
        s_length = jnp.sqrt(_determinant(s))
        z_length = jnp.sqrt(_determinant(z))
        s_unit = s / s_length
        z_unit = z / z_length
        gamma = jnp.sqrt((1 + dot(s_unit, z_unit)) / 2)
        w = (z_unit + _reflect(s_unit)) / (2 * gamma)
        metric = BoostMetric(jnp.sqrt(z_length / s_length), w)
        # The scaled point λ = W s = W⁻ᵀz, in a form that does not cancel.
        tail = (gamma + z_unit[0]) * s_unit + (gamma + s_unit[0]) * z_unit
        tail = tail / (s_unit[0] + z_unit[0] + 2 * gamma)
        unit = jnp.where(jnp.arange(self.n) == 0, gamma, tail)
        local = _ScaledPoint(unit, jnp.sqrt(s_length * z_length))
        return Scaling(metric, 2 * _reflect(s_unit) / s_length, local)

    def correction(self, scaling: Scaling, ds: Vector, dz: Vector) -> Vector:
        unit, length = scaling.local
        u = scaling.metric.root(ds)
        v = scaling.metric.inverse_root_t(dz)
        # Jordan's product of `u` and `v`, and its quotient by `λ`.
        first = jnp.arange(self.n) == 0
        jordan = jnp.where(first, dot(u, v), u[0] * v + v[0] * u)
        head = dot(_reflect(unit), jordan)
        quotient = jnp.where(first, head, (jordan - head * unit) / unit[0])
        return scaling.metric.root_t(quotient / length)

    def step_limit(self, scaling: Scaling, ds: Vector, dz: Vector) -> Scalar:
        unit, length = scaling.local

        def shrink(v: Vector) -> Scalar:
            v = _boost(_reflect(unit), v) / length
            return jnp.sqrt(jnp.sum(v[1:] ** 2)) - v[0]

        u = scaling.metric.root(ds)
        v = scaling.metric.inverse_root_t(dz)
        return jnp.maximum(shrink(u), shrink(v))

    def misalignment(self, scaling: Scaling, s: Vector, z: Vector) -> Scalar:
        v = _boost(s / jnp.sqrt(_determinant(s)), z)
        sine = jnp.sqrt(2 * jnp.sum(v[1:] ** 2) / dot(v, v))
        return jnp.where((s[0] > 0) & (v[0] > 0), sine, jnp.inf)

    def smoothed(self, s: Vector, z: Vector, mu: Scalar) -> tuple[Vector, Vector]:
        spectrum, axis = _spectral(s - z)
        s_spectrum, z_spectrum = soft_parts(spectrum, 2 * mu)
        return _composed(s_spectrum, axis), _composed(z_spectrum, axis)

    def _spectrum(self, v: Vector) -> _Eigenvalues:
        spectrum, _ = _spectral(v)
        return spectrum

    def _central(self, v: Vector, approach: Approach) -> tuple[Vector, Vector, Scaling]:
        spectrum, axis = _spectral(v)
        k = approach.penalty
        spectrum, product = approach.pairing(spectrum, 2)
        s, z = soft_parts(spectrum, product)
        length = jnp.sqrt(s[0]) * jnp.sqrt(s[1])
        root = jnp.sqrt(k[0] * product)
        metric = BoostMetric(root / length, _composed(s[::-1] / length, axis))
        unit = (jnp.arange(self.n) == 0).astype(v.dtype)
        scaling = Scaling(metric, _composed(2 / s, axis), _ScaledPoint(unit, root))
        return _composed(s, axis), k * _composed(z, axis), scaling
