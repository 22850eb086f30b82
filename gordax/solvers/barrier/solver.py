"""The primal barrier method: follow the minimisers of `t cᵀx + F(s)` as `t` grows."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...model.problem import Problem
from ...presolve.program import Point
from ...trees import Rows, Scalar, advance, choose, largest, zeros_like
from ..base import Task
from ..line_search import barrier_slope, rule_field, settled, step_length
from ..method import Method, Step, feasible_start, paced
from ..two_barriers.side import metric_rhs
from .newton import Primal

_DELTA = 0.1
"""The bound on the distance from the path, and the local length of a step along it."""
_LONG_DELTA = 0.7
_LONG_GROWTH = 20
"""The same bound for the long rule, and its factor of `t`."""
_OVERSHOOT = 1.2
"""The last `t` moves with the objective, so the method aims at this multiple of it."""
_FURTHER = 10
"""If the run has not ended at the last `t`, the next try is one digit further."""


class Iterate(NamedTuple):
    point: Point
    t: Scalar
    """Zero on the auxiliary path."""
    sigma: Scalar
    """The auxiliary path's parameter, which falls from 1."""
    slope: Rows
    """`∇F` at the start, which defines the auxiliary path."""
    size: Scalar
    """That of the first slack."""
    decrement: Scalar
    least_t: Scalar
    """The run goes at least this far, since `x` was not accurate enough before."""


class BarrierMethod(Method):
    """The primal path-following method. Every iterate is strictly feasible.

    The default solver finds a first point of the central path. From an `init=` that is
    strictly feasible, an auxiliary path leads to the analytic centre instead.

    Args:
        rule: `"short"` takes one full Newton step for each small increase of `t`, and
            needs `O(√ν log(1/ε))` of them. `"long"` multiplies `t` by 20, and returns to
            the path by line searches.
        finish: Whether the default solver goes on where this one ends short.
        linear_solver: The lineax solver of the Newton systems.
    """

    rule: str = rule_field("short", ("short", "long"))
    needs_interior: ClassVar[bool] = True

    def step_limit(self, problem: Problem) -> int:
        least, per_root = (1000, 600) if self.rule == "short" else (300, 20)
        return paced(problem, least, per_root)

    def is_final(self, task: Task) -> bool:
        return task.program.P is None

    def begin(self, task: Task, system: NewtonSystem) -> Step:
        point = task.interior
        t = jnp.ones_like(task.rtol)
        assert point is not None
        if task.guess is not None:
            guess, feasible, _ = feasible_start(task.program, task.guess)
            point, t = choose(feasible, (guess, 0 * t), (point, t))
        return self.from_point(task, point, t)

    def from_point(self, task: Task, point: Point, t: Scalar) -> Step:
        """Start on the central path at `t`, or for zero on the auxiliary path."""
        y, z = (jnp.where(t > 0, dual, 0) for dual in (point.y, point.z))
        iterate = Iterate(
            point=task.program.reset_masked(point.replace(y=y, z=z)),
            t=t,
            sigma=((t == 0) & (self.rule == "short")).astype(t.dtype),
            slope=task.program.cones.gradient(point.s),
            size=1 + largest(point.s),
            decrement=jnp.ones_like(t),
            least_t=jnp.zeros_like(t),
        )
        return _proposal(task, iterate)

    def advance(
        self, task: Task, system: NewtonSystem, iterate: Iterate, reg_factor: Scalar
    ) -> Step:
        program = task.program
        point = iterate.point
        t = iterate.t
        primal = Primal.at(task, system, point, t, reg_factor)
        r = program.residual(point)
        blank = zeros_like(point)
        # The last dual estimate carries nearly all of c, in a form that does not cancel.
        centring, backward, forward = primal.side.solve(
            Point(blank.x, -r.equality, -program.masked(r.cone), primal.descent),
            metric_rhs(program, iterate.slope),
            Point(-r.dual, blank.y, blank.z, -program.masked(point.z)),
        )
        distance = primal.norm(advance(centring, t, forward))
        pace = primal.norm(forward)
        if self.rule == "short":
            ready = (t > 0) | (distance <= _DELTA)
            longer = t + _DELTA / pace
        else:
            ready = distance < _LONG_DELTA
            longer = jnp.maximum(_LONG_GROWTH * t, 1 / pace)
        last_t = jnp.maximum(_last_t(task, point), iterate.least_t)
        arrived = t >= last_t
        t = jnp.where(ready & ~arrived, jnp.minimum(longer, _OVERSHOOT * last_t), t)
        sigma = jnp.fmax(iterate.sigma - _DELTA / primal.norm(backward), 0) * (t == 0)

        d = advance(advance(centring, t, forward), sigma, backward)
        decrement = primal.norm(d)
        length = jnp.ones_like(t)
        z = point.z + forward.z
        if self.rule == "long":
            length = step_length(
                "long",
                lambda a: t * z @ d.s + barrier_slope(program.cones, point.s, d.s, a),
                decrement,
                program.cones,
            )
        duals = advance(point, jnp.where(t > 0, 1 / t, 0), d)
        moved = Point(point.x + length * d.x, duals.y, duals.z, point.s + length * d.s)
        decrement = jnp.where(program.cones.contains(moved.s), decrement, jnp.nan)
        centred = arrived & settled(decrement, iterate.decrement)
        # On a set that is not bounded, the auxiliary path has no end.
        escaped = largest(moved.s) * program.eps > iterate.size
        least_t = jnp.where(centred, _FURTHER * t, iterate.least_t)
        new = Iterate(moved, t, sigma, iterate.slope, iterate.size, decrement, least_t)
        step = _proposal(task, new)._replace(decrement=decrement, length=length)
        return step._replace(ready=centred, lost=escaped)


def _proposal(task: Task, iterate: Iterate) -> Step:
    # On the auxiliary path there is no dual estimate yet.
    program = task.program
    point = iterate.point
    z = jnp.where(iterate.t > 0, point.z, program.central_point().z)
    point = point.replace(z=z)
    gap = program.degree / iterate.t
    return Step(iterate, point, patient=True, gap=gap)


def _last_t(task: Task, point: Point) -> Scalar:
    """The `t` from which a point near the path has its objective within the tolerance."""
    program = task.program
    value = program.c @ point.x
    size = jnp.minimum(jnp.abs(value), jnp.abs(value + program.offset))
    tolerance = task.atol * jnp.minimum(task.scale.cost, 1) + task.rtol * size
    return 2 * (program.degree + 0.03) / jnp.maximum(tolerance, program.eps**2)
