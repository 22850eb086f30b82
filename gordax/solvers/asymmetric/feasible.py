"""Potential reduction from a strictly feasible start, (3.11)."""

from typing import ClassVar

import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...model.problem import Problem
from ...presolve.program import Point
from ...trees import Scalar, advance, choose, times
from ..base import Task
from ..line_search import rule_field, step_length
from ..method import Method, Step, feasible_start, paced
from ..start import resting
from ..two_barriers.local import Local, joint_slope, total_degree
from ..two_barriers.pair import Coupled, Pair
from ..two_barriers.side import Regularisation, metric_rhs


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
        return paced(problem, 300, 80 if self.rule == "damped" else 5)

    def begin(self, task: Task, system: NewtonSystem) -> Step:
        """The potential depends only on the ray, so the iterate is a point, with `τ = 1`."""
        point = task.interior
        assert point is not None
        if task.guess is not None:
            guess, primal, dual = feasible_start(task.program, task.guess)
            point = choose(primal & dual, guess, point)
        return Step(resting(task.program, point), point)

    def advance(
        self, task: Task, system: NewtonSystem, iterate: Point, reg_factor: Scalar
    ) -> Step:
        program = task.program
        point = iterate
        degree = total_degree(task.program)
        local = Local.at(program, point)
        z = program.masked(point.z)
        near = Regularisation.at(task, point, reg_factor)
        sides = near.sides(system, local.metric, local.inverse, point)
        pair = Pair(program, *sides, near.point, 0.0, 0.0, 1.0)
        gap = point.s @ z
        rhs = metric_rhs(program, local.descent_s), metric_rhs(program, z)
        (direction,) = pair.solve(Coupled(*rhs, jnp.ones_like(gap), degree / gap))
        d = direction.step
        dtau = direction.tau
        decrement = jnp.sqrt(local.squared_norm(d) + dtau**2)
        dgap = (z @ d.s + point.s @ d.z) / gap - dtau

        def slope(length: Scalar) -> Scalar:
            tau = 1 + length * dtau
            share = 1 + length * dgap
            rest = degree * dgap / share - dtau / tau
            cones = joint_slope(program, point, d, length)
            return jnp.where((tau > 0) & (share > 0), cones + rest, jnp.inf)

        length = step_length(self.rule, slope, decrement, program.cones)
        point = times(1 / (1 + length * dtau), advance(point, length, d))
        return Step(resting(program, point), point, decrement, length, patient=True)
