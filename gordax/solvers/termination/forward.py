"""The forward error `x − x*`, estimated by a Newton step to the solution.

Residuals are small beside large terms wherever the origin is far, or the cost is steep in
some other direction. A Newton step does not change with the origin or with any scaling.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ... import tuning
from ...cones.base import Cone, least_room
from ...kkt import NewtonSystem, factor_at
from ...presolve import DataNorms, Equations, Point, Program
from ...trees import Rows, Scalar, largest, reduce_by_name
from .backward import Criteria


class ForwardError(NamedTuple):
    """The error in `x`, as two multiples of its tolerance."""

    strict: Scalar
    normwise: Scalar
    """A looser measure, which judges a run that has stalled. It is relative to the
    problem's largest length, and allows for the rounding of the largest entry of `x`."""


def forward_error(
    criteria: Criteria, program: Program, point: Point, d: Point, change: Equations
) -> ForwardError:
    """Compare `change`, the size of the Newton step in each entry, with the tolerance. `d`
    is a Newton direction that aims at `μ = 0`.

    The error is relative to the largest entry of `x`, in the scaled units
    and in the user's. It is also relative to the problem's own length, since a far origin
    makes `x` large.
    """
    layout = program.layout
    norms = criteria.norms
    x = jnp.where(layout.is_column, jnp.abs(point.vector), 0)
    change = jnp.where(layout.is_column, change, 0)
    nan = 0 * change
    change = change - tuning.ROUNDING * program.eps * x
    if program.cones.stacks and program.P is not None:
        hidden = hidden_error(program, norms, point, d)
        change = jnp.maximum(change, layout.is_column * hidden)
    units = layout.on_columns(criteria.scale.column_balance)
    lengths, known = _lengths(program, norms, point, d)
    # A far bound's slack is mostly its own constant.
    near = jnp.where(known & (2 * lengths < jnp.abs(program.constants)), lengths, 0)
    sums = dict(inverses=jnp.where(known, 1 / lengths, 0), count=known.astype(x.dtype))
    tops = dict(change=change, x=x, user_change=units * change, user_x=units * x)
    tops["near"] = near
    # A bound rounds nothing, but any other row has the rounding of all that it adds up.
    may_blur = program.dtype != jnp.float64 and program.b.size + program.G.shape[0] > 0
    if may_blur:
        tops["longest"] = _shares_of_terms(program, norms, point, d)
    found = reduce_by_name(sums | dict(nan=nan), tops)
    tolerance = tuning.FORWARD * criteria.tolerance
    size = jnp.maximum(found["x"], norms.least_datum)
    # A harmonic mean, which far bounds hardly raise. If it has nothing else, be wary.
    length = found["count"] / found["inverses"]
    far = tuning.FAR_BOUND
    size = jnp.where(length < far * size, jnp.minimum(size, length), size / far)
    least = norms.least_datum * jnp.min(criteria.scale.column_balance)
    user = found["user_change"] / (tolerance * jnp.maximum(found["user_x"], least))
    widest = jnp.clip(found["near"], found["x"] / tuning.FAR_ORIGIN, found["x"])
    rounding = tuning.ROUNDING * program.eps * found["x"] + tolerance * widest
    is_sound = found["nan"] == 0
    if may_blur:
        longest = found["longest"]
        is_sound &= (longest == 0) | (longest * tuning.FAR_ORIGIN > 1 / 2)
    errors = (found["change"] / (tolerance * size + more) for more in (0, rounding))
    strict, normwise = (
        jnp.where(is_sound, jnp.maximum(v, user), jnp.inf) for v in errors
    )
    return ForwardError(strict, normwise)


def _lengths(
    program: Program, norms: DataNorms, point: Point, d: Point
) -> tuple[Equations, Bool[Array, " equations"]]:
    """For each row, a distance that does not depend on the origin, and whether it has one.

    That is the row's slack if `d` leaves it nearly as it is. If `d` leaves the dual, it is
    how far the quadratic cost would move `x` without the row.
    """
    shared = program.equation_cones.shared_maximum
    s = shared(jnp.abs(point.slacks))
    z = shared(jnp.abs(point.vector))
    ds = shared(jnp.abs(d.slacks))
    dz = shared(jnp.abs(d.vector))
    slack = ds < tuning.CLOSE * s
    pressed = (dz < tuning.CLOSE * z) & (norms.compliance > 0)
    known = program.is_cone_row & (slack | pressed)
    return jnp.where(slack, s, z * norms.compliance), known


def _shares_of_terms(
    program: Program, norms: DataNorms, point: Point, d: Point
) -> Equations:
    """Each row's length over the terms that `x` puts in it, and zero for a far bound.

    If rounding blurs every slack, `d` leaves none as it is. An inactive row then shows only
    by the dual that it loses.
    """
    shared = program.equation_cones.shared_maximum
    lengths, known = _lengths(program, norms, point, d)
    z = shared(jnp.abs(point.vector))
    dz = shared(jnp.abs(d.vector))
    is_released = program.is_cone_row & ~known & (dz > (1 - tuning.CLOSE) * z)
    # A row through the origin is not far from it.
    is_released &= program.constants != 0
    lengths = jnp.where(is_released, shared(jnp.abs(point.slacks)), lengths)
    is_bound = lengths > tuning.FAR_BOUND * largest(point.x)
    terms = program.layout.on_rows(norms.magnitudes.rows(jnp.abs(point.x)))
    return jnp.where((known | is_released) & ~is_bound, lengths / terms, 0)


def hidden_error(program: Program, norms: DataNorms, point: Point, d: Point) -> Scalar:
    """How far `x` may be from the solution, though the Newton step `d` leaves it alone.

    Where `d` takes a dual away, the slack that is paired with it has some room. If the
    barrier is stiffer there than the cost, it holds `x` in the middle of that room until `μ`
    has fallen much further. `_lengths` sees such room on the orthant, but not inside a curved
    cone.
    """
    cones = program.equation_cones
    # The rows of a user's cone may be in very different units.
    weights = norms.one_norms / cones.shared_maximum(norms.one_norms)
    dz = cones.shared_maximum(weights * jnp.abs(d.vector))
    room = cones.mean_gaps(point.slacks, point.vector) / dz
    is_curved = program.layout.on_rows(jnp.asarray(~program.flat_rows))
    is_held = is_curved & (dz * norms.compliance > tuning.STIFF * room)
    return largest(jnp.where(is_held, room, 0))


def barrier_error(
    program: Program, norms: DataNorms, point: Point, d: Point, mu: Scalar
) -> Scalar:
    """The relative error in the derivative of cones that are known only by their barrier.

    The barrier's Hessian tends to the normal and the curvature of the boundary. On the
    path it is off by the share of each entry that `d` still changes. An active cone also
    yields like a spring, by `μ/z²`, which must be small beside the give of the cost.
    """
    sizes = [stack.count * stack.dim for stack in program.cones.stacks]
    curved = np.repeat([not stack.exact_step for stack in program.cones.stacks], sizes)
    curved = np.pad(curved, (point.vector.size - curved.size, 0))
    # An entry that vanishes has no digits to gain, and nor has a pair that plays no part.
    counts = curved & (jnp.abs(point.slacks * point.vector) > mu / 2)
    shares = jnp.abs(d.slacks / point.slacks), jnp.abs(d.vector / point.vector)
    ds, dz = (jnp.where(counts & (v < tuning.CLOSE), v, 0) for v in shares)
    if program.P is None:
        return largest(ds, dz)
    shared = program.equation_cones.shared_maximum
    z = shared(jnp.abs(point.vector))
    is_pressed = curved & (shared(jnp.abs(d.vector)) < tuning.CLOSE * z)
    stretch = mu / (z**2 * norms.compliance)
    return largest(ds, dz, jnp.where(is_pressed & (norms.compliance > 0), stretch, 0))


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


def newton_step(
    system: NewtonSystem, norms: DataNorms, point: Point, goal: Rows
) -> Point:
    """The step that removes the residuals, with `dz + H ds = goal − z`."""
    program = system.program
    _, metric = program.cones.scaling(point.s, point.z)
    measures = norms.measure(program, point)
    # There is no second try, so this is regularised as one would be.
    factored = factor_at(system, metric, norms, point, measures, tuning.RETRY)
    centring = program.layout.on_rows(program.masked(goal - point.z))
    rhs = point.holding(-program.residual(point).vector, centring)
    return factored.solve_repeatedly(rhs, tuning.REFINEMENTS)
