"""The boundary of each kind of cone, in NumPy: pairs on it, its shape, and its symmetries."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import gordax as gx

Vector = Float[np.ndarray, " dim"]
Matrix = Float[np.ndarray, "dim columns"]


class Contact(NamedTuple):
    """A complementary pair. Nearby ones have `Nᵀds = 0` and `dz = Nλ − curvature ds`."""

    s: Vector
    z: Vector
    N: Matrix
    curvature: Matrix


class Face(abc.ABC):
    cone: gx.Cone
    inside: Vector
    """A point of both the cone's interior and its dual's, exact in float32."""

    @abc.abstractmethod
    def pair(self, rng: np.random.Generator) -> tuple[Vector, Vector]:
        """A rough strictly complementary pair, with a dual that is not zero."""

    @abc.abstractmethod
    def contact(self, s: Vector, z: Vector) -> Contact:
        """The pair next to these."""

    @abc.abstractmethod
    def automorphism(self, k: float) -> Matrix:
        """A map of the cone onto itself, which stretches by about `k` and `1/k`."""


class Orthant(Face):
    cone = gx.Nonnegative(1)
    inside = np.ones(1)

    def pair(self, rng: np.random.Generator) -> tuple[Vector, Vector]:
        return np.zeros(1), rng.uniform(0.3, 2, 1)

    def contact(self, s: Vector, z: Vector) -> Contact:
        return Contact(0 * s, z, np.eye(1), np.zeros((1, 1)))

    def automorphism(self, k: float) -> Matrix:
        return k * np.eye(1)


class _Graph(Face):
    """A cone `s₀ ≥ f(rest)`, with its rows in the order `rows`."""

    rows: tuple[int, ...] = (0, 1, 2)

    @abc.abstractmethod
    def f(self, u: Vector) -> tuple[float, Vector, Matrix]:
        """The value, the gradient and the Hessian."""

    def pair(self, rng: np.random.Generator) -> tuple[Vector, Vector]:
        s = np.array([0, rng.uniform(-1, 1), rng.uniform(0.5, 1.5)])
        z = np.zeros(3)
        z[0] = rng.uniform(0.3, 2)
        return s[list(self.rows)], z[list(self.rows)]

    def contact(self, s: Vector, z: Vector) -> Contact:
        order = np.eye(3)[list(self.rows)]
        s = s @ order
        z = z @ order
        value, slope, bend = self.f(s[1:])
        s = np.r_[value, s[1:]]
        normal = order @ np.r_[1, -slope]
        curvature = order @ np.pad(z[0] * bend, (1, 0)) @ order.T
        return Contact(order @ s, z[0] * normal, normal[:, None], curvature)


class SecondOrder(_Graph):
    cone = gx.SecondOrder(3)
    inside = np.array([1.0, 0, 0])

    def f(self, u: Vector) -> tuple[float, Vector, Matrix]:
        norm = float(np.linalg.norm(u))
        return norm, u / norm, (np.eye(2) - np.outer(u, u) / norm**2) / norm

    def automorphism(self, k: float) -> Matrix:
        # The entries of a boost cancel, so the data's rounding allows it less.
        cosh = np.cosh(np.log(k) / 3)
        sinh = np.sinh(np.log(k) / 3)
        return np.array([[cosh, sinh, 0], [sinh, cosh, 0], [0, 0, 1]])


class Exponential(_Graph):
    cone = gx.Exponential()
    inside = np.array([-1.0, 0.75, 1.25])
    rows = (1, 2, 0)

    def f(self, u: Vector) -> tuple[float, Vector, Matrix]:
        ratio = u[0] / u[1]
        growth = np.exp(ratio)
        across = np.array([1, -ratio])
        bend = growth / u[1] * np.outer(across, across)
        return u[1] * growth, growth * np.array([1, 1 - ratio]), bend

    def automorphism(self, k: float) -> Matrix:
        return np.array([[1, np.log(k), 0], [0, 1, 0], [0, 0, k]])


class Power(_Graph):
    """With the exponent 1/4: `x ≥ z⁴/y³`."""

    cone = gx.Power(0.25)
    inside = np.array([1.0, 1.25, 0])
    rows = (0, 2, 1)

    def pair(self, rng: np.random.Generator) -> tuple[Vector, Vector]:
        s, z = super().pair(rng)
        s[2] = s[1] * rng.choice([-1, 1]) * rng.uniform(0.4, 1)
        return s, z

    def f(self, u: Vector) -> tuple[float, Vector, Matrix]:
        ratio = u[0] / u[1]
        across = np.array([1, -ratio])
        bend = 12 * ratio**2 / u[1] * np.outer(across, across)
        return u[1] * ratio**4, ratio**3 * np.array([4, -3 * ratio]), bend

    def automorphism(self, k: float) -> Matrix:
        return np.diag([k, k ** (-1 / 3), 1])


def _power_barrier(s: jnp.ndarray) -> jnp.ndarray:
    x = jnp.log(s[0])
    y = jnp.log(s[1])
    return -jnp.log(jnp.exp((x + 3 * y) / 2) - s[2] ** 2) - (3 * x + y) / 4


class Custom(Power):
    """The same cone, from a user's barrier."""

    def __init__(self) -> None:
        self.cone = gx.BarrierCone(_power_barrier, self.inside)


def _packing(order: int) -> Float[np.ndarray, "dim order order"]:
    """The matrix for each entry of `svec`."""
    columns, rows = np.tril_indices(order)
    basis = np.eye(order)[rows, :, None] * np.eye(order)[columns, None, :]
    weights = np.where(rows == columns, 0.5, 0.5**0.5)[:, None, None]
    return weights * (basis + basis.swapaxes(1, 2))


class Semidefinite(Face):
    """Of order 3, with a slack of rank 1."""

    basis = _packing(3)
    cone = gx.PSD(3)
    inside = np.einsum("kii->k", basis)

    def _packed(self, matrix: Matrix) -> Vector:
        return np.einsum("kij,...ij->...k", self.basis, matrix)

    def pair(self, rng: np.random.Generator) -> tuple[Vector, Vector]:
        Q = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        sizes = rng.uniform(0.3, 2, 3)
        s = self._packed(Q * sizes * [1, 0, 0] @ Q.T)
        z = self._packed(Q * sizes * [0, 1, 1] @ Q.T)
        return s, z

    def contact(self, s: Vector, z: Vector) -> Contact:
        values, Q = np.linalg.eigh(np.tensordot(s, self.basis, 1))
        top = np.outer(Q[:, 2], Q[:, 2])
        V = Q[:, :2]
        Z = V @ V.T @ np.tensordot(z, self.basis, 1) @ V @ V.T
        N = self._packed(V @ _packing(2) @ V.T).T
        curvature = 2 * self._packed(Z @ self.basis @ top) / values[2]
        return Contact(self._packed(values[2] * top), self._packed(Z), N, curvature)

    def automorphism(self, k: float) -> Matrix:
        D = np.diag([k**0.5, 1, k**-0.5])
        return self._packed(D @ self.basis @ D).T


class CustomSemidefinite(Semidefinite):
    """From a user's barrier. Its dual has rank 2, so the boundary is not smooth there."""

    def __init__(self) -> None:
        def barrier(s: jnp.ndarray) -> jnp.ndarray:
            return -2 * jnp.sum(jnp.log(jnp.diagonal(jnp.linalg.cholesky(gx.smat(s)))))

        self.cone = gx.BarrierCone(barrier, self.inside)


FACES: dict[str, type[Face]] = {
    "orthant": Orthant,
    "second-order": SecondOrder,
    "semidefinite": Semidefinite,
    "exponential": Exponential,
    "power": Power,
    "custom": Custom,
    "custom-semidefinite": CustomSemidefinite,
}
