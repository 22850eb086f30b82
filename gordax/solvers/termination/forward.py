"""The forward error `x − x*`, estimated by a Newton step to the solution.

Residuals are small beside large terms wherever the origin is far, or the cost is steep in
some other direction. A Newton step does not change with the origin or with any scaling.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ... import tuning
from ...kkt import NewtonSystem, factor_at
from ...presolve import Criteria, DataNorms, Equations, Point, Program
from ...reductions import largest, reduce_by_name
from ...shapes import Flag, Rows, Scalar
from .certificates import Totals

_Flags = Bool[Array, " equations"]


class ForwardError(NamedTuple):
    """The error in `x`, as two multiples of its tolerance."""

    strict: Scalar
    normwise: Scalar
    """A looser measure, which judges a run that has stalled. It is relative to the
    problem's largest length, and allows for the rounding of the largest entry of `x`."""


class Motion(NamedTuple):
    """The sizes of each slack and dual, and of their changes in a Newton step that aims at
    `μ = 0`. The rows of a curved cone share the largest."""

    s: Equations
    z: Equations
    ds: Equations
    dz: Equations

    @staticmethod
    def of(program: Program, point: Point, d: Point) -> "Motion":
        vectors = (point.slacks, point.vector, d.slacks, d.vector)
        return Motion(*(program.equation_cones.shared_maximum(abs(v)) for v in vectors))

    @property
    def keeps_slack(self) -> _Flags:
        """Whether the row is inactive."""
        return self.ds < tuning.STEADY_SHARE * self.s

    @property
    def keeps_dual(self) -> _Flags:
        """Whether the row is active."""
        return self.dz < tuning.STEADY_SHARE * self.z

    @property
    def loses_dual(self) -> _Flags:
        return self.dz > (1 - tuning.STEADY_SHARE) * self.z

    def is_pressed(self, norms: DataNorms) -> _Flags:
        """Whether the row is active, and holds `x` against the quadratic cost."""
        return self.keeps_dual & (norms.compliance > 0)


class _Lengths(NamedTuple):
    """For each row, a distance that does not depend on the origin, if it has one.

    That is the slack of an inactive row. For an active one, it is how far the quadratic cost
    would move `x` without it.
    """

    values: Equations
    is_known: _Flags

    @staticmethod
    def of(program: Program, norms: DataNorms, motion: Motion) -> "_Lengths":
        values = jnp.where(motion.keeps_slack, motion.s, motion.z * norms.compliance)
        is_known = program.is_cone_row & (motion.keeps_slack | motion.is_pressed(norms))
        return _Lengths(values, is_known)


def forward_error(
    criteria: Criteria, program: Program, point: Point, d: Point, change: Equations
) -> ForwardError:
    """Compare `change`, the size of the Newton step in each entry, with the tolerance. `d`
    is a Newton direction that aims at `μ = 0`.

    The error is relative to the largest entry of `x`, in the scaled units
    and in the user's. It is also relative to the problem's own length, since a far origin
    makes `x` large.
    """
    totals = _totals(criteria, program, point, d, change)
    tolerance = tuning.FORWARD_TOLERANCE_FACTOR * criteria.tolerance
    allowed = tolerance * _size_of_problem(criteria.norms, totals)
    widest = jnp.clip(totals["near"], totals["x"] / tuning.FAR_ORIGIN, totals["x"])
    rounding = tuning.ROUNDING * program.eps * totals["x"] + tolerance * widest

    least_x = criteria.norms.least_datum * jnp.min(criteria.scale.column_balance)
    unscaled = totals["user_change"] / (
        tolerance * jnp.maximum(totals["user_x"], least_x)
    )

    def error(allowed: Scalar) -> Scalar:
        worse = jnp.maximum(totals["change"] / allowed, unscaled)
        return jnp.where(_is_trustworthy(program, totals), worse, jnp.inf)

    return ForwardError(strict=error(allowed), normwise=error(allowed + rounding))


def _totals(
    criteria: Criteria, program: Program, point: Point, d: Point, change: Equations
) -> Totals:
    """Every sum and every maximum that the estimate needs, from one pass."""
    layout = program.layout
    norms = criteria.norms
    x = jnp.where(program.is_decision, jnp.abs(point.vector), 0)
    change = jnp.where(program.is_decision, change, 0)
    errors = change - tuning.ROUNDING * program.eps * x
    if program.cones.stacks and program.P is not None:
        errors = jnp.maximum(
            errors, program.is_decision * hidden_error(program, norms, point, d)
        )
    units = layout.on_columns(criteria.scale.column_balance)
    motion = Motion.of(program, point, d)
    lengths = _Lengths.of(program, norms, motion)
    # A far bound's slack is mostly its own constant.
    is_near = lengths.is_known & (2 * lengths.values < jnp.abs(program.constants))

    sums = {
        "inverse_lengths": jnp.where(lengths.is_known, 1 / lengths.values, 0),
        "lengths": lengths.is_known.astype(program.dtype),
        # A product with zero is NaN exactly where the entry is not finite.
        "zero": 0 * change,
    }
    maxima = {
        "change": errors,
        "x": x,
        "user_change": units * errors,
        "user_x": units * x,
        "near": jnp.where(is_near, lengths.values, 0),
    }
    if _may_blur_slacks(program):
        maxima["resolution"] = _resolutions(program, norms, point, motion, lengths)
    return reduce_by_name(sums, maxima)


def _size_of_problem(norms: DataNorms, totals: Totals) -> Scalar:
    """The largest entry of `x`, or the typical length if that is less."""
    size = jnp.maximum(totals["x"], norms.least_datum)
    # A harmonic mean, which far bounds hardly raise. If it has nothing else, be wary.
    length = totals["lengths"] / totals["inverse_lengths"]
    is_telling = length < tuning.FAR_BOUND * size
    return jnp.where(
        is_telling, jnp.minimum(size, length), size / tuning.UNKNOWN_LENGTH_RATIO
    )


def _is_trustworthy(program: Program, totals: Totals) -> Flag:
    """Whether the step is finite, and the arithmetic can tell the constraints apart."""
    is_finite = totals["zero"] == 0
    if not _may_blur_slacks(program):
        return is_finite
    resolution = totals["resolution"]
    return is_finite & ((resolution == 0) | (resolution * tuning.FAR_ORIGIN > 1 / 2))


def _may_blur_slacks(program: Program) -> bool:
    """A bound rounds nothing, but any other row has the rounding of all that it adds up."""
    return program.dtype != jnp.float64 and program.b.size + program.G.shape[0] > 0


def _resolutions(
    program: Program, norms: DataNorms, point: Point, motion: Motion, lengths: _Lengths
) -> Equations:
    """Each row's length over the terms that `x` puts in it, and zero for a far bound.

    If rounding blurs every slack, the step leaves none as it is. An inactive row then shows
    only by the dual that it loses.
    """
    is_released = program.is_cone_row & ~lengths.is_known & motion.loses_dual
    # A row through the origin is not far from it.
    is_released &= program.constants != 0
    values = jnp.where(is_released, motion.s, lengths.values)
    is_far = values > tuning.FAR_BOUND * largest(point.x)
    terms = program.layout.on_rows(norms.magnitudes.rows(jnp.abs(point.x)))
    return jnp.where((lengths.is_known | is_released) & ~is_far, values / terms, 0)


def hidden_error(program: Program, norms: DataNorms, point: Point, d: Point) -> Scalar:
    """How far `x` may be from the solution, though the Newton step `d` leaves it alone.

    Where `d` takes a dual away, the slack that is paired with it has some room. If the
    barrier is stiffer there than the cost, it holds `x` in the middle of that room until `μ`
    has fallen much further. `_Lengths` sees such room on the orthant, but not inside a curved
    cone.
    """
    cones = program.equation_cones
    # The rows of a user's cone may be in very different units.
    weights = norms.one_norms / cones.shared_maximum(norms.one_norms)
    dz = cones.shared_maximum(weights * jnp.abs(d.vector))
    room = cones.mean_gaps(point.slacks, point.vector) / dz
    is_stiff = dz * norms.compliance > tuning.STIFFNESS_RATIO * room
    return largest(jnp.where(program.is_curved & is_stiff, room, 0))


def newton_step(
    system: NewtonSystem, norms: DataNorms, point: Point, goal: Rows
) -> Point:
    """The step that removes the residuals, with `dz + H ds = goal − z`."""
    program = system.program
    _, metric = program.cones.scaling(point.s, point.z)
    measures = norms.measure(program, point)
    factored = factor_at(
        system, metric, norms, point, measures, tuning.ESTIMATE_REG_FACTOR
    )
    centring = program.layout.on_rows(program.masked(goal - point.z))
    rhs = point.holding(-program.residual(point).vector, centring)
    return factored.solve_repeatedly(rhs, tuning.ESTIMATE_REFINEMENTS)
