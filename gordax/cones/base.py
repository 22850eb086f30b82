"""A cone is its barrier: all that a solver asks of it, and its dual, are derived here."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool, Float

from ..trees import Flag, Scalar, choose, while_loop
from .contact import REACH, Approach, Contact, Next
from .convex import ConvexSet, columns, in_frame, inverse_hessian, newton_inverse
from .factored import InverseMetric, SecantMetric
from .metric import DenseMetric, Metric, Vector, dot, product, sine, sine_in

# Above this many rows, a matrix of third derivatives costs more than the steps it saves.
_FULL_THIRD_ORDER = 128

_EDGE_ROOM = {32: 2, 64: 1 / 4}
"""By the bits of the arithmetic, an edge's multiple of `least_room`. With more, it would give
way to a steep cost."""
_LEAST_TURN = {32: 0.03, 64: 1e-6}
"""A pair backs away from an edge if rounding has turned its normal by more than this."""
_ROUNDED_ROOM = 100
"""Within this many `eps` of the boundary, a barrier has no digits left."""
_SLOPE_TOLERANCE = 10
"""A derivative may be off by this multiple of the tolerance of its point."""
_STIFFENING = 100
"""In float32, the factor by which an active cone is held more firmly to its boundary."""
_LARGEST_SEARCH = 128
"""`smoothed` factors a dense matrix of the cone's size, which is too costly beyond this."""


class Scaling(eqx.Module):
    """The linearisation `dz + H ds = μ centre − z` of the central path at `(s, z)`.

    `metric` is `H`, and maps `s` to `z`. `local` is whatever else the cone wants back
    in `correction`, `step_limit` and `misalignment`.
    """

    metric: Metric
    centre: Vector
    local: Any


class Cone(ConvexSet):
    """A proper cone, given by a logarithmically homogeneous self-concordant barrier.

    A subclass needs `barrier` and `interior_point`. It may override any other method
    with a faster closed form. Its array fields are differentiable parameters.
    """

    _is_generic: ClassVar[bool] = True
    exact_step: ClassVar[bool] = False
    """Whether `step_limit` gives the exact distance to the boundary, so that no line search
    is needed."""

    def degree(self) -> Float[ArrayLike, ""]:
        """The barrier parameter `ν = −⟨∇F(s), s⟩`."""
        s = jnp.asarray(self.interior_point(), float)
        return -self.gradient(s) @ s

    def _degree_like(self, s: Vector) -> Scalar:
        return jnp.asarray(self.degree(), s.dtype)

    def valid(self) -> Bool[ArrayLike, ""]:
        if self._proven:
            return super().valid()
        s = jnp.asarray(self.interior_point(), float)
        return super().valid() & self._homogeneous(s)

    def _homogeneous(self, s: Vector) -> Flag:
        """Whether `∇F(ts) = ∇F(s)/t`. Powers of two round nothing."""
        slope = self.gradient(s)
        change = jnp.linalg.norm(4 * self.gradient(4 * s) - slope)
        return change <= 1e-3 * jnp.linalg.norm(slope)

    def dual(self) -> "Cone":
        """The dual cone, whose barrier is `dual_barrier`."""
        return OwnDual(self) if "dual_barrier" in self._offers else Dual(self)

    def dual_barrier(self, z: Vector) -> Scalar:
        """A barrier of the dual cone. It is `F*(−z)`, unless a subclass has another."""
        return self.conjugate(-z)

    def invert_gradient(self, y: Vector) -> Vector:
        s = jnp.asarray(self.interior_point(), y.dtype)
        gap = -dot(s, y) / self._degree_like(y)
        return newton_inverse(self, y, s / jnp.where(gap > 0, gap, jnp.nan))

    def local_gap(self, s: Vector, z: Vector) -> Vector:
        """For each row, the `μ` that best fits `z = −μ∇F(s)`."""
        return jnp.full_like(s, dot(s, z) / self._degree_like(s))

    def _balance(self, sizes: Vector) -> Vector:
        """The base-2 logarithms of a diagonal map of the cone onto itself, which evens out
        rows of these logarithmic `sizes`. They are integers."""
        return jnp.zeros_like(sizes)

    def _contact(self, s: Vector, z: Vector, approach: Approach) -> Contact:
        """Linearise at `s`, with the `μ` that fits the sizes of `z` and `∇F(s)`.

        Near the boundary that cancels the rounding of the distance to it, and most of
        any misalignment. A solution that is too near for that backs away first. Each entry
        is weighed by that of `s`, so that no scaling of the rows matters.
        """
        slope = self.gradient(s)
        length = jnp.linalg.norm(s * slope)
        least = least_room(s)
        back = s - s * (s * slope) / length * jnp.maximum(least - 1 / length, 0)
        further = self.gradient(back)
        may_back = (approach.mu[0] == 0) & approach.is_first
        # Where the boundary has an edge, that would turn the normal.
        moves = may_back & (least * length > 1) & self.contains(back)
        moves &= _turn(slope, further, s) ** 2 < least
        s = jnp.where(moves, back, s)
        slope = jnp.where(moves, further, slope)
        # In three rows an edge is straight.
        if s.size > 3 and "metric" not in self._offers:
            bits = jnp.finfo(s.dtype).bits
            room = least * _EDGE_ROOM[bits]
            is_turned = _turn(z, slope, s) > _LEAST_TURN[bits]
            is_near = may_back & (room * length > 1) & is_turned
            mu = jnp.linalg.norm(s * z) * room
            s = self._deeper(s, z, mu, approach.penalty[0], is_near)
            slope = self.gradient(s)
        mu = jnp.sum(jnp.abs(s * z)) / jnp.sum(jnp.abs(s * slope))
        contact = Contact(s, -mu * slope, self.metric(s), jnp.full_like(s, mu))
        if s.dtype == jnp.float64 or s.size > _LARGEST_SEARCH:
            return contact
        return self._stiffened(contact, approach)

    def _stiffened(self, at: Contact, approach: Approach) -> Contact:
        """With `exp(βF)/β` for the barrier, if the cone is active.

        Its level sets are the barrier's own, but it holds `s` to them `β` times as firmly.
        Float32 cannot come near enough to the boundary for the barrier itself to do so.
        """
        room = at.weight[0] / jnp.linalg.norm(at.s * at.z)
        pressure = jnp.linalg.norm(at.z) / approach.penalty[0]
        is_active = (approach.mu[0] == 0) & (pressure > room * jnp.linalg.norm(at.s))
        beta = jnp.where(is_active, _STIFFENING, 0).astype(at.s.dtype)
        metric = _dense(at.metric, at.s)
        normal = metric.root(at.s)
        local = jnp.eye(at.s.size, dtype=at.s.dtype) + beta * jnp.outer(normal, normal)
        return Contact(
            at.s, at.z, metric.compose(local), at.weight, beta, (1 + beta) * at.z
        )

    def _deeper(self, s: Vector, z: Vector, mu: Scalar, k: Scalar, go: Flag) -> Vector:
        """If `go`, the slack of the central pair at `mu` with the same `s − z/k`, provided
        that it keeps the directions of both. A loop spares its cost where none need it."""

        def back(_: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
            u, normal = self.smoothed(s, z / k, mu / k)
            keeps = _turn(z, normal, s) + _turn(s, u, z) < _turn(z, self.gradient(s), s)
            return jnp.where(keeps, u, s), jnp.array(False)

        return while_loop(lambda state: state[1], back, (s, go), s)[0]

    def _centring(self, at: Contact, ds: Vector, dz: Vector, dmu: Vector) -> Vector:
        """`z + μ∇F(s)` after a change from `at`, or an equation with the same roots."""
        weight = at.weight + dmu
        if at.local is not None:
            rise = self.barrier(at.s + ds)
            weight *= jnp.exp(at.local * (rise - jax.lax.stop_gradient(rise)))
        return at.z + dz + weight * self.gradient(at.s + ds)

    def _nearer(self, at: Contact, ds: Vector, dz: Vector, approach: Approach) -> Next:
        """The pair to linearise at next, given Newton's step to the end of the path, and
        whether that is worth another factorisation.

        Each direction of that step takes away either the slack or the dual, unless the pair
        is too far from the end to tell which. `⟨ds, dz⟩/μ` measures that, and so the error of
        the derivative. It falls with `μ`, while the rounding of the Hessian grows.
        """
        if at.s.size > _LARGEST_SEARCH:
            return at.s, at.z, jnp.array(False)
        k = approach.penalty[0]
        mu = at.weight[0]
        change = ds - dz / k
        allowed = _SLOPE_TOLERANCE * approach.tolerance[0]
        error = jnp.abs(dot(ds, dz)) / mu
        wanted = mu * allowed / jnp.minimum(error, 1) / 4
        dual = jnp.abs(at.z) + k * jnp.abs(change)
        goal = jnp.maximum(wanted, _least_mu(at.s, dual, k, allowed))
        moves = (error > allowed) & ((goal < mu / 2) | (error > 1 / 2))

        # If the dual turns round, the slack is inside by about as much.
        depth = -dot(at.z, at.z + dz) / jnp.linalg.norm(at.z) / k
        noise = (
            least_room(at.s) * jnp.linalg.norm(at.s) + jnp.linalg.norm(at.z) / k / 10
        )
        is_released = depth > noise
        goal = jnp.where(is_released, k * depth**2 * allowed / 4, goal)
        moves = (approach.mu[0] == 0) & (moves | is_released)

        def follow(_: Next) -> Next:
            s, z = self.smoothed(at.s, at.z / k - change, goal / k)
            missed = jnp.linalg.norm((s - at.s) - (z - at.z / k) - change)
            is_sound = (
                missed < (jnp.linalg.norm(change) + jnp.linalg.norm(at.z) / k) / 10
            )
            s, z = choose(is_sound, (s, k * z), (at.s, at.z))
            return s, z, jnp.array(False)

        # A loop spares its cost where no cone needs it.
        s, z, _ = while_loop(lambda state: state[2], follow, (at.s, at.z, moves), at.s)
        return s, z, moves & jnp.any(z != at.z)

    def _kink_rate(
        self, at: Contact, ds: Vector, dz: Vector, approach: Approach
    ) -> Scalar:
        """One over a length of the step by which the pair may have passed a kink."""
        k = approach.penalty[0]
        room = at.weight[0] / jnp.linalg.norm(at.s * at.z)
        distance = jnp.linalg.norm(at.z) / k + room * jnp.linalg.norm(at.s)
        return jnp.linalg.norm(ds - dz / k) / (REACH * distance)

    def scaling(self, s: Vector, z: Vector) -> Scaling:
        """A primal-dual scaling that needs no conjugate barrier.

        `H = −½ ∇³F(s)[∇²F(s)⁻¹z]` maps `s` to `z`, and self-concordance makes it
        positive definite while `misalignment` is below 1. On the orthant it is `z/s`, and on
        the semidefinite cone it is the scaling of Helmberg, Kojima and Monteiro. A large
        or structured Hessian gets a secant update in its place.
        """
        local = self.metric(s)
        centre = -self.gradient(s) if isinstance(local, DenseMetric) else local.mv(s)
        if isinstance(local, DenseMetric) and s.size <= _FULL_THIRD_ORDER:
            metric = local.compose(in_frame(self, s, local.frame, local.solve(z)) / -2)
        else:
            metric = SecantMetric.of(local, local.root(s), local.inverse_root_t(z))
        return Scaling(metric, centre, (s, z, local))

    def correction(self, scaling: Scaling, ds: Vector, dz: Vector) -> Vector:
        """Mehrotra's second-order term, as Dahl and Andersen (2022) generalise it."""
        s, _, local = scaling.local
        return self.third(s, ds, local.solve(dz)) / -2

    def step_limit(self, scaling: Scaling, ds: Vector, dz: Vector) -> Scalar:
        """A number `ι` such that no step longer than `1/ι` stays inside."""
        s, z, _ = scaling.local
        primal = -dot(scaling.centre, ds) / self._degree_like(s)
        return jnp.maximum(primal, -dot(s, dz) / dot(s, z))

    def misalignment(self, scaling: Scaling, s: Vector, z: Vector) -> Scalar:
        """The distance from `−∇F(s)` to the ray of `z`, in the local norm at `s`.

        It is zero on the central path and infinite or NaN if `s` is outside. Below 1,
        Dikin's ellipsoid puts `z` inside the dual cone. `scaling` is from nearby.
        """
        *_, near = scaling.local
        if isinstance(near, DenseMetric):
            u = near.root(s)
            v = near.inverse_root_t(z / dot(s, z))
            distance = sine_in(in_frame(self, s, near.frame), u, v)
        else:
            own = self.metric(s)
            distance = sine(own.root(s), own.inverse_root_t(z / dot(s, z)))
        inside = self.contains(s) & (dot(s, z) > 0)
        return jnp.where(inside, distance, jnp.inf)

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
            u = jnp.where(self.contains(moved), moved, u)
            return u, dot(step, slope), count + 1

        start = (jnp.where(self.contains(near), near, far), jnp.ones_like(mu), 0)
        u, *_ = while_loop(lambda st: (st[1] > 1e-6) & (st[2] < 40), newton, start, s)
        return u, -mu * self.gradient(u)


class _DualOf(Cone):
    cone: Cone

    def __check_init__(self) -> None:
        if not isinstance(self.cone, Cone):
            raise ValueError(
                f"Dual needs a cone such as gordax.Exponential(), but got {self.cone!r}."
            )

    def interior_point(self) -> Vector:
        return -self.cone.gradient(jnp.asarray(self.cone.interior_point(), float))

    @property
    def dim(self) -> int:
        return self.cone.dim

    def dual(self) -> Cone:
        return self.cone


class OwnDual(_DualOf):
    """The dual of a cone that brings its own `dual_barrier`."""

    def barrier(self, s: Vector) -> Scalar:
        return self.cone.dual_barrier(s)

    @property
    def _proven(self) -> bool:
        return False


class Dual(_DualOf):
    """The rows `s` with `⟨s, z⟩ ≥ 0` for every `z` in `cone`.

    Its barrier is the convex conjugate of the barrier of `cone`. The default solver's steps
    never evaluate it: they exchange the roles of `s` and `z`, so they cost the same as for
    `cone` itself.
    """

    cone: Cone

    @property
    def exact_step(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.cone.exact_step

    def barrier(self, s: Vector) -> Scalar:
        z = self._shadow(s)
        value = -self._degree_like(s) - self.cone.barrier(z)
        return jnp.where(self.cone.contains(z), value, jnp.inf)

    def _shadow(self, s: Vector) -> Vector:
        """The point of `cone` at which its barrier's gradient is `−s`."""
        return self.cone.conjugate_gradient(-s)

    def valid(self) -> Bool[ArrayLike, ""]:
        return self.cone.valid()

    def degree(self) -> Float[ArrayLike, ""]:
        return self.cone.degree()

    def gradient(self, s: Vector) -> Vector:
        return -self._shadow(s)

    def hessian(self, s: Vector, v: Vector) -> Vector:
        return inverse_hessian(self.cone, self._shadow(s), v)

    def metric(self, s: Vector) -> Metric:
        return InverseMetric(self.cone.metric(self._shadow(s)))

    def invert_gradient(self, y: Vector) -> Vector:
        return jnp.where(self.cone.contains(-y), -self.cone.gradient(-y), jnp.nan)

    def local_gap(self, s: Vector, z: Vector) -> Vector:
        return self.cone.local_gap(z, s)

    def _balance(self, sizes: Vector) -> Vector:
        return self.cone._balance(sizes)

    def _contact(self, s: Vector, z: Vector, approach: Approach) -> Contact:
        inner = self.cone._contact(z, s, approach.exchanged())
        metric = InverseMetric(inner.metric)
        pull = None if inner.pull is None else metric.mv(inner.pull / inner.weight)
        return Contact(inner.z, inner.s, metric, 1 / inner.weight, inner, pull)

    def _centring(self, at: Contact, ds: Vector, dz: Vector, dmu: Vector) -> Vector:
        return at.metric.mv(at.weight * self.cone._centring(at.local, dz, ds, dmu))

    def _nearer(self, at: Contact, ds: Vector, dz: Vector, approach: Approach) -> Next:
        z, s, moves = self.cone._nearer(at.local, dz, ds, approach.exchanged())
        return s, z, moves

    def _kink_rate(
        self, at: Contact, ds: Vector, dz: Vector, approach: Approach
    ) -> Scalar:
        return self.cone._kink_rate(at.local, dz, ds, approach.exchanged())

    def scaling(self, s: Vector, z: Vector) -> Scaling:
        inner = self.cone.scaling(z, s)
        centre = inner.metric.solve(inner.centre)
        return Scaling(InverseMetric(inner.metric), centre, inner)

    def correction(self, scaling: Scaling, ds: Vector, dz: Vector) -> Vector:
        return scaling.metric.mv(self.cone.correction(scaling.local, dz, ds))

    def step_limit(self, scaling: Scaling, ds: Vector, dz: Vector) -> Scalar:
        return self.cone.step_limit(scaling.local, dz, ds)

    def misalignment(self, scaling: Scaling, s: Vector, z: Vector) -> Scalar:
        return self.cone.misalignment(scaling.local, z, s)

    def smoothed(self, s: Vector, z: Vector, mu: Scalar) -> tuple[Vector, Vector]:
        z, s = self.cone.smoothed(z, s, mu)
        return s, z


def least_room(s: Vector) -> float:
    """A share of `s` as its distance to the boundary. Slopes in a barrier's parameters
    lose `eps` over it, which is then 6e-6 in float64 and 1e-2 in float32."""
    return min(float(jnp.finfo(s.dtype).eps) ** (2 / 3), 1e-5)


def _least_mu(s: Vector, z: Vector, k: Scalar, allowed: Scalar) -> Scalar:
    """That at which the rounding of the Hessian is `allowed`. It counts for less where the
    dual is small, since the boundary's curvature then does."""
    eps = float(jnp.finfo(s.dtype).eps)
    share = jnp.minimum(jnp.linalg.norm(z) / (k * jnp.linalg.norm(s)), 1)
    room = jnp.maximum(share * eps / allowed, _ROUNDED_ROOM * eps)
    return jnp.minimum(room, least_room(s)) * jnp.linalg.norm(s * z)


def _turn(u: Vector, v: Vector, weights: Vector) -> Scalar:
    """The sine of their angle with `weights`, so that no scaling of the rows hides it, plus
    that without, since a weight may vanish."""
    weighed, plain = (sine(w * u / jnp.linalg.norm(w * u), w * v) for w in (weights, 1))
    return weighed + plain


def _dense(metric: Metric, like: Vector) -> DenseMetric:
    if isinstance(metric, DenseMetric):
        return metric
    identity = jnp.eye(like.size, dtype=like.dtype)
    factor, frame = (columns(f, identity) for f in (metric.root, metric.inverse_root))
    return DenseMetric(factor, frame)
