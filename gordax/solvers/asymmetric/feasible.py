"""Potential reduction from a strictly feasible start: Nesterov (2008), section 3."""

from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...model.problem import Problem
from ...presolve import Point, Program, Task
from ...shapes import Scalar
from ...trees import advance, choose, times
from ..line_search import rule_field, step_length
from ..method import Method, Step
from ..start import feasible_start, resting
from ..step_limits import paced
from ..two_barriers.barriers import Barriers, joint_slope, total_degree
from ..two_barriers.coupled import Coupled, CoupledSystem
from ..two_barriers.single import Regularisation, metric_rhs


class PotentialReduction(Method):
    """The feasible-start method (3.11) of Nesterov (2008).

    Each step lowers `ν ln(gap) + F(s) + F*(z) − ln τ` by at least `1 − ln 2`, and every
    iterate is strictly feasible. The start is `init=` if that is a strictly feasible
    primal-dual pair. Otherwise the default solver finds one.

    Args:
        rule: `"damped"` is the paper's step. `"long"` searches the line, and stops short
            of its minimum. `"exact"` goes to the minimum, which can jam on curved cones.
        finish: Whether the default solver goes on where this one ends short.
        linear_solver: The lineax solver of the Newton systems.
    """

    rule: str = rule_field("damped")
    needs_interior: ClassVar[bool] = True

    def step_limit(self, problem: Problem) -> int:
        return paced(problem, least=300, per_root=80 if self.rule == "damped" else 5)

    def begin(self, task: Task, system: NewtonSystem) -> Step:
        """The potential depends only on the ray, so the iterate is a point, with `τ = 1`."""
        point = task.interior
        assert point is not None
        if task.guess is not None:
            guess, is_primal, is_dual = feasible_start(task.program, task.guess)
            point = choose(is_primal & is_dual, guess, point)
        return Step(resting(task.program, point), point)

    def advance(
        self, task: Task, system: NewtonSystem, iterate: Point, reg_factor: Scalar
    ) -> Step:
        """One step of (3.11), and then the projection onto `τ = 1` of Theorem 1."""
        program = task.program
        d = _newton_direction(task, system, iterate, reg_factor)
        slope = partial(_potential_slope, program, iterate, d)
        length = step_length(self.rule, slope, d.decrement, program.cones)
        tau = 1 + length * d.tau
        point = times(1 / tau, advance(iterate, length, d.point))
        return Step(resting(program, point), point, d.decrement, length, patient=True)


class _Direction(NamedTuple):
    point: Point
    tau: Scalar
    gap: Scalar
    """The relative change of `cᵀx + bᵀy + hᵀz`."""
    decrement: Scalar


def _newton_direction(
    task: Task, system: NewtonSystem, point: Point, reg_factor: Scalar
) -> _Direction:
    """`−[∇²f]⁻¹∇φ` in Nesterov (2008), (3.6), for the potential `φ` and its barriers `f`."""
    program = task.program
    barriers = Barriers.at(program, point)
    regularisation = Regularisation.at(task, point, reg_factor)
    primal, dual = regularisation.factor_both(
        system, barriers.primal_metric, barriers.dual_metric, point
    )
    hessian = CoupledSystem(
        program,
        primal,
        dual,
        regularisation.estimate,
        epsilon=0.0,
        gap_curvature=0.0,
        tau_curvature=1.0,
    )
    z = program.masked(point.z)
    gap = point.s @ z
    descent = Coupled(
        primal=metric_rhs(program, barriers.descent_s),
        dual=metric_rhs(program, z),
        tau=jnp.ones_like(gap),
        k=total_degree(program) / gap,
    )
    (solution,) = hessian.solve(descent)
    d = solution.step
    dgap = (z @ d.s + point.s @ d.z) / gap - solution.tau
    decrement = jnp.sqrt(barriers.squared_norm(d) + solution.tau**2)
    return _Direction(d, solution.tau, dgap, decrement)


def _potential_slope(
    program: Program, point: Point, d: _Direction, length: Scalar
) -> Scalar:
    """The derivative of `φ` along `d`, which is +inf outside its domain."""
    tau = 1 + length * d.tau
    gap = 1 + length * d.gap
    logarithms = total_degree(program) * d.gap / gap - d.tau / tau
    barriers = joint_slope(program, point, d.point, length)
    return jnp.where((tau > 0) & (gap > 0), barriers + logarithms, jnp.inf)
