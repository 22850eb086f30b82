"""Infeasible-start potential reduction, (4.9) and (4.14)."""

import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...model.problem import Problem
from ...trees import Scalar, advance
from ..base import Task
from ..line_search import rule_field, step_length
from ..method import Step, paced
from ..two_barriers.local import Local, joint_slope, total_degree
from .potential import Hessian, OnPotential, Ray, first_ray


class QuadraticPotential(OnPotential):
    """The infeasible-start methods (4.9) and (4.14) of Nesterov (2008).

    They generate the same rays, so they are one solver. Each step lowers
    `ν ln‖r‖ + F(s) + F*(z) − ln τ` by at least `1 − ln 2`, where `r` holds the residuals and
    the gap.

    Args:
        rule: `"long"` searches the line, and stops short of its minimum. `"damped"` is
            the paper's step. `"exact"` goes to the minimum, which can jam on curved cones.
        finish: Whether the default solver goes on where this one ends short.
        linear_solver: The lineax solver of the Newton systems.
    """

    rule: str = rule_field("long")

    def step_limit(self, problem: Problem) -> int:
        return paced(problem, 300, 100 if self.rule == "damped" else 5)

    def begin(self, task: Task, system: NewtonSystem) -> Step:
        w = first_ray(task, system)
        return Step(w, w.projected())

    def advance(
        self, task: Task, system: NewtonSystem, iterate: Ray, reg_factor: Scalar
    ) -> Step:
        program = task.program
        w = iterate
        degree = total_degree(task.program)
        local = Local.at(program, w.point)
        hessian = Hessian.at(task, system, w, local, reg_factor)
        (d,) = hessian.solve(w.descent(local))
        decrement = hessian.norm(d)

        def slope(length: Scalar) -> Scalar:
            at = advance(w, length, d)
            rest = degree * at.residual_product(d) / at.residual_product(at)
            cones = joint_slope(program, w.point, d.point, length)
            return jnp.where(at.tau > 0, cones + rest - d.tau / at.tau, jnp.inf)

        length = step_length(self.rule, slope, decrement, program.cones)
        w = advance(w, length, d).normalised(program, degree)
        # By (4.4) the decrement is at least 1 wherever there is a solution.
        lost = (decrement < 0.5) | w.has_escaped(program)
        patient = self.rule == "damped"
        return Step(w, w.projected(), decrement, length, lost=lost, patient=patient)
