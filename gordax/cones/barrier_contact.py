"""Complementarity, linearised for a derivative, on a cone that is known only by its barrier.

The pair stays on the barrier's central path. Near the boundary, the barrier's Hessian tends
to the boundary's normal and curvature.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from ..loops import while_loop
from ..shapes import Flag, Scalar
from ..trees import Tree, choose
from .contact import KINK_REACH, Approach, Contact, NextPair
from .metric import Vector, dot, sine, to_dense_metric

if TYPE_CHECKING:
    from .base import Cone

_LEAST_ROOM_POWER = 2 / 3
"""A pair keeps a relative distance of `eps` to this power from the boundary."""
_LEAST_ROOM_LIMIT = 1e-5
"""But in a short type, no more than this."""
_EDGE_ROOM = {32: 2, 64: 1 / 4}
"""By the bits of the arithmetic, an edge's multiple of `least_room`. With more, it would give
way to a steep cost."""
_LEAST_TURN = {32: 0.03, 64: 1e-6}
"""A pair backs away from an edge if rounding has turned its normal by more than this."""
_ROUNDED_ROOM = 100
"""Within this many `eps` of the boundary, a barrier has no digits left."""
_SLOPE_TOLERANCE = 10
"""A derivative may be off by this multiple of the tolerance of its point."""
_MU_MARGIN = 4
"""A new pair has a `μ` this many times below the one that should meet that tolerance."""
_RELEASE_MARGIN = 10
"""A cone is released once its dual turns round by its own size over this."""
_SMOOTHING_MARGIN = 10
"""A new pair is dropped if it misses its aim by the size of the step and dual over this."""
_STIFFENING = 100
"""In float32, the factor by which an active cone is held more firmly to its boundary."""
_LARGEST_DENSE = 128
"""Stiffening and smoothing factor a dense matrix of the cone's size, which is too costly
beyond this."""


def least_room(s: Vector) -> float:
    """A share of `s` as its distance to the boundary. Slopes in a barrier's parameters
    lose `eps` over it, which is then 6e-6 in float64 and 1e-2 in float32."""
    return min(float(jnp.finfo(s.dtype).eps) ** _LEAST_ROOM_POWER, _LEAST_ROOM_LIMIT)


def contact(cone: "Cone", s: Vector, z: Vector, approach: Approach) -> Contact:
    """Linearise at `s`, with the `μ` that fits the sizes of `z` and `∇F(s)`.

    Near the boundary that cancels the rounding of the distance to it, and most of
    any misalignment. A solution that is too near for that backs away first. Each entry
    is weighed by that of `s`, so that no scaling of the rows matters.
    """
    gradient = cone.gradient(s)
    inverse_room = jnp.linalg.norm(s * gradient)
    may_move = (approach.mu[0] == 0) & approach.is_first
    s, gradient = _off_the_boundary(cone, s, gradient, inverse_room, may_move)
    # In three rows an edge is straight.
    if s.size > 3 and "metric" not in cone._closed_forms:
        s = _off_an_edge(
            cone, s, z, gradient, inverse_room, approach.penalty[0], may_move
        )
        gradient = cone.gradient(s)
    mu = jnp.sum(jnp.abs(s * z)) / jnp.sum(jnp.abs(s * gradient))
    central = Contact(s, -mu * gradient, cone.metric(s), jnp.full_like(s, mu))
    if s.dtype == jnp.float64 or s.size > _LARGEST_DENSE:
        return central
    return _stiffened(central, approach)


def _off_the_boundary(
    cone: "Cone", s: Vector, gradient: Vector, inverse_room: Scalar, may_move: Flag
) -> tuple[Vector, Vector]:
    """`s`, moved along the normal until it has the least room, and its gradient."""
    least = least_room(s)
    distance = jnp.maximum(least - 1 / inverse_room, 0)
    moved = s - s * (s * gradient) / inverse_room * distance
    moved_gradient = cone.gradient(moved)
    moves = may_move & (least * inverse_room > 1) & cone.contains(moved)
    # Where the boundary has an edge, that would turn the normal.
    moves &= _turn(gradient, moved_gradient, s) ** 2 < least
    return choose(moves, (moved, moved_gradient), (s, gradient))


def _off_an_edge(
    cone: "Cone",
    s: Vector,
    z: Vector,
    gradient: Vector,
    inverse_room: Scalar,
    k: Scalar,
    may_move: Flag,
) -> Vector:
    """If rounding has turned the normal, the slack of a central pair with more room and the
    same `s − z/k`, provided that it keeps the directions of both."""
    bits = jnp.finfo(s.dtype).bits
    room = least_room(s) * _EDGE_ROOM[bits]
    is_turned = _turn(z, gradient, s) > _LEAST_TURN[bits]
    mu = jnp.linalg.norm(s * z) * room

    def deeper() -> Vector:
        slack, normal = cone.smoothed(s, z / k, mu / k)
        turn = _turn(z, normal, s) + _turn(s, slack, z)
        return jnp.where(turn < _turn(z, cone.gradient(s), s), slack, s)

    return _computed_if(may_move & (room * inverse_room > 1) & is_turned, deeper, s, s)


def _stiffened(contact: Contact, approach: Approach) -> Contact:
    """With `exp(βF)/β` for the barrier, if the cone is active.

    Its level sets are the barrier's own, but it holds `s` to them `β` times as firmly.
    Float32 cannot come near enough to the boundary for the barrier itself to do so.
    """
    s = contact.s
    z = contact.z
    pressure = jnp.linalg.norm(z) / approach.penalty[0]
    is_active = (approach.mu[0] == 0) & (pressure > _distance_to_boundary(contact))
    beta = jnp.where(is_active, _STIFFENING, 0).astype(s.dtype)
    metric = to_dense_metric(contact.metric, s)
    normal = metric.root(s)
    stiffening = jnp.eye(s.size, dtype=s.dtype) + beta * jnp.outer(normal, normal)
    metric = metric.compose(stiffening)
    return Contact(s, z, metric, contact.weight, local=beta, pull=(1 + beta) * z)


def centring(
    cone: "Cone", contact: Contact, ds: Vector, dz: Vector, dmu: Vector
) -> Vector:
    """`z + μ∇F(s)` after a change from the contact, for a barrier that may be stiffened."""
    weight = contact.weight + dmu
    beta = contact.local
    if beta is not None:
        barrier = cone.barrier(contact.s + ds)
        weight *= jnp.exp(beta * (barrier - jax.lax.stop_gradient(barrier)))
    return contact.z + dz + weight * cone.gradient(contact.s + ds)


def nearer(
    cone: "Cone", contact: Contact, ds: Vector, dz: Vector, approach: Approach
) -> NextPair:
    """Follow the step to a central pair of a smaller `μ`, where that would gain digits."""
    s = contact.s
    z = contact.z
    if s.size > _LARGEST_DENSE:
        return s, z, jnp.array(False)
    k = approach.penalty[0]
    allowed = _SLOPE_TOLERANCE * approach.tolerance[0]
    mu, is_inaccurate = _accurate_mu(contact, ds, dz, k, allowed)
    released_mu, is_released = _released_mu(contact, dz, k, allowed)
    mu = jnp.where(is_released, released_mu, mu)
    moves = (approach.mu[0] == 0) & (is_inaccurate | is_released)
    change = ds - dz / k

    def follow() -> tuple[Vector, Vector]:
        slack, dual = cone.smoothed(s, z / k - change, mu / k)
        missed = jnp.linalg.norm((slack - s) - (dual - z / k) - change)
        size = jnp.linalg.norm(change) + jnp.linalg.norm(z) / k
        return choose(missed < size / _SMOOTHING_MARGIN, (slack, k * dual), (s, z))

    new_s, new_z = _computed_if(moves, follow, (s, z), s)
    return new_s, new_z, moves & jnp.any(new_z != z)


def _accurate_mu(
    contact: Contact, ds: Vector, dz: Vector, k: Scalar, allowed: Scalar
) -> tuple[Scalar, Flag]:
    """The `μ` at which the derivative's error is `allowed`, and whether to go there.

    Each direction of Newton's step takes away either the slack or the dual, unless the pair
    is too far from the end to tell which. `⟨ds, dz⟩/μ` measures that, and so the error of
    the derivative. It falls with `μ`, while the rounding of the Hessian grows.
    """
    mu = contact.weight[0]
    error = jnp.abs(dot(ds, dz)) / mu
    wanted = mu * allowed / jnp.minimum(error, 1) / _MU_MARGIN
    dual = jnp.abs(contact.z) + k * jnp.abs(ds - dz / k)
    goal = jnp.maximum(wanted, _least_mu(contact.s, dual, k, allowed))
    return goal, (error > allowed) & ((goal < mu / 2) | (error > 1 / 2))


def _released_mu(
    contact: Contact, dz: Vector, k: Scalar, allowed: Scalar
) -> tuple[Scalar, Flag]:
    """The same for a cone that turns out to be inactive, and whether it does.

    If the dual turns round, the slack is inside by about as much.
    """
    s = contact.s
    z = contact.z
    depth = -dot(z, z + dz) / jnp.linalg.norm(z) / k
    noise = (
        least_room(s) * jnp.linalg.norm(s) + jnp.linalg.norm(z) / k / _RELEASE_MARGIN
    )
    return k * depth**2 * allowed / _MU_MARGIN, depth > noise


def _least_mu(s: Vector, z: Vector, k: Scalar, allowed: Scalar) -> Scalar:
    """That at which the rounding of the Hessian is `allowed`. It counts for less where the
    dual is small, since the boundary's curvature then does."""
    eps = float(jnp.finfo(s.dtype).eps)
    share = jnp.minimum(jnp.linalg.norm(z) / (k * jnp.linalg.norm(s)), 1)
    room = jnp.maximum(share * eps / allowed, _ROUNDED_ROOM * eps)
    return jnp.minimum(room, least_room(s)) * jnp.linalg.norm(s * z)


def kink_rate(contact: Contact, ds: Vector, dz: Vector, approach: Approach) -> Scalar:
    """A kink is where the slack is on the boundary and the dual is zero."""
    k = approach.penalty[0]
    distance = jnp.linalg.norm(contact.z) / k + _distance_to_boundary(contact)
    return jnp.linalg.norm(ds - dz / k) / (KINK_REACH * distance)


def _distance_to_boundary(contact: Contact) -> Scalar:
    room = contact.weight[0] / jnp.linalg.norm(contact.s * contact.z)
    return room * jnp.linalg.norm(contact.s)


def _turn(u: Vector, v: Vector, weights: Vector) -> Scalar:
    """The sine of their angle with `weights`, so that no scaling of the rows hides it, plus
    that without, since a weight may vanish."""

    def weighted_sine(w: Vector | int) -> Scalar:
        return sine(w * u / jnp.linalg.norm(w * u), w * v)

    return weighted_sine(weights) + weighted_sine(1)


def _computed_if(
    is_wanted: Flag, compute: Callable[[], Tree], otherwise: Tree, like: Vector
) -> Tree:
    """A loop of at most one trip. Unlike `cond` under `vmap`, it spares the cost where no
    cone wants it."""

    def trip(_: tuple[Tree, Flag]) -> tuple[Tree, Flag]:
        return compute(), jnp.array(False)

    def is_pending(state: tuple[Tree, Flag]) -> Flag:
        _, pending = state
        return pending

    result, _ = while_loop(is_pending, trip, (otherwise, is_wanted), like)
    return result
