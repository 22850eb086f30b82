"""What a solver is: `init`, `step`, `terminate`, and the equations that it solves."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree
from lineax import AbstractLinearSolver

from ..derivative import Conditions
from ..kkt import NewtonSystem, newton_system
from ..model import Problem, Progress
from ..presolve import Outcome, Program, Task
from ..shapes import Count
from .loop import Loop


class State(eqx.Module):
    """The part of a solver's state that the loop reads."""

    status: Count
    progress: Progress
    """Only for the loop to report: it does not come back to `step` or `terminate`."""

    def _restarts(self) -> Count:
        """How often the run has begun anew, for `Stats`."""
        return jnp.zeros((), jnp.int32)


class Solver(eqx.Module):
    """An interior-point method. It meets cones and Newton systems by their interfaces."""

    linear_solver: AbstractLinearSolver | None = eqx.field(default=None, kw_only=True)
    default_max_steps: ClassVar[int] = 200

    def check(self, problem: Problem, has_gap: bool) -> None:
        """Raise `ValueError` for a problem that the method does not cover."""

    def step_limit(self, problem: Problem) -> int:
        """The default of `max_steps`."""
        return self.default_max_steps

    def complete(self, task: Task) -> Task:
        """The task with any data of the solver's own, which then get derivatives."""
        return task

    def prepare(self, task: Task) -> PyTree:
        """Compute the data that every step needs and none changes. They stay out of the
        loop's carry."""
        return self.system(task.program)

    def system(self, program: Program) -> NewtonSystem:
        return newton_system(program, self.linear_solver)

    def drive(self, task: Task, loop: Loop) -> tuple[Outcome, Loop]:
        """Arrange the runs of a solve. Each call of `loop.run(solver, task, wanted)` is one
        run of steps, and returns its outcome and the loop for the next."""
        return loop.run(self, task)

    @abc.abstractmethod
    def init(self, task: Task, fixed: PyTree) -> State:
        """The first state. `fixed` is the result of `prepare`."""

    @abc.abstractmethod
    def step(self, task: Task, fixed: PyTree, state: PyTree) -> State:
        """The next state. Any status but `RUNNING` ends the loop."""

    def review(self, task: Task, fixed: PyTree, state: PyTree) -> State:
        """Act on a state with the status `PAUSED`: end the run, or let it go on.

        Work that is seldom needed belongs here. In lock-step it would burden every step.
        """
        return state

    @property
    def _has_review(self) -> bool:
        """Without one, a run needs no outer loop."""
        return type(self).review is not Solver.review

    @abc.abstractmethod
    def terminate(self, task: Task, fixed: PyTree, state: PyTree) -> Outcome:
        """The point to return. The status is still `RUNNING` at the step limit."""

    @abc.abstractmethod
    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        """The equations that define the outcome. `task` and `outcome` may be traced
        for a higher derivative, which must reach `residual` but not the solves."""
