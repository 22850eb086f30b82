"""A cone is its barrier: everything else is derived here by autodiff."""

import abc
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..trees import while_loop
from .metric import DenseMetric, Metric, Square, Vector, dot, product

Scalar = Float[Array, ""]

# Above this many rows, a matrix of third derivatives costs more than the steps it saves.
_FULL_THIRD_ORDER = 128

# Up to this many rows, derivatives are taken in forward mode. In reverse mode XLA may
# round a shared scalar differently for each row, which tilts a huge gradient's direction.
_FORWARD_MODE = 8


class Scaling(eqx.Module):
    """The linearisation `dz + H ds = μ centre − z` of the central path at `(s, z)`.

    `metric` is `H`, and maps `s` to `z`. `local` is whatever else the cone wants back
    in `correction`, `step_limit` and `misalignment`.
    """

    metric: Metric
    centre: Vector
    local: Any


class Cone(eqx.Module):
    """A proper cone, given by a logarithmically homogeneous self-concordant barrier.

    A subclass needs `barrier` and `interior_point`. It may override any other method
    with a faster closed form. Its array fields are differentiable parameters.
    """

    exact_step: ClassVar[bool] = False
    """Whether `step_limit` alone keeps a step inside, so that no search is needed."""

    @abc.abstractmethod
    def barrier(self, s: Vector) -> Scalar:
        """`F(s)`: NaN or +inf outside the cone, unless `contains` is overridden."""

    @abc.abstractmethod
    def interior_point(self) -> Float[ArrayLike, " dim"]:
        """A point well inside; the best is the one with `s = −∇F(s)`."""

    @property
    def dim(self) -> int:
        """The number of rows."""
        return jax.eval_shape(lambda: jnp.asarray(self.interior_point())).shape[0]

    def contains(self, s: Vector) -> Bool[Array, ""]:
        """Whether `s` is in the interior."""
        return jnp.isfinite(self.barrier(s))

    def valid(self) -> Bool[Array, ""]:
        """Whether parameters that were traced at construction make a cone."""
        return self.contains(jnp.asarray(self.interior_point()))

    def gradient(self, s: Vector) -> Vector:
        """`∇F(s)`."""
        mode = jax.jacfwd if s.size <= _FORWARD_MODE else jax.grad
        return mode(lambda s: self.barrier(s).astype(s.dtype))(s)

    def hessian(self, s: Vector, v: Vector) -> Vector:
        """`∇²F(s) v`."""
        return jax.jvp(self.gradient, (s,), (v,))[1]

    def third(self, s: Vector, u: Vector, v: Vector) -> Vector:
        """`∇³F(s)[u, v]`."""
        return jax.jvp(lambda s: self.hessian(s, v), (s,), (u,))[1]

    def degree(self) -> Float[ArrayLike, ""]:
        """The barrier parameter `ν = −⟨∇F(s), s⟩`."""
        s = jnp.asarray(self.interior_point())
        return -self.gradient(s) @ s

    def metric(self, s: Vector) -> Metric:
        """`∇²F(s)` in factored form.

        The explicit Hessian loses its small eigenvalues to rounding near the boundary.
        So it gives only a first frame, in which the Hessian is taken again.
        """
        identity = jnp.eye(s.size, dtype=s.dtype)
        rough = _columns(lambda v: self.hessian(s, v), identity)
        shift = 2 * s.size * float(jnp.finfo(s.dtype).eps) ** 0.75
        first = DenseMetric.of(rough * (1 + shift * identity))
        return first.compose(_in_frame(self, s, first.frame))

    def local_gap(self, s: Vector, z: Vector) -> Vector:
        """For each row, the `μ` that best fits `z = −μ∇F(s)`."""
        return jnp.full_like(s, dot(s, z) / self.degree())

    def scaling(self, s: Vector, z: Vector) -> Scaling:
        """A primal-dual scaling that needs no conjugate barrier.

        `H = −½ ∇³F(s)[∇²F(s)⁻¹z]` maps `s` to `z`, and self-concordance makes it
        positive definite while `misalignment` is below 1. On the orthant it is `z/s`, and on
        the semidefinite cone it is the scaling of Helmberg, Kojima and Monteiro.
        """
        local, centre = _dense(self.metric(s), s), -self.gradient(s)
        if s.size <= _FULL_THIRD_ORDER:
            inner = _in_frame(self, s, local.frame, local.solve(z)) / -2
        else:
            inner = _secant(local.inverse_root_t(centre), local.inverse_root_t(z))
        return Scaling(local.compose(inner), centre, (s, z, local))

    def correction(self, scaling: Scaling, ds: Vector, dz: Vector) -> Vector:
        """Mehrotra's second-order term, as Dahl and Andersen (2022) generalise it."""
        s, _, local = scaling.local
        return self.third(s, ds, local.solve(dz)) / -2

    def step_limit(self, scaling: Scaling, ds: Vector, dz: Vector) -> Scalar:
        """A number `ι` such that no step longer than `1/ι` stays inside."""
        s, z, _ = scaling.local
        return jnp.maximum(
            -dot(scaling.centre, ds) / self.degree(), -dot(s, dz) / dot(s, z)
        )

    def misalignment(self, scaling: Scaling, s: Vector, z: Vector) -> Scalar:
        """The distance from `−∇F(s)` to the ray of `z`, in the local norm at `s`.

        It is zero on the central path and infinite or NaN if `s` is outside. Below 1,
        Dikin's ellipsoid puts `z` inside the dual cone. `scaling` is from nearby.
        """
        *_, near = scaling.local
        inner = DenseMetric.of(_in_frame(self, s, near.frame))
        u = inner.root(near.root(s))
        v = inner.inverse_root_t(near.inverse_root_t(z / dot(s, z)))
        across = u - v * (dot(u, v) / dot(v, v))
        inside = self.contains(s) & (dot(s, z) > 0)
        return jnp.where(inside, jnp.sqrt(dot(across, across)), jnp.inf)

    def smoothed(self, s: Vector, z: Vector, mu: Scalar) -> tuple[Vector, Vector]:
        """The pair on the central path at `mu` whose difference is about `s − z`.

        It minimises `½‖u − (s − z)‖² + μF(u)`, by damped Newton steps. Neither argument
        need be inside.
        """
        centre = jnp.asarray(self.interior_point(), s.dtype)
        near = s + centre * mu / (jnp.linalg.norm(z) + jnp.sqrt(mu))
        far = centre * (jnp.linalg.norm(s) + jnp.sqrt(mu))

        def newton(state: tuple[Vector, Scalar, int]) -> tuple[Vector, Scalar, int]:
            u, _, count = state
            frame = _dense(self.metric(u), u).frame
            slope = product(frame.T, (u - s + z) / mu + self.gradient(u))
            curvature = product(frame.T, frame) / mu + jnp.eye(u.size, dtype=u.dtype)
            step = DenseMetric.of(curvature).solve(slope)
            moved = u - product(frame, step) / (1 + jnp.sqrt(dot(step, step)))
            return (
                jnp.where(self.contains(moved), moved, u),
                dot(step, slope),
                count + 1,
            )

        start = (jnp.where(self.contains(near), near, far), jnp.ones_like(mu), 0)
        u, *_ = while_loop(lambda st: (st[1] > 1e-6) & (st[2] < 40), newton, start, s)
        return u, -mu * self.gradient(u)


def _dense(metric: Metric, like: Vector) -> DenseMetric:
    if isinstance(metric, DenseMetric):
        return metric
    identity = jnp.eye(like.size, dtype=like.dtype)
    return DenseMetric(
        *(_columns(f, identity) for f in (metric.root, metric.inverse_root))
    )


def _columns(function: Callable[[Vector], Vector], matrix: Square) -> Square:
    """Apply a function to each column, a few at a time where there are many."""
    if matrix.shape[1] <= _FULL_THIRD_ORDER:
        return jax.vmap(function, in_axes=1, out_axes=1)(matrix)
    return jax.lax.map(function, matrix.T, batch_size=32).T


def _in_frame(cone: Cone, s: Vector, frame: Square, u: Vector | None = None) -> Square:
    """The matrix of `∇²F(s)`, or of `∇³F(s)[u]`, in the basis of `frame`'s columns."""
    if s.size > _FORWARD_MODE:
        form = cone.hessian if u is None else lambda s, v: cone.third(s, u, v)
        return frame.T @ _columns(lambda v: form(s, v), frame)

    def along(function: Callable[[Vector], Array]) -> Callable[[Vector], Array]:
        return lambda s: jax.vmap(lambda v: jax.jvp(function, (s,), (v,))[1])(frame.T)

    matrix = along(along(lambda s: cone.barrier(s).astype(s.dtype)))
    return matrix(s) if u is None else jax.jvp(matrix, (s,), (u,))[1]


def _secant(s: Vector, z: Vector) -> Square:
    """The BFGS update of a multiple of the identity that maps `s` to `z`."""
    across = jnp.eye(s.size, dtype=s.dtype) - jnp.outer(s, s) / (s @ s)
    return dot(s, z) / (s @ s) * across + jnp.outer(z, z) / dot(s, z)


def checked_size(value: Any, name: str, least: int) -> int:
    """A cone's size argument as an integer, or an error that names it."""
    try:
        size = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, but is {value!r}.") from None
    if size < least:
        raise ValueError(f"{name} must be at least {least}, but is {size}.")
    return size
