"""The error of a derivative that rests on the Hessian of a barrier at the last point."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ... import tuning
from ...cones import Cone, least_room
from ...presolve import DataNorms, Equations, Point, Program
from ...reductions import largest
from ...shapes import Rows, Scalar
from .forward import Motion


def barrier_error(
    program: Program, norms: DataNorms, point: Point, d: Point, mu: Scalar
) -> Scalar:
    """The relative error in the derivative of cones that are known only by their barrier.

    The barrier's Hessian tends to the normal and the curvature of the boundary. On the
    path it is off by the share of each entry that `d` still changes. An active cone also
    yields like a spring, by `μ/z²`, which must be small beside the give of the cost.
    """
    is_barrier_row = _is_barrier_row(program)
    # An entry that vanishes has no digits to gain, and nor has a pair that plays no part.
    plays_part = is_barrier_row & (jnp.abs(point.slacks * point.vector) > mu / 2)

    def drift(entries: Equations, changes: Equations) -> Equations:
        shares = jnp.abs(changes / entries)
        return jnp.where(plays_part & (shares < tuning.STEADY_SHARE), shares, 0)

    errors = [drift(point.slacks, d.slacks), drift(point.vector, d.vector)]
    if program.P is not None:
        motion = Motion.of(program, point, d)
        stretch = mu / (motion.z**2 * norms.compliance)
        errors.append(jnp.where(is_barrier_row & motion.is_pressed(norms), stretch, 0))
    return largest(errors)


def _is_barrier_row(program: Program) -> Bool[np.ndarray, " equations"]:
    stacks = program.cones.stacks
    sizes = [stack.count * stack.dim for stack in stacks]
    flags = np.repeat([not stack.exact_step for stack in stacks], sizes)
    return np.pad(flags, (program.layout.lead + program.cones.orthant, 0))


def edge_error(program: Program, norms: DataNorms, point: Point) -> Scalar:
    """The relative error in the derivative, where a cone that is known only by its barrier
    may be active on an edge.

    The barrier holds `s` there like a spring, as stiff as the dual over the distance to the
    boundary. The quadratic cost stretches it. In three rows an edge is straight.
    """

    def error(cone: Cone, s: Rows, z: Rows, compliance: Rows) -> Scalar:
        if cone.exact_step or s.size <= 3:
            return jnp.zeros((), s.dtype)
        room = s @ z / jnp.linalg.norm(s * z) / s.size
        distance = least_room(s) * jnp.linalg.norm(s)
        stretch = distance / (jnp.linalg.norm(z) * compliance[0])
        is_near_boundary = room < jnp.sqrt(least_room(s))
        return jnp.where(is_near_boundary & (compliance[0] > 0), stretch, 0)

    compliance = program.layout.rows(norms.compliance)
    return largest(program.cones.map(error, point.s, point.z, compliance))
