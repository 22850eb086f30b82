"""Infeasible-start potential reduction: Nesterov (2008), (4.9) and (4.14)."""

from functools import partial

import jax.numpy as jnp

from ...kkt import NewtonSystem
from ...model.problem import Problem
from ...presolve import Program, Task
from ...shapes import Scalar
from ...trees import advance
from ..line_search import rule_field, step_length
from ..method import Step
from ..step_limits import paced
from ..two_barriers.barriers import joint_slope, total_degree
from .potential import Hessian, OnPotential, Ray, first_ray

_LEAST_DECREMENT = 0.5
"""Wherever there is a solution the decrement is at least 1, by Nesterov (2008), (4.4). A
run with one below this is lost."""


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
        return paced(problem, least=300, per_root=100 if self.rule == "damped" else 5)

    def begin(self, task: Task, system: NewtonSystem) -> Step:
        w = first_ray(task, system)
        return Step(w, w.projected())

    def advance(
        self, task: Task, system: NewtonSystem, iterate: Ray, reg_factor: Scalar
    ) -> Step:
        """One step of (4.9): Newton's on `Φ`, and then `T`."""
        program = task.program
        hessian = Hessian.at(task, system, iterate, reg_factor)
        (d,) = hessian.solve(iterate.descent(hessian.barriers))
        decrement = hessian.norm(d)
        slope = partial(_homogeneous_slope, program, iterate, d)
        length = step_length(self.rule, slope, decrement, program.cones)
        w = advance(iterate, length, d).normalised(program)
        lost = (decrement < _LEAST_DECREMENT) | w.has_diverged(program)
        patient = self.rule == "damped"
        return Step(w, w.projected(), decrement, length, lost=lost, patient=patient)


def _homogeneous_slope(program: Program, w: Ray, d: Ray, length: Scalar) -> Scalar:
    """The derivative along `d` of the potential in Nesterov (2008), (4.6); +inf outside."""
    trial = advance(w, length, d)
    degree = total_degree(program)
    residual = degree * trial.residual_product(d) / trial.residual_product(trial)
    barriers = joint_slope(program, w.point, d.point, length)
    return jnp.where(trial.tau > 0, barriers + residual - d.tau / trial.tau, jnp.inf)
