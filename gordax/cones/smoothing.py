"""The proximal point of a barrier, which gives a central pair near any two vectors."""

from typing import NamedTuple

import jax.numpy as jnp

from ..loops import while_loop
from ..shapes import Count, Flag, Scalar
from .convex import ConvexSet
from .metric import DenseMetric, Vector, dot, product, to_dense_metric

_SQUARED_DECREMENT_TOLERANCE = 1e-6
"""The step that has this leaves an error of about as much, in the local norm."""
_MAX_STEPS = 40


class _Newton(NamedTuple):
    u: Vector
    squared_decrement: Scalar
    steps: Count | int


def proximal_point(cone: ConvexSet, s: Vector, z: Vector, mu: Scalar) -> Vector:
    """The minimiser of `½‖u − (s − z)‖² + μF(u)`, by damped Newton steps."""

    def step(state: _Newton) -> _Newton:
        u = state.u
        # In this frame the barrier's Hessian is the identity.
        frame = to_dense_metric(cone.metric(u), u).frame
        gradient = product(frame.T, (u - s + z) / mu + cone.gradient(u))
        hessian = product(frame.T, frame) / mu + jnp.eye(u.size, dtype=u.dtype)
        d = DenseMetric.of(hessian).solve(gradient)
        moved = u - product(frame, d) / (1 + jnp.sqrt(dot(d, d)))
        u = jnp.where(cone.contains(moved), moved, u)
        return _Newton(u, dot(d, gradient), state.steps + 1)

    def is_going(state: _Newton) -> Flag:
        is_far = state.squared_decrement > _SQUARED_DECREMENT_TOLERANCE
        return is_far & (state.steps < _MAX_STEPS)

    start = _Newton(_start(cone, s, z, mu), jnp.ones_like(mu), steps=0)
    return while_loop(is_going, step, start, s).u


def _start(cone: ConvexSet, s: Vector, z: Vector, mu: Scalar) -> Vector:
    """`s` pushed inward, or if that is outside, a multiple of the cone's centre."""
    centre = jnp.asarray(cone.interior_point(), s.dtype)
    near = s + centre * mu / (jnp.linalg.norm(z) + jnp.sqrt(mu))
    far = centre * (jnp.linalg.norm(s) + jnp.sqrt(mu))
    return jnp.where(cone.contains(near), near, far)
