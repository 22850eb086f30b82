"""The primal-dual scaling of a step, and that of a cone known only by its barrier."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from ..shapes import Scalar
from .convex import ConvexSet, in_frame
from .factored import SecantMetric
from .metric import DenseMetric, Metric, Vector, dot, sine, sine_in

_FULL_THIRD_ORDER = 128
"""Above this many rows, a matrix of third derivatives costs more than the steps it saves."""


class Scaling(eqx.Module):
    """The linearisation `dz + H ds = μ centre − z` of the central path at `(s, z)`.

    `metric` is `H`, and maps `s` to `z`. `local` is whatever else the cone wants back
    in `correction`, `step_limit` and `misalignment`.
    """

    metric: Metric
    centre: Vector
    local: PyTree


class BarrierPair(NamedTuple):
    """The `local` of `barrier_scaling`."""

    s: Vector
    z: Vector
    hessian: Metric
    """`∇²F(s)`."""


def barrier_scaling(cone: ConvexSet, s: Vector, z: Vector) -> Scaling:
    """`H = −½ ∇³F(s)[∇²F(s)⁻¹z]`, or a secant update of the Hessian in its place."""
    hessian = cone.metric(s)
    centre = -cone.gradient(s) if isinstance(hessian, DenseMetric) else hessian.mv(s)
    if isinstance(hessian, DenseMetric) and s.size <= _FULL_THIRD_ORDER:
        third = in_frame(cone, s, hessian.frame, hessian.solve(z))
        metric = hessian.compose(third / -2)
    else:
        metric = SecantMetric.of(hessian, hessian.root(s), hessian.inverse_root_t(z))
    return Scaling(metric, centre, BarrierPair(s, z, hessian))


def barrier_misalignment(
    cone: ConvexSet, nearby: Metric, s: Vector, z: Vector
) -> Scalar:
    """`Cone.misalignment`. A dense Hessian from `nearby` lends its frame to that at `s`."""
    normalised_z = z / dot(s, z)
    if isinstance(nearby, DenseMetric):
        u = nearby.root(s)
        v = nearby.inverse_root_t(normalised_z)
        distance = sine_in(in_frame(cone, s, nearby.frame), u, v)
    else:
        hessian = cone.metric(s)
        distance = sine(hessian.root(s), hessian.inverse_root_t(normalised_z))
    is_inside = cone.contains(s) & (dot(s, z) > 0)
    return jnp.where(is_inside, distance, jnp.inf)
