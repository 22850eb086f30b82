"""A cone is its barrier: everything else is derived here by autodiff."""

import abc
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .metric import DenseMetric, Metric, Square, Vector, product

Scalar = Float[Array, ""]

# Above this many rows, a matrix of third derivatives costs more than the steps it saves.
_FULL_THIRD_ORDER = 128


class Scaling(eqx.Module):
    """The linearisation `dz + H ds = μ centre − z` of the central path at `(s, z)`.

    `metric` is `H`, and maps `s` to `z`. `local` is whatever else the cone wants back
    in `correction`, `step_limit` and `admits`.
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
        return jax.grad(lambda s: self.barrier(s).astype(s.dtype))(s)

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
        shift = 8 * s.size * jnp.finfo(s.dtype).eps
        first = DenseMetric.of(rough * (1 + shift * identity))
        return first.compose(_in_frame(lambda v: self.hessian(s, v), first.frame))

    def local_gap(self, s: Vector, z: Vector) -> Vector:
        """For each row, the `μ` that best fits `z = −μ∇F(s)`."""
        return jnp.full_like(s, s @ z / self.degree())

    def scaling(self, s: Vector, z: Vector) -> Scaling:
        """A primal-dual scaling that needs no conjugate barrier.

        `H = −½ ∇³F(s)[∇²F(s)⁻¹z]` maps `s` to `z`, and self-concordance makes it
        positive definite wherever `admits` holds. On the orthant it is `z/s`, and on
        the semidefinite cone it is the scaling of Helmberg, Kojima and Monteiro.
        """
        local = self.metric(s)
        centre = -self.gradient(s)
        frame = _columns(local.inverse_root, jnp.eye(s.size, dtype=s.dtype))
        factor = _columns(local.root, jnp.eye(s.size, dtype=s.dtype))
        local = local if isinstance(local, DenseMetric) else DenseMetric(factor, frame)
        if s.size <= _FULL_THIRD_ORDER:
            u = local.solve(z)
            inner = _in_frame(lambda v: self.third(s, u, v), local.frame) / -2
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
        return jnp.maximum(-(scaling.centre @ ds) / self.degree(), -(s @ dz) / (s @ z))

    def admits(
        self, scaling: Scaling, s: Vector, z: Vector, width: float
    ) -> Bool[Array, ""]:
        """Whether `s` is inside, with a multiple of `z` within `width` of `−∇F(s)`.

        The distance is in the local norm, so `width ≤ 1` puts `z` inside the dual cone
        (Dikin's ellipsoid). `scaling` belongs to a point nearby.
        """
        *_, near = scaling.local
        inner = DenseMetric.of(_in_frame(lambda v: self.hessian(s, v), near.frame))
        scaled = inner.inverse_root_t(near.inverse_root_t(z / (s @ z)))
        close = self.degree() - 1 / (scaled @ scaled) < width**2
        return self.contains(s) & (s @ z > 0) & close


def _columns(function: Callable[[Vector], Vector], matrix: Square) -> Square:
    """Apply a function to each column, a few at a time where there are many."""
    if matrix.shape[1] <= _FULL_THIRD_ORDER:
        return jax.vmap(function, in_axes=1, out_axes=1)(matrix)
    return jax.lax.map(function, matrix.T, batch_size=32).T


def _in_frame(function: Callable[[Vector], Vector], frame: Square) -> Square:
    """The matrix of a symmetric operator in the basis of `frame`'s columns."""
    return product(frame.T, _columns(function, frame))


def _secant(s: Vector, z: Vector) -> Square:
    """The BFGS update of a multiple of the identity that maps `s` to `z`."""
    across = jnp.eye(s.size, dtype=s.dtype) - jnp.outer(s, s) / (s @ s)
    return (s @ z) / (s @ s) * across + jnp.outer(z, z) / (s @ z)


def checked_size(value: Any, name: str, least: int) -> int:
    """A cone's size argument as an integer, or an error that names it."""
    try:
        size = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be an integer, but is {value!r}.") from None
    if size < least:
        raise ValueError(f"{name} must be at least {least}, but is {size}.")
    return size
