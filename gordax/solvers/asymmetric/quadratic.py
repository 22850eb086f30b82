"""Infeasible-start potential reduction, (4.9) and (4.14)."""

import equinox as eqx
import jax.numpy as jnp
import lineax as lx

from ... import matrices
from ...linear import NewtonSystem, newton_system
from ...linear.gram import takes_schur
from ...problem import Problem
from ...program import Program
from ...trees import advance
from .. import barriers
from ..barriers import Local
from ..base import Scalar, Task
from ..scope import paced
from ..search import RULES, check_rule, step_length
from .base import Advance, Asymmetric, Fixed, total_degree
from .potential import Hessian, Ray, first_ray


def prepare_potential(task: Task, solver: lx.AbstractLinearSolver | None) -> Fixed:
    """What both methods on the quadratic potential keep fixed."""
    system, degree = _block_system(task.program, solver), total_degree(task.program)
    return Fixed(system, first_ray(task, system, degree), jnp.array(True), degree)


def _block_system(
    program: Program, solver: lx.AbstractLinearSolver | None
) -> NewtonSystem:
    """A system for dense blocks: the Schur complement expects a congruence in each."""
    schur = any(takes_schur(program, stack) for stack in program.cones.stacks)
    if schur and not program.standard:
        program = program.replace(G=matrices.to_dense(program.G))
    return newton_system(program, solver)


class QuadraticPotential(Asymmetric):
    """The infeasible-start methods (4.9) and (4.14) of Nesterov (2008).

    They generate the same rays, so they are one solver. Each step lowers
    `ν ln‖r‖ + F(s) + F*(z) − ln τ` by at least `1 − ln 2`, where `r` holds the residuals and
    the gap. The objective must be linear.

    Args:
        rule: `"long"` searches the line, and stops short of its minimum. `"damped"` is
            the paper's step. `"exact"` goes to the minimum, which can jam on curved cones.
        linear_solver: The lineax solver of the Newton systems.
    """

    rule: str = eqx.field(default="long", static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_rule(self.rule, RULES)

    def step_limit(self, problem: Problem) -> int:
        return paced(problem, 300, 100 if self.rule == "damped" else 5)

    def prepare(self, task: Task) -> Fixed:
        return prepare_potential(task, self.linear_solver)

    def advance(self, fixed: Fixed, iterate: Ray, caution: Scalar) -> Advance:
        program, w = fixed.system.program, iterate
        local = Local.at(program, w.point)
        hessian = Hessian.at(fixed.system, w, local, caution)
        (d,) = hessian.solve(w.pull(local))
        decrement = hessian.norm(d)

        def slope(length: Scalar) -> Scalar:
            at = advance(w, length, d)
            rest = fixed.degree * at.residual_product(d) / at.residual_product(at)
            cones = barriers.slope(program, w.point, d.point, length)
            return jnp.where(at.tau > 0, cones + rest - d.tau / at.tau, jnp.inf)

        length = step_length(self.rule, slope, decrement, bool(program.cones.stacks))
        w = advance(w, length, d).normalised(program, fixed.degree)
        # By (4.4) the decrement is at least 1 wherever there is a solution.
        return Advance(w, decrement, length, decrement < 0.5)
