"""The primal barrier method: follow the minimisers of `t cᵀx + F(s)` as `t` grows.

From any interior point `s₁`, an auxiliary path leads to the start of that one. It minimises
`F(s) − σ⟨∇F(s₁), s⟩`, as `σ` falls from 1 to 0.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...model.problem import Problem
from ...presolve import Point, Program, Task
from ...reductions import largest
from ...shapes import Rows, Scalar
from ...trees import advance, choose, zeros_like
from ..line_search import has_converged, rule_field
from ..method import Method, Step
from ..start import feasible_start
from ..step_limits import paced
from ..two_barriers.single import metric_rhs
from .newton import PrimalBarrier, long_step_length

_DELTA = 0.1
"""The short rule's bound on the distance from the path."""
_GAMMA = 0.1
"""The local length of its step along the path. From within `δ + γ`, one full Newton step
returns to within `δ`."""
_LONG_DELTA = 0.7
"""The long rule raises `t` from within this distance of the path."""
_LONG_GROWTH = 20
"""The factor by which it does."""
_BOUND_EXCESS = 0.03
"""Within `δ` of the path, the objective's error is at most `2(ν + 0.03)/t`."""
_OVERSHOOT = 1.2
"""The last `t` moves with the objective, so the method aims at this multiple of it."""
_EXTENSION = 10
"""If the run has not ended at the last `t`, the next try is one digit further."""


class Iterate(NamedTuple):
    point: Point
    t: Scalar
    """Zero on the auxiliary path."""
    sigma: Scalar
    """The auxiliary path's parameter."""
    first_gradient: Rows
    """`∇F(s₁)`, which defines the auxiliary path."""
    first_size: Scalar
    """That of `s₁`."""
    decrement: Scalar
    least_t: Scalar
    """The run goes at least this far, since `x` was not accurate enough before."""


class _Directions(NamedTuple):
    """The terms of Newton's direction, which is linear in `t` and `σ`."""

    centring: Point
    """For the gradient `∇F(s)`. It also removes the primal residuals."""
    auxiliary: Point
    """For the gradient `−∇F(s₁)`."""
    cost: Point
    """For the gradient `c`. Its duals leave out those of the iterate."""

    @staticmethod
    def at(program: Program, barrier: PrimalBarrier, iterate: Iterate) -> "_Directions":
        r = program.residual(iterate.point)
        zero = zeros_like(iterate.point)
        # The last dual estimate carries nearly all of c, in a form that does not cancel.
        directions = barrier.system.solve(
            Point(zero.x, -r.equality, -program.masked(r.cone), barrier.descent),
            metric_rhs(program, iterate.first_gradient),
            Point(-r.dual, zero.y, zero.z, -program.masked(iterate.point.z)),
        )
        return _Directions(*directions)

    def on_central_path(self, t: Scalar) -> Point:
        return advance(self.centring, t, self.cost)

    def newton(self, t: Scalar, sigma: Scalar) -> Point:
        return advance(self.on_central_path(t), sigma, self.auxiliary)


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
        if self.rule == "short":
            return paced(problem, least=1000, per_root=600)
        return paced(problem, least=300, per_root=20)

    def is_final(self, task: Task) -> bool:
        return task.program.P is None

    def begin(self, task: Task, system: NewtonSystem) -> Step:
        point = task.interior
        t = jnp.ones_like(task.rtol)
        assert point is not None
        if task.guess is not None:
            guess, is_feasible, _ = feasible_start(task.program, task.guess)
            point = choose(is_feasible, guess, point)
            t = jnp.where(is_feasible, 0, t)
        return self.from_point(task, point, t)

    def from_point(self, task: Task, point: Point, t: Scalar) -> Step:
        """Start on the central path at `t`, or for zero on the auxiliary path."""
        y = jnp.where(t > 0, point.y, 0)
        z = jnp.where(t > 0, point.z, 0)
        iterate = Iterate(
            point=task.program.reset_masked(point.replace(y=y, z=z)),
            t=t,
            sigma=((t == 0) & (self.rule == "short")).astype(t.dtype),
            first_gradient=task.program.cones.gradient(point.s),
            first_size=1 + largest(point.s),
            decrement=jnp.ones_like(t),
            least_t=jnp.zeros_like(t),
        )
        return _proposal(task.program, iterate)

    def advance(
        self, task: Task, system: NewtonSystem, iterate: Iterate, reg_factor: Scalar
    ) -> Step:
        """Move the path's parameter, and take one Newton step towards its new point."""
        program = task.program
        barrier = PrimalBarrier.at(task, system, iterate.point, iterate.t, reg_factor)
        directions = _Directions.at(program, barrier, iterate)

        last_t = jnp.maximum(_last_t(task, iterate.point), iterate.least_t)
        has_arrived = iterate.t >= last_t
        raised_t = self._raised_t(barrier, directions, iterate.t, _OVERSHOOT * last_t)
        t = jnp.where(has_arrived, iterate.t, raised_t)
        sigma = _lowered_sigma(barrier, directions, iterate.sigma, t)

        point, decrement, length = self._newton_step(
            program, barrier, directions, iterate.point, t, sigma
        )
        is_centred = has_arrived & has_converged(decrement, iterate.decrement)
        least_t = jnp.where(is_centred, _EXTENSION * t, iterate.least_t)
        new = iterate._replace(
            point=point, t=t, sigma=sigma, decrement=decrement, least_t=least_t
        )
        # On a set that is not bounded, the auxiliary path has no end.
        has_diverged = largest(point.s) * program.eps > iterate.first_size
        return _proposal(program, new)._replace(
            decrement=decrement, length=length, ready=is_centred, lost=has_diverged
        )

    def _raised_t(
        self, barrier: PrimalBarrier, directions: _Directions, t: Scalar, limit: Scalar
    ) -> Scalar:
        """The next `t`, up to the `limit`, if the point is near enough to the path.

        The short rule's is `t + γ/‖c‖`, in the local norm.
        """
        distance = barrier.norm(directions.on_central_path(t))
        cost_norm = barrier.norm(directions.cost)
        if self.rule == "short":
            is_near = (t > 0) | (distance <= _DELTA)
            raised = t + _GAMMA / cost_norm
        else:
            is_near = distance < _LONG_DELTA
            raised = jnp.maximum(_LONG_GROWTH * t, 1 / cost_norm)
        return jnp.where(is_near, jnp.minimum(raised, limit), t)

    def _newton_step(
        self,
        program: Program,
        barrier: PrimalBarrier,
        directions: _Directions,
        point: Point,
        t: Scalar,
        sigma: Scalar,
    ) -> tuple[Point, Scalar, Scalar]:
        """The new point, the decrement, and the length. Outside, the decrement is NaN."""
        d = directions.newton(t, sigma)
        decrement = barrier.norm(d)
        if self.rule == "short":
            length = jnp.ones_like(t)
        else:
            z = point.z + directions.cost.z
            length = long_step_length(program, point.s, d.s, t * z @ d.s, decrement)
        duals = advance(point, jnp.where(t > 0, 1 / t, 0), d)
        new = Point(point.x + length * d.x, duals.y, duals.z, point.s + length * d.s)
        return new, jnp.where(program.cones.contains(new.s), decrement, jnp.nan), length


def _lowered_sigma(
    barrier: PrimalBarrier, directions: _Directions, sigma: Scalar, t: Scalar
) -> Scalar:
    """`σ − γ/‖∇F(s₁)‖` in the local norm, down to zero. On the central path it is zero."""
    lowered = jnp.fmax(sigma - _GAMMA / barrier.norm(directions.auxiliary), 0)
    return jnp.where(t == 0, lowered, 0)


def _last_t(task: Task, point: Point) -> Scalar:
    """The `t` from which a point near the path has its objective within the tolerance."""
    program = task.program
    value = program.c @ point.x
    size = jnp.minimum(jnp.abs(value), jnp.abs(value + program.offset))
    tolerance = task.atol * jnp.minimum(task.scale.cost, 1) + task.rtol * size
    return 2 * (program.degree + _BOUND_EXCESS) / jnp.maximum(tolerance, program.eps**2)


def _proposal(program: Program, iterate: Iterate) -> Step:
    # On the auxiliary path there is no dual estimate yet.
    z = jnp.where(iterate.t > 0, iterate.point.z, program.central_point().z)
    gap = program.degree / iterate.t
    return Step(iterate, iterate.point.replace(z=z), patient=True, gap=gap)
