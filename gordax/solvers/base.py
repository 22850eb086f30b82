"""What a solver is: `init`, `step`, `terminate`, and the equations that it solves."""

import abc
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from lineax import AbstractLinearSolver

from ..kkt import NewtonSystem, newton_system
from ..model.problem import Problem
from ..model.solution import STATUS_NAMES, Progress
from ..presolve import DataNorms, FixedVariables, Point, Program, Scale
from ..trees import Count, Flag, Scalar
from .termination import Criteria


class Code(enum.IntEnum):
    """A status inside the loop. The values index `STATUS_NAMES`."""

    PAUSED = -2
    """The last step has found something for the solver's `review`."""
    RUNNING = -1
    OPTIMAL = STATUS_NAMES.index("optimal")
    INFEASIBLE = STATUS_NAMES.index("infeasible")
    UNBOUNDED = STATUS_NAMES.index("unbounded")
    NO_INTERIOR = STATUS_NAMES.index("no_interior")
    INACCURATE = STATUS_NAMES.index("inaccurate")
    MAX_STEPS = STATUS_NAMES.index("max_steps")
    INVALID_INPUT = STATUS_NAMES.index("invalid_input")


def first_of(*cases: tuple[Any, Any], otherwise: Any) -> Count:
    """The integer of the first `(condition, integer)` case that holds."""
    result = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        result = jnp.where(condition, jnp.asarray(value, jnp.int32), result)
    return result


class Task(eqx.Module):
    """Everything that does not change in a run, in the units of the scaled `program`.

    That is to minimise `½xᵀPx + cᵀx` subject to `Ax = b` and `s = h − Gx ∈ K`, whose rows
    include the bounds. `gap` and `guess` are those of `solve`, or `None`.
    """

    program: Program
    scale: Scale
    gap: Scalar | None
    guess: Point | None
    rtol: Scalar
    atol: Scalar
    max_steps: Count
    valid: Flag
    pins: FixedVariables | None = None
    extra: Any = None
    """What the solver added in `complete`."""
    is_lifted: bool = eqx.field(static=True, default=False)
    """Whether the user's quadratic cost has been rewritten as a cone constraint."""
    interior: Point | None = None
    """For a `Method` that needs it, the point of the central path at `μ = 1`."""
    shift: Scalar | None = None
    """The `t` for which `P + t·diag(P)` is used, so that a rounded `P` is convex."""

    @property
    def criteria(self) -> Criteria:
        """The termination criteria."""
        norms = DataNorms.of(self.program, self.scale)
        return Criteria(norms, self.scale, self.rtol, self.atol)

    referee = criteria


class State(eqx.Module):
    """The part of a solver's state that the driver reads."""

    status: Count
    progress: Progress
    """Only for the driver to report: it does not come back to `step` or `terminate`."""


class Outcome(eqx.Module):
    """The end of a run. `point` and `extra` are the unknowns that get derivatives."""

    point: Point
    status: Count
    extra: Any = None

    @property
    def differentiable(self) -> Flag:
        kept = (Code.OPTIMAL, Code.NO_INTERIOR, Code.INACCURATE)
        return jnp.any(self.status == jnp.array(kept, jnp.int32))


class Conditions(NamedTuple):
    """Equations that hold at an outcome, for the implicit function theorem.

    `residual(task, unknowns)` has the structure of `unknowns = (point, extra)`. `solve`
    inverts its Jacobian in the unknowns, and `transpose_solve` the transpose of that;
    `None` says that the Jacobian is symmetric.
    """

    residual: Callable[[Task, Any], Any]
    solve: Callable[[Any], Any]
    transpose_solve: Callable[[Any], Any] | None = None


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

    def prepare(self, task: Task) -> Any:
        """Compute the data that every step needs and none changes. They stay out of the
        loop's carry."""
        return self.system(task.program)

    def system(self, program: Program) -> NewtonSystem:
        return newton_system(program, self.linear_solver)

    def drive(self, task: Task, course: Any) -> tuple[Outcome, Any]:
        """Run the iteration. Each call of `course.run(solver, task, wanted)` is one loop of
        steps."""
        return course.run(self, task)

    @abc.abstractmethod
    def init(self, task: Task, fixed: Any) -> State:
        """The first state. `fixed` is the result of `prepare`."""

    @abc.abstractmethod
    def step(self, task: Task, fixed: Any, state: Any) -> State:
        """The next state. Any status but `RUNNING` ends the loop."""

    def review(self, task: Task, fixed: Any, state: Any) -> State:
        """Act on a state with the status `PAUSED`: end the run, or let it go on.

        Work that is seldom needed belongs here. In lock-step it would burden every step.
        """
        return state

    @abc.abstractmethod
    def terminate(self, task: Task, fixed: Any, state: Any) -> Outcome:
        """The point to return. The status is still `RUNNING` at the step limit."""

    @abc.abstractmethod
    def conditions(self, task: Task, outcome: Outcome) -> Conditions:
        """The equations that define the outcome. `task` and `outcome` may be traced
        for a higher derivative, which must reach `residual` but not the solves."""


def final_mu(task: Task) -> Scalar:
    """`ε/ν`, or zero when no gap is asked for."""
    if task.gap is None:
        return jnp.zeros((), task.program.dtype)
    return task.gap / jnp.maximum(task.program.degree, 1)
